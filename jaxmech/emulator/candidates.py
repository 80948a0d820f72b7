"""Training the candidates for the mean, and their errors on held-out runs."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import (
    cell_range,
    column_scale,
    column_spread,
    masked_mean,
    masked_variance,
    positive,
)
from jaxmech.emulator.arguments import Settings
from jaxmech.emulator.error.row_variance import View
from jaxmech.emulator.models.base import Dynamics, Trend
from jaxmech.emulator.models.fidelity import Correction
from jaxmech.emulator.models.member import Member
from jaxmech.emulator.models.response import Response, ResponseTrend, TrainingSet, as_trend
from jaxmech.emulator.models.scaling import scaling_of
from jaxmech.emulator.models.stacking import weigh
from jaxmech.emulator.plan import Candidate, Plan
from jaxmech.emulator.study import Forced, Study, leaders
from jaxmech.gp.components import ComponentKriging
from jaxmech.gp.folds import Folds
from jaxmech.gp.kriging import AbstractKriging, OrdinaryKriging, krige
from jaxmech.gp.tuning import POOLED, Tuner, gram, refitted
from jaxmech.surrogate import scales
from jaxmech.surrogate.scales import Power

_UNPREDICTABLE, _CLEARLY_BETTER, _MUTED = 0.9, 3.0, 1e3
_LEAST_REMAINDER_SHARE = 1e-3


class Trained(NamedTuple):
    """A member, with its errors on the held-out runs in single precision and in each output's unit.

    `remainder_share` is the part of their variance that is in what the trend leaves of its own
    runs. `doubt` is the variance of a base's error.
    """

    member: Member
    errors: Float[Array, "n T S"]
    remainder_share: Float[Array, ""]
    view: View
    doubt: Float[Array, "n T S"] | None = None


class Training(NamedTuple):
    """The runs that members are learnt from. `unit` makes their outputs comparable."""

    tuner: Tuner
    y: Float[Array, "N T S"]
    unit: Float[Array, " S"]
    muting: Float[Array, " S"]


class Trainer:
    """Trains each candidate once, so that what planning has tried is not trained again.

    A candidate that has an `old` member keeps its hyperparameters.
    """

    def __init__(self, plan: Plan, study: Study, settings: Settings, old: dict[Candidate, Member]):
        self.plan, self.study, self.settings, self.old = plan, study, settings, old
        self.folds = study.folds(plan)
        self.tuner = Tuner(study.x, self.folds, settings.kernel)
        self.runs = Training(self.tuner, study.y, *_units(self.tuner.unpinned(), study.y))
        self._trained: dict[Candidate, Trained] = {}
        self._responses: dict[Response, tuple[ResponseTrend, Array]] = {}

    def train(self, candidates: Sequence[Candidate]) -> list[Trained]:
        new = [own for own in candidates if own not in self._trained]
        # These share one compiled search, and so can run side by side.
        pooled = [own for own in new if own == Candidate(power=own.power) and own not in self.old]
        for own, kriging in zip(pooled, self._pooled(pooled), strict=True):
            scale, values = self._on_scale(own)
            self._trained[own] = self._held_out(Member.kriged(kriging, values, scale))
        for own in new:
            if own not in self._trained:
                self._trained[own] = (self._kriged if own.dynamics is None else self._dynamic)(own)
        return [self._trained[own] for own in candidates]

    def weigh(self, candidates: Sequence[Candidate]) -> tuple[Array, Array]:
        """The weights without each fold and lastly from all runs, and each candidate's error."""
        errors, policy = [own.errors for own in self.train(candidates)], self.plan.policy
        dynamic = np.array([own.dynamics is not None for own in candidates])
        # With no groups in the plan, dynamics have seen a held-out run's near-duplicates.
        unfair = np.False_ if self.plan.groups else self.folds.together.sum() > self.plan.size
        rules = policy.least_weight, policy.least_gain, self.plan.waves_from is not None
        return weigh(errors, dynamic, unfair, self.folds, *rules)

    def respond(self, kinds: Sequence[Response]) -> list[tuple[ResponseTrend, Array]]:
        """Each response's trend, and its path for each held-out run with that run left out."""
        (x, y), forced, plan = (self.study.x, self.study.y), self.study.forced(self.plan), self.plan
        assert plan.forcing is not None
        if new := [kind for kind in kinds if kind not in self._responses]:
            scaling, scores, _ = scaling_of(
                x, forced.series, y, forced.shares, plan.forcing.components
            )
            runs = _training_set(x, scores, scaling, forced, self.folds)
            given = self.tuner.unpinned().plain(), scaling, y, forced.series
            for kind in new:
                learnt = kind.learn(runs, plan.forcing.later is not None)
                self._responses[kind] = as_trend(learnt, *given)
        return [self._responses[kind] for kind in kinds]

    def weigh_responses(self, kinds: Sequence[Response]) -> tuple[Array, Array, list[Array], Array]:
        """As `weigh`, under series that were not seen; then their errors, and the unit of those."""
        paths, policy = [path for _, path in self.respond(kinds)], self.plan.policy
        errors, tested, unit = _response_errors(
            paths, self.study.y, self.study.forced(self.plan), self.folds
        )
        alike = np.zeros(len(kinds), bool), np.False_, self.folds
        return *weigh(tested, *alike, policy.least_weight, policy.least_gain, False), errors, unit

    def keep_responses(self, kinds: Sequence[Response]) -> None:
        """Free the others' paths, each of which is as large as the outputs."""
        self._responses = {kind: self._responses[kind] for kind in kinds}

    def under_own_series(self) -> "Trainer":
        """Of the runs under the series of the waves alone, with the responses as they are."""
        plan, study = self.plan, self.study
        assert plan.forcing is not None and study.runs.series is not None
        rows, kinds = np.array(plan.forcing.own), plan.forcing.responses
        x, y = _rows((study.x, study.y), rows)
        kept = dataclasses.replace(plan.kept, rows=tuple(np.array(plan.kept.rows)[rows].tolist()))
        plan = dataclasses.replace(
            plan,
            kept=kept,
            size=len(rows),
            groups=tuple(range(len(rows))),
            candidates=tuple(map(Candidate, kinds)),
        )
        own = Trainer(plan, study._replace(x=x, y=y), self.settings, {})
        for kind, (trend, _) in zip(kinds, self.respond(kinds), strict=True):
            trend = dataclasses.replace(trend, series=study.runs.series[rows[0]])
            own._responses[kind] = trend, _path(trend, x, own.folds.held_out)
        return own

    def _on_scale(self, candidate: Candidate) -> tuple[Power | None, Array]:
        if candidate.power is None:
            return None, self.runs.y
        scale = scales.power_scale(self.runs.y, jax.device_put(np.float64(candidate.power)))
        return scale, scales.compiled_forward(scale, self.runs.y)

    def _pooled(self, candidates: list[Candidate]) -> Sequence[AbstractKriging]:
        settings = self.tuner.settings
        if not candidates or (settings.kernel.range is not None and settings.nugget is not None):
            return [_pinned(self.tuner) for _ in candidates]
        values = (self._on_scale(own)[1] for own in candidates)
        products = [_products(self.runs, own, own) for own in values]
        return self.tuner.committees(products, [POOLED] * len(products))

    def _kriged(self, candidate: Candidate) -> Trained:
        (scale, values), old = self._on_scale(candidate), self.old.get(candidate)
        if old is None:
            kriging = ComponentKriging.tuned(self.tuner, _products(self.runs, values, values))
        else:
            # In files of version 1, linear lags have their kriging as a trend.
            in_units = _in_units(self.runs, values, values)
            kriging = refitted((old.trend or old).kriging, self.tuner, in_units)
        return self._held_out(Member.kriged(kriging, values, scale))

    def _dynamic(self, candidate: Candidate) -> Trained:
        (scale, outputs), tuner, kind = self._on_scale(candidate), self.tuner, candidate.dynamics
        old, doubt = self.old.get(candidate), None
        if isinstance(kind, Dynamics):
            # One run stands for each group, or a held-out run's near-duplicate would stay.
            runs, folds = leaders(self.plan, self.folds, kind.takes_padding)
            x, y = (
                (tuner.x, outputs)
                if np.array_equal(runs, np.arange(len(outputs)))
                else _rows((tuner.x, outputs), runs)
            )
            own = Tuner(x, folds, tuner.settings).unpinned()
            trend, left_out = kind.learn(own, y, old and old.trend, self.plan.varying_start)
        elif isinstance(kind, Correction):
            assert self.settings.base is not None
            layout = self.study.design, np.flatnonzero(self.plan.kept.modelled)
            curves = self.plan.request.transform and self.study.scale, scale
            trend, left_out, doubt = self.settings.base.learn(
                tuner.unpinned(), *layout, curves, outputs
            )
        else:
            assert kind is not None
            ((trend, left_out),) = self.respond([kind])
        varies, values, left_out = _remainder(
            trend, tuner, outputs, left_out, isinstance(kind, Dynamics)
        )
        if old is None:
            kriging = tuner.committee(_products(self.runs, values, outputs))
        else:
            kriging = refitted(old.kriging, tuner, values)
        member = Member(kind, scale, trend, varies, kriging, values)
        return self._held_out(member, left_out)._replace(doubt=doubt)

    def _held_out(self, member: Member, trend_paths: Array | None = None) -> Trained:
        # Without the trend, so that members of every kind share one compiled program.
        assert member.kriging is not None
        view, weights = View.of(member.kriging, self.folds)
        errors, share = _errors(self.runs, weights, member.values, member.scale, trend_paths)
        return Trained(member, errors, share, view)


