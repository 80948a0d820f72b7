"""Committees: kernels that were tuned in different folds, each conditioned on all the runs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics.platforms import map_each
from jaxmech._numerics.units import Real
from jaxmech.gp.folds import Folds
from jaxmech.gp.kriging import AbstractKriging, Kriging


def from_own_fold(folds: Folds, by_fold: Float[Array, "folds n *rest"]) -> Float[Array, "n *rest"]:
    """Each held-out run's entry from the fold that never saw it."""
    return by_fold[folds.fold(len(by_fold))[folds.held_out], np.arange(len(folds.held_out))]


class Committee(AbstractKriging):
    """The average of one kriging for each fold, which are stacked in `members`.

    Their variances are on scales of their own, which `amplitudes` makes alike.
    """

    members: Kriging
    amplitudes: Float[Array, " folds"]

    def _pooled(self, function: Callable[[Kriging], Array]) -> Array:
        values = jax.vmap(function)(self.members)
        return jnp.tensordot(self.amplitudes, values, axes=1) / len(values)

    @property
    def nugget(self) -> Float[Array, ""]:
        return self._pooled(lambda member: member.nugget)

    def weights(self, x: Float[Array, "M d"]) -> Float[Array, "M N"]:
        return jax.vmap(lambda member: member.weights(x))(self.members).mean(axis=0)

    def variance(self, x: Float[Array, "M d"]) -> Float[Array, " M"]:
        return self._pooled(lambda member: member.variance(x))

    def covariance(self, a: Float[Array, "M d"], b: Float[Array, "L d"]) -> Float[Array, "M L"]:
        return self._pooled(lambda member: member.covariance(a, b))

    def left_out(self, folds: Folds) -> tuple[Float[Array, "n N"], Float[Array, " n"]]:
        weights, variance = map_each(lambda member: member.left_out(folds), self.members)
        variance *= self.amplitudes[:, None]
        return from_own_fold(folds, weights), from_own_fold(folds, variance)

    def refitted(self, x: Array, values: Float[Array, "N *rest"], folds: Folds) -> "Committee":
        members = map_each(lambda member: member.moved_to(x, folds.real), self.members)
        return Committee(members, self.amplitudes)

    def interpolating(self, x: Float[Array, "N d"], real: Real = None) -> Kriging:
        return self.single().interpolating(x, real)

    def stacked(self) -> Kriging:
        return self.members

    def single(self) -> Kriging:
        return jax.tree.map(lambda leaf: leaf[0], self.members)
