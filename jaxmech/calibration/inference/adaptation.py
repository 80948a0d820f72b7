"""Starting the chains, and learning the proposal and the emulator's error as they warm up."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.variates import two_keys
from jaxmech.calibration.inference.centring import centred_on_optimum
from jaxmech.calibration.inference.chains import Chain, Tuning
from jaxmech.calibration.inference.gibbs import first_nuisance
from jaxmech.calibration.inference.modes import (
    MAX_MODES,
    Optimum,
    distinct_modes,
    refine,
    regions,
    screen,
)
from jaxmech.calibration.inference.runners import Runner
from jaxmech.calibration.inference.samplers import Geometry
from jaxmech.calibration.likelihood.emulator_error import (
    ERROR_INPUTS,
    EmulatorError,
    error_paths,
    jacobian_projection,
)
from jaxmech.calibration.likelihood.noise_law import NoiseState
from jaxmech.calibration.likelihood.problem import (
    Part,
    Problem,
    Sources,
    flat_sample,
    map_in_batches,
)
from jaxmech.surrogate.base import AbstractEmulator

# Laplace's shares are rough, so a mode is proposed long before a chain is started in it.
_SHARE_TO_PROPOSE, _SHARE_TO_START = 1e-3, 0.02
_ONE_HILL = 6.0  # standard deviations, within which modes share one error


def _estimate_error(
    key: PRNGKeyArray, source: AbstractEmulator, part: Part, noise: NoiseState, positions: Array
) -> EmulatorError:
    """The emulator's error, averaged over the given positions. The residuals play no part.

    Its projection on the Jacobian is made independent of the rest. Otherwise the
    likelihood would infer it from the rest and remove it, trusting correlations that a few dozen
    runs cannot pin down, and the intervals would be too narrow.
    """
    model, paths = part.models[0], error_paths(part.data.size) // len(positions)

    def errors_and_slopes(key: PRNGKeyArray, position: Array) -> tuple[Array, Array]:
        mean, slopes = part.emulate_nearby(source, position)
        draws = jax.vmap(part.link.forward)(
            flat_sample(key, source, part.arguments(position), paths)
        )
        return jnp.where(jnp.isfinite(draws - mean[None]), draws - mean[None], 0.0), slopes

    items, cost = (jax.random.split(key, len(positions)), positions), 4 * paths * part.data.size
    errors, slopes = map_in_batches(lambda item: errors_and_slopes(*item), items, cost)
    # Each group counts in units of its own noise and error, whatever it is measured in.
    layout, level = model.layout, jnp.exp(jnp.log(noise.variance).mean(axis=0, keepdims=True))
    own = layout.total(jnp.mean(errors**2, axis=(0, 1))) / jnp.maximum(
        layout.total(layout.observed), 1
    )
    variances = model.noise.variances(NoiseState(level, noise.level, None), layout)
    weights = model.covered * jax.lax.rsqrt(variances + own[layout.entry_group])
    like_inputs = map_in_batches(
        lambda two: jacobian_projection(two[0], two[1], weights), (errors, slopes), cost
    )
    like_inputs, rest = (e.reshape(-1, *weights.shape) for e in (like_inputs, errors - like_inputs))
    reserved = min(2 * len(part.takes), (part.error_rank + 1) // 2)
    return EmulatorError.of(like_inputs, weights, reserved).plus(
        EmulatorError.of(rest, weights, part.error_rank - reserved)
    )


@functools.partial(quick_jit, work=lambda _, problem, *__: 100 * problem.size)
def _estimate_errors(
    sources: Sources,
    problem: Problem,
    key: PRNGKeyArray,
    noises: tuple[NoiseState, ...],
    positions: Float[Array, "K m p"],
    count: Int[Array, ""],
) -> tuple[EmulatorError, ...]:
    """Each part's error in the first `count` modes. One key serves all, so that they compare."""

    def of_part(
        key: Array, source: AbstractEmulator, part: Part, noise: NoiseState
    ) -> EmulatorError:
        errors = EmulatorError.zero(part.data.shape, part.error_rank, len(positions))

        def add(mode: Array, errors: EmulatorError) -> EmulatorError:
            own = _estimate_error(key, source, part, noise, positions[mode])
            return jax.tree.map(lambda stack, new: stack.at[mode].set(new), errors, own)

        return jax.lax.fori_loop(0, count, add, errors) if part.error_rank else errors

    keys = jax.random.split(key, len(sources))
    return tuple(map(of_part, keys, sources, problem.parts, noises))


