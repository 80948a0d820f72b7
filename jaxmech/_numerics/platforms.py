"""Where a program differs between a CPU and an accelerator."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmech import checks

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_BATCHES_IN_MEMORY = 200  # a program holds some tens of arrays of a batch's size


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def by_platform(*operands: Any, cpu: Callable, default: Callable) -> Any:
    """`cpu(*operands)` in a program for a CPU, and `default(*operands)` elsewhere. They agree."""
    if not has_accelerator():  # the other form would be traced for nothing
        return cpu(*operands)
    # JAX hashes a branch, which a module's bound method does not allow.
    cpu, default = functools.partial(cpu), functools.partial(default)
    return jax.lax.platform_dependent(*operands, cpu=cpu, default=default)


def map_each(function: Callable, items: Any) -> Any:
    """`function` of each item: in turn on a CPU, and as one batch where a loop launches kernels."""
    return by_platform(
        items, cpu=functools.partial(jax.lax.map, function), default=jax.vmap(function)
    )


def at_once(numbers: int) -> int:
    """How many numbers a batch may hold, if so many suit a CPU."""
    return max(numbers, (checks.device_memory() or 0) // (8 * _BATCHES_IN_MEMORY))


def recurrence(factors: Array, terms: Array) -> Array:
    """x_t = factors_t x_(t-1) + terms_t along the first axis, from zero."""

    def in_turn(*rows: Array) -> Array:
        step = lambda before, now: (now[0] * before + now[1],) * 2
        return jax.lax.scan(step, jnp.zeros_like(terms[0]), rows)[1]

    def doubling(*rows: Array) -> Array:
        compose = lambda first, then: (then[0] * first[0], then[0] * first[1] + then[1])
        return jax.lax.associative_scan(compose, rows)[1]

    return by_platform(factors, terms, cpu=in_turn, default=doubling)


def in_callers_precision(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Where float64 is off, a call that works in it all the same and gives float32."""

    def narrowed(leaf: Any) -> Any:
        return leaf.astype(jnp.float32) if eqx.is_inexact_array(leaf) else leaf

    @functools.wraps(method)
    def call(*arguments: Any, **options: Any) -> Any:
        if checks.float64_enabled():
            return method(*arguments, **options)
        with jax.enable_x64(True):
            return jax.tree.map(narrowed, method(*arguments, **options))

    return call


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
