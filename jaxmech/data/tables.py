"""Data frames of any library, as named columns."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import narwhals.stable.v2 as nw
import numpy as np

from jaxmech.data.axes import Axis


class Table(NamedTuple):
    """Columns by name. `index` is None if the rows are only counted; `categories` are declared."""

    names: list[Any]
    columns: list[Any]
    index: Axis | None = None
    categories: frozenset = frozenset()

    @property
    def is_named(self) -> bool:
        """False if the columns only have the numbers that their library gave them."""
        numbered = all(re.fullmatch(rf"(column_)?{j}", str(n)) for j, n in enumerate(self.names))
        return not numbered

    def column(self, name: Any) -> Any:
        return self.columns[self.names.index(name)]

    def without(self, *names: Any) -> "Table":
        kept = [j for j, name in enumerate(self.names) if name not in names]
        return self._replace(
            names=[self.names[j] for j in kept], columns=[self.columns[j] for j in kept]
        )

    def restored(self) -> "Table":
        """With an index that `to_csv` wrote, and `read_csv` took for a column, as the index."""
        if len(self.names) < 2 or self.names[0] not in ("Unnamed: 0", "") or self.index:
            return self
        index = Axis.of("", self.columns[0])
        counts = index.values == tuple(range(len(index.values or ())))
        return self.without(self.names[0])._replace(index=None if counts else index)

    def indexed_by(self, name: Any) -> "Table":
        return self.without(name)._replace(index=Axis.of(name, self.column(name)))


def is_xarray(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords")


def axis_of(array: Any, dim: Any) -> Axis:
    """An xarray's dimension, with the values of its coordinate whatever index that has."""
    if dim not in array.coords:
        return Axis(str(dim))
    return Axis.of(dim, array[dim].variable.to_index(), array[dim].attrs)


def _index(index: Any) -> Axis | None:
    """A pandas index, unless it is the count from zero that a frame gets by default."""
    counts = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return None if counts and index.name is None else Axis.of(index.name or "", index)


def _values(series: Any) -> Any:
    zoned = series.dtype == nw.Datetime and series.dtype.time_zone is not None
    if zoned or series.dtype in (nw.Categorical, nw.Enum):  # NumPy would lose zones and nulls
        return np.array(series.to_list(), object)
    return series.to_numpy()


def as_frame(value: Any) -> Table | None:
    """A data frame or a series; None for anything else."""
    if isinstance(value, jax.Array | np.ndarray | list | tuple | Mapping) or is_xarray(value):
        return None
    if hasattr(value, "iloc"):  # narwhals has no index, nor names that repeat or are not words
        frame = value.to_frame() if value.ndim == 1 else value
        columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
        declared = (c.name for c in columns if str(c.dtype).startswith(("category", "dictionary")))
        return Table(
            list(frame.columns), columns, _index(frame.index), frozenset(declared)
        ).restored()
    frame: Any = nw.from_native(value, pass_through=True, allow_series=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    if not isinstance(frame, nw.DataFrame):
        return None
    declared = (name for name, kind in frame.schema.items() if kind in (nw.Categorical, nw.Enum))
    columns = [_values(series) for series in frame.iter_columns()]
    return Table(list(frame.columns), columns, None, frozenset(declared)).restored()


def is_series(value: Any) -> bool:
    return nw.dependencies.is_into_series(value)


def as_table(value: Any) -> Table | None:
    """Anything that names its columns: a frame, a dict, a labelled row, a record array or an
    xarray.
    """
    if hasattr(value, "data_vars"):
        names, dims = list(value.data_vars), list(value.dims)
        index = axis_of(value, dims[0]) if dims and dims[0] in value.coords else None
        return Table(names, [value[name].values for name in names], index)
    if isinstance(value, Mapping):
        return _from_mapping(value)
    if isinstance(value, list | tuple) and value and all(isinstance(row, Mapping) for row in value):
        names = list(dict.fromkeys(name for row in value for name in row))
        return Table(names, [[row.get(name) for row in value] for name in names])
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return Table(list(value.dtype.names), [value[name] for name in value.dtype.names])
    if is_xarray(value):
        return _from_data_array(value)
    table = as_frame(value)
    if table and is_series(value) and table.index and table.index.kind == "U":
        return Table(list(table.index.values or ()), list(table.columns[0]))  # one row of a frame
    return table


def _from_mapping(value: Mapping) -> Table:
    indexed = [column for column in value.values() if hasattr(column, "iloc")]
    if not indexed:
        return Table(list(value), list(value.values()))
    index, columns = indexed[0].index, []
    for name, column in value.items():
        if hasattr(column, "iloc") and not column.index.equals(index):
            if not index.is_unique or set(column.index) != set(index):
                raise ValueError(
                    f"The column {name!r} has other row labels than the first one: "
                    f"{list(column.index[:4])} against {list(index[:4])}. Put them in one frame."
                )
            column = column.loc[index]
        columns.append(column)
    return Table(list(value), columns, _index(index))


def _from_data_array(value: Any) -> Table | None:
    worded = [
        d for d in value.dims if d != "run" and d in value.coords and value[d].dtype.kind in "OU"
    ]
    if not 0 < value.ndim <= 2 or not (worded or "run" in value.dims):
        return None
    across = worded[-1] if worded else next((d for d in value.dims if d != "run"), None)
    rows = next((dim for dim in value.dims if dim != across), None)
    index = axis_of(value, rows) if rows in value.coords else None
    if across is None:
        return Table([0 if value.name is None else value.name], [value.values], index)
    names = value[across].values.tolist() if worded else list(range(value.sizes[across]))
    return Table(names, list(value.transpose(across, ...).values), index)
