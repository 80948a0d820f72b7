"""A matrix normal with a random column covariance: the joint laws and their marginals."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics import linalg
from jaxmech.distributions import arguments, matrix_normal
from jaxmech.distributions.base import Distribution
from jaxmech.distributions.inverse_wishart import InverseGamma, InverseWishart


class MNIW(Distribution):
    """The pair (Theta, Sigma), with Sigma ~ IW(n, D) and Theta | Sigma ~ MN(m, M, Sigma)."""

    m: Array
    M: Array
    columns: InverseWishart

    def __init__(self, m: Any, M: Any, n: Any, D: Any):
        self.M, self.columns = arguments.covariance(M, "M"), InverseWishart(n, D)
        self.m = arguments.location(m, self.M, self.columns.D, "D")

    def log_density(self, value: Any) -> Float[Array, "..."]:
        """The log density of a pair (Theta, Sigma), or of each along their leading axes."""
        theta, Sigma = arguments.pair(value, "(Theta, Sigma)", self.m.shape)
        prior = self.columns.log_density(Sigma)
        given = jnp.vectorize(
            lambda x, cov: matrix_normal.log_density(x, self.m, self.M, cov),
            signature="(p,s),(s,s)->()",
        )(theta, Sigma)
        return jnp.where(prior == -jnp.inf, prior, prior + given)

    def _draw(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        column_key, row_key = jax.random.split(key)
        factor = self.columns.sample_factor(column_key)
        return matrix_normal.draw(row_key, self.m, self.M, factor), factor @ factor.T

    def mean(self) -> tuple[Array, Array]:
        """The means of Theta and of Sigma."""
        return self.m, self.columns.mean()

    def variance(self) -> tuple[Array, Array]:
        """The variances of the entries of Theta and of Sigma."""
        return matrix_normal.entry_variance(self.M, self.columns.mean()), self.columns.variance()


class MNIG(Distribution):
    """The pair (Theta, s), with s ~ IG(shape n, rate d) and Theta | s ~ MN(m, M, s R)."""

    m: Array
    M: Array
    scale: InverseGamma
    R: Array

    def __init__(self, m: Any, M: Any, n: Any, d: Any, R: Any):
        self.M, self.R = arguments.covariance(M, "M"), arguments.covariance(R, "R")
        self.m = arguments.location(m, self.M, self.R, "R")
        dtype = self.R.dtype
        self.scale = InverseGamma(
            arguments.above(n, "n", 0, dtype), arguments.above(d, "d", 0, dtype)
        )

    def log_density(self, value: Any) -> Float[Array, "..."]:
        """The log density of a pair (Theta, s), or of each along their leading axes."""
        theta, scale = arguments.pair(value, "(Theta, s)", self.m.shape)
        prior = self.scale.log_density(scale)
        given = jnp.vectorize(
            lambda x, s: matrix_normal.log_density(x, self.m, self.M, s * self.R),
            signature="(p,s),()->()",
        )(theta, scale)
        return jnp.where(prior == -jnp.inf, prior, prior + given)

    def _draw(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        scale_key, row_key = jax.random.split(key)
        scale = self.scale.sample(scale_key)
        factor = jnp.sqrt(scale) * linalg.cholesky(self.R)
        return matrix_normal.draw(row_key, self.m, self.M, factor), scale

    def mean(self) -> tuple[Array, Array]:
        """The means of Theta and of s."""
        return self.m, self.scale.mean()

    def variance(self) -> tuple[Array, Array]:
        """The variances of the entries of Theta, and of s."""
        entries = self.scale.mean() * matrix_normal.entry_variance(self.M, self.R)
        return entries, self.scale.variance()


class HyperT(Distribution):
    """Theta under MNIW(m, M, n, D), with Sigma integrated out.

    Entry (i, j) is Student t with n - S + 1 degrees of freedom and squared scale
    M_ii D_jj / (n - S + 1).
    """

    joint: MNIW

    def __init__(self, m: Any, M: Any, n: Any, D: Any):
        self.joint = MNIW(m, M, n, D)

    def log_density(self, value: Any) -> Float[Array, "..."]:
        """The log density of each p x S matrix."""
        joint = self.joint

        def one(x: Array) -> Array:
            rows, log_jacobian = matrix_normal.whiten_rows(x, joint.m, joint.M)
            return log_jacobian + joint.columns.log_marginal(linalg.inner(rows, rows), len(rows))

        return arguments.over_matrices(one, value, joint.m.shape)

    def _draw(self, key: PRNGKeyArray) -> Float[Array, "p S"]:
        return self.joint._draw(key)[0]

    def mean(self) -> Float[Array, "p S"]:
        """The centre m, which is the mean if n > S."""
        return self.joint.m

    def variance(self) -> Float[Array, "p S"]:
        """M_ii D_jj / (n - S - 1) for each entry; inf unless n > S + 1."""
        return self.joint.variance()[0]


class ScalarHyperT(Distribution):
    """Theta under MNIG(m, M, n, d, R), with s integrated out: a t with 2 n degrees of freedom."""

    joint: MNIG

    def __init__(self, m: Any, M: Any, n: Any, d: Any, R: Any):
        self.joint = MNIG(m, M, n, d, R)

    def log_density(self, value: Any) -> Float[Array, "..."]:
        """The log density of each p x S matrix."""
        joint = self.joint
        factor = linalg.cholesky(joint.R)

        def one(x: Array) -> Array:
            rows, log_jacobian = matrix_normal.whiten_rows(x, joint.m, joint.M)
            squares = jnp.sum(linalg.whiten(factor, rows.T) ** 2)
            log_jacobian -= len(rows) * linalg.log_det(factor)
            return log_jacobian + joint.scale.log_marginal(squares, rows.size)

        return arguments.over_matrices(one, value, joint.m.shape)

    def _draw(self, key: PRNGKeyArray) -> Float[Array, "p S"]:
        return self.joint._draw(key)[0]

    def mean(self) -> Float[Array, "p S"]:
        """The centre m, which is the mean if n > 1/2."""
        return self.joint.m

    def variance(self) -> Float[Array, "p S"]:
        """M_ii R_jj d / (n - 1) for each entry; inf unless n > 1."""
        return self.joint.variance()[0]
