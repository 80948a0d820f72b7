"""Starting the chains, and learning their proposals as they warm up."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech.calibration.inference.centring import centred_on_optimum
from jaxmech.calibration.inference.chains import Rivals, Tuning
from jaxmech.calibration.inference.conditional import Chain
from jaxmech.calibration.inference.gibbs import ready
from jaxmech.calibration.inference.mixture import fitted, unfitted
from jaxmech.calibration.inference.modes import (
    Optimum,
    distinct_modes,
    next_states,
    on_levels,
    refine,
    screen,
)
from jaxmech.calibration.inference.problem import Problem, Sources
from jaxmech.calibration.inference.runners import Runner
from jaxmech.calibration.inference.samplers import AbstractSampler, Geometry
from jaxmech.calibration.inference.statistics import fit_statistics
from jaxmech.calibration.likelihood.discrepancy import learns_fading
from jaxmech.calibration.likelihood.part import Part
from jaxmech.calibration.likelihood.residuals import Nuisance
from jaxmech.priors.discrete import relaxed

# Laplace's shares are rough, so a mode is proposed long before a chain is started in it.
_SHARE_TO_PROPOSE, _SHARE_TO_START = 1e-3, 0.02
_CORRELATION = 0.6
_MOST_DRAWS = 1600  # that a proposal is learnt from


def _states(part: Part, found: Nuisance, mean: Array) -> tuple[Nuisance, ...]:
    """For each of a part's models, from what the search `found` under the first."""
    others = (dataclasses.replace(m.first(part.error), noise=found.noise) for m in part.models[1:])
    pairs = zip(part.models, (found, *others), strict=True)
    return tuple(ready(model, state, part.data, mean, part.error.rank) for model, state in pairs)


@quick_jit
def _start_at_modes(
    sources: Sources, problem: Problem, optima: Optimum, count: int
) -> tuple[Chain, Tuning]:
    heaviest, shares, unsettled = distinct_modes(problem, optima)
    modes = jax.tree.map(lambda leaf: leaf[heaviest], optima)

    def spread(curvature: Array) -> Array:
        scale = jnp.linalg.cholesky(jnp.linalg.inv(curvature))
        return jnp.where(jnp.isfinite(scale).all(), scale, jnp.diag(jnp.diag(curvature) ** -0.5))

    rivals = Rivals(modes.position, map_each(spread, modes.curvature), unsettled)
    scale = rivals.scales[0]
    proposed = jnp.maximum(jnp.sum(shares > _SHARE_TO_PROPOSE), 1)
    rounds = jnp.array(problem.sampler.rounds(len(scale))[1], int)
    unlearnt = unfitted(scale)
    learnt = unlearnt if problem.sampler.makes_leaps else None
    geometry = Geometry(scale, modes.position, proposed, rounds, learnt)
    log_step = jnp.log(jnp.array(problem.sampler.first_step_size(len(scale)), float))

    def start(index):
        index = jnp.where((index < len(shares)) & (shares[index] > _SHARE_TO_START), index, 0)
        mode = jax.tree.map(lambda leaf: leaf[index], modes)
        nuisance = tuple(map(_states, problem.parts, mode.states, mode.means))
        scales = problem.scales(sources, mode.position)
        return Chain(mode.position, mode.means, scales, log_step, nuisance, jnp.zeros((), int))

    curved = (
        jnp.zeros((), int)
        if problem.sampler.follows_ridges and not problem.inputs.discrete
        else None
    )
    return jax.vmap(start)(jnp.arange(count)), Tuning(geometry, shares, curved, rivals)


def start(
    key: PRNGKeyArray, sources: Sources, problem: Problem, count: int, search: int, runner: Runner
) -> tuple[Problem, tuple[Chain, Tuning]]:
    """Put one chain in each mode of real weight, and the others in the heaviest."""
    starts = screen(sources, problem, problem.inputs.positions(key, search))
    descent = jnp.array(24, int), jnp.array(False)
    if problem.inputs.discrete:
        smooth = refine(sources, relaxed(problem), starts, *descent).position
        starts = on_levels(problem, starts[0], smooth), starts[1]
    optima = refine(sources, problem, starts, *descent)
    problem = centred_on_optimum(problem, optima, runner)
    models = [part.models[0] for part in problem.parts]
    moves = any(learns_fading(model.bias) or model.spectrum is not None for model in models)
    if moves or any(part.error.rank for part in problem.parts):
        starts = optima.position, next_states(problem, optima) if moves else optima.states
        optima = refine(sources, problem, starts, jnp.array(10, int), jnp.array(True))
    return problem, _start_at_modes(sources, problem, optima, count)


