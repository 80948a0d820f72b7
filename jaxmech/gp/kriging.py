"""Kriging: weights over the training runs for any input. Its kernel is the paper's V."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech._numerics import linalg
from jaxmech._numerics.platforms import map_each
from jaxmech._numerics.units import Real, column_scale, positive
from jaxmech.dlm.steps import mask_covariance
from jaxmech.gp.folds import Folds
from jaxmech.gp.warp import Warp
from jaxmech.kernels import StationaryKernel

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

SMALLEST_NUGGET = 1e-10
_SMALLEST_SCALE = 1e-3  # of a cell beside the typical cell, so that rounding is not blown up


class AbstractKriging(eqx.Module):
    """Weights over the training runs, and the row covariance they leave, without the nugget."""

    nugget: AbstractVar[Float[Array, ""]]

    @abc.abstractmethod
    def weights(self, x: Float[Array, "M d"]) -> Float[Array, "M N"]: ...

    @abc.abstractmethod
    def variance(self, x: Float[Array, "M d"]) -> Float[Array, " M"]: ...

    @abc.abstractmethod
    def covariance(self, a: Float[Array, "M d"], b: Float[Array, "L d"]) -> Float[Array, "M L"]: ...

    @abc.abstractmethod
    def left_out(self, folds: Folds) -> tuple[Float[Array, "n N"], Float[Array, " n"]]:
        """For each held-out run, the weights and the variance that the other groups give it."""

    @abc.abstractmethod
    def refitted(
        self, x: Array, values: Float[Array, "N *rest"], folds: Folds
    ) -> "AbstractKriging":
        """The same hyperparameters over other runs, whose `values` are in comparable units."""

    @abc.abstractmethod
    def interpolating(self, x: Float[Array, "N d"], real: Real = None) -> "AbstractKriging":
        """Kriging with no nugget, and ranges short enough for its variance to outweigh rounding."""

    @abc.abstractmethod
    def single(self) -> "Kriging":
        """One kernel that stands for this kriging."""

    def for_variance(self) -> "AbstractKriging":
        """As much of it as the variance needs."""
        return self


def coordinates(warp: Warp, directions: Array | None, x: Float[Array, "M d"]) -> Array:
    """What a kernel sees: the warped inputs, then their blends along the learnt directions."""
    warped = warp(x)
    return warped if directions is None else jnp.hstack([warped, (warped - 0.5) @ directions])


class Kriging(AbstractKriging):
    """Kriging under one kernel. A subclass says what is known of each column's mean."""

    warp: Warp
    directions: Float[Array, "d k"] | None
    kernel: StationaryKernel
    nugget: Float[Array, ""]
    points: Float[Array, "N coordinates"]
    whitener: Float[Array, "N N"]

    @classmethod
    def over(
        cls,
        x: Array,
        warp: Warp,
        kernel: StationaryKernel,
        nugget: Any,
        directions: Any = None,
        real: Real = None,
    ) -> "Kriging":
        """Kriging from the runs at `x`, with given hyperparameters. Padding gets no weight."""
        points, nugget = coordinates(warp, directions, x), jnp.asarray(nugget, dtype=float)
        covariance = linalg.plus(kernel.matrix(points), nugget)
        if real is None:
            return cls(warp, directions, kernel, nugget, points, linalg.inverse_factor(covariance))
        whitener = linalg.inverse_factor(mask_covariance(covariance, real)) * real[:, None]
        return cls(warp, directions, kernel, nugget, points, whitener)

    @classmethod
    def pinned(
        cls, x: Float[Array, "N d"], kernel: StationaryKernel, nugget: Any, real: Real = None
    ) -> "Kriging":
        """Kriging under a kernel whose range is in the inputs' own units."""
        warp = Warp.straight(x)
        ranges = jnp.broadcast_to(jnp.asarray(kernel.range), warp.span.shape) / warp.span
        return cls.over(x, warp, kernel.with_range(ranges), nugget, None, real)

    @property
    @abc.abstractmethod
    def mean_gain(self) -> Float[Array, " N"]:
        """The whitened unit vector along which the mean is learnt; zero if it is known."""

    @abc.abstractmethod
    def standardising(self, y: Float[Array, "N T S"]) -> tuple[Array, Array]:
        """The centre and the scale of each time and location, for the lag model."""

    def moved_to(self, x: Float[Array, "n d"], real: Real = None) -> "Kriging":
        return self.over(x, self.warp, self.kernel, self.nugget, self.directions, real)

    def refitted(self, x: Array, values: Float[Array, "N *rest"], folds: Folds) -> "Kriging":
        return self.moved_to(x, folds.real)

    def interpolating(self, x: Float[Array, "N d"], real: Real = None) -> "Kriging":
        ranges = jnp.asarray(self.kernel.range)
        kernel = self.kernel.with_range(ranges / jnp.maximum(ranges.min() / 2, 1))
        return self.over(x, self.warp, kernel, SMALLEST_NUGGET, self.directions, real)

    def single(self) -> "Kriging":
        return self

    def stacked(self) -> "Kriging":
        """As the members of a committee of one."""
        return jax.tree.map(lambda leaf: leaf[None], self)

    def _project(self, x: Float[Array, "M d"]) -> tuple[Array, Array, Array]:
        """The kernel's points, their whitened correlations with the runs, and the mean's part."""
        points = coordinates(self.warp, self.directions, x)
        white = (self.whitener @ self.kernel.matrix(self.points, points)).T
        ones = self.whitener.sum(axis=1)
        return points, white, (1 - white @ ones) * (self.mean_gain @ ones) / (ones @ ones)

    def weights(self, x: Float[Array, "M d"]) -> Float[Array, "M N"]:
        _, white, gap = self._project(x)
        return (white + jnp.outer(gap, self.mean_gain)) @ self.whitener

    def variance(self, x: Float[Array, "M d"]) -> Float[Array, " M"]:
        _, white, gap = self._project(x)
        return jnp.maximum(1 - jnp.sum(white**2, axis=1) + gap**2, 0)

    def covariance(self, a: Float[Array, "M d"], b: Float[Array, "L d"]) -> Float[Array, "M L"]:
        (at_a, white_a, gap_a), (at_b, white_b, gap_b) = self._project(a), self._project(b)
        return self.kernel.matrix(at_a, at_b) - white_a @ white_b.T + jnp.outer(gap_a, gap_b)

    def left_out(self, folds: Folds) -> tuple[Float[Array, "n N"], Float[Array, " n"]]:
        """With the precision P, a group's errors are P_gg^-1 (P y)_g, of covariance P_gg^-1."""
        projected = self.whitener - jnp.outer(self.mean_gain, self.mean_gain @ self.whitener)
        precision, runs = linalg.inner(projected, projected), folds.held_out
        own = jax.nn.one_hot(runs, len(precision))
        within = mask_covariance(jnp.where(folds.together, precision, 0), folds.real)
        covariance = linalg.solve_positive(within, own.T).T
        weights = jnp.where(folds.together[runs], 0, -covariance @ precision)
        return weights, jnp.maximum(jnp.sum(covariance * own, axis=1) - self.nugget, 0)


