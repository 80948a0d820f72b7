"""The flow map: the next increment as a Matern function of the state, the inputs and time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.optimize import minimize, pooled_deviance
from jaxmech.emulator.kriging.warp import Warp
from jaxmech.emulator.kriging.weights import Kriging, spread_subset
from jaxmech.emulator.scaling import FEW_OUTPUTS, column_scale, mean_over_runs, positive
from jaxmech.emulator.trends import base, regression
from jaxmech.kernels import Matern

_MOST_COMPONENTS = 100  # of a field that are carried along; fewer of them steer
_TUNING_COMPONENTS = 40
_TUNING_TRANSITIONS = 600
_SMALLEST_NOISE, _JITTER = 1e-9, 1e-10
_MARGIN = 0.3


def _correlations(a: Float[Array, "n f"], b: Float[Array, "m f"]) -> Float[Array, "n m"]:
    # Distances from one matrix product: the kernel is smooth enough to bear the rounding.
    squares = jnp.sum(a**2, axis=1)[:, None] + jnp.sum(b**2, axis=1)[None] - 2 * a @ b.T
    return Matern().correlation(squares)


class Metric(eqx.Module):
    """The learnt ranges and warps that turn a transition into a point of the basis's space."""

    state_ranges: Float[Array, "order steering"]
    warp: Warp
    input_ranges: Float[Array, " d"]
    time_range: Float[Array, ""]
    noise: Float[Array, ""]

    def point(self, lags: Array, warped: Float[Array, " d"], time: Array) -> Float[Array, " f"]:
        """The latest state, its differences from the earlier ones, the warped inputs and time."""
        lags = lags[:, : self.state_ranges.shape[1]]
        state = jnp.concatenate([lags[:1], lags[:-1] - lags[1:]]) / self.state_ranges
        inputs = (warped - 0.5) / self.input_ranges
        return jnp.concatenate([state.ravel(), inputs, time[None] / self.time_range])

    def points(self, x: Array, lags: Float[Array, "N steps order k"], numbers: Any) -> Array:
        """The points of the training transitions with these numbers."""
        run, step = jnp.divmod(jnp.asarray(numbers), lags.shape[1])
        return jax.vmap(self.point)(lags[run, step], self.warp(x[run]), step + 1)


class FlowTrend(base.Trend):
    """A learnt flow map. Its state is a field's principal components, or a few scaled outputs."""

    kriging: Kriging
    metric: Metric
    centres: Float[Array, "p f"]
    coefficients: Float[Array, "p k"]
    start: base.Start
    bounds: Float[Array, "2 k"]
    loadings: Float[Array, "k S"]
    offset: Float[Array, " S"]
    axes: Float[Array, "outputs k"]
    origin: Float[Array, " outputs"]
    times: int = eqx.field(static=True)

    def states(self, warped: Array, start: Array, coefficients: Array) -> Float[Array, "T k"]:
        def advance(lags: Array, time: Array) -> Array:
            point = self.metric.point(lags, warped, time)
            return lags[0] + _correlations(point[None], self.centres)[0] @ coefficients

        order = len(self.metric.state_ranges)
        return base.roll_out(advance, start, self.bounds, self.times, order)

    def outputs(self, states: Float[Array, "M T k"]) -> Float[Array, "M T S"]:
        return states @ self.loadings + self.offset[None, None]

    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        run = jax.vmap(self.states, in_axes=(0, 0, None))
        return self.outputs(run(self.metric.warp(x), self.start(x), self.coefficients))

    def select(self, columns: np.ndarray) -> "FlowTrend":
        chosen = self.loadings[:, columns], self.offset[columns]
        return eqx.tree_at(lambda trend: (trend.loadings, trend.offset), self, chosen)


class FlowMap(base.Dynamics):
    """Regress each increment on a Matern 5/2 basis in the lagged state, the inputs and time.

    `order` is the number of lags; a second helps where part of the state is hidden. A field steers
    by its leading `components`. There are at most `basis_size` basis functions, so that beyond
    that many transitions the cost grows linearly with runs, times and locations.
    """

    order: int = eqx.field(static=True)
    components: int = eqx.field(static=True)
    basis_size: int = eqx.field(static=True)

    def __init__(self, order: int = 1, *, components: int = 10, basis_size: int = 1200):
        self.order = checks.require_count(order, "order")
        self.components = checks.require_count(components, "components")
        self.basis_size = checks.require_count(basis_size, "basis_size", 2)

    def __repr__(self) -> str:
        return f"FlowMap({self.order})"

    def learn(
        self, x: Float[Array, "N d"], y: Float[Array, "N T S"], tuned: base.Trend | None = None
    ) -> tuple[FlowTrend, Float[Array, "n T S"]]:
        assert tuned is None or isinstance(tuned, FlowTrend)
        size = min(self.basis_size, len(y) * y.shape[1])
        checks.require_memory(64 * size**2, "The flow map", "Lower `basis_size`.")
        start = base.start_kriging(x, y, tuned and tuned.start)
        return _learn(self, x, y, start, tuned)


