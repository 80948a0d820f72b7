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
_QUICK = _Options(xla_backend_optimization_level=1, xla_cpu_use_fusion_emitters=False)


@functools.cache
def _quick_options_apply() -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK)()
    except jax.errors.JaxRuntimeError:  # a version of XLA without these options
        return False
    return True


def quick_jit(function: Callable, **settings: Any) -> Callable:
    """`eqx.filter_jit` that compiles faster when it is outermost; JAX allows options only there."""
    plain = eqx.filter_jit(function, **settings)
    options: dict[str, Any] = {"compiler_options": _QUICK}
    quick = eqx.filter_jit(function, **settings, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        outermost = not checks.is_traced(arguments) and _quick_options_apply()
        return (quick if outermost else plain)(*arguments)

    return call
