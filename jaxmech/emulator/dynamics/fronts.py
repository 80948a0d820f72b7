"""Fronts: krige when each output rises, and its course on a clock that starts at that moment."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import linalg
from jaxmech.compiling import quick_jit
from jaxmech.emulator.dynamics import base
from jaxmech.emulator.kriging import Kriging, gram, krige, spread_subset, tune
from jaxmech.emulator.scaling import column_scale, extremes, mean_over_runs

_LEVEL = 0.3  # of an output's largest excursion; the front arrives when it first gets there
_REACH = 4  # times on either side of the arrival that are resolved between the time steps
_KNOTS_PER_TIME = 8
_EDGE_CELLS = 400
_EDGE_STIFFNESS, _EDGE_RIDGE = 300.0, 3e-4
_MOST_RUNS = 150
_CLOCK_OFFSET = 0.5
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


class FrontTrend(base.Trend):
    """Learnt fronts. An output is `origin + height * (course + edge)`, timed from its arrival."""

    log_arrivals: Float[Array, "N S"]
    courses: Float[Array, "N aligned S"]
    edges: Float[Array, "N knots"]
    origin: Float[Array, " S"]
    height: Float[Array, " S"]
    kriging: Kriging
    delays: Kriging
    shapes: Kriging
    times: int = eqx.field(static=True)

    def outputs(self, log_arrivals: Array, courses: Array, edges: Array) -> Float[Array, "M T S"]:
        """Each run's aligned courses, read at the times of the common clock."""
        lead = _lead(self.times)
        start = _CLOCK_OFFSET - jnp.exp(jnp.minimum(log_arrivals, np.log(self.times + lead + 2)))
        whole = jnp.floor(start)
        # Separate loops keep XLA from fusing both stages into one that it cannot vectorise.
        curves = jax.lax.map(lambda run: _between(*run), (courses, _taps(start - whole)))
        since = jnp.arange(-_REACH, _REACH)[None, :, None] + (start - whole)[:, None]
        rise = curves[:, lead - 1 - _REACH : lead - 1 + _REACH] + jax.vmap(_edge_at)(edges, since)
        curves = jax.lax.dynamic_update_slice_in_dim(curves, rise, lead - 1 - _REACH, 1)
        curves = jax.lax.map(lambda run: _shifted(*run, self.times), (curves, whole + lead - 1))
        return self.origin[None, None] + self.height[None, None] * curves

    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        weights, log_arrivals = self.shapes.weights(x), self.kriging.weights(x) @ self.log_arrivals
        return self.outputs(log_arrivals, krige(weights, self.courses), weights @ self.edges)

    def select(self, columns: np.ndarray) -> "FrontTrend":
        def per_output(trend: FrontTrend) -> tuple[Array, ...]:
            return trend.log_arrivals, trend.courses, trend.origin, trend.height

        return eqx.tree_at(per_output, self, tuple(a[..., columns] for a in per_output(self)))


class Fronts(base.Dynamics):
    """Align every output's curve on the moment that it rises or falls, and krige them aligned.

    This suits one event that reaches each location at its own time: an epidemic wave, a reaction
    front, a switch. Kriging at a fixed time would average early and late runs into a blur.
    """

    def __repr__(self) -> str:
        return "Fronts()"

    def obstacle(self, runs: int, times: int, outputs: int, inputs: int) -> str | None:
        if runs > _MOST_RUNS:
            return f"it takes at most {_MOST_RUNS} runs"
        return "it needs at least 6 times" if times < 6 else None

    def is_promising(self, y: Float[Array, "N T S"]) -> bool:
        curves = np.asarray(_normalised(y[:, :, spread_subset(y.shape[2], _EDGE_CELLS)])[2])
        rises = np.sum((curves[:, 1:] >= _LEVEL) & (curves[:, :-1] < _LEVEL), axis=1)
        return bool(np.mean(rises == 1) > 0.4)

    def learn(
        self, x: Float[Array, "N d"], y: Float[Array, "N T S"], tuned: base.Trend | None = None
    ) -> tuple[FrontTrend, Float[Array, "n T S"]]:
        assert tuned is None or isinstance(tuned, FrontTrend)
        aligned, *products = _align(y)
        if tuned is None:
            krigings = [tune(x, product) for product in products]
        else:
            krigings = [old.moved_to(x) for old in (tuned.kriging, tuned.delays, tuned.shapes)]
        return _complete(aligned, *krigings, y.shape[1])


@quick_jit
def _normalised(y: Float[Array, "N T S"]) -> tuple[Array, Array, Array]:
    """Origins and signed heights, and curves that run from about 0 to at most 1."""
    origin, (low, high) = y[0, 0] + jnp.mean(y[:, 0] - y[:1, 0], axis=0), extremes(y)
    up, down = high.max(axis=0) - origin, low.min(axis=0) - origin
    times = jnp.arange(y.shape[1])[:, None]

    def wait(run: Array) -> list[Array]:
        moved = (run - origin[None]) / _LEVEL
        passed = moved > up[None], moved < down[None]
        return [jnp.where(past, times, len(times)).min(axis=0) for past in passed]

    # Of two excursions of like size, the earlier is the front and the later its aftermath.
    waits = mean_over_runs(wait, y)
    rises = jnp.where((up > -down / 4) & (-down > up / 4), waits[0] <= waits[1], up >= -down)
    height = jnp.where(rises, up, down)
    return origin, height, (y - origin[None, None]) / jnp.where(height == 0, 1, height)[None, None]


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
    return jnp.linalg.solve(information, target @ design)


