"""Planning what is modelled: which runs, inputs and cells, and which runs are held out together."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.sparse.csgraph import connected_components

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import masked_variance
from jaxmech.data.tidy import FEWEST_RUNS, Kept, indices, tidy
from jaxmech.emulator.models.scaling import scaling_of
from jaxmech.emulator.plan import ForcingPlan, Plan, Policy
from jaxmech.emulator.study import Runs, Study, replicated
from jaxmech.gp.folds import padded_count
from jaxmech.surrogate.scales import Identity

_FEWEST_PADDED = 5  # fewer runs have fewer folds
_MOST_REMEMBERED = 8  # series
_CELLS_AT_ONCE = 256


def plan_study(
    plan: Plan,
    given: Runs,
    trusted: list[int],
    keep_all: bool,
    earlier: Plan | None = None,
) -> tuple[Plan, Study]:
    """A plan from shapes alone, with what the values say of the runs; and those as it has them.

    If the first runs are those that an `earlier` plan kept, they keep their folds.
    """
    plan, groups = _plan_runs(plan, given, trusted, keep_all, earlier and earlier.kept), None
    study = Study.of(plan, given)
    require_domain(plan, study.runs.y)
    if earlier is not None:
        groups = np.append(earlier.given_groups, np.full(len(given.x), -1))[list(plan.kept.rows)]
        groups = np.pad(groups, (0, plan.size - len(groups)), constant_values=-1)
    plan = _plan_folds(plan, study, groups)
    return (
        plan,
        study
        if plan.has_floor or plan.saturating or plan.request.transform
        else study._replace(scale=None),
    )


def following(plan: Plan, given: Runs) -> Study:
    """Other runs as a plan has them. Under `jit`, runs that do not suit it give NaN throughout."""
    if (shape := (*given.x.shape, *given.y.shape[1:])) != plan.kept.shape:
        raise ValueError(
            f"`plan` is for {plan.kept.shape} (runs, inputs, times, cells), but `x` and `y` have "
            f"{shape}. Leave `plan` out to have one made."
        )
    suits, y = _suiting(plan, given.x, given.y, given.series)
    if checks.found(~suits):
        raise ValueError(
            "`x` and `y` do not suit `plan`: a run that it keeps has failed, something that it "
            "takes to be constant or shared varies, or replicates differ in their inputs. Leave "
            "`plan` out to have one made."
        )
    study = Study.of(plan, given._replace(y=y))
    require_domain(plan, study.runs.y)
    return study


@quick_jit
def _suiting(plan: Plan, x: Array, y: Array, series: Array | None) -> tuple[Array, Array]:
    suits, rows = plan.kept.suits(x, y), np.array(plan.kept.rows)
    if plan.sites is not None:
        gaps = jnp.abs(x[rows] - x[rows[np.array(plan.sites)]]).max(axis=0)
        suits &= jnp.all(gaps <= 100 * plan.policy.replicate * jnp.ptp(x, axis=0))
    if series is not None and plan.forcing is not None and plan.forcing.shared:
        suits &= jnp.all(series == series[:1])
    return suits, jnp.where(suits, y, jnp.nan)


def shares_one_series(series: Any) -> bool:
    """Copies of one series count, where they can be seen to be."""
    return len(series) == 1 or not (
        checks.holds_tracer(series) or np.ptp(np.asarray(series), axis=0).any()
    )


@checks.on_values
def require_domain(plan: Plan, y: Array) -> None:
    if plan.request.transform is not None:
        plan.request.transform.require_domain(y)


def _plan_runs(
    plan: Plan, given: Runs, trusted: list[int], keep_all: bool, like: Kept | None
) -> Plan:
    x, y, series = np.asarray(given.x), np.asarray(given.y), None
    if given.series is not None and len(given.series) > 1:
        flat = np.asarray(given.series).reshape(len(x), -1)
        series = np.unique(flat, axis=0, return_inverse=True)[1].ravel()
    kept, notes = tidy(
        x,
        y,
        given.names,
        trusted,
        series=series,
        keep_all=keep_all,
        like=like,
        widens=plan.waves_from is not None,
    )
    rows = list(kept.rows)
    # A category loses the levels whose runs were all dropped.
    levels = given.levels and tuple(
        own and tuple(np.unique(x[rows, j]).astype(int).tolist())
        for j, own in enumerate(given.levels)
    )
    known = [np.isin(x[:, j], own) for j, own in enumerate(levels or ()) if own]
    kept = dataclasses.replace(
        kept, failed=tuple(k for k in kept.failed if all(own[k] for own in known))
    )
    pads = len(rows) >= _FEWEST_PADDED and y.size <= plan.policy.most_padded
    pads &= not (plan.forcing or plan.request.published)
    room = plan.policy.room if len(rows) <= plan.policy.room else padded_count(len(rows))
    size = room if pads else len(rows)
    plan = dataclasses.replace(plan, kept=kept, levels=levels, size=size, dropped=tuple(notes))
    if isinstance(plan.request.transform, Identity):
        return plan
    each = (_saturates(y[:, :, own][rows], plan.policy) for own in _blocks(kept.modelled))
    return dataclasses.replace(plan, saturating=indices(np.concatenate(list(each))))


def _blocks(modelled: np.ndarray) -> list[Any]:
    cells = np.flatnonzero(modelled)
    return np.array_split(cells, -(-len(cells) // _CELLS_AT_ONCE))


def _saturates(y: np.ndarray, policy: Policy) -> np.ndarray:
    """The outputs in which runs rest at their own extreme, or several meet at that of all."""
    y = np.nan_to_num(np.where(np.isfinite(y), y, y[:1, :1]), posinf=0, neginf=0)
    slack = policy.plateau * np.ptp(y, axis=(0, 1))
    varies, moves, found = np.ptp(y, axis=0) > slack, np.ptp(y, axis=1) > slack, False
    for own in y, -y:
        peaks = own.max(axis=1)
        resting = np.sum(varies & (own >= (peaks - slack)[:, None]), axis=1)
        plateaus = moves & (resting >= max(3, y.shape[1] / 20))
        meeting = (resting > 0) & (peaks >= peaks.max(axis=0) - slack / 1000)
        found |= (plateaus.sum(axis=0) > 1) | (meeting.sum(axis=0) > 2)
    return found


@quick_jit
def _differ(y: Array, real: Array, runs: Any, others: Any, least: float) -> Array:
    spread = jnp.sqrt(masked_variance(y, real[:, None, None]).mean(axis=0))
    return jnp.any(jnp.abs(y[runs] - y[others]).max(axis=(0, 1)) > least * spread)


_start_varies = quick_jit(lambda y: jnp.ptp(y[:, 0], axis=0).any())


def _plan_folds(plan: Plan, study: Study, earlier: Any) -> Plan:
    """With the groups, keeping any `earlier` ones, and what else training must know beforehand."""
    count, (folds, sites) = len(study.runs.x), study.near_duplicates(plan, earlier)
    groups, sites = np.asarray(folds.group)[:count], np.asarray(sites)[:count]
    forcing = plan.forcing
    if forcing is not None:
        forcing, groups = _plan_forcing(plan, forcing, study, groups, folds.count)
    runs, same = replicated(sites)
    pairs = runs, runs[same.argmax(axis=1)] if len(runs) else runs
    noisy = len(runs) and _differ(study.y, folds.real, *pairs, plan.policy.least_noise)
    return dataclasses.replace(
        plan,
        groups=tuple(groups.tolist()),
        sites=tuple(sites.tolist()) if noisy and (forcing is None or forcing.shared) else None,
        has_floor=study.scale is not None and bool(np.isfinite(np.asarray(study.scale.low)).any()),
        varying_start=bool(_start_varies(study.y)),
        forcing=forcing,
    )


def _plan_forcing(
    plan: Plan, forcing: ForcingPlan, study: Study, groups: np.ndarray, folds: int
) -> tuple[ForcingPlan, np.ndarray]:
    """Runs are held out with their series, or else the later times are too."""
    series, policy = np.asarray(study.runs.series), plan.policy
    values = np.asarray(scaling_of(study.x, study.runs.series, study.y, study.runs.shares, None)[2])
    left = np.cumsum(values[::-1] ** 2)[::-1]
    components = max(int(np.sum(left > policy.lost_variance * left[0])), 1)
    forcing = dataclasses.replace(forcing, components=components)
    if forcing.shared:
        return forcing, groups
    own = indices(np.all(series == series[np.argmax(plan.kept.rows)], axis=(1, 2)))
    if plan.waves_from is not None and len(set(groups[list(own)])) >= FEWEST_RUNS:
        forcing = dataclasses.replace(forcing, own=own)
    spread = series.std(axis=(0, 1))
    flat = (series / np.where(spread > 0, spread, 1)).reshape(len(series), -1)
    same = np.stack([np.mean((flat - row) ** 2, axis=1) < policy.same_series**2 for row in flat])
    # With few distinct inputs, as for one model under many series, only series can be held out.
    linked = same if len(set(groups)) < folds else same | np.equal.outer(groups, groups)
    count, joined = connected_components(linked)
    if count >= folds and np.bincount(joined).max() <= len(series) / 2:
        return dataclasses.replace(forcing, later=None, distinct=()), joined
    distinct = tuple(np.unique(same.argmax(axis=1))[:_MOST_REMEMBERED].tolist())
    later = int(np.ceil(policy.earlier_times * series.shape[1]))
    return dataclasses.replace(forcing, later=later, distinct=distinct), groups
