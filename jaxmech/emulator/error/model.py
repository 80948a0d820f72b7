"""The size and shape of the emulator's error at a new input."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics.units import at_columns, positive, root
from jaxmech.emulator.error.level import Level
from jaxmech.emulator.error.noise import RunNoise

MOST_DOF = 200


def slope(paths: Float[Array, "M T S"]) -> Float[Array, "M T S"]:
    """Change per time step: how a path would be wrong if its clock were. Zero at the start."""
    if paths.shape[1] < 2:
        return jnp.zeros_like(paths)
    later = jnp.concatenate(
        [(paths[:, 2:] - paths[:, :-2]) / 2, paths[:, -1:] - paths[:, -2:-1]], 1
    )
    return jnp.pad(later, ((0, 0), (1, 0), (0, 0)))


class Forecast(NamedTuple):
    """What the error at some inputs depends on, on the modelled scale.

    `distance` is the kriging variance, and `beyond` the ranges by which an input is outside the
    design. `gaps` holds each member's distance from the stack, times the root of its weight.
    """

    distance: Float[Array, " M"]
    beyond: Float[Array, " M"]
    mean: Float[Array, "M T S"]
    gaps: list[Array]

    @property
    def row_variance(self) -> Float[Array, " M"]:
        return _row_variance(self.distance, self.beyond)


def _row_variance(distance: Array, beyond: Array) -> Float[Array, " M"]:
    """A kernel's variance levels off far from the runs, but the error does not."""
    return distance * (1 + beyond) ** 2 + beyond**2


class Gains(eqx.Module):
    """The variances of the three sources of error, and the tails of their sum."""

    pattern: Float[Array, " T"]
    timing: Float[Array, " T"]
    disagreement: Float[Array, ""]
    power: Float[Array, ""]
    dof: Float[Array, ""]

    def growth(self, row_variance: Float[Array, " M"]) -> Float[Array, "M 1 1"]:
        return (row_variance**self.power)[:, None, None]

    def variance(self, row_variance: Array, profile: Array, slopes: Array, gaps: Array) -> Array:
        """From squares: of the left-out errors, of the mean's slope and of the members' gaps."""
        growth = self.growth(row_variance)
        shared = self.pattern[None, :, None] * profile + self.timing[None, :, None] * slopes
        return growth * shared + jnp.minimum(growth, 1) * self.disagreement * gaps


class ErrorModel(eqx.Module):
    """A Student t error, whose variance grows with an input's row variance, plus any `noise`.

    The error is a blend of the left-out runs' errors, a shift in time, and the gaps between the
    stack's members. A `rough` share of its variance follows the linear-lag model's own paths
    instead, which reach directions that those few cannot. `patterns` is in single precision and in
    `unit`s; divided by the runs' `sizes`, it has mean square `profile`.
    """

    gains: Gains
    patterns: Float[Array, "patterns T S"]
    sizes: Float[Array, " n"]
    unit: Float[Array, " S"]
    profile: Float[Array, "T S"]
    rough: Float[Array, ""]
    level: Level | None
    noise: RunNoise | None

    @property
    def dof(self) -> Float[Array, ""]:
        return self.gains.dof

    @property
    def times(self) -> int:
        return self.profile.shape[-2]

    def _level(self, mean: Array) -> Array:
        return jnp.ones(()) if self.level is None else jax.vmap(self.level.factor)(mean)

    def _own_variance(self, forecast: Forecast) -> Float[Array, "M T S"]:
        """Without the noise."""
        gaps = sum((gap**2 for gap in forecast.gaps), start=jnp.zeros(()))
        profile, slopes = self.profile[None] * self._level(forecast.mean), slope(forecast.mean) ** 2
        return jnp.where(
            profile > 0, self.gains.variance(forecast.row_variance, profile, slopes, gaps), 0
        )

    def std(self, forecast: Forecast) -> Float[Array, "M T S"]:
        noise = 0 if self.noise is None else self.noise.variance(forecast.mean)
        return root(self._own_variance(forecast) + noise)

    def scale(self, distance: Float[Array, " M"], beyond: Float[Array, " M"]) -> Float[Array, " M"]:
        """Roughly in proportion to the variance, with no need of the mean."""
        growth = self.gains.growth(_row_variance(distance, beyond))[:, 0, 0]
        squares = self.unit[None] ** 2
        if self.noise is None:
            return growth
        own = jnp.sum(self.gains.pattern[:, None] * self.profile / squares)
        return own * growth + jnp.sum(self.noise.profile / squares) + 1e-200

    def smooth_normals(self, forecast: Forecast) -> int:
        return len(self.sizes) + 1 + len(forecast.gaps)

    def sample(self, normals: Array, rough: Array, forecast: Forecast) -> Float[Array, "M T S"]:
        """A Gaussian error less the noise, from a normal for each part and a `rough` unit path."""
        gains, count, std = self.gains, len(self.sizes), root(self._own_variance(forecast))
        shares = normals[:, :count] / (self.sizes[None] * count**0.5)
        blend = jnp.tensordot(shares, self.patterns.astype(float), axes=1)
        blend *= self.unit[None, None] * jnp.sqrt(self._level(forecast.mean))
        clock, *sides = normals[:, count:].T[:, :, None, None]
        shared = root(gains.pattern)[None, :, None] * blend
        shared += root(gains.timing)[None, :, None] * slope(forecast.mean) * clock
        growth = gains.growth(forecast.row_variance)
        smooth = root(growth) * shared
        for side, gap in zip(sides, forecast.gaps, strict=True):
            smooth += root(jnp.minimum(growth, 1) * gains.disagreement) * side * gap
        return root(1 - self.rough) * smooth * (std > 0) + root(self.rough) * rough * std

    def tails(self, normals: Float[Array, "M most_dof"]) -> Float[Array, " M"]:
        """The factor that turns a whole Gaussian path into a Student t path of equal variance."""
        dof = self.gains.dof
        chi_square = jnp.sum(normals**2, axis=1, where=(jnp.arange(MOST_DOF) < dof)[None])
        return jnp.sqrt((dof - 2) / positive(chi_square))

    def select(self, columns: np.ndarray) -> "ErrorModel":
        level, noise = (part and part.select(columns) for part in (self.level, self.noise))
        chosen = at_columns(self, columns, "patterns", "unit", "profile")
        return dataclasses.replace(chosen, level=level, noise=noise)
