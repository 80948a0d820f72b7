"""Model selection: which candidates are tried, on which scales, and which of them are kept."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmech._numerics.compiling import quick_jit
from jaxmech.data.tidy import Kept
from jaxmech.emulator.candidates import Trainer
from jaxmech.emulator.models import forced_flow, memories
from jaxmech.emulator.models.base import Dynamics
from jaxmech.emulator.models.custom import Regressors, design_matrix
from jaxmech.emulator.models.fidelity import Correction
from jaxmech.emulator.models.flow_map import FlowMap
from jaxmech.emulator.models.fronts import Fronts
from jaxmech.emulator.models.hidden_state import HiddenStates
from jaxmech.emulator.models.rate_law import RateLaw
from jaxmech.emulator.plan import Candidate, ForcingPlan, Plan, Policy, Request
from jaxmech.emulator.planning import screening
from jaxmech.emulator.planning.runs import shares_one_series
from jaxmech.emulator.study import Runs, Study
from jaxmech.progress import progress as progress_bar

RESPONSES = (
    *map(memories.FadingMemories, memories.RIDGES),
    *map(forced_flow.ForcedFlowMap, forced_flow.RIDGES),
    HiddenStates(),
)
_ROOT, _LOGARITHM = 0.5, 0.0
_HIDDEN_STATE_OUTPUTS = 3  # so few outputs may well hide part of the state
_norm = quick_jit(lambda errors: jnp.linalg.norm(errors.astype(float)))


def by_shape(request: Request, policy: Policy, runs: Runs) -> Plan:
    """The plan that reads no value: every run, and every model on the outputs' own scale."""
    kept, forcing, candidates = Kept.everything(runs.x, runs.y), None, []
    if runs.series is not None:
        later = math.ceil(policy.earlier_times * runs.series.shape[1])
        split = (True, later, (0,)) if shares_one_series(runs.series) else (False, None, ())
        forcing = ForcingPlan(*split, None, RESPONSES)
    if forcing is None or forcing.shared:
        kinds = [k for k in _kinds(request, kept.shape[3]) if not _obstacle(k, kept.shape)]
        candidates = (
            [] if request.pinned and kinds else _kriging(request, len(runs.x), policy, True)
        )
        kinds = [Correction()] * ("base" in request.given) + kinds
        candidates += map(Candidate, [*kinds, *(forcing.responses if forcing else ())])
    return Plan(request, kept, len(runs.x), tuple(candidates), forcing=forcing, policy=policy)


def require_pinned(plan: Plan, study: Study) -> None:
    shape = len(set(plan.given_groups)), study.x.shape[1], *study.y.shape[1:]
    for kind in plan.request.dynamics or ():
        if plan.request.pinned and (reason := _obstacle(kind, shape)):
            raise ValueError(
                f"`regressors` is {kind!r}, which cannot serve here: {reason}. Leave `regressors` "
                "out to have suitable ones chosen."
            )


def _obstacle(kind: Dynamics, shape: tuple[int, ...]) -> str | None:
    runs, inputs, times, outputs = shape
    return kind.obstacle(runs, times, outputs, inputs)


def _kinds(request: Request, outputs: int) -> tuple[Dynamics, ...]:
    """What is tried beside kriging, the likeliest to be decisive first."""
    if request.dynamics is not None:
        return request.dynamics
    second_lag = (FlowMap(2),) if outputs <= _HIDDEN_STATE_OUTPUTS else ()
    return RateLaw(), Fronts(), FlowMap(), *second_lag


def _kriging(request: Request, runs: int, policy: Policy, has_floor: bool) -> list[Candidate]:
    """The candidates with no dynamics. Roots and logarithms need outputs with a floor."""
    curved = has_floor and request.learns_kernel and request.transform is None
    pooled = [Candidate(power=power) for power in [None, *[_ROOT, _LOGARITHM] * curved]]
    if not request.learns_kernel or runs < policy.runs_for_components or request.pinned:
        return pooled
    return pooled + [Candidate(None, own.power, True) for own in pooled if own.power != _ROOT]


