"""Model selection: which candidates are tried, on which scales, and which of them are kept."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmech.emulator.candidates import Trainer
from jaxmech.emulator.models import forced_flow, memories
from jaxmech.emulator.models.base import Dynamics
from jaxmech.emulator.models.custom import Regressors, design_matrix
from jaxmech.emulator.models.flow_map import FlowMap
from jaxmech.emulator.models.fronts import Fronts
from jaxmech.emulator.models.hidden_state import HiddenStates
from jaxmech.emulator.models.rate_law import RateLaw
from jaxmech.emulator.plan import Candidate, ForcingPlan, Plan, Policy
from jaxmech.emulator.planning import screening
from jaxmech.emulator.planning.runs import shares_one_series

RESPONSES = (
    *map(memories.FadingMemories, memories.RIDGES),
    *map(forced_flow.ForcedFlowMap, forced_flow.RIDGES),
    HiddenStates(),
)
_ROOT, _LOGARITHM = 0.5, 0.0
_HIDDEN_STATE_OUTPUTS = 3  # so few outputs may well hide part of the state


@dataclasses.dataclass(frozen=True)
class Choices:
    """What the arguments leave open. `dynamics` is None for the defaults, which are screened.

    If `pinned`, the one kind of dynamics serves alone.
    """

    dynamics: tuple[Dynamics, ...] | None
    pinned: bool
    learns_kernel: bool
    learns_scale: bool

    def kinds(self, outputs: int) -> tuple[Dynamics, ...]:
        """What is tried beside kriging, the likeliest to be decisive first."""
        if self.dynamics is not None:
            return self.dynamics
        second_lag = (FlowMap(2),) if outputs <= _HIDDEN_STATE_OUTPUTS else ()
        return RateLaw(), Fronts(), FlowMap(), *second_lag

    def kriging(self, runs: int, policy: Policy, curved: bool) -> list[Candidate]:
        """With no dynamics. Roots and logarithms need outputs that can be `curved`."""
        powers = [None, _ROOT, _LOGARITHM][: 3 if curved and self.learns_scale else 1]
        if not self.learns_kernel or runs < policy.runs_for_components or self.pinned:
            return [Candidate(power=power) for power in powers]
        by_component = [Candidate(None, power, True) for power in powers if power != _ROOT]
        return [Candidate(power=power) for power in powers] + by_component

    def obstacle(self, kind: Dynamics, shape: tuple[int, ...]) -> str | None:
        runs, inputs, times, outputs = shape
        if (reason := kind.obstacle(runs, times, outputs, inputs)) and self.pinned:
            raise ValueError(
                f"`regressors` is {kind!r}, which cannot serve here: {reason}. Leave `regressors` "
                "out to have suitable ones chosen."
            )
        return reason

    def by_shape(self, shape: tuple[int, ...], policy: Policy) -> tuple[Candidate, ...]:
        """All that can serve runs of this shape, with the dynamics on the outputs' own scale."""
        kinds = [Candidate(kind) for kind in self.kinds(shape[3]) if not self.obstacle(kind, shape)]
        return tuple(
            dict.fromkeys([*([] if self.pinned else self.kriging(shape[0], policy, True)), *kinds])
        )


def forcing_by_shape(series: Any, policy: Policy) -> ForcingPlan:
    if not shares_one_series(series):
        return ForcingPlan(False, None, (), None, RESPONSES)
    return ForcingPlan(
        True, math.ceil(policy.earlier_times * series.shape[1]), (0,), None, RESPONSES
    )


def select(plan: Plan, trainer: Trainer, choices: Choices, bar: Any) -> Plan:
    """The plan with only the models that earn a weight, and the reasons."""
    forcing, candidates, reasons, responses = plan.forcing, (), [], ()
    if forcing is not None:
        for kind in forcing.responses:
            trainer.respond([kind])
            bar.update(1)
        weights, errors, *_ = trainer.weigh_responses(forcing.responses)
        responses, table = _kept(forcing.responses, map(repr, forcing.responses), weights, errors)
        forcing = dataclasses.replace(forcing, responses=responses)
        reasons += ["errors on held-out series, in units of the spread between runs:", *table]
    if plan.candidates:
        tried, passed_over = _tried(plan, trainer, choices, bar)
        candidates = tried = (*tried, *map(Candidate, responses))
        if len(tried) > 1 or passed_over:
            names = (own.name(plan.lags) for own in tried)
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
    return tuple(tried[k] for k in np.flatnonzero(weights)), table


def _tried(
    plan: Plan, trainer: Trainer, choices: Choices, bar: Any
) -> tuple[list[Candidate], list[str]]:
    """The candidates that were worth training, and why the others were not."""
    policy, (_, times, outputs), passed_over = plan.policy, trainer.study.y.shape, []
    kinds = choices.kinds(outputs)
    shape = len(set(plan.groups or ())), trainer.study.x.shape[1], times, outputs
    obstacles = [choices.obstacle(kind, shape) for kind in kinds]
    size = lambda own: float(np.linalg.norm(np.asarray(trainer.train([own])[0].errors)))

    kriging = choices.kriging(len(plan.kept.rows), policy, plan.has_floor)
    if choices.pinned and (len(kriging) == 1 or not kinds[0].takes_any_scale):
        _require_finite_regressors(kinds[0], trainer)
        return [Candidate(kinds[0])], []
    trainer.train(kriging)
    pooled = [own for own in kriging if not own.by_component]
    likeliest = min(
        pooled, key=lambda own: size(own) * (1 - policy.scale_gain * (own.power is None))
    )
    to_beat, best, tried = min(map(size, pooled)), 1.0, [] if choices.pinned else list(kriging)
    bar.update(1)

    @functools.cache
    def pilot(power: float | None) -> screening.Pilot:
        rival = min((own for own in kriging if own.power == power), key=size)
        return screening.pilot_beside(trainer.train([rival])[0].member, trainer.runs)

    for kind, reason in zip(kinds, obstacles, strict=True):
        # The scale that suits kriging need not suit the dynamics, so a contender gets both.
        powers = list(dict.fromkeys([likeliest.power if kind.takes_any_scale else None, None]))
        allowance = min(policy.pilot_over_kriging, policy.pilot_over_best * best)
        promising = (screening.promises(kind, pilot(p), allowance, policy) for p in powers)
        if reason or choices.pinned:
            pass
        elif best < policy.decisive_error:
            reason = "an earlier candidate left almost no error"
        elif not screening.has_shape(kind, trainer.runs, policy):
            reason = "the outputs do not have its shape"
        elif choices.dynamics is None and not any(promising):
            reason = "a trial in miniature promised no gain"
        if reason:
            passed_over.append(f"{kind!r}: {reason}")
        for power in [] if reason else powers:
            _require_finite_regressors(kind, trainer)
            tried.append(Candidate(kind, power))
            share = size(tried[-1]) / (to_beat + 1e-300)
            best = min(best, share) if to_beat and not choices.pinned else best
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
