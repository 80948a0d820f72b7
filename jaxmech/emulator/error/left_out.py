"""Calibrating the emulator's error on training runs that are left out, one at a time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.optimize import minimize
from jaxmech.emulator.error.model import MOST_DOF, ErrorModel, Gains, half_width, root, slope
from jaxmech.emulator.field import Doubt, blend
from jaxmech.emulator.kriging.weights import Kriging, krige, spread_subset
from jaxmech.emulator.lags.paths import LagPaths
from jaxmech.emulator.scaling import cell_range, column_scale, lively, mean_over_runs, positive
from jaxmech.emulator.trends.base import judged_runs

_FEWEST_DOF = 5  # so that the variance of draws can be estimated
_FITTED_CELLS = 40_000
_KNOTS = 4
# Hyperparameters and weights have seen a left-out run, so it is a little easier than a new one.
_NOMINAL, _TARGET = 0.95, 0.96
_ROUGH_SHARE = 0.3


class LeftOutRuns(eqx.Module):
    """What predicts each judged run without it: the trends' weights and paths, and kriging."""

    weights: list[Array]
    paths: list[Array]
    kriging: Kriging
    doubt: Doubt
    drift: Array | None

    def predict(self, y: Array, remainder: Array) -> tuple[Array, Array, Array]:
        """The errors, and the squares of the means' slopes and of the trends' gaps."""
        runs, varies = judged_runs(len(y)), cell_range(y) > 0
        trend, gaps = blend(self.weights, self.paths, varies)
        weights = self.kriging.left_out(runs)[0]
        mean = trend + krige(weights, remainder)
        truth = y if len(runs) == len(y) else y[runs]
        if self.drift is None:
            errors = jnp.where(varies[None], truth - mean, 0)
        else:
            errors = truth - mean - (1 - weights.sum(axis=1))[:, None, None] * self.drift[None]
        return errors, slope(mean) ** 2, sum((gap**2 for gap in gaps), start=jnp.zeros_like(mean))

    def calibrated_errors(self, y: Array, remainder: Array) -> tuple[ErrorModel, Array]:
        """An error model fitted to the left-out runs, and the spread that it gives each of them."""
        return _calibrated_errors(self, y, remainder)

    @eqx.filter_jit
    def model_errors(self, y: Array, paths: LagPaths, dof: Array) -> tuple[ErrorModel, Array]:
        """The same for the dynamic linear model's own error, which takes no notice of them."""
        times, zero, one, unit = y.shape[1], jnp.zeros(()), jnp.ones(()), column_scale(y)
        dof = jnp.clip(jnp.floor(dof), 3, MOST_DOF)
        gains = Gains(jnp.ones(times), jnp.zeros(times), zero, one, dof)
        errors = _compact(self.predict(y, y)[0], unit)
        model = ErrorModel(gains, errors, jnp.ones(len(errors)), unit, paths.field_spread**2, one)
        doubt = self.doubt.left_out(judged_runs(len(y)))
        return model, _compact(root(doubt)[:, None, None] * paths.field_spread[None], unit)


def _compact(values: Float[Array, "n T S"], unit: Float[Array, " S"]) -> Float[Array, "n T S"]:
    return (values / unit[None, None]).astype(jnp.float32)


