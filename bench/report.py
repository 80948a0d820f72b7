"""What every benchmark needs to measure and to print."""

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


def peak_memory(code: str) -> float:
    """The peak resident memory, in GB, of a new Python process that runs `code` in float64."""
    script = f"{code}\nfrom bench.report import own_peak_memory\nprint(own_peak_memory())"
    finished = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).resolve().parents[1],
        env=os.environ | {"JAX_ENABLE_X64": "1"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return float(finished.stdout.split()[-1])


def _cell(value: Any) -> str:
    if isinstance(value, str | int):
        return str(value)
    if value is None:
        return ""
    return f"{float(value):,.0f}" if abs(value) >= 999.5 else f"{float(value):.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table, with floats at three significant figures."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)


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
