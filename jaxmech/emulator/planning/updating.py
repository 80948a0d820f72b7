"""Planning for further runs: the models stay, and so do the earlier runs' folds."""

import dataclasses
from typing import Any

import numpy as np

from jaxmech import checks
from jaxmech.emulator.plan import Plan
from jaxmech.emulator.planning.runs import following, plan_study, shares_one_series
from jaxmech.emulator.study import Runs, Study


def plan_update(old: Plan, plan: Any, runs: Runs, trusted: list[int]) -> tuple[Plan, Study]:
    """For `runs` that are those that the `old` plan kept, in their order, and then new ones."""
    if not isinstance(plan, Plan | None) or (plan and plan.candidates not in ((), old.candidates)):
        raise ValueError("`plan` must be that of an earlier `update` of this emulator.")
    count, new = len(old.kept.rows), len(runs.x) - len(old.kept.rows)
    # The plan counts rows among all the runs that were ever given.
    rows = np.append(sorted(old.kept.rows), old.kept.shape[0] + np.arange(new))
    total = old.kept.shape[0] + new
    if plan is not None:
        own = np.searchsorted(rows, plan.kept.rows)
        return plan, following(
            _renumbered(plan, own, plan.kept.shape[0] - total + len(rows), None), runs
        )
    plan = _by_shape(old, runs)
    if checks.is_traced(runs):
        study = following(plan, runs)
    else:
        plan, study = plan_study(plan, runs, [*range(count), *trusted], False, old)
        if not plan.kept.suits(runs.x, runs.y):
            raise ValueError(
                "The new runs in `x` and `y` vary an input or an output that was constant when "
                "this emulator was fitted, and so was left out of it. Call `fit` on all the runs."
            )
    return _renumbered(plan, rows[list(plan.kept.rows)], total, old.levels), study


def _renumbered(plan: Plan, rows: np.ndarray, total: int, levels: Any) -> Plan:
    shape = total, *plan.kept.shape[1:]
    kept = dataclasses.replace(plan.kept, rows=tuple(rows.tolist()), shape=shape)
    return dataclasses.replace(plan, kept=kept, levels=levels)


def _by_shape(old: Plan, runs: Runs) -> Plan:
    """Each new run is kept, in a group and at a site of its own."""
    count, order, forcing = len(runs.x), np.argsort(old.kept.rows), old.forcing
    new = np.arange(len(order), count)
    groups = np.append(old.given_groups, old.given_groups.max() + 1 + new - len(order))
    sites = old.sites and np.append(np.argsort(order)[list(old.sites)][order], new).tolist()
    if forcing is not None and not shares_one_series(runs.series):
        distinct = tuple(np.argsort(order)[list(forcing.distinct)].tolist())
        forcing = dataclasses.replace(forcing, shared=False, distinct=distinct)
    return dataclasses.replace(
        _renumbered(old, np.arange(count), count, None),
        size=count,
        groups=old.groups and tuple(groups.tolist()),
        sites=sites and tuple(sites),
        forcing=forcing,
        candidates=old.candidates if forcing is None or forcing.shared else (),
        has_floor=True,
    )
