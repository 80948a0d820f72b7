"""The chains: vmapped Metropolis-within-Gibbs sweeps in one compiled loop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, Key

from jaxmech._numerics.compiling import loop_jit, quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech.calibration.inference.conditional import Chain, Conditional, Held
from jaxmech.calibration.inference.curved import follow
from jaxmech.calibration.inference.gibbs import Given, gibbs_update, marginal_update
from jaxmech.calibration.inference.problem import Problem, Sources
from jaxmech.calibration.inference.samplers import Geometry
from jaxmech.calibration.likelihood.precision import Basis
from jaxmech.calibration.likelihood.residuals import Nuisance, ResidualModel

# By the number of a part and that of its residual model.
Bases = dict[tuple[int, int], Basis]
STATISTICS = "lp", "acceptance_rate", "step_size", "diverging"


class Rivals(eqx.Module):
    """The modes that the search found, with the Cholesky factors of Laplace's covariances.

    One is `open` if the emulator is too unsure there to rule it out, however small its share.
    """

    positions: Float[Array, "K p"]
    scales: Float[Array, "K p p"]
    open: Bool[Array, " K"]


class Tuning(eqx.Module):
    """What all chains share. It changes during warm-up only. A sweep makes `curved` such steps."""

    geometry: Geometry
    mode_shares: Float[Array, " K"]
    curved: Int[Array, ""] | None = None
    rivals: Rivals | None = None


class JointDraw(eqx.Module):
    """All of one part's unknowns at a draw of the inputs, on its layout and its link's scale."""

    state: Nuisance
    mean: Float[Array, "..."]
    scale: Float[Array, "..."]
    error: Float[Array, "..."] | None  # the emulator's, given the data
    bias: Float[Array, "..."] | None  # at each site

    @classmethod
    def of(cls, given: Given, state: Nuisance, error: Array, bias: Array) -> "JointDraw":
        state, has_bias = dataclasses.replace(state, normals=None, log_step=None), given.model.bias
        return cls(
            state, given.mean, given.scale, error if given.error.rank else None, has_bias and bias
        )

    @property
    def output(self) -> Array:
        return self.mean if self.error is None else self.mean + self.error


class Record(eqx.Module):
    """Room for each chain's draws at every sweep, and for joint draws at evenly spaced ones."""

    positions: Float[Array, "*chains sweeps steps p"]
    statistics: Float[Array, "*chains sweeps steps kinds"]
    nuisance: tuple[tuple, ...]  # each part's noise variance, rho and fading
    kept: tuple[JointDraw, ...]

    @classmethod
    def empty(cls, problem: Problem, chains: Chain, sweeps: int, kept: int) -> "Record":
        def one(chain: Chain) -> Record:
            joint = []
            for k, part in enumerate(problem.parts):
                given, layout = _given(problem, chain, k, -1), part.models[-1].layout
                bias = jnp.zeros((len(part.data), len(layout.group)))
                joint.append(JointDraw.of(given, chain.nuisance[k][-1], part.data, bias))
            each = jnp.zeros((problem.sampler.steps, len(chain.position)))
            statistics = jnp.zeros((len(each), len(STATISTICS)))
            by_sweep = each, statistics, tuple(_followed(own.state) for own in joint)
            return cls(*_room(by_sweep, sweeps), kept=_room(tuple(joint), kept))

        return jax.vmap(one)(chains)


def _room(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), tree)


def _followed(state: Nuisance) -> tuple:
    return state.noise.variance, state.rho_position, state.fading


class Stretch(eqx.Module):
    """Sweeps `start` up to `stop` of a phase of `length` sweeps."""

    start: Int[Array, ""]
    stop: Int[Array, ""]
    length: Int[Array, ""]
    adapts: Int[Array, ""]


class Setting(NamedTuple):
    """What stays as it is through a phase. `shared` are the bases that serve all chains.

    Any `particles` are states for each chain, from which its sweeps start in turn.
    """

    sources: Sources
    problem: Problem
    tuning: Tuning
    shared: Bases
    particles: Chain | None
    mesh: Mesh | None


class Running(NamedTuple):
    """Every chain's key, state and draws so far."""

    keys: Key[Array, " chains"]
    chains: Chain
    record: Record


