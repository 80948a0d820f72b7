"""The chains: vmapped Metropolis-within-Gibbs sweeps in one compiled loop."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, Key

from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.mcmc.gibbs import Nuisance, gibbs_update, marginal_update
from jaxmech.calibration.mcmc.kernels import Geometry, Target
from jaxmech.calibration.model.emulator_error import EmulatorError
from jaxmech.calibration.model.likelihood import Basis, Precision
from jaxmech.calibration.model.problem import Problem
from jaxmech.emulator.base import AbstractEmulator


class Chain(eqx.Module):
    """The state of one chain. Several are stacked along a leading axis."""

    position: Float[Array, "*chains p"]
    mean: Float[Array, "*chains T S"]  # the emulator's, at `position`
    log_step: Float[Array, "*chains"]
    nuisance: tuple[Nuisance, ...]  # one for each residual model
    divergences: Int[Array, "*chains"]


class Tuning(eqx.Module):
    """What all chains share. It changes during warm-up only."""

    error: EmulatorError
    geometry: Geometry
    mode_shares: Float[Array, " K"]


class Record(eqx.Module):
    """Room for the draws of every sweep, and for fields from evenly spaced ones."""

    positions: Float[Array, "chains sweeps steps p"]
    variance: Float[Array, "chains sweeps n"]
    rho_position: Float[Array, "chains sweeps"]
    field: Float[Array, "chains kept T S"]
    bias: Float[Array, "chains kept T S"] | None

    @classmethod
    def empty(cls, problem: Problem, chains: Chain, sweeps: int, kept: int) -> "Record":
        count, p = chains.position.shape
        fields = (count, kept, *problem.data.shape)
        return cls(
            jnp.zeros((count, sweeps, problem.sampler.steps, p)),
            jnp.zeros((count, sweeps, chains.nuisance[0].variance.shape[1])),
            jnp.zeros((count, sweeps)),
            jnp.zeros(fields),
            None if problem.models[-1].bias is None else jnp.zeros(fields),
        )


class Stretch(eqx.Module):
    """Sweeps `start` up to `stop` of a phase of `length` sweeps."""

    start: Int[Array, ""]
    stop: Int[Array, ""]
    length: Int[Array, ""]
    adapts: Int[Array, ""]


def place(tree: Any, mesh: Mesh | None, *axes: str) -> Any:
    """Split the leading axis over the mesh's named axis, or with no name copy to all devices."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(*axes)))


class Conditional(Target):
    """The inputs' posterior given tau^2, rho and the holes, with error and bias integrated out."""

    source: AbstractEmulator
    problem: Problem
    nuisance: Nuisance
    precision: Precision

    def emulate(self, position: Float[Array, " p"]) -> Float[Array, "T S"]:
        return self.problem.emulate(self.source, position)

    def log_likelihood(self, position: Float[Array, " p"], mean: Any) -> Float[Array, ""]:
        model, data = self.problem.models[0], self.problem.data
        return self.precision.log_density(self.nuisance.residual(model, data, mean))


def _sweep(
    keys: Key[Array, " many"],
    source: AbstractEmulator,
    problem: Problem,
    tuning: Tuning,
    chain: Chain,
    bases: tuple[Basis, ...],
    gain: Float[Array, ""],
) -> tuple[Chain, tuple[Basis, ...], tuple]:
    """Update every block of one chain. The draws returned are one joint draw at the last step."""
    error = tuning.error
    model, data = problem.models[0], problem.data
    state, basis, precision = marginal_update(
        keys[:2], model, chain.nuisance[0], bases[0], data, chain.mean, error, gain
    )
    target = Conditional(source, problem, state, precision)
    start, step_size = target.at(chain.position, chain.mean), jnp.exp(chain.log_step)
    moved = problem.sampler.move(keys[6:], target, start, step_size, tuning.geometry)
    after, parts = gibbs_update(keys[2], model, state, precision, data, moved.mean, error)
    nuisance, new_bases = (after,), (basis,)

    if len(problem.models) > 1:
        model = problem.models[1]
        state, basis, precision = marginal_update(
            keys[3:5], model, chain.nuisance[1], bases[1], data, moved.mean, error, gain
        )
        after, parts = gibbs_update(keys[5], model, state, precision, data, moved.mean, error)
        nuisance, new_bases = (*nuisance, after), (*new_bases, basis)

    log_step = chain.log_step + gain * (moved.acceptance - problem.sampler.target_acceptance)
    divergences = chain.divergences + (moved.diverged & (gain == 0))
    chain = Chain(moved.positions[-1], moved.mean, log_step, nuisance, divergences)
    draws = moved.positions, state.variance, state.rho_position
    return chain, new_bases, (draws, (moved.mean + parts.error, parts.bias))


@functools.partial(quick_jit, donate="all-except-first")
def advance(
    given: tuple[
        Key[Array, " chains"], AbstractEmulator, Problem, Tuning, Chain, Stretch, Mesh | None
    ],
    record: Record,
) -> tuple[Key[Array, " chains"], Chain, Record]:
    """Run a stretch of sweeps, writing into `record` in place.

    The bounds are traced, so one compiled program serves warm-up and sampling, in any pieces.
    """
    keys, source, problem, tuning, chains, stretch, mesh = given
    keys, chains, record = place((keys, chains, record), mesh, "chains")
    kept = record.field.shape[1]
    axes = tuple(0 if model.samples_rho else None for model in problem.models)

    def first_bases(chain: Chain) -> tuple[Basis, ...]:
        return tuple(
            model.basis(state.rho_position if model.samples_rho else jnp.zeros(()), tuning.error)
            for model, state in zip(problem.models, chain.nuisance, strict=True)
        )

    def step(index, carry):
        keys, chains, bases, record = carry
        gain = stretch.adapts * 2 * (index + 4.0) ** -0.7

        def sweep(key, chain, bases):
            keys = jax.random.split(key, 8 + problem.sampler.steps)
            return keys[0], *_sweep(keys[1:], source, problem, tuning, chain, bases, gain)

        sweep_all = jax.vmap(sweep, (0, 0, axes), (0, 0, axes, 0))
        keys, chains, bases, (draws, (field, bias)) = sweep_all(keys, chains, bases)
        slot = index * kept // stretch.length
        record = Record(
            record.positions.at[:, index].set(draws[0]),
            record.variance.at[:, index].set(draws[1]),
            record.rho_position.at[:, index].set(draws[2]),
            record.field.at[:, slot].set(field),
            None if record.bias is None else record.bias.at[:, slot].set(bias),
        )
        return keys, chains, bases, record

    start = keys, chains, jax.vmap(first_bases, out_axes=axes)(chains), record
    keys, chains, _, record = jax.lax.fori_loop(stretch.start, stretch.stop, step, start)
    return place((keys, chains, record), mesh, "chains")
