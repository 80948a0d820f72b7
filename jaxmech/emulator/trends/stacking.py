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
from jaxmech.emulator import scales
from jaxmech.emulator.folds import Folds
from jaxmech.emulator.scales import Power
from jaxmech.emulator.trends.base import Dynamics
from jaxmech.emulator.trends.member import Candidate, Training

_JUDGED_OUTPUTS = 2000
_LEAST_WEIGHT = 0.1  # below this a candidate is not worth its cost at every prediction
_LEAST_GAIN = 0.95  # learnt dynamics must bring the error below this share of the linear lags'
_DECISIVE_GAIN = 0.01  # at this share of their error, no other candidate is tried
_CONTENDS = 1.5  # beyond this multiple, dynamics are not tried on a second scale
_SCALE_GAIN = 0.9  # at this share of the error on the outputs' own scale, dynamics take another
_FEWEST_RUNS_FOR_COMPONENTS = 25
_RIDGE = 0.1  # of the diagonal, which spreads the weight over candidates that are about equal
_POWERS = {"square root": 0.5, "logarithm": 0.0}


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


def _size(candidate: Candidate) -> float:
    return float(np.linalg.norm(np.asarray(candidate.errors)))


def _other_scales(runs: Training) -> dict[str, Power]:
    """The scales to try beside the outputs' own; none if every output is negative somewhere."""
    found = {
        n: scales.power_scale(runs.y, jax.device_put(np.float64(p))) for n, p in _POWERS.items()
    }
    curved = checks.is_traced(runs) or (np.asarray(found["logarithm"].power) < 1).any()
    return found if curved else {}


def compete(
    runs: Training, lags: str, dynamics: Sequence[Dynamics], pinned: bool, rescale: bool, bar: Any
) -> Stack:
    """Try linear lags, which are called `lags`, and each of the `dynamics`.

    If `pinned`, the one kind of dynamics serves alone. With `rescale`, other scales are tried too.
    Under `jit` nothing can be skipped, and the dynamics stay on the outputs' own scale.
    """
    eager, alone = not checks.is_traced(runs), pinned and bool(dynamics)
    learns_kernel = runs.tuner.settings.kernel.range is None
    rescale &= learns_kernel and not (alone and not (eager and dynamics[0].takes_any_scale))
    on_scale: dict[str, Any] = {"": None}
    on_scale |= {f", {n}": scale for n, scale in (_other_scales(runs) if rescale else {}).items()}
    tried, passed_over, likeliest = {}, [], ""
    if not alone or len(on_scale) > 1:
        kriged = runs.kriged(list(on_scale.values()))
        tried = {lags + name: own for name, own in zip(on_scale, kriged, strict=True)}
    if eager and tried:
        sizes = {n: _size(tried[lags + n]) * (1 if n else _SCALE_GAIN) for n in on_scale}
        likeliest = min(sizes, key=sizes.__getitem__)
    to_beat = min(map(_size, tried.values()), default=0.0) if eager else 0.0
    if alone:
        tried = {}
    elif learns_kernel and len(runs.y) >= _FEWEST_RUNS_FOR_COMPONENTS:
        for name in [name for name in on_scale if "root" not in name]:
            tried[f"{lags} by component{name}"] = runs.by_component(on_scale[name])
    bar.update(1)

    decided = False
    for kind in dynamics:
        sites = len(runs.tuner.folds.leaders()[0]) if eager else len(runs.y)
        reason = kind.obstacle(sites, runs.y.shape[1], runs.y.shape[2], runs.tuner.x.shape[1])
        if reason is not None and alone:
            raise ValueError(
                f"`regressors` is {kind!r}, which cannot serve here: {reason}. Leave `regressors` "
                "out to have suitable ones chosen."
            )
        if reason is None and decided:
            reason = "an earlier candidate left almost no error"
        if (
            reason is None
            and eager
            and not alone
            and not kind.is_promising(runs.y, runs.tuner.folds)
        ):
            reason = "the outputs do not have its shape"
        if reason is None:
            # The scale that suits the lags need not suit the dynamics, so a contender gets both.
            for scale in dict.fromkeys([likeliest if kind.takes_any_scale else "", ""]):
                name = repr(kind) + scale
                while name in tried:
                    name += "'"
                tried[name] = runs.dynamic(kind, on_scale[scale])
                decided = eager and not alone and _size(tried[name]) < _DECISIVE_GAIN * to_beat
                if decided or (eager and _size(tried[name]) > _CONTENDS * to_beat):
                    break
        else:
            passed_over.append(f"{kind!r}: {reason}")
        bar.update(1)
    return Stack.of(tried, runs.tuner.folds, passed_over)