@quick_jit
def _align(y: Float[Array, "N T S"]) -> tuple[tuple, Array, Array, Array]:
    """Each run's arrivals, edge and aligned courses, and the products that tune their kriging."""
    _, times, outputs = y.shape
    origin, height, curves = _normalised(y)
    size, lead = jnp.abs(height) / column_scale(y), _lead(times)
    sample = spread_subset(outputs, _EDGE_CELLS)

    arrivals = jax.lax.map(_arrivals, curves)
    # What happens at once belongs to the start, not to a front, and keeps the common clock.
    at_once = jnp.mean(arrivals < _AT_ONCE, axis=0) > 0.5
    arrivals = jnp.where(at_once[None], 1.0, arrivals)
    edge_weights = (size * ~at_once)[sample] / (size.max() + 1e-300)

    def align(run: tuple[Array, Array]) -> tuple[Array, Array]:
        curves, arrivals = run
        edge = _fit_edge(curves[:, sample], arrivals[sample], edge_weights)
        smooth = curves - _edge_at(edge, jnp.arange(times)[:, None] - arrivals[None])
        ahead = jnp.arange(1, _OVERRUN + 3)[:, None] * (smooth[-1:] - smooth[-2:-1])
        smooth = jnp.concatenate([smooth, smooth[-1:] + ahead])
        return edge, _cubic(smooth, arrivals - lead, times + lead + 2)

    edges, courses = jax.lax.map(align, (curves, arrivals))
    # Tune on what every run shows, and on the rest only where there is nothing else.
    room = times - 1 - arrivals.max(axis=0)
    arrived = size * jnp.where(room >= 0, 1, 1e-6)
    since = jnp.arange(-lead, times + 2)[:, None]
    shown = jnp.where(
        ~at_once[None] & (since <= room[None]) & (since >= 1 - arrivals.min(axis=0)[None]), 1, 1e-6
    )
    # A few cells that align badly must not dictate the ranges for all.
    middle = mean_over_runs(lambda course: course, courses)
    energy = jnp.sum(mean_over_runs(lambda c: (c - middle) ** 2, courses) * shown**2, axis=0)
    typical = jnp.average(jnp.sqrt(energy), weights=arrived + 1e-300) ** 2
    shown *= (size / jnp.sqrt(typical + energy + 1e-300))[None]
    log_arrivals = jnp.log(arrivals + _CLOCK_OFFSET)
    pace = log_arrivals @ arrived / (arrived.sum() + 1e-300)
    # A run that peaked below the level has no arrival, but one still rising has a late one.
    late = (arrivals == times) & jax.lax.map(lambda run: run[-1] >= run.max(axis=0), curves)
    aligned = origin, height, arrivals, late, pace, edges, courses
    timings = (gram(t * arrived[None]) for t in (log_arrivals, log_arrivals - pace[:, None]))
    return aligned, *timings, gram(courses * shown[None])


def _fill_in(
    covariance: Float[Array, "N N"], values: Float[Array, "N k"], seen: Array
) -> tuple[Array, Array]:
    """Values with the unseen ones kriged, and each one's prediction from the other seen runs.

    In every column the seen runs come first, so one Cholesky factor serves all columns.
    """
    factor = jnp.linalg.cholesky(covariance + 1)  # the constant stands for an unknown mean
    whitener = linalg.whiten(factor, jnp.eye(len(factor)))
    mean = jnp.sum(values, axis=0, where=seen) / jnp.maximum(seen.sum(axis=0), 1)
    mean = jnp.where(seen[0], mean, values[0])[None]
    white = jnp.where(seen, whitener @ (values - mean), 0)
    filled = jnp.where(seen, values, mean + factor @ white)
    own = linalg.inner(whitener**2, seen.astype(float))
    return filled, filled - linalg.inner(whitener, white) / jnp.where(seen, own, 1)


@quick_jit
def _complete(
    aligned: tuple, timing: Kriging, delays: Kriging, shapes: Kriging, times: int
) -> tuple[FrontTrend, Array]:
    """Fill in what the slow runs did not reach in time, from the runs that did."""
    origin, height, arrivals, late, pace, edges, courses = aligned
    runs, since = len(arrivals), jnp.arange(-_lead(times), times + 2)
    everyone, judged = np.arange(runs), base.judged_runs(runs)
    delay_cov, shape_cov = (
        linalg.plus(k.kernel.matrix(k.points), k.nugget) for k in (delays, shapes)
    )
    left_out_pace = timing.left_out(everyone)[0] @ pace

    def complete(cell: tuple[Array, ...]) -> tuple[Array, ...]:
        arrival, late, course = cell
        order = jnp.argsort(arrival)
        back, among = jnp.argsort(order), jnp.ix_(order, order)
        arrived = arrival < times
        delay = jnp.log(arrival + _CLOCK_OFFSET) - pace
        filled = _fill_in(delay_cov[among], delay[order, None], arrived[order, None])
        log_arrival, left_out_arrival = (d[back, 0] for d in filled)
        earliest = jnp.where(late, np.log(times - 1 + _CLOCK_OFFSET), -jnp.inf)
        room = times - 1 - arrival
        room += jnp.clip(room - _REACH, 0, _OVERRUN)
        seen = arrived[:, None] & (since[None] <= room[:, None])
        course, left_out_course = _fill_in(shape_cov[among], course[order], seen[order])
        return (
            jnp.maximum(log_arrival + pace, earliest),
            course[back],
            (left_out_arrival + left_out_pace)[judged],
            left_out_course[back[judged]],
        )

    cells = arrivals.T, late.T, jnp.moveaxis(courses, 2, 0)
    done = jax.lax.map(complete, cells)
    log_arrivals, courses, *left_out = (jnp.moveaxis(part, 0, -1) for part in done)
    trend = FrontTrend(log_arrivals, courses, edges, origin, height, timing, delays, shapes, times)
    return trend, trend.outputs(*left_out, shapes.left_out(judged)[0] @ edges)
