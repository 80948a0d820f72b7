"""The covariance Sigma among the columns. Each class is both the prior and the posterior."""

import abc
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech import distributions
from jaxmech._numerics import linalg
from jaxmech._numerics.linalg import Compact
from jaxmech.distributions import arguments
from jaxmech.distributions.inverse_wishart import InverseGamma


class Columns(eqx.Module):
    """A conjugate law for Sigma, which learns from rows that are each N(0, Sigma)."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of columns, S."""

    @property
    @abc.abstractmethod
    def entry_dof(self) -> Float[Array, ""]:
        """Degrees of freedom of the Student t of one entry; inf if Sigma is known."""

    @property
    @abc.abstractmethod
    def entry_scale(self) -> Float[Array, " S"]:
        """The scale (not squared) of that t in each column, at a row variance of one."""

    @property
    def entry_variance(self) -> Float[Array, " S"]:
        """The diagonal of E[Sigma]."""
        return self.entry_scale**2 * variance_inflation(self.entry_dof)

    @abc.abstractmethod
    def mean(self) -> Float[Array, "S S"]:
        """E[Sigma]; inf where the degrees of freedom are too few."""

    @abc.abstractmethod
    def sample_factor(self, key: PRNGKeyArray) -> Compact:
        """The lower Cholesky factor of one draw of Sigma; a vector if it is diagonal."""

    def sample(self, key: PRNGKeyArray) -> Float[Array, "S S"]:
        """One draw of Sigma."""
        factor = linalg.dense(self.sample_factor(key), self.size)
        return factor @ factor.T

    def scatter(self, left: Float[Array, "n S"], right: Float[Array, "n S"]) -> Array:
        """As much of left' right as `update` needs. Scatters add over rows."""
        return linalg.inner(left, right)

    def reduced(self, scatter: Float[Array, "S S"]) -> Array:
        """As much of a whole scatter matrix as `update` needs."""
        return scatter

    @abc.abstractmethod
    def update(self, scatter: Array, rows: Array) -> "Columns":
        """The posterior after `rows` rows with this scatter."""

    @abc.abstractmethod
    def log_marginal(self, scatter: Array, rows: Array) -> Float[Array, ""]:
        """The log density of `rows` rows with this scatter, with Sigma integrated out."""


def variance_inflation(dof: Array) -> Array:
    """The variance of Student's t over its squared scale."""
    return jnp.where(dof > 2, 1 / (1 - 2 / dof), jnp.inf)


def _squares(matrix: Array, scatter: Array) -> tuple[Array, Array]:
    """trace(matrix^-1 scatter), and half of log det matrix."""
    whitener = linalg.inverse_factor(matrix)
    return jnp.sum((whitener @ scatter) * whitener), -linalg.log_det(whitener)


class InverseWishart(Columns):
    """Sigma ~ IW(n0, D0), with n0 > S - 1: every covariance among the columns is learnt.

    Its parameters, prior or posterior, are `n` and `D`.
    """

    law: distributions.InverseWishart

    def __init__(self, n0: Any, D0: Any):
        D0 = arguments.covariance(D0, "D0")
        self.law = distributions.InverseWishart(arguments.above(n0, "n0", len(D0) - 1), D0)

    @property
    def n(self) -> Float[Array, ""]:
        return self.law.n

    @property
    def D(self) -> Float[Array, "S S"]:
        return self.law.D

    @property
    def size(self) -> int:
        return len(self.D)

    @property
    def entry_dof(self) -> Float[Array, ""]:
        return self.n - self.size + 1

    @property
    def entry_scale(self) -> Float[Array, " S"]:
        return jnp.sqrt(linalg.diagonal(self.D) / self.entry_dof)

    def mean(self) -> Float[Array, "S S"]:
        return self.law.mean()

    def sample_factor(self, key: PRNGKeyArray) -> Compact:
        return self.law.sample_factor(key)

    def update(self, scatter: Array, rows: Array) -> "Columns":
        updated = self.n + rows, self.D + linalg.symmetrize(scatter)
        return eqx.tree_at(lambda c: (c.law.n, c.law.D), self, updated)

    def log_marginal(self, scatter: Array, rows: Array) -> Float[Array, ""]:
        return self.law.log_marginal(scatter, rows)


