"""Simulator inputs: matched by name, with each category as the number of its level."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech.data import order
from jaxmech.data.arrays import as_float_array, on_host
from jaxmech.data.axes import Axis, listed
from jaxmech.data.tables import Table, as_table, is_series

Names = tuple[str, ...]
# For each input, its levels if it is a category.
Levels = tuple[tuple[str | int | float | bool, ...] | None, ...]


class NamedInputs(NamedTuple):
    """Rows of inputs, and whatever names, levels and run labels they came with."""

    x: Float[Array, "N d"]
    names: Names | None
    levels: Levels | None
    runs: Axis | None
    counted: bool = False  # whether a pandas frame's default index stood for run labels


def _table(x: Any, names: Names | None, run_dim: str) -> Table | None:
    """The table of `x`, with a column of run labels made its index."""
    table = as_table(x)
    for label in dict.fromkeys((run_dim, "run")):
        if table is not None and label in table.names and label not in (names or ()):
            if checks.holds_tracer(column := table.column(label)):
                if jnp.issubdtype(jnp.asarray(column).dtype, jnp.integer):
                    table = table.without(label)
                continue
            values = np.atleast_1d(np.asarray(column))
            if values.dtype.kind != "f" or np.array_equal(values, np.round(values)):
                table = table.without(label)._replace(index=Axis.of(label, values))
    return table


def _has_names(table: Table | None) -> bool:
    return table is not None and table.is_named and any(isinstance(n, str) for n in table.names)


def column_names(x: Any) -> Names | None:
    """The names of the columns of a frame or dict of inputs; `None` for a plain array."""
    table = _table(x, None, "run")
    return tuple(map(str, table.names)) if table is not None and _has_names(table) else None


def _items(column: Any) -> list[Any]:
    items = np.atleast_1d(np.asarray(column, object)).tolist()
    return [item.item() if isinstance(item, np.generic) else item for item in items]


def _levels_of(column: Any, declared: bool, label: str) -> tuple | None:
    if isinstance(column, jax.Array) or not (declared or np.asarray(column).dtype.kind in "bOUST"):
        return None
    items = _items(column)
    words = [item for item in items if isinstance(item, str)]
    if not (declared or words or all(isinstance(item, bool) for item in items)):
        return None
    if empty := [
        k for k, item in enumerate(items) if str(item) in ("nan", "<NA>", "") or item is None
    ]:
        raise ValueError(
            f"`{label}` has an empty entry in row {empty[0]}. Give every run a value, or drop that "
            "run."
        )
    if not declared and (numbers := [word for word in words if _is_number(word)]):
        if 2 * (len(numbers) + len(items) - len(words)) > len(items):
            odd = [word for word in words if not _is_number(word.replace(",", "x"))] or numbers
            raise ValueError(
                f"`{label}` holds numbers written as text, such as {odd[0]!r} in row "
                f"{items.index(odd[0])}. Convert it to "
                "numbers, or if they are categories, give it pandas' `category` type."
            )
    levels = tuple(sorted(set(items), key=str))
    if len(levels) == len(items) > 3:
        raise ValueError(
            f"`{label}` has another word in every row, {listed(items)}, so it cannot be a "
            "category. If it names the runs, make it the index or call it `run`; otherwise drop "
            "it."
        )
    return levels


def _is_number(word: str) -> bool:
    try:
        return bool(np.isfinite(float(word.replace(",", "."))))
    except ValueError:
        return False


def as_codes(column: Any, levels: tuple | None, label: str) -> Float[Array, "..."]:
    """One input's values as numbers; a category's are those of its levels."""
    if levels is None:
        return as_float_array(column, label)
    if checks.holds_tracer(column):
        values = as_float_array(column, label)
        if any(isinstance(level, str) for level in levels):  # JAX holds no words, only their codes
            return values
        return jnp.select([values == level for level in levels], list(range(len(levels))), jnp.nan)
    items, codes = _items(column), {level: code for code, level in enumerate(levels)}
    if unseen := [item for item in dict.fromkeys(items) if item not in codes]:
        raise ValueError(
            f"`{label}` holds {unseen[:4]}, but the emulator's runs have only the levels "
            f"{list(levels)}. Use one of those, or call `fit` on runs that include the new one."
        )
    return jnp.asarray(np.reshape([codes[item] for item in items], np.shape(column)), float)


def _stacked(table: Table, name: str, names: Names, levels: Levels | None) -> Float[Array, "M d"]:
    found = list(map(str, table.names))
    if len(set(found)) < len(found):
        raise ValueError(f"`{name}` repeats a column name: {found}. Give each input its own.")
    if set(found) != set(names):
        missing, extra = [n for n in names if n not in found], [n for n in found if n not in names]
        raise ValueError(
            f"The columns of `{name}` do not match the inputs {list(names)}: missing {missing}, "
            f"unknown {extra}. Rename, add or drop columns so that they do."
        )
    columns = [
        as_codes(table.columns[found.index(label)], own, f"{name}[{label!r}]")
        for label, own in zip(names, levels or (None,) * len(names), strict=True)
    ]
    shapes = {label: column.shape for label, column in zip(names, columns, strict=True)}
    if len(set(shapes.values()) - {()}) > 1 or any(column.ndim > 1 for column in columns):
        raise ValueError(
            f"The columns of `{name}` must be numbers or vectors of one length, but have shapes "
            f"{shapes}."
        )
    return jnp.atleast_2d(jnp.stack(jnp.broadcast_arrays(*columns), axis=-1))


def _checked(inputs: Array, name: str, names: Names | None, d: int | None) -> Float[Array, "M d"]:
    shape = inputs.shape
    if inputs.ndim < 2:
        inputs = inputs.reshape((inputs.size, 1) if d == 1 else (1, inputs.size))
    if inputs.ndim > 2 or inputs.size == 0 or d not in (None, inputs.shape[1]):
        columns = f" {list(names)}" if names else ""
        raise ValueError(
            f"`{name}` must have shape (runs, {d or 'inputs'}), but has shape {shape}. Give one "
            f"row for each run and one column for each input{columns}."
        )
    return inputs


@checks.on_values
def _require_values(inputs: Array, name: str, names: Names, levels: Levels | None) -> None:
    if not inputs.is_fully_addressable:
        return
    values = np.asarray(inputs)
    if len(rows := np.flatnonzero(~np.isfinite(values).all(axis=1))):
        raise ValueError(
            f"`{name}` holds NaN or inf in {len(rows)} of its rows, first in row {rows[0]}. "
            "Inputs must be finite: drop those rows or fill them in."
        )
    for j, own in enumerate(levels or ()):
        if own is not None and not np.isin(values[:, j], range(len(own))).all():
            raise ValueError(
                f"Column {j} of `{name}` is the category {names[j]!r}, so in a plain array it must "
                f"number one of the levels {list(own)} from 0. Or pass a frame or dict."
            )


def _by_position(x: Any, table: Table | None, name: str) -> Array:
    if table is None or is_series(x) or isinstance(x, Mapping):
        return as_float_array(x, name)
    return jnp.stack([as_float_array(column, name) for column in table.columns], axis=-1)


def read_inputs(
    x: Any,
    name: str,
    names: Names | None = None,
    d: int | None = None,
    levels: Levels | None = None,
    run_dim: str = "run",
) -> NamedInputs:
    """Inputs as one row a run, with the columns in the order of `names`.

    Frames and dicts are matched by name. A vector is one row, or one column when `d` is 1.
    """
    d, table = len(names) if d is None and names is not None else d, _table(x, names, run_dim)
    if table is not None and _has_names(table):
        taken = names or tuple(map(str, table.names))
        inputs = _checked(_stacked(table, name, taken, levels), name, names, d)
        if names is None and len(taken) > 1 and not order.was_given_out(inputs, taken):
            checks.warn(
                f"`{name}` has named columns, but there are no input names to match them to, so "
                f"they are taken in the order {list(taken)}. Pass a plain array to confirm it."
            )
    else:
        inputs = _checked(_by_position(x, table, name), name, names, d)
        order.require_same(x if table is None else inputs, name, names)
    _require_values(inputs, name, names or (), levels)
    runs = table.index if table is not None and len(inputs) == _length(table.index) else None
    return NamedInputs(inputs, names, levels, runs, hasattr(x, "iloc") and runs is None)


def _length(axis: Axis | None) -> int:
    return -1 if axis is None else len(axis.values or ())


def as_inputs(
    x: Any, name: str, names: Names | None = None, d: int | None = None
) -> Float[Array, "M d"]:
    """The rows alone of `read_inputs`."""
    return read_inputs(x, name, names, d).x


def read_design(x: Any, run_dim: str) -> NamedInputs:
    """Training inputs, which set the names and the levels. A vector is one input."""
    table = _table(x, None, run_dim)
    if table is None or not _has_names(table):
        one_input = _by_position(x, table, "x").ndim == 1
        return read_inputs(x, "x", None, 1 if one_input else None, None, run_dim)
    levels = tuple(
        _levels_of(column, label in table.categories, f"x[{label!r}]")
        for label, column in zip(table.names, table.columns, strict=True)
    )
    names = tuple(map(str, table.names))
    return read_inputs(x, "x", names, None, levels if any(levels) else None, run_dim)


def by_name(rows: Any, names: Names, levels: Levels | None = None) -> dict[str, Any]:
    """Each input's column, with a category's levels in place of their numbers."""
    columns = on_host(rows).reshape(-1, len(names)).T
    return {
        name: column if own is None else np.array(own)[column.astype(int)]
        for name, column, own in zip(names, columns, levels or (None,) * len(names), strict=True)
    }
