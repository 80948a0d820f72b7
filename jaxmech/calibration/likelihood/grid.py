"""Field data in the shape of one run, or with a column for each sensor."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.likelihood.bias import typical_log_rho
from jaxmech.calibration.likelihood.forms import (
    AbstractForm,
    Indices,
    Reading,
    groups_of,
    places_of,
    real_time,
)
from jaxmech.calibration.likelihood.layout import ObservationLayout
from jaxmech.data import export, fields
from jaxmech.data.arrays import as_float_array
from jaxmech.data.axes import Axis
from jaxmech.data.labelled import in_time_order, renamed, unpack
from jaxmech.data.labels import Labels, is_timeless
from jaxmech.data.sensors import Places, cells_at, read_places, require_near
from jaxmech.data.tables import is_xarray
from jaxmech.surrogate.base import AbstractEmulator


class Grid(AbstractForm):
    """The layout has those columns of the flattened data that are ever observed, the `used` ones.

    `cells` are the columns' places in the simulator's flattened output; None if they lie between.
    """

    data: Float[Array, "T *space"]
    labels: Labels | None
    variables: tuple[str, ...] = eqx.field(static=True)
    coordinates: Float[Array, "C k"]
    group: Indices
    cells: Indices | None
    used: Indices
    run_size: tuple[int, int] = eqx.field(static=True)

    @property
    def unused(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.coordinates)), self.used)

    def _at(self, emulator: AbstractEmulator, columns: np.ndarray) -> AbstractEmulator:
        if self.cells is None:
            return emulator.at_coordinates(self.coordinates[columns])
        cells = np.asarray(self.cells)[columns]
        whole = np.array_equal(cells, np.arange(self.run_size[1]))
        return emulator if whole else emulator.at_cells(cells)

    def source(self, emulator: AbstractEmulator) -> AbstractEmulator:
        return self._at(emulator, np.asarray(self.used))

    def elsewhere(self, emulator: AbstractEmulator) -> tuple[AbstractEmulator, Any, Any] | None:
        if not len(unused := self.unused):
            return None
        sites = self.coordinates[unused], jnp.asarray(self.group)[unused]
        return self._at(emulator, unused), jnp.asarray(unused), sites

    def from_layout(self, values: Float[Array, "T S"]) -> Array:
        if values.shape[1] == len(self.coordinates):
            return values
        return jnp.full((len(values), len(self.coordinates)), jnp.nan).at[:, self.used].set(values)

    @property
    def stored_and_group(self) -> tuple[Any, Any]:
        return np.arange(len(self.data))[:, None], jnp.asarray(self.group)[None]

    def exported(self, fields: dict[str, tuple[tuple[str, ...], Any]]) -> Any:
        found = {}
        for name, (lead, values) in fields.items():
            found |= export.field_variables(name, values, lead, self.labels)
        return export.to_dataset(found, self.labels)


def _at_sensors(z: Any, known: Labels | None, places: Places) -> tuple[Labels, Places]:
    """Labels for data with a column for each sensor, and the sensors in the columns' order."""
    time, own = Axis("time") if known is None else known.time, unpack(z, "z")
    across = Axis("sensor")
    if own is not None:
        time = own.labels.time if known is None else time
        across = next((a for a in own.labels.axes[::-1] if a.name != time.name), across)
        across = across if is_xarray(z) else renamed(across, "sensor")
    if across.values is not None and places.index is not None:
        places = places.in_order_of(across, "coordinates", "the columns of `z`")
    elif places.index is not None:
        across = renamed(places.index, across.name)
    return Labels((time, across)), places


class GridData(NamedTuple):
    """Field data as an array, their labels, their places, and the cells at those."""

    values: Float[Array, "T *space"]
    labels: Labels | None
    points: Float[Array, "C k"]
    cells: np.ndarray | None


