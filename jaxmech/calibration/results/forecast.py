"""Scoring a posterior on measurements that it has not seen."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics import linalg
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import root
from jaxmech.calibration.inference.chains import JointDraw
from jaxmech.calibration.likelihood.assembly import source_of
from jaxmech.calibration.likelihood.discrepancy import Discrepancy
from jaxmech.calibration.likelihood.forms import AbstractForm, Reading
from jaxmech.calibration.likelihood.grid import Grid, GridData, lay_out_grid, read_data
from jaxmech.calibration.likelihood.noise import Noise
from jaxmech.calibration.likelihood.part import Part, flat_sample, map_in_batches
from jaxmech.calibration.likelihood.table import lay_out_table, read_table
from jaxmech.data import fields
from jaxmech.data.observations import Observations
from jaxmech.surrogate import scores
from jaxmech.surrogate.base import AbstractEmulator

_REPLICATES = 5  # of new data at each kept draw


def read_later(emulator: AbstractEmulator, z: Any, form: AbstractForm, per_output: bool) -> Reading:
    """A grid's columns are those that were calibrated to, if that was a grid too."""
    if isinstance(z, Observations):
        # As if under a bias, since only then does a sparse table keep its places.
        return lay_out_table(emulator, read_table(emulator, z), Noise(per_output=per_output), True)
    if isinstance(form, Grid):
        labels = form.labels
        if labels is not None and emulator.labels is not None:
            labels = dataclasses.replace(labels, axes=(emulator.labels.time, *labels.axes[1:]))
        values = fields.read_measured(z, labels, (emulator.times, *form.data.shape[1:]), "later_z")
        cells = None if form.cells is None else np.asarray(form.cells)
        data = GridData(values, labels, form.coordinates, cells)
    else:
        data = read_data(emulator, z, None)
    used = np.flatnonzero(~np.isnan(np.asarray(data.values)).all(axis=0))
    return lay_out_grid(emulator, data, used, per_output)


class _Entries(NamedTuple):
    """For each new measurement: where it is on its own layout, and on the calibrated one."""

    slot: np.ndarray
    site: np.ndarray
    group: np.ndarray  # the calibrated one
    stored: np.ndarray
    row: np.ndarray  # the last that is not after it
    gap: np.ndarray  # since that row, in steps


def _listed(
    layout: Any, values: Any, group: Any, placed: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list]:
    """Each measurement's slot, row and site, and what tells it from any other."""
    slot = np.flatnonzero(np.asarray(layout.observed))
    row, column = np.divmod(slot, layout.observed.shape[1])
    site = column if layout.site is None else np.asarray(layout.site)[row, column]
    clock = np.cumsum(np.asarray(layout.elapsed)).round(6)
    place = np.asarray(layout.coordinates, np.float32)[site] if placed else 0 * site
    keys = np.column_stack([clock[row], np.asarray(group)[site], place, np.ravel(values)[slot]])
    return slot, row, site, list(map(tuple, keys))


def _unseen(part: Part, form: AbstractForm, later: Reading) -> tuple[_Entries, np.ndarray]:
    """The entries to be scored, and each later site's calibrated group."""
    model, new, names = part.models[-1], later.layout, later.form.variables
    if unknown := [name for name in names if form.variables and name not in form.variables]:
        raise ValueError(
            f"`later_z` has {unknown}, whose noise was never learnt: the posterior knows "
            f"{list(form.variables)}. Drop those measurements."
        )
    if form.variables[1:] and not names:
        raise ValueError(
            f"`later_z` must say which of {list(form.variables)} each value is. Give it in "
            "the form of `z`."
        )
    group = np.array(
        [
            form.variables.index(n) if form.variables else 0
            for n in names or form.variables[:1] or [""]
        ]
    )
    group, old = group[np.asarray(new.group)], model.layout
    given = np.full(old.observed.size, np.nan)
    slots = np.asarray(
        form.from_layout(jnp.arange(given.size, dtype=float).reshape(part.data.shape))
    ).ravel()
    given[slots[~np.isnan(slots)].astype(int)] = np.ravel(form.data)[~np.isnan(slots)]
    # A sparse table with no bias keeps no places.
    placed = old.site is None or model.bias is not None
    whole = dataclasses.replace(old, observed=~jnp.isnan(given.reshape(part.data.shape)))
    seen = set(_listed(whole, given, old.group, placed)[3])
    slot, row, site, keys = _listed(new, later.values, group, placed)
    exact = (
        np.ones(len(slot), bool)
        if later.limits is None
        else np.isnan(np.ravel(later.limits[0])[slot])
    )
    chosen = exact & np.array([key not in seen for key in keys])
    if not chosen.any():
        raise ValueError(
            "`later_z` holds no exact value that the posterior has not seen. Give later data."
        )
    slot, row, site = slot[chosen], row[chosen], site[chosen]
    clocks = [np.cumsum(np.asarray(own.elapsed)) for own in (old, new)]
    before = np.maximum(np.searchsorted(clocks[0], clocks[1][row] + 1e-6) - 1, 0)
    if isinstance(model.bias, Discrepancy):
        clocks = [np.asarray(own.clock) / np.asarray(old.step) for own in (old, new)]
    gap = np.maximum(clocks[1][row] - clocks[0][before], 0)
    return _Entries(slot, site, group[site], np.asarray(new.stored)[row], before, gap), group


