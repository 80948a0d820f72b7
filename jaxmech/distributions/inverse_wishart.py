"""Distributions of a covariance matrix and of a variance."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, multigammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics import lapack, linalg
from jaxmech.distributions import arguments
from jaxmech.distributions.base import Distribution


class InverseWishart(Distribution):
    """Sigma ~ IW(n, D), S x S, with n > S - 1 and mean D / (n - S - 1), as in SciPy."""

    n: Array
    D: Array

    def __init__(self, n: Any, D: Any):
        self.D = arguments.covariance(D, "D")
        self.n = arguments.above(n, "n", len(self.D) - 1, self.D.dtype)

    def log_density(self, value: Any) -> Float[Array, "..."]:
        """The log density of each S x S matrix; -inf where it is not positive definite."""
        size = len(self.D)
        scale = linalg.cholesky(self.D)
        constant = self.n * (linalg.log_det(scale) - size * math.log(2) / 2)
        constant -= multigammaln(self.n / 2, size)

        def one(matrix: Array) -> Array:
            factor = linalg.cholesky(matrix)
            trace = jnp.sum(linalg.whiten(factor, scale) ** 2)
            density = constant - (self.n + size + 1) * linalg.log_det(factor) - trace / 2
            return jnp.where(jnp.isnan(factor).any() & ~jnp.isnan(matrix).any(), -jnp.inf, density)

        return arguments.over_matrices(one, value, self.D.shape)

    def sample_factor(self, key: PRNGKeyArray) -> Float[Array, "S S"]:
        """The lower Cholesky factor of one draw, by Bartlett's decomposition."""
        size, dtype = len(self.D), self.D.dtype
        gamma_key, normal_key = jax.random.split(key)
        dof = self.n - size + 1 + jnp.arange(size, dtype=dtype)
        roots = jnp.sqrt(2 * jax.random.gamma(gamma_key, dof / 2, dtype=dtype))
        lower = jnp.diag(roots) + jnp.tril(jax.random.normal(normal_key, (size, size), dtype), -1)
        return lapack.solve_triangular(lower, linalg.cholesky(self.D).T, lower=True, trans=1).T

    def _draw(self, key: PRNGKeyArray) -> Float[Array, "S S"]:
        factor = self.sample_factor(key)
        return factor @ factor.T

    def mean(self) -> Float[Array, "S S"]:
        """E[Sigma]; inf unless n > S + 1."""
        excess = self.n - len(self.D) - 1
        return jnp.where(excess > 0, self.D / excess, jnp.inf)

    def variance(self) -> Float[Array, "S S"]:
        """The variance of each entry; inf unless n > S + 3."""
        k, scales = self.n - len(self.D), linalg.diagonal(self.D)
        spread = (k + 1) * self.D**2 + (k - 1) * jnp.outer(scales, scales)
        return jnp.where(k > 3, spread / (k * (k - 1) ** 2 * (k - 3)), jnp.inf)

    def log_marginal(self, scatter: Float[Array, "S S"], rows: Any) -> Float[Array, ""]:
        """The log density of `rows` rows X, each N(0, Sigma) given Sigma, from X' X."""
        size = len(self.D)
        before = self.n * linalg.log_det(linalg.cholesky(self.D))
        after = (self.n + rows) * linalg.log_det(linalg.cholesky(self.D + scatter))
        gammas = multigammaln((self.n + rows) / 2, size) - multigammaln(self.n / 2, size)
        return gammas + before - after - rows * size * math.log(math.pi) / 2


class InverseGamma(eqx.Module):
    """Independent variances with shape n and rates d. It is a part of other distributions."""

    n: Array
    d: Array

    def log_density(self, value: Array) -> Array:
        safe = jnp.where(value <= 0, 1, value)
        density = self.n * jnp.log(self.d) - gammaln(self.n) - (self.n + 1) * jnp.log(safe)
        return jnp.where(value <= 0, -jnp.inf, density - self.d / safe)

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.d / jax.random.gamma(key, self.n, self.d.shape, self.d.dtype)

    def mean(self) -> Array:
        return jnp.where(self.n > 1, self.d / (self.n - 1), jnp.inf)

    def variance(self) -> Array:
        return jnp.where(self.n > 2, self.mean() ** 2 / (self.n - 2), jnp.inf)

    def log_marginal(self, squares: Array, count: Any) -> Array:
        """The log density of `count` N(0, variance) numbers, from the sum of their squares."""
        shape = self.n + count / 2
        constant = gammaln(shape) - gammaln(self.n) - count * jnp.log(2 * math.pi * self.d) / 2
        return constant - shape * jnp.log1p(squares / (2 * self.d))
