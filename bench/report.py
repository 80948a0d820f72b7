"""What every benchmark needs to measure and to print."""

import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

_READY = "ready to be timed\n"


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


class Call(NamedTuple):
    """A function of a benchmark, to run in a process that has compiled nothing."""

    module: str
    function: str
    arguments: tuple = ()
    package: Path | None = None  # another checkout, from which jaxmech is taken
    on_cpu: bool = False  # though there be a GPU
    cache: bool = False

    def start(self) -> subprocess.Popen:
        here = Path(__file__).resolve().parents[1]
        code = (
            f"import json, sys, warnings, jaxmech; sys.path.insert(0, {str(here)!r});"
            f"warnings.simplefilter('ignore'); from {self.module} import {self.function};"
            f"print(json.dumps({self.function}(*{self.arguments!r})))"
        )
        settings = os.environ | ({"JAX_PLATFORMS": "cpu"} if self.on_cpu else {})
        settings["JAX_ENABLE_COMPILATION_CACHE"] = str(int(self.cache))
        settings["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # processes share a GPU
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", code]  # which imports from its working folder first
        return subprocess.Popen(command, env=settings, cwd=self.package or here, **pipes)


def _result(process: subprocess.Popen) -> Any:
    printed = process.communicate("\n")[0]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return json.loads(printed.splitlines()[-1])


def in_new_process(module: str, function: str, *arguments: Any, **options: Any) -> Any:
    return _result(Call(module, function, arguments, **options).start())


def wait_for_quiet() -> None:
    """Called by a function under `timed_in_turn` once it has compiled, and before it times."""
    print(_READY, end="", flush=True)
    sys.stdin.readline()


def timed_in_turn(calls: Sequence[Call]) -> Iterator[Any]:
    """Each call's result. They compile side by side, a core each, and are then timed alone."""
    cores = os.cpu_count() or 1
    for first in range(0, len(calls), cores):
        processes = [call.start() for call in calls[first : first + cores]]
        for process in processes:
            while process.stdout.readline() not in (_READY, ""):
                pass
        yield from map(_result, processes)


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
        f"{jax.devices()[0].device_kind} backend, Python {platform.python_version()}, "
        f"JAX {jax.__version__}."
    )