@quick_jit
def _calibrated_errors(runs: LeftOutRuns, y: Array, remainder: Array) -> tuple[ErrorModel, Array]:
    unit, doubt = column_scale(y), runs.doubt.left_out(judged_runs(len(y)))
    errors, slopes, gaps = runs.predict(y, remainder)
    errors, count = _compact(errors, unit), len(errors)
    # Each run gets a like say in the shape of the error, however large its own.
    sizes = jnp.sqrt(jax.lax.map(lambda run: jnp.mean(run.astype(float) ** 2), errors))
    sizes = positive(jnp.sqrt(sizes**2 + jnp.mean(sizes) ** 2 / 4))

    def shape(run: tuple[Array, Array]) -> Array:
        return (run[0].astype(float) * unit[None] / run[1]) ** 2

    profile = mean_over_runs(shape, (errors, sizes))
    others = count * profile[None] - jax.vmap(shape)((errors, sizes))
    others = jnp.maximum(others, 1e-12 * profile[None]) / (count - 1)

    columns = spread_subset(y.shape[2], max(_FITTED_CELLS // (count * y.shape[1]), 40))
    gains = _fit_gains(
        errors[..., columns] * unit[None, None, columns],
        (lively(y, unit) & (profile > 0))[:, columns],
        doubt,
        *(part[..., columns] for part in (others, slopes, gaps)),
    )
    variance = jnp.where(profile[None] > 0, gains.variance(doubt, others, slopes, gaps), 0)
    model = ErrorModel(gains, errors, sizes, unit, profile, jnp.asarray(_ROUGH_SHARE))
    return model, _compact(root(variance), unit)


def _fit_gains(
    residuals: Float[Array, "n T S"],
    counted: Array,
    doubt: Float[Array, " n"],
    profile: Float[Array, "n T S"],
    slopes: Float[Array, "n T S"],
    disagreement: Float[Array, "n T S"],
) -> Gains:
    """The likeliest gains, scaled so that 95% intervals hold enough of the `counted` cells."""
    times = residuals.shape[1]
    knots = np.linspace(0, times - 1, _KNOTS)
    hats = np.stack([np.interp(np.arange(times), knots, row) for row in np.eye(_KNOTS)], axis=1)
    weights = jnp.broadcast_to(counted[None], residuals.shape) / jnp.maximum(counted.sum(), 1)

    def mean(squares: Array) -> Array:
        return positive(jnp.sum(weights * squares))

    # Each source starts with a share of the error that a typical run has.
    error = positive(jnp.mean(jnp.sqrt(jnp.sum(weights * residuals**2, axis=(1, 2))))) ** 2
    error *= len(residuals) / 3

    def gains(free: dict[str, Array]) -> Gains:
        return Gains(
            jnp.exp(free["all"][0] + hats @ free["pattern"]) * error / mean(profile),
            jnp.exp(free["all"][1] + hats @ free["timing"]) * error / mean(slopes),
            jnp.exp(free["all"][2]) * error / mean(disagreement),
            0.5 + 0.7 * jax.nn.sigmoid(free["power"]),
            _FEWEST_DOF + 45 * jax.nn.sigmoid(free["dof"]),
        )

    def variance(gains: Gains) -> Array:
        return positive(gains.variance(doubt, profile, slopes, disagreement))

    def objective(free: dict[str, Array]) -> Array:
        tried = gains(free)
        dof, scale = tried.dof, variance(tried) * (tried.dof - 2)
        deviance = jnp.log(scale) + (dof + 1) * jnp.log1p(residuals**2 / scale)
        deviance += 2 * (gammaln(dof / 2) - gammaln((dof + 1) / 2))
        # A run counts as a few observations, not as one for each of its cells.
        priors = sum(jnp.sum(value**2) for value in free.values()) / 40
        return jnp.sum(weights * deviance) + priors

    start = {"all": jnp.zeros(3), "pattern": jnp.zeros(_KNOTS), "timing": jnp.zeros(_KNOTS)}
    start |= {"power": jnp.zeros(()), "dof": jnp.asarray(-2.0)}
    best = gains(minimize(objective, start, 30)[0])
    dof = jnp.round(best.dof)
    ratios = jnp.abs(residuals) / jnp.sqrt(variance(best)) / half_width(_NOMINAL, dof)

    def bisect(step: Array, log_widening: Array) -> Array:
        covered = jnp.sum(weights * (ratios <= jnp.exp(log_widening))) / len(residuals)
        return log_widening + jnp.where(covered < _TARGET, 8, -8) * 0.5 ** (step + 1)

    widening = jnp.exp(2 * jax.lax.fori_loop(0, 16, bisect, jnp.zeros(())) * counted.any())
    pattern, timing = widening * best.pattern, widening * best.timing
    return Gains(pattern, timing, widening * best.disagreement, best.power, dof)
