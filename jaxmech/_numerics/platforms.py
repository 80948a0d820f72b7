"""Where a program differs between a CPU and an accelerator."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def by_platform(*operands: Any, cpu: Callable, default: Callable) -> Any:
    """`cpu(*operands)` in a program for a CPU, and `default(*operands)` elsewhere."""
    return jax.lax.platform_dependent(*operands, cpu=cpu, default=default)


def precise_jit(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`eqx.filter_jit` with whole float32 products, of which a GPU would keep three digits."""

    @functools.wraps(function)
    def precise(*arguments: Any, **options: Any) -> Any:
        leaves = jax.tree.leaves((arguments, options))
        if not any(eqx.is_array(leaf) and leaf.dtype == jnp.float32 for leaf in leaves):
            return function(*arguments, **options)
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return eqx.filter_jit(precise)
