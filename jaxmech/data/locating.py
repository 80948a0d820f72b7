"""Where each row of a table of observations lies among the outputs' times and cells."""

import math
from typing import NamedTuple

import numpy as np

from jaxmech import checks
from jaxmech.data.axes import Axis, listed
from jaxmech.data.interpolation import Weights
from jaxmech.data.labels import Labels, Part, is_timeless
from jaxmech.data.observations import SINCE, Column, Observations

_ON_A_TICK = 1e-4  # of the usual gap
KINDS = "values", "totals", "means"


class Located(NamedTuple):
    """For each row: its time in stored steps, and weights over the times and over the flat cells.

    Where the table gives named coordinates, `cells` are indices into its distinct `points`.
    `kind` is each row's place among the `KINDS`.
    """

    clock: np.ndarray
    times: Weights
    cells: Weights
    points: np.ndarray | None
    kind: np.ndarray


def _find(table: Observations, axis: Axis) -> Column:
    column = table._column(axis.name)
    if column is None:
        raise ValueError(
            f"The observations have no column {axis.name!r}, which is a dimension of the outputs; "
            f"they have {[c.axis.name for c in table._columns]}. Add it, or rename one."
        )
    return column


def _along(table: Observations, rows: np.ndarray, axis: Axis, size: int) -> Weights:
    """Weights over the ticks of one axis, for some rows of the table."""
    if size == 1 and table._column(axis.name) is None:
        return Weights.at_ticks(np.zeros(len(rows), int))
    axis = Axis.of(axis.name, np.arange(size)) if axis.values is None else axis
    column = _find(table, axis)
    codes = np.array(column.codes)[rows]
    if (codes < 0).any():
        raise ValueError(
            f"Rows {listed(rows[codes < 0])} of the observations have no {axis.name}. Fill it in, "
            "or drop them."
        )
    found = axis.find(column.axis)[codes]
    ticks = axis.numbers() if axis.is_ordered else np.zeros(1)
    points = axis.numbers(column.axis)[codes] if axis.is_ordered else np.full(len(rows), np.nan)
    inside = (ticks.min() <= points) & (points <= ticks.max())
    if (lost := ~inside & (found < 0)).any():
        ends = [int(np.argmin(ticks))], [int(np.argmax(ticks))]
        known = (
            " to ".join(axis.shown(end)[1:-1] for end in ends) if axis.is_ordered else axis.shown()
        )
        raise ValueError(
            f"Rows {listed(rows[lost])} of the observations have {axis.name} = "
            f"{column.axis.shown(codes[lost])}, outside what was simulated: {known}. Check the "
            "units, or drop those rows."
        )
    if not axis.is_ordered:
        return Weights.at_ticks(found)
    slack = 2e-7 * np.abs(points) + _ON_A_TICK * np.ptp(ticks) / size
    on_tick = (found >= 0) & (~inside | (np.abs(points - ticks[found]) <= slack))
    return Weights.between(ticks, np.where(on_tick, ticks[found], points))


def _in_part(table: Observations, rows: np.ndarray, part: Part) -> Weights:
    weights = Weights.at_ticks(np.zeros(len(rows), int))
    for axis, size in zip(part.labels.axes[1:], part.cells.shape, strict=True):
        weights = weights.times(_along(table, rows, axis, size), size)
    return weights._replace(index=part.cells.ravel()[weights.index])


def _variables(table: Observations, parts: dict[str, Part]) -> np.ndarray:
    every = np.arange(table.value.shape[-1])
    return _along(table, every, Axis.of("variable", list(parts)), len(parts)).index[:, 0]


def _in_time(table: Observations, labels: Labels | None, shape: tuple[int, ...]) -> Weights:
    """A variable that has no time is read at the first."""
    rows, time = np.arange(table.value.shape[-1]), Axis("time") if labels is None else labels.time
    if labels is None or all(variable.timed for variable in labels.variables):
        return _along(table, rows, time, shape[0])
    parts = labels.parts(shape[1:])
    timed = ~np.array([is_timeless(own.labels) for own in parts.values()])[_variables(table, parts)]
    if not timed.any():
        return Weights.at_ticks(0 * rows)
    own = _along(table, np.where(timed, rows, np.argmax(timed)), time, shape[0])
    first = Weights.at_ticks(0 * rows).widened(own.index.shape[1])
    return Weights(*(np.where(timed[:, None], *pair) for pair in zip(own, first, strict=True)))


