"""Aligning curves on the moment that they rise, and reading them back on the common clock."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech._numerics.units import (
    at_columns,
    column_scale,
    extremes,
    masked_mean,
    mean_over_runs,
)

CLOCK_OFFSET = 0.5  # keeps the logarithm of an arrival at the start finite
_LEVEL = 0.3  # of an output's largest excursion; the front arrives when it first gets there
_FAINTEST, _CLEARANCE = 0.02, 0.5  # the least peak that counts, and the level's share of it
_REACH = 4  # times on either side of the arrival that are resolved between the time steps
_KNOTS_PER_TIME = 8
_EDGE_CELLS = 400
_EDGE_STIFFNESS, _EDGE_RIDGE = 300.0, 3e-4
_AT_ONCE = 0.8
_OVERRUN = 3  # times by which a course past its front is continued in a straight line


def _taps(s: Float[Array, "*batch S"]) -> Float[Array, "*batch 4 S"]:
    """The weights of four neighbours in cubic interpolation at `s` past the second."""
    outer, inner = s * (s - 1) / 6, (s + 1) * (s - 2) / 2
    return jnp.stack([outer * (2 - s), inner * (s - 1), -inner * s, outer * (s + 1)], axis=-2)


def _between(curves: Float[Array, "T S"], taps: Float[Array, "4 S"]) -> Float[Array, "inner S"]:
    """Interpolate past each time that has one neighbour before it and two after."""
    terms = (taps[k : k + 1] * curves[k : k + len(curves) - 3] for k in range(4))
    return sum(terms, start=jnp.zeros(()))


def _shifted(curves: Float[Array, "T S"], first: Float[Array, " S"], count: int) -> Array:
    """Each curve's `count` values from its own whole index `first`. Its ends are held."""
    rows = first.astype(jnp.int32)[None] + jnp.arange(count, dtype=jnp.int32)[:, None]
    rows = jnp.clip(rows, 0, len(curves) - 1)
    return jnp.take_along_axis(
        curves, rows, 0, mode="promise_in_bounds", wrap_negative_indices=False
    )


def _cubic(curves: Float[Array, "T S"], start: Float[Array, " S"], count: int) -> Array:
    """Each curve at `start`, `start + 1`, ..."""
    whole, held = jnp.floor(start), jnp.pad(curves, ((3, 3), (0, 0)), mode="edge")
    return _shifted(_between(held, _taps(start - whole)), whole + 2, count)


def _edge_at(edge: Float[Array, " knots"], since: Float[Array, "*shape"]) -> Array:
    """The sharp part of the rise at times since the arrival; zero beyond its reach."""
    place = jnp.clip((since + _REACH) * _KNOTS_PER_TIME, 0, len(edge) + 1)
    knot, padded = place.astype(jnp.int32), jnp.pad(edge, (1, 2))
    return padded[knot] + (place - knot) * jnp.diff(padded)[knot]


