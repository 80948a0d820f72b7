"""Judging candidates by their free-running error on left-out runs, and weighing them."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech import checks
from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech.emulator.models.member import Candidate
from jaxmech.gp.folds import Folds

_JUDGED_OUTPUTS = 2000
_LEAST_WEIGHT = 0.1  # below this a candidate is not worth its cost at every prediction
_LEAST_GAIN = 0.95  # learnt dynamics must bring the error below this share of the linear lags'
_RIDGE = 0.1  # of the diagonal, which spreads the weight over candidates that are about equal


class Choice(eqx.Module):
    """What `fit` tried, each candidate's left-out error and weight, and what it passed over.

    Errors are root mean squares, in units of the outputs' spread between runs.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    errors: Float[Array, " candidates"]
    weights: Float[Array, " candidates"]
    passed_over: tuple[str, ...] = eqx.field(static=True)


class Stack(NamedTuple):
    """Candidates, with weights that were chosen without each fold and lastly on all runs."""

    candidates: list[Candidate]
    weights: Float[Array, "folds_and_one candidates"]
    choice: Choice | None

    @classmethod
    def of(
        cls, tried: dict[str, Candidate], folds: Folds, passed_over: Sequence[str] = ()
    ) -> "Stack":
        candidates = list(tried.values())
        dynamic = np.array([candidate.member.dynamics is not None for candidate in candidates])
        # Under a trace no run can be set aside, so dynamics see the twins of the run they predict.
        unfair = np.False_
        if checks.is_traced(folds):
            unfair = folds.together.sum() > len(folds.group)
        weights, last, errors = weigh([c.errors for c in candidates], dynamic, unfair, folds)
        choice = Choice(tuple(tried), errors, last, tuple(passed_over))
        return cls(candidates, weights, choice if len(tried) > 1 or passed_over else None)


def _simplex_weights(products: Float[Array, "n K K"], allowed: Bool[Array, " K"]) -> Array:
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
    weights = jnp.where(weights < jnp.minimum(_LEAST_WEIGHT, weights.max()), 0, weights)
    return weights / weights.sum()


def _run_errors(products: Float[Array, "n K K"], weights: Float[Array, " K"]) -> Float[Array, " n"]:
    return jnp.sqrt(jnp.maximum(products @ weights @ weights, 0) + 1e-200)


@quick_jit
def weigh(
    errors: list[Array], dynamic: Any, unfair: Any, folds: Folds
) -> tuple[Float[Array, "folds_and_one K"], Float[Array, " K"], Float[Array, " K"]]:
    """Weights on the simplex without each fold and from all runs; the last; and each one's error.

    The `dynamic` candidates get none if their errors are `unfair`, or if they gain too little.
    """
    outputs = spread_subset(errors[0].shape[2], _JUDGED_OUTPUTS)
    stacked = jnp.stack([e[..., outputs].reshape(len(e), -1) for e in errors], axis=1).astype(float)
    products = stacked @ stacked.mT / stacked.shape[2]
    lags = jnp.where(dynamic.all(), True, ~dynamic)

    def choose(used: Array) -> Array:
        own = products * used[:, None, None]
        both = jax.vmap(_simplex_weights, (None, 0))(own, jnp.stack([lags, lags | ~unfair]))
        without, with_dynamics = jax.vmap(_run_errors, (None, 0))(own, both)
        typical = with_dynamics.sum() < _LEAST_GAIN * without.sum()
        return both[(typical & (with_dynamics @ with_dynamics < without @ without)).astype(int)]

    weights = jax.vmap(choose)(folds.training[:, folds.judged])
    return (
        weights,
        weights[-1],
        jnp.sqrt(jnp.diag(products.sum(axis=0)) / folds.real[folds.judged].sum()),
    )