@quick_jit
def _learn_geometry(
    sampler: AbstractSampler,
    geometry: Geometry,
    log_step: Float[Array, " chains"],
    positions: Float[Array, "chains sweeps steps p"],
    sweeps: Int[Array, ""],
) -> tuple[Geometry, Float[Array, " chains"]]:
    count, _, steps, p = positions.shape
    draws, later = _neighbours(positions, sweeps)
    # The proposal should follow the spread within a mode, not the distance between modes.
    nearest = jax.vmap(geometry.nearest, (0, None))(draws, geometry.whitener)
    members = jax.nn.one_hot(nearest, len(geometry.modes))
    modes = (members.T @ draws + geometry.modes) / (members.sum(axis=0)[:, None] + 1)
    local = draws - modes[nearest]
    seen = local.T @ local / len(draws)

    # The covariance that the adapted step size implies counts as 2 p draws.
    stretch = jnp.exp(log_step.mean()) / sampler.first_step_size(p)
    implied = jnp.minimum(stretch, 1.0) ** 2 * geometry.scale @ geometry.scale.T
    effective = count * sweeps * steps * sampler.efficiency(p)
    scale = jnp.linalg.cholesky((effective * seen + 2 * p * implied) / (effective + 2 * p))
    scale = jnp.where(jnp.isfinite(scale).all(), scale, geometry.scale)
    log_step += jnp.mean(jnp.log(jnp.diag(geometry.scale) / jnp.diag(scale)))

    # Between one draw of the slowest input and the next.
    correlation = 1 - jnp.nanmin(jnp.mean((later - draws) ** 2, axis=0) / draws.var(axis=0)) / 2
    correlation = jnp.clip(jnp.nan_to_num(correlation, nan=1), 0.01, 0.99)
    rounds, learnt = geometry.rounds, geometry.learnt
    if rounds is not None:
        wanted = jnp.round(rounds * jnp.log(_CORRELATION) / jnp.log(correlation))
        rounds = jnp.clip(wanted, *sampler.rounds(p)).astype(int)
    geometry = Geometry(scale, modes, geometry.count, rounds)
    if learnt is None:
        return geometry, log_step
    effective = count * sweeps * steps * (1 - correlation) / (1 + correlation)
    learnt = fitted(draws, jnp.minimum(effective, len(draws)), scale, geometry.leaps)
    return dataclasses.replace(geometry, learnt=learnt), log_step


def _neighbours(positions: Float[Array, "chains room steps p"], sweeps: Array) -> tuple[Array, ...]:
    """Draws that are spread evenly over the chains' first `sweeps`, and the draw after each."""
    count, _, steps, p = positions.shape
    series, pairs = positions.reshape(count, -1, p), jnp.maximum(sweeps * steps - 1, 1)
    chain, index = jnp.divmod(jnp.arange(_MOST_DRAWS) * count * pairs // _MOST_DRAWS, pairs)
    return series[chain, index], series[chain, jnp.minimum(index + 1, sweeps * steps - 1)]


@quick_jit
def _curved_steps(problem: Problem, bend: Array, before: Array) -> Int[Array, ""]:
    """One for each doubling of the bend, since each costs as much as some tens of straight ones."""
    doublings = jnp.log2(bend / problem.policy.least_bend) + 1
    return jnp.maximum(before, jnp.clip(doublings, 0, problem.sampler.steps).astype(int))


def retune(
    sources: Sources,
    problem: Problem,
    chains: Chain,
    tuning: Tuning,
    positions: Float[Array, "chains sweeps steps p"],
    sweeps: Int[Array, ""],
) -> tuple[Chain, Tuning]:
    """Learn from the first `sweeps` recorded sweeps."""
    geometry, log_step = _learn_geometry(
        problem.sampler, tuning.geometry, chains.log_step, positions, sweeps
    )
    curved = tuning.curved
    if curved is not None:
        curved = _curved_steps(problem, fit_statistics(sources, problem, chains).bend, curved)
    tuning = dataclasses.replace(tuning, geometry=geometry, curved=curved)
    return eqx.tree_at(lambda chain: chain.log_step, chains, log_step), tuning
