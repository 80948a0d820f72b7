"""The checks and tidying around the fit of a forced emulator."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech import checks
from jaxmech.data.forcing import Forcing, read_forcing, require_values, time_step
from jaxmech.emulator import report, runs
from jaxmech.emulator.design import Design
from jaxmech.emulator.forced import learning
from jaxmech.emulator.forced.emulator import ForcedEmulator, ForcedRuns
from jaxmech.emulator.given import Given
from jaxmech.emulator.recipe import require_finite
from jaxmech.emulator.study import Study
from jaxmech.progress import progress as progress_bar
from jaxmech.surrogate import scales
from jaxmech.surrogate.scales import Transform

_FEWEST_TIMES = 5


def _read(given: Given, forcing: Any) -> Forcing:
    (count, times), time = given.y.shape[:2], given.labels and given.labels.time
    if times < _FEWEST_TIMES:
        raise ValueError(
            f"`y` has {times} times, too few to learn a response to `forcing` from. Store "
            f"{_FEWEST_TIMES} or more, or give the series' values as further columns of `x`."
        )
    run = given.inputs.runs.name if given.inputs.runs else "run"
    read = read_forcing(forcing, time.name if time else "time", run, (count, times))
    read = read.for_runs(given.inputs).at_times(time, times)
    time_step(read.time, "forcing")
    time_step(time, "y")
    values = require_values(read.values)
    if not checks.holds_tracer(values) and not np.ptp(np.asarray(values), axis=0).any():
        values = values[:1]
    if not checks.holds_tracer(values) and not np.ptp(np.asarray(values), axis=(0, 1)).any():
        raise ValueError(
            "`forcing` never varies, so no response to it can be learnt. Run the simulator under "
            "series that vary, or leave `forcing` out."
        )
    return read._replace(values=values, time=time if time and time.values else read.time)


def _tidy(given: Given, u: Array, trusted: Any) -> tuple[runs.Runs, Design]:
    """A run's series counts as one more input, so that equal inputs do not make it a repeat."""
    if len(u) == 1 or checks.is_traced(given.x, given.y, u):
        return given.tidy(trusted, keep_all=False)
    d = given.x.shape[1]
    series = np.unique(np.asarray(u).reshape(len(u), -1), axis=0, return_inverse=True)[1]
    x = jnp.asarray(np.column_stack([given.x, series.ravel()]))
    kept = runs.tidy(x, given.y, given.names, runs.read_rows(trusted, len(x)))
    x, levels = runs.seen_levels(kept.x[:, :d], given.levels)
    used = tuple(j for j in kept.used_inputs if j < d) or (0,)
    return kept._replace(x=x), Design.of(x, given.names, used, levels)


def _shares(given: Given) -> np.ndarray:
    """Each of a Dataset's variables counts alike, however many cells it has."""
    shares, labels = np.ones(int(np.prod(given.space))), given.labels
    for part in labels.parts(given.space).values() if labels and labels.variables else ():
        shares[part.cells] = 1 / part.cells.size
    return shares


def fit_forced(
    given: Given, forcing: Any, transform: Transform | None, trusted: Any, progress: bool | None
) -> ForcedEmulator:
    read = _read(given, forcing)
    kept, design = _tidy(given, read.values, trusted)
    outputs = kept.y if kept.readout is None else kept.readout.mean(kept.y)
    gaps = np.zeros(outputs.shape[1:], bool)
    if kept.readout is not None:
        gaps = np.isnan(np.asarray(kept.readout.offset))
    masked = np.asarray(gaps.all(axis=0))
    checks.require_memory(
        8 * outputs[..., 0].size * (16 * len(masked) + 1500), "This fit", "Use fewer runs or cells."
    )
    # A gap at some times holds the value before it, and those times are not learnt from.
    y = jnp.zeros(outputs.shape).at[..., kept.modelled].set(kept.y)
    y = jnp.where(
        (kept.modelled | masked)[None, None], y, jnp.nanmax(outputs, (0, 1), keepdims=True)
    )
    if transform is not None:
        transform.require_domain(outputs)
    scale = scales.floor_at_zero(y) if transform is None else transform.scale(y)
    study = Study.of(
        design.modelled(kept.x), scales.compiled_forward(scale, y), given.places.points
    )
    order = jnp.argsort(study.given_order)
    u = read.values if len(read.values) == 1 else read.values[kept.rows][order]
    known = np.asarray(~gaps[:, ~masked].any(axis=1))
    with progress_bar(learning.STAGES, "fit", progress) as bar:
        model, checked = learning.learn(study, u, scale, known, _shares(given), bar)
    require_finite(model.errors.profile, model.weights, checked.centre)
    if masked.any():
        model = dataclasses.replace(model, start=jnp.where(masked, jnp.nan, model.start))
        checked = dataclasses.replace(checked, centre=model.masked(checked.centre))
    own = ForcedRuns(study.x, u, outputs[order], jnp.asarray(kept.rows)[order], read.time, checked)
    if not checks.is_traced(checked):
        report.warn_of_error(_against_average(study.y, checked, model.spread))
    shared, places = u[0] if len(u) == 1 else None, given.places.points
    return ForcedEmulator(
        kept.x, places, given.labels, given.space, design, model, own, shared, read.channels
    )


def _against_average(y: Array, checked: learning.ForcedValidation, spread: Array) -> float:
    """The left-out error over that of the average run."""
    tested, unit = np.asarray(y)[:, checked.first :], np.where(spread > 0, spread, np.inf)
    truth = tested[np.asarray(checked.runs)]
    errors = np.nan_to_num(truth - np.asarray(checked.centre)[:, checked.first :])
    baseline = np.linalg.norm((truth - tested.mean(axis=0)) / unit)
    return float(np.linalg.norm(errors / unit) / baseline) if baseline > 1e-6 else 0.0
