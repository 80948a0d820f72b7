"""From the chains' record to draws in the user's units and shapes."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.variates import two_keys
from jaxmech.calibration.inference.chains import Chain, PartRecord, Record, Tuning
from jaxmech.calibration.inference.driver import kept_sweeps, run
from jaxmech.calibration.inference.runners import Runner
from jaxmech.calibration.likelihood.forms import AbstractForm
from jaxmech.calibration.likelihood.problem import (
    BUDGET,
    Part,
    Problem,
    Sources,
    flat_sample,
    map_in_batches,
)
from jaxmech.surrogate.base import AbstractEmulator

_MOST_KEPT = 100

Forms = tuple[AbstractForm, ...]


class PartDraws(eqx.Module):
    """One experiment's noise and rho at every sweep, and its flattened fields at the kept ones."""

    variance: Float[Array, "chains sweeps n G"]
    rho: Float[Array, "chains sweeps"] | None
    field: Float[Array, "chains kept rows columns"]
    bias: Float[Array, "chains kept rows columns"] | None


class Draws(eqx.Module):
    """The inputs at every iteration, the `sweep` that each is part of, and those `kept`."""

    positions: Float[Array, "chains draws p"]
    inputs: Float[Array, "chains draws d"]
    sweep: Int[Array, " draws"]
    kept: Int[Array, " kept"]
    parts: tuple[PartDraws, ...]

    def then(self, later: "Draws", keep: int) -> "Draws":
        """These draws followed by `later` ones, with at most `keep` evenly spread fields."""
        kept = np.concatenate([self.kept, later.kept + self.inputs.shape[1]])
        wanted = np.linspace(0, kept[-1], keep + 1)[1:]
        chosen = np.unique(np.abs(kept[None] - wanted[:, None]).argmin(axis=1))
        if len(kept) <= keep:
            chosen = np.arange(len(kept))

        def join(a: Any, b: Any, index: Any = slice(None)) -> Any:
            return None if a is None else jnp.concatenate([a, b], axis=1)[:, index]

        def join_parts(a: PartDraws, b: PartDraws) -> PartDraws:
            fields = join(a.field, b.field, chosen), join(a.bias, b.bias, chosen)
            return PartDraws(join(a.variance, b.variance), join(a.rho, b.rho), *fields)

        return Draws(
            join(self.positions, later.positions),
            join(self.inputs, later.inputs),
            jnp.concatenate([self.sweep, later.sweep + self.sweep[-1] + 1]),
            jnp.asarray(kept[chosen]),
            tuple(map(join_parts, self.parts, later.parts)),
        )


