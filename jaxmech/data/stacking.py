"""Runs that each have their own times and labels, stacked on one time grid."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmech import checks
from jaxmech.data import export, fields
from jaxmech.data.arrays import as_numpy
from jaxmech.data.axes import Axis, listed, nearest
from jaxmech.data.labelled import (
    Labelled,
    from_array,
    is_record,
    unpack,
)
from jaxmech.data.labels import Labels
from jaxmech.data.tables import as_frame, is_xarray

_LEAST_LOSS = 0.05  # of the span; a run that costs the others no more than this is not odd
_ODD = 3.0  # interquartile ranges


def stack_runs(runs: Any, times: Any = None) -> Any:
    """Stack runs, which may each have their own times, into the outputs that `fit` takes.

    Args:
        runs: a list of arrays, frames, DataArrays or Datasets, or a dict of them by run label. A
            frame's times are its `time` column or its index; an array's count from 0.
        times: the grid to interpolate to, linearly. By default the runs' own if they share one, and
            else an even grid that all of them cover, bar any that ends oddly early or starts late.

    Returns:
        A DataArray or Dataset with a leading `run` dimension, or an array if the runs have no
        labels. A run is NaN where it falls short of the grid, with a warning, and `fit` drops it.
    """
    stacked, notes = stack(*read_each(runs, "runs"), times)
    if notes:
        checks.warn(f"Of the {len(stacked.values)} runs, {'; '.join(notes)}. Those values are NaN.")
    items = runs.values() if isinstance(runs, Mapping) else runs
    plain = not isinstance(runs, Mapping) and not any(map(is_labelled, items))
    return (
        stacked.values if plain else export.to_xarray(stacked.values, stacked.labels, stacked.runs)
    )


def is_labelled(run: Any) -> bool:
    unpacked = isinstance(run, Labelled) or from_array(run) is not None
    return unpacked or is_xarray(run) or is_record(run) or as_frame(run) is not None


def read_run(run: Any, name: str) -> Labelled:
    """One run, whose axes have plain names and no ticks if it has no labels."""
    labelled = run if isinstance(run, Labelled) else unpack(run, name)
    if labelled is not None:
        return labelled
    values = as_numpy(run, name)
    return Labelled(values, Labels(tuple(map(Axis, export.field_dims(None, max(values.ndim, 1))))))


def _own_label(run: Any) -> Any:
    if is_xarray(run):
        return run["run"].item() if "run" in run.coords and not run["run"].ndim else None
    table = as_frame(run)
    if table is None or "run" not in table.names:
        return None
    labels = np.unique(np.asarray(table.column("run")))
    if len(labels) > 1:
        raise ValueError(
            f"One frame holds the runs {listed(labels)}. Split it first, as with "
            "dict(list(frame.groupby('run')))."
        )
    return labels[0] if len(labels) else None


def read_each(runs: Any, name: str) -> tuple[list[Labelled | None], Axis]:
    """The runs of a list or dict, with None for one that is missing or empty; and their labels."""
    if not isinstance(runs, Mapping | Sequence | np.ndarray) or is_xarray(runs) or not len(runs):
        raise TypeError(
            f"`{name}` must be a list or dict of runs with one run or more, but is {runs!r:.60}."
        )
    items = list(runs.values() if isinstance(runs, Mapping) else runs)
    labels = list(runs) if isinstance(runs, Mapping) else [_own_label(run) for run in items]
    read = [None if run is None else read_run(run, f"{name}[{k}]") for k, run in enumerate(items)]
    read = [
        run if run is not None and run.values.ndim and run.values.size else None for run in read
    ]
    if not any(run is not None for run in read):
        raise ValueError(
            f"`{name}` holds no run with a time axis. Give each run as (times, *space)."
        )
    warn_of_unread_times(read)
    return read, Axis.of("run", None if any(label is None for label in labels) else labels)


def _layout(run: Labelled) -> Any:
    """What runs must share, in whatever order."""
    labels, sizes = run.labels, sorted(run.values.shape[1:])
    words = frozenset(v for axis in labels.axes[1:] if axis.kind == "U" for v in axis.values or ())
    return frozenset(labels.dims[1:]), frozenset(v.name for v in labels.variables), words, *sizes


def _like(run: Labelled, model: Labelled, name: str) -> np.ndarray:
    """The run's values with the model's outputs, at its own times."""
    time, space = Axis(model.labels.time.name), run.values.shape[1:]
    own = Labels((time, *run.labels.axes[1:]), run.labels.variables, run.labels.extras)
    known = Labels((time, *model.labels.axes[1:]), model.labels.variables, model.labels.extras)
    if not known.variables:
        return fields.align(Labelled(run.values, own), known, name)
    found, parts = own.parts(space), []
    for label, part in known.parts(model.values.shape[1:]).items():
        given = Labelled(found[label].of(run.values, space), found[label].labels)
        values = fields.align(given, part.labels, name).reshape(len(given.values), -1)
        parts.append(np.broadcast_to(values, (len(run.values), values.shape[1])))
    return np.concatenate(parts, axis=1)


def _times(run: Labelled, clock: Axis, number: int) -> np.ndarray:
    time = run.labels.time
    if not time.is_ordered or not clock.is_ordered:
        if time.values is None or clock.values is None:
            return np.arange(len(run.values), dtype=float)
        numbers = np.where(clock.find(time) < 0, np.nan, clock.find(time))
    else:
        numbers = clock.numbers(time)
    if np.isnan(numbers).any():
        raise ValueError(
            f"Run {number} has the times {time.shown(np.isnan(numbers))}, which cannot be placed "
            f"among the others', {clock.shown()}. Give numbers or dates of one kind."
        )
    return numbers


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    return len(one) == len(other) and np.array_equal(nearest(one, other), np.arange(len(one)))


def _common_grid(grids: list[np.ndarray]) -> tuple[np.ndarray, int | None]:
    """Times that all but the odd runs cover, and which run's own they are, if most share them."""
    starts, ends = np.array([[grid[0], grid[-1]] for grid in grids]).T
    if not (span := np.median(ends - starts)):
        return grids[0][:1], None

    def least(values: np.ndarray) -> float:
        low, high = np.quantile(values, [0.25, 0.75], method="higher")
        return values[values >= low - max(_ODD * (high - low), _LEAST_LOSS * span)].min()

    start, end = -least(-starts), least(ends)
    if not start < end:
        raise ValueError(
            "The runs have no stretch of time in common. Count each one's from its start."
        )
    usual = Counter(map(len, grids)).most_common(1)[0][0]
    for k in [k for k, grid in enumerate(grids) if len(grid) == usual][:3]:
        if 2 * sum(_agree(grids[k], grid) for grid in grids) > len(grids):
            near = np.isin(np.arange(usual), nearest(grids[k], np.array([start, end])))
            return grids[k][near | (start <= grids[k]) & (grids[k] <= end)], k
    count = np.median([np.sum((start <= grid) & (grid <= end)) for grid in grids])
    return np.linspace(start, end, max(int(count), 2)), None


