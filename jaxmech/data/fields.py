"""Values over time and space, such as runs, field data and variances, matched by their labels."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech import checks
from jaxmech.data.arrays import as_float_array, as_numpy, fill_values, not_finite, on_host
from jaxmech.data.axes import Axis, listed
from jaxmech.data.labelled import (
    Labelled,
    from_array,
    from_frame,
    from_xarray,
    in_time_order,
    renamed,
    timed,
    unpack,
)
from jaxmech.data.labels import Labels, is_timeless
from jaxmech.data.tables import Table, as_frame, as_table, is_series, is_xarray

_LONG_FORM = "pass a table with one row for each measurement to jm.Observations"


def _along(values: np.ndarray, k: int, given: Axis, known: Axis, name: str) -> np.ndarray:
    """Put axis `k` in the order of the known ticks, with NaN at those that it lacks."""
    if (
        given.values is None
        or known.values is None
        or (given.values, given.dtype) == (known.values, known.dtype)
        and bool(given.clock) == bool(known.clock)
    ):
        return values
    places = known.find(given)
    if (places < 0).any():
        between = f" For measurements between them, {_LONG_FORM}." * known.is_ordered
        raise ValueError(
            f"`{name}` has {known.name} = {given.shown(places < 0)}, but the emulator's outputs "
            f"have {known.shown()}. Rename or drop those, or pass a plain array to go by "
            f"position.{between}"
        )
    if (counts := np.bincount(places)).max() > 1:
        raise ValueError(
            f"`{name}` has {known.name} = {known.shown(np.flatnonzero(counts > 1))} more than "
            f"once. For repeated measurements, {_LONG_FORM}."
        )
    placed = np.full((len(known.values), *np.delete(values.shape, k)), np.nan)
    placed[places] = np.moveaxis(values, k, 0)
    return np.moveaxis(placed, 0, k)


def _by_extras(given: Labels, known: Labels, dim: str) -> tuple[Axis, Axis]:
    """A dimension of both, by any other coordinates along it if either has no ticks."""
    pair = given, known
    along = [{own.name: own.values for own in each.extras if own.dims == (dim,)} for each in pair]
    shared = sorted(along[0].keys() & along[1].keys())
    if (given.axis(dim).values and known.axis(dim).values) or not shared:
        return given.axis(dim), known.axis(dim)
    columns: Any = [[own[name] for name in shared] for own in along]
    for theirs, ours in zip(*columns, strict=True):
        if len(set(ours.values)) == len(ours.values):
            return theirs, ours
    word = lambda value: f"{value:.6g}" if isinstance(value, float) else str(value)
    rows = (zip(*(map(word, axis.values) for axis in own), strict=True) for own in columns)
    theirs, ours = (Axis.of(", ".join(shared), list(map(", ".join, own))) for own in rows)
    distinct = len(set(ours.values or ())) == len(ours.values or ())
    return (theirs, ours) if distinct else (given.axis(dim), known.axis(dim))


def align(given: Labelled, known: Labels, name: str, broadcast: bool = False) -> np.ndarray:
    """The values with their axes and ticks in the known order. `broadcast` adds absent axes."""
    values, axes, lead = given.values, list(given.labels.axes), int(given.runs is not None)
    dims = [axis.name for axis in axes]
    absent = [d for d in known.dims if d not in given.labels.dims]
    strange = [dim for dim in dims if dim not in known.dims]
    if len(strange) == len(absent) == 1 and known.axis(absent[0]).values is None:
        dims[dims.index(strange.pop())] = absent.pop()  # an axis with no ticks may have any name
    if strange or (absent and not broadcast):
        raise ValueError(
            f"`{name}` has dimensions {given.labels.dims} but the emulator's outputs have "
            f"{known.dims}. Rename them to match, or pass `{name}.values` to go by position."
        )
    values = values.reshape(values.shape + (1,) * len(absent))
    dims, axes = dims + absent, axes + [Axis(dim) for dim in absent]
    order = [dims.index(dim) for dim in known.dims]
    values = values.transpose(*range(lead), *(lead + k for k in order))
    for k, axis in enumerate(known.axes):
        pair = axes[order[k]], axis
        pair = (
            _by_extras(given.labels, known, axis.name)
            if k and axis.name == pair[0].name and axis.name in given.labels.dims
            else pair
        )
        values = _along(values, lead + k, *pair, name)
    return values


def _frame_as(
    value: Any, table: Table, known: Labels, times: int, name: str, broadcast: bool
) -> Labelled:
    """A frame's rows and columns as the known axes."""
    outputs = [str(tick) for axis in known.axes[1:] for tick in axis.values or ()]
    across = known.dims[1:]
    long = {"value", *across} & set(table.names) - set(outputs)
    if long or (len(across) > 1 and not broadcast):
        raise ValueError(
            f"`{name}` has the columns {listed(table.names, 8)}, but a frame must have a row for "
            "each time and a column for each output, and the outputs have dimensions "
            f"{known.dims}. For data in long form, {_LONG_FORM}."
        )
    values, labels, _ = from_frame(value, timed(table, known.time.name, outputs), name)
    rows, *columns = labels.axes
    if broadcast and not columns and rows.values is not None and rows.name != known.time.name:
        for axis in known.axes[1:]:  # a series may give a value for each output
            if axis.values and (rows.name == axis.name or rows.kind == axis.kind == "U"):
                return Labelled(values, Labels((renamed(rows, axis.name),)))
    if rows.values is None and len(values) < times and known.time.is_ordered:
        if np.array_equal(known.time.numbers()[: len(values)], np.arange(len(values))):
            rows = Axis.of(rows.name, np.arange(len(values)))  # label and position agree
    if columns and not across and values.shape[1] == 1:
        values, columns = values[:, 0], []
    if columns and across and columns[0].values is None and known.axes[-1].is_ordered:
        if sorted(known.axes[-1].values or ()) == list(range(values.shape[1])):
            columns = [Axis.of("", np.arange(values.shape[1]))]  # numbers that are the labels
    names = known.time.name, *(across[-1:] or ("variable",))
    return Labelled(values, Labels(tuple(map(renamed, (rows, *columns), names))))


