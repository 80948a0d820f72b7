"""JAX's matrix factorisations, made safe to `vmap` on a CPU.

From 0.10 until 0.11.2, jaxlib hands a batch of them to XLA's threads and waits on one of those same
threads. When as many batches run at once as there are cores, the program hangs for ever. On those
versions these functions take a batch one matrix at a time, unless it is too small to be handed out.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from jaxmech._numerics.platforms import by_platform

SAFE_BATCH = 100_000  # operations; jaxlib keeps a batch of under twice as many on one thread
_CAN_HANG = (0, 10) <= jax.__version_info__ < (0, 11, 2)


def _unbatched(function: Callable, cheap: bool, tangent: Callable | None = None) -> Callable:
    """`function`, but looping where `vmap` would batch the matrix that is its first argument.

    It is `cheap` if it takes no more operations than a product of its arguments. A `tangent` gives
    its derivative by products alone, so that a batch of gradients is safe too.
    """
    looping = custom_vmap(function)

    @looping.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        axes = [0 if b else None for b in batched]

        def in_turn(*arrays: Array) -> Any:
            one = lambda i: looping(
                *(a[i] if b else a for a, b in zip(arrays, batched, strict=True))
            )
            return jax.lax.map(one, jnp.arange(size))

        pairs = list(zip(arrays, batched, strict=True))
        entries = max(a.size * (1 if b else size) for a, b in pairs)
        stacked = batched[0] or (cheap and arrays[0].ndim > 2)
        if stacked and cheap and entries * arrays[0].shape[-1] < SAFE_BATCH:
            whole = (a if b else jnp.broadcast_to(a, (size, *a.shape)) for a, b in pairs)
            results = _unbatched(jax.vmap(function), cheap)(*whole)  # a further vmap counts anew
        elif stacked:
            results = by_platform(*arrays, cpu=in_turn, default=jax.vmap(function, axes))
        else:  # right-hand sides alone, which JAX joins into one call
            results = jax.vmap(function, axes)(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    differentiable = jax.custom_jvp(looping)

    @differentiable.defjvp
    def _(arrays: tuple, tangents: tuple) -> tuple[Any, Any]:
        # `custom_vmap` has no reverse mode, so tangents take the plain route. The value must not:
        # JAX assumes that it is batched along the same axis with and without them.
        value = differentiable(*arrays)
        if tangent is None:
            return value, jax.jvp(function, arrays, tangents)[1]
        return value, tangent(value, arrays[0], *tangents)

    return differentiable


def _inverse(triangle: Array, **options: Any) -> Array:
    identity = jnp.eye(triangle.shape[-1], dtype=triangle.dtype)
    return solve_triangular(triangle, jnp.broadcast_to(identity, triangle.shape), **options)


def _of_cholesky(factor: Array, _: Array, change: Array) -> Array:
    inverse = _inverse(factor, lower=True)
    white = inverse @ (change + change.mT) @ inverse.mT / 4
    return factor @ (jnp.tril(white) + jnp.tril(white, -1))


def _of_solution(
    solution: Array, triangle: Array, change: Array, right: Array, **options: Any
) -> Array:
    strict = int(options.get("unit_diagonal", False))
    change = jnp.tril(change, -strict) if options.get("lower") else jnp.triu(change, strict)
    change = change.mT if options.get("trans") else change
    return _inverse(triangle, **options) @ (right - change @ solution)


def _safe(function: Callable, cheap: bool = False, tangent: Callable | None = None) -> Callable:
    @functools.cache
    def with_options(**options: Any) -> Callable:
        plain = functools.partial(function, **options)
        own = tangent and functools.partial(tangent, **options)
        return (
            jax.jit(_unbatched(lambda *arrays: plain(*arrays), cheap, own)) if _CAN_HANG else plain
        )

    def call(*arrays: Array, **options: Any) -> Any:
        is_empty = cheap and not arrays[-1].size  # a batch of those would be handed out too
        return arrays[-1] if is_empty else with_options(**options)(*arrays)

    return call


cholesky = _safe(jnp.linalg.cholesky, True, _of_cholesky)
eigh = _safe(jnp.linalg.eigh)
lu = _safe(jax.lax.linalg.lu)
qr = _safe(jnp.linalg.qr)
solve = _safe(jnp.linalg.solve)
solve_triangular = _safe(jax.scipy.linalg.solve_triangular, True, _of_solution)
