"""Measurements in long form: one row each, at its own time and place."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech.data.arrays import as_float_array, as_numpy, on_host
from jaxmech.data.axes import Axis, listed
from jaxmech.data.fields import without_fill_values
from jaxmech.data.labels import tick_name
from jaxmech.data.tables import Table, as_table

SINCE = "total_since", "mean_since"


class Column(eqx.Module):
    """A column's distinct entries, and which of them each row has; -1 where it is empty."""

    axis: Axis
    codes: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, name: Any, entries: Any, rows: int) -> "Column":
        if hasattr(entries, "iloc"):
            empty = np.asarray(entries.isna() | (entries.astype(str) == ""))
        else:
            try:
                entries = np.asarray(entries)
            except jax.errors.JAXTypeError:
                raise TypeError(
                    f"`table[{name!r}]` is traced, but only `value`, `sd`, `lower` and `upper` "
                    "can be. Under jit or vmap, give the times and places as NumPy arrays."
                ) from None
            entries = np.broadcast_to(entries, (rows,)) if not entries.ndim else entries
            empty = np.array([item is None or item != item or item == "" for item in entries.flat])
        if np.shape(entries) != (rows,):
            raise ValueError(
                f"`table[{name!r}]` has shape {np.shape(entries)}, but there are {rows} values. "
                "Give each column one entry for each measurement."
            )
        axis, first = Axis.of(name, entries[~empty]), {}
        places = [first.setdefault(value, k) for k, value in enumerate(axis.values or ())]
        codes = np.full(rows, -1)
        codes[~empty] = np.searchsorted(list(first.values()), places)
        return cls(axis.take(first.values()), tuple(codes.tolist()))

    @property
    def entries(self) -> np.ndarray:
        """One for each row, with NaN or nothing where it is empty."""
        codes, ticks = np.array(self.codes), np.asarray(self.axis.ticks)
        if (codes >= 0).all():
            return ticks[codes]
        empty = np.array("NaT", ticks.dtype) if self.axis.kind in "mM" else np.nan
        return np.append(ticks, "" if self.axis.kind == "U" else empty)[codes]


def _numbers(column: Any, name: str) -> Any:
    in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(column))
    return on_host(as_float_array(column, name)) if in_jax else as_numpy(column, name).astype(float)


def _optional(table: Table, name: str, rows: int) -> Any:
    """A column of numbers, which may be one number for all rows; None if there is none."""
    if name not in table.names:
        return None
    column = _numbers(table.column(name), f"table[{name!r}]")
    if column.shape not in ((), (rows,)):
        raise ValueError(
            f"`table[{name!r}]` has shape {column.shape}, for {rows} values. Give one number, or "
            "one for each row."
        )
    return without_fill_values(column + np.zeros(rows), f"table[{name!r}]")


