"""Updates of tau^2 and rho, given the inputs."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key, PRNGKeyArray

from jaxmech.calibration.mcmc.kernels import metropolis
from jaxmech.calibration.model.emulator_error import EmulatorError
from jaxmech.calibration.model.likelihood import Basis, Parts, Precision, ResidualModel
from jaxmech.calibration.model.noise import GAMMA_NORMALS

_TARGET_ACCEPTANCE = 0.35


def _finite(mean: Float[Array, "T S"]) -> Float[Array, "T S"]:
    return jnp.where(jnp.isfinite(mean), mean, 0.0)


class Nuisance(eqx.Module):
    """One chain's state apart from the inputs."""

    variance: Float[Array, " n"]
    rho_position: Float[Array, ""]
    holes: Float[Array, "T S"]  # stand-ins for the data that are missing from a row
    log_step: Float[Array, " 2"]  # of the Metropolis moves of rho and of log tau^2

    @classmethod
    def start(
        cls, model: ResidualModel, variance: Float[Array, " n"], mean: Float[Array, "T S"]
    ) -> "Nuisance":
        """Rho at its prior median, and steps that suit the number of observations."""
        log_step = jnp.log(jnp.array([6.0, 3.0])) - jnp.log(model.observed.sum() + 9.0) / 2
        return cls(variance, jnp.zeros(()), _finite(mean), log_step)

    def residual(
        self, model: ResidualModel, data: Float[Array, "T S"], mean: Float[Array, "T S"]
    ) -> Float[Array, "T S"]:
        """The data, with their holes filled in, less the emulator's mean."""
        filled = self.holes - _finite(mean) if model.has_holes else 0.0
        return jnp.where(model.observed, data - mean, filled)


class _Covariance(NamedTuple):
    rho_position: Array
    variance: Array
    basis: Basis
    precision: Precision


def marginal_update(
    keys: Key[Array, " 2"],
    model: ResidualModel,
    state: Nuisance,
    basis: Basis,
    data: Float[Array, "T S"],
    mean: Float[Array, "T S"],
    error: EmulatorError,
    gain: Float[Array, ""],
) -> tuple[Nuisance, Basis, Precision]:
    """A Metropolis move of rho, or of a single variance, with the bias integrated out.

    Given the bias path, which has as many terms as there are times and locations however few are
    observed, either would hardly move.
    """
    precision = model.precision(basis, state.variance, error)
    moves_variance = model.bias is not None and model.noise.is_one_unknown
    if not (model.samples_rho or moves_variance):
        return state, basis, precision

    residual = state.residual(model, data, mean)
    key_coin, key_move = keys
    both = model.samples_rho and moves_variance
    moves_rho = jax.random.bernoulli(key_coin) if both else model.samples_rho
    chosen = jnp.array([moves_rho, jnp.logical_not(moves_rho)])

    def log_density(point: _Covariance) -> Array:
        log_prior = model.noise.log_density(point.variance) - point.rho_position**2 / 2
        return point.precision.log_density(residual) + log_prior

    def propose(key: PRNGKeyArray, point: _Covariance) -> _Covariance:
        shift = chosen * jnp.exp(state.log_step) * jax.random.normal(key)
        rho_position, variance = point.rho_position + shift[0], point.variance * jnp.exp(shift[1])
        moved = model.basis(rho_position, error) if model.samples_rho else basis
        return _Covariance(rho_position, variance, moved, model.precision(moved, variance, error))

    current = _Covariance(state.rho_position, state.variance, basis, precision)
    (rho_position, variance, new_basis, precision), rate = metropolis(
        key_move, current, log_density, propose
    )
    if not model.samples_rho:  # so that vmapped chains go on sharing one basis
        new_basis, precision = basis, eqx.tree_at(lambda p: p.walk, precision, basis.walk)
    log_step = state.log_step + chosen * gain * (rate - _TARGET_ACCEPTANCE)
    return Nuisance(variance, rho_position, state.holes, log_step), new_basis, precision


def gibbs_update(
    key: PRNGKeyArray,
    model: ResidualModel,
    state: Nuisance,
    precision: Precision,
    data: Float[Array, "T S"],
    mean: Float[Array, "T S"],
    error: EmulatorError,
) -> tuple[Nuisance, Parts]:
    """Draw emulator error and bias, then tau^2 given them, and then the holes."""
    # Every call of the random number generator is slow to compile, so all variates come from one.
    residual = state.residual(model, data, mean)
    needed = sum(model.variates(len(error.loadings)))
    sizes = needed, len(residual) * GAMMA_NORMALS, residual.size * model.has_holes
    for_parts, for_variance, for_holes = jax.lax.split(jax.random.normal(key, (sum(sizes),)), sizes)
    parts = model.split(for_parts, residual, precision, state.variance, error)
    variance = model.noise.draw(
        for_variance.reshape(len(residual), -1), parts.counts, parts.squares
    )
    holes = state.holes
    if model.has_holes:
        noise = jnp.sqrt(variance)[:, None] * for_holes.reshape(holes.shape)
        holes = _finite(mean) + model.covered * (parts.error + parts.bias + noise)
    return Nuisance(variance, state.rho_position, holes, state.log_step), parts
