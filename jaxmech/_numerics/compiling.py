"""Compilation for programs that are made of many small operations."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxmech import checks


class _Options(dict):
    """Equinox hashes the arguments that it hands on to `jax.jit`."""

    def __hash__(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return hash(tuple(self.items()))


# On a CPU these halve the time to compile such programs, and hardly change the time to run them.
_QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


def _is_known(name: str) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: _QUICK[name]})()
    except jax.errors.JaxRuntimeError:  # a version of XLA without this option
        return False
    return True


@functools.cache
def _quick_options() -> _Options:
    on_cpu = jax.default_backend() == "cpu"
    return _Options({name: value for name, value in _QUICK.items() if on_cpu and _is_known(name)})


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
