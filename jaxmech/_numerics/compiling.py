"""Compilation for programs that are made of many small operations."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from jaxmech import checks


class _Options(dict):
    """Equinox hashes the arguments that it hands on to `jax.jit`."""

    def __hash__(self) -> int:
        return hash(tuple(self.items()))


# On a CPU these halve the time to compile such programs, and hardly change the time to run them.
_QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
_SPARE_MAPS = 20_000


def _is_known(name: str) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: _QUICK[name]})()
    except jax.errors.JaxRuntimeError:  # a version of XLA without this option
        return False
    return True


@functools.cache
def _quick_options() -> _Options:
    if jax.default_backend() != "cpu":
        return _Options()
    options = _Options({name: value for name, value in _QUICK.items() if _is_known(name)})
    if jax.config.values["jax_disable_most_optimizations"]:  # which asks for a lower level still
        options.pop("xla_backend_optimization_level", None)
    return options


def make_room() -> None:
    """Forget compiled programs before Linux's limit on memory maps kills the process.

    Each program on a CPU holds hundreds of maps, and a first `fit` some thousands.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        held = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):  # another system
        return
    if held > max(limit - _SPARE_MAPS, limit // 2) and not checks.is_traced():
        jax.clear_caches()


def quick_jit(function: Callable, **settings: Any) -> Callable:
    """`eqx.filter_jit` that compiles faster when it is outermost; JAX allows options only there."""
    plain = eqx.filter_jit(function, **settings)

    @functools.cache
    def quick() -> Callable:
        options: dict[str, Any] = {"compiler_options": _quick_options()}
        return eqx.filter_jit(function, **settings, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (plain if checks.is_traced(arguments) else quick())(*arguments)

    return call
