"""The error under a series that was never run, by laws that hold at any length of it."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmech._numerics import linalg
from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech._numerics.units import at_columns, cell_range, column_scale, positive, root
from jaxmech.emulator.error.draws import Draw, ErrorDraws
from jaxmech.emulator.error.model import Forecast
from jaxmech.emulator.error.support import Exposure, Support
from jaxmech.emulator.error.validation import LeftOut
from jaxmech.emulator.models.response import fading
from jaxmech.gp.folds import Folds
from jaxmech.surrogate import scales
from jaxmech.surrogate.prediction import half_width

DOF = 5
_FITTED_VALUES, _MOST_PATTERNS, _NOMINAL = 30_000, 16, 0.95
# The least and the greatest power of the level, of the recent change, and of each of `Setting`.
_POWERS = np.array([[0, 0, 0, 0, -0.5, 0], [1, 1, 1.5, 1.5, 1, 6]])
_MEMORIES = np.array([0, 0.5, 0.8, 0.93, 0.98, 1])  # of the autoregressions that make up a draw
_EXCESS = 0.3  # spreads of error for each range beyond the runs, at first; it rises to one
_OVERTIME = 0.1  # of the change since the runs' last time, for each further length of a run


class Setting(NamedTuple):
    """What the error follows beside the mean itself, each at every time."""

    distance: Array  # of the inputs from the runs'; one is typical
    unusual: Array
    age: Array  # the share of the runs' length that has passed
    new: Array


class SeriesError(eqx.Module):
    """A Student t error under a `series`.

    Its sd is `profile` times powers of the mean's level and recent change and of the `Setting`. It
    widens by rule beyond the `support`, and is zero at a start that every run shares. Past the
    runs' length it grows only as far as the outputs have `memory`; in older files that is None.
    """

    profile: Float[Array, " S"]
    powers: Float[Array, " 6"]
    base: Float[Array, " S"]
    level: Float[Array, " S"]
    change: Float[Array, " S"]
    spread: Float[Array, " S"]
    shares_start: Bool[Array, " S"]
    support: Support
    series: Float[Array, "T k"]
    memory: Float[Array, " S"] | None = None

    @property
    def dof(self) -> Float[Array, ""]:
        return jnp.asarray(float(DOF))

    @property
    def times(self) -> int:
        return self.series.shape[-2]

    def _setting(self, distance: Array, exposure: Exposure) -> Setting:
        """Where the later times were left out, growth with age cannot be told from that."""
        age = jnp.minimum(jnp.arange(len(exposure.new)) / self.support.times, 1)
        age = jnp.ones_like(age) if len(self.support.series) else age
        return Setting(jnp.full_like(age, distance), exposure.unusual, age, exposure.new)

    def _logs(self, mean: Float[Array, "T S"], setting: Setting) -> list[Array]:
        change = fading(jnp.abs(jnp.diff(mean, axis=0, prepend=mean[:1])), np.array([3.0]))[:, 0]
        return [
            jnp.log(0.1 + jnp.abs(mean - self.base[None]) / self.level[None]),
            jnp.log(0.2 + change / self.change[None]),
            jnp.log(0.3 + setting.distance)[:, None] / 2,
            jnp.log(0.3 + setting.unusual)[:, None] / 2,
            jnp.log(0.05 + setting.age)[:, None],
            setting.new[:, None] - 1,
        ]

    def _fitted_std(self, mean: Float[Array, "T S"], setting: Setting) -> Float[Array, "T S"]:
        terms = [p * log for p, log in zip(self.powers, self._logs(mean, setting), strict=True)]
        return self.profile[None] * jnp.exp(sum(terms))

    def _unknown(self, times: int) -> Bool[Array, "T S"]:
        return ~self.shares_start[None] | (jnp.arange(times) > 0)[:, None]

    def _remembered(self, overtime: Float[Array, "T 1"]) -> Float[Array, "T #S"]:
        """The further run lengths whose errors are still felt: a geometric sum over them."""
        if self.memory is None:
            return overtime
        kept = jnp.clip(self.memory[None] ** 2, 1e-9, 1 - 1e-9)  # over two halves of a run
        return kept * jnp.expm1(overtime * jnp.log(kept)) / (kept - 1)

    def std(self, forecast: Forecast) -> Float[Array, "M T S"]:
        exposure = self.support.exposure(self.series)
        overtime = self._remembered(exposure.overtime[:, None])

        def at_input(distance: Array, beyond: Array, mean: Array, gaps: list[Array]) -> Array:
            excess = exposure.excess[:, None] + beyond
            fitted = self._fitted_std(mean, self._setting(distance, exposure)) * (1 + overtime)
            # Left-out runs say nothing of what lies beyond them. There the members' gaps count too.
            variance = sum(gap**2 for gap in gaps) * jnp.minimum(4 * (overtime + excess), 1)
            drift = mean - mean[min(self.times, self.support.times) - 1][None]
            variance += (excess * jnp.minimum(_EXCESS + excess, 1) * self.spread[None]) ** 2
            variance += (_OVERTIME * overtime * drift) ** 2
            return root(fitted**2 + variance) * self._unknown(self.times)

        return jax.vmap(at_input)(*forecast)

    def scale(self, distance: Float[Array, " M"], beyond: Float[Array, " M"]) -> Float[Array, " M"]:
        """Roughly in proportion to the variance, with no need of the mean."""
        excess = beyond * jnp.minimum(_EXCESS + beyond, 1)
        spread = jnp.mean(jnp.where(self.profile > 0, self.spread / positive(self.profile), 0) ** 2)
        return (0.3 + distance) ** self.powers[2] + excess**2 * spread

    def select(self, columns: np.ndarray) -> "SeriesError":
        fields = "profile", "base", "level", "change", "spread", "shares_start", "memory"
        return at_columns(self, columns, *fields)


class SeriesDraws(ErrorDraws):
    """A sum of autoregressions in time, in these `shares`, along each of the `patterns`."""

    shares: Float[Array, " memories"]
    patterns: Float[Array, "patterns S"]

    def path(self, normals: Float[Array, "T_and_one memories patterns"]) -> Float[Array, "T S"]:
        """Of unit variance."""
        memories = _MEMORIES[:, None]

        def step(before: Array, shock: Array) -> tuple[Array, Array]:
            now = before * memories + shock * np.sqrt(1 - memories**2)
            return now, jnp.sqrt(self.shares) @ now

        return jax.lax.scan(step, normals[0], normals[1:])[1] @ self.patterns

    def at(
        self, x: Array, rows: Float[Array, "M M"], model: SeriesError, forecast: Forecast
    ) -> Draw:
        std, shape = model.std(forecast), (model.times + 1, len(_MEMORIES), len(self.patterns))

        def draw(key: PRNGKeyArray, further: int) -> tuple[Array, Array]:
            sizes = DOF, math.prod(shape), further
            normals = rows @ jax.random.normal(key, (len(x), sum(sizes)))
            tails, shocks, more = jax.lax.split(normals, sizes, axis=1)
            tails = jnp.sqrt((DOF - 2) / jnp.sum(tails**2, axis=1, keepdims=True))
            paths = jax.vmap(self.path)(shocks.reshape(-1, *shape))
            return tails[..., None] * std * paths, tails * more

        return draw

    def select(self, columns: np.ndarray) -> "SeriesDraws":
        return at_columns(self, columns, "patterns")


@quick_jit
def fit_series_errors(
    left_out: LeftOut, y: Array, unit: Array, folds: Folds, forced: Any
) -> tuple[SeriesError, SeriesDraws, Float[Array, "n T S"]]:
    """The law that all the held-out runs give, its draws, and each run's sd without its fold.

    Errors at the `known` times of the `forced` runs fit the law, and `tested` ones its width.
    """
    held_out, u, (count, times, outputs) = folds.held_out, forced.series, left_out.errors.shape
    base = jnp.where(scales.never_negative(y), 0, y.mean(axis=(0, 1)))
    level, change = (
        positive(jnp.abs(a).mean(axis=(0, 1))) for a in (y - base[None, None], jnp.diff(y, axis=1))
    )
    spread = column_scale(y) * (jnp.ptp(y, axis=(0, 1)) > 0)
    support = Support.of(u, forced.distinct)
    blank = SeriesError(
        jnp.ones(outputs),
        jnp.zeros(6),
        base,
        level,
        change,
        spread,
        cell_range(y)[0] == 0,
        support,
        u[0],
    )

    def setting(distance: Array, series: Array) -> Setting:
        return blank._setting(distance, support.exposure(series)._replace(new=1.0 * forced.tested))

    settings = jax.vmap(setting)(left_out.row_variance, u[jnp.minimum(held_out, len(u) - 1)])
    signed = left_out.errors * unit[None, None]
    errors, means = jnp.abs(signed), y[held_out] - signed
    counted = forced.known[:, None] & (spread > 0)[None] & blank._unknown(times)
    columns = spread_subset(outputs, max(_FITTED_VALUES // (count * times), 8))
    logs = jax.vmap(blank.select(columns)._logs)(means[..., columns], settings)
    logs = jnp.stack(jnp.broadcast_arrays(*logs), axis=-1)

    def fit(used: Array) -> SeriesError:
        weights = used[:, None, None] * counted[None]
        powers = _powers(errors[..., columns], logs, 1.0 * weights[..., columns])
        law = dataclasses.replace(blank, powers=powers)
        ratios = errors / jax.vmap(law._fitted_std)(means, settings)
        profile = jnp.sum(weights * ratios, axis=(0, 1)) / positive(1.0 * weights.sum(axis=(0, 1)))
        profile = jnp.where(counted.any(axis=0), jnp.maximum(profile, 1e-9 * spread), 0)
        tested = (weights & forced.tested[None, :, None])[..., columns]
        ratios = jnp.where(tested, (ratios / positive(profile)[None, None])[..., columns], jnp.nan)
        widening = jnp.nan_to_num(jnp.nanquantile(ratios, _NOMINAL), nan=1)
        return dataclasses.replace(law, profile=profile * widening / half_width(_NOMINAL, law.dof))

    laws = map_each(fit, folds.training[:, held_out])
    of_fold = lambda fold: jax.tree.map(lambda leaf: leaf[fold], laws)
    runs = folds.fold(folds.count)[held_out], means, settings
    std = jax.vmap(lambda fold, *run: of_fold(fold)._fitted_std(*run) * blank._unknown(times))(
        *runs
    )
    draws = shaped_like(counted[None] * signed / positive(std))
    return of_fold(-1), draws, (std / unit[None, None]).astype(jnp.float32)


def _powers(errors: Array, logs: Array, weights: Array) -> Float[Array, " 6"]:
    """Fisher scoring for Laplace errors, with each output's own scale profiled out."""
    share = weights / positive(weights.sum(axis=(0, 1), keepdims=True))
    logs = logs - jnp.sum(share[..., None] * logs, axis=(0, 1), keepdims=True)
    information = jnp.einsum("ntsi,ntsj->ij", share[..., None] * logs, logs) + 1e-3 * jnp.eye(6)

    def step(number: Array, powers: Array) -> Array:
        ratios = errors * jnp.exp(-logs @ powers)
        ratios /= positive(jnp.sum(share * ratios, axis=(0, 1), keepdims=True))
        # One power at a time, so that its bounds are simply kept.
        j = number % 6
        shift = jnp.sum(share * ratios * logs[..., j]) / information[j, j]
        return jnp.clip(powers.at[j].add(jnp.clip(shift, -0.5, 0.5)), *_POWERS)

    return jax.lax.fori_loop(0, 48, step, jnp.zeros(6))


