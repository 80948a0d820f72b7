"""The chains: vmapped Metropolis-within-Gibbs sweeps in one compiled loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, Key

from jaxmech._numerics.compiling import loop_jit, quick_jit
from jaxmech._numerics.platforms import by_platform
from jaxmech.calibration.inference.gibbs import Given, gibbs_update, marginal_update
from jaxmech.calibration.inference.samplers import Geometry, Target
from jaxmech.calibration.likelihood.emulator_error import EmulatorError
from jaxmech.calibration.likelihood.filters import AbstractFilter
from jaxmech.calibration.likelihood.problem import Part, Problem, Sources
from jaxmech.calibration.likelihood.residuals import (
    Basis,
    Factors,
    Nuisance,
    Precision,
    ResidualModel,
    of_mode,
)

# By the number of a part and that of its residual model.
Bases = dict[tuple[int, int], Basis]


class Chain(eqx.Module):
    """The state of one chain. Several are stacked along a leading axis."""

    position: Float[Array, "*chains p"]
    means: tuple[Array, ...]  # each part's emulator at `position`, on the link's scale
    log_step: Float[Array, "*chains"]
    nuisance: tuple[tuple[Nuisance, ...], ...]  # for each part, one for each residual model
    divergences: Int[Array, "*chains"]


class Tuning(eqx.Module):
    """What all chains share. It changes during warm-up only.

    Each part's emulator error is stacked by mode, and an input has that of the nearest mode.
    """

    errors: tuple[EmulatorError, ...]
    geometry: Geometry
    mode_shares: Float[Array, " K"]


class PartRecord(NamedTuple):
    variance: Float[Array, "chains sweeps n G"]
    rho_position: Float[Array, "chains sweeps"]
    field: Float[Array, "chains kept T S"]
    bias: Float[Array, "chains kept T S"] | None


class Record(eqx.Module):
    """Room for the draws of every sweep, and for fields from evenly spaced ones."""

    positions: Float[Array, "chains sweeps steps p"]
    parts: tuple[PartRecord, ...]

    @classmethod
    def empty(cls, problem: Problem, chains: Chain, sweeps: int, kept: int) -> "Record":
        (count, p), parts = chains.position.shape, []
        for part, states in zip(problem.parts, chains.nuisance, strict=True):
            variance = jnp.zeros((count, sweeps, *states[0].noise.variance.shape[1:]))
            fields = count, kept, *part.data.shape
            bias = None if part.models[-1].bias is None else jnp.zeros(fields)
            parts.append(PartRecord(variance, jnp.zeros((count, sweeps)), jnp.zeros(fields), bias))
        return cls(jnp.zeros((count, sweeps, problem.sampler.steps, p)), tuple(parts))


class Stretch(eqx.Module):
    """Sweeps `start` up to `stop` of a phase of `length` sweeps."""

    start: Int[Array, ""]
    stop: Int[Array, ""]
    length: Int[Array, ""]
    adapts: Int[Array, ""]


class Setting(NamedTuple):
    """What stays as it is through a phase. `shared` are the bases that serve all chains."""

    sources: Sources
    problem: Problem
    tuning: Tuning
    shared: Bases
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


class _Held(NamedTuple):
    """One part while the inputs move: its state, and its covariance under each mode's error."""

    state: Nuisance
    basis: Basis
    filter: AbstractFilter
    factors: Factors

    def precision(self, mode: Array) -> Precision:
        return Precision(self.filter, of_mode(self.factors, mode))


class Conditional(Target):
    """The inputs' posterior given the nuisance values, with error and bias integrated out."""

    sources: Sources
    problem: Problem
    tuning: Tuning
    whitener: Float[Array, "p p"]
    held: tuple[_Held, ...]

    def emulate(self, position: Float[Array, " p"]) -> tuple[Array, ...]:
        return self.problem.emulate(self.sources, position)

    def log_likelihood(self, position: Float[Array, " p"], mean: Any) -> Float[Array, ""]:
        mode = self.tuning.geometry.nearest(position, self.whitener)
        total = jnp.where(self.problem.inputs.allows(position), 0.0, -jnp.inf)
        for k, (part, held) in enumerate(zip(self.problem.parts, self.held, strict=True)):
            model, error = part.models[0], of_mode(self.tuning.errors[k], mode)
            residual = model.residual(part.data, mean[k], held.state.imputed)
            total += model.log_likelihood(residual, held.precision(mode), held.state, error)
        return total


def _hold(key: Array, given: Given, state: Nuisance, basis: Basis, gain: Array) -> _Held:
    state, basis, precision = marginal_update(key, given, state, basis, gain)
    if (modes := len(basis.loadings)) == 1:
        return _Held(
            state, basis, precision.filter, jax.tree.map(lambda leaf: leaf[None], precision.factors)
        )
    under = lambda mode: given._replace(mode=mode).precision(basis, state).factors
    return _Held(state, basis, precision.filter, jax.lax.map(under, jnp.arange(modes)))


