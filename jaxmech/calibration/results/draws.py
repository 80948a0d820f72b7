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
from jaxmech.calibration.decisions import Policy
from jaxmech.calibration.inference.chains import JointDraw, Record, Tuning
from jaxmech.calibration.inference.conditional import Chain
from jaxmech.calibration.inference.driver import kept_sweeps, run
from jaxmech.calibration.inference.problem import Problem, Sources
from jaxmech.calibration.inference.runners import Runner
from jaxmech.calibration.likelihood.forms import AbstractForm
from jaxmech.calibration.likelihood.part import BUDGET, Part, flat_sample, map_in_batches
from jaxmech.emulator.joined import joined
from jaxmech.surrogate.base import AbstractEmulator

_MOST_KEPT = 100

Forms = tuple[AbstractForm, ...]


class PartDraws(eqx.Module):
    """One experiment's noise, rho and fading at every sweep, and its flat fields at the kept ones.

    `joint` is None in a file of version 1 or 2.
    """

    variance: Float[Array, "chains sweeps n G"]
    rho: Float[Array, "chains sweeps"] | None
    field: Float[Array, "chains kept rows columns"]
    bias: Float[Array, "chains kept rows columns"] | None
    fading: Float[Array, "chains sweeps laws 2"] | None = None
    joint: JointDraw | None = None


class Draws(eqx.Module):
    """The inputs at every iteration, the `sweep` that each is part of, and those `kept`."""

    positions: Float[Array, "chains draws p"]
    inputs: Float[Array, "chains draws d"]
    sweep: Int[Array, " draws"]
    kept: Int[Array, " kept"]
    parts: tuple[PartDraws, ...]
    statistics: Float[Array, "chains draws kinds"] | None = None
    log_evidences: Float[Array, " chains"] | None = None

    def then(self, later: "Draws", keep: int) -> "Draws":
        """These draws followed by `later` ones, with at most `keep` evenly spread fields."""
        kept = np.concatenate([self.kept, later.kept + self.inputs.shape[1]])
        wanted = np.linspace(0, kept[-1], keep + 1)[1:]
        chosen = np.unique(np.abs(kept[None] - wanted[:, None]).argmin(axis=1))
        if len(kept) <= keep:
            chosen = np.arange(len(kept))

        def join(a: Any, b: Any, index: Any = slice(None)) -> Any:
            both = lambda *leaves: jnp.concatenate(leaves, axis=1)[:, index]
            return None if a is None else jax.tree.map(both, a, b)

        def join_parts(a: PartDraws, b: PartDraws) -> PartDraws:
            fields = join(a.field, b.field, chosen), join(a.bias, b.bias, chosen)
            rest = join(a.fading, b.fading), join(a.joint, b.joint, chosen)
            return PartDraws(join(a.variance, b.variance), join(a.rho, b.rho), *fields, *rest)

        return Draws(
            join(self.positions, later.positions),
            join(self.inputs, later.inputs),
            jnp.concatenate([self.sweep, later.sweep + self.sweep[-1] + 1]),
            jnp.asarray(kept[chosen]),
            tuple(map(join_parts, self.parts, later.parts)),
            join(self.statistics, later.statistics),
            self.log_evidences,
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
        8 * chains * (2 * draws * per_draw + 3 * keep * entries),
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
                "Pass bias=None, hold its `rho`, or set more locations of `z` to NaN.",
            )


def _part_draws(
    key: PRNGKeyArray,
    part: Part,
    form: AbstractForm,
    source: AbstractEmulator,
    elsewhere: tuple[AbstractEmulator, Array, Any] | None,
    followed: tuple,
    joint: JointDraw,
    positions: Float[Array, "chains kept p"],
    policy: Policy,
) -> PartDraws:
    model, link = part.models[-1], part.link
    (count, kept), bias, layout = positions.shape[:2], model.bias, model.layout

    def in_units(item: tuple) -> tuple[Array, Array | None]:
        keys, x, draw = jax.random.split(item[0], 3), part.arguments(item[1]), item[2]
        # The data say what the emulator's error would have to be, but not what it is at this draw.
        field = (
            flat_sample(keys[2], source, x, 1)[0] if part.error.rank else link.inverse(draw.mean)
        )
        field, path, shift = form.from_layout(field), draw.bias, None
        if path is not None:
            shift = form.from_layout(link.moved_by(draw.output, layout.at_entries(path)))
        if elsewhere is None:
            return field, shift
        # The chains spent nothing on the locations that were never observed.
        rest, (_, columns, sites) = flat_sample(keys[0], elsewhere[0], x, 1)[0], elsewhere
        if bias is not None and shift is not None and path is not None:
            path = path if model.noise.bias_scale is None else path / model.noise.bias_scale[None]
            given = (
                draw.state.rho_position,
                model.steps(draw.state),
                (layout.coordinates, layout.group),
            )
            path = bias.extend(keys[1], path, *given, sites, policy.most_factored)
            shift = shift.at[:, columns].set(link.moved(rest, path) - rest)
        return field.at[:, columns].set(rest), shift

    items = jax.random.split(key, (count, kept)), positions, joint
    items = jax.tree.map(lambda a: a.reshape(count * kept, *a.shape[2:]), items)
    extended = len(layout.group) * (bias is not None and elsewhere is not None)
    fields = map_in_batches(in_units, items, form.data.size * (1 + extended // layout.times))
    fields = jax.tree.map(lambda a: a.reshape(count, kept, *a.shape[1:]), fields)
    variance, rho_position, fading = followed
    rho = None if bias is None or bias.rho is None else bias.rho.from_normal(rho_position)
    return PartDraws(variance, rho, *fields, fading=fading, joint=joint)


@quick_jit
def _collect(
    key: PRNGKeyArray, problem: Problem, forms: Forms, sources: tuple, record: Record, draws: int
) -> Draws:
    steps, (count, kept) = problem.sampler.steps, record.kept[0].scale.shape
    sweeps = math.ceil(draws / steps)
    surplus = sweeps * steps - draws  # dropped from the front, so the last draw is the last state
    chosen, keys = kept_sweeps(sweeps, kept), jax.random.split(key, len(forms))
    followed = jax.tree.map(lambda leaf: leaf[:, :sweeps], record.nuisance)
    parts = tuple(
        _part_draws(*each, positions=record.positions[:, chosen, -1], policy=problem.policy)
        for each in zip(keys, problem.parts, forms, *sources, followed, record.kept, strict=True)
    )
    positions, statistics = (
        each[:, :sweeps].reshape(count, sweeps * steps, -1)[:, surplus:]
        for each in (record.positions, record.statistics)
    )
    sweep, last = np.arange(surplus, sweeps * steps) // steps, (chosen + 1) * steps - 1 - surplus
    return Draws(
        positions,
        problem.inputs.in_prior_order(positions),
        jnp.asarray(sweep),
        jnp.asarray(last),
        parts,
        statistics,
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
    particles: Chain | None = None,
    until_mixed: bool = False,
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
        particles=particles,
        until_mixed=until_mixed,
    )
    others = tuple(
        joined(own.elsewhere(emulator)) for own, emulator in zip(forms, emulators, strict=True)
    )
    return (
        problem,
        _collect(key_fields, problem, forms, (sources, others), record, draws),
        (chains, tuning),
    )
