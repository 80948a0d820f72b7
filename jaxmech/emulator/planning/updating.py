"""Planning for further runs: the earlier runs keep their folds."""

import dataclasses
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist, pdist

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.data.tidy import Kept
from jaxmech.emulator.design import Design
from jaxmech.emulator.plan import Plan
from jaxmech.emulator.planning.runs import following, plan_study, shares_one_series
from jaxmech.emulator.study import Runs, Study

_suits = quick_jit(Kept.suits)


def is_wave(old: Plan, design: Design, runs: Runs) -> bool:
    """Whether the new runs gather in a part of the design, or follow such runs or very few."""
    if checks.is_traced(runs) or old.request.published:
        return False
    count, points = len(old.kept.rows), np.asarray(design.warp(runs.x))
    # A run or two at a time show their drift only beside those that came just before.
    latest, earlier = points[-max(len(points) - count, points.shape[1] + 2) :], points[:count]
    nearest = lambda gaps: np.where(gaps > 0, gaps, gaps.max()).min(axis=1)

    def closer(new: np.ndarray, usual: np.ndarray, ratio: float) -> bool:
        """By so much, and by two standard errors more."""
        new, usual = (np.log(own[own > 0]) for own in (new, usual))
        doubt = 2 * max(usual.std(), 1 / points.shape[1]) / len(latest) ** 0.5
        return bool(len(new) and new.mean() - usual.mean() + doubt < np.log(ratio))

    # Runs about several modes span the design, but lie closer than their number explains.
    crowding = old.policy.crowding * (count / len(points)) ** (1 / points.shape[1])
    gathers = closer(pdist(latest), pdist(earlier), old.policy.gathering) or closer(
        nearest(cdist(latest, points)), nearest(cdist(earlier, earlier)), crowding
    )
    # Kernels from so few runs may be too poor for the next ones to gather at all.
    stale = old.request.learns_kernel and count <= old.policy.first_runs * points.shape[1]
    stale &= not (old.request.pinned or any(own.dynamics for own in old.candidates))
    return old.waves_from is not None or gathers or stale


def plan_update(
    old: Plan, plan: Any, runs: Runs, trusted: list[int], wave: bool
) -> tuple[Plan, Study]:
    """For `runs` that are those that the `old` plan kept, in their order, and then new ones."""
    if not isinstance(plan, Plan | None) or (
        plan and plan.waves_from is None and plan.candidates not in ((), old.candidates)
    ):
        raise ValueError("`plan` must be that of an earlier `update` of this emulator.")
    count, new = len(old.kept.rows), len(runs.x) - len(old.kept.rows)
    # The plan counts rows among all the runs that were ever given.
    rows = np.append(sorted(old.kept.rows), old.kept.shape[0] + np.arange(new))
    total, here = old.kept.shape[0] + new, lambda given: np.searchsorted(rows, given)
    if plan is not None:
        size = plan.kept.shape[0] - total + len(rows)
        return plan, following(_renumbered(plan, here, size, None), runs)
    plan = _by_shape(old, runs)
    if wave and plan.waves_from is None:
        plan = dataclasses.replace(plan, waves_from=count)
    if checks.is_traced(runs):
        study = following(plan, runs)
    else:
        plan, study = plan_study(plan, runs, [*range(count), *trusted], False, old)
        if not _suits(plan.kept, runs.x, runs.y):
            raise ValueError(
                "The new runs in `x` and `y` vary an input or an output that was constant when "
                "this emulator was fitted, and so was left out of it. Call `fit` on all the runs."
            )
    return _renumbered(plan, lambda own: rows[list(own)], total, old.levels), study


def _renumbered(plan: Plan, renumber: Any, total: int, levels: Any) -> Plan:
    rows, failed = (tuple(renumber(own).tolist()) for own in (plan.kept.rows, plan.kept.failed))
    kept = dataclasses.replace(
        plan.kept, rows=rows, failed=failed, shape=(total, *plan.kept.shape[1:])
    )
    return dataclasses.replace(plan, kept=kept, levels=levels)


def _by_shape(old: Plan, runs: Runs) -> Plan:
    """Each new run is kept, in a group and at a site of its own."""
    count, order, forcing = len(runs.x), np.argsort(old.kept.rows), old.forcing
    new, place = np.arange(len(order), count), np.argsort(order)
    groups = np.append(old.given_groups, old.given_groups.max() + 1 + new - len(order))
    sites = old.sites and np.append(place[list(old.sites)][order], new).tolist()
    if forcing is not None and not shares_one_series(runs.series):
        distinct = tuple(place[list(forcing.distinct)].tolist())
        forcing = dataclasses.replace(forcing, shared=False, distinct=distinct, own=())
    shape = count, *old.kept.shape[1:]
    return dataclasses.replace(
        old,
        kept=dataclasses.replace(old.kept, rows=tuple(range(count)), failed=(), shape=shape),
        levels=None,
        size=count,
        groups=old.groups and tuple(groups.tolist()),
        sites=sites and tuple(sites),
        forcing=forcing,
        candidates=old.candidates if forcing is None or forcing.shared else (),
        has_floor=True,
    )