def select(plan: Plan, trainer: Trainer, progress: bool | None) -> Plan:
    """The plan with only the models that earn a weight, and the reasons."""
    forcing, candidates, reasons, responses = plan.forcing, (), [], ()
    if forcing is not None:
        with progress_bar(len(RESPONSES), "fit", progress) as bar:
            for kind in RESPONSES:
                jax.block_until_ready(trainer.respond([kind]))
                bar.update(1)
        weights, errors = trainer.weigh_responses(RESPONSES)[:2]
        responses, table = _kept(RESPONSES, map(repr, RESPONSES), weights, errors)
        forcing = dataclasses.replace(forcing, responses=responses)
        trainer.keep_responses(responses)
        reasons += ["errors on held-out series, in units of the spread between runs:", *table]
    if forcing is None or forcing.shared:
        kinds = _kinds(plan.request, trainer.study.y.shape[2])
        with progress_bar(len(kinds) + 1, "fit", progress) as bar:
            tried, passed_over = _tried(plan, trainer, kinds, bar)
        candidates = tried = (*tried, *map(Candidate, responses))
        if len(tried) > 1 or passed_over:
            names = (own.name(plan.request.lags) for own in tried)
            candidates, table = _kept(tried, names, *trainer.weigh(tried))
            reasons += ["errors on held-out runs, in units of the spread between runs:", *table]
        reasons += [f"  not tried: {reason}" for reason in passed_over]
    return dataclasses.replace(plan, candidates=candidates, forcing=forcing, reasons=tuple(reasons))


def _kept(tried: Sequence, names: Any, weights: Any, errors: Any) -> tuple[tuple, list[str]]:
    names, weights, errors = list(names), np.asarray(weights)[-1], np.asarray(errors)
    table = [
        f"  {name:<{max(map(len, names))}}  error {error:<9.3g} weight {weight:.2f}"
        for name, error, weight in zip(names, errors, weights, strict=True)
    ]
    return tuple(itertools.compress(tried, weights)), table


def _tried(
    plan: Plan, trainer: Trainer, kinds: tuple[Dynamics, ...], bar: Any
) -> tuple[list[Candidate], list[str]]:
    """The candidates that were worth training, and why the others were not."""
    policy, request, passed_over = plan.policy, plan.request, []
    shape = len(set(plan.given_groups)), trainer.study.x.shape[1], *trainer.study.y.shape[1:]
    for kind in kinds:
        _require_finite_regressors(kind, trainer)
    size = lambda own: float(_norm(trainer.train([own])[0].errors))

    kriging = _kriging(request, len(plan.kept.rows), policy, plan.has_floor)
    on_base = [Candidate(Correction(), own.power) for own in kriging if not own.by_component]
    on_base *= "base" in request.given
    if request.pinned and (len(kriging) == 1 or not kinds[0].takes_any_scale):
        return [*on_base[:1], Candidate(kinds[0])], []
    trainer.train(kriging)
    pooled = [own for own in kriging if not own.by_component]
    likeliest = min(
        pooled, key=lambda own: size(own) * (1 - policy.scale_gain * (own.power is None))
    )
    to_beat, best, tried = min(map(size, pooled)), 1.0, [] if request.pinned else list(kriging)
    helping = [own for own in on_base if size(own) < (1 - policy.base_gain) * to_beat]
    passed_over += ["base: it hardly lowers the error"] * bool(on_base and not helping)
    tried += helping
    best = min([best, *(size(own) / (to_beat + 1e-300) for own in helping)])
    bar.update(1)

    @functools.cache
    def pilot(power: float | None) -> screening.Pilot:
        rival = min((own for own in kriging if own.power == power), key=size)
        return screening.pilot_beside(trainer.train([rival])[0].member, trainer.runs)

    for kind in kinds:
        # The scale that suits kriging need not suit the dynamics, so a contender gets both.
        powers = list(dict.fromkeys([likeliest.power if kind.takes_any_scale else None, None]))
        allowance = min(policy.pilot_over_kriging, policy.pilot_over_best * best)
        promising = (screening.promises(kind, pilot(p), allowance, policy) for p in powers)
        if (reason := _obstacle(kind, shape)) or request.pinned:
            pass
        elif best < policy.decisive_error:
            reason = "an earlier candidate left almost no error"
        elif not screening.has_shape(kind, trainer.runs, policy):
            reason = "the outputs do not have its shape"
        elif request.dynamics is None and not any(promising):
            reason = "a trial in miniature promised no gain"
        if reason:
            passed_over.append(f"{kind!r}: {reason}")
        for power in [] if reason else powers:
            tried.append(Candidate(kind, power))
            share = size(tried[-1]) / (to_beat + 1e-300)
            best = min(best, share) if to_beat and not request.pinned else best
            if best < policy.decisive_error or share > policy.second_scale:
                break
        bar.update(1)
    return list(dict.fromkeys(tried)), passed_over


def _require_finite_regressors(kind: Dynamics, trainer: Trainer) -> None:
    if not isinstance(kind, Regressors):
        return
    x = trainer.study.x
    if len(bad := np.argwhere(~np.isfinite(design_matrix(kind, x, trainer.study.y)))):
        run, step, column = bad[0]
        raise ValueError(
            f"`regressors` gave NaN or inf as regressor {column} at time {step + 1} of the run "
            f"with inputs {np.asarray(x)[run]}. Make the function finite over the range of the "
            "outputs."
        )