def _lead(times: int) -> int:
    """How long before the arrival an output's course is kept."""
    return min(times - 1, max(8, times // 4))


class Aligned(eqx.Module):
    """Every run's curves, timed from their arrivals. `size` is a height in the outputs' units."""

    origin: Float[Array, " S"]
    height: Float[Array, " S"]
    size: Float[Array, " S"]
    arrivals: Float[Array, "N S"]
    late: Bool[Array, "N S"]
    pace: Float[Array, " N"]
    edges: Float[Array, "N knots"]
    courses: Float[Array, "N aligned S"]
    real: Bool[Array, " N"]
    times: int = eqx.field(static=True)

    def select(self, columns: np.ndarray) -> "Aligned":
        return at_columns(self, columns, "origin", "height", "size", "arrivals", "late", "courses")

    @property
    def since(self) -> Array:
        """The time since the arrival at each entry of a course."""
        return jnp.arange(-_lead(self.times), self.times + 2)

    def seen(self, arrivals: Float[Array, " N"]) -> Bool[Array, "N aligned"]:
        """The entries of one cell's courses that each run reached in time."""
        room = self.times - 1 - arrivals
        room += jnp.clip(room - _REACH, 0, _OVERRUN)
        return (arrivals < self.times)[:, None] & (self.since[None] <= room[:, None])

    def shown(self, share: float) -> Float[Array, "aligned S"]:
        """Weights that keep the part of each course that this share of the runs reach in time."""
        arrivals = jnp.where(self.real[:, None], self.arrivals, jnp.nan)
        room = self.times - 1 - jnp.nanquantile(arrivals, share, axis=0)
        since = self.since[:, None]
        begun = since >= 1 - self.arrivals.min(axis=0)[None]
        return jnp.where(begun & (since <= room[None]), 1, 1e-6) * self.size[None]


def _normalised(y: Float[Array, "N T S"], real: Bool[Array, " N"]) -> tuple[Array, Array, Array]:
    """Origins and signed heights, and curves that start near 0 and arrive at `_LEVEL`."""
    origin, (low, high) = y[0, 0] + jnp.sum(y[:, 0] - y[:1, 0], axis=0) / real.sum(), extremes(y)
    up, down = high.max(axis=0) - origin, low.min(axis=0) - origin
    times = jnp.arange(y.shape[1])[:, None]

    def wait(run: Array) -> list[Array]:
        moved = (run - origin[None]) / _LEVEL
        passed = moved > up[None], moved < down[None]
        return [jnp.where(past, times, len(times)).min(axis=0) for past in passed]

    # Of two excursions of like size, the earlier is the front and the later its aftermath.
    waits = mean_over_runs(wait, y, real)
    rises = jnp.where((up > -down / 4) & (-down > up / 4), waits[0] <= waits[1], up >= -down)
    height = jnp.where(rises, up, down)

    def peak(run: Array) -> Array:
        curves = (run - origin[None]) / jnp.where(height == 0, 1, height)[None]
        top = curves.max(axis=0)
        return jnp.where((top > curves[-1]) & (top > _FAINTEST), top, 1)

    # The level goes under the smallest peak, so that a weak run has an arrival too.
    height *= jnp.minimum(1, _CLEARANCE / _LEVEL * map_each(peak, y).min(axis=0))
    return origin, height, (y - origin[None, None]) / jnp.where(height == 0, 1, height)[None, None]


@quick_jit
def share_rising_once(y: Float[Array, "N T S"], real: Bool[Array, " N"]) -> Float[Array, ""]:
    """The share of the curves that cross the level upwards exactly once."""
    curves = _normalised(y[:, :, spread_subset(y.shape[2], _EDGE_CELLS)], real)[2]
    rises = jnp.sum((curves[:, 1:] >= _LEVEL) & (curves[:, :-1] < _LEVEL), axis=1)
    return masked_mean(rises == 1, real[:, None])


def _arrivals(curves: Float[Array, "T S"]) -> Float[Array, " S"]:
    """When each curve first reaches the level; the number of times if it never does."""
    reached = curves >= _LEVEL
    step = jnp.maximum(jnp.argmax(reached, axis=0), 1) - 1
    below, above = jnp.take_along_axis(curves, jnp.stack([step, step + 1]), axis=0)
    slope = jnp.where(above > below, above - below, jnp.inf)
    share = jnp.clip((_LEVEL - below) / slope, 0, 1)
    # One Newton step on the cubic interpolant, away from the ends.
    miss = (_cubic(curves, step + share, 1)[0] - _LEVEL) * (step > 0) * (step < len(curves) - 2)
    share = jnp.clip(share - miss / slope, 0, 1)
    return jnp.where(reached.any(axis=0), step + share, len(curves))


def _fit_edge(curves: Float[Array, "T S"], arrivals: Float[Array, " S"], weights: Array) -> Array:
    """The sharp part that one run's curves share, whose removal leaves them smoothest.

    A rise may be too quick to interpolate between time steps. The cells see it at different phases,
    and so resolve it together.
    """
    knots, order = 2 * _REACH * _KNOTS_PER_TIME - 1, 4
    times = jnp.floor(arrivals)[None] + jnp.arange(-_REACH - order + 1, _REACH + order + 1)[:, None]
    values = jnp.take_along_axis(curves, jnp.clip(times.astype(int), 0, len(curves) - 1), axis=0)
    seen = (times[order:] < len(curves)) & (arrivals < len(curves))[None]
    weights = seen * weights[None]
    place = (times - arrivals[None] + _REACH) * _KNOTS_PER_TIME
    hats = jnp.maximum(1 - jnp.abs(place[..., None] - jnp.arange(1, knots + 1)[None, None]), 0)
    design = (jnp.diff(hats, order, axis=0) * weights[..., None]).reshape(-1, knots)
    target = (jnp.diff(values, order, axis=0) * weights).ravel()
    roughness = np.diff(np.eye(knots + 6)[:, 3:-3], 3, axis=0)
    penalty = _EDGE_STIFFNESS * roughness.T @ roughness + _EDGE_RIDGE * np.eye(knots)
    information = linalg.inner(design, design) + penalty * (1 + jnp.sum(weights**2) / len(weights))
    return lapack.solve(information, target @ design)


def reached_by_all(arrivals: Float[Array, "N S"], times: int) -> Float[Array, " S"]:
    """Weights under which the other cells count only where there is nothing else."""
    return jnp.where(arrivals.max(axis=0) < times, 1, 1e-6)


def align(y: Float[Array, "N T S"], real: Bool[Array, " N"]) -> Aligned:
    """Find every curve's arrival, and take its course from there."""
    _, times, outputs = y.shape
    origin, height, curves = _normalised(y, real)
    size, lead = jnp.abs(height) / column_scale(y, real), _lead(times)
    sample = spread_subset(outputs, _EDGE_CELLS)

    arrivals = map_each(_arrivals, curves)
    # What happens at once belongs to the start, not to a front, and keeps the common clock.
    at_once = masked_mean(arrivals < _AT_ONCE, real[:, None], 0) > 0.5
    arrivals = jnp.where(at_once[None], 1.0, arrivals)
    edge_weights = (size * ~at_once)[sample] / (size.max() + 1e-300)

    def one_run(run: tuple[Array, Array]) -> tuple[Array, Array]:
        curves, arrivals = run
        edge = _fit_edge(curves[:, sample], arrivals[sample], edge_weights)
        smooth = curves - _edge_at(edge, jnp.arange(times)[:, None] - arrivals[None])
        ahead = jnp.arange(1, _OVERRUN + 3)[:, None] * (smooth[-1:] - smooth[-2:-1])
        smooth = jnp.concatenate([smooth, smooth[-1:] + ahead])
        return edge, _cubic(smooth, arrivals - lead, times + lead + 2)

    edges, courses = map_each(one_run, (curves, arrivals))
    log_arrivals = jnp.log(arrivals + CLOCK_OFFSET)
    arrived = size * reached_by_all(arrivals, times)
    pace = log_arrivals @ arrived / (arrived.sum() + 1e-300)
    # A run that peaked below the level has no arrival, but one still rising has a late one.
    late = (arrivals == times) & map_each(lambda run: run[-1] >= run.max(axis=0), curves)
    return Aligned(origin, height, size, arrivals, late, pace, edges, courses, real, times)


def on_common_clock(
    log_arrivals: Float[Array, "M S"], courses: Array, edges: Array, times: int
) -> Float[Array, "M T S"]:
    """The curves with these arrivals, courses and edges, at the stored times."""
    lead = _lead(times)
    start = CLOCK_OFFSET - jnp.exp(jnp.minimum(log_arrivals, np.log(times + lead + 2)))
    whole = jnp.floor(start)
    since = jnp.arange(-_REACH, _REACH)[None, :, None] + (start - whole)[:, None]
    curves = jax.vmap(_between)(courses, _taps(start - whole))
    # A scatter also keeps XLA from fusing both stages into one loop that it cannot vectorise.
    near = lead - 1 + np.arange(-_REACH, _REACH)
    curves = curves.at[:, near].add(jax.vmap(_edge_at)(edges, since), unique_indices=True)
    return jax.vmap(_shifted, (0, 0, None))(curves, whole + lead - 1, times)
