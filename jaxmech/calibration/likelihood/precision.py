"""The inverse covariance of a residual: a Kalman filter, and Woodbury's identity on top."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech._numerics import lapack, linalg
from jaxmech.calibration.likelihood.filters import AbstractFilter


class Basis(eqx.Module):
    """All that depends on rho but not on tau^2: the filter, and the error's loadings rotated."""

    filter: AbstractFilter
    loadings: Float[Array, "rank T S"]


class Factors(NamedTuple):
    """All that depends on the nuisance values, but not on the inputs."""

    gains: Any
    loadings: Float[Array, "entries rank"]  # whitened; as rows, a CPU would repack them at each use
    gram: Float[Array, "rank rank"]
    log_det: Float[Array, ""]  # of the filter's covariance
    spread: Float[Array, "T S"] | None  # each entry's sd, if any is censored


class Precision(eqx.Module):
    """C^-1, for C = the filter's covariance + L' L, where L is the loadings times their `sizes`."""

    filter: AbstractFilter
    factors: Factors
    sizes: Float[Array, " rank"]
    root: Float[Array, "rank rank"]  # of I + L L', once L is whitened

    @classmethod
    def of(cls, kalman: AbstractFilter, factors: Factors, sizes: Array) -> "Precision":
        root = lapack.cholesky(jnp.eye(len(sizes)) + jnp.outer(sizes, sizes) * factors.gram)
        return cls(kalman, factors, sizes, root)

    @property
    def log_det(self) -> Float[Array, ""]:
        return self.factors.log_det + 2 * linalg.log_det(self.root)

    def _parts(self, rotated: Float[Array, "T S"]) -> tuple[Array, Array]:
        white = self.filter.whiten(self.factors.gains, rotated).ravel()
        along = self.sizes * (white @ self.factors.loadings)
        return white, linalg.whiten(self.root, along[:, None])[:, 0]

    def whiten(self, field: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """W x for a W with W'W = C^-1, by Andrews' square root of Woodbury's identity."""
        white, explained = self._parts(self.filter.rotate(field))
        shrunk = linalg.solve_triangle(linalg.plus(self.root.T, jnp.ones(())), explained[:, None])
        return (white - self.factors.loadings @ (self.sizes * shrunk[:, 0])).reshape(field.shape)

    def log_density(self, residual: Float[Array, "T S"]) -> Float[Array, ""]:
        """The log density of the covered entries, without its power of 2 pi."""
        return self._log_density(self.filter.rotate(residual))

    def _log_density(self, rotated: Float[Array, "T S"]) -> Float[Array, ""]:
        white, explained = self._parts(rotated)
        return -(white @ white - explained @ explained + self.log_det) / 2

    def solve(self, residual: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """C^-1 residual. The filter's transpose, which `grad` supplies, is the smoother."""
        return -self.filter.rotate_back(jax.grad(self._log_density)(self.filter.rotate(residual)))

    def patterns_share(self, like: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """What the loadings take off the diagonal of the filter's own inverse covariance."""
        patterns = linalg.whiten(self.root, self.sizes[:, None] * self.factors.loadings.T)
        back = jax.vjp(lambda x: self.filter.whiten(self.factors.gains, x).ravel(), like)[1]
        return jnp.sum(jax.vmap(lambda own: self.filter.rotate_back(*back(own)))(patterns) ** 2, 0)
