"""Closed-form prediction: of each step from the earlier ones, and of new rows from all the data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmech import checks
from jaxmech._numerics import linalg
from jaxmech._numerics.platforms import precise_jit
from jaxmech.distributions import arguments
from jaxmech.dlm.filtering import Filtered, replay
from jaxmech.dlm.model import Steps, as_covariances, as_matrices, require_same_steps
from jaxmech.dlm.rows import Forecast, Rows
from jaxmech.dlm.steps import Index, Matrices, Step, step_shape, take


def forecast(filtered: Filtered) -> Forecast:
    """One-step forecasts: the distribution of each Y_t given Y_1..t-1, missing rows included."""
    count, rows, columns = filtered.innovations.shape
    n_bytes = count * rows * (rows + columns) * filtered.mean.itemsize
    checks.require_memory(n_bytes, "dlm.forecast", "Split the rows over more steps.")
    return Forecast(*_forecast(filtered))


@precise_jit
def _forecast(filtered: Filtered) -> tuple:
    steps = Steps(filtered.model, filtered.Y)

    def forward(carry: tuple, i: Array) -> tuple:
        mean, cov, columns = carry
        step, gain, innovation = steps.at(i), *take((filtered.gains, filtered.innovations), i)
        F, V = steps.cut(steps.model.F, i), steps.cut(steps.model.V, i)
        row_cov = linalg.plus(linalg.symmetrize(F @ step.evolve(cov) @ F.T), V)
        scatter = gain.scatter(step, innovation, columns)
        log_density = columns.log_marginal(scatter, step.rows) - columns.size * gain.log_det / 2
        centre = F @ linalg.times(step.G, mean)
        result = centre, row_cov, columns.entry_dof, columns.entry_scale, log_density
        return (*replay(step, gain, mean, cov), columns.update(scatter, step.rows)), result

    return jax.lax.scan(forward, (steps.m0, steps.M0, steps.model.columns), steps.indices)[1]


class NewRows(eqx.Module):
    """Rows to predict: their regressors, their noise, and its covariance with the data's noise."""

    F: Matrices
    J: Matrices | None
    V: Matrices

    def __init__(self, filtered: Filtered, F: Any, J: Any, V: Any):
        self.F = as_matrices(F, "F", ("M", len(filtered.mean)))
        shape = filtered.innovations.shape[1], self.count
        self.J = None if J is None else as_matrices(J, "J", shape)
        self.V = as_covariances(V, "V", self.count, semi=True)
        require_same_steps(F=self.F, J=self.J, V=self.V, Y=filtered.innovations)
        if isinstance(self.F, Array):
            arguments.require_finite(self.F, "F")

    @property
    def count(self) -> int:
        return step_shape(self.F)[0]

    def given_state(self, steps: Steps, step: Step, i: Index) -> tuple[Array, Array, Array]:
        """(g, c, U): given the state and the data, the rows are MN(g Theta + c, U, Sigma)."""
        F, V = steps.cut(self.F, i), linalg.dense(steps.cut(self.V, i), self.count)
        if self.J is None:
            return F, jnp.zeros((self.count, step.Y.shape[1]), steps.dtype), V
        J = jnp.where(step.observed[:, None], steps.cut(self.J, i), 0)
        whitened = linalg.times(step.noise_whitener, J)
        weights = linalg.times(step.noise_whitener.T, whitened).T
        return F - weights @ step.F, weights @ step.Y, V - linalg.inner(whitened, whitened)

    @checks.on_values
    def require_consistent(self, filtered: Filtered) -> None:
        """Outside `jit`, check that V and J make a covariance together with the model's V."""
        failed = ~_is_consistent(filtered, self)
        if failed.any():
            raise ValueError(
                f"At step {jnp.argmax(failed)} (counted from 0) the new rows hold NaN, or "
                "[[model.V, J], [J', V]] is not positive semi-definite. Build all three from one "
                "kernel, with `J` of shape (data rows, new rows)."
            )


@precise_jit
def _is_consistent(filtered: Filtered, rows: NewRows) -> Array:
    steps = Steps(filtered.model, filtered.Y)

    def check(i: Array) -> Array:
        cov = rows.given_state(steps, steps.at(i), i)[2]
        variances = linalg.diagonal(linalg.dense(steps.cut(rows.V, i), rows.count))
        slack = jnp.finfo(steps.dtype).eps ** (1 / 3) * jnp.where(variances > 0, variances, 1)
        factor = linalg.cholesky(linalg.plus(cov, slack))
        return jnp.isfinite(factor).all() & jnp.isfinite(steps.cut(rows.F, i)).all()

    return jax.lax.map(check, steps.indices)


def predict(filtered: Filtered, *, F: Any, J: Any = None, V: Any) -> Rows:
    """The posterior predictive distribution of M new rows at every step, in closed form.

    `F` (M, p) holds their regressors, `V` (M, M) their noise covariance and `J` (N, M) the
    covariance of the data's noise with theirs. Each is one matrix, a stack or a `PerStep`.
    `J=None` is independent noise, and with `V=0` the result is the posterior of F Theta_t.
    """
    rows = NewRows(filtered, F, J, V)
    width = 2 * rows.count + len(filtered.mean) + 2 * filtered.columns.size
    n_bytes = len(filtered.innovations) * rows.count * width * filtered.mean.itemsize
    checks.require_memory(n_bytes, "dlm.predict", "Predict fewer rows at a time.")
    rows.require_consistent(filtered)
    moments = (_predict_static if filtered.model.is_static else _predict)(filtered, rows)
    return Rows(*moments, filtered.columns)


@precise_jit
def _predict_static(filtered: Filtered, rows: NewRows) -> tuple[Array, Array]:
    steps = Steps(filtered.model, filtered.Y)

    def moments(i: Array) -> tuple[Array, Array]:
        g, offset, noise = rows.given_state(steps, steps.at(i), i)
        return g @ filtered.mean + offset, linalg.symmetrize(g @ filtered.row_cov @ g.T + noise)

    return jax.lax.map(moments, steps.indices)


@precise_jit
def _predict(filtered: Filtered, rows: NewRows) -> tuple[Array, Array]:
    """Filtered moments of the rows forwards, then their smoothing corrections backwards."""
    steps = Steps(filtered.model, filtered.Y)

    def forward(carry: tuple, i: Array) -> tuple:
        step = steps.at(i)
        mean, cov = replay(step, take(filtered.gains, i), *carry)
        g, offset, noise = rows.given_state(steps, step, i)
        cross = g @ cov
        return (mean, cov), (g @ mean + offset, cross @ g.T + noise, cross)

    def backward(carry: tuple, item: tuple) -> tuple:
        (score, information), (i, (mean, cov, cross)) = carry, item
        step, gain, innovation = steps.at(i), *take((filtered.gains, filtered.innovations), i)
        moments = mean + cross @ score, linalg.symmetrize(cov - cross @ information @ cross.T)
        score = step.retreat(gain.pull(step, innovation, score))
        return (score, step.retreat_information(gain.pull_information(step, information))), moments

    stacks = jax.lax.scan(forward, (steps.m0, steps.M0), steps.indices)[1]
    start = jnp.zeros_like(steps.m0), jnp.zeros_like(steps.M0)
    return jax.lax.scan(backward, start, (steps.indices, stacks), reverse=True)[1]
