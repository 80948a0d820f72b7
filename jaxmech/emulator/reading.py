"""Reading the runs that a user hands to `fit`, `update` or `score`."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech.data import regridding, summaries
from jaxmech.data.arrays import as_float_array
from jaxmech.data.axes import Axis
from jaxmech.data.forcing import Forcing, read_forcing, require_values, time_step
from jaxmech.data.inputs import NamedInputs, as_inputs, read_design
from jaxmech.data.labels import Labels
from jaxmech.data.runs import read_outputs, unpack_runs
from jaxmech.data.sensors import Places, read_places
from jaxmech.data.tables import as_frame, as_table, is_xarray
from jaxmech.emulator.models.fidelity import Base, Regrid
from jaxmech.emulator.study import Runs
from jaxmech.kernels import GraphKernel, grid_coordinates

_FEWEST_FORCED_TIMES = 5


class Given(NamedTuple):
    """The runs as the user gave them, with the labels and places of their outputs."""

    runs: Runs
    space: tuple[int, ...]
    labels: Labels | None
    places: Places
    forcing: Forcing | None

    @classmethod
    def read(
        cls, x: Any, y: Any, columns: Any, coordinates: Any, forcing: Any, timed: bool
    ) -> "Given":
        """If the outputs must be `timed`, named columns count as times."""
        checks.require_float64("fit")
        table = as_frame(y)
        labelled = unpack_runs(y) if is_xarray(y) else None
        runs = labelled.runs if labelled else table and table.index
        inputs = read_design(x, runs.name if runs else "run")
        labelled = (
            labelled or (not timed and summaries.of_table(y, len(inputs.x))) or unpack_runs(y)
        )
        labelled = labelled if timed or labelled is None else summaries.of_labelled(labelled)
        y, labels = read_outputs(y, labelled, inputs)
        if inputs.runs is None and labelled is not None and labelled.runs is not None:
            inputs = inputs._replace(runs=labelled.runs if labelled.runs.values else None)
        x = checks.gathered(inputs.x)
        y = checked_outputs(y, x)
        if forcing is not None and labels and not all(own.timed for own in labels.variables):
            raise ValueError(
                "`y` has variables with no time, which a new `forcing` would leave undefined. Drop "
                "them, and take such a quantity from the draws of `sample`."
            )
        if timed and y.shape[1] < 2:
            raise ValueError(
                "`y` has no times, so there are no dynamics to learn. Call `fit` with no "
                "`regressors` or `forcing`."
            )
        space, places = y.shape[2:], _read_coordinates(coordinates, y.shape[2:], labels)
        if isinstance(columns, GraphKernel):
            columns.require_nodes(len(places.points), "columns")
            places = Places(jnp.arange(len(places.points), dtype=float)[:, None], None, None)
        read = None if forcing is None else _read_series(forcing, inputs, y.shape[1], labels)
        y, series = y.reshape(*y.shape[:2], -1), read and read.values
        runs = Runs(x, y, series, inputs.names, inputs.levels, cell_shares(labels, space))
        return cls(runs, space, labels, places, read)


def cell_shares(labels: Labels | None, space: tuple[int, ...]) -> np.ndarray:
    """Each of a Dataset's variables counts alike, however many cells it has."""
    shares = np.ones(math.prod(space))
    for part in labels.parts(space).values() if labels and labels.variables else ():
        shares[part.cells] = 1 / part.cells.size
    return shares


def _read_series(forcing: Any, inputs: NamedInputs, times: int, labels: Labels | None) -> Forcing:
    if times < _FEWEST_FORCED_TIMES:
        raise ValueError(
            f"`y` has {times} times, too few to learn a response to `forcing` from. Store "
            f"{_FEWEST_FORCED_TIMES} or more, or give the series' values as further columns of `x`."
        )
    time, run = labels and labels.time, inputs.runs.name if inputs.runs else "run"
    read = read_forcing(forcing, time.name if time else "time", run, (len(inputs.x), times))
    read = read.for_runs(inputs).at_times(time, times)
    time_step(read.time, "forcing")
    time_step(time, "y")
    values = require_values(read.values)
    if checks.found(jnp.all(values == values[:1, :1])):
        raise ValueError(
            "`forcing` never varies, so no response to it can be learnt. Run the simulator under "
            "series that vary, or leave `forcing` out."
        )
    return read._replace(values=values, time=time if time and time.values else read.time)


