"""Updates of the nuisance values, given the inputs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics.variates import standard_normals
from jaxmech.calibration.decisions import Policy
from jaxmech.calibration.inference.fading import faded
from jaxmech.calibration.likelihood.discrepancy import learns_fading
from jaxmech.calibration.likelihood.emulator_error import EmulatorError
from jaxmech.calibration.likelihood.precision import Basis, Factors, Precision
from jaxmech.calibration.likelihood.residuals import Nuisance, Parts, ResidualModel, finite

_TARGET_ACCEPTANCE = 0.35
_MOST_GROUPS, _LATENT_MOVES = 3, 10  # in a sweep
_MOST_ROUNDS = 3
_ERROR_STEPS = np.array([0, 1.5, 0.5])  # in the log of the error's variance
_FADING_MOVES = 4


def ready(
    model: ResidualModel, state: Nuisance, data: Array, mean: Float[Array, "T S"], rank: int
) -> Nuisance:
    """The state as a chain needs it, with steps that suit the number of observations.

    Those are of rho, of each group's level, of each law's fading, and of the normals.
    """
    counts = model.layout.total(model.layout.observed)
    log_step = jnp.log(jnp.array([6.0, *[3.0] * len(counts), 2.0]))
    log_step -= jnp.log(jnp.concatenate([counts.sum()[None], counts, counts.sum()[None]]) + 9) / 2
    of_fading = jnp.zeros(model.laws * learns_fading(model.bias))
    log_step = jnp.concatenate([log_step[:-1], of_fading, log_step[-1:]])
    latent = not model.noise.is_gaussian and model.is_correlated(rank)
    normals = jnp.zeros(sum(model.variates(rank))) if latent else None
    imputed = finite(mean) + finite(model.residual(data, mean)) if model.solver.imputes else None
    return dataclasses.replace(state, imputed=imputed, normals=normals, log_step=log_step)


class Given(NamedTuple):
    """What is held while the rest of a chain's state moves. `scale` is that of the `error`."""

    model: ResidualModel
    data: Float[Array, "T S"]
    mean: Float[Array, "T S"]
    error: EmulatorError
    scale: Float[Array, ""]
    policy: Policy

    @property
    def level_moves(self) -> int:
        model, groups = self.model, self.model.layout.groups
        hidden = model.is_correlated(self.error.rank) or model.limits is not None
        if not model.noise.has_level or (model.noise.is_gaussian and not hidden):
            return 0
        alone = not (model.samples_rho or learns_fading(model.bias))
        return min(max(groups, 1 + alone), _MOST_GROUPS)

    @property
    def holds_patterns(self) -> bool:
        """Whether the covariance moves given the error's patterns, which is far cheaper.

        Among many measurements, the few scores of those patterns hardly restrain it.
        """
        model = self.model
        plain = model.noise.is_gaussian and not model.turns_with_rho and model.limits is None
        return plain and self.error.rank > 0 and self.data.size > self.policy.many

    def precision(self, basis: Basis, state: Nuisance) -> Precision:
        basis = self.model.following(state.rho_position, basis)
        return self.model.precision(basis, state, self.error, self.scale)

    def sized(self, kalman: Any, factors: Factors, state: Nuisance) -> Precision:
        return Precision.of(kalman, factors, self.error.sizes(self.scale, state.log_error))

    def log_likelihood(self, precision: Precision, state: Nuisance) -> Float[Array, ""]:
        residual = self.model.residual(self.data, self.mean, state.imputed)
        return self.model.log_likelihood(residual, precision, state, self.error)


def _walk(key: PRNGKeyArray, at: Callable, start: tuple, moves: Any) -> tuple[Any, Array]:
    """Metropolis steps, and their chances. A point's last entry is its log density.

    `at(point, move)` gives a trial and Hastings' term. The first move must stand still. It is sure
    to pass, and so lets `at` be compiled only once.
    """
    from blackjax.mcmc.proposal import safe_energy_diff, static_binomial_sampling

    def step(point: tuple, now: tuple) -> tuple:
        trial, hastings = at(point, now[1])
        log_ratio = safe_energy_diff(-point[-1], -trial[-1] - hastings)
        point, (_, chance, _) = static_binomial_sampling(now[0], log_ratio, point, trial)
        return point, chance

    keys = jax.random.split(key, len(jax.tree.leaves(moves)[0]))
    return jax.lax.scan(step, (*start, jnp.array(-jnp.inf, float)), (keys, moves))