def _finish(
    keys: Array,
    part: Part,
    given: Given,
    held: _Held,
    states: tuple[Nuisance, ...],
    second: Basis | None,
    gain: Array,
) -> tuple[tuple[Nuisance, ...], tuple[Basis, ...], tuple]:
    """The rest of a part's sweep, after the inputs have moved, and its joint draw with them.

    `second` is the basis of the part's second model, if it has one.
    """
    state = held.state
    after, drawn = gibbs_update(keys[0], given, state, held.precision(given.mode), gain)
    new_states, new_bases = (after,), (held.basis,)
    if second is not None:
        given = given._replace(model=part.models[1])
        state, basis, precision = marginal_update(keys[1], given, states[1], second, gain)
        after, drawn = gibbs_update(keys[2], given, state, precision, gain)
        new_states, new_bases = (*new_states, after), (*new_bases, basis)
    draws = state.noise.variance, state.rho_position, given.mean + drawn.error, drawn.bias
    return new_states, new_bases, draws


def _sweep(
    keys: Key[Array, " many"],
    sources: Sources,
    problem: Problem,
    tuning: Tuning,
    chain: Chain,
    bases: Bases,
    gain: Float[Array, ""],
) -> tuple[Chain, Bases, tuple]:
    """Update every block of one chain. The draws returned are one joint draw at the last step."""
    parts, sampler, whitener = problem.parts, problem.sampler, tuning.geometry.whitener
    key, own_keys = keys[0], keys[1:].reshape(-1, 4)

    def given(k: int, position: Array, means: tuple[Array, ...]) -> Given:
        mode = tuning.geometry.nearest(position, whitener)
        return Given(
            parts[k].models[0], parts[k].data, means[k], tuning.errors[k], mode, problem.policy
        )

    held = tuple(
        _hold(own_keys[k, 0], given(k, chain.position, chain.means), states[0], bases[k, 0], gain)
        for k, states in enumerate(chain.nuisance)
    )
    target = Conditional(sources, problem, tuning, whitener, held)
    start, step_size = target.at(chain.position, chain.means), jnp.exp(chain.log_step)
    moved = sampler.move(key, target, start, step_size, tuning.geometry)
    position = moved.positions[-1]
    finished = [
        _finish(
            own_keys[k, 1:],
            part,
            given(k, position, moved.mean),
            held[k],
            states,
            bases.get((k, 1)),
            gain,
        )
        for k, (part, states) in enumerate(zip(parts, chain.nuisance, strict=True))
    ]
    nuisance, new_bases, draws = zip(*finished, strict=True)
    log_step = chain.log_step + gain * (moved.acceptance - sampler.target_acceptance)
    divergences = chain.divergences + (moved.diverged & (gain == 0))
    return (
        Chain(position, moved.mean, log_step, nuisance, divergences),
        {(k, j): new_bases[k][j] for k, j in bases},
        (moved.positions, draws),
    )


def _models(problem: Problem) -> list[tuple[int, int, ResidualModel]]:
    return [(k, j, m) for k, part in enumerate(problem.parts) for j, m in enumerate(part.models)]


def _own_bases(problem: Problem, errors: tuple[EmulatorError, ...], chain: Chain) -> Bases:
    return {
        (k, j): model.basis(chain.nuisance[k][j].rho_position, errors[k])
        for k, j, model in _models(problem)
        if model.turns_with_rho
    }


@functools.partial(quick_jit, work=lambda problem, _: 32 * problem.size)
def shared_bases(problem: Problem, errors: tuple[EmulatorError, ...]) -> Bases:
    """The bases that serve all chains. Over many sites they can cost as much as a sweep."""
    return {
        (k, j): model.basis(jnp.zeros(()), errors[k])
        for k, j, model in _models(problem)
        if not model.turns_with_rho
    }


@functools.partial(loop_jit, donates_last=True)
def advance(setting: Setting, stretch: Stretch, running: Running) -> Running:
    """Run a stretch of sweeps, writing into the record in place.

    The bounds are traced, so one compiled program serves warm-up and sampling, in any pieces.
    """
    sources, problem, tuning, shared, mesh = setting
    keys, chains, record = place(running, mesh, "chains")
    kept = record.parts[0].field.shape[1]

    def over_chains(function: Callable, each: Any) -> Any:
        together = jax.vmap(function)
        if mesh is not None or not problem.is_large:
            return together(each)
        # One large field fills a CPU's cache, and several at once its memory.
        return by_platform(each, cpu=functools.partial(jax.lax.map, function), default=together)

    def step(index, carry):
        keys, chains, bases, record = carry
        gain = stretch.adapts * 2 * (index + 4.0) ** -0.7

        def sweep(chain: tuple) -> tuple:
            keys = jax.random.split(chain[0], 2 + 4 * len(problem.parts))
            bases = chain[2] | shared
            after, bases, drawn = _sweep(keys[1:], sources, problem, tuning, chain[1], bases, gain)
            return keys[0], after, {which: bases[which] for which in chain[2]}, drawn

        keys, chains, bases, (positions, draws) = over_chains(sweep, (keys, chains, bases))
        slots = index, index, *[index * kept // stretch.length] * 2

        def write(room: Array | None, slot: Array, drawn: Array) -> Any:
            return None if room is None else room.at[:, slot].set(drawn)

        parts = (
            PartRecord(*map(write, own, slots, new))
            for own, new in zip(record.parts, draws, strict=True)
        )
        return (
            keys,
            chains,
            bases,
            Record(record.positions.at[:, index].set(positions), tuple(parts)),
        )

    own = jax.vmap(lambda chain: _own_bases(problem, tuning.errors, chain))(chains)
    start = keys, chains, own, record
    keys, chains, _, record = jax.lax.fori_loop(stretch.start, stretch.stop, step, start)
    return place(Running(keys, chains, record), mesh, "chains")