def read_data(emulator: AbstractEmulator, z: Any, coordinates: Any) -> GridData:
    shape, labels = (emulator.times, *emulator.space), emulator.labels
    total = math.prod(shape[1:])
    cells = np.arange(total)
    # A pattern that is known while tracing still lets the cost follow the observed locations.
    with jax.ensure_compile_time_eval():
        points = grid = emulator._places if coordinates is not None else places_of(emulator)
        if coordinates is not None and emulator._is_exact:
            places = read_places(coordinates, "coordinates", None, None)
            points = _at_sensors(z, None, places)[1].points if len(shape) == 2 else places.points
            if len(points) != total:
                raise ValueError(
                    f"`coordinates` has {len(points)} rows but `z` has {total} locations. Give one "
                    "row for each, in the order of a flattened field."
                )
        elif coordinates is not None:
            places = read_places(coordinates, "coordinates", emulator._place_names, grid.shape[1])
            require_near(places, grid, "coordinates")
            labels, places = _at_sensors(z, labels, places)
            points, shape = places.points, (shape[0], len(places.points))
            cells = cells_at(points, grid)
        data = fields.read_measured(z, labels, shape)
    if labels is None and (own := unpack(z, "z")) is not None:
        labels = in_time_order(own).labels if own.values.shape == shape else None
        if labels and coordinates is not None and labels.names_variables and len(shape) == 2:
            labels = Labels((labels.time, renamed(labels.axes[1], "sensor")))
    return GridData(data, labels, jnp.asarray(points, float), cells)


@checks.on_values
def require_given_order(z: Any, values: Array) -> None:
    """A covariance goes by position, so labels must not have moved the measurements."""
    if (own := unpack(z, "z")) is None:
        return
    theirs, ours = (np.ravel(part) for part in (own.values, np.asarray(values)))
    if not np.array_equal(theirs[~np.isnan(theirs)], ours[~np.isnan(ours)]):
        raise ValueError(
            "`covariance` goes by position, but the labels of `z` are not in the order of the "
            "emulator's outputs. Put both in that order, or pass `z` as jm.Observations."
        )


@quick_jit
def _laid_out(
    data: Array, points: Array, used: Any, group: Any, groups: int, clock: tuple
) -> tuple[ObservationLayout, Array, Array]:
    """The layout, its values, and the typical log rho in the group that has most observed sites."""
    values = data.reshape(len(data), -1)
    seen = ~jnp.isnan(values).all(axis=0)
    members = group == jnp.argmax(jnp.bincount(group[used], 1 * seen[used], length=groups))
    # With one observed location, rho still says how far its bias reaches: its prior stands.
    near = members & (seen | (jnp.sum(members & seen) < 2))
    rows, sites = (jnp.arange(len(data)), jnp.ones(len(data))), (points[used], group[used])
    observed, sizes = ~jnp.isnan(values[:, used]), (len(data), groups)
    layout = ObservationLayout(observed, *rows, None, *sites, *sizes, *clock)
    return layout, values[:, used], typical_log_rho(points, near)


def lay_out_grid(
    emulator: AbstractEmulator, given: GridData, used: np.ndarray, per_output: bool
) -> Reading:
    data, labels, points, cells = given
    by_variable = labels is not None and labels.names_variables
    group, names = groups_of(labels, data.shape[1:], used, by_variable, per_output)
    size = len(data), math.prod(emulator.space)
    form = Grid(data, labels, names, points, group, cells, used, size)
    clock, step = real_time(labels, np.arange(len(data)))
    sites = points, used, group, max(len(names), 1)
    layout, values, log_rho = _laid_out(data, *sites, (clock, np.array(step)))

    def read_variance(given: Any) -> Array:
        if isinstance(given, np.ndarray | jax.Array) and given.ndim < 2 - is_timeless(labels):
            if given.size not in (1, len(data)):
                raise ValueError(
                    f"`noise` holds {given.size} variances but `z` has {len(data)} times. Give one "
                    "variance, one for each time, the initial state included, or an array that "
                    f"broadcasts to the shape of `z`, {data.shape}."
                )
            return jnp.atleast_1d(as_float_array(given, "noise"))
        variance = fields.read_field(given, labels, data.shape, "noise", broadcast=True)
        return fields.fitted_to(variance, data.shape, "noise", True).reshape(len(data), -1)[:, used]

    lone = np.sum(group == np.argmax(np.bincount(group[used]))) == 1
    return Reading(
        form, layout, values, None, None if lone else log_rho, read_variance, clock, step
    )
