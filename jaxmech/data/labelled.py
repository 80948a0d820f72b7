"""Frames and xarrays, unpacked into values and their labels."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmech.data.arrays import as_numpy
from jaxmech.data.axes import Axis, plain_attributes
from jaxmech.data.labelled_array import LabelledArray
from jaxmech.data.labels import Labels, Variable
from jaxmech.data.tables import Table, as_frame, is_series, is_xarray

_TIME_NAMES = "time", "t", "date", "datetime", "timestamp", "year", "day", "hour"


class Labelled(NamedTuple):
    """Values (T, *space), or with a `runs` axis before those, and the labels of their axes."""

    values: np.ndarray
    labels: Labels
    runs: Axis | None = None


def _axis(array: Any, dim: Any) -> Axis:
    return (
        Axis.of(dim, array.indexes[dim], array[dim].attrs)
        if dim in array.indexes
        else Axis(str(dim))
    )


def leading_dims(dims: Any, with_runs: bool, time: str = "time") -> list[Any]:
    """The run and time dimensions: those so named, or else the first that are left."""
    names = ("run", time if time in dims else "time")[not with_runs :]
    rest = [dim for dim in dims if dim not in names]
    return [name if name in dims else rest.pop(0) for name in names if name in dims or rest]


def from_xarray(value: Any, name: str, with_runs: bool, time: str = "time") -> Labelled:
    """A DataArray, or a Dataset with its variables flattened and laid end to end."""
    arrays = dict(value.data_vars) if hasattr(value, "data_vars") else {}
    if not arrays and hasattr(value, "data_vars"):
        raise ValueError(f"`{name}` is a Dataset with no variables. Give it the outputs.")
    every = dict.fromkeys(dim for array in arrays.values() for dim in array.dims) or value.dims
    first = leading_dims(every, with_runs, time)
    if len(first) <= with_runs:
        raise ValueError(
            f"`{name}` has the dimensions {tuple(value.dims)}, and so no time. Add one."
        )
    variables, parts = [], []
    for label, array in arrays.items():
        if lacking := [dim for dim in first if dim not in array.dims]:
            raise ValueError(
                f"The variable {label!r} of `{name}` lacks the dimension {lacking[0]!r}, which "
                f"every output needs. If it is not an output, pass {name}.drop_vars({label!r})."
            )
        array = array.transpose(*first, ...)
        dims, shape = tuple(map(str, array.dims[len(first) :])), array.shape[len(first) :]
        variables.append(Variable(str(label), dims, shape, plain_attributes(array.attrs)))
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
        if c.ndim and label not in value.indexes and not (with_runs and first[0] in c.dims)
    )
    axes = tuple(_axis(value, dim) for dim in (first[-1], *dims))
    labels = Labels(axes, tuple(variables), extras, plain_attributes(value.attrs))
    return Labelled(values, labels, _axis(value, first[0]) if with_runs else None)


def timed(table: Table, time: str | None, outputs: Any = ()) -> Table:
    """The table with its column of times, if it has one that is none of the `outputs`, as index."""
    for label in table.names:
        if str(label) in outputs or len(table.names) == 1:
            continue
        if label == time or str(label).lower() == "time":
            return table.indexed_by(label)
    if table.index is None and len(table.names) > 1 and str(table.names[0]) not in outputs:
        # Names that an output might have, such as T, count only on the first column, if it rises.
        named = table.names[0] != "T" and str(table.names[0]).lower() in _TIME_NAMES
        if not named and isinstance(table.columns[0], jax.Array):  # JAX holds no dates
            return table
        axis = Axis.of(table.names[0], table.columns[0])
        if axis.kind in "mMC" or (
            named and axis.is_ordered and (np.diff(axis.numbers()) >= 0).all()
        ):
            return table.indexed_by(table.names[0])
    return table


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


def unpack(value: Any, name: str) -> Labelled | None:
    """One run or record with its labels; None if it has none."""
    if is_xarray(value):
        return from_xarray(value, name, False)
    if (own := from_array(value)) is not None and own.runs is None:
        return own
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
