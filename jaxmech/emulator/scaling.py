"""The units in which outputs are compared with one another, and sums over runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

FEW_OUTPUTS = 16
_RESOLUTION = 1e-6


def positive(scale: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A scale that is safe to divide by: one stands in for zero."""
    return jnp.where(scale > 0, scale, 1.0)


def mean_over_runs(function: Callable[[Any], Any], runs: Any) -> Any:
    """The mean of `function` over the first axis of a tree.

    On a CPU this scan is ten times faster than XLA's reduction along a leading axis.
    """
    count = len(jax.tree.leaves(runs)[0])
    shapes = jax.eval_shape(function, jax.tree.map(lambda part: part[0], runs))

    def add(total: Any, run: Any) -> tuple[Any, None]:
        return jax.tree.map(lambda old, new: old + new / count, total, function(run)), None

    return jax.lax.scan(add, jax.tree.map(lambda s: jnp.zeros(s.shape), shapes), runs)[0]


def extremes(y: Float[Array, "N T S"]) -> tuple[Float[Array, "T S"], Float[Array, "T S"]]:
    """The least and the greatest value of each cell over the runs."""

    def widen(ends: tuple[Array, Array], run: Array) -> tuple[tuple[Array, Array], None]:
        return (jnp.minimum(ends[0], run), jnp.maximum(ends[1], run)), None

    return jax.lax.scan(widen, (y[0], y[0]), y)[0]


def cell_range(y: Float[Array, "N T S"]) -> Float[Array, "T S"]:
    low, high = extremes(y)
    return high - low


def column_scale(y: Float[Array, "N T S"]) -> Float[Array, " S"]:
    """A unit for each output.

    A few outputs may be different quantities, so each gets its own spread. Many are taken for a
    field, whose quiet cells should not count as much as its lively ones.
    """
    # Differences from one run's start are exactly zero in a constant column.
    shift, square = mean_over_runs(lambda run: (run - y[0, :1], (run - y[0, :1]) ** 2), y)
    variance = jnp.maximum(square.mean(axis=0) - shift.mean(axis=0) ** 2, 0)
    if y.shape[2] > FEW_OUTPUTS:
        variance = jnp.maximum(variance, variance.mean())
    return positive(jnp.sqrt(variance))


def lively(y: Float[Array, "N T S"], unit: Float[Array, " S"]) -> Bool[Array, "T S"]:
    """The cells that vary between runs by more than a solver's rounding."""
    return cell_range(y) > _RESOLUTION * unit[None]
