"""One experiment: an emulator, its field data and their errors, put in the chains' form."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.model.bias import Bias
from jaxmech.calibration.model.emulator_error import error_paths
from jaxmech.calibration.model.grid import read_grid
from jaxmech.calibration.model.layout import AbstractLayout
from jaxmech.calibration.model.likelihood import ResidualModel
from jaxmech.calibration.model.noise import AbstractNoise, Noise
from jaxmech.calibration.model.noise_law import Measured
from jaxmech.calibration.model.problem import Part, flat_mean
from jaxmech.calibration.model.sheet import Sheet
from jaxmech.calibration.model.spectrum import spectrum_for
from jaxmech.calibration.model.table import read_table
from jaxmech.data.observations import Observations
from jaxmech.emulator.joined import joined
from jaxmech.kernels import GraphKernel
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.carried import Carried
from jaxmech.surrogate.matching import InputMap

_PROBES = 8
# The chain fills in holes only while they hold little of the information, so that it still mixes.
_MOST_HOLES, _MOST_HOLES_AT_A_LOCATION, _FEWEST_LOCATIONS = 0.2, 0.4, 8


class Experiment(eqx.Module):
    """One of several experiments for `calibrate_jointly`. The arguments are those of `calibrate`.

    `fixed` holds the inputs that this experiment controlled. Its emulator may have only some of the
    prior's inputs, if it names them.
    """

    emulator: Any
    z: Any
    fixed: Any
    bias: Bias | None
    noise: AbstractNoise
    coordinates: Any

    def __init__(
        self,
        emulator: Any,
        z: Any,
        *,
        fixed: Any = None,
        bias: Any = Bias(),
        noise: Any = Noise(),
        coordinates: Any = None,
    ):
        if not isinstance(bias, Bias | None):
            raise TypeError(f"`bias` must be a Bias(...), or None for no bias, but is {bias!r}.")
        if not isinstance(noise, AbstractNoise):
            raise TypeError(
                f"`noise` must be Noise(), KnownNoise(variance) or Counts(), but is {noise!r}."
            )
        if isinstance(z, Observations) and coordinates is not None:
            raise ValueError("`z` is a table, which holds its own places. Leave `coordinates` out.")
        self.emulator, self.z, self.fixed = emulator, z, fixed
        self.bias, self.noise, self.coordinates = bias, noise, coordinates

    def __repr__(self) -> str:
        return f"Experiment(fixed={self.fixed}, bias={'None' if self.bias is None else '...'})"


def prepare(
    experiment: Experiment,
    emulator: AbstractEmulator,
    inputs: InputMap,
    takes: tuple[int, ...],
    error_rank: int,
    eager: bool,
) -> tuple[Part, AbstractLayout, AbstractEmulator]:
    """The chains' form of an experiment, its layout, and the emulator of its sheet."""
    z, bias, noise = experiment.z, experiment.bias, experiment.noise
    if isinstance(z, Observations):
        reading = read_table(emulator, z, noise.per_output, bias is not None)
    else:
        reading = read_grid(emulator, z, experiment.coordinates, noise.per_output)
    source = joined(reading.layout.source(emulator))
    sheet, values, absent, spread, typical = _probe(
        reading.values, reading.sheet, source, inputs, noise.relative
    )
    if not checks.is_traced(sheet):
        if not np.asarray(sheet.observed).any():
            raise ValueError(
                "`z` holds no measurement: it only repeats the known initial state, or has values "
                "only where `emulator` gives none. Give field data at later times."
            )
        if absent:
            checks.warn(
                f"{absent} values of `z` are left out: `emulator` gives NaN at their cells."
            )
    law = noise.for_data(
        Measured(
            sheet, values, reading.error_bars, spread, typical, len(takes), reading.read_variance
        )
    )
    models = [ResidualModel(None, law, sheet, False, False)]
    if bias is not None:
        if isinstance(bias.kernel, GraphKernel):
            _require_nodes(bias.kernel, getattr(reading.layout, "coordinates", sheet.coordinates))
        bias, (dense, has_holes) = bias.for_data(reading.reach), _filter_for(sheet, law.is_even)
        spectrum = None if dense or not eager else spectrum_for(bias, sheet)
        biased = ResidualModel(bias, law, sheet, dense, has_holes, spectrum)
        models = [*models, biased] if bias.modular else [biased]
    data = jnp.where(sheet.observed, law.link.forward(values), 0.0)
    rank = min(error_rank, 2 * data.size, error_paths(data.size) // 2) * (not source._is_exact)
    return Part(inputs, takes, data, tuple(models), rank), reading.layout, source


@functools.partial(quick_jit, work=lambda values, *_: _PROBES * values.size)
def _probe(
    values: Array, sheet: Sheet, source: AbstractEmulator, inputs: InputMap, relative: bool
) -> tuple[Sheet, Array, Array, Float[Array, " G"], Float[Array, " G"]]:
    """The measurements, how many are never predicted, their variance, and a typical output."""
    probes = jnp.asarray(np.random.default_rng(0).normal(size=(_PROBES, len(inputs.free))))
    means = jax.vmap(lambda x: flat_mean(source, x))(inputs.arguments(probes))
    finite = jnp.isfinite(means)
    means = jnp.where(finite, means, jnp.nan)
    # A cell is absent if no probe predicts it, though they do predict others.
    others = finite.any() if isinstance(source, Carried) else finite.any(axis=(0, 2))[:, None]
    absent = sheet.observed & ~finite.any(axis=0) & others
    # The tolerance lets a known start pass through float32 on its way here.
    size = jnp.nanmax(jnp.abs(means), axis=(0, 1))[None] if sheet.site is None else 0
    known = (
        jnp.nanmax(jnp.abs(means - values[None]), axis=0) <= 2e-7 * jnp.abs(values) + 1e-10 * size
    )
    known &= (sheet.stored == 0)[:, None] | (relative & (values == 0))
    sheet = dataclasses.replace(sheet, observed=sheet.observed & ~absent & ~known)
    values = jnp.where(sheet.observed, values, jnp.nan)

    def mean(entries: Array) -> Array:
        return sheet.total(jnp.nan_to_num(entries)) / jnp.maximum(sheet.total(sheet.observed), 1)

    size, overall = mean(values**2), mean(values)[sheet.entry_group]
    levels = jnp.nanmean(values, axis=0, keepdims=True) if sheet.site is None else overall
    spread = jnp.where(size > 0, size, 1.0)
    for better in jnp.nanvar(means, axis=0), (values - overall) ** 2, (values - levels) ** 2:
        spread = jnp.where(mean(better) > 1e-24 * size, mean(better), spread)
    return sheet, values, absent.sum(), spread, mean(jnp.nanmean(means, axis=0))


def _filter_for(sheet: Sheet, even: bool) -> tuple[bool, bool]:
    """Whether the bias needs the dense filter, and if not, whether there are holes to fill."""
    if sheet.site is None and sheet.groups == len(sheet.group):
        return False, False
    if sheet.site is not None or not even or isinstance(sheet.observed, Tracer):
        return True, False
    observed, group = np.asarray(sheet.observed), np.asarray(sheet.group)
    covered = (observed @ (group[:, None] == np.arange(sheet.groups)))[:, group]
    holes = covered & ~observed
    if not holes.any():
        return False, False
    few = holes.sum() <= _MOST_HOLES * covered.sum()
    few &= (holes.sum(axis=0) <= _MOST_HOLES_AT_A_LOCATION * covered.sum(axis=0)).all()
    fills = bool(few and len(group) >= _FEWEST_LOCATIONS)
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
