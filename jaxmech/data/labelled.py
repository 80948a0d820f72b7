"""Frames and xarrays, unpacked into values and their labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmech.data.arrays import as_numpy, on_host
from jaxmech.data.axes import Axis, plain_attributes
from jaxmech.data.clocks import is_time_name, may_name_time
from jaxmech.data.labelled_array import LabelledArray
from jaxmech.data.labels import NO_TIME, Labels, Variable
from jaxmech.data.tables import Table, as_frame, axis_of, is_series, is_xarray


class Labelled(NamedTuple):
    """Values (T, *space), or with a `runs` axis before those, and the labels of their axes."""

    values: np.ndarray
    labels: Labels
    runs: Axis | None = None


def leading_dims(dims: Any, with_runs: bool, time: str = "time") -> list[Any]:
    """The run and time dimensions: those so named, or else the first that are left."""
    names = ("run", time if time in dims else "time")[not with_runs :]
    rest = [dim for dim in dims if dim not in names]
    return [name if name in dims else rest.pop(0) for name in names if name in dims or rest]


def _time_of(dataset: Any, with_runs: bool, time: str) -> Any:
    """The dimension that is so named, or that plainly holds times, or else the fullest's first."""
    dims = max((array.dims for array in dataset.data_vars.values()), key=len)
    every = [dim for dim in dataset.dims if may_name_time(dim) or dataset[dim].dtype.kind in "mM"]
    found = [time] if time in dataset.dims else every or leading_dims(dims, with_runs)[with_runs:]
    return found[0] if found else time


def from_xarray(value: Any, name: str, with_runs: bool, time: str = "time") -> Labelled:
    """A DataArray, or a Dataset with its variables flattened and laid end to end."""
    if hasattr(value, "data_vars") and not value.data_vars:
        raise ValueError(f"`{name}` is a Dataset with no variables. Give it the outputs.")
    if with_runs and not value.dims:
        raise ValueError(f"`{name}` has no dimension. Give it one for the runs, called `run`.")
    if time == NO_TIME.name or len(value.dims) <= with_runs:
        value, time = value.expand_dims(NO_TIME.name), NO_TIME.name
    arrays = dict(value.data_vars) if hasattr(value, "data_vars") else {}
    time = _time_of(value, with_runs, time) if arrays else time
    every = dict.fromkeys(dim for array in arrays.values() for dim in array.dims) or value.dims
    first = leading_dims(every, with_runs, time)
    variables, parts = [], []
    for label, array in arrays.items():
        if with_runs and first[0] not in array.dims:
            raise ValueError(
                f"The variable {label!r} of `{name}` lacks the dimension {first[0]!r}, which "
                f"every output needs. If it is not an output, pass {name}.drop_vars({label!r})."
            )
        is_timed = time in array.dims and time != NO_TIME.name
        array = array if time in array.dims else array.expand_dims({time: value.sizes[time]})
        array = array.transpose(*first, ...)
        dims, shape = tuple(map(str, array.dims[len(first) :])), array.shape[len(first) :]
        variables.append(
            Variable(str(label), dims, shape, plain_attributes(array.attrs), timed=is_timed)
        )
        parts.append(as_numpy(array.values, name).reshape(*array.shape[: len(first)], -1))
    if arrays:
        values, dims = np.concatenate(parts, axis=-1), [d for d in value.dims if d not in first]
    else:
        value = value.transpose(*first, ...)
        values, dims = as_numpy(value.values, name), value.dims[len(first) :]
    extras = tuple(
        Variable(
            str(label),
            tuple(map(str, c.dims)),
            c.shape,
            plain_attributes(c.attrs),
            Axis.of(label, c.values.ravel()),
        )
        for label, c in value.coords.items()
        if c.ndim and label not in value.dims and not (with_runs and first[0] in c.dims)
    )
    axes = axis_of(value, first[-1]).as_time(), *(axis_of(value, dim) for dim in dims)
    labels = Labels(axes, tuple(variables), extras, plain_attributes(value.attrs))
    return Labelled(values, labels, axis_of(value, first[0]) if with_runs else None)


