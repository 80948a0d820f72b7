"""Fronts: krige when each output rises, and its course on a clock that starts at that moment."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.batches import in_batches, spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import by_platform
from jaxmech._numerics.units import at_columns
from jaxmech.dlm.steps import mask_covariance
from jaxmech.emulator.models import alignment, base
from jaxmech.emulator.models.alignment import CLOCK_OFFSET, Aligned
from jaxmech.gp.committee import Committee, from_own_fold
from jaxmech.gp.folds import Folds
from jaxmech.gp.kriging import Kriging, krige
from jaxmech.gp.tuning import POOLED, Tuner, gram, refitted

_MOST_RUNS = 150
_TUNING_CELLS, _TUNING_SHARE = 1024, 0.9
_CELLS_AT_ONCE = 512


class FrontTrend(base.Trend):
    """Learnt fronts. An output is `origin + height * (course + edge)`, timed from its arrival.

    The logarithm of an arrival is the run's `pace` plus the cell's delay. `kriging` serves the
    first, `delays` the second, and `shapes` the courses and edges.
    """

    kriging: Committee | Kriging
    delays: Committee | Kriging
    shapes: Committee | Kriging
    pace: Float[Array, " N"]
    log_delays: Float[Array, "N S"]
    courses: Float[Array, "N aligned S"]
    edges: Float[Array, "N knots"]
    origin: Float[Array, " S"]
    height: Float[Array, " S"]
    times: int = eqx.field(static=True)

    def outputs(self, log_arrivals: Array, courses: Array, edges: Array) -> Float[Array, "M T S"]:
        """Each run's aligned courses, read at the times of the common clock."""
        curves = alignment.on_common_clock(log_arrivals, courses, edges, self.times)
        return self.origin[None, None] + self.height[None, None] * curves

    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        weights, pace = self.shapes.weights(x), self.kriging.weights(x) @ self.pace
        log_arrivals = pace[:, None] + self.delays.weights(x) @ self.log_delays
        return self.outputs(log_arrivals, krige(weights, self.courses), weights @ self.edges)

    def select(self, columns: np.ndarray) -> "FrontTrend":
        return at_columns(self, columns, "log_delays", "courses", "origin", "height")


class Fronts(base.Dynamics):
    """Align every output's curve on the moment that it rises or falls, and krige them aligned.

    This suits one event that reaches each location at its own time: an epidemic wave, a reaction
    front, a switch. Kriging at a fixed time would average early and late runs into a blur.
    """

    takes_padding: ClassVar[bool] = True

    def __repr__(self) -> str:
        return "Fronts()"

    def obstacle(self, runs: int, times: int, outputs: int, inputs: int) -> str | None:
        if runs > _MOST_RUNS:
            return f"it takes at most {_MOST_RUNS} runs"
        return "it needs at least 6 times" if times < 6 else None

    def learn(
        self,
        tuner: Tuner,
        y: Float[Array, "N T S"],
        tuned: base.Trend | None = None,
        varying_start: bool = True,
    ) -> tuple[FrontTrend, Float[Array, "n T S"]]:
        assert tuned is None or isinstance(tuned, FrontTrend)
        aligned, sample, products = _align(y, tuner.folds)
        if tuned is not None:
            krigings = [refitted(k, tuner, y) for k in (tuned.kriging, tuned.delays, tuned.shapes)]
            return _complete(aligned, tuner.folds, *krigings)
        # Learnt directions fit the few features of aligned curves too closely.
        search = [POOLED._replace(directions=0.0)]
        timing, delays, shapes = tuner.committees(products, 3 * search)
        # Only once the slow runs are filled in can the cells that they do not reach have a say.
        draft = _complete(sample, tuner.folds, timing, delays, shapes)[0]
        delays, shapes = tuner.committees(_completed_products(sample, draft), 2 * search)
        return _complete(aligned, tuner.folds, timing, delays, shapes)


@quick_jit
def _align(y: Float[Array, "N T S"], folds: Folds) -> tuple[Aligned, Aligned, tuple[Array, ...]]:
    """The aligned runs, a sample of their cells, and the products that first tune the kriging."""
    aligned = alignment.align(y, folds.real)
    sample = aligned.select(spread_subset(y.shape[2], _TUNING_CELLS))
    delays = jnp.log(sample.arrivals + CLOCK_OFFSET) - sample.pace[:, None]
    reached = alignment.reached_by_all(sample.arrivals, sample.times) * sample.size
    values = sample.pace[:, None], delays * reached[None], sample.courses * sample.shown(1.0)[None]
    return aligned, sample, tuple(map(gram, values))


