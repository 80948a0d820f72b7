"""Updates of the noise and of rho, given the inputs."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics.variates import standard_normals
from jaxmech.calibration.decisions import Policy
from jaxmech.calibration.likelihood.emulator_error import EmulatorError
from jaxmech.calibration.likelihood.noise_law import NoiseState
from jaxmech.calibration.likelihood.residuals import (
    Basis,
    Factors,
    Nuisance,
    Parts,
    Precision,
    ResidualModel,
    finite,
    of_mode,
)

_TARGET_ACCEPTANCE = 0.35
_MOST_LEVEL_MOVES, _LATENT_MOVES = 3, 10
_MOST_ROUNDS = 3


def first_nuisance(
    model: ResidualModel, noise: NoiseState, data: Array, mean: Float[Array, "T S"], rank: int
) -> Nuisance:
    """The state at which a chain starts, with steps that suit the number of observations."""
    counts = model.layout.total(model.layout.observed)
    log_step = jnp.log(jnp.array([6.0, *[3.0] * len(counts), 2.0]))
    log_step -= jnp.log(jnp.concatenate([counts.sum()[None], counts, counts.sum()[None]]) + 9) / 2
    latent = not model.noise.is_gaussian and (rank > 0 or model.bias is not None)
    normals = jnp.zeros(sum(model.variates(rank))) if latent else None
    imputed = finite(mean) + finite(model.residual(data, mean))
    return Nuisance(noise, model.first_rho, imputed, normals, log_step)


class Given(NamedTuple):
    """What is held while the rest of a chain's state moves. `errors` are stacked by mode."""

    model: ResidualModel
    data: Float[Array, "T S"]
    mean: Float[Array, "T S"]
    errors: EmulatorError
    mode: Array
    policy: Policy

    @property
    def error(self) -> EmulatorError:
        return of_mode(self.errors, self.mode)

    @property
    def level_moves(self) -> int:
        model, groups = self.model, self.model.layout.groups
        hidden = model.bias is not None or self.errors.loadings.shape[1]
        if not model.noise.has_level or (model.noise.is_gaussian and not hidden):
            return 0
        return min(max(groups, 2 - model.samples_rho), _MOST_LEVEL_MOVES)

    @property
    def holds_patterns(self) -> bool:
        """Whether rho and the levels move given the error's patterns, which is far cheaper.

        Among many measurements, the few scores of those patterns hardly restrain them.
        """
        model, rank = self.model, self.errors.loadings.shape[1]
        plain = model.noise.is_gaussian and not model.turns_with_rho
        return plain and rank > 0 and self.data.size > self.policy.many

    def precision(self, basis: Basis, state: Nuisance) -> Precision:
        own = Basis(basis.filter, of_mode(basis.loadings, self.mode))
        own = self.model.following(state.rho_position, own)
        return self.model.precision(own, state.noise, self.error)


class _Covariance(NamedTuple):
    state: Nuisance
    basis: Basis | None  # None unless it turns with rho, so that vmapped chains go on sharing one
    factors: Factors
    log_density: Any


def marginal_update(
    key: PRNGKeyArray, given: Given, state: Nuisance, basis: Basis, gain: Float[Array, ""]
) -> tuple[Nuisance, Basis, Precision]:
    """Metropolis moves of rho and of the noise levels, with emulator error and bias integrated out.

    Given those two, which have more terms than there are measurements, neither would move far.
    """
    if given.holds_patterns:  # `gibbs_update` makes these moves
        return state, basis, given.precision(basis, state)
    return _moved(key, given, state, basis, gain, given.level_moves)


