"""Planning: the one place where a calibration's decisions read values.

Where they are traced, each decision falls back on what suits any values of those shapes.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.decisions import ExperimentPlan, Plan, Policy, Solver
from jaxmech.calibration.likelihood.assembly import Matched, Measurements, measure
from jaxmech.calibration.likelihood.bias import AbstractBias
from jaxmech.calibration.likelihood.counts import Counts
from jaxmech.calibration.likelihood.forms import Reading
from jaxmech.calibration.likelihood.gaussian_noise import GaussianNoise
from jaxmech.calibration.likelihood.grid import GridData, read_data, require_given_order
from jaxmech.calibration.likelihood.layout import ObservationLayout
from jaxmech.calibration.likelihood.noise import KnownNoise
from jaxmech.calibration.likelihood.noise_law import AbstractNoiseLaw
from jaxmech.calibration.likelihood.table import TableData, read_table
from jaxmech.data.observations import Observations
from jaxmech.kernels import GraphKernel

_LEAST_LEADING = 8  # vectors of a patch
_FEWEST_AT_A_LIMIT = 4  # times as many readings as any other value has
_UNSUITED = "`plan` does not suit this call: {}. Leave `plan` out, so that a new one is made."

# Why data cannot be used, and flags that are set if so.
Faults = dict[str, Any]


def _known(tree: Any) -> Any:
    """In NumPy, or None if its values cannot be read."""
    return None if checks.holds_tracer(tree) else jax.tree.map(np.asarray, tree)


def with_held_inputs(experiments: list, plan: Any) -> list:
    """The experiments, with the inputs that a given plan holds among their `fixed` ones."""
    if isinstance(plan, Policy | None):
        return experiments
    if not isinstance(plan, Plan):
        raise TypeError(
            f"`plan` must be a posterior's `plan`, but is {plan!r:.40}. Under jit, make it static."
        )
    if len(plan.experiments) != len(experiments):
        raise ValueError(_UNSUITED.format(f"it has {len(plan.experiments)} experiment(s)"))
    return [
        dataclasses.replace(each, fixed={**dict(own.held), **(each.fixed or {})})
        if own.held and isinstance(each.fixed, Mapping | None)
        else each
        for each, own in zip(experiments, plan.experiments, strict=True)
    ]


def planned(
    matched: Matched, given: ExperimentPlan | None, policy: Policy, differentiable: bool = False
) -> tuple[ExperimentPlan, Measurements, Faults]:
    """An experiment's plan, new or `given`, its measurements under that, and their faults.

    A `differentiable` one imputes nothing, and has no basis that a gradient in rho would turn.
    """
    experiment, emulator = matched.experiment, matched.emulator
    if isinstance(experiment.z, Observations):
        data = read_table(emulator, experiment.z)
    else:
        data = read_data(emulator, experiment.z, experiment.coordinates)
        if getattr(experiment.noise, "covariance", None) is not None:
            require_given_order(experiment.z, data.values)
    plan = given or _plan_reading(matched, data)
    if plan.setting != (setting := _setting(matched, data)):
        raise ValueError(_UNSUITED.format(f"it is for {plan.setting}, and not for {setting}"))
    measured = measure(matched, data, plan)
    survey = _survey(measured.reading.layout, measured.law)
    nothing = (
        "`z` holds no measurement: it only repeats the known initial state, or has values only "
        "where `emulator` gives none. Give field data at later times."
    )
    faults = {nothing: survey.is_empty} | _noise_faults(experiment.noise, measured)
    faults |= _node_faults(experiment.bias, measured)
    if given is not None:
        unsuited = _unsuited(matched, data, measured, survey, given)
        faults = {_UNSUITED.format(why): flags for why, flags in unsuited.items()} | faults
    for message, flags in faults.items():
        checks.refuse(flags, message)
    if checks.found(measured.absent):
        checks.warn(
            f"{measured.absent} values of `z` are left out: `emulator` gives NaN at their cells."
        )
    _warn_of_limits(experiment.noise, measured.reading)
    plan = given or _plan_solving(
        plan, experiment.bias, measured, _known(survey), policy, differentiable
    )
    if differentiable and not _is_differentiable(plan.solver, experiment.bias, measured.reading):
        raise ValueError(_UNSUITED.format("it was made for another sampler"))
    return plan, measured, faults


def _setting(matched: Matched, data: GridData | TableData) -> str:
    bias, noise = matched.experiment.bias, type(matched.experiment.noise).__name__
    noise += " with a covariance" * (
        getattr(matched.experiment.noise, "covariance", None) is not None
    )
    return (
        f"{'a table' if isinstance(data, TableData) else 'a grid'} of shape {data.values.shape}, "
        f"runs of shape {matched.emulator._shape}, {noise} and "
        f"{'no' if bias is None else 'an exact' if bias.exact else 'a'} bias"
    )


def _constant_inputs(matched: Matched, extent: Any) -> dict[str, tuple[Any, Any]]:
    """For each of the prior's inputs, whether the runs held it, and their least value."""
    inputs, (low, high) = matched.inputs, extent
    constant = (high - low <= 1e-12 * abs(high)) & (high < np.inf)
    among = [(j, index) for j, index in enumerate(inputs.order) if index < inputs.prior.size]
    return {inputs.names[index]: (constant[j], low[j]) for j, index in among}


