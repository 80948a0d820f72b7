"""The size and shape of a forced emulator's error, by laws that hold at any length of series."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmech._numerics import linalg
from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.units import at_columns, positive, root
from jaxmech.emulator.forced.response import fading
from jaxmech.surrogate import scales
from jaxmech.surrogate.prediction import half_width

DOF = 5
_FITTED_VALUES, _MOST_PATTERNS, _NOMINAL = 30_000, 16, 0.95
# The least and the greatest power of the level, of the recent change, and of each of `Setting`.
_POWERS = np.array([[0, 0, 0, 0, -0.5, 0], [1, 1, 1.5, 1.5, 1, 6]])
_MEMORIES = np.array([0, 0.5, 0.8, 0.93, 0.98, 1])  # of the autoregressions that make up a draw


class Setting(NamedTuple):
    """What the error follows beside the mean itself, each at every time."""

    distance: Array  # of the inputs from the runs'; one is typical
    unusual: Array
    age: Array  # the share of the runs' length that has passed
    new: Array


class ErrorLaw(eqx.Module):
    """The sd is `profile` times powers of the mean's level and recent change and of the `Setting`.

    A draw is a sum of autoregressions in time, in these `shares`, along each of the `patterns`.
    """

    profile: Float[Array, " S"]
    powers: Float[Array, " 6"]
    base: Float[Array, " S"]
    level: Float[Array, " S"]
    change: Float[Array, " S"]
    shares: Float[Array, " memories"]
    patterns: Float[Array, "patterns S"]

    @classmethod
    def flat(cls, y: Float[Array, "N T S"]) -> "ErrorLaw":
        """No dependence yet, about the typical level and change of these runs."""
        base, ones = (
            jnp.where(scales.never_negative(y), 0, y.mean(axis=(0, 1))),
            jnp.ones(y.shape[2]),
        )
        parts = y - base[None, None], jnp.diff(y, axis=1)
        level, change = (positive(jnp.abs(part).mean(axis=(0, 1))) for part in parts)
        return cls(ones, jnp.zeros(6), base, level, change, jnp.eye(len(_MEMORIES))[0], ones[None])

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

    def std(self, mean: Float[Array, "T S"], setting: Setting) -> Float[Array, "T S"]:
        terms = [p * log for p, log in zip(self.powers, self._logs(mean, setting), strict=True)]
        return self.profile[None] * jnp.exp(sum(terms))

    def draw(self, key: PRNGKeyArray, times: int) -> Float[Array, "T S"]:
        """A Student t path of unit variance."""
        shape = times + 1, len(_MEMORIES), len(self.patterns)
        normals = jax.random.normal(key, (math.prod(shape) + DOF,))
        shocks, memories = normals[DOF:].reshape(shape), _MEMORIES[:, None]

        def step(before: Array, shock: Array) -> tuple[Array, Array]:
            now = before * memories + shock * np.sqrt(1 - memories**2)
            return now, jnp.sqrt(self.shares) @ now

        path = jax.lax.scan(step, shocks[0], shocks[1:])[1] @ self.patterns
        return path * jnp.sqrt((DOF - 2) / jnp.sum(normals[:DOF] ** 2))

    def select(self, columns: np.ndarray) -> "ErrorLaw":
        return at_columns(self, columns, "profile", "base", "level", "change", "patterns")


class LeftOut(NamedTuple):
    """Predictions of the judged runs. `counted` errors fit the law, and `tested` ones its width."""

    mean: Float[Array, "n T S"]
    errors: Float[Array, "n T S"]
    setting: Setting
    counted: Bool[Array, "T S"]
    tested: Bool[Array, " T"]


def fit_laws(
    blank: ErrorLaw, left_out: LeftOut, spread: Array, used: Bool[Array, "fits n"]
) -> ErrorLaw:
    """A law from each set of the judged runs that is `used`; they come stacked."""
    count, times, outputs = left_out.errors.shape
    columns = spread_subset(outputs, max(_FITTED_VALUES // (count * times), 8))
    few, errors = blank.select(columns), jnp.abs(left_out.errors)
    logs = jax.vmap(few._logs)(left_out.mean[..., columns], left_out.setting)
    logs = jnp.stack(jnp.broadcast_arrays(*logs), axis=-1)
    floor = 1e-9 * spread

    def fit(used: Array) -> ErrorLaw:
        weights = used[:, None, None] * left_out.counted[None]
        powers = _powers(errors[..., columns], logs, 1.0 * weights[..., columns])
        law = dataclasses.replace(blank, powers=powers)
        ratios = errors / jax.vmap(law.std)(left_out.mean, left_out.setting)
        profile = jnp.sum(weights * ratios, axis=(0, 1)) / positive(1.0 * weights.sum(axis=(0, 1)))
        profile = jnp.where(left_out.counted.any(axis=0), jnp.maximum(profile, floor), 0)
        tested = (weights & left_out.tested[None, :, None])[..., columns]
        ratios = jnp.where(tested, (ratios / positive(profile)[None, None])[..., columns], jnp.nan)
        widening = jnp.nan_to_num(jnp.nanquantile(ratios, _NOMINAL), nan=1)
        return dataclasses.replace(
            law, profile=profile * widening / half_width(_NOMINAL, jnp.array(DOF, float))
        )

    return jax.lax.map(fit, used)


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


def with_shape(law: ErrorLaw, scores: Float[Array, "n T S"]) -> ErrorLaw:
    """With the correlations in time and between outputs that standardised errors show."""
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
    return dataclasses.replace(law, shares=shares / shares.sum(), patterns=patterns)
