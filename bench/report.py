"""What every benchmark needs to measure and to print."""

import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    first: float  # seconds for the first call, compilation included
    seconds: float  # median of the later calls
    result: Any

    @property
    def compile(self) -> float:
        return max(self.first - self.seconds, 0.0)


def seconds(function: Callable[[], Any]) -> tuple[float, Any]:
    """The wall time and the result of one call, waiting for JAX to finish."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def timed(function: Callable[[], Any], repeats: int = 3) -> Timing:
    """Time a first call, which compiles, apart from `repeats` later ones."""
    first, result = seconds(function)
    return Timing(first, statistics.median(seconds(function)[0] for _ in range(repeats)), result)


def own_peak_memory() -> float:
    """The largest resident memory of this process so far, in GB."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's memory too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(
    module: str, function: str, *arguments: Any, package: Path | None = None, cache: bool = False
) -> Any:
    """A function's result, from a process that has compiled nothing. `package` is a checkout."""
    here = Path(__file__).resolve().parents[1]
    # The benchmarks come from here, and only jaxmech from the other checkout.
    code = (
        f"import json, sys, warnings, jaxmech; sys.path.insert(0, {str(here)!r});"
        f"warnings.simplefilter('ignore'); from {module} import {function};"
        f"print(json.dumps({function}(*{arguments!r})))"
    )
    settings = {"JAX_ENABLE_COMPILATION_CACHE": str(int(cache)), "PYTHONPATH": str(package or here)}
    command = [sys.executable, "-c", code]
    printed = subprocess.check_output(command, env=os.environ | settings, cwd=package or here)
    return json.loads(printed.splitlines()[-1])


def _cell(value: Any) -> str:
    if isinstance(value, str | int):
        return str(value)
    if value is None:
        return ""
    return f"{float(value):,.0f}" if abs(value) >= 999.5 else f"{float(value):.3g}"


def row(values: Sequence[Any]) -> str:
    """One line of a Markdown table, with floats at three significant figures."""
    return f"| {' | '.join(map(_cell, values))} |"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "".join(f"{row(line)}\n" for line in (header, ["---"] * len(header), *rows))


def machine() -> str:
    """One line on the hardware and versions behind a measurement."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return (
        f"{models[0] if models else platform.machine()}, {os.cpu_count()} cores, "
        f"{jax.default_backend().upper()} backend, Python {platform.python_version()}, "
        f"JAX {jax.__version__}."
    )