def marginal_update(
    key: PRNGKeyArray, given: Given, state: Nuisance, basis: Basis, gain: Float[Array, ""]
) -> tuple[Nuisance, Basis, Precision]:
    """Metropolis moves of the covariance's unknowns, with emulator error and bias integrated out.

    Given those two, which have more terms than there are measurements, none would move far.
    """
    keys = jax.random.split(key, 3)
    if given.holds_patterns:  # `gibbs_update` makes these moves
        precision = given.precision(basis, state)
    else:
        state, basis, precision = _moved(keys[0], given, state, basis, gain, given.level_moves)
    if state.log_error is None:
        return state, basis, precision

    def resized(point: tuple, shift: Array) -> tuple:
        own = dataclasses.replace(state, log_error=point[0] + shift)
        log_density = given.log_likelihood(
            given.sized(precision.filter, precision.factors, own), own
        )
        return (own.log_error, log_density + given.error.log_prior(given.scale, own.log_error)), 0.0

    shifts = _ERROR_STEPS * standard_normals(keys[1], len(_ERROR_STEPS))
    log_error = _walk(keys[2], resized, (state.log_error,), shifts)[0][0]
    state = dataclasses.replace(state, log_error=log_error)
    return state, basis, given.sized(precision.filter, precision.factors, state)


def _turns(key: PRNGKeyArray, model: ResidualModel, levels: int) -> tuple[Array, np.ndarray]:
    """Which step length each move of a round takes, and which moves are rho's.

    Of many groups a few are taken, from a random one on.
    """
    groups, moves = model.layout.groups, _FADING_MOVES * learns_fading(model.bias)
    first = jax.random.randint(key, (), 0, groups)
    of_fading = (
        1 + groups + (first + np.arange(min(model.laws, _MOST_GROUPS)).repeat(moves)) % model.laws
    )
    of_rho = np.zeros(int(model.samples_rho), int)
    of_levels = 1 + (first + np.arange(levels)) % groups
    turns = jnp.concatenate([of_rho, of_levels, of_fading])
    return turns, np.arange(len(turns)) < model.samples_rho


def _shifted(
    model: ResidualModel, state: Nuisance, lengths: Array, normals: Array
) -> tuple[Nuisance, Any]:
    """After a step whose `lengths` are all zero but one; and Hastings' term."""
    shift, groups = lengths * normals[0], model.layout.groups
    noise = model.noise.shifted(state.noise, shift[1 : 1 + groups])
    rho = state.rho_position + shift[0]
    state, own = dataclasses.replace(state, noise=noise, rho_position=rho), lengths[1 + groups : -1]
    return faded(model, state, jnp.argmax(own), own.max(), normals) if len(own) else (state, 0.0)


def _moved(
    key: PRNGKeyArray,
    given: Given,
    state: Nuisance,
    basis: Basis,
    gain: Array,
    levels: int,
    rounds: int = 1,
) -> tuple[Nuisance, Basis, Precision]:
    model, keys, log_step = given.model, jax.random.split(key, 3), jnp.asarray(state.log_step)
    turns, of_rho = _turns(keys[0], model, levels)
    if not len(turns):
        return state, basis, given.precision(basis, state)

    # A basis is carried only if it turns with rho, so that vmapped chains go on sharing one.
    def at(point: tuple, move: tuple[Array, ...]) -> tuple:
        (trial, hastings), own = _shifted(model, point[0], *move[:2]), point[1]
        if model.turns_with_rho:
            own = jax.lax.cond(
                move[2], lambda: model.basis(trial.rho_position, given.error), lambda: own
            )
        precision = given.precision(own or basis, trial)
        log_density = given.log_likelihood(precision, trial) + model.log_prior(trial)
        return (trial, own, precision.factors, log_density), hastings

    shapes = jax.eval_shape(lambda: given.precision(basis, state).factors)
    blank = jax.tree.map(lambda shape: jnp.full(shape.shape, jnp.nan, shape.dtype), shapes)
    chosen = jax.nn.one_hot(jnp.append(-1, jnp.tile(turns, rounds)), len(log_step))
    lengths, normals = chosen * jnp.exp(log_step)[None], standard_normals(keys[1], len(chosen), 2)
    start = state, basis if model.turns_with_rho else None, blank
    moves = lengths, normals, np.append(False, np.tile(of_rho, rounds))
    (state, own, factors, _), chances = _walk(keys[2], at, start, moves)
    log_step += gain * (chances - _TARGET_ACCEPTANCE) @ chosen / jnp.maximum(chosen.sum(axis=0), 1)
    state, basis = dataclasses.replace(state, log_step=log_step), own or basis
    return (
        state,
        basis,
        given.sized(model.following(state.rho_position, basis).filter, factors, state),
    )