def shaped_like(scores: Float[Array, "n T S"]) -> SeriesDraws:
    """Draws with the correlations in time and between outputs that standardised errors show."""
    scores = jnp.clip(scores, -4, 4)
    lags = np.array([lag for lag in (0, 1, 2, 4, 8, 16, 32, 64) if lag < scores.shape[1]])
    seen = jnp.stack(
        [jnp.mean(scores[:, lag:] * scores[:, : scores.shape[1] - lag]) for lag in lags]
    )
    curves = _MEMORIES[None] ** lags[:, None]
    wanted, products = curves.T @ jnp.maximum(seen / positive(seen[0]), 1e-6), curves.T @ curves
    # Multiplicative updates solve least squares in shares that cannot be negative.
    shares = jax.lax.fori_loop(
        0, 300, lambda _, s: s * wanted / (products @ s), jnp.ones(len(_MEMORIES))
    )
    rows = scores.reshape(-1, scores.shape[2])
    if rows.shape[1] <= _MOST_PATTERNS:
        patterns = linalg.cholesky(linalg.plus(rows.T @ rows, jnp.asarray(1e-6))).T
    else:
        rows = rows[spread_subset(len(rows), 500)]
        _, values, directions = jnp.linalg.svd(rows, full_matrices=False)
        patterns = (values[:, None] * directions)[:_MOST_PATTERNS] + 1e-9
    patterns /= positive(root(jnp.sum(patterns**2, axis=0)))[None]
    return SeriesDraws(shares / shares.sum(), patterns)
