"""From a plan and its runs to fitted fields. Nothing here reads a value."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech.emulator.candidates import Trainer
from jaxmech.emulator.error.draws import BlendedDraws
from jaxmech.emulator.error.row_variance import RowVariance, View
from jaxmech.emulator.error.series import fit_series_errors
from jaxmech.emulator.error.validation import LeftOut, Validation, fit_errors
from jaxmech.emulator.field import Field
from jaxmech.emulator.models.base import Trend
from jaxmech.emulator.models.member import Member
from jaxmech.emulator.plan import Plan
from jaxmech.emulator.study import replicated
from jaxmech.gp.folds import Folds
from jaxmech.gp.kriging import AbstractKriging
from jaxmech.gp.tuning import Tuner
from jaxmech.surrogate.scales import Bounded

_PROBED_RUNS = 16


class Fitted(NamedTuple):
    """A field at the runs' own times and series, one for other series, and the first's validation.

    Where the runs have different series it is the second that is validated.
    """

    field: Field | None
    response: Field | None
    validation: Validation


def train(plan: Plan, trainer: Trainer, weights: tuple[Any, Any] = (None, None)) -> Fitted:
    """Stack the plan's models, with any `weights` kept, and fit the error to the held-out runs."""
    field = response = None
    if plan.forcing is not None:
        response, validation = _under_any_series(plan, trainer, weights[1])
        if plan.forcing.own:
            own = trainer.under_own_series()
            field = _under_own_series(own.plan, own, None)[0]
            response = response.under(trainer.study.forced(plan).series[plan.forcing.own[0]])
    if plan.candidates:
        field, validation = _under_own_series(plan, trainer, weights[0])
    return Fitted(field, response, validation)  # pyright: ignore[reportPossiblyUnboundVariable]


def _under_own_series(plan: Plan, trainer: Trainer, kept: Any) -> tuple[Field, Validation]:
    trained = trainer.train(plan.candidates)
    study = trainer.study
    folds = trainer.folds
    unit = trainer.runs.unit
    errors, by_fold = [own.errors for own in trained], trainer.weigh(plan.candidates)[0]
    weights, misses, gaps = _stacked(errors, by_fold, kept, study.y, unit, folds, study.scale)
    views, shares = [], []
    for k, (member, _, share, view, doubt) in enumerate(trained):
        gaps = gaps if doubt is None else _with_doubt(gaps, weights, k, doubt, unit)
        views.append(view)
        shares.append((k, share, True))
        if member.trend is not None:
            views.append(View.of(_interpolating(member.trend, trainer.tuner), folds)[0])
            shares.append((k, share, False))
    row_variance, distances = RowVariance.of(
        views, _shares(weights, shares), folds, bool(plan.sites)
    )
    left_out = LeftOut(misses, gaps, distances)
    repeats = replicated(plan.sites) if plan.sites else None
    design = plan.waves_from is not None, study.x.shape[1]
    model, std = fit_errors(left_out, study.y, unit, folds, repeats, *design)
    members = tuple(own.member for own in trained)
    draws = BlendedDraws(None) if study.y.shape[1] == 1 else None
    field = Field(members, weights, study.scale, row_variance, model, draws)
    return field, _validation(plan, trainer, misses, std, unit, 0)


def _under_any_series(plan: Plan, trainer: Trainer, kept: Any) -> tuple[Field, Validation]:
    assert plan.forcing is not None
    kinds, study, folds = plan.forcing.responses, trainer.study, trainer.folds
    by_fold, _, errors, unit = trainer.weigh_responses(kinds)
    weights, misses, gaps = _stacked(errors, by_fold, kept, study.y, unit, folds, study.scale)
    trends, varies = [trend for trend, _ in trainer.respond(kinds)], jnp.ones((1, len(unit)), bool)
    members = tuple(
        Member(kind, None, trend, varies, None, None)
        for kind, trend in zip(kinds, trends, strict=True)
    )
    view = View.of(trends[0].kriging, folds)[0]
    row_variance, distances = RowVariance.of([view], [1.0], folds, False)
    left_out = LeftOut(misses, gaps, distances)
    model, draws, std = fit_series_errors(left_out, study.y, unit, folds, study.forced(plan))
    field = Field(members, weights, study.scale, row_variance, model, draws)
    field = dataclasses.replace(
        field, errors=dataclasses.replace(model, memory=_memory(field, study.x))
    )
    return field, _validation(plan, trainer, misses, std, unit, (plan.forcing.later or 1) - 1)