def _interpolated(values: np.ndarray, times: np.ndarray, grid: np.ndarray) -> np.ndarray:
    exact = nearest(times, grid)
    exact[np.abs(times[exact] - grid) > 1e-6 * np.abs(grid).max()] = -1
    exact = np.arange(len(grid)) if _agree(times, grid) else exact
    after = np.clip(np.searchsorted(times, grid), 1, max(len(times) - 1, 1)) % len(times)
    with np.errstate(invalid="ignore", divide="ignore"):
        share = (grid - times[after - 1]) / (times[after] - times[after - 1])
        share = np.where((share < 0) | (share > 1), np.nan, share).reshape(
            -1, *[1] * (values.ndim - 1)
        )
        between = values[after - 1] + share * (values[after] - values[after - 1])
    between[exact >= 0] = values[exact[exact >= 0]]
    return between


def share_times(runs: list[Labelled | None]) -> bool:
    """Whether runs of the usual length all have the same times."""
    real = [run for run in runs if run is not None]
    usual = Counter(len(run.values) for run in real).most_common(1)[0][0]
    model = next(run for run in real if len(run.values) == usual)
    own = np.sort(_times(model, model.labels.time, 0))
    found = (
        nearest(own, _times(run, model.labels.time, k)[: len(own)]) for k, run in enumerate(real)
    )
    return all((places >= 0).all() for places in found)