@quick_jit
def _rows(parts: tuple[Array, ...], rows: Any) -> tuple[Array, ...]:
    return tuple(part[rows] for part in parts)


_path = quick_jit(lambda trend, x, rows: trend.path(x[rows]))


@quick_jit
def _training_set(x: Array, y: Array, scaling: Any, forced: Forced, folds: Folds) -> TrainingSet:
    drive = jax.vmap(scaling.drive)(forced.series)
    drive = jnp.broadcast_to(drive, (len(x), *drive.shape[1:]))
    times = jnp.stack([forced.earlier] * folds.count + [forced.known])
    weights = 1.0 * folds.training[:, :, None] * times[:, None]
    return TrainingSet(scaling.inputs(x), drive, y, weights, folds)


@quick_jit
def _response_errors(paths: list[Array], y: Array, forced: Forced, folds: Folds) -> tuple:
    """At all times and at the tested ones, in units of the spread between runs; and that unit."""
    unit, tested = column_scale(y) / jnp.sqrt(forced.shares), forced.tested[None, :, None]
    spread = jnp.mean(((y - y.mean(axis=0)[None]) / unit[None, None]) ** 2 * tested)
    unit *= positive(jnp.sqrt(spread))
    errors = [_tamed((y[folds.held_out] - path) / unit[None, None]) for path in paths]
    return errors, [own * tested for own in errors], unit


