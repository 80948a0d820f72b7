"""Kriging with a kernel of its own for each leading principal component of the outputs."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import lapack
from jaxmech._numerics.batches import concatenated
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech._numerics.units import Real
from jaxmech.gp.committee import Committee, from_own_fold
from jaxmech.gp.folds import Folds
from jaxmech.gp.kriging import AbstractKriging, Kriging
from jaxmech.gp.tuning import ONE_COLUMN, POOLED, Tuner, gram

COMPONENTS = 3

_concatenated = quick_jit(concatenated)


class ComponentKriging(AbstractKriging):
    """In each fold, a kernel for what the components leave, and then one for each of them.

    A component's pattern is a blend of the fold's training runs, so the whole is still a weighting
    of the runs: w + sum of ((w_k - w) . scores_k) blends_k. The `leading` one gives the variance.
    """

    members: Kriging
    leading: Committee
    scores: Float[Array, "folds K N"]
    blends: Float[Array, "folds K N"]

    @classmethod
    def tuned(cls, tuner: Tuner, products: Float[Array, "N N"]) -> "ComponentKriging":
        """From the `gram` of the values to be kriged."""
        scores, blends, rest, each = _split(products, tuner.folds)
        search = [ONE_COLUMN._replace(columns=POOLED.columns)] + [ONE_COLUMN] * len(each)
        committees = tuner.committees([rest, *each], search)
        members = _concatenated(jnp, [committee.members for committee in committees])
        return cls(members, committees[1], scores, blends)

    @property
    def nugget(self) -> Float[Array, ""]:
        return self.leading.nugget

    def _by_fold(self, weights: Float[Array, "members M N"]) -> Float[Array, "folds M N"]:
        weights = weights.reshape(-1, len(self.scores), *weights.shape[1:])
        changes = jnp.einsum("kfmn,fkn->fmk", weights[1:] - weights[:1], self.scores)
        return weights[0] + changes @ self.blends

    def weights(self, x: Float[Array, "M d"]) -> Float[Array, "M N"]:
        return self._by_fold(jax.vmap(lambda member: member.weights(x))(self.members)).mean(axis=0)

    def variance(self, x: Float[Array, "M d"]) -> Float[Array, " M"]:
        return self.leading.variance(x)

    def covariance(self, a: Float[Array, "M d"], b: Float[Array, "L d"]) -> Float[Array, "M L"]:
        return self.leading.covariance(a, b)

    def left_out(self, folds: Folds) -> tuple[Float[Array, "n N"], Float[Array, " n"]]:
        weights, variance = map_each(lambda member: member.left_out(folds), self.members)
        count, amplitudes = len(self.scores), self.leading.amplitudes[:, None]
        variance = amplitudes * variance[count : 2 * count]
        return from_own_fold(folds, self._by_fold(weights)), from_own_fold(folds, variance)

    def refitted(self, x: Array, values: Array, folds: Folds) -> "ComponentKriging":
        members = map_each(lambda m: m.moved_to(x, folds.real), self.members)
        count = len(self.scores)
        used = (folds.fold(count)[None] != jnp.arange(count)[:, None]) & folds.real[None]
        scores, blends = jax.vmap(_components, (None, 0))(gram(values), used)
        return ComponentKriging(members, self.leading.refitted(x, values, folds), scores, blends)

    def interpolating(self, x: Float[Array, "N d"], real: Real = None) -> Kriging:
        return self.leading.interpolating(x, real)

    def for_variance(self) -> Committee:
        return self.leading

    def single(self) -> Kriging:
        return self.leading.single()


def _components(products: Float[Array, "N N"], used: Bool[Array, " N"]) -> tuple[Array, Array]:
    """Every run's score on the `used` runs' components, and each pattern as a blend of those."""
    centring = jnp.eye(len(used)) - (used / used.sum())[None]
    centred = centring @ products @ centring.T
    values, vectors = lapack.eigh(centred * jnp.outer(used, used))
    values, vectors = values[::-1][:COMPONENTS, None], vectors.T[::-1][:COMPONENTS] * used[None]
    real = values > 1e-12 * jnp.maximum(values[:1], 1e-300)
    blends = jnp.where(real, vectors / jnp.sqrt(jnp.where(real, values, 1)), 0)
    return blends @ centred, blends @ centring


@quick_jit
def _split(products: Array, folds: Folds) -> tuple[Array, Array, Array, list[Array]]:
    """Scores and blends, then the products of what the components leave and of each alone."""
    scores, blends = jax.vmap(_components, (None, 0))(products, folds.training[:-1])
    each = [own[:, :, None] * own[:, None] for own in scores.swapaxes(0, 1)]
    leaving = jnp.eye(len(products))[None] - scores.mT @ blends
    return scores, blends, leaving @ products @ leaving.mT, each
