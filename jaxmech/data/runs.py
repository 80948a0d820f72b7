"""The outputs of runs, paired with their inputs by label."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech import checks
from jaxmech.data import fields, summaries
from jaxmech.data.arrays import as_float_array, as_numpy
from jaxmech.data.axes import Axis
from jaxmech.data.inputs import NamedInputs
from jaxmech.data.labelled import (
    Labelled,
    from_array,
    from_xarray,
    in_time_order,
)
from jaxmech.data.labels import NO_TIME, Labels, is_timeless
from jaxmech.data.stacking import is_labelled, read_each, share_times, stack
from jaxmech.data.tables import as_frame, is_xarray


def unpack_runs(y: Any, time: str = "time", name: str = "y") -> Labelled | None:
    """Outputs with a leading run axis, from an xarray or a list of labelled runs; else None."""
    if is_xarray(y):
        return from_xarray(y, name, True, time)
    if (own := from_array(y)) is not None:
        return own if own.runs else Labelled(own.values[None], own.labels, Axis("run"))
    several = isinstance(y, Mapping) or (isinstance(y, list | tuple) and any(map(is_labelled, y)))
    if not several:
        table = as_frame(y)  # a row for each run, and a column for each time
        if table is None or table.index is None:
            return None
        return Labelled(as_numpy(y, "y"), Labels(()), table.index)
    runs, labels = read_each(y, name)
    if not share_times(runs):
        raise ValueError(
            f"The runs in `{name}` have different times. Put them on one grid with jm.stack_runs."
        )
    return stack(runs, labels)[0]


def paired(x: NamedInputs, runs: Axis | None, name: str = "y") -> np.ndarray | slice:
    """Which run of the outputs goes with each row of the inputs."""
    if runs is None or runs.values is None:
        return slice(None)
    if x.runs is None:
        counts = list(range(len(runs.values)))
        if x.counted and list(runs.values) != counts and set(runs.values) == set(counts):
            checks.warn(
                f"The runs of `{name}` are labelled {runs.shown()}, but `x` has only a default "
                "index, so they are paired by position. To pair them by label, pass "
                "x.rename_axis('run')."
            )
        return slice(None)
    if x.runs.values == runs.values:
        return slice(None)
    places, back = runs.find(x.runs), x.runs.find(runs)
    if sorted(places) != list(range(len(runs.values))):
        raise ValueError(
            f"`x` and `{name}` do not label the same runs once each: `x` has {x.runs.shown()} and "
            f"`{name}` has {runs.shown()}; only in `x` are {x.runs.shown(places < 0)}, and only "
            f"in `{name}` {runs.shown(back < 0)}. Make the labels agree, or pass a plain array to "
            "go by position."
        )
    return places


def read_outputs(y: Any, given: Labelled | None, x: NamedInputs) -> tuple[Array, Labels | None]:
    """Training outputs in the order of the inputs, from `y` and what `unpack_runs` made of it."""
    if given is None:
        y = as_float_array(y, "y")
        return (y[:, None], Labels((NO_TIME,))) if y.ndim == 1 else (y, None)
    if not given.labels.axes:
        return jnp.asarray(given.values[paired(x, given.runs)], float), None
    ordered = in_time_order(given)
    if ordered is not given:
        checks.warn(
            f"The times of `y` were out of order. They are now {ordered.labels.time.shown()}."
        )
    return jnp.asarray(ordered.values[paired(x, given.runs)], float), ordered.labels


def times_of(y: Any, known: Axis | None) -> Axis | None:
    """The times of some new runs: their own, or else the `known` ones if they are as many."""
    given = unpack_runs(y, "time" if known is None else known.name)
    if given is not None and given.labels.axes and given.labels.time.values:
        return given.labels.time
    shape = np.shape(y) if given is None else given.values.shape
    return known if known and shape[1:2] == (len(known.values or ()),) else None


def read_more_outputs(
    y: Any, x: NamedInputs, known: Labels | None, shape: tuple[int, ...], name: str = "y"
) -> Array:
    """Outputs of new runs, in the order of their inputs and the layout of the known ones."""
    time = "time" if known is None else known.time.name
    names = [] if known is None else list(known.parts(shape[1:]))
    given = summaries.of_table(y, len(x.x), names) if is_timeless(known) else None
    if is_xarray(y):
        spare = len(y.dims) - len(shape) if known is None else len(set(y.dims) - set(known.dims))
        y = (
            y
            if "run" in y.dims or spare > 0
            else y.drop_vars("run", errors="ignore").expand_dims("run")
        )
    elif given is None and len(x.x) == 1 and len(shape) == 2 and as_frame(y) is not None:
        return fields.read_field(y, known, shape, name)
    given = given or unpack_runs(y, time)
    if is_timeless(known) and (given is None or not given.labels.axes):
        values = as_float_array(y if given is None else given.values[paired(x, given.runs)], name)
        fits = values.shape in (shape[1:], (*values.shape[:1], *shape[1:]))
        return values.reshape(-1, *shape) if fits else values
    if given is None:
        return as_float_array(y, name)
    given = summaries.of_labelled(given) if is_timeless(known) else given
    values = given.values[paired(x, given.runs)]
    if not given.labels.axes:
        return jnp.asarray(values, float)
    value: Any = Labelled(values, given.labels, Axis("run"))
    if is_timeless(known) and shape == (1,) and values[0].size == 1:
        return jnp.asarray(values, float).reshape(-1, 1)
    if given.labels.variables or (known is not None and known.variables):
        space, parts = values.shape[2:], given.labels.parts(values.shape[2:])
        value = {n: Labelled(p.of(values, space), p.labels, Axis("run")) for n, p in parts.items()}
    return fields.read_field(value, known, shape, name, runs=len(values))