def _among(located: Located, cells: tuple[int, ...]) -> Located:
    """From the whole field to some of its `cells`. Short of a cubic's, a line's will do."""
    own = located.cells
    absent = ~np.isin(own.index, cells)
    if (lost := np.flatnonzero((absent & (own.linear != 0)).any(axis=1))).size:
        raise ValueError(
            f"Rows {listed(lost)} of the observations lie at cells that `emulator` has left out. "
            "Add those to `at_cells`, drop the rows, or pass the whole emulator."
        )
    plain = (absent & (own.cubic != 0)).any(axis=1, keepdims=True)
    nearest = own.linear == own.linear.max(axis=1, keepdims=True)
    rough = 0.75 * own.linear + 0.25 * nearest / nearest.sum(axis=1, keepdims=True)
    cubic, rough = np.where(plain, own.linear, own.cubic), np.where(plain, rough, own.rough)
    index = np.argmax(own.index[..., None] == np.array(cells), axis=2)
    return located._replace(cells=Weights(index, cubic, rough, own.linear))


def _by_variable(table: Observations, labels: Labels, space: tuple[int, ...]) -> Weights:
    parts, every = labels.parts(space), np.arange(table.value.shape[-1])
    which = _variables(table, parts)
    found = [
        (rows, _in_part(table, rows, part))
        for k, part in enumerate(parts.values())
        if len(rows := every[which == k])
    ]
    order = np.argsort(np.concatenate([rows for rows, _ in found]))
    width = max(weights.index.shape[1] for _, weights in found)
    joined = zip(*(weights.widened(width) for _, weights in found), strict=True)
    return Weights(*(np.concatenate(arrays)[order] for arrays in joined))


def locate(
    table: Observations,
    labels: Labels | None,
    shape: tuple[int, ...],
    place_names: tuple[str, ...] | None,
) -> Located:
    """Match a table to outputs of this shape, whose cells may have named coordinates too."""
    every, size = np.arange(table.value.shape[-1]), math.prod(shape[1:])
    given, points = {column.axis.name for column in table._columns}, None
    time = Axis("time") if labels is None else labels.time
    if labels and labels.origin and "sensor" not in given:
        whole = labels.of_origin()
        if given & {"variable", *whole.dims[1:]}:
            found = locate(table, whole, (shape[0], *labels.origin.space), None)
            return _among(found, labels.origin.cells)
    times, length = _in_time(table, labels, shape), shape[0]
    field = Part(np.arange(size).reshape(shape[1:]), labels or Labels(()))
    used = {time.name} if labels is None else set(labels.dims)
    absent = [dim for dim in (labels.dims[1:] if labels else ["cell"]) if dim not in given]
    if labels is not None and labels.variables:
        cells, used = _by_variable(table, labels, shape[1:]), used | {"variable"}
    elif absent and place_names and set(place_names) <= given:
        columns = [_find(table, Axis(name)).entries for name in place_names]
        points, which = np.unique(np.stack(columns, 1).astype(float), axis=0, return_inverse=True)
        cells, used = Weights.at_ticks(which.ravel()), used | set(place_names)
    elif labels is None:
        cells, used = _along(table, every, Axis("cell"), size), used | {"cell"}
        if len(shape) > 2 and cells.index.shape[1] > 1:
            raise ValueError(
                f"The observations' `cell` must be whole numbers, since it counts the cells of a "
                f"flattened field {shape[1:]}. For places between cells, fit to a DataArray."
            )
    elif len(absent) == 1 and "variable" in given - used and labels.axis(absent[0]).kind == "U":
        variables = tuple(  # `variable` stands for the one axis of words, whatever its name
            Axis("variable", a.values, a.dtype) if a.name == absent[0] else a for a in labels.axes
        )
        return locate(table, Labels(variables), shape, place_names)
    else:
        cells = _in_part(table, every, field)
    _warn_of_unused([c for c in table._columns if c.axis.name not in {*used, *SINCE}])
    clock = np.sum(times.index * times.linear, axis=1)
    times, kind = _over_periods(table, time, length, times, clock)
    return Located(clock, times, cells, points, kind)