def _by_variable(value: Any, known: Labels, parts: Any, name: str) -> dict[str, Any] | None:
    """The value's variables by name; None if it is one array of all the outputs."""
    if isinstance(value, Mapping):
        found = {str(label): value[label] for label in value}
    elif not known.variables:
        return None
    elif is_xarray(value):
        worded = [d for d in value.dims if d not in known.dims and d in value.coords and d != "run"]
        worded = [dim for dim in worded if set(map(str, value[dim].values)) <= set(parts)]
        if worded:
            return _by_variable(value.to_dataset(worded[0]), known, parts, name)
        found = {next(iter(parts)) if len(parts) == 1 else str(value.name): value}
    elif (table := as_frame(value)) is not None:
        if is_series(value) and table.index and table.index.kind == "U":
            return _by_variable(dict(value), known, parts, name)
        table = timed(table, known.time.name, parts)
        rows = Labels((renamed(table.index or Axis(""), known.time.name),))
        columns = zip(map(str, table.names), table.columns, strict=True)
        found = {n: Labelled(as_numpy(c, name), rows) if n in parts else None for n, c in columns}
    else:
        return None
    if unknown := [label for label in found if label not in parts]:
        raise ValueError(
            f"`{name}` has the variables {unknown}, but the emulator's outputs have {list(parts)}. "
            f"Rename or drop them. For data in long form, {_LONG_FORM}."
        )
    return found


def _names_origin(value: Any, known: Labels) -> bool:
    """Whether data for some cells are labelled as the whole field is."""
    whole = known.of_origin()
    if isinstance(value, Mapping):
        return bool(whole.variables) and bool({v.name for v in whole.variables} & set(value))
    dims = value.labels.dims if isinstance(value, Labelled) else getattr(value, "dims", ())
    names = (table := as_frame(value)) and set(table.names) & {v.name for v in whole.variables}
    return bool(names) or (not whole.variables and set(whole.dims[1:]) <= set(dims))


