"""The law of z - y(eta) on the link's scale: emulator error, bias and noise, all integrated out."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import lapack, linalg
from jaxmech.calibration.decisions import Solver
from jaxmech.calibration.likelihood.bias import Bias
from jaxmech.calibration.likelihood.emulator_error import EmulatorError
from jaxmech.calibration.likelihood.filters import (
    AbstractFilter,
    DenseFilter,
    FixedBasisFilter,
    NoiseFilter,
    SpectralFilter,
)
from jaxmech.calibration.likelihood.layout import ObservationLayout
from jaxmech.calibration.likelihood.noise_law import AbstractNoiseLaw, NoiseState, Sums
from jaxmech.calibration.likelihood.spectrum import Spectrum, spectrum_at


class Basis(eqx.Module):
    """All that depends on rho but not on tau^2: the filter, and the error's loadings rotated."""

    filter: AbstractFilter
    loadings: Float[Array, "*modes rank T S"]


class Factors(NamedTuple):
    gains: Any
    loadings: Float[Array, "rank entries"]  # whitened
    inverse_root: Float[Array, "rank rank"]  # of I + loadings loadings'
    log_det: Float[Array, ""]  # of the covariance


class Precision(eqx.Module):
    """The residual's inverse covariance: the filter's filter, and Woodbury's identity on top."""

    filter: AbstractFilter
    factors: Factors

    def _parts(self, rotated: Float[Array, "T S"]) -> tuple[Array, Array]:
        gains, loadings, inverse_root, _ = self.factors
        white = self.filter.whiten(gains, rotated).ravel()
        return white, inverse_root @ (loadings @ white)

    def whiten(self, field: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """W x for a W with W'W = C^-1, by Andrews' square root of Woodbury's identity."""
        white, explained = self._parts(self.filter.rotate(field))
        _, loadings, inverse_root, _ = self.factors
        shrunk = linalg.solve_triangle(
            linalg.plus(inverse_root.T, jnp.ones(())), explained[:, None]
        )
        return (white - (inverse_root.T @ shrunk)[:, 0] @ loadings).reshape(field.shape)

    def log_density(self, residual: Float[Array, "T S"]) -> Float[Array, ""]:
        """The log density of the covered entries, without its power of 2 pi."""
        return self._log_density(self.filter.rotate(residual))

    def _log_density(self, rotated: Float[Array, "T S"]) -> Float[Array, ""]:
        white, explained = self._parts(rotated)
        return -(white @ white - explained @ explained + self.factors.log_det) / 2

    def solve(self, residual: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """C^-1 residual. The filter's transpose, which `grad` supplies, is the smoother."""
        return -self.filter.rotate_back(jax.grad(self._log_density)(self.filter.rotate(residual)))


class Parts(NamedTuple):
    """One joint draw of the residual's parts. `patterned` is the error's low-rank share."""

    error: Float[Array, "T S"]
    patterned: Float[Array, "T S"]
    bias: Float[Array, "T S"]
    sums: Sums


class Nuisance(eqx.Module):
    """One chain's state apart from the inputs.

    Where the noise is not Gaussian, the emulator's error and the bias cannot be integrated out. The
    chain then holds the `normals` from which `split` draws them, so that they follow the inputs.
    """

    noise: NoiseState
    rho_position: Float[Array, ""]
    imputed: Float[Array, "T S"]  # stand-ins for the data that are missing from a row
    normals: Float[Array, " variates"] | None
    log_step: Float[Array, " moves"]  # of rho, of each group's level, and of the normals


class ResidualModel(eqx.Module):
    """A bias and a noise model on a layout of measurements.

    The fast filter needs whole rows. The `solver` says whether the chain imputes the gaps in them,
    or the dense filter integrates them out. With a `spectrum`, U is never factored.
    """

    bias: Bias | None
    noise: AbstractNoiseLaw
    layout: ObservationLayout
    solver: Solver = eqx.field(static=True)
    spectrum: Spectrum | None = None

    @property
    def samples_rho(self) -> bool:
        return self.bias is not None and self.bias.rho is not None

    @property
    def turns_with_rho(self) -> bool:
        """Whether each rho needs a `basis` of its own."""
        return self.samples_rho and self.spectrum is None

    @property
    def first_rho(self) -> Float[Array, ""]:
        """The standard normal coordinate at which the search holds rho, and the chains start it."""
        return jnp.zeros(()) if self.spectrum is None else self.spectrum.centre

    @property
    def covered(self) -> Bool[Array, "T S"]:
        """The entries whose density is taken: the observed ones and the imputed values."""
        return self.layout.whole_rows if self.solver.imputes else self.layout.observed

    def residual(
        self, data: Float[Array, "T S"], mean: Array, imputed: Array | None = None
    ) -> Float[Array, "T S"]:
        """The data less the emulator's mean. Gaps that no chain fills repeat what is above."""
        residual = jnp.where(self.layout.observed, data - mean, 0.0)
        if not self.solver.imputes:
            return residual
        filled = self.layout.before(residual) if imputed is None else imputed - finite(mean)
        return jnp.where(self.layout.observed, residual, filled)

    def filter(self, rho_position: Float[Array, ""]) -> AbstractFilter:
        """The filter when rho is at the given standard normal coordinate of its prior."""
        layout, scale = self.layout, self.noise.bias_scale
        if self.bias is None:
            return NoiseFilter()
        if layout.groups == len(layout.group) and not self.solver.dense:
            return SpectralFilter.independent(layout.groups)
        if self.spectrum is not None:
            return FixedBasisFilter(
                None, self.spectrum.variances(rho_position), None, self.spectrum
            )
        correlation = self.bias.correlation(rho_position, (layout.coordinates, layout.group))
        if not self.solver.dense:
            return SpectralFilter.of(correlation, layout.group)
        root = lapack.cholesky(correlation)
        return DenseFilter(root if scale is None else scale[:, None] * root, layout.site)

    def basis(self, rho_position: Float[Array, ""], errors: EmulatorError) -> Basis:
        """For errors that are stacked by mode."""
        kalman = self.filter(rho_position)
        return Basis(kalman, jax.vmap(jax.vmap(kalman.rotate))(errors.loadings))

    def off_centre(self, rho_position: Any) -> Any:
        """How far this rho is from the one that the `spectrum` is exact for, in logarithms."""
        if self.spectrum is None or self.bias is None or self.bias.rho is None:
            return 0.0
        rho = self.bias.rho.from_normal
        return jnp.abs(jnp.log(rho(rho_position) / rho(self.spectrum.centre)))

    def centred(self, rho_position: Float[Array, ""]) -> "ResidualModel":
        """With the basis that its solver asks for, if any, made at this rho."""
        if self.bias is None or not self.solver.patches:
            return self
        spectrum = spectrum_at(self.bias, self.layout.coordinates, self.solver, rho_position)
        return dataclasses.replace(self, spectrum=spectrum)

    def following(self, rho_position: Float[Array, ""], basis: Basis) -> Basis:
        """A basis that all chains share, with one chain's rho."""
        return basis if self.spectrum is None else Basis(self.filter(rho_position), basis.loadings)

    def steps(self, variance: Float[Array, "n G"]) -> Float[Array, "T G"]:
        if self.bias is None:
            return jnp.zeros((len(self.layout.observed), self.layout.groups))
        return self.bias.steps(self.noise.step_variances(variance), self.layout)

    def _remainder(self, error: EmulatorError) -> Float[Array, "T S"]:
        """In the eigenbasis, a group's columns must share one variance in each row."""
        layout = self.layout
        if self.bias is None or self.solver.dense:
            return error.remainder
        total = layout.by_group(error.remainder * layout.observed)
        shared = layout.by_entry(total / jnp.maximum(layout.by_group(layout.observed), 1))
        return jnp.where(self.covered, shared, error.remainder)

    def precision(self, basis: Basis, state: NoiseState, error: EmulatorError) -> Precision:
        """Factor the covariance under one mode's basis and error."""
        kalman, steps = basis.filter, self.steps(state.variance)[:, self.layout.group]
        noise = self.noise.variances(state, self.layout) + self._remainder(error)
        gains, log_det = kalman.gains(steps, noise, self.covered)
        loadings = jax.vmap(kalman.whiten, (None, 0))(gains, basis.loadings)
        loadings, identity = loadings.reshape(len(loadings), noise.size), jnp.eye(len(loadings))
        root = lapack.cholesky(identity + loadings @ loadings.T)
        inverse_root = linalg.whiten(root, identity)
        log_det += 2 * linalg.log_det(root)
        return Precision(kalman, Factors(gains, loadings, inverse_root, log_det))

    def log_likelihood(
        self, residual: Array, precision: Precision, state: Nuisance, error: EmulatorError
    ) -> Float[Array, ""]:
        """The log density of the data, up to a constant."""
        return precision.log_density(residual) + self.log_weight(residual, precision, state, error)

    def log_weight(
        self, residual: Array, precision: Precision, state: Nuisance, error: EmulatorError
    ) -> Float[Array, ""]:
        noise = residual
        if state.normals is not None:
            noise = self.split(state.normals, residual, precision, state.noise, error).sums.noise
        return self.noise.log_weight(state.noise, self.layout, noise)

    def variates(self, rank: int) -> tuple[int, ...]:
        """How many standard normal variates `split` needs for each part."""
        (rows, columns), sites = self.layout.observed.shape, len(self.layout.group)
        return (
            rank,
            rows * sites * (self.bias is not None),
            rows * columns,
            rows * columns * (rank > 0),
        )

    def split(
        self,
        normals: Float[Array, " variates"],
        residual: Float[Array, "T S"],
        precision: Precision,
        state: NoiseState,
        error: EmulatorError,
    ) -> Parts:
        """Draw emulator error and the whole bias path jointly, given their sum with the noise.

        As in Durbin and Koopman's simulation smoother (2002), every part is drawn from its prior,
        and moved by its covariance with the residual times C^-1 (residual - the sum of the draws).
        """
        layout, kalman, rank = self.layout, precision.filter, len(error.loadings)
        remainder, variance = self._remainder(error), self.noise.variances(state, layout)
        scores, shocks, noise, rest = jax.lax.split(normals, self.variates(rank))
        noise = noise.reshape(residual.shape) * jnp.sqrt(variance)
        rest = rest.reshape(residual.shape) * jnp.sqrt(remainder) if rank else 0.0
        steps, shocks = self.steps(state.variance), shocks.reshape(len(residual), -1)
        step_sd = jnp.sqrt(steps)[:, layout.group]

        def path(shocks: Array) -> Array:
            if self.bias is None:
                return jnp.zeros_like(residual)
            return layout.at_entries(jnp.cumsum(step_sd * kalman.correlate(shocks), axis=0))

        emulated = jnp.tensordot(scores, error.loadings, 1) + rest
        pull = precision.solve(residual - emulated - path(shocks) - noise)
        scores += jnp.einsum("rts,ts->r", error.loadings, pull)
        counts = squares = jnp.zeros_like(steps)
        if self.bias is not None:
            later = step_sd * jax.lax.cumsum(layout.at_sites(pull), axis=0, reverse=True)
            shocks += kalman.to_shocks(later)
            counts, squares = (
                (steps > 0) * layout.by_group(part, of_sites=True)
                for part in (jnp.ones_like(shocks), shocks**2)
            )
        patterned = jnp.tensordot(scores, error.loadings, 1)
        emulated = patterned + rest + remainder * pull
        return Parts(
            emulated, patterned, path(shocks), Sums(noise + variance * pull, counts, squares)
        )


def finite(mean: Array) -> Array:
    return jnp.where(jnp.isfinite(mean), mean, 0.0)


def of_mode(stacked: Any, mode: Any) -> Any:
    """One mode's share of a tree. A stack of one serves every mode."""
    return jax.tree.map(lambda leaf: leaf[0 if len(leaf) == 1 else mode], stacked)