def _plan_reading(matched: Matched, data: GridData | TableData) -> ExperimentPlan:
    """The decisions that must be made before the data can be laid out."""
    values, extent = _known(data.values), _known(matched.emulator._extent)
    used, held = None, ()
    if isinstance(data, GridData):
        seen = np.ones(data.values.shape, bool) if values is None else ~np.isnan(values)
        used = tuple(np.flatnonzero(seen.any(axis=0)).tolist())
    if extent is not None:
        inputs = _constant_inputs(matched, extent).items()
        held = tuple((name, float(value)) for name, (constant, value) in inputs if constant)
    cells = None if data.cells is None else tuple(data.cells.tolist())
    return ExperimentPlan(_setting(matched, data), used, cells, held)


class _Survey(NamedTuple):
    """What the choice of a solver hangs on. Counts are for each column."""

    is_empty: Array
    gaps: Array  # in the rows that have some measurement
    rows: Array
    learns_noise: Array
    even_error_bars: Array  # whether known variances are one for each row and group


@quick_jit
def _survey(layout: ObservationLayout, law: AbstractNoiseLaw) -> _Survey:
    learns, even, rows = jnp.array(True), jnp.array(False), layout.whole_rows
    if isinstance(law, GaussianNoise):
        learns = jnp.array(False) if law.learnt is None else law.learnt.any()
        if law.learnt is None:
            ratios = law.variances(law.first(layout), layout) / layout.by_entry(
                layout.by_row(law.rate)
            )
            even = jnp.all(jnp.abs(ratios - 1) <= 1e-12, where=layout.observed)
    gaps = jnp.sum(rows & ~layout.observed, axis=0)
    return _Survey(~layout.observed.any(), gaps, rows.sum(axis=0), learns, even)


def _needs_even_rows(layout: ObservationLayout) -> bool:
    """Whether the scalar filters would need whole, even rows. Lone sites have a filter each."""
    return layout.site is not None or layout.groups < len(layout.group)


def _plan_solving(
    plan: ExperimentPlan,
    bias: AbstractBias | None,
    measured: Measurements,
    survey: Any,
    policy: Policy,
    differentiable: bool,
) -> ExperimentPlan:
    """The rest of the plan. `survey` is None if the values cannot be read."""
    layout, law = measured.reading.layout, measured.law
    if survey is not None:
        learns, even = bool(survey.learns_noise), bool(survey.even_error_bars)
        plan = dataclasses.replace(plan, learns_noise=learns, even_error_bars=even)
    if bias is None:
        return plan
    if not _needs_even_rows(layout) and law.root is None:
        return dataclasses.replace(plan, solver=Solver())
    solver, even = Solver(dense=True), law.root is None and (law.is_even or plan.even_error_bars)
    if survey is not None and layout.site is None and even:
        few = survey.gaps.sum() <= policy.most_imputed * survey.rows.sum()
        few &= (survey.gaps <= policy.most_imputed_at_a_site * survey.rows).all()
        if not survey.gaps.any() or (few and len(layout.group) >= policy.fewest_sites_to_impute):
            solver = Solver(False, bool(survey.gaps.any()), *_patches(bias, layout, policy))
    if differentiable and not _is_differentiable(solver, bias, measured.reading):
        solver = Solver(dense=True)
    if solver.is_patched:
        checks.warn(
            f"The bias over {len(layout.group):,} locations is approximated in patches, which can "
            "move an input by 0.4 of its sd. Pass Bias(exact=True), best with `rho` held, or "
            "bias=None. To accept the patches in silence, pass plan=posterior.plan."
        )
    return dataclasses.replace(plan, solver=solver)


