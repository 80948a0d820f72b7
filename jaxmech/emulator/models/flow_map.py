"""The flow map: the next increment as a Matern function of the state, the inputs and time."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import loop_jit, quick_jit
from jaxmech._numerics.optimize import minimize, pooled_deviance
from jaxmech._numerics.units import column_scale, mean_over_runs, positive
from jaxmech.emulator.models import base, regression
from jaxmech.gp.kriging import AbstractKriging, Kriging, OrdinaryKriging
from jaxmech.gp.tuning import Tuner
from jaxmech.gp.warp import Warp
from jaxmech.kernels import Matern

_FEW_OUTPUTS = 16  # which are the state as they are
_MOST_COMPONENTS = 100  # of a field that are carried along; fewer of them steer
_TUNING_COMPONENTS = 40
_TUNING_TRANSITIONS = 450
_SMALLEST_NOISE, _JITTER = 1e-9, 1e-10
_MARGIN = 0.3


def _correlations(a: Float[Array, "n f"], b: Float[Array, "m f"]) -> Float[Array, "n m"]:
    return Matern().correlation(linalg.squared_distances(a, b))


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
        self,
        tuner: Tuner,
        y: Float[Array, "N T S"],
        tuned: base.Trend | None = None,
        varying_start: bool = True,
    ) -> tuple[base.Trend, Float[Array, "n T S"]]:
        """Two maps, each tuned on the half of the runs that the other one judges."""
        size = min(self.basis_size, len(y) * y.shape[1])
        checks.require_memory(128 * size**2, "The flow map", "Lower `basis_size`.")
        halves: list[Any] = tuned.trends if isinstance(tuned, base.Averaged) else [tuned] * 2
        start = base.start_kriging(tuner, y, halves[0] and halves[0].start, varying_start)
        axes = _principal_axes(y, self) if tuned is None else Axes.of(halves[0])
        given, judges = (self, tuner, y, axes), jax.device_put([np.int64(0), np.int64(1)])
        if tuned is None:
            metrics = _tune.side_by_side([(*given, half) for half in judges])
        else:
            metrics = [old.metric for old in halves]
        tasks = [(*given, start, *own) for own in zip(metrics, judges, strict=True)]
        trends, left_out = map(list, zip(*_learn.side_by_side(tasks), strict=True))
        return base.Averaged.of(trends), _left_out(trends[0], left_out)


class Axes(NamedTuple):
    """What encodes outputs as states, and the loadings that decode them."""

    origin: Float[Array, " S"]
    encoder: Float[Array, "S k"]
    loadings: Float[Array, "k S"]

    @classmethod
    def of(cls, trend: FlowTrend) -> "Axes":
        return cls(trend.origin, trend.axes, trend.loadings)

    def states(self, y: Float[Array, "N T S"]) -> Float[Array, "N T k"]:
        return (y - self.origin[None, None]) @ self.encoder


@quick_jit
def _left_out(trend: FlowTrend, halves: list[Array]) -> Float[Array, "n T S"]:
    return trend.outputs(halves[0] + halves[1])


@quick_jit
def _principal_axes(y: Float[Array, "N T S"], settings: FlowMap) -> Axes:
    scale, origin = column_scale(y), mean_over_runs(lambda run: run, y).mean(axis=0)
    if y.shape[2] <= _FEW_OUTPUTS:
        return Axes(origin, jnp.diag(1 / scale), jnp.diag(scale))
    rows = (y.reshape(-1, y.shape[2]) - origin[None]) / scale[None]
    count = min(max(_MOST_COMPONENTS, settings.components), *rows.shape)
    # Randomised subspace iteration is linear in both the snapshots and the locations.
    span = jax.random.normal(jax.random.key(0), (rows.shape[1], min(count + 20, *rows.shape)))
    span = jax.lax.fori_loop(0, 2, lambda _, q: lapack.qr(((rows @ q).T @ rows).T)[0], span)
    scores = rows @ span
    axes = span @ lapack.eigh(linalg.inner(scores, scores))[1][:, ::-1][:, :count]
    return Axes(origin, axes / scale[:, None], axes.T * scale[None])


@loop_jit
def _tune(settings: FlowMap, tuner: Tuner, y: Array, axes: Axes, half: Any) -> Metric:
    """The metric with the greatest evidence on some transitions of the runs outside a `half`."""
    others = jnp.argsort(tuner.folds.fold(2) == half, stable=True)[: len(y) // 2]
    states, x, outputs = axes.states(y[others]), tuner.x[others], y.shape[2]
    lags, increments = base.lagged(states, settings.order), jnp.diff(states, axis=1)
    steering = outputs if outputs <= _FEW_OUTPUTS else min(settings.components, states.shape[2])
    runs, steps, order, _ = lags.shape
    numbers = spread_subset(runs * steps, _TUNING_TRANSITIONS)
    responses = increments.reshape(runs * steps, -1)[numbers, :_TUNING_COMPONENTS]
    extent = positive(jnp.ptp(lags[..., :steering], axis=(0, 1, 2)).max())
    straight, d, bends = Warp.straight(tuner.x), x.shape[1], float(tuner.settings.warp)

    def metric(free: dict[str, Array]) -> Metric:
        return Metric(
            extent * jnp.exp(free["all"] + free["state"] + free["lag"][:, None]),
            straight.bent(bends * free["bend"]),
            jnp.exp(free["all"] + free["inputs"]),
            steps * jnp.exp(free["all"] + free["time"]),
            _SMALLEST_NOISE + jnp.exp(3 * free["noise"]),
        )

    everything = jnp.ones(len(numbers), bool)

    def objective(free: dict[str, Array]) -> Array:
        learnt = metric(free)
        points = learnt.points(x, lags, numbers)
        covariance = linalg.plus(_correlations(points, points), learnt.noise)
        priors = jnp.sum(free["state"] ** 2) + jnp.sum(free["bend"] ** 2) / 2
        priors += (jnp.sum(free["inputs"] ** 2) + free["time"] ** 2 + free["all"] ** 2) / 50
        return (pooled_deviance(covariance, responses, everything) + priors) / len(numbers)

    start = {
        "all": jnp.asarray(0.5),
        "state": jnp.zeros((order, steering)),
        "lag": jnp.zeros(order),
        "bend": bends * straight.evening_bend(tuner.x),
        "inputs": jnp.full(d, 1.0),
        "time": jnp.asarray(1.0),
        "noise": jnp.asarray(-3.5),
    }
    return metric(minimize(objective, start, 45)[0])


@loop_jit
def _learn(
    settings: FlowMap,
    tuner: Tuner,
    y: Array,
    axes: Axes,
    start: AbstractKriging,
    metric: Metric,
    half: Any,
) -> tuple[FlowTrend, Array]:
    """The trend, and the left-out states of the held-out runs in a `half`; zero for the others."""
    (runs, times, _), x, folds, states = y.shape, tuner.x, tuner.folds, axes.states(y)
    lags, increments = base.lagged(states, settings.order), jnp.diff(states, axis=1)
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

    mean, without = regression.regress(rows, increments)
    trend = FlowTrend(
        OrdinaryKriging.over(
            x, metric.warp, Matern().with_range(metric.input_ranges), metric.noise
        ),
        metric,
        centres,
        linalg.inner(whitener, mean),
        base.Start(start, states[:, 0]),
        base.state_bounds(states, _MARGIN),
        axes.loadings,
        axes.origin,
        axes.encoder,
        axes.origin,
        times,
    )

    def left_out(run: Array, first: Array) -> Array:
        return trend.states(metric.warp(x[run][None])[0], first, (without(run).T @ whitener).T)

    def judge(item: tuple[Array, Array]) -> Array:
        nothing = lambda *_: jnp.zeros_like(states[0])
        return jax.lax.cond(folds.fold(2)[item[0]] == half, left_out, nothing, *item)

    return trend, jax.lax.map(judge, (folds.held_out, trend.start.left_out(folds)))
