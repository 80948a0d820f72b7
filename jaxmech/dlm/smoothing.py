"""Smoothing: the states, and the fitted rows, given all the data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics import linalg
from jaxmech._numerics.platforms import precise_jit
from jaxmech.dlm.columns import Columns
from jaxmech.dlm.filtering import Filtered, replay
from jaxmech.dlm.gains import Gain
from jaxmech.dlm.model import Steps
from jaxmech.dlm.rows import Rows
from jaxmech.dlm.steps import take


class Smoothed(eqx.Module):
    """Given all the data, Theta_t is MN(`mean[t]`, `row_cov[t]`, Sigma) for t = 0..T."""

    mean: Float[Array, "times p S"]
    row_cov: Float[Array, "times p p"]
    columns: Columns


def smooth(filtered: Filtered) -> Smoothed:
    """The marginal posterior of every state. Index 0 is Theta_0.

    It holds a p x p matrix for each step; `smoothed_mean`, `fitted` and `predict` do not.
    """
    size, count = len(filtered.mean), len(filtered.innovations) + 1
    n_bytes = count * (2 * size**2 + filtered.mean.size) * filtered.mean.itemsize
    checks.require_memory(n_bytes, "dlm.smooth", "Use dlm.smoothed_mean, fitted or predict.")
    return Smoothed(smoothed_mean(filtered), _smoothed_cov(filtered), filtered.columns)


def smoothed_mean(filtered: Filtered) -> Float[Array, "times p S"]:
    """The posterior mean of every state, of shape (T + 1, p, S). Index 0 is Theta_0."""
    n_bytes = (len(filtered.innovations) + 1) * filtered.mean.size * filtered.mean.itemsize
    checks.require_memory(n_bytes, "dlm.smoothed_mean", "Use dlm.fitted or dlm.predict.")
    return (_mean_by_increments if filtered.model.G is None else _mean_by_replay)(filtered)


@precise_jit
def _mean_by_increments(filtered: Filtered) -> Array:
    """With G = I the smoothed increment is W r, so one backward pass from Theta_T is enough."""
    steps = Steps(filtered.model, filtered.Y)

    def backward(carry: tuple, t: Array) -> tuple:
        mean, score = carry
        i = jnp.maximum(t - 1, 0)  # a pass too many saves copying the stack to add Theta_0
        step = steps.at(i)
        if step.W is None:
            return carry, mean
        score = take(filtered.gains, i).pull(step, take(filtered.innovations, i), score)
        return (mean - linalg.times(step.W, score), score), mean

    start = filtered.mean, jnp.zeros_like(filtered.mean)
    return jax.lax.scan(backward, start, jnp.arange(steps.count + 1), reverse=True)[1]


@precise_jit
def _mean_by_replay(filtered: Filtered) -> Array:
    """m + M r. Summing increments would let a G that expands blow rounding errors up."""
    steps = Steps(filtered.model, filtered.Y)
    scores = _scores(steps, filtered.gains, filtered.innovations)
    return _with_filtered(steps, filtered.gains, lambda mean, cov, r: mean + cov @ r, scores)


def padded_indices(steps: Steps) -> Array:
    """Indices for a forward scan that emits its carry at t = 0..T; the last step is repeated."""
    return jnp.minimum(jnp.arange(steps.count + 1), steps.count - 1)


def _backward_stack(steps: Steps, pull: Callable, zero: Array) -> Array:
    """What `pull(i, value)` carries back from the later steps to each of t = 0..T."""

    def backward(value: Array, t: Array) -> tuple[Array, Array]:
        return pull(jnp.maximum(t - 1, 0), value), value

    return jax.lax.scan(backward, zero, jnp.arange(steps.count + 1), reverse=True)[1]


def _with_filtered(steps: Steps, gains: Gain, combine: Callable, stack: Array) -> Array:
    """`combine(m_t, M_t, stack[t])` for t = 0..T."""

    def forward(moments: tuple, item: tuple) -> tuple:
        i, value = item
        return replay(steps.at(i), take(gains, i), *moments), combine(*moments, value)

    return jax.lax.scan(forward, (steps.m0, steps.M0), (padded_indices(steps), stack))[1]


def _scores(steps: Steps, gains: Gain, innovations: Array) -> Array:
    def pull(i: Array, score: Array) -> Array:
        step = steps.at(i)
        return step.retreat(take(gains, i).pull(step, take(innovations, i), score))

    zero = jnp.zeros((len(steps.M0), innovations.shape[-1]), steps.dtype)
    return _backward_stack(steps, pull, zero)


def corrections(steps: Steps, gains: Gain, innovations: Array) -> Float[Array, "times p columns"]:
    """Smoothed minus filtered means at t = 0..T, for innovations with any number of columns."""
    scores = _scores(steps, gains, innovations)
    return _with_filtered(steps, gains, lambda _, cov, score: cov @ score, scores)


@precise_jit
def _smoothed_cov(filtered: Filtered) -> Array:
    steps = Steps(filtered.model, filtered.Y)
    if filtered.model.is_static:
        return jnp.broadcast_to(filtered.row_cov, (steps.count + 1, *steps.M0.shape))

    def pull(i: Array, information: Array) -> Array:
        step = steps.at(i)
        return step.retreat_information(take(filtered.gains, i).pull_information(step, information))

    def combine(_: Array, cov: Array, information: Array) -> Array:
        return linalg.symmetrize(cov - cov @ information @ cov)

    information = _backward_stack(steps, pull, jnp.zeros_like(steps.M0))
    return _with_filtered(steps, filtered.gains, combine, information)


def map_fitted(filtered: Filtered, function: Callable) -> Any:
    """Stack `function(i, step, F h, F H F')` over the steps, storing nothing else."""
    steps = Steps(filtered.model, filtered.Y)

    def backward(carry: tuple, i: Array) -> tuple:
        score, information = carry
        step, gain, innovation = steps.at(i), *take((filtered.gains, filtered.innovations), i)
        mean = gain.fitted_mean(step, innovation, score)
        cov, information = gain.fitted_cov(step, information)
        score = gain.pull(step, innovation, score)
        carry = step.retreat(score), step.retreat_information(information)
        return carry, function(i, step, mean, cov)

    start = jnp.zeros_like(filtered.mean), jnp.zeros_like(filtered.row_cov)
    return jax.lax.scan(backward, start, steps.indices, reverse=True)[1]


def fitted(filtered: Filtered) -> Rows:
    """The posterior of F_t Theta_t at the model's own rows, without the noise V.

    The mean is NaN in a missing row, whose regressors are ignored; `predict` fills such rows in.
    """
    count, rows, columns = filtered.innovations.shape
    n_bytes = count * rows * (rows + columns) * filtered.mean.itemsize
    checks.require_memory(n_bytes, "dlm.fitted", "Use dlm.predict on fewer rows at a time.")
    return Rows(*_fitted(filtered), filtered.columns)


@precise_jit
def _fitted(filtered: Filtered) -> tuple[Array, Array]:
    return map_fitted(
        filtered, lambda _, step, mean, cov: (jnp.where(step.observed[:, None], mean, jnp.nan), cov)
    )
