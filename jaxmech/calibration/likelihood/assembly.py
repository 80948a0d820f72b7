"""From an emulator, its field data and their errors to their likelihood."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.decisions import ExperimentPlan, Solver
from jaxmech.calibration.likelihood.bias import Bias
from jaxmech.calibration.likelihood.censoring import Limits
from jaxmech.calibration.likelihood.emulator_error import EmulatorError
from jaxmech.calibration.likelihood.error_patterns import error_paths, estimate_error
from jaxmech.calibration.likelihood.forms import AbstractForm, Reading
from jaxmech.calibration.likelihood.grid import GridData, lay_out_grid
from jaxmech.calibration.likelihood.layout import ObservationLayout
from jaxmech.calibration.likelihood.noise_law import AbstractNoiseLaw, Measured
from jaxmech.calibration.likelihood.part import Part, flat_mean
from jaxmech.calibration.likelihood.residuals import ResidualModel
from jaxmech.calibration.likelihood.table import TableData, lay_out_table
from jaxmech.emulator.joined import joined
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.carried import Carried
from jaxmech.surrogate.matching import InputMap

_PROBES = 8


class Matched(NamedTuple):
    """An experiment, its emulator and inputs, and which of the problem's free ones it `takes`."""

    experiment: Any
    emulator: AbstractEmulator
    inputs: InputMap
    takes: tuple[int, ...]
    has_prior: bool = True  # if not, that of `inputs` only stands in for one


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
    (experiment, emulator, inputs, takes, _), noise = matched, matched.experiment.noise
    data = data._replace(cells=None if plan.cells is None else np.array(plan.cells))
    if isinstance(data, TableData):
        reading = lay_out_table(emulator, data, noise, experiment.bias is not None)
    else:
        reading = lay_out_grid(emulator, data, np.array(plan.used), noise.per_output)
    source = source_of(reading.form, emulator)
    layout, values, absent, spread, typical = _probe(
        reading.values, reading.layout, source, inputs, noise.relative
    )
    reading = reading._replace(layout=layout, values=values)
    # The paper's bias takes a typical output from the prior, and all else from the data.
    typical = typical[int(matched.has_prior and isinstance(experiment.bias, Bias))]
    given = layout, values, reading.error_bars, spread, typical, len(takes)
    law = noise.for_data(Measured(*given, reading.read_variance, reading.read_covariance))
    return Measurements(reading, law, source, absent)


def assemble(matched: Matched, measured: Measurements, plan: ExperimentPlan, rank: int) -> Part:
    """An experiment's likelihood, with an emulator's error of at most this `rank`."""
    reading, law, experiment = measured.reading, measured.law, matched.experiment
    if not plan.learns_noise:
        law = dataclasses.replace(law, learnt=None)
    if plan.even_error_bars:
        law = dataclasses.replace(law, error_bars=None, bias_scale=None)
    layout, bias = reading.layout, experiment.bias
    data, limits = _on_link(law.link, layout.observed, reading.values, reading.limits)
    shared = None, limits, experiment.noise.per_output
    models = [ResidualModel(None, law, layout, Solver(), *shared)]
    part = Part(matched.inputs, matched.takes, data, tuple(models), EmulatorError.zero(data.shape))
    rank = min(rank, 2 * data.size, error_paths(data.size) // 2) * (not measured.source._is_exact)
    error = estimate_error(measured.source, part, rank) if rank else part.error
    if bias is not None and plan.solver is not None:
        bias = bias.for_data(reading.log_rho)
        biased = ResidualModel(bias, law, layout, plan.solver, *shared)
        models = [*models[: bias.modular], biased.centred(jnp.zeros(()))]
    return dataclasses.replace(part, models=tuple(models), error=error)


@quick_jit
def _on_link(link: Any, observed: Array, values: Array, ends: Any) -> tuple[Array, Limits | None]:
    data = jnp.where(observed, link.forward(values), 0.0)
    if ends is None:
        return data, None
    one, other = (link.forward(end) - data for end in ends)  # a negative logarithm turns them round
    return data, Limits(
        observed & ~jnp.isnan(one), jnp.minimum(one, other), jnp.maximum(one, other)
    )


@functools.partial(quick_jit, work=lambda values, *_: _PROBES * values.size)
def _probe(
    values: Array,
    layout: ObservationLayout,
    source: AbstractEmulator,
    inputs: InputMap,
    relative: bool,
) -> tuple[ObservationLayout, Array, Array, Float[Array, " G"], tuple[Array, Array]]:
    """The measurements, how many are never predicted, their variance, and two typical outputs."""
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
    return layout, values, absent.sum(), spread, (mean(values), mean(jnp.nanmean(means, axis=0)))