def _principal_axes(y: Float[Array, "N T S"], count: int) -> tuple[Array, Array, Array]:
    """The origin, the axes that encode outputs as states, and the loadings that decode them."""
    scale, origin = column_scale(y), mean_over_runs(lambda run: run, y).mean(axis=0)
    if y.shape[2] <= FEW_OUTPUTS:
        return origin, jnp.diag(1 / scale), jnp.diag(scale)
    rows = (y.reshape(-1, y.shape[2]) - origin[None]) / scale[None]
    count = min(count, *rows.shape)
    # Randomised subspace iteration is linear in both the snapshots and the locations.
    span = jax.random.normal(jax.random.key(0), (rows.shape[1], min(count + 20, *rows.shape)))
    span = jax.lax.fori_loop(0, 2, lambda _, q: lapack.qr(((rows @ q).T @ rows).T)[0], span)
    scores = rows @ span
    axes = span @ lapack.eigh(linalg.inner(scores, scores))[1][:, ::-1][:, :count]
    return origin, axes / scale[:, None], axes.T * scale[None]


def _tune(x: Array, lags: Array, increments: Array, steering: int) -> Metric:
    """The metric with the greatest evidence on a spread-out subset of the transitions."""
    runs, steps, order, _ = lags.shape
    numbers = spread_subset(runs * steps, _TUNING_TRANSITIONS)
    responses = increments.reshape(runs * steps, -1)[numbers, :_TUNING_COMPONENTS]
    extent = positive(jnp.ptp(lags[..., :steering], axis=(0, 1, 2)).max())
    straight, d = Warp.straight(x), x.shape[1]

    def metric(free: dict[str, Array]) -> Metric:
        return Metric(
            extent * jnp.exp(free["all"] + free["state"] + free["lag"][:, None]),
            straight.bent(free["bend"]),
            jnp.exp(free["all"] + free["inputs"]),
            steps * jnp.exp(free["all"] + free["time"]),
            _SMALLEST_NOISE + jnp.exp(3 * free["noise"]),
        )

    def objective(free: dict[str, Array]) -> Array:
        learnt = metric(free)
        points = learnt.points(x, lags, numbers)
        covariance = linalg.plus(_correlations(points, points), learnt.noise)
        priors = jnp.sum(free["state"] ** 2) + jnp.sum(free["bend"] ** 2) / 2
        priors += (jnp.sum(free["inputs"] ** 2) + free["time"] ** 2 + free["all"] ** 2) / 50
        return (pooled_deviance(covariance, responses) + priors) / len(numbers)

    start = {
        "all": jnp.asarray(0.5),
        "state": jnp.zeros((order, steering)),
        "lag": jnp.zeros(order),
        "bend": straight.evening_bend(x),
        "inputs": jnp.full(d, 1.0),
        "time": jnp.asarray(1.0),
        "noise": jnp.asarray(-3.5),
    }
    return metric(minimize(objective, start, 45)[0])


@quick_jit
def _learn(
    settings: FlowMap, x: Array, y: Array, start: Kriging, tuned: FlowTrend | None
) -> tuple[FlowTrend, Array]:
    runs, times, outputs = y.shape
    if tuned is None:
        origin, axes, loadings = _principal_axes(y, max(_MOST_COMPONENTS, settings.components))
    else:
        origin, axes, loadings = tuned.origin, tuned.axes, tuned.loadings
    states = (y - origin[None, None]) @ axes
    lags, increments = base.lagged(states, settings.order), jnp.diff(states, axis=1)
    steering = outputs if outputs <= FEW_OUTPUTS else min(settings.components, axes.shape[1])
    metric = _tune(x, lags, increments, steering) if tuned is None else tuned.metric

    chosen = spread_subset(runs * (times - 1), settings.basis_size)
    centres = metric.points(x, lags, chosen)

    def basis(numbers: Any) -> Array:
        # The jitter belongs to a centre's own transition. Were it in the factor alone, a run that
        # is left out would still shape the fit through its centres.
        jitter = _JITTER * (numbers[:, None] == chosen[None])
        return _correlations(metric.points(x, lags, numbers), centres) + jitter

    whitener = linalg.inverse_factor(basis(jnp.asarray(chosen)))

    def rows(numbers: Array) -> tuple[Array, Array]:
        F = basis(numbers) @ whitener.T
        # What the bounded basis cannot express of a transition counts as its noise.
        return F, metric.noise + jnp.maximum(1 - jnp.sum(F**2, axis=1), 0)

    mean, without = regression.regress(rows, increments), regression.leave_out(rows, increments)
    trend = FlowTrend(
        Kriging.over(x, metric.warp, Matern().with_range(metric.input_ranges), metric.noise),
        metric,
        centres,
        linalg.inner(whitener, mean),
        base.Start(start, states[:, 0]),
        base.state_bounds(states, _MARGIN),
        loadings,
        origin,
        axes,
        origin,
        times,
    )

    def left_out(run: Array, first: Array) -> Array:
        return trend.states(metric.warp(x[run][None])[0], first, (without(run).T @ whitener).T)

    judged = jnp.asarray(base.judged_runs(runs)), trend.start.left_out()
    return trend, trend.outputs(jax.lax.map(lambda args: left_out(*args), judged))