class ScaledCorrelation(Columns):
    """Sigma = s R for a given R, with s inverse-gamma of shape n0 and rate d0.

    Its parameters, prior or posterior, are `n`, `d` and `R`.
    """

    n: Array
    d: Array
    R: Array

    def __init__(self, n0: Any, d0: Any, R: Any):
        self.R = arguments.covariance(R, "R")
        self.n = arguments.above(n0, "n0", 0, self.R.dtype)
        self.d = arguments.above(d0, "d0", 0, self.R.dtype)

    @property
    def size(self) -> int:
        return len(self.R)

    @property
    def entry_dof(self) -> Float[Array, ""]:
        return 2 * self.n

    @property
    def entry_scale(self) -> Float[Array, " S"]:
        return jnp.sqrt(linalg.diagonal(self.R) * self.d / self.n)

    def mean(self) -> Float[Array, "S S"]:
        return jnp.where(self.n > 1, InverseGamma(self.n, self.d).mean() * self.R, jnp.inf)

    def sample_factor(self, key: PRNGKeyArray) -> Compact:
        return jnp.sqrt(InverseGamma(self.n, self.d).sample(key)) * linalg.cholesky(self.R)

    def update(self, scatter: Array, rows: Array) -> "Columns":
        updated = self.n + rows * self.size / 2, self.d + _squares(self.R, scatter)[0] / 2
        return eqx.tree_at(lambda c: (c.n, c.d), self, updated)

    def log_marginal(self, scatter: Array, rows: Array) -> Float[Array, ""]:
        squares, half_log_det = _squares(self.R, scatter)
        marginal = InverseGamma(self.n, self.d).log_marginal(squares, rows * self.size)
        return marginal - rows * half_log_det


class Known(Columns):
    """Sigma is given. `Known(jnp.eye(S))` makes the columns independent, of unit variance."""

    Sigma: Array

    def __init__(self, Sigma: Any):
        self.Sigma = arguments.covariance(Sigma, "Sigma")

    @property
    def size(self) -> int:
        return len(self.Sigma)

    @property
    def entry_dof(self) -> Float[Array, ""]:
        return jnp.asarray(jnp.inf, self.Sigma.dtype)

    @property
    def entry_scale(self) -> Float[Array, " S"]:
        return jnp.sqrt(linalg.diagonal(self.Sigma))

    def mean(self) -> Float[Array, "S S"]:
        return self.Sigma

    def sample_factor(self, key: PRNGKeyArray) -> Compact:
        return linalg.cholesky(self.Sigma)

    def update(self, scatter: Array, rows: Array) -> "Columns":
        return self

    def log_marginal(self, scatter: Array, rows: Array) -> Float[Array, ""]:
        squares, half_log_det = _squares(self.Sigma, scatter)
        return -squares / 2 - rows * (half_log_det + self.size * math.log(2 * math.pi) / 2)


class Diagonal(Columns):
    """Independent columns; the variance of column j is inverse-gamma of shape n0 and rate d0[j].

    Filtering builds nothing of size S x S. Its parameters, prior or posterior, are `n` and `d`.
    """

    n: Array
    d: Array

    def __init__(self, n0: Any, d0: Any):
        self.d = arguments.above(d0, "d0", 0, ndim=1)
        self.n = arguments.above(n0, "n0", 0, self.d.dtype)

    @property
    def size(self) -> int:
        return len(self.d)

    @property
    def entry_dof(self) -> Float[Array, ""]:
        return 2 * self.n

    @property
    def entry_scale(self) -> Float[Array, " S"]:
        return jnp.sqrt(self.d / self.n)

    def mean(self) -> Float[Array, "S S"]:
        return jnp.diag(InverseGamma(self.n, self.d).mean())

    def sample_factor(self, key: PRNGKeyArray) -> Compact:
        return jnp.sqrt(InverseGamma(self.n, self.d).sample(key))

    def scatter(self, left: Float[Array, "n S"], right: Float[Array, "n S"]) -> Array:
        return jnp.sum(left * right, axis=0)

    def reduced(self, scatter: Float[Array, "S S"]) -> Array:
        return linalg.diagonal(scatter)

    def update(self, scatter: Array, rows: Array) -> "Columns":
        return eqx.tree_at(lambda c: (c.n, c.d), self, (self.n + rows / 2, self.d + scatter / 2))

    def log_marginal(self, scatter: Array, rows: Array) -> Float[Array, ""]:
        return jnp.sum(InverseGamma(self.n, self.d).log_marginal(scatter, rows))