class Observations(eqx.Module):
    """Field data as a table with one row for each measurement, in any order; rows may repeat.

    Args:
        table: a data frame of any library, or a dict of columns. It has `value`; optionally `sd`, a
            known error bar, and `variable`; and a column for each of the outputs' dimensions, under
            its name, empty where a variable lacks that dimension. For unlabelled outputs these are
            `time` and `cell`, which count from 0. Times and places may lie between the stored ones.
            A row with an empty `value` is known only to lie between `lower` and `upper`, of which
            either may be empty. With `total_since` or `mean_since`, a value is the sum or the mean
            of the stored outputs after that time, up to and including its own.
    """

    value: Float[Array | np.ndarray, "*batch n"]
    sd: Float[Array | np.ndarray, "*batch n"] | None
    _columns: tuple[Column, ...]
    _lower: Float[Array | np.ndarray, "*batch n"] | None = None
    _upper: Float[Array | np.ndarray, "*batch n"] | None = None

    def __init__(self, table: Any):
        if hasattr(table, "iloc") and any(name is not None for name in table.index.names):
            table = table.reset_index(
                drop=set(table.index.names) <= set(getattr(table, "columns", ()))
            )
        read = as_table(table)
        if read is None or "value" not in read.names:
            found = (
                f"is a {type(table).__name__}" if read is None else f"has {listed(read.names, 8)}"
            )
            raise ValueError(
                f"`table` must be a frame or dict with a column `value`, but {found}. Rename that "
                "column, or `melt` a frame that has a column for each variable."
            )
        value = _numbers(read.column("value"), "table['value']")
        if value.ndim != 1 or not value.size:
            raise ValueError(f"`table['value']` must be a column, but has shape {value.shape}.")
        rest = read.without("value", "sd", "lower", "upper")
        self._columns = tuple(
            Column.of(str(name), column, len(value))
            for name, column in zip(rest.names, rest.columns, strict=True)
        )
        variable = self._column("variable")
        codes = np.zeros(len(value), int) if variable is None else np.array(variable.codes)
        parts = (codes == code for code in np.unique(codes))
        self.value = without_fill_values(value, "table['value']", parts)
        self.sd, self._lower, self._upper = (
            _optional(read, name, len(value)) for name in ("sd", "lower", "upper")
        )
        self._require_values()

    @property
    def _limits(self) -> tuple[Any, Any] | None:
        """Of the censored rows, infinite at an open end. Both are NaN in all other rows."""
        if self._lower is None and self._upper is None:
            return None
        value = on_host(self.value)
        lower, upper = (on_host(value if c is None else c) for c in (self._lower, self._upper))
        xp: Any = np if all(isinstance(c, np.ndarray) for c in (value, lower, upper)) else jnp
        censored = xp.isnan(value) & (xp.isfinite(lower) | xp.isfinite(upper))
        lower = xp.where(xp.isfinite(lower), lower, -np.inf)
        upper = xp.where(xp.isfinite(upper), upper, np.inf)
        return xp.where(censored, lower, np.nan), xp.where(censored, upper, np.nan)

    @property
    def _filled(self) -> Any:
        """The values, with the finite limit, or the midpoint of two, in each censored row."""
        if (limits := self._limits) is None:
            return self.value
        (lower, upper), xp = limits, limits[0].__array_namespace__()
        middle = xp.where(xp.isinf(lower), upper, lower) + xp.where(xp.isinf(upper), lower, upper)
        return xp.where(xp.isnan(middle), self.value, middle / 2)

    def _require_values(self) -> None:
        missing = (filled := self._filled) != filled
        if checks.found((abs(self.value) == np.inf).any() | missing.all()):
            raise ValueError(
                "`table['value']` holds inf, or nothing but NaN. Give finite measurements; a row "
                "whose value is NaN is skipped, unless it has a `lower` or `upper` limit."
            )
        if (limits := self._limits) and checks.found(bad := limits[0] >= limits[1]):
            raise ValueError(
                f"`table['lower']` is not below `table['upper']` in rows "
                f"{listed(np.flatnonzero(bad))}. Swap them, or give an exact reading as `value`."
            )
        if self.sd is None:
            return
        if checks.found(bad := ((self.sd <= 0) | (self.sd == np.inf)) & ~missing):
            raise ValueError(
                f"`table['sd']` must be positive and finite, but is {self.sd[bad][0].item():g} in "
                f"rows {listed(np.flatnonzero(bad))}. Leave it empty there to have it learnt."
            )

    def _column(self, name: str) -> Column | None:
        return next((column for column in self._columns if column.axis.name == name), None)

    def _place(self, row: int, time: str) -> str:
        """A row's variable and place, in words."""
        columns = [
            c for c in self._columns if c.axis.name not in (time, *SINCE) and c.codes[row] >= 0
        ]
        return ", ".join(tick_name(c.axis, c.codes[row]) for c in columns) or "output"

    def _by_row(self, given: Any, name: str) -> Float[Array, " n"]:
        """One number for all rows, one for each, or a dict of them by variable."""
        rows, variable = self.value.shape[-1], self._column("variable")
        if isinstance(given, Mapping):
            names = () if variable is None else variable.axis.values or ()
            if variable is None or not set(names) <= set(given):
                raise ValueError(
                    f"`{name}` has the variables {list(given)}, but the observations have "
                    f"{list(names)}. Give a number for each."
                )
            return as_float_array([given[n] for n in names], name)[np.array(variable.codes)]
        values = as_float_array(given, name)
        if values.shape not in ((), (1,), (rows,)):
            raise ValueError(
                f"`{name}` has shape {values.shape}, but there are {rows} observations. Give one "
                "number, one for each row, or a dict by variable."
            )
        return jnp.broadcast_to(values, (rows,))

    def __repr__(self) -> str:
        numbers = {"value": self.value, "sd": self.sd, "lower": self._lower, "upper": self._upper}
        names = [name for name, column in numbers.items() if column is not None]
        names += [column.axis.name for column in self._columns]
        rows = self.value.shape[-1] if isinstance(self.value, jax.Array | np.ndarray) else "..."
        return f"Observations({rows} rows: {', '.join(names)})"
