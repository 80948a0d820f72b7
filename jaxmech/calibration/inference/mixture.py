"""The law of the leaps: a mixture of Student t, fitted to warm-up (Giordani and Kohn, 2010)."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.batches import concatenated
from jaxmech._numerics.variates import standard_normals

_FITTED, _DOF = 4, 6  # components, and their degrees of freedom
_ITERATIONS = 15
_PRIOR_SPREAD = 0.7  # of a mode's covariance
_WIDER, _WIDE_SHARE = 2.0, 0.35
_SHARE = 0.85  # of the leaps; the rest keep to the modes, which the chains may have left


class Mixture(eqx.Module):
    """Each component has a weight, a centre and a Cholesky factor, and the inverse of that."""

    weights: Float[Array, " K"]
    centres: Float[Array, "K p"]
    scales: Float[Array, "K p p"]
    whiteners: Float[Array, "K p p"]

    @classmethod
    def around(cls, weights: Array, centres: Array, scale: Float[Array, "p p"]) -> "Mixture":
        """With one `scale` for all."""
        each = lambda matrix: jnp.broadcast_to(matrix, (len(centres), *scale.shape))
        return cls(weights, centres, each(scale), each(linalg.whiten(scale, jnp.eye(len(scale)))))

    def _distances(self, position: Float[Array, " p"]) -> Float[Array, " K"]:
        white = jnp.einsum("kij,kj->ki", self.whiteners, position[None] - self.centres)
        return jnp.sum(white**2, axis=1)

    def _log_terms(self, position: Float[Array, " p"]) -> Float[Array, " K"]:
        tails = -(_DOF + len(position)) / 2 * jnp.log1p(self._distances(position) / _DOF)
        return jnp.log(self.weights) + jax.vmap(linalg.log_det)(self.whiteners) + tails

    def log_density(self, position: Float[Array, " p"]) -> Float[Array, ""]:
        """Up to a constant that hangs on the dimension alone."""
        return jax.nn.logsumexp(self._log_terms(position))

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count p"]:
        p, ends = self.centres.shape[1], jnp.cumsum(self.weights)
        shifts, tails, choice = jax.lax.split(
            standard_normals(key, count, p + _DOF + 1), (p, _DOF, 1), axis=1
        )
        which = jnp.sum(jax.scipy.special.ndtr(choice) * ends[-1] > ends[None], axis=1)
        reach = jax.lax.rsqrt(jnp.mean(tails**2, axis=1, keepdims=True))
        return self.centres[which] + jnp.einsum("nij,nj->ni", self.scales[which], shifts) * reach


def fitted(
    draws: Float[Array, "n p"], effective: Array, scale: Float[Array, "p p"], plain: Mixture
) -> Mixture:
    """By EM (Peel and McLachlan, 2000), from draws that are worth so many `effective` ones.

    Each component is shrunk toward the `scale` of a mode, so that few draws can do little harm.
    Each has a wider copy (Hesterberg, 1995), or a chain would stick in a tail that warm-up missed.
    The weights leave a share to the `plain` mixture, and all if Akaike's criterion prefers that.
    """
    (count, p), worth = draws.shape, effective / len(draws)
    starts = draws[(2 * jnp.arange(_FITTED) + 1) * count // (2 * _FITTED)]

    def improved(_: Array, mixture: Mixture) -> Mixture:
        members = worth * jax.nn.softmax(jax.vmap(mixture._log_terms)(draws))
        pulls = members * (_DOF + p) / (_DOF + jax.vmap(mixture._distances)(draws))
        centres = (pulls.T @ draws + 1e-3 * starts) / (pulls.sum(axis=0)[:, None] + 1e-3)
        gaps, sizes = draws[None] - centres[:, None], members.sum(axis=0)
        squares = (pulls.T[:, :, None] * gaps).mT @ gaps
        squares += p * _PRIOR_SPREAD * (scale @ scale.T)[None]
        scales = jax.vmap(lapack.cholesky)(squares / (sizes + p)[:, None, None])
        whiteners = jax.vmap(linalg.whiten, (0, None))(scales, jnp.eye(p))
        return Mixture((sizes + 2) / jnp.sum(sizes + 2), centres, scales, whiteners)

    first = Mixture.around(jnp.full(_FITTED, 1 / _FITTED, float), starts, scale)
    own = jax.lax.fori_loop(0, _ITERATIONS, improved, first)
    narrow = dataclasses.replace(own, weights=(1 - _WIDE_SHARE) * own.weights)
    wide = _WIDE_SHARE * own.weights, own.centres, own.scales * _WIDER, own.whiteners / _WIDER
    both = concatenated(jnp, [narrow, Mixture(*wide)])
    gain = jnp.mean(jax.vmap(both.log_density)(draws) - jax.vmap(plain.log_density)(draws))
    if_better = _SHARE * (effective * gain > (_FITTED - 1) * p * (p + 3) / 2)
    return jax.tree.map(jnp.nan_to_num, dataclasses.replace(both, weights=if_better * both.weights))


def unfitted(scale: Float[Array, "p p"]) -> Mixture:
    """Of the shape that `fitted` gives, with no weight."""
    return Mixture.around(jnp.zeros(2 * _FITTED), jnp.zeros((2 * _FITTED, len(scale))), scale)