def default_keep(chains: int, entries: int) -> int:
    """How many fields of so many entries each chain can keep within the budget."""
    return max(1, min(_MOST_KEPT, BUDGET // (chains * entries)))


def require_room(problem: Problem, forms: Forms, chains: int, draws: int, keep: int) -> None:
    """Refuse a calibration whose draws or whose bias filter cannot fit in memory."""
    layouts = [part.models[0].layout for part in problem.parts]
    per_draw = (
        3 * problem.inputs.prior.size
        + sum(s.times * s.groups for s in layouts) / problem.sampler.steps
    )
    entries = problem.size + sum(form.data.size for form in forms)
    checks.require_memory(
        8 * chains * (2 * draws * per_draw + 2 * keep * entries),
        f"Storing {draws:,} draws and {keep:,} fields for each of {chains} chains",
        "Lower `draws`, `chains` or `keep`.",
    )
    for part, layout in zip(problem.parts, layouts, strict=True):
        model, sites = part.models[-1], len(layout.group)
        if model.bias is not None and model.spectrum is None and sites > layout.groups:
            matrices = 12 * chains if model.samples_rho else 6
            checks.require_memory(
                8 * sites * (matrices * sites + 8 * chains * model.solver.dense * part.data.size),
                f"A bias over {sites:,} observed locations",
                "Pass bias=None, hold rho with Bias(rho=...), or set more locations of `z` to NaN.",
            )


def _part_draws(
    key: PRNGKeyArray,
    part: Part,
    form: AbstractForm,
    elsewhere: tuple[AbstractEmulator, Array, Any] | None,
    record: PartRecord,
    positions: Float[Array, "chains kept p"],
    sweeps: int,
    most_factored: int,
) -> PartDraws:
    model, link = part.models[-1], part.link
    (count, kept), bias, layout = positions.shape[:2], model.bias, model.layout

    def in_units(draw: tuple) -> tuple[Array, Array | None]:
        key, position, variance, rho_position, linked, path = draw
        field = form.from_layout(link.inverse(linked))
        shift = None if path is None else form.from_layout(link.moved_by(linked, path))
        if elsewhere is None:
            return field, shift
        # The chains spent nothing on the locations that were never observed.
        (source, columns, sites), keys = elsewhere, jax.random.split(key)
        rest = flat_sample(keys[0], source, part.arguments(position), 1)[0]
        if bias is not None and shift is not None and path is not None:
            path = path if model.noise.bias_scale is None else path / model.noise.bias_scale[None]
            known = layout.coordinates, layout.group
            steps = model.steps(variance)
            path = bias.extend(keys[1], path, rho_position, steps, known, sites, most_factored)
            shift = shift.at[:, columns].set(link.moved(rest, path) - rest)
        return field.at[:, columns].set(rest), shift

    chosen = kept_sweeps(sweeps, kept)
    at_kept = positions, record.variance[:, chosen], record.rho_position[:, chosen]
    items = jax.random.split(key, (count, kept)), *at_kept, record.field, record.bias
    items = jax.tree.map(lambda a: a.reshape(count * kept, *a.shape[2:]), items)
    extended = len(layout.group) * (bias is not None and elsewhere is not None)
    fields = map_in_batches(in_units, items, form.data.size * (1 + extended // layout.times))
    fields = jax.tree.map(lambda a: a.reshape(count, kept, *a.shape[1:]), fields)
    rho = (
        None
        if bias is None or bias.rho is None
        else bias.rho.from_normal(record.rho_position[:, :sweeps])
    )
    return PartDraws(record.variance[:, :sweeps], rho, *fields)


@quick_jit
def _collect(
    key: PRNGKeyArray, problem: Problem, forms: Forms, others: tuple, record: Record, draws: int
) -> Draws:
    steps, (count, kept) = problem.sampler.steps, record.parts[0].field.shape[:2]
    sweeps = math.ceil(draws / steps)
    surplus = sweeps * steps - draws  # dropped from the front, so the last draw is the last state
    chosen, keys = kept_sweeps(sweeps, kept), jax.random.split(key, len(forms))
    parts = tuple(
        _part_draws(*each, record.positions[:, chosen, -1], sweeps, problem.policy.most_factored)
        for each in zip(keys, problem.parts, forms, others, record.parts, strict=True)
    )
    positions = record.positions[:, :sweeps].reshape(count, sweeps * steps, -1)[:, surplus:]
    sweep, last = np.arange(surplus, sweeps * steps) // steps, (chosen + 1) * steps - 1 - surplus
    return Draws(
        positions,
        problem.inputs.in_prior_order(positions),
        jnp.asarray(sweep),
        jnp.asarray(last),
        parts,
    )


def draw(
    key: PRNGKeyArray,
    emulators: tuple[AbstractEmulator, ...],
    sources: Sources,
    problem: Problem,
    forms: Forms,
    state: tuple[Chain, Tuning],
    *,
    warmup: int,
    draws: int,
    keep: int,
    mesh: Mesh | None,
    runner: Runner,
) -> tuple[Problem, Draws, tuple[Chain, Tuning]]:
    """Run the chains. Give the problem as warm-up left it, the draws and the last state."""
    key_run, key_fields = two_keys(key)
    sweeps = math.ceil(draws / problem.sampler.steps)
    problem, chains, tuning, record = run(
        key_run,
        sources,
        problem,
        *state,
        warmup=warmup,
        sweeps=sweeps,
        kept=min(keep, sweeps),
        mesh=mesh,
        runner=runner,
    )
    others = tuple(own.elsewhere(emulator) for own, emulator in zip(forms, emulators, strict=True))
    return problem, _collect(key_fields, problem, forms, others, record, draws), (chains, tuning)
