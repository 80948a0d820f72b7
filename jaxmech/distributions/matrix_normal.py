"""The matrix normal distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics import linalg
from jaxmech.distributions import arguments
from jaxmech.distributions.base import Distribution


def draw(key: PRNGKeyArray, m: Array, M: Array, column_factor: Array) -> Float[Array, "p S"]:
    """One draw from MN(m, M, B B') for a column factor B."""
    noise = jax.random.normal(key, m.shape, m.dtype)
    return m + linalg.cholesky(M) @ noise @ column_factor.T


def whiten_rows(value: Array, m: Array, M: Array) -> tuple[Float[Array, "p S"], Float[Array, ""]]:
    """The value with independent centred rows, and the log Jacobian of that change."""
    factor = linalg.cholesky(M)
    return linalg.whiten(factor, value - m), -m.shape[1] * linalg.log_det(factor)


def log_density(value: Array, m: Array, M: Array, Sigma: Array) -> Float[Array, ""]:
    """The log density of MN(m, M, Sigma) at one matrix."""
    rows, log_jacobian = whiten_rows(value, m, M)
    factor = linalg.cholesky(Sigma)
    squares = jnp.sum(linalg.whiten(factor, rows.T) ** 2)
    constant = len(m) * linalg.log_det(factor) + m.size * math.log(2 * math.pi) / 2
    return log_jacobian - constant - squares / 2


def entry_variance(M: Array, Sigma: Array) -> Float[Array, "p S"]:
    """M_ii Sigma_jj."""
    return jnp.outer(linalg.diagonal(M), linalg.diagonal(Sigma))


class MatrixNormal(Distribution):
    """A p x S matrix with mean m, whose entries (i, j) and (k, l) have covariance M_ik Sigma_jl."""

    m: Array
    M: Array
    Sigma: Array

    def __init__(self, m: Any, M: Any, Sigma: Any):
        self.M, self.Sigma = arguments.covariance(M, "M"), arguments.covariance(Sigma, "Sigma")
        self.m = arguments.location(m, self.M, self.Sigma, "Sigma")

    def log_density(self, value: Any) -> Float[Array, "..."]:
        """The log density of each p x S matrix."""
        return arguments.over_matrices(
            lambda x: log_density(x, self.m, self.M, self.Sigma), value, self.m.shape
        )

    def _draw(self, key: PRNGKeyArray) -> Float[Array, "p S"]:
        return draw(key, self.m, self.M, linalg.cholesky(self.Sigma))

    def mean(self) -> Float[Array, "p S"]:
        """m."""
        return self.m

    def variance(self) -> Float[Array, "p S"]:
        """M_ii Sigma_jj for each entry."""
        return entry_variance(self.M, self.Sigma)
