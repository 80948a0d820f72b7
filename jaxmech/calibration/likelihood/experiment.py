"""One experiment: an emulator, its field data and their errors, put in the chains' form."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.decisions import ExperimentPlan, Solver
from jaxmech.calibration.likelihood.bias import Bias
from jaxmech.calibration.likelihood.emulator_error import error_paths
from jaxmech.calibration.likelihood.forms import AbstractForm, Reading
from jaxmech.calibration.likelihood.grid import GridData, lay_out_grid
from jaxmech.calibration.likelihood.layout import ObservationLayout
from jaxmech.calibration.likelihood.noise import AbstractNoise, Noise
from jaxmech.calibration.likelihood.noise_law import AbstractNoiseLaw, Measured
from jaxmech.calibration.likelihood.problem import Part, flat_mean
from jaxmech.calibration.likelihood.residuals import ResidualModel
from jaxmech.calibration.likelihood.table import TableData, lay_out_table
from jaxmech.data.observations import Observations
from jaxmech.emulator.joined import joined
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.carried import Carried
from jaxmech.surrogate.matching import InputMap

_PROBES = 8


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


class Matched(NamedTuple):
    """An experiment, its emulator and inputs, and which of the problem's free ones it `takes`."""

    experiment: Experiment
    emulator: AbstractEmulator
    inputs: InputMap
    takes: tuple[int, ...]


class Measurements(NamedTuple):
    """Field data with the law of their noise, and the emulator that is their `source`."""

    reading: Reading
    law: AbstractNoiseLaw
    source: AbstractEmulator
    absent: Array  # how many values lie where the emulator gives none


def source_of(form: AbstractForm, emulator: AbstractEmulator) -> AbstractEmulator:
    """The emulator as the chains call it."""
    return joined(form.source(emulator))


def measure(matched: Matched, data: GridData | TableData, plan: ExperimentPlan) -> Measurements:
    """Lay the data out, leave out what is no measurement, and fill in the noise's defaults."""
    (experiment, emulator, inputs, takes), noise = matched, matched.experiment.noise
    data = data._replace(cells=None if plan.cells is None else np.array(plan.cells))
    if isinstance(data, TableData):
        reading = lay_out_table(emulator, data, noise.per_output, experiment.bias is not None)
    else:
        reading = lay_out_grid(emulator, data, np.array(plan.used), noise.per_output)
    source = source_of(reading.form, emulator)
    layout, values, absent, spread, typical = _probe(
        reading.values, reading.layout, source, inputs, noise.relative
    )
    bars, read_variance = reading.error_bars, reading.read_variance
    law = noise.for_data(Measured(layout, values, bars, spread, typical, len(takes), read_variance))
    return Measurements(reading._replace(layout=layout, values=values), law, source, absent)


def assemble(matched: Matched, measured: Measurements, plan: ExperimentPlan, rank: int) -> Part:
    """The chains' form of an experiment, with an emulator's error of at most this `rank`."""
    reading, law, bias = measured.reading, measured.law, matched.experiment.bias
    if not plan.learns_noise:
        law = dataclasses.replace(law, learnt=None)
    if plan.even_error_bars:
        law = dataclasses.replace(law, error_bars=None, bias_scale=None)
    models = [ResidualModel(None, law, reading.layout, Solver())]
    if bias is not None and plan.solver is not None:
        biased = ResidualModel(bias.for_data(reading.log_rho), law, reading.layout, plan.solver)
        models = [*models[: bias.modular], biased.centred(jnp.zeros(()))]
    data = jnp.where(reading.layout.observed, law.link.forward(reading.values), 0.0)
    rank = min(rank, 2 * data.size, error_paths(data.size) // 2) * (not measured.source._is_exact)
    return Part(matched.inputs, matched.takes, data, tuple(models), rank)


@functools.partial(quick_jit, work=lambda values, *_: _PROBES * values.size)
def _probe(
    values: Array,
    layout: ObservationLayout,
    source: AbstractEmulator,
    inputs: InputMap,
    relative: bool,
) -> tuple[ObservationLayout, Array, Array, Float[Array, " G"], Float[Array, " G"]]:
    """The measurements, how many are never predicted, their variance, and a typical output."""
    probes = jnp.asarray(np.random.default_rng(0).normal(size=(_PROBES, len(inputs.free))))
    means = jax.vmap(lambda x: flat_mean(source, x))(inputs.arguments(probes))
    finite = jnp.isfinite(means)
    means = jnp.where(finite, means, jnp.nan)
    # A cell is absent if no probe predicts it, though they do predict others.
    others = finite.any() if isinstance(source, Carried) else finite.any(axis=(0, 2))[:, None]
    absent = layout.observed & ~finite.any(axis=0) & others
    # The tolerance lets a known start pass through float32 on its way here.
    size = jnp.nanmax(jnp.abs(means), axis=(0, 1))[None] if layout.site is None else 0
    known = (
        jnp.nanmax(jnp.abs(means - values[None]), axis=0) <= 2e-7 * jnp.abs(values) + 1e-10 * size
    )
    known &= (layout.stored == 0)[:, None] | (relative & (values == 0))
    layout = dataclasses.replace(layout, observed=layout.observed & ~absent & ~known)
    values = jnp.where(layout.observed, values, jnp.nan)

    def mean(entries: Array) -> Array:
        return layout.total(jnp.nan_to_num(entries)) / jnp.maximum(layout.total(layout.observed), 1)

    size, overall = mean(values**2), mean(values)[layout.entry_group]
    levels = jnp.nanmean(values, axis=0, keepdims=True) if layout.site is None else overall
    spread = jnp.where(size > 0, size, 1.0)
    for better in jnp.nanvar(means, axis=0), (values - overall) ** 2, (values - levels) ** 2:
        spread = jnp.where(mean(better) > 1e-24 * size, mean(better), spread)
    return layout, values, absent.sum(), spread, mean(jnp.nanmean(means, axis=0))
