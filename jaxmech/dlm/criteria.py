"""Model comparison: WAIC and the posterior predictive loss. Lower is better for both.

Both are sums over steps, so they need each step's F Theta alone: N rows are drawn, used and
dropped inside one backward scan.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmech import checks
from jaxmech._numerics import linalg
from jaxmech._numerics.platforms import precise_jit
from jaxmech.checks import KeyLike
from jaxmech.dlm.filtering import Filtered
from jaxmech.dlm.sampling import colour, column_factors
from jaxmech.dlm.smoothing import map_fitted
from jaxmech.dlm.steps import Step


class WAIC(eqx.Module):
    """The widely applicable information criterion, with one term for each step.

    `value` is -2 (`lppd` - `penalty`), and the sum of `terms`. `lppd` is exact; `sampled_lppd` is
    its Monte Carlo estimate, which is biased low when a step holds many numbers.
    """

    value: Float[Array, ""]
    standard_error: Float[Array, ""]
    lppd: Float[Array, ""]
    sampled_lppd: Float[Array, ""]
    penalty: Float[Array, ""]
    terms: Float[Array, " T"]

    @checks.printed
    def __repr__(self) -> str:
        return _numbers(self, "value", "standard_error", "lppd", "sampled_lppd", "penalty")


class PredictiveLoss(eqx.Module):
    """Gelfand and Ghosh's loss: `D` is the misfit `G` plus the replicates' total variance `P`."""

    G: Float[Array, ""]
    P: Float[Array, ""]
    D: Float[Array, ""]

    @checks.printed
    def __repr__(self) -> str:
        return _numbers(self, "G", "P", "D")


def _numbers(result: eqx.Module, *names: str) -> str:
    values = [getattr(result, name) for name in names]
    if any(jnp.ndim(value) for value in values):
        return eqx.tree_pformat(result)
    parts = [f"{name}={float(value):.6g}" for name, value in zip(names, values, strict=True)]
    return f"{type(result).__name__}({', '.join(parts)})"


def _checked_draws(key: Any, filtered: Filtered, draws: Any, caller: str) -> int:
    checks.require_key(key)
    draws = checks.require_count(draws, "draws", minimum=2)
    _, rows, columns = filtered.innovations.shape
    factor = jax.eval_shape(filtered.columns.sample_factor, jax.random.key(0))
    n_bytes = 3 * draws * (rows * columns + factor.size) * filtered.mean.itemsize
    checks.require_memory(n_bytes, caller, "Take fewer `draws`.")
    return draws


def _normal(key: PRNGKeyArray, i: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    # These numbers are most of the cost, and a Monte Carlo mean gains nothing from 53 bits.
    return jax.random.normal(jax.random.fold_in(key, i), shape, jnp.float32).astype(dtype)


def waic(key: KeyLike, filtered: Filtered, draws: Any = 100) -> WAIC:
    """WAIC of the density p(Y_t | Theta_t, Sigma), with its penalty estimated from `draws` draws.

    The standard error comes from the spread of the steps that have data; it is inf if only one has.
    """
    return waic_terms(key, filtered, _checked_draws(key, filtered, draws, "dlm.waic")).total()


class WAICTerms(NamedTuple):
    """Each step's part of the WAIC."""

    lppd: Float[Array, " T"]
    sampled_lppd: Float[Array, " T"]
    penalty: Float[Array, " T"]
    has_data: Bool[Array, " T"]

    def total(self) -> WAIC:
        return _total(self)


@precise_jit
def _total(steps: WAICTerms) -> WAIC:
    terms = -2 * (steps.lppd - steps.penalty)
    count = jnp.sum(steps.has_data, dtype=terms.dtype)
    spread = jnp.sqrt(count * jnp.var(terms, ddof=1, where=steps.has_data))
    lppd, sampled, penalty = (
        part.sum() for part in (steps.lppd, steps.sampled_lppd, steps.penalty)
    )
    return WAIC(terms.sum(), jnp.where(count > 1, spread, jnp.inf), lppd, sampled, penalty, terms)