def _is_differentiable(solver: Solver | None, bias: AbstractBias | None, reading: Reading) -> bool:
    if solver is None or bias is None or solver.dense or not _needs_even_rows(reading.layout):
        return True
    return not (solver.imputes or solver.is_patched or bias.kernel.range is None)


def _patches(bias: AbstractBias, layout: ObservationLayout, policy: Policy) -> tuple[tuple, int]:
    """The patches of one basis for all rho, if the sites are many and that is allowed."""
    sites, holds_rho = len(layout.group), bias.kernel.range is not None
    if sites <= policy.most_factored_for_each_rho or (bias.exact and not holds_rho):
        return (), 0
    size = max(policy.patch, -(-sites * _LEAST_LEADING // policy.most_factored))
    # A graph's node numbers do not say which nodes make a patch.
    if sites <= policy.most_factored or bias.exact or isinstance(bias.kernel, GraphKernel):
        size, remedy = sites, "Pass bias=None, or set more locations of `z` to NaN."
        checks.require_memory(48 * sites**2, f"A bias over {sites:,} observed locations", remedy)
    places, group = np.asarray(layout.coordinates), np.asarray(layout.group)
    patches = tuple(_halved(places, np.flatnonzero(group == k), size) for k in np.unique(group))
    return patches, max(policy.most_factored // sum(map(len, patches)), 1)


def _halved(places: np.ndarray, sites: np.ndarray, most: int) -> tuple[tuple[int, ...], ...]:
    """Compact patches of at most so many sites, by cutting across the longest side."""
    parts = -(-len(sites) // most)
    if parts == 1:
        return (tuple(sites.tolist()),)
    along = places[sites, np.argmax(np.ptp(places[sites], axis=0))]
    halves = np.split(sites[np.argsort(along, kind="stable")], [len(sites) * (parts // 2) // parts])
    return tuple(patch for half in halves for patch in _halved(places, half, most))


def _noise_faults(noise: Any, measured: Measurements) -> Faults:
    values, law, limits = measured.reading.values, measured.law, measured.reading.limits
    if limits is not None and (isinstance(noise, Counts) or law.root is not None):
        raise ValueError(
            "`z` has `lower` or `upper`, which need independent noise on a continuous scale, and "
            "neither Counts() nor a `covariance`. Use Noise(), or drop those columns."
        )
    if noise.relative:
        zeros = _known(flags := values == 0)
        message = (
            f"`noise` is relative, but {np.sum(zeros)} measurement(s) are zero, which no factor on "
            "the output can give. Drop them, give error bars instead, or use Counts()."
        )
    elif isinstance(noise, Counts):
        flags = (values < 0) | (jnp.abs(values - jnp.round(values)) > 1e-6)
        message = (
            f"`noise` is Counts(), but `z` holds {_known(values.ravel()[flags.argmax()])}. Give "
            "whole numbers from zero up; for rates or averages use Noise(relative=True)."
        )
    elif isinstance(noise, KnownNoise):
        flags = _lacks_variance(law, measured.reading.layout)
        message = (
            "`noise` must hold a finite and positive variance wherever `z` is observed. Fill it "
            "in, or put NaN in `z` there."
        )
    else:
        return {}
    return {message: flags}


@checks.on_values
def _warn_of_limits(noise: Any, reading: Reading) -> None:
    """Many readings of one least or greatest value, among others that differ, are at a limit."""
    values, group = np.asarray(reading.values), np.asarray(reading.layout.entry_group)
    exact = ~np.isnan(values) & (reading.limits is None or np.isnan(reading.limits[0]))
    for k in () if isinstance(noise, Counts) else np.unique(group[exact]):
        distinct, counts = np.unique(values[exact & (group == k)], return_counts=True)
        for end, column in (0, "upper"), (-1, "lower"):
            if (
                len(counts) > _FEWEST_AT_A_LIMIT
                and counts[end] >= _FEWEST_AT_A_LIMIT * counts[1:-1].max()
            ):
                return checks.warn(
                    f"{counts[end]} values of `z` are exactly {distinct[end]:g}, and none lies "
                    "beyond. If that is a detection limit, reading them as exact makes the "
                    f"intervals wrong: in jm.Observations, leave their `value` empty and give "
                    f"`{column}`."
                )


@quick_jit
def _lacks_variance(law: AbstractNoiseLaw, layout: ObservationLayout) -> Array:
    variances = (
        law.variances(law.first(layout), layout) if law.error_bars is None else law.error_bars
    )
    return layout.observed & ~((0 < variances) & (variances < np.inf))


def _node_faults(bias: AbstractBias | None, measured: Measurements) -> Faults:
    if bias is None or not isinstance(bias.kernel, GraphKernel):
        return {}
    nodes, (form, layout, *_) = len(bias.kernel.eigenvalues), measured.reading
    places = getattr(form, "coordinates", layout.coordinates)
    message = (
        f"The graph kernel of `bias` has {nodes} nodes, but the locations of `z` are not node "
        f"numbers from 0 to {nodes - 1}. Give `z` one column for each node."
    )
    return {message: places.shape[1] != 1 or ~jnp.isin(places, jnp.arange(nodes))}


def _unsuited(
    matched: Matched,
    data: GridData | TableData,
    measured: Measurements,
    survey: _Survey,
    plan: ExperimentPlan,
) -> Faults:
    """Each way in which a plan that was made for other data would give a wrong answer for these."""
    layout, solver, held = measured.reading.layout, plan.solver, dict(plan.held)
    faults: Faults = {
        "it has no noise to learn, but some error bars are missing": survey.learns_noise
        & (not plan.learns_noise),
        "it needs one known variance at each time": ~survey.even_error_bars & plan.even_error_bars,
    }
    if plan.used is not None:
        others = np.setdiff1d(np.arange(len(data.points)), plan.used)
        observed = ~jnp.isnan(data.values.reshape(len(data.values), -1)[:, others])
        faults["`z` has values at locations that it leaves out"] = observed
    for name, (constant, value) in _constant_inputs(matched, matched.emulator._extent).items():
        kept = constant & jnp.isclose(value, held[name], atol=0) if name in held else ~constant
        faults[f"the emulator's runs hold or vary {name} in another way"] = ~kept
    at_sensors = isinstance(data, TableData) or matched.experiment.coordinates is not None
    if at_sensors and plan.cells is not None and not matched.emulator._is_exact:
        places, moved = matched.emulator._places, True
        if data.points is not None and len(data.points) == len(plan.cells):
            slack = 1e-9 * jnp.ptp(places) + 2e-7 * jnp.abs(data.points)
            moved = jnp.abs(places[np.array(plan.cells)] - data.points) > slack
        faults["the sensors are at other cells"] = moved
    if solver is not None and not solver.dense and _needs_even_rows(layout):
        even = layout.site is None and (measured.law.is_even or plan.even_error_bars)
        faults["its filter needs even rows and variances"] = not even
        faults["`z` has gaps, and its filter needs whole rows"] = survey.gaps * (not solver.imputes)
    if solver is not None and solver.patches:
        pairs = sorted((s, k) for k, own in enumerate(solver.patches) for p in own for s in p)
        other = len(pairs) != len(layout.group) or layout.group != np.array(pairs)[:, 1]
        faults["its basis is for other locations"] = other
    return faults
