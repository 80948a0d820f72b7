"""The size and shape of the emulator's error at a new input."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech.distributions import student
from jaxmech.emulator.scaling import positive

MOST_DOF = 200


def root(variance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose gradient at zero is zero and not NaN."""
    return jnp.where(variance > 0, jnp.sqrt(positive(variance)), 0.0)


def slope(paths: Float[Array, "M T S"]) -> Float[Array, "M T S"]:
    """Change per time step: how a path would be wrong if its clock were. Zero at the start."""
    later = jnp.concatenate(
        [(paths[:, 2:] - paths[:, :-2]) / 2, paths[:, -1:] - paths[:, -2:-1]], 1
    )
    return jnp.pad(later, ((0, 0), (1, 0), (0, 0)))


class Gains(eqx.Module):
    """The variances of the three sources of error, and the tails of their sum."""

    pattern: Float[Array, " T"]
    timing: Float[Array, " T"]
    disagreement: Float[Array, ""]
    power: Float[Array, ""]
    dof: Float[Array, ""]

    def growth(self, doubt: Float[Array, " M"]) -> Float[Array, "M 1 1"]:
        return (doubt**self.power)[:, None, None]

    def variance(self, doubt: Array, profile: Array, slopes: Array, disagreement: Array) -> Array:
        """From squares: of the left-out errors, of the mean's slope and of the trends' gaps."""
        growth = self.growth(doubt)
        shared = self.pattern[None, :, None] * profile + self.timing[None, :, None] * slopes
        return growth * shared + jnp.minimum(growth, 1) * self.disagreement * disagreement


class ErrorModel(eqx.Module):
    """A Student t error. Its variance grows with `doubt`, an input's distance from the runs.

    The error is a blend of the left-out runs' errors, a shift in time, and the gaps between the
    stacked trends. A `rough` share of its variance follows the linear-lag model's own paths
    instead, which reach directions that those few cannot. `left_out` is in single precision and in
    `unit`s; divided by the runs' `sizes`, it has mean square `profile`.
    """

    gains: Gains
    left_out: Float[Array, "n T S"]
    sizes: Float[Array, " n"]
    unit: Float[Array, " S"]
    profile: Float[Array, "T S"]
    rough: Float[Array, ""]

    def std(self, doubt: Array, mean: Array, gaps: list[Array]) -> Float[Array, "M T S"]:
        """`gaps` holds each trend's distance from the stack, times the root of its weight."""
        disagreement = sum((gap**2 for gap in gaps), start=jnp.zeros(()))
        profile = self.profile[None]
        variance = self.gains.variance(doubt, profile, slope(mean) ** 2, disagreement)
        return root(jnp.where(profile > 0, variance, 0))

    def sample(
        self, normals: Array, rough: Array, doubt: Array, mean: Array, gaps: list[Array]
    ) -> Float[Array, "M T S"]:
        """A Gaussian error over its standard deviation, from a normal for each of its parts."""
        gains, count, std = self.gains, len(self.sizes), self.std(doubt, mean, gaps)
        shares = normals[:, :count] / (self.sizes[None] * count**0.5)
        blend = jnp.tensordot(shares, self.left_out.astype(float), axes=1)
        clock, *sides = normals[:, count:].T[:, :, None, None]
        shared = root(gains.pattern)[None, :, None] * self.unit[None, None] * blend
        shared += root(gains.timing)[None, :, None] * slope(mean) * clock
        growth = gains.growth(doubt)
        smooth = root(growth) * shared
        for side, gap in zip(sides, gaps, strict=True):
            smooth += root(jnp.minimum(growth, 1) * gains.disagreement) * side * gap
        return root(1 - self.rough) * smooth / positive(std) + root(self.rough) * rough

    def tails(self, normals: Float[Array, "M most_dof"]) -> Float[Array, " M"]:
        """The factor that turns a whole Gaussian path into a Student t path of equal variance."""
        dof = self.gains.dof
        chi_square = jnp.sum(normals**2, axis=1, where=(jnp.arange(MOST_DOF) < dof)[None])
        return jnp.sqrt((dof - 2) / chi_square)

    def select(self, columns: np.ndarray) -> "ErrorModel":
        left_out, unit, profile = (
            a[..., columns] for a in (self.left_out, self.unit, self.profile)
        )
        return ErrorModel(self.gains, left_out, self.sizes, unit, profile, self.rough)


def half_width(level: float | Array, dof: Float[Array, ""]) -> Float[Array, ""]:
    """Half the central interval of a Student t of unit variance."""
    return student.half_width(level, dof) * jnp.sqrt(1 - 2 / dof)
