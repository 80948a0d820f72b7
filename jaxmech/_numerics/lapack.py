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


def _unbatched(function: Callable, cheap: bool) -> Callable:
    """`function`, but looping where `vmap` would batch the matrix that is its first argument.

    It is `cheap` if it takes no more operations than a product of its arguments.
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
        return differentiable(*arrays), jax.jvp(function, arrays, tangents)[1]

    return differentiable


def _safe(function: Callable, cheap: bool = False) -> Callable:
    @functools.cache
    def with_options(**options: Any) -> Callable:
        plain = functools.partial(function, **options)
        return jax.jit(_unbatched(lambda *arrays: plain(*arrays), cheap)) if _CAN_HANG else plain

    return lambda *arrays, **options: with_options(**options)(*arrays)


cholesky = _safe(jnp.linalg.cholesky, cheap=True)
eigh = _safe(jnp.linalg.eigh)
lu = _safe(jax.lax.linalg.lu)
qr = _safe(jnp.linalg.qr)
solve = _safe(jnp.linalg.solve)
solve_triangular = _safe(jax.scipy.linalg.solve_triangular, cheap=True)