def _move_normals(
    key: PRNGKeyArray,
    given: Given,
    state: Nuisance,
    precision: Precision,
    residual: Array,
    gain: Array,
) -> Nuisance:
    """Preconditioned Crank-Nicolson steps (Cotter, Roberts, Stuart and White, 2013).

    They leave the normals' prior as it is, and so answer to the weight alone.
    """
    assert state.normals is not None and state.log_step is not None
    keys, lengths = jax.random.split(key), jnp.minimum(jnp.exp(state.log_step[-1]), 1)

    def at(point: tuple, move: tuple[Array, Array]) -> tuple:
        normals = jnp.sqrt(1 - move[1] ** 2) * point[0] + move[1] * standard_normals(
            move[0], len(point[0])
        )
        held = dataclasses.replace(state, normals=normals)
        return (normals, given.model.log_weight(residual, precision, held, given.error)), 0.0

    moves = (
        jax.random.split(keys[0], _LATENT_MOVES + 1),
        lengths * (np.arange(_LATENT_MOVES + 1) > 0),
    )
    (normals, _), chances = _walk(keys[1], at, (state.normals,), moves)
    log_step = jnp.minimum(state.log_step[-1] + gain * (chances[1:].mean() - _TARGET_ACCEPTANCE), 0)
    return dataclasses.replace(state, normals=normals, log_step=state.log_step.at[-1].set(log_step))


def gibbs_update(
    key: PRNGKeyArray, given: Given, state: Nuisance, precision: Precision, gain: Float[Array, ""]
) -> tuple[Nuisance, Parts]:
    """Draw emulator error and bias, then the noise's state given them, then the imputed values."""
    model, error = given.model, given.error
    given_residual = model.residual(given.data, given.mean, state.imputed)
    residual = model.uncensored(given_residual, precision.factors, state)[0]
    if state.normals is not None:
        state = _move_normals(key, given, state, precision, residual, gain)
        assert state.normals is not None
        return state, model.split(state.normals, residual, precision, state, error)

    keys, imputes = jax.random.split(key, 3), model.solver.imputes or model.limits is not None
    sizes = sum(model.variates(error.rank)), residual.size * imputes
    for_parts, for_gaps = jax.lax.split(standard_normals(keys[0], sum(sizes)), sizes)
    parts = model.split(for_parts, residual, precision, state, error)
    noise = model.noise.draw(keys[1], state.noise, model.layout, parts.sums)
    state = dataclasses.replace(state, noise=noise)
    if imputes:
        drawn = parts.error + model.layout.at_entries(parts.bias)
        state = _imputed(given, state, given_residual, drawn, for_gaps.reshape(drawn.shape))
    if given.holds_patterns:
        rest = EmulatorError(error.loadings[:0], error.remainder)
        held = given._replace(mean=given.mean + parts.patterned, error=rest)
        # The more data, the further rho has to go in its own sds, and the fewer the sweeps.
        rounds = min(1 + given.data.size // given.policy.large, _MOST_ROUNDS)
        basis = Basis(precision.filter, rest.loadings)
        state = _moved(keys[2], held, state, basis, gain, given.level_moves, rounds)[0]
    return state, parts


def _imputed(
    given: Given, state: Nuisance, residual: Array, drawn: Array, normals: Array
) -> Nuisance:
    """With new values in the gaps and between the limits, about the `drawn` error and bias."""
    model, limits = given.model, given.model.limits
    sd = jnp.sqrt(model.noise.variances(state.noise, model.layout))
    if model.solver.imputes:
        imputed = finite(given.mean) + model.covered * (drawn + sd * normals)
        state = dataclasses.replace(state, imputed=imputed)
    if limits is None:
        return state
    fresh = drawn + limits.imputed(residual - drawn, sd, normals)[0]
    spread = model.spread(state, given.error)
    scores = limits.interval(residual, spread).score(fresh / spread)
    return dataclasses.replace(state, scores=jnp.where(limits.censored, scores, 0))