def _steps_at(axis: Axis, size: int, column: Column) -> np.ndarray:
    """Where each row's entry is, in stored steps, up to one before the first; NaN if nowhere."""
    axis = Axis.of(axis.name, np.arange(size)) if axis.values is None else axis
    if not axis.is_ordered:
        found = axis.find(column.axis).astype(float)
        return np.where(found < 0, np.nan, found)[np.array(column.codes)]
    ticks, points = axis.numbers(), axis.numbers(column.axis)[np.array(column.codes)]
    ticks, points = (-ticks, -points) if ticks[-1] < ticks[0] else (ticks, points)
    first = np.diff(ticks)[0] if size > 1 else np.inf
    ticks = np.append(ticks[0] - 2 * first, ticks)
    return np.interp(points, ticks, np.append(-2, np.arange(size)), left=np.nan)


def _over_periods(
    table: Observations, time: Axis, size: int, times: Weights, clock: np.ndarray
) -> tuple[Weights, np.ndarray]:
    """The weights over the times, once totals and means have theirs; and each row's kind."""
    kind, since = np.zeros(len(clock), int), np.zeros(len(clock))
    for k, name in enumerate(SINCE, 1):
        if (column := table._column(name)) is None or not column.axis.values:
            continue
        given, steps = np.array(column.codes) >= 0, _steps_at(time, size, column)
        if (both := np.flatnonzero(given & (kind > 0))).size:
            raise ValueError(
                f"Rows {listed(both)} of the observations have both of {SINCE}. Leave one empty."
            )
        # Nothing is stored for any part of a period that begins over a step before the start.
        sound = (steps > -1 - _ON_A_TICK) & (
            np.floor(steps + _ON_A_TICK) < np.floor(clock + _ON_A_TICK)
        )
        if (bad := np.flatnonzero(given & ~sound)).size:
            raise ValueError(
                f"Rows {listed(bad)} of the observations have {name} = "
                f"{column.axis.shown(np.array(column.codes)[bad])}. A period must hold a stored "
                f"time, after that and up to the row's {time.name}, and begin at most one step "
                "before the first. Check the units, or drop those rows."
            )
        kind[given], since[given] = k, steps[given]
    if not kind.any():
        return times, kind
    first, last = (np.floor(end + _ON_A_TICK).astype(int)[:, None] for end in (since + 1, clock))
    count = np.where(kind[:, None] > 0, last - first + 1, 1)
    times = times.widened(max(int(count.max()), times.index.shape[1]))
    steps = np.arange(times.index.shape[1])[None]
    weights = (steps < count) / np.where(kind[:, None] == KINDS.index("means"), count, 1)
    periods = Weights(np.minimum(first + steps, last), weights, weights, weights)
    return Weights(
        *(np.where(kind[:, None] > 0, *pair) for pair in zip(periods, times, strict=True))
    ), kind


def _warn_of_unused(columns: list[Column]) -> None:
    """Numbers may be a misnamed `sd` or dimension, and words may tell experiments apart."""
    for column in columns:
        if column.axis.name == "variable" and len(column.axis.values or ()) > 1:
            raise ValueError(
                f"The observations have the variables {column.axis.shown()}, but the outputs name "
                "none. Fit the emulator to a Dataset, or say which output each row is in `cell`."
            )
    if numeric := [c.axis.name for c in columns if c.axis.is_ordered and c.axis.values]:
        checks.warn(
            f"The observations' columns {numeric} are not dimensions of the outputs, and are "
            "ignored. Error bars must be called `sd`. Drop them to silence this warning."
        )
    if words := [c.axis.name for c in columns if not c.axis.is_ordered and len(set(c.codes)) > 1]:
        checks.warn(
            f"The observations' columns {words} are ignored, so their rows count as one "
            "experiment. If they tell experiments apart, give each its own table in "
            "`calibrate_jointly`. Drop them to silence this warning."
        )
