"""Checking and tidying the field data, and choosing the filter that suits their pattern."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.model.bias import Bias
from jaxmech.calibration.model.likelihood import ResidualModel
from jaxmech.calibration.model.noise import AbstractNoise
from jaxmech.calibration.model.problem import Problem, Sites, flat_mean
from jaxmech.data import fields
from jaxmech.data.axes import Axis
from jaxmech.data.labels import Labels
from jaxmech.data.sensors import Places, cells_at, read_places, require_near
from jaxmech.data.tables import is_xarray
from jaxmech.emulator.base import AbstractEmulator
from jaxmech.emulator.matching import InputMap
from jaxmech.kernels import GraphKernel

_PROBES = 8
# The chain fills in holes only while they hold little of the information, so that it still mixes.
_MOST_HOLES, _MOST_HOLES_AT_A_LOCATION, _FEWEST_LOCATIONS = 0.2, 0.4, 8


@quick_jit
def evaluate(
    source: AbstractEmulator, inputs: InputMap, positions: Float[Array, "m p"]
) -> Float[Array, "m T S"]:
    """The source's mean at each position."""
    return jax.vmap(lambda x: flat_mean(source, x))(inputs.arguments(positions))


def require_same_shape(emulator: AbstractEmulator, problem: Problem, sites: Sites) -> None:
    """Check that a stored problem's shapes are this emulator's."""
    times, *space = emulator.times, *emulator.space
    if (times, math.prod(space)) != (len(problem.data), sites.total_cells):
        raise ValueError(
            f"`emulator` has outputs of shape {(times, *space)}, so it is not the one that this "
            "posterior was drawn with. Pass that one, or call `calibrate` afresh."
        )


def _at_sensors(z: Any, known: Labels | None, places: Places) -> tuple[Labels, Places]:
    """Labels for data with a column for each sensor, and the sensors in the columns' order."""
    time, own = Axis("time") if known is None else known.time, fields.unpack(z, "z")
    across = Axis("sensor")
    if own is not None:
        time = own.labels.time if known is None else time
        across = next((a for a in own.labels.axes[::-1] if a.name != time.name), across)
        across = across if is_xarray(z) else fields.renamed(across, "sensor")
    if across.values is not None and places.index is not None:
        places = places.in_order_of(across, "coordinates", "the columns of `z`")
    elif places.index is not None:
        across = fields.renamed(places.index, across.name)
    return Labels((time, across)), places


def read_data(
    emulator: AbstractEmulator, z: Any, coordinates: Any
) -> tuple[Float[Array, "T *space"], Labels | None, Sites]:
    """The field data as an array, their labels, and where they were taken."""
    shape, labels = emulator._shape, emulator.labels
    total = math.prod(shape[1:])
    cells = np.arange(total)
    # A pattern that is known while tracing still lets the cost follow the observed locations.
    with jax.ensure_compile_time_eval():
        points = grid = emulator._places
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
    if labels is None and (own := fields.unpack(z, "z")) is not None:
        labels = fields.in_time_order(own).labels if own.values.shape == shape else None
    used = np.arange(len(points))
    if not isinstance(data, Tracer):
        used = np.flatnonzero(~np.isnan(np.asarray(data).reshape(len(data), -1)).all(axis=0))
    return data, labels, Sites(jnp.asarray(points, float), cells, used, total)


