"""Stacking (Wolpert, 1992; Breiman, 1996): weights from the errors on held-out runs."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import linalg
from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech.gp.folds import Folds

_HELD_OUT_OUTPUTS = 2000
_RIDGE = 0.1  # of the diagonal, which spreads the weight over candidates that are about equal


def _simplex_weights(
    products: Float[Array, "n K K"], allowed: Bool[Array, " K"], least: float
) -> Array:
    """Weights that minimise the sum of the runs' errors, so that one wild run does not decide."""
    count = len(allowed)
    products += _RIDGE * products * jnp.eye(count)[None]
    pairs = jnp.asarray(list(itertools.combinations(range(count), 2)) * 40, int).reshape(-1, 2)

    def trade(weights: Array, pair: Array) -> tuple[Array, None]:
        pooled = jnp.tensordot(1 / _run_errors(products, weights), products, axes=1)
        direction = jax.nn.one_hot(pair[0], count) - jax.nn.one_hot(pair[1], count)
        step = -(direction @ pooled @ weights) / (direction @ pooled @ direction + 1e-300)
        step = jnp.clip(step, -weights[pair[0]], weights[pair[1]]) * allowed[pair].all()
        return weights + step * direction, None

    weights = jax.lax.scan(trade, allowed / allowed.sum(), pairs)[0]
    weights = jnp.where(weights < jnp.minimum(least, weights.max()), 0, weights)
    return weights / weights.sum()


def _run_errors(products: Float[Array, "n K K"], weights: Float[Array, " K"]) -> Float[Array, " n"]:
    return jnp.sqrt(jnp.maximum(products @ weights @ weights, 0) + 1e-200)


@quick_jit
def weigh(
    errors: list[Array],
    dynamic: Any,
    unfair: Any,
    folds: Folds,
    least_weight: float,
    least_gain: float,
    relative: bool,
) -> tuple[Float[Array, "folds_and_one K"], Float[Array, " K"]]:
    """Weights on the simplex without each fold and lastly from all runs, and each one's error.

    The `dynamic` candidates get none if their errors are `unfair`, or if they gain too little. If
    errors are `relative`, a run counts no less for being easy to predict.
    """
    outputs = spread_subset(errors[0].shape[2], _HELD_OUT_OUTPUTS)

    def of_run(own: list[Array]) -> Float[Array, "K K"]:
        stacked = jnp.stack([error[:, outputs].ravel() for error in own]).astype(float)
        return stacked @ stacked.T / stacked.shape[1]

    products = map_each(of_run, errors)  # all at once, they would be a forced fit's peak of memory
    sizes = jnp.sqrt(jnp.diag(products.sum(axis=0)) / folds.real[folds.held_out].sum())
    if relative:
        products /= jnp.exp(jnp.log(linalg.diagonal(products) + 1e-100).mean(axis=1))[:, None, None]
    lags = jnp.where(dynamic.all(), True, ~dynamic)

    def choose(used: Array) -> Array:
        own = products * used[:, None, None]
        both = jax.vmap(_simplex_weights, (None, 0, None))(
            own, jnp.stack([lags, lags | ~unfair]), least_weight
        )
        without, with_dynamics = jax.vmap(_run_errors, (None, 0))(own, both)
        typical = with_dynamics.sum() < (1 - least_gain) * without.sum()
        return both[(typical & (with_dynamics @ with_dynamics < without @ without)).astype(int)]

    weights = jax.vmap(choose)(folds.training[:, folds.held_out])
    return weights, sizes
