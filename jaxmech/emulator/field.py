"""The fitted model on a flat field of outputs: its mean, its spread and its draws."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech.emulator.error.model import ErrorModel, root
from jaxmech.emulator.kriging.weights import Kriging, krige
from jaxmech.emulator.lags.episodes import Episodes
from jaxmech.emulator.lags.paths import LagPaths
from jaxmech.emulator.trends.stacking import Member


class Doubt(eqx.Module):
    """How far an input is from the runs: a weighted sum of kriging variances."""

    krigings: tuple[Kriging, ...]
    weights: Float[Array, " count"]

    def _sum(self, terms: list[Array]) -> Array:
        return jnp.tensordot(self.weights, jnp.stack(terms), axes=1)

    def __call__(self, x: Float[Array, "M d"]) -> Float[Array, " M"]:
        return self._sum([kriging.variance(x) for kriging in self.krigings])

    def left_out(self, runs: np.ndarray) -> Float[Array, " n"]:
        return self._sum([kriging.left_out(runs)[1] for kriging in self.krigings])

    def correlation(self, a: Float[Array, "M d"], b: Float[Array, "L d"]) -> Float[Array, "M L"]:
        covariance = self._sum([kriging.covariance(a, b) for kriging in self.krigings])
        return jnp.clip(covariance / jnp.sqrt(jnp.outer(self(a), self(b))), -1, 1)


def blend(weights: list[Array], paths: list[Array], varies: Any) -> tuple[Array, list[Array]]:
    """The stacked trend, and each member's gap from it times the root of its weight.

    A cell on which all runs agree has no trend, so that kriging gives it exactly.
    """
    paths = [jnp.where(varies[None], path, 0) for path in paths]
    total = sum((w * path for w, path in zip(weights, paths, strict=True)), start=jnp.zeros(()))
    if len(paths) < 2:
        return total, []
    return total, [root(w) * (path - total) for w, path in zip(weights, paths, strict=True)]


class Field(eqx.Module):
    """Stacked trends, plus linear lags run free on the `remainder` that they leave.

    Run free, the lags' mean is kriging. Where its weights do not sum to one, the rest goes to
    `drift`, the path of a known start under the state alone.
    """

    members: tuple[Member, ...]
    varies: Bool[Array, "T S"] | None
    kriging: Kriging
    remainder: Float[Array, "N T S"]
    drift: Float[Array, "T S"] | None
    paths: LagPaths
    doubt: Doubt
    errors: ErrorModel

    def trend(self, x: Float[Array, "M d"]) -> tuple[Array, list[Array]]:
        members = self.members
        return blend([m.weight for m in members], [m.trend.path(x) for m in members], self.varies)

    def kriged(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        """The mean of what the trends leave."""
        weights = self.kriging.weights(x)
        mean = krige(weights, self.remainder)
        if self.drift is not None:
            mean += (1 - weights.sum(axis=1))[:, None, None] * self.drift[None]
        return mean

    def mean(self, x: Float[Array, "M d"]) -> tuple[Float[Array, "M T S"], list[Array]]:
        """The mean, and the trends' gaps."""
        trend, gaps = self.trend(x)
        return trend + self.kriged(x), gaps

    def select(self, columns: np.ndarray, episodes: Episodes) -> "Field":
        """The model of some columns, at a cost in proportion to them."""
        return Field(
            tuple(Member(m.dynamics, m.trend.select(columns), m.weight) for m in self.members),
            None if self.varies is None else self.varies[:, columns],
            self.kriging,
            self.remainder[..., columns],
            None if self.drift is None else self.drift[:, columns],
            self.paths.select(columns, episodes),
            self.doubt,
            self.errors.select(columns),
        )