@quick_jit
def _completed_products(aligned: Aligned, trend: FrontTrend) -> tuple[Array, Array]:
    """What tunes the kriging of the delays and of the courses, from values that are filled in."""
    shown = aligned.shown(_TUNING_SHARE)
    return gram(trend.log_delays * aligned.size[None]), gram(trend.courses * shown[None])


def _fill_in(
    covariance: Float[Array, "N N"], values: Float[Array, "N k"], seen: Array
) -> tuple[Array, Array]:
    """Values with the unseen ones kriged, and each one's prediction from the other seen runs.

    In every column the seen runs come first, so one Cholesky factor serves all columns.
    """
    factor = lapack.cholesky(covariance + 1)  # the constant stands for an unknown mean
    whitener = linalg.whiten(factor, jnp.eye(len(factor)))
    mean = jnp.sum(values, axis=0, where=seen) / jnp.maximum(seen.sum(axis=0), 1)
    mean = jnp.where(seen[0], mean, values[0])[None]
    white = jnp.where(seen, whitener @ (values - mean), 0)
    filled = jnp.where(seen, values, mean + factor @ white)
    own = linalg.inner(whitener**2, seen.astype(float))
    return filled, filled - linalg.inner(whitener, white) / jnp.where(seen, own, 1)


@quick_jit
def _complete(
    aligned: Aligned,
    folds: Folds,
    timing: Committee | Kriging,
    delays: Committee | Kriging,
    shapes: Committee | Kriging,
) -> tuple[FrontTrend, Array]:
    """Fill in what the slow runs did not reach in time, from the runs that did."""
    times, pace, edges = aligned.times, aligned.pace, aligned.edges
    covariances = jax.vmap(
        lambda k: mask_covariance(linalg.plus(k.kernel.matrix(k.points), k.nugget), folds.real)
    )
    delay_covs, shape_covs = covariances(delays.stacked()), covariances(shapes.stacked())
    left_out_pace = timing.left_out(folds)[0] @ pace

    def complete(cell: tuple[Array, ...]) -> tuple[Array, ...]:
        arrival, late, course = cell
        order = jnp.argsort(jnp.where(folds.real, arrival, jnp.inf))
        back = jnp.argsort(order)

        def by_committee(stack: Array, values: Array, seen: Array) -> tuple[Array, Array]:
            seen &= folds.real[:, None]

            def fill(covariance: Array) -> tuple[Array, Array]:
                return _fill_in(covariance[jnp.ix_(order, order)], values[order], seen[order])

            filled, left_out = jax.lax.map(fill, stack)
            return filled.mean(axis=0)[back], from_own_fold(
                folds, left_out[:, back[folds.held_out]]
            )

        delay = jnp.log(arrival + CLOCK_OFFSET) - pace
        delay, left_out_delay = by_committee(delay_covs, delay[:, None], (arrival < times)[:, None])
        course, left_out_course = by_committee(shape_covs, course, aligned.seen(arrival))
        earliest = jnp.where(late, np.log(times - 1 + CLOCK_OFFSET), -jnp.inf)
        delay = jnp.maximum(delay[:, 0], earliest - pace)
        return delay, course, left_out_delay[:, 0] + left_out_pace, left_out_course

    cells = aligned.arrivals.T, aligned.late.T, jnp.moveaxis(aligned.courses, 2, 0)
    done = by_platform(
        cells,
        cpu=lambda cells: jax.lax.map(complete, cells),
        default=lambda cells: in_batches(
            lambda rows: jax.vmap(complete)(jax.tree.map(lambda part: part[rows], cells)),
            jnp.arange(len(cells[0])),
            _CELLS_AT_ONCE,
        ),
    )
    log_delays, courses, left_arrivals, left_courses = (jnp.moveaxis(part, 0, -1) for part in done)
    origin, height = aligned.origin, aligned.height
    trend = FrontTrend(
        timing, delays, shapes, pace, log_delays, courses, edges, origin, height, times
    )
    return trend, trend.outputs(left_arrivals, left_courses, shapes.left_out(folds)[0] @ edges)
