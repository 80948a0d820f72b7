"""Starting the chains, and learning the proposal and the emulator's error as they warm up."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.mcmc.chains import Chain, Tuning
from jaxmech.calibration.mcmc.gibbs import Nuisance
from jaxmech.calibration.mcmc.kernels import Geometry
from jaxmech.calibration.mcmc.modes import Optimum, distinct_modes, refine, screen
from jaxmech.calibration.model.emulator_error import EmulatorError, mimicry
from jaxmech.calibration.model.problem import BUDGET, Problem, flat_sample
from jaxmech.emulator.base import AbstractEmulator

ERROR_INPUTS = 16
# Laplace's shares are rough, so a mode is leapt to long before a chain is started in it.
_SHARE_TO_LEAP, _SHARE_TO_START = 1e-3, 0.02


def error_paths(entries: int) -> int:
    """How many of the emulator's paths estimate its error, when each has so many entries."""
    return ERROR_INPUTS * min(16, max(2, 2 * BUDGET // (ERROR_INPUTS * entries)))


@quick_jit
def estimate_error(
    key: PRNGKeyArray, source: AbstractEmulator, problem: Problem, positions: Float[Array, "m p"]
) -> EmulatorError:
    """The emulator's error, averaged over the given positions. The field data play no part.

    The part that mimics a change of the inputs is made independent of the rest. Otherwise the
    likelihood would infer it from the rest and remove it, trusting correlations that a few dozen
    runs cannot pin down, and the intervals would be too narrow.
    """
    paths, covered = error_paths(problem.data.size) // len(positions), problem.models[0].covered

    def parts(key, position):
        mean, slopes = problem.emulate_nearby(source, position)
        errors = flat_sample(key, source, problem.inputs.arguments(position), paths) - mean[None]
        errors = jnp.where(jnp.isfinite(errors), errors, 0.0)
        like_inputs = mimicry(errors, slopes, covered)
        return like_inputs, errors - like_inputs

    draws = jax.vmap(parts)(jax.random.split(key, len(positions)), positions)
    like_inputs, rest = (part.reshape(-1, *covered.shape) for part in draws)
    reserved = min(2 * positions.shape[1], (problem.error_rank + 1) // 2)
    return EmulatorError.of(like_inputs, covered, reserved).plus(
        EmulatorError.of(rest, covered, problem.error_rank - reserved)
    )


@quick_jit
def _best(optima: Optimum) -> tuple[Float[Array, "m p"], Float[Array, " n"]]:
    return jnp.repeat(optima.position[:1], ERROR_INPUTS, axis=0), optima.variance[0]


@quick_jit
def _start_at_modes(
    problem: Problem, optima: Optimum, error: EmulatorError, count: int
) -> tuple[Chain, Tuning]:
    modes, shares = distinct_modes(optima)
    p = modes.position.shape[1]
    scale = jnp.linalg.cholesky(jnp.linalg.inv(modes.curvature[0]))
    scale = jnp.where(
        jnp.isfinite(scale).all(), scale, jnp.diag(jnp.diag(modes.curvature[0]) ** -0.5)
    )
    geometry = Geometry(scale, modes.position, jnp.maximum(jnp.sum(shares > _SHARE_TO_LEAP), 1))

    def start(index):
        index = jnp.where((index < len(shares)) & (shares[index] > _SHARE_TO_START), index, 0)
        return Chain(
            position=modes.position[index],
            mean=modes.mean[index],
            log_step=jnp.log(jnp.array(problem.sampler.first_step_size(p), float)),
            nuisance=tuple(
                Nuisance.start(model, modes.variance[index], modes.mean[index])
                for model in problem.models
            ),
            divergences=jnp.zeros((), int),
        )

    return jax.vmap(start)(jnp.arange(count)), Tuning(error, geometry, shares)


def start(
    key: PRNGKeyArray, source: AbstractEmulator, problem: Problem, count: int, search: int
) -> tuple[Chain, Tuning]:
    """Put one chain in each mode of real weight, and the others in the heaviest."""
    key_screen, key_error = jax.random.split(key)
    error = EmulatorError.zero(problem.data.shape, problem.error_rank)
    positions, variance = screen(key_screen, source, problem, search)
    optima = refine(source, problem, positions, variance, error, jnp.array(24, int))
    if problem.error_rank:
        # Without the emulator's error the modes look too sharp, and all but one too light.
        best, variance = _best(optima)
        error = estimate_error(key_error, source, problem, best)
        optima = refine(source, problem, optima.position, variance, error, jnp.array(8, int))
    return _start_at_modes(problem, optima, error, count)


@quick_jit
def _learn_geometry(
    problem: Problem,
    geometry: Geometry,
    log_step: Float[Array, " chains"],
    positions: Float[Array, "chains sweeps steps p"],
    sweeps: Int[Array, ""],
) -> tuple[Geometry, Float[Array, " chains"], Float[Array, "m p"]]:
    count, room, steps, p = positions.shape
    draws = positions.reshape(-1, p)
    recorded = jnp.tile(jnp.repeat(jnp.arange(room) < sweeps, steps), count)[:, None]
    # The proposal should follow the spread within a mode, not the distance between modes.
    distances = jax.vmap(geometry.distances, (0, None))(draws, jnp.linalg.inv(geometry.scale))
    nearest = jnp.argmin(distances, axis=1)
    members = recorded * jax.nn.one_hot(nearest, len(geometry.modes))
    modes = (members.T @ draws + geometry.modes) / (members.sum(axis=0)[:, None] + 1)
    local = recorded * (draws - modes[nearest])
    seen = local.T @ local / (count * sweeps * steps)

    # The covariance that the adapted step size implies counts as 2 p draws.
    stretch = jnp.exp(log_step.mean()) / problem.sampler.first_step_size(p)
    implied = jnp.minimum(stretch, 1.0) ** 2 * geometry.scale @ geometry.scale.T
    effective = count * sweeps * steps * problem.sampler.efficiency(p)
    scale = jnp.linalg.cholesky((effective * seen + 2 * p * implied) / (effective + 2 * p))
    scale = jnp.where(jnp.isfinite(scale).all(), scale, geometry.scale)
    log_step += jnp.mean(jnp.log(jnp.diag(geometry.scale) / jnp.diag(scale)))

    picks = jnp.arange(ERROR_INPUTS)
    visited = positions[picks % count, (picks + 1) * (sweeps - 1) // len(picks), -1]
    return Geometry(scale, modes, geometry.count), log_step, visited


def retune(
    key: PRNGKeyArray,
    source: AbstractEmulator,
    problem: Problem,
    chains: Chain,
    tuning: Tuning,
    positions: Float[Array, "chains sweeps steps p"],
    sweeps: Int[Array, ""],
) -> tuple[Chain, Tuning]:
    """Learn from the first `sweeps` recorded sweeps."""
    geometry, log_step, visited = _learn_geometry(
        problem, tuning.geometry, chains.log_step, positions, sweeps
    )
    error = estimate_error(key, source, problem, visited) if problem.error_rank else tuning.error
    tuning = Tuning(error, geometry, tuning.mode_shares)
    return eqx.tree_at(lambda chain: chain.log_step, chains, log_step), tuning
