"""Which candidates `fit` tries, on which scales, and which it passes over."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmech import checks
from jaxmech.emulator.models.base import Dynamics
from jaxmech.emulator.models.flow_map import FlowMap
from jaxmech.emulator.models.fronts import Fronts
from jaxmech.emulator.models.member import Candidate, Training
from jaxmech.emulator.models.rate_law import RateLaw
from jaxmech.emulator.models.stacking import Stack
from jaxmech.surrogate import scales
from jaxmech.surrogate.scales import Power

_POWERS = {"square root": 0.5, "logarithm": 0.0}
_HIDDEN_STATE_OUTPUTS = 3  # so few outputs may well hide part of the state
_FEWEST_RUNS_FOR_COMPONENTS = 25
_DECISIVE_GAIN = 0.01  # at this share of the linear lags' error, no other candidate is tried
_CONTENDS = 1.5  # beyond this multiple, dynamics are not tried on a second scale
_SCALE_GAIN = 0.9  # at this share of the error on the outputs' own scale, dynamics take another
# A pilot is rougher than the dynamics that it stands for, so it may err by these multiples of the
# linear lags' error, and of the best dynamics' so far.
_PILOT_OVER_LAGS, _PILOT_OVER_BEST = 3.0, 6.0


def default_dynamics(outputs: int) -> tuple[Dynamics, ...]:
    """What `fit` tries beside linear lags, the likeliest to be decisive first."""
    second_lag = (FlowMap(2),) if outputs <= _HIDDEN_STATE_OUTPUTS else ()
    return RateLaw(), Fronts(), FlowMap(), *second_lag


def _size(candidate: Candidate) -> float:
    return float(np.linalg.norm(np.asarray(candidate.errors)))


def _other_scales(runs: Training) -> dict[str, Power]:
    """The scales to try beside the outputs' own; none if every output is negative somewhere."""
    found = {
        n: scales.power_scale(runs.y, jax.device_put(np.float64(p))) for n, p in _POWERS.items()
    }
    curved = checks.is_traced(runs) or (np.asarray(found["logarithm"].power) < 1).any()
    return found if curved else {}


def _obstacle(kind: Dynamics, runs: Training) -> str | None:
    sites = len(runs.y) if checks.is_traced(runs) else len(runs.tuner.folds.leaders()[0])
    return kind.obstacle(sites, runs.y.shape[1], runs.y.shape[2], runs.tuner.x.shape[1])


def compete(
    runs: Training, lags: str, dynamics: Sequence[Dynamics], pinned: bool, rescale: bool, bar: Any
) -> Stack:
    """Try linear lags, which are called `lags`, and each of the `dynamics`.

    If `pinned`, the one kind of dynamics serves alone. With `rescale`, other scales are tried too.
    Under `jit` nothing can be skipped, and the dynamics stay on the outputs' own scale.
    """
    eager, alone = not checks.is_traced(runs), pinned and bool(dynamics)
    if alone and (reason := _obstacle(dynamics[0], runs)):
        raise ValueError(
            f"`regressors` is {dynamics[0]!r}, which cannot serve here: {reason}. Leave "
            "`regressors` out to have suitable ones chosen."
        )
    learns_kernel, chooses = runs.tuner.settings.kernel.range is None, eager and not alone
    rescale &= learns_kernel and not (alone and not (eager and dynamics[0].takes_any_scale))
    on_scale: dict[str, Any] = {"": None}
    on_scale |= {f", {n}": scale for n, scale in (_other_scales(runs) if rescale else {}).items()}
    kriged, passed_over, likeliest = {}, [], ""
    if not alone or len(on_scale) > 1:
        kriged = dict(zip(on_scale, runs.kriged(list(on_scale.values())), strict=True))
    if eager and kriged:
        likeliest = min(kriged, key=lambda n: _size(kriged[n]) * (1 if n else _SCALE_GAIN))
    to_beat = min(map(_size, kriged.values()), default=0.0) if eager else 0.0
    tried = {} if alone else {lags + name: own for name, own in kriged.items()}
    if not alone and learns_kernel and len(runs.y) >= _FEWEST_RUNS_FOR_COMPONENTS:
        for name in [name for name in on_scale if "root" not in name]:
            tried[f"{lags} by component{name}"] = own = runs.by_component(on_scale[name])
            kriged[name] = min(kriged[name], own, key=_size) if eager else own
    bar.update(1)

    # What the user has listed is tried in full.
    screens = chooses and eqx.tree_equal(tuple(dynamics), default_dynamics(runs.y.shape[2]))
    pilots, best = functools.cache(lambda scale: runs.pilot(kriged[scale].member)), 1.0
    for kind in dynamics:
        # The scale that suits the lags need not suit the dynamics, so a contender gets both.
        on = list(dict.fromkeys([likeliest if kind.takes_any_scale else "", ""]))
        leeway = min(_PILOT_OVER_LAGS, _PILOT_OVER_BEST * best)
        if reason := _obstacle(kind, runs):
            pass
        elif best < _DECISIVE_GAIN:
            reason = "an earlier candidate left almost no error"
        elif chooses and not kind.has_shape(runs.y, runs.tuner.folds):
            reason = "the outputs do not have its shape"
        elif screens and not any(kind.has_hope(pilots(scale), leeway) for scale in on):
            reason = "a trial in miniature promised no gain"
        if reason:
            passed_over.append(f"{kind!r}: {reason}")
        for scale in [] if reason else on:
            name = repr(kind) + scale
            while name in tried:
                name += "'"
            tried[name] = runs.dynamic(kind, on_scale[scale])
            if eager:
                share = _size(tried[name]) / (to_beat + 1e-300)
                best = min(best, share) if chooses and to_beat else best
                if best < _DECISIVE_GAIN or share > _CONTENDS:
                    break
        bar.update(1)
    return Stack.of(tried, runs.tuner.folds, passed_over)