def read_field(
    value: Any,
    known: Labels | None,
    shape: tuple[int, ...],
    name: str,
    *,
    runs: int | None = None,
    broadcast: bool = False,
) -> Array:
    """Values in the layout of one run, or of so many `runs`, with NaN for labels that they lack.

    Position counts only where one side has no label. The caller checks the shape of the result.
    """
    value, parts = from_array(value) or value, {} if known is None else known.parts(shape[1:])
    if known is not None and known.origin is not None and _names_origin(value, known):
        whole, lead = (shape[0], *known.origin.space), () if runs is None else (runs,)
        values = read_field(value, known.of_origin(), whole, name, runs=runs, broadcast=broadcast)
        values = fitted_to(values, (*lead, *whole), name, broadcast)
        return values.reshape(*lead, shape[0], -1)[..., np.array(known.origin.cells)]
    if is_timeless(known) and shape == (1,) and (table := as_table(value)) and not table.names[1:]:
        value = table.columns[0]  # a lone output, under whatever name
    if (
        hasattr(value, "data_vars")
        and len(value.data_vars) == 1
        and not set(value.data_vars) & set(parts)
    ):
        value = value if known and len(known.variables) > 1 else value[next(iter(value.data_vars))]
    lead = () if runs is None else (runs,)
    if known is not None and (found := _by_variable(value, known, parts, name)) is not None:
        whole = jnp.full((*lead, shape[0], math.prod(shape[1:])), jnp.nan)
        for label, given in found.items():
            part = parts[label]
            own = 1 if is_timeless(part.labels) else shape[0], *part.cells.shape
            values = read_field(
                given, part.labels, own, f"{name}[{label!r}]", runs=runs, broadcast=broadcast
            )
            values = fitted_to(values, (*lead, *own), f"{name}[{label!r}]", broadcast)
            # A variable with no time is measured once.
            times = slice(own[0] if runs is None and not broadcast else None)
            whole = whole.at[..., times, part.cells].set(values)
        return whole.reshape(*lead, *shape)

    if hasattr(value, "data_vars") or isinstance(value, Mapping):
        raise TypeError(
            f"`{name}` has the variables {list(value)}, but the emulator's outputs have no names "
            "to match them to. Fit it to a Dataset, or pass an array in the outputs' own shape."
        )
    given = value if isinstance(value, Labelled) else None
    if is_xarray(value) and getattr(value, "ndim", 0):
        given = from_xarray(value, name, runs is not None, known.time.name if known else "time")
    elif given is None and (table := as_frame(value)) is not None:
        given = (
            unpack(value, name)
            if known is None
            else _frame_as(value, table, known, shape[0], name, broadcast)
        )
    if given is None:
        values = as_float_array(value, name)
        lacks_time = is_timeless(known) and values.shape == (*lead, *shape[1:])
        return values.reshape(*lead, *shape) if lacks_time else values
    if known is None or known.time.values is None:
        given = in_time_order(given)
    if known is not None:
        return jnp.asarray(align(given, known, name, broadcast), float)
    values = given.values
    if broadcast and given.labels.dims == ("time",):
        values = values.reshape(-1, *(1,) * (len(shape) - 1))
    return jnp.asarray(
        values[..., 0] if values.shape[len(lead) :] == (*shape, 1) else values, float
    )


def fitted_to(values: Array, shape: tuple[int, ...], name: str, broadcast: bool = False) -> Array:
    """The values, if they have this shape or may `broadcast` to it."""
    if values.shape == shape:
        return values
    if not broadcast:
        raise ValueError(
            f"`{name}` has shape {values.shape}, but must have shape {shape}: every simulated "
            "time, the initial state included, at every location. Put NaN where nothing was "
            f"observed, or {_LONG_FORM}."
        )
    try:
        return jnp.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"`{name}` has shape {values.shape}, which does not broadcast to the shape of `z`, "
            f"{shape}. For one value a time, give shape {shape[:1] + (1,) * (len(shape) - 1)}."
        ) from None


def without_fill_values(
    values: Array | np.ndarray, name: str, parts: Any = (), by_column: bool = False
) -> Any:
    """NaN in place of a file's missing-value codes, with a warning if the values can be read.

    Each mask in `parts` has units of its own, and so has each column if `by_column`.
    """
    array = on_host(values)
    xp, fills = array.__array_namespace__(), fill_values(array)
    for part in parts:
        fills |= fill_values(xp.where(part, array, np.nan))
    if by_column:
        fills |= fill_values(array, axis=0)
    if xp is np and not fills.any():
        return values
    _warn_of_fills(array, fills, name)
    cleaned = xp.where(fills, np.nan, array)
    return cleaned if isinstance(values, np.ndarray) else jnp.asarray(cleaned)


@checks.on_values
def _warn_of_fills(values: np.ndarray, fills: np.ndarray, name: str) -> None:
    codes = listed(np.unique(values[fills]))
    checks.warn(
        f"{fills.sum()} value(s) of `{name}` are the fill value {codes}, and count as missing. Put "
        "NaN there to silence this warning."
    )


def read_measured(z: Any, known: Labels | None, shape: tuple[int, ...], name: str = "z") -> Array:
    """Field data in the shape of one run, with NaN where nothing was observed."""
    values = fitted_to(read_field(z, known, shape, name), shape, name)
    if checks.found(abs(on_host(values)) == np.inf):
        raise ValueError(
            f"`{name}` holds inf, perhaps the logarithm of zero. Put NaN where nothing was "
            "observed."
        )
    by_time = values.reshape(shape[0], -1)
    values = without_fill_values(by_time, name, by_column=by_time.shape[1] <= 64).reshape(shape)
    if checks.found(not_finite(values).all()):
        raise ValueError(
            f"`{name}` is NaN everywhere, so nothing is observed. Give some field data."
        )
    return values
