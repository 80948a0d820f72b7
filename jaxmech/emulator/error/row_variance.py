"""The paper's row variance and correlation: how far inputs are from the runs and each other."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmech.emulator.folds import Folds
from jaxmech.emulator.kriging.weights import AbstractKriging


class RowVariance(eqx.Module):
    """A weighted sum of kriging variances, plus a `nugget`.

    Equal inputs share the nugget, as they share a run, unless the simulator is `stochastic`.
    """

    krigings: tuple[AbstractKriging, ...]
    weights: Float[Array, " count"]
    nugget: Float[Array, ""]
    stochastic: Bool[Array, ""]

    @classmethod
    def of(
        cls, krigings: list[AbstractKriging], shares: Array, folds: Folds, has_replicates: bool
    ) -> tuple["RowVariance", Float[Array, " n"]]:
        """Each kriging in its share, scaled to one on a typical left-out run; and that of each.

        With replicates the noise has a model of its own, and the nugget is left to it.
        """
        variances = jnp.stack([kriging.left_out(folds)[1] for kriging in krigings])
        nuggets = jnp.stack([kriging.nugget for kriging in krigings])
        weights = shares / jnp.exp(jnp.log(variances + nuggets[:, None] + 1e-300).mean(axis=1))
        variance, nugget = weights @ variances, weights @ nuggets
        stochastic = nugget > jnp.median(variance)
        if has_replicates:
            weights /= variance.mean() + 1e-300
            variance, nugget = weights @ variances, jnp.asarray(0.0)
        nugget = jnp.maximum(nugget, 1e-12)
        return cls(tuple(krigings), weights, nugget, stochastic), variance + nugget

    def _sum(self, terms: list[Array]) -> Array:
        return jnp.tensordot(self.weights, jnp.stack(terms), axes=1)

    def __call__(self, x: Float[Array, "M d"]) -> Float[Array, " M"]:
        return self._sum([kriging.variance(x) for kriging in self.krigings]) + self.nugget

    def _correlation(self, a: Array, b: Array, shared: Array) -> Float[Array, "M L"]:
        covariance = self._sum([kriging.covariance(a, b) for kriging in self.krigings])
        covariance += self.nugget * shared
        return jnp.clip(covariance / jnp.sqrt(jnp.outer(self(a), self(b))), -1, 1)

    def correlation(self, a: Float[Array, "M d"], b: Float[Array, "L d"]) -> Float[Array, "M L"]:
        return self._correlation(a, b, jnp.all(a[:, None] == b[None], axis=-1))

    def joint_correlation(self, x: Float[Array, "M d"]) -> Float[Array, "M M"]:
        """Of new runs, one at each row."""
        same, own = jnp.all(x[:, None] == x[None], axis=-1), jnp.eye(len(x), dtype=bool)
        correlation = self._correlation(x, x, jnp.where(self.stochastic, own, same))
        return jnp.where(own, 1, correlation)