def _moved(
    key: PRNGKeyArray,
    given: Given,
    state: Nuisance,
    basis: Basis,
    gain: Array,
    levels: int,
    rounds: int = 1,
) -> tuple[Nuisance, Basis, Precision]:
    from blackjax.mcmc.proposal import safe_energy_diff, static_binomial_sampling

    model, groups = given.model, given.model.layout.groups
    if not (model.samples_rho or levels):
        return state, basis, given.precision(basis, state)
    residual = model.residual(given.data, given.mean, state.imputed)

    def at(state: Nuisance, basis: Basis) -> _Covariance:
        precision = given.precision(basis, state)
        log_density = model.log_likelihood(residual, precision, state, given.error)
        log_density += model.noise.log_prior(state.noise) - state.rho_position**2 / 2
        return _Covariance(
            state, basis if model.turns_with_rho else None, precision.factors, log_density
        )

    def move(carry: Any, now: tuple[Array, ...]) -> tuple:
        (point, log_step), (chosen, normal, key, moves_rho) = carry, now
        shift = chosen * jnp.exp(log_step) * normal
        noise, rho = model.noise.shifted(point.state.noise, shift[1:-1]), point.state.rho_position
        moved, rho = basis, rho + shift[0]
        if model.turns_with_rho:
            moved = jax.lax.cond(
                moves_rho, lambda: model.basis(rho, given.errors), lambda: point.basis
            )
        trial = at(dataclasses.replace(point.state, noise=noise, rho_position=rho), moved)
        log_ratio = safe_energy_diff(-point.log_density, -trial.log_density)
        point, (_, rate, _) = static_binomial_sampling(key, log_ratio, point, trial)
        return (point, log_step + chosen * gain * (rate - _TARGET_ACCEPTANCE)), None

    # A first move that stands still and is sure to pass lets the factoring be compiled only once.
    shapes = jax.eval_shape(lambda: at(state, basis).factors)
    blank = jax.tree.map(lambda shape: jnp.full(shape.shape, jnp.nan, shape.dtype), shapes)
    start = _Covariance(
        state, basis if model.turns_with_rho else None, blank, jnp.array(-jnp.inf, float)
    )
    # The turns are -1, which only factors the covariance, 0 for rho, and then the levels.
    turns = np.array([-1, *[*[0] * model.samples_rho, *range(1, levels + 1)] * rounds])
    keys = jax.random.split(key, len(turns) + 2)
    first = jax.random.randint(keys[0], (), 0, groups) if groups > 1 else 0
    chosen = jnp.where(turns > 0, 1 + (first + turns) % groups, turns)[:, None]
    chosen = chosen == jnp.arange(groups + 2)[None]
    moves = chosen, standard_normals(keys[1], len(turns)), keys[2:], turns == 0
    point, log_step = jax.lax.scan(move, (start, state.log_step), moves)[0]
    basis = basis if point.basis is None else point.basis
    return (
        dataclasses.replace(point.state, log_step=log_step),
        basis,
        Precision(model.following(point.state.rho_position, basis).filter, point.factors),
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
    from blackjax.mcmc.proposal import safe_energy_diff, static_binomial_sampling

    def at(normals: Array) -> tuple[Array, Any]:
        held = dataclasses.replace(state, normals=normals)
        return normals, given.model.log_weight(residual, precision, held, given.error)

    def move(point: tuple[Array, Any], keys: Array) -> tuple:
        fresh = standard_normals(keys[0], len(point[0]))
        length = jnp.minimum(jnp.exp(state.log_step[-1]), 1)
        trial = at(jnp.sqrt(1 - length**2) * point[0] + length * fresh)
        log_ratio = safe_energy_diff(-point[1], -trial[1])
        return static_binomial_sampling(keys[1], log_ratio, point, trial)

    assert state.normals is not None
    keys = jax.random.split(key, (_LATENT_MOVES, 2))
    (normals, _), (_, rates, _) = jax.lax.scan(move, at(state.normals), keys)
    log_step = jnp.minimum(state.log_step[-1] + gain * (rates.mean() - _TARGET_ACCEPTANCE), 0)
    return dataclasses.replace(state, normals=normals, log_step=state.log_step.at[-1].set(log_step))


def gibbs_update(
    key: PRNGKeyArray, given: Given, state: Nuisance, precision: Precision, gain: Float[Array, ""]
) -> tuple[Nuisance, Parts]:
    """Draw emulator error and bias, then the noise's state given them, then the imputed values."""
    model, error = given.model, given.error
    residual = model.residual(given.data, given.mean, state.imputed)
    if state.normals is not None:
        state = _move_normals(key, given, state, precision, residual, gain)
        assert state.normals is not None
        return state, model.split(state.normals, residual, precision, state.noise, error)

    keys = jax.random.split(key, 3)
    sizes = sum(model.variates(len(error.loadings))), residual.size * model.solver.imputes
    for_parts, for_gaps = jax.lax.split(standard_normals(keys[0], sum(sizes)), sizes)
    parts = model.split(for_parts, residual, precision, state.noise, error)
    noise, imputed = model.noise.draw(keys[1], state.noise, model.layout, parts.sums), state.imputed
    if model.solver.imputes:
        sd = jnp.sqrt(model.noise.variances(noise, model.layout))
        fresh = parts.error + parts.bias + sd * for_gaps.reshape(sd.shape)
        imputed = finite(given.mean) + model.covered * fresh
    state = dataclasses.replace(state, noise=noise, imputed=imputed)
    if given.holds_patterns:
        rest = EmulatorError(given.errors.loadings[:, :0], given.errors.remainder)
        held = given._replace(mean=given.mean + parts.patterned, errors=rest)
        basis = Basis(precision.filter, rest.loadings)
        # The more data, the further rho has to go in its own sds, and the fewer the sweeps.
        rounds = min(1 + given.data.size // given.policy.large, _MOST_ROUNDS)
        state = _moved(keys[2], held, state, basis, gain, given.level_moves, rounds)[0]
    return state, parts