class OrdinaryKriging(Kriging):
    """Each column's mean is unknown, so the weights sum to one."""

    @property
    def mean_gain(self) -> Float[Array, " N"]:
        ones = self.whitener.sum(axis=1)
        return ones / jnp.linalg.norm(ones)

    def standardising(self, y: Float[Array, "N T S"]) -> tuple[Array, Array]:
        """Generalised least-squares means and spreads."""
        along_mean = self.whitener.sum(axis=1) @ self.whitener

        def moments(time: Array) -> tuple[Array, Array]:
            values = y[:, time]
            centre = values[0] + along_mean @ (values - values[:1]) / along_mean.sum()
            white = self.whitener @ (values - centre[None])
            return centre, jnp.sqrt(jnp.sum(white**2, axis=0) / (len(y) - 1))

        centre, scale = map_each(moments, jnp.arange(y.shape[1]))
        unit = column_scale(y)[None]
        typical = positive(jnp.sqrt(jnp.mean((scale / unit) ** 2)))
        return centre, jnp.maximum(scale, _SMALLEST_SCALE * typical * unit)


class SimpleKriging(Kriging):
    """Each column's mean is zero and its scale one, as in the paper."""

    @property
    def mean_gain(self) -> Float[Array, " N"]:
        return jnp.zeros(len(self.points))

    def standardising(self, y: Float[Array, "N T S"]) -> tuple[Array, Array]:
        return jnp.zeros(y.shape[1:]), jnp.ones(y.shape[1:])


def krige(weights: Float[Array, "M N"], values: Float[Array, "N *rest"]) -> Float[Array, "M *rest"]:
    """Weighted sums of per-run values of any shape."""
    flat = weights @ values.reshape(len(values), -1)
    return flat.reshape(len(weights), *values.shape[1:])
