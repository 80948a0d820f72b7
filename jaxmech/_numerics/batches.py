"""Working on a few rows at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def equal_batches(count: int, most: int) -> Array:
    """The numbers from 0 in rows of one length, at most `most`. The last may run past `count`."""
    batches = -(-count // most)
    return jnp.arange(batches * -(-count // batches)).reshape(batches, -1)


def in_batches(function: Callable, rows: Array, size: int, onto: Any = None) -> Any:
    """`function(rows)`, at most `size` rows at a time, added to `onto` if that is given."""
    if len(rows) <= size:
        return function(rows) if onto is None else jax.tree.map(jnp.add, onto, function(rows))
    batches = equal_batches(len(rows), size)
    count, size = batches.shape

    def fill(index: Array, whole: Any) -> Any:
        # The last batch runs past the end, so that all have one shape. A scatter drops those rows,
        # and unlike a slice's update it does not draw the work onto one core.
        chosen = batches[index]

        def put(into: Array, new: Array) -> Array:
            write = into.at[chosen].set if onto is None else into.at[chosen].add
            return write(new, unique_indices=True, mode="drop")

        return jax.tree.map(put, whole, function(rows[jnp.minimum(chosen, len(rows) - 1)]))

    if onto is not None:
        return jax.lax.fori_loop(0, count, fill, onto)
    shapes = jax.eval_shape(function, rows[:size])
    empty = jax.tree.map(lambda s: jnp.zeros((len(rows), *s.shape[1:]), s.dtype), shapes)
    return jax.lax.fori_loop(0, count, fill, empty)


def spread_subset(total: int, most: int) -> np.ndarray:
    """At most `most` of `total` indices, one from each equal stretch, with no common period."""
    if total <= most:
        return np.arange(total)
    edges = np.arange(most + 1) * total // most
    within = np.arange(most) * (np.sqrt(5) - 1) / 2 % 1
    return edges[:-1] + (within * np.diff(edges)).astype(int)


def concatenated(xp: Any, trees: Sequence) -> Any:
    """One tree of all the trees' rows, by `xp`, which is NumPy or `jax.numpy`."""
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *trees)


def in_order(array: Array, columns: Any) -> Array:
    """`array[..., columns]`, with nothing to compile if those are all the columns in turn."""
    columns = np.asarray(columns, int)
    return array if np.array_equal(columns, np.arange(array.shape[-1])) else array[..., columns]
