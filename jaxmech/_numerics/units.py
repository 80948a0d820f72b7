"""The units in which outputs are compared with one another, and sums over runs."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics.platforms import by_platform

_Module = TypeVar("_Module", bound=eqx.Module)
_RESOLUTION, _LEAST_SPREAD = 1e-6, 1e-3
_WORTH_A_SCAN = 200_000  # numbers

# Which rows are runs, and not padding: copies of the first run, which must not count. None is all.
Real = Bool[Array, " _"] | None


def positive(scale: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A scale that is safe to divide by: one stands in for zero."""
    return jnp.where(scale > 0, scale, 1.0)


def mean_over_runs(function: Callable[[Any], Any], runs: Any, real: Real = None) -> Any:
    """The mean of `function` over the first axis of a tree."""
    count = len(jax.tree.leaves(runs)[0])
    shares = jnp.full(count, 1 / count, float) if real is None else real / real.sum()

    def add(total: Any, item: tuple[Any, Array]) -> tuple[Any, None]:
        return jax.tree.map(lambda old, new: old + new * item[1], total, function(item[0])), None

    def in_turn(runs: Any) -> Any:
        shapes = jax.eval_shape(function, jax.tree.map(lambda part: part[0], runs))
        zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape), shapes)
        return jax.lax.scan(add, zeros, (runs, shares))[0]

    def at_once(runs: Any) -> Any:
        return jax.tree.map(lambda each: jnp.tensordot(shares, each, 1), jax.vmap(function)(runs))

    return _by_size(runs, in_turn, at_once)


def extremes(y: Float[Array, "N T S"]) -> tuple[Float[Array, "T S"], Float[Array, "T S"]]:
    """The least and the greatest value of each cell over the runs."""

    def widen(ends: tuple[Array, Array], run: Array) -> tuple[tuple[Array, Array], None]:
        return (jnp.minimum(ends[0], run), jnp.maximum(ends[1], run)), None

    return _by_size(
        y, lambda y: jax.lax.scan(widen, (y[0], y[0]), y)[0], lambda y: (y.min(0), y.max(0))
    )


def _by_size(runs: Any, in_turn: Callable, at_once: Callable) -> Any:
    """On a CPU a scan is ten times faster than a reduction over the runs, but slower to compile."""
    if sum(leaf.size for leaf in jax.tree.leaves(runs)) < _WORTH_A_SCAN:
        return at_once(runs)
    return by_platform(runs, cpu=in_turn, default=at_once)


def cell_range(y: Float[Array, "N T S"]) -> Float[Array, "T S"]:
    low, high = extremes(y)
    return high - low


def column_scale(y: Float[Array, "N T S"], real: Real = None) -> Float[Array, " S"]:
    """A unit for each output: its own spread over runs and times.

    No column borrows from another, since nothing says which of them are in the same units.
    """
    # Differences from one run's start are exactly zero in a constant column.
    shift, square = mean_over_runs(lambda run: (run - y[0, :1], (run - y[0, :1]) ** 2), y, real)
    variance = jnp.maximum(square.mean(axis=0) - shift.mean(axis=0) ** 2, 0)
    return positive(jnp.sqrt(variance))


def varying(y: Float[Array, "N T S"], real: Real = None) -> Bool[Array, "T S"]:
    """The cells that vary between runs by more than a solver's rounding."""
    return cell_range(y) > _RESOLUTION * column_scale(y, real)[None]


def column_spread(y: Float[Array, "N T S"], real: Real = None) -> Float[Array, " S"]:
    """Each output's spread between runs, pooled over time: the error of the average run."""
    shift, square = mean_over_runs(lambda run: (run - y[0], (run - y[0]) ** 2), y, real)
    spread, scale = jnp.sqrt(jnp.maximum(square - shift**2, 0).mean(axis=0)), column_scale(y, real)
    # An output that differs between runs by rounding alone must not count as much as the others.
    return jnp.maximum(spread, _LEAST_SPREAD * scale + 1e-9 * jnp.abs(y[0]).max(axis=0))


def masked_mean(values: Array, where: Any, axis: int | tuple[int, ...] | None = None) -> Array:
    """`jnp.mean` under a mask that has every axis of the values, some of them of length one.

    That counts the mask after broadcasting it, and on a CPU XLA gets such a sum wrong at random.
    """
    axes = range(values.ndim) if axis is None else np.atleast_1d(axis).tolist()
    repeats = math.prod(values.shape[k] for k in axes if where.shape[k] == 1)
    return jnp.sum(values, axis, where=where) / (repeats * jnp.sum(where, axis))


def masked_variance(values: Array, where: Any) -> Array:
    """Along the first axis."""
    return masked_mean((values - masked_mean(values, where, 0)[None]) ** 2, where, 0)


def root(variance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose gradient at zero is zero and not NaN.

    XLA may compute the argument twice and round it differently, so zero's stand-in is tiny too.
    """
    tiny = jnp.finfo(variance.dtype).eps ** 2
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, tiny)), 0.0)


def at_columns(module: _Module, columns: np.ndarray, *fields: str) -> _Module:
    """The module with the last axis of these fields cut down to some outputs."""
    parts = {name: getattr(module, name) for name in fields}
    chosen = {name: part[..., columns] for name, part in parts.items() if part is not None}
    return dataclasses.replace(module, **chosen)
