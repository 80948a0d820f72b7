"""Fitting the error model to left-out runs, and scoring each run under a fit without its fold."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.optimize import minimize
from jaxmech._numerics.platforms import map_each
from jaxmech._numerics.units import at_columns, mean_over_runs, positive, root, varying
from jaxmech.emulator.error.level import Level
from jaxmech.emulator.error.model import ErrorModel, Forecast, Gains, slope
from jaxmech.emulator.error.noise import Replicates, RunNoise
from jaxmech.gp.folds import Folds, padded_count
from jaxmech.surrogate import scales
from jaxmech.surrogate.prediction import half_width

_FEWEST_DOF = 5  # so that the variance of draws can be estimated
_FITTED_VALUES, _FEWEST_CELLS = 10_000, 100
_KNOTS = 4
_NOMINAL = 0.95
_ROUGH_SHARE = 0.3


class Validation(eqx.Module):
    """The training outputs `y` and their `rows` as given; and how some `runs` were predicted.

    The errors of those, each left out, and the spreads predicted for them are on the modelled
    scale, in single precision and in `unit`s. They count after time `first`. Entries beyond the
    number of runs are padding. If some outputs are `saturating`, there is each run's `group` too.
    """

    y: Float[Array, "N T S"]
    rows: Int[Array, " N"]
    runs: Int[Array, " n"]
    errors: Float[Array, "n T S"]
    std: Float[Array, "n T S"]
    unit: Float[Array, " S"]
    first: int = eqx.field(static=True, default=0)
    saturating: Bool[Array, " S"] | None = None
    group: Int[Array, " size"] | None = None

    def in_given_order(self) -> tuple[Array, Array, Array, Array]:
        """The rows, outputs, errors and spreads of the runs that were left out."""
        order = jnp.argsort(self.rows[self.runs[: len(self.y)]])
        runs, unit = self.runs[order], self.unit[None, None]
        return self.rows[runs], self.y[runs], self.errors[order] * unit, self.std[order] * unit

    def moments(self, scale: scales.Scale | None) -> tuple[Array, Array]:
        """The mean and sd that each held-out run had, on the modelled scale."""
        unit, truth = self.unit[None, None], self.y[jnp.minimum(self.runs, len(self.y) - 1)]
        errors = jnp.nan_to_num(self.errors) * unit
        return scales.forward(scale, truth) - errors, self.std * unit

    def select(self, columns: np.ndarray) -> "Validation":
        return at_columns(self, columns, "y", "errors", "std", "unit", "saturating")


class LeftOut(NamedTuple):
    """The stack's errors on the held-out runs and its members' squared gaps, in `unit`s."""

    errors: Float[Array, "n T S"]
    gaps: Float[Array, "n T S"]
    row_variance: Float[Array, " n"]


class _Sample(NamedTuple):
    """The held-out runs at some cells, in units: what the gains are fitted to."""

    errors: Float[Array, "n cells"]
    profile: Float[Array, "n cells"]
    slopes: Float[Array, "n cells"]
    gaps: Float[Array, "n cells"]
    noise: Float[Array, "n cells"]
    weights: Float[Array, "n cells"]
    row_variance: Float[Array, " n"]
    times: Int[Array, " cells"]


def _cells(counted: Bool[Array, "T S"], errors: Float[Array, "n T S"]) -> Int[Array, " cells"]:
    """Flat indices of all cells, or spread over the `counted` ones whatever the outputs' order."""
    count = max(_FITTED_VALUES // padded_count(len(errors)), _FEWEST_CELLS)
    if counted.size <= count:
        return jnp.arange(counted.size)
    order = jnp.argsort(mean_over_runs(jnp.abs, errors).astype(float).sum(axis=0))
    places = (np.arange(count) + np.arange(count) * (np.sqrt(5) - 1) / 2 % 1) / count
    found = jnp.searchsorted(jnp.cumsum(counted[:, order]), places * counted.sum(), side="right")
    time, rank = jnp.divmod(jnp.minimum(found, counted.size - 1), len(order))
    return time * len(order) + order[rank]


@quick_jit
def fit_errors(
    left_out: LeftOut,
    y: Array,
    unit: Array,
    folds: Folds,
    replicated: tuple | None,
    gathered: bool,
    inputs: int,
) -> tuple[ErrorModel, Float[Array, "n T S"]]:
    """The error model that all the held-out runs give, and each one's sd without its fold.

    Where runs have `gathered` their errors span decades, and each is taken beside its distance.
    """
    expected = jnp.sqrt(left_out.row_variance) if gathered else jnp.ones(len(folds.held_out))
    replicates = None if replicated is None else Replicates.among(y, *replicated)
    errors, held_out, count = left_out.errors, folds.held_out, len(folds.held_out)
    means, flat = y[held_out] - errors * unit[None, None], Level.flat(y, folds.real)
    varies, follows = varying(y, folds.real), scales.never_negative(y)
    cells, apart = _cells(varies, errors), ~folds.together[held_out][:, held_out]
    cell_unit, empty = unit[cells % len(unit)][None], jnp.zeros((0, *y.shape[1:]), jnp.float32)

    # With about as many inputs as runs, all held-out errors share the luck of one design.
    caution = 1 + jnp.minimum(inputs / folds.real.sum(), 1.5) ** 2 / 2

    def at_cells(values: Array) -> Array:
        return values.reshape(len(values), -1)[:, cells].astype(float)

    few_errors, few_means = at_cells(errors), at_cells(means)
    slopes, gaps = (at_cells(slope(means)) / cell_unit) ** 2, at_cells(left_out.gaps)

    def fit(training: Bool[Array, " N"]) -> ErrorModel:
        used = training[held_out]
        level = flat.fitted(few_errors, few_means, used, cells, follows)
        factor = _factor_at(level, few_means, cells)
        # Each run gets a like say in the shape of the error, however large its own.
        sizes = jnp.sqrt(jnp.mean(few_errors**2 / factor, axis=1)) / expected
        sizes = positive(jnp.sqrt(sizes**2 + jnp.mean(sizes, where=used) ** 2 / 4)) * expected
        others = apart & used[None]
        others = others / jnp.maximum(others.sum(axis=1, keepdims=True), 1)
        profile = others @ (few_errors**2 / factor / sizes[:, None] ** 2) * factor

        noise, noise_at_cells = None, jnp.zeros_like(profile)
        if replicates is not None:
            noise = replicates.noise(training, flat, cells, follows, varies)
            noise_at_cells = at_cells(noise.profile[None]) / cell_unit**2
            noise_at_cells = noise_at_cells * _factor_at(noise.level, few_means, cells)
        weights = used[:, None] & (profile > 0) & varies.ravel()[cells][None]
        parts = (
            few_errors,
            profile,
            slopes,
            gaps,
            noise_at_cells,
            weights / jnp.maximum(weights.sum(), 1),
        )
        sample = _Sample(*parts, left_out.row_variance, cells // len(unit))
        gains, widening = _fit_gains(sample, y.shape[1], used.sum(), expected, caution)
        if noise is not None:
            noise = dataclasses.replace(noise, profile=noise.profile * jnp.clip(widening, 1, 2))

        def shape(run: tuple[Array, ...]) -> Array:
            error, mean, weight = run
            return weight * (error.astype(float) * unit[None]) ** 2 / level.factor(mean)

        whole = mean_over_runs(shape, (errors, means, used * count / used.sum() / sizes**2))
        # A cell in which only the other folds' runs vary is not therefore known exactly.
        whole = jnp.where(varies, jnp.maximum(whole, 1e-18 * unit[None] ** 2), whole)
        return ErrorModel(
            gains,
            empty,
            sizes,
            unit,
            whole,
            jnp.asarray(_ROUGH_SHARE * (y.shape[1] > 1)),
            level,
            noise,
        )

    models = map_each(fit, folds.training)

    def spread(run: tuple[Array, ...]) -> Array:
        fold, row_variance, mean, gaps = run
        model = jax.tree.map(lambda leaf: leaf[fold], models)
        gap = root(gaps.astype(float))[None] * unit[None, None]
        std = model.std(Forecast(row_variance[None], jnp.zeros(1), mean[None], [gap]))[0]
        return (std / unit[None]).astype(jnp.float32)

    runs = folds.fold(folds.count)[held_out], left_out.row_variance, means, left_out.gaps
    model = jax.tree.map(lambda leaf: leaf[-1], models)
    patterns = (errors / jnp.sqrt(jax.vmap(model.level.factor)(means))).astype(jnp.float32)
    noise: RunNoise | None = replicates and replicates.with_patterns(model.noise)
    # A draw blends the patterns of the padding too, which are zero.
    sizes = model.sizes * jnp.sqrt(folds.real[held_out].mean())
    model = dataclasses.replace(model, patterns=patterns, sizes=sizes, noise=noise)
    return model, map_each(spread, runs)


def _factor_at(
    level: Level, means: Float[Array, "n cells"], cells: Array
) -> Float[Array, "n cells"]:
    typical, power = level.typical.ravel()[cells][None], level.power[cells % len(level.power)]
    return jax.vmap(Level(typical, power, level.floor).factor)(means[:, None])[:, 0]


class _Free(NamedTuple):
    sources: Array
    pattern: Array
    timing: Array
    power: Array
    dof: Array


def _fit_gains(
    sample: _Sample, times: int, runs: Array, expected: Array, caution: Array
) -> tuple[Gains, Array]:
    """The likeliest gains, widened until 95% intervals hold enough values; and that widening."""
    knots, weights, errors = np.linspace(0, times - 1, _KNOTS), sample.weights, sample.errors
    hats = np.stack([np.interp(np.arange(times), knots, row) for row in np.eye(_KNOTS)], axis=1)

    # The gradient of an index would be a scatter, which a GPU adds up in no fixed order.
    at_cells = jax.nn.one_hot(sample.times, times)

    def mean(squares: Array) -> Array:
        return positive(jnp.sum(weights * squares))

    # Each source starts with a share of the error that a typical run has.
    by_run = weights.sum(axis=1)
    error = (
        positive(
            by_run @ (jnp.sqrt(jnp.sum(weights * errors**2, axis=1) / positive(by_run)) / expected)
        )
        ** 2
        / 3
    )

    def gains(free: _Free) -> Gains:
        return Gains(
            jnp.exp(free.sources[0] + hats @ free.pattern) * error / mean(sample.profile),
            jnp.exp(free.sources[1] + hats @ free.timing) * error / mean(sample.slopes),
            jnp.exp(free.sources[2])
            * error
            / mean(sample.gaps / expected[:, None] ** 2)
            * (sample.gaps.max() > 0),
            0.5 + 0.7 * jax.nn.sigmoid(free.power),
            _FEWEST_DOF + 45 * jax.nn.sigmoid(free.dof),
        )

    def variance(gains: Gains) -> Array:
        by_cell = dataclasses.replace(
            gains, pattern=at_cells @ gains.pattern, timing=at_cells @ gains.timing
        )
        parts = (part[..., None] for part in (sample.profile, sample.slopes, sample.gaps))
        return positive(by_cell.variance(sample.row_variance, *parts)[..., 0] + sample.noise)

    def objective(free: _Free) -> Array:
        tried = gains(free)
        dof, scale = tried.dof, variance(tried) * (tried.dof - 2)
        deviance = jnp.log(scale) + (dof + 1) * jnp.log1p(errors**2 / scale)
        deviance += 2 * (gammaln(dof / 2) - gammaln((dof + 1) / 2))
        # A run counts as a few observations, not as one for each of its cells.
        return runs * jnp.sum(weights * deviance) + sum(jnp.sum(value**2) for value in free) / 40

    start = _Free(
        jnp.zeros(3), jnp.zeros(_KNOTS), jnp.zeros(_KNOTS), jnp.zeros(()), jnp.asarray(-2.0)
    )
    best = gains(minimize(objective, start, 30)[0])
    dof = jnp.round(best.dof)
    ratios = jnp.abs(errors) / jnp.sqrt(variance(best)) / half_width(_NOMINAL, dof)
    # As in conformal prediction, a quantile that rests on few runs is taken a little further out.
    target = _NOMINAL + (1 - _NOMINAL) * 5 / (runs + 5)

    def bisect(step: Array, log_widening: Array) -> Array:
        covered = jnp.sum(weights * (ratios <= jnp.exp(log_widening)))
        return log_widening + jnp.where(covered < target, 8, -8) * 0.5 ** (step + 1)

    widening = jnp.exp(2 * jax.lax.fori_loop(0, 16, bisect, jnp.zeros(())) * (weights > 0).any())
    sources = (caution * widening * own for own in (best.pattern, best.timing, best.disagreement))
    return Gains(*sources, power=best.power, dof=dof), widening
