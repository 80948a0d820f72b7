"""Joint posterior draws, by the simulation smoother of Durbin and Koopman (2002).

The smoother's error on data simulated from the model has exactly the posterior's spread, across
time as well. Simulated columns are independent and share the filter's gains, so all draws run as
extra columns of one pass, and each is given its own Sigma at the end.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech import checks
from jaxmech._numerics import linalg
from jaxmech._numerics.platforms import precise_jit
from jaxmech.checks import KeyLike
from jaxmech.dlm.filtering import Filtered, advance, replay
from jaxmech.dlm.model import Steps
from jaxmech.dlm.prediction import NewRows
from jaxmech.dlm.smoothing import corrections, padded_indices, smoothed_mean
from jaxmech.dlm.steps import step_count, take


class Draws(eqx.Module):
    """Joint posterior draws of all the states and of Sigma. Index 0 of the states is Theta_0."""

    states: Float[Array, "L times p S"]
    column_cov: Float[Array, "L S S"]


def sample(key: KeyLike, filtered: Filtered, draws: Any) -> Draws:
    """Draw from p(Theta_0..T, Sigma | Y), with the states' correlation across time."""
    checks.require_key(key)
    draws = checks.require_count(draws, "draws")
    count, rows, columns = filtered.innovations.shape
    numbers = draws * columns * ((count + 1) * (3 * len(filtered.mean) + rows) + 2 * columns)
    remedy = "Take fewer `draws` at a time, or use dlm.sample_predictive, which holds no states."
    checks.require_memory(numbers * filtered.mean.itemsize, "dlm.sample", remedy)
    return Draws(*_sample(key, filtered, draws))


def sample_predictive(
    key: KeyLike, filtered: Filtered, draws: Any, *, F: Any, J: Any = None, V: Any
) -> Float[Array, "L T M S"]:
    """Draw M new rows at every step from their joint posterior predictive distribution.

    `F`, `J` and `V` are those of `predict`. No draw of the states is stored.
    """
    checks.require_key(key)
    draws, rows = checks.require_count(draws, "draws"), NewRows(filtered, F, J, V)
    count, data_rows, columns = filtered.innovations.shape
    numbers = draws * columns * (count * (3 * rows.count + data_rows) + columns)
    remedy = "Take fewer `draws` or rows at a time."
    checks.require_memory(numbers * filtered.mean.itemsize, "dlm.sample_predictive", remedy)
    rows.require_consistent(filtered)
    return _sample_predictive(key, filtered, rows, draws)


def column_factors(key: PRNGKeyArray, filtered: Filtered, draws: int) -> Array:
    """Compact Cholesky factors of posterior draws of Sigma."""
    return jax.vmap(filtered.columns.sample_factor)(jax.random.split(key, draws))


def colour(factors: Array, white: Array) -> Float[Array, "L ... S"]:
    """Split the last axis into draws, give each its column covariance, and put draws first."""
    draws, columns = factors.shape[:2]
    rows = white.reshape(-1, draws, columns).swapaxes(0, 1)
    if factors.ndim == 2:
        coloured = rows * factors[:, None, :]
    else:  # with the transposes made first, XLA uses its fast kernel
        coloured = jnp.matmul(*jax.lax.optimization_barrier((rows, factors.mT)))
    return coloured.reshape(draws, *white.shape[:-1], columns)


def _noise(key: PRNGKeyArray, factor: Array, shape: tuple[int, ...]) -> Array:
    return linalg.times(factor, jax.random.normal(key, shape, factor.dtype))


def _filtering_errors(
    key: PRNGKeyArray, steps: Steps, filtered: Filtered, draws: int
) -> tuple[Array, Callable]:
    """The error Theta - m on simulated data: its start, and the step that carries it on."""
    start_key, state_key, data_key = jax.random.split(key, 3)
    shape = len(steps.M0), draws * filtered.columns.size
    W = steps.model.W
    constant = None if W is None or step_count(W) else linalg.psd_factor(steps.cut(W, 0))

    def forward(error: Array, i: Array) -> tuple[Array, Array]:
        step = steps.at(i)
        error = linalg.times(step.G, error)
        if step.W is not None:
            factor = linalg.psd_factor(step.W) if constant is None else constant
            error += _noise(jax.random.fold_in(state_key, i), factor, shape)
        data_shape = len(step.F), shape[1]
        noise = _noise(jax.random.fold_in(data_key, i), linalg.cholesky(step.V), data_shape)
        # Filtering minus the noise, from a mean equal to the error, gives the error's recursion.
        return advance(step._replace(G=None), take(filtered.gains, i), error, -noise)

    return _noise(start_key, linalg.psd_factor(steps.model.M0), shape), forward


@precise_jit
def _sample(key: PRNGKeyArray, filtered: Filtered, draws: int) -> tuple[Array, Array]:
    column_key, error_key = jax.random.split(key)
    steps = Steps(filtered.model, filtered.Y)
    start, carry_on = _filtering_errors(error_key, steps, filtered, draws)

    def forward(error: Array, i: Array) -> tuple:
        following, innovation = carry_on(error, i)
        return following, (error, innovation)

    errors, innovations = jax.lax.scan(forward, start, padded_indices(steps))[1]
    errors += corrections(steps, filtered.gains, innovations)
    factors = column_factors(column_key, filtered, draws)
    full = jax.vmap(lambda factor: linalg.dense(factor, filtered.columns.size))(factors)
    return smoothed_mean(filtered)[None] + colour(factors, errors), full @ full.mT


@precise_jit
def _sample_predictive(key: PRNGKeyArray, filtered: Filtered, rows: NewRows, draws: int) -> Array:
    column_key, error_key, noise_key = jax.random.split(key, 3)
    steps = Steps(filtered.model, filtered.Y)
    start, carry_on = _filtering_errors(error_key, steps, filtered, draws)

    def forward(carry: tuple, i: Array) -> tuple:
        step = steps.at(i)
        mean, cov = replay(step, take(filtered.gains, i), *carry[:2])
        error, simulated = carry_on(carry[2], i)
        g, offset, noise_cov = rows.given_state(steps, step, i)
        factor = linalg.psd_factor(noise_cov)
        noise = _noise(jax.random.fold_in(noise_key, i), factor, (rows.count, error.shape[1]))
        return (mean, cov, error), (g @ mean + offset, g @ error + noise, g @ cov, simulated)

    def backward(scores: tuple, item: tuple) -> tuple:
        i, (mean, error, cross, simulated) = item
        step, gain, innovation = steps.at(i), *take((filtered.gains, filtered.innovations), i)
        smoothed = mean + cross @ scores[0], error + cross @ scores[1]
        pulled = gain.pull(step, innovation, scores[0]), gain.pull(step, simulated, scores[1])
        return jax.tree.map(step.retreat, pulled), smoothed

    stacks = jax.lax.scan(forward, (steps.m0, steps.M0, start), steps.indices)[1]
    scores = jnp.zeros_like(steps.m0), jnp.zeros_like(start)
    mean, errors = jax.lax.scan(backward, scores, (steps.indices, stacks), reverse=True)[1]
    return mean[None] + colour(column_factors(column_key, filtered, draws), errors)