@quick_jit
def _start_at_modes(
    problem: Problem, optima: Optimum, region: Array, errors: tuple[EmulatorError, ...], count: int
) -> tuple[Chain, Tuning]:
    heaviest, shares = distinct_modes(optima)
    modes = jax.tree.map(lambda leaf: leaf[heaviest], optima)
    p = modes.position.shape[1]
    scale = jnp.linalg.cholesky(jnp.linalg.inv(modes.curvature[0]))
    scale = jnp.where(
        jnp.isfinite(scale).all(), scale, jnp.diag(jnp.diag(modes.curvature[0]) ** -0.5)
    )
    geometry = Geometry(scale, modes.position, jnp.maximum(jnp.sum(shares > _SHARE_TO_PROPOSE), 1))

    def start(index):
        index = jnp.where((index < len(shares)) & (shares[index] > _SHARE_TO_START), index, 0)
        mode = jax.tree.map(lambda leaf: leaf[index], modes)
        return Chain(
            position=mode.position,
            means=mode.means,
            log_step=jnp.log(jnp.array(problem.sampler.first_step_size(p), float)),
            nuisance=tuple(
                tuple(
                    first_nuisance(m, noise, part.data, mean, part.error_rank) for m in part.models
                )
                for part, noise, mean in zip(problem.parts, mode.noises, mode.means, strict=True)
            ),
            divergences=jnp.zeros((), int),
        )

    errors = jax.tree.map(
        lambda leaf: leaf[region[heaviest] if problem.has_error else slice(1)], errors
    )
    return jax.vmap(start)(jnp.arange(count)), Tuning(errors, geometry, shares)


@quick_jit
def _rows(stacked: Any, stop: int | None) -> Any:
    """The leading rows of a stack; with no `stop`, its first row alone."""
    return jax.tree.map(lambda leaf: leaf[0] if stop is None else leaf[:stop], stacked)


def _errors_by_mode(
    sources: Sources,
    problem: Problem,
    key: Array,
    noises: tuple,
    at: Array,
    count: Array,
    room: int,
) -> tuple[EmulatorError, ...]:
    """Under the first of the `noises`. Only a large problem is worth a program for each `room`."""
    at = _rows(at, room) if problem.is_large else at
    return _estimate_errors(sources, problem, key, _rows(noises, None), at, count)


def start(
    key: PRNGKeyArray, sources: Sources, problem: Problem, count: int, search: int, runner: Runner
) -> tuple[Problem, tuple[Chain, Tuning]]:
    """Put one chain in each mode of real weight, and the others in the heaviest."""
    key_screen, key_error = two_keys(key)
    # A small problem has both descents in one shape, so that they share a program.
    alike = problem.has_error and not problem.is_large
    errors = tuple(
        EmulatorError.zero(part.data.shape, part.error_rank * alike, MAX_MODES if alike else 1)
        for part in problem.parts
    )
    positions, noises = screen(sources, problem, problem.inputs.positions(key_screen, search))
    starts = positions, noises, jnp.zeros((len(positions),), int)
    optima, region = refine(sources, problem, starts, errors, jnp.array(24, int))
    if problem.has_error:
        # Without the emulator's error the modes look too sharp, and all but one too light.
        centres, region, found = regions(optima)
        room = runner.room_for(found, len(centres))
        errors = _errors_by_mode(sources, problem, key_error, optima.noises, centres, found, room)
    problem = centred_on_optimum(problem, optima, region, errors, runner)
    if problem.has_error:
        starts = optima.position, optima.noises, region
        optima, region = refine(sources, problem, starts, errors, jnp.array(10, int))
    chains, tuning = _start_at_modes(problem, optima, region, errors, count)
    # A sweep factors the covariance for each mode in the stack.
    errors = _rows(tuning.errors, runner.room_for(tuning.geometry.count, MAX_MODES))
    return problem, (chains, dataclasses.replace(tuning, errors=errors))


@quick_jit
def _learn_geometry(
    problem: Problem,
    geometry: Geometry,
    log_step: Float[Array, " chains"],
    positions: Float[Array, "chains sweeps steps p"],
    sweeps: Int[Array, ""],
) -> tuple[Geometry, Float[Array, " chains"], Float[Array, "K m p"]]:
    count, room, steps, p = positions.shape
    draws = positions.reshape(-1, p)
    recorded = jnp.tile(jnp.repeat(jnp.arange(room) < sweeps, steps), count)[:, None]
    # The proposal should follow the spread within a mode, not the distance between modes.
    nearest = jax.vmap(geometry.nearest, (0, None))(draws, geometry.whitener)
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

    learnt = Geometry(scale, modes, geometry.count)
    return learnt, log_step, _visited(learnt, draws, members > 0)


def _visited(geometry: Geometry, draws: Array, members: Array) -> Float[Array, "K m p"]:
    """For each mode, draws spread over its hill; the mode itself if no chain went there."""
    gaps = jax.vmap(geometry.distances, (0, None))(geometry.modes, geometry.whitener)
    linked = jnp.linalg.matrix_power(1.0 * (gaps < _ONE_HILL**2), MAX_MODES)

    def spread(own: Array, centre: Array) -> Array:
        places = (jnp.arange(ERROR_INPUTS) + 0.5) / ERROR_INPUTS * own.sum()
        picks = jnp.minimum(jnp.searchsorted(jnp.cumsum(own), places), len(draws) - 1)
        return jnp.where(own.any(), draws[picks], centre[None])

    return jax.vmap(spread)(linked @ members.T.astype(float) > 0, geometry.modes)


def retune(
    key: PRNGKeyArray,
    sources: Sources,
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
    errors = tuning.errors
    if problem.has_error:
        noises = tuple(states[0].noise for states in chains.nuisance)
        room = len(errors[0].remainder)
        errors = _errors_by_mode(sources, problem, key, noises, visited, geometry.count, room)
        errors = errors if problem.is_large else _rows(errors, room)
    tuning = Tuning(errors, geometry, tuning.mode_shares)
    return eqx.tree_at(lambda chain: chain.log_step, chains, log_step), tuning