def warn_of_unread_times(runs: list[Labelled | None]) -> None:
    """Frames with no times go row by row, which is wrong if one of their columns is the time."""
    frames = [run for run in runs if run is not None and run.labels.dims[1:] == ("variable",)]
    alike = [run.values for run in frames if run.labels.axes[1] == frames[0].labels.axes[1]]
    if len(alike) < 2 or frames[0].labels.time.values or frames[0].values.shape[1] < 2:
        return
    for j, name in enumerate(frames[0].labels.axes[1].values or ()):
        columns = [values[:, j] for values in alike]
        rises = all(len(own) > 2 and (np.diff(own) > 0).all() for own in columns)
        starts, ends = ({own[k] for own in columns} for k in (0, -1))
        uneven = j == 0 and len(set(map(len, columns))) > 1
        if rises and len(starts) == 1 and (len(ends) == 1 or uneven):
            return checks.warn(
                f"The runs have no times, so they are matched row by row, with {name!r} as an "
                "output. If that column is the time, call it `time` or make it the index."
            )


def stack(
    runs: list[Labelled | None], labels: Axis, times: Any = None
) -> tuple[Labelled, list[str]]:
    """The runs on one grid, and notes on those that are not whole."""
    layouts = {k: _layout(run) for k, run in enumerate(runs) if run is not None}
    usual = Counter(layouts.values()).most_common(1)[0][0]
    like = {k: run for k, run in enumerate(runs) if run is not None and layouts[k] == usual}
    model = next(iter(like.values()))
    clock, series, filled = model.labels.time, {}, []
    for k, run in like.items():
        numbers, values = _times(run, clock, k), _like(run, model, f"run {k}")
        if (fills := fields.fill_values(values)).any():
            values, filled = np.where(fills, np.nan, values), [*filled, k]
        # Of rows with the same time, as after a restart, the last counts.
        numbers, last = np.unique(numbers[::-1], return_index=True)
        series[k] = numbers, values[::-1][last]

    if times is None:
        grid, owner = _common_grid([numbers for numbers, _ in series.values()])
        time = clock.at(grid) if clock.is_ordered else clock.take(grid.astype(int))
        if owner is not None and clock.is_ordered:
            own = list(like.values())[owner].labels.time
            time = (
                own.take(nearest(clock.numbers(own), grid))
                if own.values and len(set(own.values)) == len(own.values)
                else time
            )
    else:
        asked = Axis.of(clock.name, times if np.ndim(times) == 1 else None, clock.attrs)
        scale = clock if clock.is_ordered else Axis.of(clock.name, [0.0])
        grid, time = scale.numbers(asked) if asked.values else np.full(1, np.nan), asked
        if np.isnan(grid).any() or (np.diff(grid) <= 0).any():
            raise ValueError(
                f"`times` must be a rising vector of times like the runs' own, but is {times!r}."
            )

    checks.require_memory(
        8 * len(runs) * len(grid) * model.values[0].size, "The stacked runs", "Give fewer `times`."
    )
    stacked, short = np.full((len(runs), len(grid), *model.values.shape[1:]), np.nan), []
    for k, (numbers, values) in series.items():
        stacked[k] = _interpolated(values, numbers, grid)
        short += [k] * bool(np.isnan(_interpolated(numbers, numbers, grid)).any())
    troubles = {
        "are missing or empty": [k for k, run in enumerate(runs) if run is None],
        "have other outputs than the rest": [k for k in layouts if k not in like],
        f"fall short of the grid, which goes from {grid[0]:g} to {grid[-1]:g}": short,
        "hold fill values": filled,
    }
    names = labels.values or range(len(runs))
    notes = [f"{listed([names[k] for k in ks], 8)} {what}" for what, ks in troubles.items() if ks]
    extras = tuple(extra for extra in model.labels.extras if clock.name not in extra.dims)
    known = Labels(
        (time, *model.labels.axes[1:]), model.labels.variables, extras, model.labels.attrs
    )
    return Labelled(stacked, known, labels), notes
