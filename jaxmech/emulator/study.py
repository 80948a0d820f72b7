"""The runs as a plan lays them out for training. This is the one place where they are padded.

A program is compiled for one number of runs, and padding lets a few more runs reuse it. It repeats
the first run, belongs to no fold and gets no weight, so it is never taken off again.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech.data.inputs import Levels, Names
from jaxmech.data.tidy import Kept
from jaxmech.emulator.design import Design
from jaxmech.emulator.plan import Plan
from jaxmech.gp.folds import Folds, near_duplicates
from jaxmech.surrogate import scales
from jaxmech.surrogate.readout import Readout
from jaxmech.surrogate.scales import Scale


class Runs(NamedTuple):
    """Inputs, flattened outputs, and any series: one for each run, or one for all.

    `shares` weigh the cells under a forcing, so that each of a Dataset's variables counts alike.
    """

    x: Float[Array, "N d"]
    y: Float[Array, "N T S"]
    series: Float[Array, "series T k"] | None
    names: Names | None
    levels: Levels | None
    shares: np.ndarray


class Forced(NamedTuple):
    """The runs' series, and the `distinct` ones if they are few. Outputs are `known` at some times.

    Folds learn from those that are `earlier`, and are `tested` on the later ones, if any.
    """

    series: Float[Array, "series T k"]
    distinct: Float[Array, "few T k"]
    shares: np.ndarray
    known: Bool[np.ndarray, " T"]
    earlier: Bool[np.ndarray, " T"]
    tested: Bool[np.ndarray, " T"]


class Study(NamedTuple):
    """The kept `runs`, and what the models see of them: `x` and `y`, padded and on the `scale`."""

    runs: Runs
    design: Design
    readout: Readout | None
    x: Float[Array, "size used"]
    y: Float[Array, "size T S"]
    scale: Scale | None
    failed: Float[Array, "failed d"] | None = None  # the inputs of the runs that did

    @classmethod
    def of(cls, plan: Plan, given: Runs) -> "Study":
        kept, levels = plan.kept, given.levels
        if plan.levels is not None and levels is not None:
            pairs = zip(levels, plan.levels, strict=True)
            levels = tuple(own and codes and tuple(own[k] for k in codes) for own, codes in pairs)
        x, y, offset, padded = _taken(
            dataclasses.replace(kept, rows=(), failed=()),
            np.array(kept.rows),
            plan.levels,
            plan.size,
            given.x,
            given.y,
        )
        series = given.series
        if plan.forcing is not None and series is not None:
            rows = np.minimum(kept.rows, len(series) - 1)
            series = series[rows[:1] if plan.forcing.shared else rows]
            # A series of any length meets the same constant and masked cells.
            offset = None if offset is None else jnp.nanmax(offset, axis=0, keepdims=True)
        runs = Runs(x, y, series, given.names, levels, given.shares[kept.modelled])
        readout = None if offset is None else Readout.of(kept.modelled, offset)

        x, y = padded or (x, y)
        design = Design.of(x, plan.in_design, runs.names, kept.inputs, levels)
        if plan.request.transform is None and plan.saturating:
            scale = scales.bounds(runs.y, np.isin(np.arange(y.shape[2]), plan.saturating))
        elif plan.request.transform is None:
            scale = scales.floor_at_zero(y) if plan.has_floor else None
        elif (scale := plan.request.transform.scale(y)) is not None:
            y = scales.compiled_forward(scale, y)
        failed = _recoded(given.x, np.array(kept.failed), plan.levels) if kept.failed else None
        return cls(runs, design, readout, _modelled(design, x), y, scale, failed)

    def near_duplicates(self, plan: Plan, earlier: Any = None) -> tuple[Folds, Array]:
        """The folds and the sites that the inputs give, keeping any `earlier` groups."""
        earlier = np.full(plan.size, -1) if earlier is None else earlier
        real, policy = np.arange(plan.size) < len(self.runs.x), plan.policy
        near = policy.near_duplicate if plan.waves_from is None else 0.0
        return near_duplicates(self.x, earlier, real, near, policy.replicate)

    def folds(self, plan: Plan) -> Folds:
        if plan.groups is None:
            return self.near_duplicates(plan)[0]
        return Folds.of(np.array(plan.groups), plan.size)

    def forced(self, plan: Plan) -> Forced:
        assert plan.forcing is not None and self.runs.series is not None
        series, later, kept = self.runs.series, plan.forcing.later, plan.kept
        times = np.arange(kept.shape[2])
        known = ~np.isin(times, np.array(kept.gaps) // kept.shape[3])
        split = known & (times < (later or len(times))), known & (times >= (later or 0))
        distinct = series[np.array(plan.forcing.distinct, int)]
        return Forced(series, distinct, self.runs.shares, known, *split)


def leaders(plan: Plan, folds: Folds, padded: bool) -> tuple[np.ndarray, Folds]:
    """One run of each group, and folds in which it stands for all of its group."""
    if plan.groups is None:
        return np.arange(plan.size), folds
    group = np.array(plan.groups)
    runs, place = np.unique(np.argmax(group[:, None] == group[None], axis=1), return_inverse=True)
    size = plan.size if padded and plan.size > len(group) else len(runs)
    place = np.pad(place, (0, plan.size - len(group)), constant_values=len(runs) % size)
    group = Folds.of(group[runs], size).group
    return np.pad(runs, (0, size - len(runs))), Folds(group, jnp.asarray(place)[folds.held_out])


def replicated(sites: Any) -> tuple[np.ndarray, np.ndarray]:
    """The runs that share their site with another, and which of those share one."""
    same = np.equal.outer(sites, sites)
    runs = np.flatnonzero(same.sum(axis=1) > 1)
    return runs, same[np.ix_(runs, runs)]


_modelled = quick_jit(Design.modelled)


@quick_jit
def _recoded(x: Array, rows: Any, levels: Any) -> Array:
    x = x[rows]
    for j, codes in enumerate(levels or ()):
        if codes is not None:
            x = x.at[:, j].set(jnp.searchsorted(jnp.array(codes, float), x[:, j]).astype(float))
    return x


@quick_jit
def _taken(kept: Kept, rows: Any, levels: Any, size: int, x: Array, y: Array) -> tuple:
    x, (y, offset) = _recoded(x, rows, levels), kept.take(y[rows])
    rows = np.pad(np.arange(len(x)), (0, size - len(x)))
    return x, y, offset, jax.tree.map(lambda part: part[rows], (x, y)) if size > len(x) else None