def _tamed(errors: Array) -> Array:
    return jnp.clip(jnp.nan_to_num(errors, nan=1e6), -1e6, 1e6).astype(jnp.float32)


@quick_jit
def _units(tuner: Tuner, y: Array) -> tuple[Array, Array]:
    """Each output's spread between runs, and a factor that mutes those that are only noise.

    In its own units, a solver's rounding in a quiet cell would count as much as the signal.
    """
    folds = tuner.folds
    spread, weights = column_spread(y, folds.real), tuner.plain().left_out(folds)[0]
    errors = (y[folds.held_out] - krige(weights, y)) / spread[None, None]
    errors = jnp.sqrt(masked_mean(errors**2, folds.real[folds.held_out, None, None], (0, 1)))
    best = jnp.min(errors, where=errors > 1e-5, initial=jnp.inf)
    muting = jnp.where((errors > _UNPREDICTABLE) & (errors > _CLEARLY_BETTER * best), _MUTED, 1.0)
    return spread * muting, muting


@quick_jit
def _in_units(runs: Training, values: Array, outputs: Array) -> Array:
    return values / (column_spread(outputs, runs.tuner.folds.real) * runs.muting)[None, None]


@quick_jit
def _products(runs: Training, values: Array, outputs: Array) -> Array:
    return gram(_in_units(runs, values, outputs))


@quick_jit
def _pinned(tuner: Tuner) -> AbstractKriging:
    settings = tuner.settings
    return OrdinaryKriging.pinned(tuner.x, settings.kernel, settings.nugget, tuner.folds.real)


@quick_jit
def _remainder(
    trend: Trend, tuner: Tuner, y: Array, left_out: Array, of_leaders: bool
) -> tuple[Array, Array, Array]:
    """Where the runs vary, what the trend leaves, and its left-out paths for each held-out run."""
    varies, held_out = cell_range(y) > 0, tuner.folds.held_out
    paths = jnp.where(varies[None], trend.path(tuner.x), 0)
    if of_leaders:
        left_out += paths[held_out] - paths[tuner.folds.leader[held_out]]
    return varies, y - paths, jnp.where(varies[None], left_out, 0)


@quick_jit
def _errors(
    runs: Training,
    weights: Float[Array, "n N"],
    values: Array,
    scale: Power | None,
    trend: Array | None,
) -> tuple[Array, Array]:
    folds = runs.tuner.folds
    real = folds.real[folds.held_out, None, None]
    mean = krige(weights, values) + (0 if trend is None else trend)
    errors = (runs.y[folds.held_out] - scales.inverse(scale, mean)) / runs.unit[None, None]
    errors = jnp.where(real & (cell_range(runs.y)[None] > 0), errors, 0)
    share = jnp.ones(())
    if trend is not None:
        outputs = scales.forward(scale, runs.y)
        unit = (column_spread(outputs, folds.real) * runs.muting)[None, None]
        left = jnp.mean(masked_variance(values / unit, folds.real[:, None, None]))
        share = left / (masked_mean(((outputs[folds.held_out] - mean) / unit) ** 2, real) + 1e-300)
    return _tamed(errors), jnp.clip(jnp.nan_to_num(share), _LEAST_REMAINDER_SHARE, 1)