def _read_coordinates(coordinates: Any, space: tuple[int, ...], labels: Labels | None) -> Places:
    """The place of every cell: as given, else from numeric xarray coordinates, else its index."""
    cells = math.prod(space)
    axes = () if labels is None or labels.variables else labels.axes[1:]
    if coordinates is None:
        names = tuple(axis.name for axis in axes) or None
        if not axes or not all(axis.values and axis.kind in "iuf" for axis in axes):
            return Places(grid_coordinates(space), None, None)
        grid = np.stack(np.meshgrid(*(axis.numbers() for axis in axes), indexing="ij"), axis=-1)
        return Places(jnp.asarray(grid.reshape(cells, -1)), names, None)
    if as_table(coordinates) is not None:
        places = read_places(coordinates, "coordinates", None, None)
        if len(axes) == 1 and axes[0].values and places.index is not None:
            places = places.in_order_of(axes[0], "coordinates", "the outputs")
        coordinates, names = places.points, places.names
    else:
        names = None
    points = as_float_array(coordinates, "coordinates")
    if points.shape not in ((cells,), space) and points.shape[:-1] not in ((cells,), space):
        raise ValueError(
            f"`coordinates` has shape {points.shape}, but the outputs have {cells} locations. Give "
            f"shape ({cells}, k), or {space} followed by k."
        )
    return Places(as_inputs(points.reshape(cells, -1), "coordinates"), names, None)


def read_base(base: Any, given: Given, scattered: bool) -> Base:
    """A cheap emulator, matched to these runs by its inputs' names and its outputs' labels."""
    if not hasattr(base, "_left_out"):
        raise TypeError(f"`base` must be the result of `fit`, but is a {type(base).__name__}.")
    runs, count = given.runs, base.inputs.shape[1]
    names = (base.input_names, runs.names) if base.input_names and runs.names else None
    theirs, ours = names or (range(count), range(runs.x.shape[1]))
    takes = tuple(ours.index(name) for name in theirs if name in ours)
    levels = [(own or (None,) * len(ours)) for own in (base._levels, runs.levels)]
    if len(takes) < (count if names else max(count, len(ours))) or any(
        levels[0][k] != levels[1][j] for k, j in enumerate(takes)
    ):
        raise ValueError(
            f"`base` has the inputs {list(theirs)}, and `x` has {list(ours)}. Each of the base's "
            "must be among those of `x`, with the same levels. Name them if `x` has more."
        )
    clocks = [Axis("") if own is None else own.time for own in (base.labels, given.labels)]
    times = regridding.along(clocks[0], base.times, clocks[1], runs.y.shape[1])[:2]
    if scattered and base.coordinates.shape[1] == given.places.points.shape[1]:
        cells = regridding.between_meshes(
            np.asarray(base.coordinates), np.asarray(given.places.points)
        )
    else:
        cells = regridding.across(base.labels, base.space, given.labels, given.space)
    regrid = Regrid(*map(jnp.asarray, (*times, *cells)))
    return Base(base._bare(), takes, regrid, base.inputs, *base._left_out())


def checked_outputs(
    y: Array, x: Array, shape: tuple[int, ...] | None = None
) -> Float[Array, "N T ..."]:
    """Outputs for the runs at `x`, of a given (T, *space) if there is one."""
    y = checks.gathered(y)
    if shape is not None and len(x) == 1 and y.shape == shape:
        y = y[None]
    if y.ndim < 2 or y.size == 0:
        raise ValueError(
            f"`y` has shape {y.shape}, but must be (runs, times, *space), the initial state first; "
            "or (runs,) or a frame of named columns, for outputs with no time."
        )
    if len(y) != len(x):
        raise ValueError(
            f"`x` has {len(x)} runs (shape {x.shape}) but `y` has {len(y)} (shape {y.shape}). "
            "Both need one run per row, along their first axis."
        )
    if shape is not None and y.shape[1:] != shape:
        raise ValueError(
            f"`y` has runs of shape {y.shape[1:]}, but the emulator's have shape {shape}. Give "
            "the same times and locations."
        )
    return y


def scorable(y: Array) -> np.ndarray:
    """The rows of the test runs that did not fail."""
    usable = np.isfinite(np.asarray(y)).reshape(len(y), -1).any(axis=1)
    if not usable.any():
        raise ValueError("`y` holds no finite value. Give runs that did not fail.")
    if not usable.all():
        checks.warn(f"Dropped the failed runs {np.flatnonzero(~usable).tolist()} of `y`.")
    return np.flatnonzero(usable)


def read_rows(trusted: Any, count: int) -> list[int]:
    rows = np.atleast_1d(np.asarray(trusted))
    if rows.size and (
        rows.ndim > 1 or rows.dtype.kind not in "iu" or not np.isin(rows, range(count)).all()
    ):
        raise ValueError(
            f"`trusted` must list row numbers from 0 to {count - 1}, but is {trusted!r}."
        )
    return rows.tolist()
