"""Gaussian-process interpolation between runs: the kernel V of the paper, and its tuning."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.optimize import minimize, pooled_deviance
from jaxmech.emulator.kriging.warp import Warp
from jaxmech.kernels import Matern, StationaryKernel

_SMALLEST_NUGGET = 1e-10
_MOST_TUNING_RUNS = 300


def spread_subset(total: int, most: int) -> np.ndarray:
    """At most `most` of `total` indices, one from each equal stretch, with no common period."""
    if total <= most:
        return np.arange(total)
    edges = np.arange(most + 1) * total // most
    within = np.arange(most) * (np.sqrt(5) - 1) / 2 % 1
    return edges[:-1] + (within * np.diff(edges)).astype(int)


class Kriging(eqx.Module):
    """Weights over the training runs for any input, and the variance that they leave.

    With `centred`, each column's mean is unknown and the weights sum to one; without, it is zero.
    """

    warp: Warp
    kernel: StationaryKernel
    nugget: Float[Array, ""]
    points: Float[Array, "N d"]
    whitener: Float[Array, "N N"]
    centred: bool = eqx.field(static=True)

    @classmethod
    def over(
        cls, x: Array, warp: Warp, kernel: StationaryKernel, nugget: Any, centred: bool = True
    ) -> "Kriging":
        """Kriging from the runs at `x`, with given hyperparameters."""
        points, nugget = warp(x), jnp.asarray(nugget, dtype=float)
        whitener = linalg.inverse_factor(linalg.plus(kernel.matrix(points), nugget))
        return cls(warp, kernel, nugget, points, whitener, centred)

    @eqx.filter_jit
    def moved_to(self, x: Float[Array, "n d"]) -> "Kriging":
        """The same hyperparameters over other runs."""
        return Kriging.over(x, self.warp, self.kernel, self.nugget, self.centred)

    def interpolating(self, x: Float[Array, "N d"]) -> "Kriging":
        """Kriging with no nugget, and ranges short enough for its variance to outweigh rounding."""
        ranges = jnp.asarray(self.kernel.range)
        kernel = self.kernel.with_range(ranges / jnp.maximum(ranges.min() / 2, 1))
        return Kriging.over(x, self.warp, kernel, _SMALLEST_NUGGET)

    @property
    def mean_weights(self) -> Float[Array, " N"]:
        """The weights of the generalised least-squares mean."""
        along_mean = self.whitener.sum(axis=1) @ self.whitener
        return along_mean / along_mean.sum()

    def _project(self, x: Float[Array, "M d"]) -> tuple[Array, Array, Array]:
        """Warped inputs, their whitened correlations with the runs, and what the mean adds."""
        points = self.warp(x)
        white = self.kernel.matrix(points, self.points) @ self.whitener.T
        ones = self.whitener.sum(axis=1)
        return points, white, self.centred * (1 - white @ ones) / jnp.linalg.norm(ones)

    def weights(self, x: Float[Array, "M d"]) -> Float[Array, "M N"]:
        _, white, gap = self._project(x)
        ones = self.whitener.sum(axis=1)
        return (white + jnp.outer(gap, ones / jnp.linalg.norm(ones))) @ self.whitener

    def variance(self, x: Float[Array, "M d"]) -> Float[Array, " M"]:
        """The row variance of a new run given the training runs."""
        _, white, gap = self._project(x)
        return jnp.maximum(1 - jnp.sum(white**2, axis=1) + gap**2, 0) + self.nugget

    def covariance(self, a: Float[Array, "M d"], b: Float[Array, "L d"]) -> Float[Array, "M L"]:
        """The row covariance of new runs. Equal inputs share a nugget, as they share a run."""
        (at_a, white_a, gap_a), (at_b, white_b, gap_b) = self._project(a), self._project(b)
        same = jnp.all(a[:, None] == b[None], axis=-1)
        prior = self.kernel.matrix(at_a, at_b) + self.nugget * same
        return prior - white_a @ white_b.T + jnp.outer(gap_a, gap_b)

    def left_out(self, runs: np.ndarray) -> tuple[Float[Array, "n N"], Float[Array, " n"]]:
        """For each of `runs`, the weights and the variance that the other runs give it."""
        precision = linalg.inner(self.whitener[:, runs], self.whitener)
        if self.centred:
            along_mean = self.whitener.sum(axis=1) @ self.whitener
            precision -= jnp.outer(along_mean[runs], along_mean) / along_mean.sum()
        own = precision[np.arange(len(runs)), runs]
        return jax.nn.one_hot(runs, len(self.points)) - precision / own[:, None], 1 / own


def krige(weights: Float[Array, "M N"], values: Float[Array, "N *rest"]) -> Float[Array, "M *rest"]:
    """Weighted sums of per-run values of any shape."""
    flat = weights @ values.reshape(len(values), -1)
    return flat.reshape(len(weights), *values.shape[1:])


def gram(values: Float[Array, "N *rest"]) -> Float[Array, "n n"]:
    """All that tuning needs of per-run values: products of the tuning runs about their mean."""
    flat = values.reshape(len(values), -1)
    if len(flat) > _MOST_TUNING_RUNS:
        flat = flat[spread_subset(len(flat), _MOST_TUNING_RUNS)]
    flat = flat - flat[:1]
    centring = jnp.eye(len(flat)) - 1 / len(flat)
    return centring @ (flat @ flat.T) @ centring


def tune(
    x: Float[Array, "N d"],
    products: Float[Array, "n n"],
    kernel: StationaryKernel | None = None,
    nugget: Float[Array, ""] | None = None,
    warp: bool = True,
) -> Kriging:
    """Learn the ranges, nugget and warps that are not given, from the `gram` of some values.

    Given ranges are in the inputs' own units, so they also rule out a warp.
    """
    return _tune(x, products, Matern() if kernel is None else kernel, nugget, warp)


@quick_jit
def _tune(
    x: Array, products: Array, kernel: StationaryKernel, nugget: Array | None, warp: bool
) -> Kriging:
    straight, d = Warp.straight(x), x.shape[1]
    pinned = None if kernel.range is None else jnp.broadcast_to(kernel.range, (d,)) / straight.span
    bends = warp and pinned is None
    tuning = x[spread_subset(len(x), _MOST_TUNING_RUNS)]
    values, vectors = lapack.eigh(products / (jnp.trace(products) + 1e-300))
    # A trace of every direction keeps the likelihood bounded where the values are constant.
    columns = vectors * jnp.sqrt(jnp.maximum(values, 0) + 1e-15)[None]

    def settings(free: dict[str, Array]) -> tuple[Warp, StationaryKernel, Array]:
        return (
            straight.bent(free["bend"], free["shift"]) if bends else straight,
            kernel.with_range(jnp.exp(free["range"]) if pinned is None else pinned),
            _SMALLEST_NUGGET + jnp.exp(free["nugget"]) if nugget is None else nugget,
        )

    def objective(free: dict[str, Array]) -> Array:
        warp, kernel, nugget = settings(free)
        deviance = pooled_deviance(linalg.plus(kernel.matrix(warp(tuning)), nugget), columns)
        weak_priors = free["bend"] ** 2 / 20 + free["shift"] ** 2 / 4 + free["range"] ** 2 / 1000
        return deviance + weak_priors.sum() + free["nugget"] ** 2 / 1e4

    def search(scale: Array) -> tuple[Any, Array]:
        start = {
            "bend": straight.evening_bend(x),
            "shift": jnp.zeros(d),
            "range": jnp.full(d, scale),
            "nugget": -6 - 3 * scale,
        }
        return minimize(objective, start, 120)

    found, deviances = jax.lax.map(search, jnp.array([-0.7, 1.0]))
    best = jax.tree.map(lambda tried: tried[jnp.argmin(deviances)], found)
    return Kriging.over(x, *settings(best))