@quick_jit
def _measurements(
    source: AbstractEmulator, inputs: InputMap, data: Float[Array, "T S"]
) -> tuple[Bool[Array, "T S"], Bool[Array, "T S"], Float[Array, ""]]:
    """Which entries are measurements, which the emulator never predicts, and the data's spread."""
    probes = np.random.default_rng(0).normal(size=(_PROBES, len(inputs.free)))
    means = evaluate(source, inputs, jnp.asarray(probes))
    finite = jnp.isfinite(means)
    means = jnp.where(finite, means, jnp.nan)
    given = jnp.isfinite(data)
    # A cell is absent if no probe predicts it, though they do predict others at that time.
    absent = given & ~finite.any(axis=0) & finite.any(axis=(0, 2))[:, None]
    # The tolerance lets a known start pass through float32 on its way here.
    tolerance = 2e-7 * jnp.abs(data[0]) + 1e-10 * jnp.nanmax(jnp.abs(means), axis=(0, 1))
    known = jnp.nanmax(jnp.abs(means[:, 0] - data[:1]), axis=0) <= tolerance
    observed = (given & ~absent).at[0].set(given[0] & ~absent[0] & ~known)

    seen = jnp.where(observed, data, jnp.nan)
    size = jnp.nanmean(seen**2)
    spread = jnp.where(size > 0, size, 1.0)
    around_levels = jnp.nanmean((seen - jnp.nanmean(seen, axis=0, keepdims=True)) ** 2)
    for better in jnp.nanmean(jnp.nanvar(means, axis=0)), jnp.nanvar(seen), around_levels:
        spread = jnp.where(better > 1e-24 * size, better, spread)
    return observed, absent, spread


def _filter_for(observed: Any) -> tuple[bool, bool]:
    """Whether the bias needs the dense filter, and if not, whether there are holes to fill."""
    if isinstance(observed, Tracer):
        return observed.shape[1] > 1, False
    observed = np.asarray(observed)
    holes = ~observed[observed.any(axis=1)]
    if not holes.any():
        return False, False
    few = holes.mean() <= _MOST_HOLES and holes.mean(axis=0).max() <= _MOST_HOLES_AT_A_LOCATION
    fills = bool(few and holes.shape[1] >= _FEWEST_LOCATIONS)
    return not fills, fills


def _require_nodes(kernel: GraphKernel, coordinates: Any) -> None:
    nodes = len(kernel.eigenvalues)
    if coordinates.shape[1] != 1 or not (
        isinstance(coordinates, Tracer) or np.isin(coordinates, np.arange(nodes)).all()
    ):
        raise ValueError(
            f"The graph kernel of `bias` has {nodes} nodes, but the locations of `z` are not node "
            f"numbers from 0 to {nodes - 1}. Give `z` one column for each node."
        )


def residual_models(
    source: AbstractEmulator,
    inputs: InputMap,
    data: Float[Array, "T *space"],
    sites: Sites,
    bias: Any,
    noise: Any,
) -> tuple[Float[Array, "T S"], tuple[ResidualModel, ...]]:
    """The data at the locations ever observed, and the models of their residual."""
    if not isinstance(bias, Bias | None):
        raise TypeError(f"`bias` must be a Bias(...), or None for no bias, but is {bias!r}.")
    if not isinstance(noise, AbstractNoise):
        raise TypeError(
            f"`noise` must be Noise(shape, rate) or KnownNoise(variance), but is {noise!r}."
        )
    data = data.reshape(len(data), -1)[:, sites.used]
    observed, absent, spread = _measurements(source, inputs, data)
    if not checks.is_traced(observed):
        if not np.any(observed):
            raise ValueError(
                "`z` holds no measurement: it only repeats the known initial state, or has values "
                "only where `emulator` gives none. Give field data at later times."
            )
        if dropped := int(np.sum(absent)):
            checks.warn(
                f"{dropped} values of `z` are left out: `emulator` gives NaN at their cells."
            )
    coordinates = sites.coordinates[sites.used]
    noise = noise.for_data(len(data), spread)
    models = [ResidualModel(None, noise, observed, coordinates, False, False)]
    if bias is not None:
        if isinstance(bias.kernel, GraphKernel):
            _require_nodes(bias.kernel, sites.coordinates)
        # With one observed location, rho still says how far its bias reaches: its prior stands.
        bias = bias.for_data(coordinates if len(coordinates) > 1 else sites.coordinates)
        biased = ResidualModel(bias, noise, observed, coordinates, *_filter_for(observed))
        models = [*models, biased] if bias.modular else [biased]
    return jnp.where(observed, data, 0.0), tuple(models)
