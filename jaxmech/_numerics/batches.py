"""Computing a large result a few rows at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def in_batches(function: Callable, rows: Array, size: int, onto: Any = None) -> Any:
    """`function(rows)`, at most `size` rows at a time, added to `onto` if that is given."""
    if len(rows) <= size:
        return function(rows) if onto is None else jax.tree.map(jnp.add, onto, function(rows))
    count = -(-len(rows) // size)
    size = -(-len(rows) // count)

    def fill(index: Array, whole: Any) -> Any:
        # The last batch runs past the end, so that all have one shape. A scatter drops those rows,
        # and unlike a slice's update it does not draw the work onto one core.
        chosen = index * size + jnp.arange(size)

        def put(into: Array, new: Array) -> Array:
            write = into.at[chosen].set if onto is None else into.at[chosen].add
            return write(new, unique_indices=True, mode="drop")

        return jax.tree.map(put, whole, function(rows[jnp.minimum(chosen, len(rows) - 1)]))

    if onto is not None:
        return jax.lax.fori_loop(0, count, fill, onto)
    shapes = jax.eval_shape(function, rows[:size])
    empty = jax.tree.map(lambda s: jnp.zeros((len(rows), *s.shape[1:]), s.dtype), shapes)
    return jax.lax.fori_loop(0, count, fill, empty)
