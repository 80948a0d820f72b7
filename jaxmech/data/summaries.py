"""Outputs with no time: a number for each run, or a table of named ones."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmech.data.arrays import as_float_array, on_host
from jaxmech.data.axes import Axis
from jaxmech.data.clocks import are_times, may_name_time
from jaxmech.data.labelled import Labelled
from jaxmech.data.labels import NO_TIME, Labels, Variable
from jaxmech.data.tables import as_frame, as_table, is_series


def _named(values: Any, names: Any, runs: Axis | None) -> Labelled:
    if len(set(names := list(map(str, names)))) < len(names):
        raise ValueError(f"`y` repeats a name: {names}. Give each output its own.")
    variables = tuple(Variable(name, (), (), timed=False) for name in names)
    return Labelled(values[:, None], Labels((NO_TIME,), variables), runs or Axis("run"))


def of_table(y: Any, rows: int, names: Any = ()) -> Labelled | None:
    """A series of `rows` numbers, or a frame or dict of so many in each column; else None.

    Columns that are called by times are no summaries, unless those are the known `names`.
    """
    table = as_frame(y)
    if table and is_series(y) and not set(table.index and table.index.values or [None]) <= {*names}:
        values = on_host(as_float_array(table.columns[0], "y"))[:, None]
        return Labelled(values, Labels((NO_TIME,)), table.index or Axis("run"))
    if isinstance(y, Mapping):
        # A dict of as many series as there are runs has a run in each.
        lengths = {np.shape(own) or (1,) for own in y.values()}
        if hasattr(y, "data_vars") or lengths != {(rows,)} or (len(y) == rows and not names):
            return None
    elif table is None:
        return None
    table = as_table(y)
    assert table is not None
    table = table.indexed_by("run") if "run" in table.names else table
    if not names and (not table.is_named or are_times(table.names)):
        return None
    pairs = zip(table.names, table.columns, strict=True)
    columns = [jnp.atleast_1d(as_float_array(own, f"y[{name!r}]")) for name, own in pairs]
    return _named(on_host(jnp.stack(columns, axis=1)), table.names, table.index)


def of_labelled(runs: Labelled) -> Labelled:
    """Runs whose only axis has names in place of times, as summaries. Others stay as they are."""
    if len(runs.labels.axes) != 1 or runs.labels.variables:
        return runs
    axis = runs.labels.time
    timed = axis.name != "time" and may_name_time(axis.name)  # the default name says nothing
    if axis.kind != "U" or axis.clock or timed or are_times(axis.values):
        return runs
    return _named(runs.values, axis.values, runs.runs)