def timed(table: Table, time: str | None, outputs: Any = ()) -> Table:
    """The table with its column of times, if it has one that is none of the `outputs`, as index."""
    names = [label for label in table.names if str(label) not in outputs and table.names[1:]]
    certain = [label for label in names if label == time or str(label).lower() == "time"]
    for label in [*certain, *([] if table.index else names)]:
        if label not in certain and isinstance(table.column(label), jax.Array):
            if not may_name_time(label) or not isinstance(on_host(table.column(label)), np.ndarray):
                continue
        if label in certain or _holds_times(label, table.column(label), label == table.names[0]):
            table = table.indexed_by(label)
            break
    return table._replace(index=table.index and table.index.as_time())


def _holds_times(label: Any, column: Any, is_first: bool) -> bool:
    """Dates do. A name that an output might have counts only if the column rises."""
    if np.ndim(column) != 1 or not (may_name_time(label) or np.asarray(column).dtype.kind in "mMO"):
        return False
    axis = Axis.of(label, column).as_time()
    if axis.kind in "mMC" or not may_name_time(label):
        return axis.kind in "mMC"
    if not axis.is_ordered:
        return True
    steps = np.diff(axis.numbers())
    return bool(np.all(steps >= 0) if is_first or is_time_name(label) else np.all(steps > 0))


def from_frame(value: Any, table: Table, name: str, time: str | None = None) -> Labelled:
    """A row for each time, and a column for each output; a series has no axis of outputs."""
    index = table.index or Axis("")
    rows = Axis(index.name or time or "time", index.values, index.dtype, index.clock)
    columns = [
        as_numpy(c, f"{name}[{n!r}]") for n, c in zip(table.names, table.columns, strict=True)
    ]
    if is_series(value):
        return Labelled(columns[0], Labels((rows,)))
    across = getattr(getattr(value, "columns", None), "name", None) or "variable"
    ticks = table.names if table.is_named else None
    return Labelled(np.stack(columns, axis=1), Labels((rows, Axis.of(across, ticks))))


def from_array(value: Any) -> Labelled | None:
    """What `simulate` gave, or one run of that, if it still has its labels."""
    if not isinstance(value, LabelledArray) or value.labels is None:
        return None
    return Labelled(
        value.outputs, value.labels, Axis("run") if value.ndim > len(value.labels.axes) else None
    )


def is_record(value: Any) -> bool:
    """Whether it is a dict of single numbers."""
    plain = isinstance(value, Mapping) and not is_xarray(value)
    return plain and bool(value) and not any(map(np.ndim, value.values()))


def unpack(value: Any, name: str) -> Labelled | None:
    """One run or record with its labels; None if it has none."""
    if is_xarray(value):
        return from_xarray(value, name, False)
    if (own := from_array(value)) is not None and own.runs is None:
        return own
    if is_record(value):
        numbers = [as_numpy(own, f"{name}[{key!r}]") for key, own in value.items()]
        return Labelled(np.array(numbers), Labels((Axis.of("variable", list(map(str, value))),)))
    table = as_frame(value)
    return None if table is None else from_frame(value, timed(table.without("run"), None), name)


def in_time_order(labelled: Labelled) -> Labelled:
    """Sorted by time, unless the times already run one way."""
    time = labelled.labels.time
    steps = np.diff(time.numbers()) if time.is_ordered else np.zeros(0)
    if (steps >= 0).all() or (steps < 0).all():
        return labelled
    order, labels = np.argsort(time.numbers(), kind="stable"), labelled.labels
    extras = tuple(extra for extra in labels.extras if time.name not in extra.dims)
    labels = Labels((time.take(order), *labels.axes[1:]), labels.variables, extras, labels.attrs)
    return Labelled(
        labelled.values.take(order, int(labelled.runs is not None)), labels, labelled.runs
    )


def renamed(axis: Axis, name: str) -> Axis:
    return Axis(name, axis.values, axis.dtype, axis.clock)