def place(tree: Any, mesh: Mesh | None, *axes: str) -> Any:
    """Split the leading axis over the mesh's named axis, or with no name copy to all devices."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(*axes)))


def _given(problem: Problem, chain: Chain, k: int, which: int) -> Given:
    part = problem.parts[k]
    return Given(
        part.models[which], part.data, chain.means[k], part.error, chain.scales[k], problem.policy
    )


def _sweep(
    keys: Key[Array, " many"], setting: Setting, chain: Chain, bases: Bases, gain: Float[Array, ""]
) -> tuple[Chain, Bases, tuple]:
    """Update every block of one chain. The joint draws returned are at its last step."""
    (sources, problem, tuning, *_), own_keys, bases = setting, keys[2:].reshape(-1, 4), dict(bases)
    sampler, step_size, held = problem.sampler, jnp.exp(chain.log_step), []
    for k, states in enumerate(chain.nuisance):
        given = _given(problem, chain, k, 0)
        state, bases[k, 0], precision = marginal_update(
            own_keys[k, 0], given, states[0], bases[k, 0], gain
        )
        held.append(Held(state, precision, given.scale))

    target = Conditional(sources, problem, tuple(held))
    start = target.at(chain.position, (chain.means, chain.scales))
    if tuning.curved is not None:
        start = follow(keys[0], target, start, tuning.curved)
    moved = sampler.move(keys[1], target, start, step_size, tuning.geometry)
    log_step = chain.log_step + gain * (moved.acceptance - sampler.target_acceptance)
    divergences = chain.divergences + (moved.diverged & (gain == 0))
    chain = Chain(
        moved.positions[-1], moved.mean[0], moved.mean[1], log_step, chain.nuisance, divergences
    )

    nuisance, joint = [], []
    for k, part in enumerate(problem.parts):
        given = _given(problem, chain, k, 0)
        state = held[k].state_at(part.error, given.scale)
        precision = held[k].at(part.error, given.scale)
        after, drawn = gibbs_update(own_keys[k, 1], given, state, precision, gain)
        nuisance.append((after,))
        if len(part.models) > 1:
            given, state = _given(problem, chain, k, 1), chain.nuisance[k][1]
            state, bases[k, 1], precision = marginal_update(
                own_keys[k, 2], given, state, bases[k, 1], gain
            )
            after, drawn = gibbs_update(own_keys[k, 3], given, state, precision, gain)
            nuisance[k] += (after,)
        joint.append(JointDraw.of(given, state, drawn.error, drawn.bias))
    statistics = jnp.broadcast_arrays(
        moved.log_densities, moved.acceptance, step_size, moved.diverged
    )
    drawn = moved.positions, jnp.stack(statistics, axis=1), tuple(joint)
    return dataclasses.replace(chain, nuisance=tuple(nuisance)), bases, drawn


def _models(problem: Problem) -> list[tuple[int, int, ResidualModel]]:
    return [(k, j, m) for k, part in enumerate(problem.parts) for j, m in enumerate(part.models)]


def _own_bases(problem: Problem, chain: Chain) -> Bases:
    return {
        (k, j): model.basis(chain.nuisance[k][j].rho_position, problem.parts[k].error)
        for k, j, model in _models(problem)
        if model.turns_with_rho
    }


@functools.partial(quick_jit, work=lambda problem: 32 * problem.size)
def shared_bases(problem: Problem) -> Bases:
    """The bases that serve all chains. Over many sites they can cost as much as a sweep."""
    return {
        (k, j): model.basis(jnp.zeros(()), problem.parts[k].error)
        for k, j, model in _models(problem)
        if not model.turns_with_rho
    }


def _from_particles(chains: Chain, particles: Chain, index: Array, length: Array) -> Chain:
    """Each particle has its share of a phase's sweeps. The chains keep their step lengths."""
    count = particles.position.shape[1]
    turn, before = index * count // length, (index - 1) * count // length
    taken = jax.tree.map(
        lambda new, old: jnp.where(turn > before, new[:, turn], old), particles, chains
    )
    nuisance = tuple(
        (dataclasses.replace(new[0], log_step=old[0].log_step), *old[1:])
        for new, old in zip(taken.nuisance, chains.nuisance, strict=True)
    )
    return Chain(
        taken.position, taken.means, taken.scales, chains.log_step, nuisance, chains.divergences
    )


@functools.partial(loop_jit, donates_last=True)
def advance(setting: Setting, stretch: Stretch, running: Running) -> Running:
    """Run a stretch of sweeps, writing into the record in place.

    The bounds are traced, so one compiled program serves warm-up and sampling, in any pieces.
    """
    problem, mesh = setting.problem, setting.mesh
    keys, chains, record = place(running, mesh, "chains")
    kept = record.kept[0].scale.shape[1]
    own_bases = jax.vmap(lambda chain: _own_bases(problem, chain))

    def over_chains(function: Callable, each: Any) -> Any:
        if mesh is not None or not problem.is_large:
            return jax.vmap(function)(each)
        # One large field fills a CPU's cache, and several at once its memory.
        return map_each(function, each)

    def step(index, carry):
        keys, chains, bases, record = carry
        gain = stretch.adapts * 2 * (index + 4.0) ** -0.7
        if setting.particles is not None:
            chains = _from_particles(chains, setting.particles, index, stretch.length)
            bases = own_bases(chains)

        def sweep(chain: tuple) -> tuple:
            keys = jax.random.split(chain[0], 3 + 4 * len(problem.parts))
            after, bases, drawn = _sweep(
                keys[1:], setting, chain[1], chain[2] | setting.shared, gain
            )
            return keys[0], after, {which: bases[which] for which in chain[2]}, drawn

        keys, chains, bases, (*each, joint) = over_chains(sweep, (keys, chains, bases))
        write = lambda rooms, slot, new: jax.tree.map(lambda a, b: a.at[:, slot].set(b), rooms, new)
        followed = *each, tuple(_followed(own.state) for own in joint)
        by_sweep = write((record.positions, record.statistics, record.nuisance), index, followed)
        joint = write(record.kept, index * kept // stretch.length, joint)
        return keys, chains, bases, Record(*by_sweep, kept=joint)

    start = keys, chains, own_bases(chains), record
    keys, chains, _, record = jax.lax.fori_loop(stretch.start, stretch.stop, step, start)
    return place(Running(keys, chains, record), mesh, "chains")
