"""The Gaussian law of z - y(eta): emulator error, bias and noise, all integrated out."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import lapack, linalg
from jaxmech.calibration.model.bias import Bias
from jaxmech.calibration.model.emulator_error import EmulatorError
from jaxmech.calibration.model.kalman import AbstractWalk, DenseWalk, NoWalk, SpectralWalk
from jaxmech.calibration.model.noise import AbstractNoise


class Basis(eqx.Module):
    """All that depends on rho but not on tau^2: the walk, and the error's loadings rotated."""

    walk: AbstractWalk
    loadings: Float[Array, "rank T S"]


class Precision(eqx.Module):
    """The residual's inverse covariance: the walk's filter, and Woodbury's identity on top."""

    walk: AbstractWalk
    gains: Any
    loadings: Float[Array, "rank entries"]  # whitened
    inverse_root: Float[Array, "rank rank"]  # of I + loadings loadings'
    log_det: Float[Array, ""]  # of the covariance

    def _parts(self, field: Float[Array, "T S"]) -> tuple[Array, Array]:
        white = self.walk.whiten(self.gains, self.walk.rotate(field)).ravel()
        return white, self.inverse_root @ (self.loadings @ white)

    def squares(self, field: Float[Array, "T S"]) -> Float[Array, ""]:
        """x' C^-1 x."""
        white, explained = self._parts(field)
        return jnp.sum(white**2) - jnp.sum(explained**2)

    def gram(self, fields: Float[Array, "m T S"]) -> Float[Array, "m m"]:
        """X' C^-1 X, for m fields X."""
        white, explained = jax.vmap(self._parts)(fields)
        return white @ white.T - explained @ explained.T

    def log_density(self, residual: Float[Array, "T S"]) -> Float[Array, ""]:
        """The log density of the covered entries, without its power of 2 pi."""
        return -(self.squares(residual) + self.log_det) / 2

    def solve(self, residual: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """C^-1 residual. The filter's transpose, which `grad` supplies, is the smoother."""
        return -jax.grad(self.log_density)(residual)


class Parts(eqx.Module):
    """One joint draw of the residual's parts, and the sums of squares that inform tau^2."""

    error: Float[Array, "T S"]
    bias: Float[Array, "T S"]
    counts: Float[Array, " T"]
    squares: Float[Array, " T"]


class ResidualModel(eqx.Module):
    """A bias and a noise model on a pattern of observations.

    The fast filter needs whole rows. A few holes in them become unknowns of the chain
    (`has_holes`); many are integrated out by the `dense` filter.
    """

    bias: Bias | None
    noise: AbstractNoise
    observed: Bool[Array, "T S"]
    coordinates: Float[Array, "S k"]
    dense: bool = eqx.field(static=True)
    has_holes: bool = eqx.field(static=True)

    @property
    def samples_rho(self) -> bool:
        return self.bias is not None and self.bias.rho is not None

    @property
    def covered(self) -> Bool[Array, "T S"]:
        """The entries whose density is taken: the observed ones and the holes."""
        if not self.has_holes:
            return self.observed
        return jnp.broadcast_to(self.observed.any(axis=1, keepdims=True), self.observed.shape)

    def basis(self, rho_position: Float[Array, ""], error: EmulatorError) -> Basis:
        """The basis when rho is at the given standard normal coordinate of its prior."""
        if self.bias is None:
            return Basis(NoWalk(len(self.coordinates)), error.loadings)
        correlation = self.bias.correlation(rho_position, self.coordinates)
        walk = DenseWalk(correlation) if self.dense else SpectralWalk(correlation)
        return Basis(walk, jax.vmap(walk.rotate)(error.loadings))

    def _steps(self, variance: Float[Array, " n"]) -> Float[Array, " T"]:
        times = len(self.observed)
        return jnp.zeros(times) if self.bias is None else self.bias.step_variances(variance, times)

    def _remainder(self, error: EmulatorError) -> Float[Array, "T S"]:
        """With a bias, a time's locations share one variance, which the eigenbasis then keeps."""
        if self.bias is None:
            return error.remainder
        return jnp.broadcast_to(error.remainder.mean(axis=1, keepdims=True), self.observed.shape)

    def precision(
        self, basis: Basis, variance: Float[Array, " n"], error: EmulatorError
    ) -> Precision:
        """Factor the covariance at the noise variance `variance`."""
        walk = basis.walk
        noise = variance[:, None] + self._remainder(error)
        gains, log_det = walk.gains(self._steps(variance), noise, self.covered)
        loadings = jax.vmap(walk.whiten, (None, 0))(gains, basis.loadings)
        loadings, identity = loadings.reshape(len(loadings), noise.size), jnp.eye(len(loadings))
        root = lapack.cholesky(identity + loadings @ loadings.T)
        inverse_root = linalg.whiten(root, identity)
        log_det += 2 * linalg.log_det(root)
        return Precision(walk, gains, loadings, inverse_root, log_det)

    def variates(self, rank: int) -> tuple[int, ...]:
        """How many standard normal variates `split` needs for each part."""
        entries = self.observed.size
        return rank, entries * (self.bias is not None), entries, entries * (rank > 0)

    def split(
        self,
        normals: Float[Array, " variates"],
        residual: Float[Array, "T S"],
        precision: Precision,
        variance: Float[Array, " n"],
        error: EmulatorError,
    ) -> Parts:
        """Draw emulator error and the whole bias path jointly, given their sum with the noise.

        Every part is drawn from its prior and then moved by its covariance with the residual
        times C^-1 (residual - the sum of those draws).
        """
        (rank, times, locations), root = error.loadings.shape, precision.walk.root
        remainder = self._remainder(error)
        variance = jnp.broadcast_to(variance, (times,))
        step_sd = jnp.sqrt(self._steps(variance))[:, None]
        scores, shocks, noise, rest = jax.lax.split(normals, self.variates(rank))
        shocks = shocks.reshape(times, root.shape[1])
        noise = noise.reshape(times, locations) * jnp.sqrt(variance)[:, None]
        rest = rest.reshape(times, locations) * jnp.sqrt(remainder) if rank else 0.0

        def path(shocks: Array) -> Array:
            return jnp.cumsum(step_sd * shocks @ root.T, axis=0)

        emulated = jnp.tensordot(scores, error.loadings, 1) + rest
        pull = precision.solve(residual - emulated - path(shocks) - noise)
        scores += jnp.einsum("rts,ts->r", error.loadings, pull)
        shocks += step_sd * jax.lax.cumsum(pull, axis=0, reverse=True) @ root
        noise += variance[:, None] * pull
        moves = step_sd[:, 0] > 0
        return Parts(
            error=jnp.tensordot(scores, error.loadings, 1) + rest + remainder * pull,
            bias=path(shocks),
            counts=self.observed.sum(axis=1, dtype=float) + moves * root.shape[1],
            squares=jnp.sum(self.observed * noise**2, 1) + moves * variance * jnp.sum(shocks**2, 1),
        )