def _validation(
    plan: Plan, trainer: Trainer, errors: Array, std: Array, unit: Array, first: int
) -> Validation:
    if plan.kept.gaps:  # where values were only filled in
        errors = jnp.where(plan.kept.masked[None][..., plan.kept.modelled], jnp.nan, errors)
    rows = jnp.asarray(np.array(plan.kept.rows))
    flags = jnp.asarray(np.isin(np.arange(len(unit)), plan.saturating)) if plan.saturating else None
    held_out = trainer.study.runs.y, rows, trainer.folds.held_out, errors, std, unit, first
    return Validation(*held_out, flags, None if flags is None else trainer.folds.group)


@quick_jit
def _memory(field: Field, x: Array) -> Array:
    """How much each output, at the runs' end, still owes to their first half; at most one.

    That is the effect of a nudge to the series there, or the drift under a steady series, beside
    the effect of the same nudge in the second half.
    """
    errors: Any = field.errors
    u, x, support = errors.series, x[spread_subset(len(x), _PROBED_RUNS)], errors.support
    early, nudge = (np.arange(len(u)) < len(u) // 2)[:, None], support.spread[:1] / 2
    tried = jnp.stack([u, u + early * nudge, u + ~early * nudge, 0 * u + support.centre[None]])
    paths, tail = map_each(lambda own: field.under(own).centre(x), tried), max(len(u) // 4, 1)
    size = lambda change: jnp.sqrt(jnp.mean(change**2, axis=(0, 1)))
    before, after = (size((paths[k] - paths[0])[:, -tail:]) for k in (1, 2))
    drift = size(paths[3, :, -tail:] - paths[3, :, -2 * tail : -tail])
    return jnp.minimum(2 * jnp.maximum(before, drift) / (after + 1e-300), 1)


@quick_jit
def _with_doubt(gaps: Array, weights: Array, k: int, doubt: Array, unit: Array) -> Array:
    return gaps + (weights[k] * doubt / unit[None, None] ** 2).astype(gaps.dtype)


@quick_jit
def _shares(weights: Array, views: list[tuple[int, Array, bool]]) -> list[Array]:
    """A member's weight is divided between the views of its remainder and of its trend."""
    return [weights[k] * (share if remainder else 1 - share) for k, share, remainder in views]


@quick_jit
def _interpolating(trend: Trend, tuner: Tuner) -> AbstractKriging:
    """The remainder restores each training run, so a trend's nugget leaves no error there."""
    return trend.kriging.interpolating(tuner.x, tuner.folds.real)


@quick_jit
def _stacked(
    errors: list[Array], by_fold: Array, kept: Any, y: Array, unit: Array, folds: Folds, scale: Any
) -> tuple[Array, Array, Array]:
    """The weights; the stack's errors and its members' squared gaps, under each fold's own."""
    weights = by_fold[folds.fold(folds.count)[folds.held_out]].T[:, :, None, None]
    total = sum(w * error for w, error in zip(weights, errors, strict=True))
    gaps = sum(w * (error - total) ** 2 for w, error in zip(weights, errors, strict=True))
    if isinstance(scale, Bounded):
        below, above = (
            (y[folds.held_out] - end[None, None]) / unit[None, None]
            for end in (scale.low, scale.high)
        )
        total = jnp.clip(total, jnp.minimum(above, 0), jnp.maximum(below, 0))
    final = by_fold[-1] if kept is None else kept
    return final, jnp.asarray(total, jnp.float32), jnp.asarray(gaps, jnp.float32)
