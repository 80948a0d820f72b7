"""Scores of any quantity that a user works out from a whole run, such as its peak."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.data.arrays import as_numpy
from jaxmech.data.labelled_array import LabelledArray
from jaxmech.data.labels import Labels, shown
from jaxmech.surrogate.scores import Breakdown, Scores

_MOST_DRAWS, _FEWEST_DRAWS, _NUMBERS_AT_ONCE = 200, 40, 20_000_000
_ROUNDING = 1e-9


def score(
    of: Any,
    truth: Float[Array, "M T *space"],
    draw: Callable,
    labels: Labels | None,
    rows: Any,
    level: float,
) -> Scores:
    """`draw(k, n)` gives n draws of run k. Each of the quantity's components counts as a time."""
    if not callable(of):
        raise TypeError(f"`of` must be a function such as lambda run: run.max(), but is {of!r}.")
    checks.require_level(level)
    count = int(np.clip(_NUMBERS_AT_ONCE // truth[0].size, _FEWEST_DRAWS, _MOST_DRAWS))
    if checks.is_traced(truth):
        each = lambda runs: jax.vmap(lambda run: jnp.array(of(run), float).ravel())(
            shown(runs, labels, 1)
        )
        drawn = jax.lax.map(lambda k: each(draw(k, count)), jnp.arange(len(truth)))
    else:
        each = lambda runs: _in_turn(of, np.asarray(shown(runs, labels, 1)), labels)
        drawn = np.array([each(draw(jnp.asarray(k), count)) for k in range(len(truth))])
    return _scores(each(truth), drawn, jnp.asarray(rows), float(level))


def _in_turn(of: Callable, runs: np.ndarray, labels: Labels | None) -> np.ndarray:
    found = (of(LabelledArray.of(run, labels, None)) for run in runs)
    values = np.array([as_numpy(own, "of(run)").ravel() for own in found], float)
    if not np.isfinite(values).all():
        raise ValueError(
            "`of` gave NaN or inf. If some outputs are masked, use a function such as np.nanmax."
        )
    return values


@quick_jit
def _scores(
    truth: Float[Array, "M Q"], draws: Float[Array, "M n Q"], rows: Array, level: float
) -> Scores:
    draws, count = jnp.sort(draws, axis=1), draws.shape[1]
    low, high = jnp.quantile(draws, jnp.array([1 - level, 1 + level]) / 2, axis=1)
    # Half the mean gap between two different draws, from their order.
    spread = (2 * jnp.arange(count) - count + 1) @ draws / (count * (count - 1))
    crps, slack = jnp.abs(draws - truth[:, None]).mean(axis=1) - spread, _ROUNDING * jnp.abs(truth)
    held = (low - slack <= truth) & (truth <= high + slack)
    terms = (truth - draws.mean(axis=1)) ** 2, crps, held, high - low

    def over(axis: int | None) -> tuple[Array, Array, Array, Array]:
        squares, crps, held, width = (own.mean(axis, float) for own in terms)
        return jnp.sqrt(squares), crps, held, width

    means = jnp.stack([draws.mean(), truth.mean()])
    return Scores(*over(None), Breakdown(*over(0)), Breakdown(*over(1)), rows, level, {}, means)