def _bias(key: Array, part: Part, draw: JointDraw, at: _Entries, sites: tuple) -> Array:
    """Kriged from the calibrated sites, and run on from the last calibrated row."""
    model, state = part.models[-1], draw.state
    if model.bias is None or draw.bias is None:
        return jnp.zeros(len(at.slot))
    known, layout = (model.layout.coordinates, model.layout.group), model.layout
    cross = model.bias.correlation(state.rho_position, known, sites)
    weights = linalg.solve_positive(model.bias.correlation(state.rho_position, known), cross)
    unexplained = jnp.maximum(1 - jnp.sum(weights * cross, axis=0), 0)[at.site]
    fading = (
        None
        if state.fading is None
        else jnp.broadcast_to(state.fading, (layout.groups, 2))[at.group]
    )
    unit, log_decay = model.bias.over(jnp.asarray(at.gap), fading)
    decay = 1.0 if log_decay is None else jnp.exp(log_decay)
    typical = model.noise.step_variances(state.noise.variance).mean(axis=0)[at.group]
    variance = (
        unit * typical
        + decay**2 * unexplained * model.steps(state).marginal_variance[at.row, at.group]
    )
    mean = decay * (draw.bias @ weights)[at.row, at.site]
    return mean + root(variance) * jax.random.normal(key, mean.shape)


@quick_jit
def _new_data(
    key: Array,
    source: AbstractEmulator,
    part: Part,
    items: tuple,
    at: _Entries,
    sites: tuple,
    bars: Any,
) -> Float[Array, "draws n"]:
    law = part.models[-1].noise

    def at_draw(item: tuple) -> Array:
        key, position, draw = item
        outputs = flat_sample(key, source, part.arguments(position), _REPLICATES)

        def replicate(key: Array, output: Array) -> Array:
            keys = jax.random.split(key, 3)
            variance = law.later(keys[0], draw.state.noise, at.stored, at.group)
            variance = variance if bars is None else jnp.where(jnp.isnan(bars), variance, bars)
            mean = law.link.moved(output.ravel()[at.slot], _bias(keys[1], part, draw, at, sites))
            return law.observe(keys[2], mean, variance)

        return jax.vmap(replicate)(
            jax.random.split(jax.random.fold_in(key, 1), _REPLICATES), outputs
        )

    keys, cost = jax.random.split(key, len(items[0])), _REPLICATES * math.prod(source._shape)
    drawn = map_in_batches(at_draw, (keys, *items), cost + len(part.models[-1].layout.group) ** 2)
    return drawn.reshape(-1, len(at.slot))


def score(
    key: Array, emulator: AbstractEmulator, result: Any, later: Reading, level: float
) -> scores.Scores:
    """Of the predictive draws of one `ExperimentResult`, a measurement at a time."""
    part, (at, group) = result.part, _unseen(result.part, result.form, later)
    truth = np.ravel(later.values)[at.slot]
    bars = None if later.error_bars is None else np.ravel(later.error_bars)[at.slot]
    if bars is not None and result.is_relative:
        bars = bars / truth**2
    items = result.draws.positions[:, result.draws.kept], result.kept
    items = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), items)
    sites, source = (later.layout.coordinates, jnp.asarray(group)), source_of(later.form, emulator)
    drawn = np.asarray(_new_data(key, source, part, items, at, sites, bars))
    drawn = np.maximum(drawn, np.asarray(result.floors)[at.group])
    time = np.unique(at.slot // later.values.shape[1], return_inverse=True)[1]
    names = result.form.variables
    return scores.of_draws(
        truth, drawn, time, {n: at.group == k for k, n in enumerate(names)}, level
    )
