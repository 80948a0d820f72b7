"""Distributions of a block of rows at every step."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech._numerics import linalg
from jaxmech.distributions import student
from jaxmech.dlm.columns import Columns, variance_inflation


def _scales(row_cov: Array, column_scales: Array) -> Float[Array, "T M S"]:
    """sqrt(row variance) x column scale, for scales of shape (S,) or (T, S)."""
    variances = linalg.diagonal(row_cov)[:, :, None]
    is_zero = variances <= 0  # at a training row, rounding leaves either sign
    roots = jnp.sqrt(jnp.where(is_zero, jnp.finfo(variances.dtype).eps ** 2, variances))
    return jnp.where(is_zero, 0, roots * jnp.atleast_2d(column_scales)[:, None, :])


class Rows(eqx.Module):
    """At step t the rows are MN(`mean[t]`, `row_cov[t]`, Sigma), and Sigma follows `columns`."""

    mean: Float[Array, "T M S"]
    row_cov: Float[Array, "T M M"]
    columns: Columns

    @property
    def std(self) -> Float[Array, "T M S"]:
        """The standard deviation of each entry."""
        return _scales(self.row_cov, jnp.sqrt(self.columns.entry_variance))

    def interval(self, level: Any = 0.95) -> tuple[Float[Array, "T M S"], Float[Array, "T M S"]]:
        """The exact central interval of each entry, which is Student t."""
        quantile = student.half_width(level, self.columns.entry_dof)
        half = _scales(self.row_cov, quantile * self.columns.entry_scale)
        return self.mean - half, self.mean + half


class Forecast(eqx.Module):
    """The distribution of each Y_t given the steps before it.

    Entry (i, j) is Student t with `dof[t]` degrees of freedom, centre `mean[t, i, j]` and squared
    scale `row_cov[t, i, i] * column_scale[t, j] ** 2`. The `log_density` of the observed rows sums
    to the log evidence.
    """

    mean: Float[Array, "T N S"]
    row_cov: Float[Array, "T N N"]
    dof: Float[Array, " T"]
    column_scale: Float[Array, "T S"]
    log_density: Float[Array, " T"]

    @property
    def std(self) -> Float[Array, "T N S"]:
        """The standard deviation of each entry; inf while the degrees of freedom are 2 or fewer."""
        inflation = jnp.sqrt(variance_inflation(self.dof))
        return _scales(self.row_cov, inflation[:, None] * self.column_scale)

    def interval(self, level: Any = 0.95) -> tuple[Float[Array, "T N S"], Float[Array, "T N S"]]:
        """The exact central interval of each entry."""
        quantile = student.half_width(level, self.dof)
        half = _scales(self.row_cov, quantile[:, None] * self.column_scale)
        return self.mean - half, self.mean + half
