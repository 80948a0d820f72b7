"""The paper's row variance and correlation: how far inputs are from the runs and each other."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import masked_mean
from jaxmech.gp.folds import Folds
from jaxmech.gp.kriging import AbstractKriging


class View(NamedTuple):
    """A kriging's view of distance: its variance at each held-out run, left out, and its nugget."""

    kriging: AbstractKriging
    variance: Float[Array, " n"]
    nugget: Float[Array, ""]

    @classmethod
    def of(cls, kriging: AbstractKriging, folds: Folds) -> tuple["View", Float[Array, "n N"]]:
        """With the weights that predict each held-out run."""
        weights, variance, nugget = _left_out(kriging, folds)
        return cls(kriging.for_variance(), variance, nugget), weights


@quick_jit
def _left_out(kriging: AbstractKriging, folds: Folds) -> tuple[Array, Array, Array]:
    return *kriging.left_out(folds), kriging.nugget


@quick_jit
def _pooled(views: list[tuple], shares: Any, folds: Folds, has_replicates: bool) -> tuple:
    variances, nuggets = (jnp.stack(parts) for parts in zip(*views, strict=True))
    real, logs = folds.real[folds.held_out], jnp.log(variances + nuggets[:, None] + 1e-300)
    weights = jnp.stack(shares) / jnp.exp(masked_mean(logs, real[None], 1))
    variance, nugget = weights @ variances, weights @ nuggets
    stochastic = 2 * jnp.sum(real & (variance < nugget)) > real.sum()
    if has_replicates:
        weights /= variance.mean(where=real) + 1e-300
        variance, nugget = weights @ variances, jnp.asarray(0.0)
    nugget = jnp.maximum(nugget, 1e-12)
    return weights, nugget, stochastic, variance + nugget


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
        cls, views: list[View], shares: Any, folds: Folds, has_replicates: bool
    ) -> tuple["RowVariance", Float[Array, " n"]]:
        """Each kriging in its share, scaled to one on a typical left-out run; and that of each.

        With replicates the noise has a model of its own, and the nugget is left to it.
        """
        *parts, left_out = _pooled([view[1:] for view in views], shares, folds, has_replicates)
        return cls(tuple(view.kriging for view in views), *parts), left_out

    @property
    def runs(self) -> int:
        kriging: Any = self.krigings[0]
        return getattr(kriging, "members", kriging).whitener.shape[-1]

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
        if len(x) == 1:
            return jnp.ones((1, 1))
        same, own = jnp.all(x[:, None] == x[None], axis=-1), jnp.eye(len(x), dtype=bool)
        one_run = jnp.where(self.stochastic, own, same)
        return jnp.where(one_run, 1, self._correlation(x, x, one_run))
