"""Checking and tidying the field data, and choosing the filter that suits their pattern."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float
from scipy.spatial import KDTree

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.model.bias import Bias
from jaxmech.calibration.model.likelihood import ResidualModel
from jaxmech.calibration.model.noise import AbstractNoise
from jaxmech.calibration.model.problem import Inputs, Problem, Sites, flat_mean
from jaxmech.data.arrays import as_float_array
from jaxmech.data.labels import Labels
from jaxmech.emulator.base import AbstractEmulator
from jaxmech.kernels import GraphKernel

_PROBES = 8
# The chain fills in holes only while they hold little of the information, so that it still mixes.
_MOST_HOLES, _MOST_HOLES_AT_A_LOCATION, _FEWEST_LOCATIONS = 0.2, 0.4, 8


@quick_jit
def evaluate(
    source: AbstractEmulator, inputs: Inputs, positions: Float[Array, "m p"]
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


def _as_points(coordinates: Any, dimension: int | None) -> Array:
    points = as_float_array(coordinates, "coordinates")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or dimension not in (None, points.shape[1]):
        raise ValueError(
            f"`coordinates` must have shape (locations, {dimension or 'k'}), one row for each "
            f"location of `z`, but has shape {points.shape}."
        )
    if not checks.is_traced(points) and not np.isfinite(points).all():
        raise ValueError("`coordinates` holds NaN or inf. Drop those sensors from it and from `z`.")
    return points


def _cells_at(grid: Any, points: Any) -> np.ndarray | None:
    """The simulated cells at these points; None if some point lies between cells."""
    if isinstance(grid, Tracer) or isinstance(points, Tracer):
        return None
    distance, cells = KDTree(np.asarray(grid)).query(np.asarray(points))
    close = np.all(distance <= 1e-9 * np.ptp(np.asarray(grid)))
    return np.asarray(cells) if close else None


def _align_frame(frame: Any, labels: Labels) -> Any:
    """Match a frame's index and columns to the labels, except where they only count from zero."""
    for axis, (given, known) in enumerate(zip(frame.axes, labels.coords, strict=False)):
        if known is None or given.tolist() == list(range(len(known))):
            continue
        if unknown := given[~given.isin(known)].tolist():
            raise ValueError(
                f"`z` has {labels.dims[axis]} = {unknown[:3]}, which the emulator's outputs do "
                "not. Rename or drop them, or pass `z.values` to go by position."
            )
        frame = frame.reindex(**{("index", "columns")[axis]: known})
    return frame


def read_data(
    emulator: AbstractEmulator, inputs: Inputs, z: Any, coordinates: Any
) -> tuple[Float[Array, "T *space"], Labels | None, Sites]:
    """The field data as an array, their labels, and where they were taken."""
    shape = (emulator.times, *emulator.space)
    total = math.prod(shape[1:])
    at_sensors = coordinates is not None and not emulator._is_exact
    labels = emulator.labels
    if labels is not None and at_sensors:  # only the time axis is the emulator's
        sensors = [str(dim) for dim in getattr(z, "dims", ()) if dim != labels.dims[0]] or [
            "sensor"
        ]
        labels = Labels(
            (labels.dims[0], sensors[0]), (labels.values[0], None), (labels.dtypes[0], "f8")
        )
    if labels is not None:
        z = _align_frame(z, labels) if hasattr(z, "iloc") else labels.align(z, "z")
    # A pattern that is known while tracing still lets the cost follow the observed locations.
    with jax.ensure_compile_time_eval():
        data = as_float_array(z, "z")
        grid = emulator._places
        points = grid
        if coordinates is not None:
            points = _as_points(coordinates, grid.shape[1] if at_sensors else None)

    expected = (shape[0], len(points)) if at_sensors else shape
    if data.shape != expected:
        raise ValueError(
            f"`z` has shape {data.shape}, but must have shape {expected}: every simulated time, "
            "the initial state included, at every location. Put NaN where nothing was observed"
            + ("." if at_sensors else ", or give the sensors' `coordinates`.")
        )
    if not at_sensors and len(points) != total:
        raise ValueError(
            f"`coordinates` has {len(points)} rows but `z` has {total} locations. Give one row for "
            "each, in the order of a flattened field."
        )
    used = np.arange(len(points))
    if not isinstance(data, Tracer):
        values = np.asarray(data).reshape(len(data), -1)
        if np.isinf(values).any():
            raise ValueError(
                "`z` holds inf, perhaps the logarithm of zero. Put NaN where nothing was observed."
            )
        used = np.flatnonzero(~np.isnan(values).all(axis=0))
        if not len(used):
            raise ValueError("`z` is NaN everywhere, so nothing is observed. Give some field data.")
    own = Labels.of(z, leading=0)
    labels = (own or labels) if at_sensors else (labels or own)
    cells = _cells_at(grid, points) if at_sensors else np.arange(total)
    return (
        data,
        labels,
        Sites(jnp.asarray(points, float), cells, used, total),
    )


@quick_jit
def _measurements(
    source: AbstractEmulator, inputs: Inputs, data: Float[Array, "T S"]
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
    inputs: Inputs,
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