@precise_jit
def waic_terms(key: PRNGKeyArray, filtered: Filtered, draws: int) -> WAICTerms:
    column_key, state_key = jax.random.split(key)
    columns, size = filtered.columns, filtered.columns.size
    factors = column_factors(column_key, filtered, draws)
    row_constants = jax.vmap(linalg.log_det)(factors) + size * math.log(2 * math.pi) / 2
    if factors.ndim == 3:
        identity = jnp.eye(size, dtype=factors.dtype)
        whiteners = jax.vmap(lambda factor: linalg.whiten(factor, identity))(factors)
        whiteners = whiteners.reshape(draws * size, size).T
        whiten_columns = lambda rows: rows @ whiteners
    else:
        whiten_columns = lambda rows: jnp.tile(rows, (1, draws)) / factors.reshape(1, -1)

    def step_terms(i: Array, step: Step, mean: Array, cov: Array) -> tuple:
        residual = step.Y - mean
        whitener = linalg.inverse_factor(linalg.plus(cov, step.V))
        white = whitener @ residual
        exact = columns.log_marginal(columns.scatter(white, white), step.rows)
        exact += size * linalg.log_det(whitener)

        # F Theta = F h + B Z L', so that (Y - F Theta) L^-T = (Y - F h) L^-T - B Z.
        spread = linalg.times(step.noise_whitener, linalg.psd_factor(cov))
        noise = spread @ _normal(state_key, i, (len(cov), draws * size), cov.dtype)
        misfit = whiten_columns(linalg.times(step.noise_whitener, residual)) - noise
        squares = (step.observed.astype(cov.dtype) @ misfit**2).reshape(draws, size).sum(axis=1)
        log_likelihood = size * linalg.log_det(step.noise_whitener) - squares / 2
        log_likelihood -= step.rows * row_constants
        sampled = logsumexp(log_likelihood) - math.log(draws)
        return exact, sampled, jnp.var(log_likelihood, ddof=1), step.rows > 0

    return WAICTerms(*map_fitted(filtered, step_terms))


@precise_jit
def predictive_loss(filtered: Filtered) -> PredictiveLoss:
    """G, P and D over the observed entries, in closed form."""

    def step_terms(_: Array, step: Step, mean: Array, cov: Array) -> tuple[Array, Array]:
        variances = linalg.diagonal(linalg.plus(cov, step.V))
        return jnp.sum((step.Y - mean) ** 2), jnp.sum(variances, where=step.observed)

    misfit, variances = map_fitted(filtered, step_terms)
    G, P = misfit.sum(), variances.sum() * filtered.columns.entry_variance.sum()
    return PredictiveLoss(G, P, G + P)


def replicated_loss(key: KeyLike, filtered: Filtered, draws: Any = 100) -> PredictiveLoss:
    """G, P and D from the sample mean and variance of `draws` replicates of the data.

    The replicates' mean is noisy, so G exceeds its exact value by P / draws on average.
    """
    return _replicated_loss(
        key, filtered, _checked_draws(key, filtered, draws, "dlm.replicated_loss")
    )


@precise_jit
def _replicated_loss(key: PRNGKeyArray, filtered: Filtered, draws: int) -> PredictiveLoss:
    column_key, row_key = jax.random.split(key)
    factors = column_factors(column_key, filtered, draws)

    def step_terms(i: Array, step: Step, mean: Array, cov: Array) -> tuple[Array, Array]:
        white = _normal(row_key, i, (len(cov), draws * filtered.columns.size), cov.dtype)
        deviations = colour(factors, linalg.cholesky(linalg.plus(cov, step.V)) @ white)
        observed = step.observed[:, None]
        misfit = jnp.sum((step.Y - mean - deviations.mean(axis=0)) ** 2, where=observed)
        return misfit, jnp.sum(deviations.var(axis=0, ddof=1), where=observed)

    G, P = jax.tree.map(jnp.sum, map_fitted(filtered, step_terms))
    return PredictiveLoss(G, P, G + P)
