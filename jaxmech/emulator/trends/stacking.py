"""Judging candidate regressors by free-running error on left-out runs, and combining them."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.emulator.kriging.weights import Kriging, krige, spread_subset
from jaxmech.emulator.scaling import cell_range, column_scale
from jaxmech.emulator.trends.base import Dynamics, Trend, judged_runs

_JUDGED_OUTPUTS = 2000
_LEAST_WEIGHT = 0.15  # below this a candidate is not worth its cost at every prediction
_LEAST_GAIN = 0.9  # a stack must bring the error below this share of the linear lags'
_DECISIVE_GAIN = 0.01  # at this share of their error, no other candidate is tried


class KrigedTrend(Trend):
    """The free-running mean of linear lags, as a member of a stack."""

    kriging: Kriging
    values: Float[Array, "N T S"]

    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        return krige(self.kriging.weights(x), self.values)

    def select(self, columns: np.ndarray) -> "KrigedTrend":
        return KrigedTrend(self.kriging, self.values[..., columns])


class Choice(eqx.Module):
    """What `fit` tried, each candidate's left-out error and weight, and what it passed over.

    Errors are root mean squares, in units of the outputs' spread.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    errors: Float[Array, " candidates"]
    weights: Float[Array, " candidates"]
    passed_over: tuple[str, ...] = eqx.field(static=True)


@quick_jit
def _errors(left_out: Float[Array, "n T S"], y: Float[Array, "N T S"]) -> Float[Array, "n cells"]:
    outputs = spread_subset(y.shape[2], _JUDGED_OUTPUTS)
    truth = y[:, :, outputs][judged_runs(len(y))]
    errors = (left_out[:, :, outputs] - truth) / column_scale(y)[None, None, outputs]
    errors = jnp.where(cell_range(truth)[None] > 0, errors, 0)
    return jnp.nan_to_num(errors, nan=1e6, posinf=1e6, neginf=-1e6).reshape(len(errors), -1)


@quick_jit
def left_out_kriging(kriging: Kriging, y: Float[Array, "N T S"]) -> Float[Array, "n T S"]:
    """Each judged run, kriged from the others."""
    return krige(kriging.left_out(judged_runs(len(y)))[0], y)


@quick_jit
def stack(errors: Sequence[Float[Array, "n cells"]]) -> tuple[Array, Array]:
    """Weights on the simplex, and each candidate's error. The first is the one to beat.

    The weights minimise the sum over runs of each run's root mean square error, so that one wild
    run does not decide alone.
    """
    stacked, count = jnp.stack(list(errors)), len(errors)
    products = jnp.einsum("anc,bnc->nab", stacked, stacked) / stacked.shape[2]
    pairs = jnp.asarray(list(itertools.combinations(range(count), 2)) * 100, int).reshape(-1, 2)

    def run_errors(weights: Array) -> Array:
        return jnp.sqrt(jnp.maximum(products @ weights @ weights, 0) + 1e-300)

    def trade(weights: Array, pair: Array) -> tuple[Array, None]:
        pooled = jnp.tensordot(1 / run_errors(weights), products, axes=1)
        direction = jax.nn.one_hot(pair[0], count) - jax.nn.one_hot(pair[1], count)
        step = -(direction @ pooled @ weights) / (direction @ pooled @ direction + 1e-300)
        return weights + jnp.clip(step, -weights[pair[0]], weights[pair[1]]) * direction, None

    weights = jax.lax.scan(trade, jnp.full(count, 1 / count), pairs)[0]
    weights = jnp.where(weights < _LEAST_WEIGHT, 0, weights)
    weights /= weights.sum()
    first = jax.nn.one_hot(0, count)
    typical = run_errors(weights).sum() < _LEAST_GAIN * run_errors(first).sum()
    overall = jnp.sum(run_errors(weights) ** 2) < jnp.sum(run_errors(first) ** 2)
    return jnp.where(typical & overall, weights, first), jnp.sqrt(jnp.diag(products.mean(axis=0)))


class Member(eqx.Module):
    """A trend in a stack, with the regressors that it came from (None for linear lags)."""

    dynamics: Dynamics | None
    trend: Trend
    weight: Float[Array, ""]


def relearn(member: Member, x: Array, y: Array) -> tuple[Member, Float[Array, "n T S"]]:
    """The member on other runs with its hyperparameters kept, and its left-out paths."""
    if member.dynamics is None:
        trend = KrigedTrend(member.trend.kriging.moved_to(x), y)
        return Member(None, trend, member.weight), left_out_kriging(trend.kriging, y)
    trend, left_out = member.dynamics.learn(x, y, member.trend)
    return Member(member.dynamics, trend, member.weight), left_out


def compete(
    candidates: Sequence[Dynamics], lags: str, kriging: Kriging, x: Array, y: Array, bar
) -> tuple[list[tuple[Member, Array]], Choice]:
    """Try each candidate against linear lags, which are called `lags` and use `kriging`.

    Gives the members that earn a weight, with their left-out paths; none if linear lags win. Under
    `jit` nothing can be skipped or dropped, so every candidate stays, if only with no weight.
    """
    eager = not checks.is_traced(x, y)
    tried: list[tuple[Dynamics | None, Trend, Array]] = [
        (None, KrigedTrend(kriging, y), left_out_kriging(kriging, y))
    ]
    errors, passed_over, decided = [_errors(tried[0][2], y)], [], False
    for dynamics in candidates:
        reason = dynamics.obstacle(len(y), y.shape[1], y.shape[2], x.shape[1])
        if reason is None and decided:
            reason = "an earlier candidate left almost no error"
        if reason is None and eager and not dynamics.is_promising(y):
            reason = "the outputs do not have its shape"
        if reason is None:
            tried.append((dynamics, *dynamics.learn(x, y)))
            errors.append(_errors(tried[-1][2], y))
            norms = [np.linalg.norm(errors[k]) for k in (-1, 0)] if eager else [1.0, 1.0]
            decided = norms[0] < _DECISIVE_GAIN * norms[1]
        else:
            passed_over.append(f"{dynamics!r}: {reason}")
        bar.update(1)

    weights, scores = stack(errors)
    names = (lags, *(repr(dynamics) for dynamics, _, _ in tried[1:]))
    choice = Choice(names, scores, weights, tuple(passed_over))
    shares = np.asarray(weights) if eager else weights
    # Linear lags alone need no trend, since they model whatever the trends leave.
    shares = shares * (shares[0] < 1)
    members = [
        (Member(dynamics, trend, jnp.asarray(shares[k])), left_out)
        for k, (dynamics, trend, left_out) in enumerate(tried)
        if not eager or shares[k] > 0
    ]
    return members, choice
