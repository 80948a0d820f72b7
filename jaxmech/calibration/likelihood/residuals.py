"""The law of z - y(eta) on the link's scale: emulator error, bias and noise, all integrated out."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.units import root
from jaxmech.calibration.decisions import Solver
from jaxmech.calibration.likelihood.bias import AbstractBias
from jaxmech.calibration.likelihood.censoring import Limits
from jaxmech.calibration.likelihood.discrepancy import TYPICAL_SIZE, Discrepancy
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
from jaxmech.calibration.likelihood.precision import Basis, Factors, Precision
from jaxmech.calibration.likelihood.spectrum import Spectrum, spectrum_at
from jaxmech.calibration.likelihood.steps import Steps


class Parts(NamedTuple):
    """One joint draw of the residual's parts. `patterned` is the error's low-rank share."""

    error: Float[Array, "T S"]
    patterned: Float[Array, "T S"]
    bias: Float[Array, "T sites"]
    sums: Sums


class Nuisance(eqx.Module):
    """The unknowns apart from the inputs, and the lengths of a chain's steps in them.

    Where the noise is not Gaussian, the emulator's error and the bias cannot be integrated out.
    Then there are the `normals` from which `split` draws them, so that they follow the inputs.
    """

    noise: NoiseState
    rho_position: Float[Array, "*chains"]
    imputed: Float[Array, "*chains T S"] | None  # stand-ins for data that are missing from a row
    normals: Float[Array, "*chains variates"] | None
    log_step: Float[Array, "*chains moves"] | None
    fading: Float[Array, "*chains laws 2"] | None = None  # of a `Discrepancy`
    log_error: Float[Array, "*chains"] | None = None  # of the emulator's error, if it is in doubt
    scores: Float[Array, "*chains T S"] | None = None  # of the censored readings


class ResidualModel(eqx.Module):
    """A bias and a noise model on a layout of measurements.

    The fast filter needs whole rows. The `solver` says whether the chain imputes the gaps in them,
    or the dense filter integrates them out. With a `spectrum`, U is never factored.
    """

    bias: AbstractBias | None
    noise: AbstractNoiseLaw
    layout: ObservationLayout
    solver: Solver = eqx.field(static=True)
    spectrum: Spectrum | None = None
    limits: Limits | None = None
    per_output: bool = eqx.field(static=True, default=False)

    @property
    def laws(self) -> int:
        """Of a `Discrepancy`: one for each variable, or one for all the columns of an array."""
        return 1 if self.per_output else self.layout.groups

    @property
    def samples_rho(self) -> bool:
        return self.bias is not None and self.bias.rho is not None

    @property
    def turns_with_rho(self) -> bool:
        """Whether each rho needs a `basis` of its own."""
        return self.samples_rho and self.spectrum is None

    @property
    def covered(self) -> Bool[Array, "T S"]:
        """The entries whose density is taken: the observed ones and the imputed values."""
        return self.layout.whole_rows if self.solver.imputes else self.layout.observed

    def is_correlated(self, rank: int) -> bool:
        """Whether the residuals are, beside an emulator's error of this rank."""
        return rank > 0 or self.bias is not None or self.noise.root is not None

    def first(self, error: EmulatorError) -> Nuisance:
        """Typical values, at which the search begins. A `spectrum` has rho at its centre."""
        layout, fading = self.layout, None
        if isinstance(self.bias, Discrepancy):
            log_scale = jnp.full(self.laws, jnp.log(layout.length) / 2)
            fading = self.bias.fading(layout, log_scale, jnp.full(self.laws, np.log(TYPICAL_SIZE)))
        rho = jnp.zeros(()) if self.spectrum is None else self.spectrum.centre
        log_error = jnp.zeros(()) if error.is_in_doubt else None
        scores = None if self.limits is None else jnp.zeros(layout.observed.shape)
        return Nuisance(self.noise.first(layout), rho, None, None, None, fading, log_error, scores)

    def log_prior(self, state: Nuisance) -> Float[Array, ""]:
        """Of the noise, rho and the fading, up to a constant."""
        total = self.noise.log_prior(state.noise) - state.rho_position**2 / 2
        if isinstance(self.bias, Discrepancy) and state.fading is not None:
            total += self.bias.log_prior(state.fading, self.layout)
        return total

    def residual(
        self, data: Float[Array, "T S"], mean: Array, imputed: Array | None = None
    ) -> Float[Array, "T S"]:
        """The data less the emulator's mean. Gaps that no chain fills repeat what is above."""
        residual = jnp.where(self.layout.observed, data - mean, 0.0)
        if not self.solver.imputes:
            return residual
        filled = self.layout.before(residual) if imputed is None else imputed - finite(mean)
        return jnp.where(self.layout.observed, residual, filled)

    def nearest(self, residual: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """With each censored reading at the value within its limits that is nearest the output."""
        if self.limits is None:
            return residual
        within = jnp.clip(0, residual + self.limits.lower, residual + self.limits.upper)
        return jnp.where(self.limits.censored, within, residual)

    def uncensored(self, residual: Array, factors: Factors, state: Nuisance) -> tuple[Array, Any]:
        """With the censored readings imputed, and what that adds to the log density."""
        if self.limits is None or factors.spread is None or state.scores is None:
            return residual, 0.0
        return self.limits.imputed(residual, factors.spread, state.scores)

    def filter(self, rho_position: Float[Array, ""]) -> AbstractFilter:
        """The filter when rho is at the given standard normal coordinate of its prior."""
        layout, scale, known = self.layout, self.noise.bias_scale, self.noise.root
        coupling = None if known is None else jnp.fill_diagonal(known @ known.T, 0, inplace=False)
        if self.bias is None and known is None:
            return NoiseFilter()
        if self.bias is None:
            return DenseFilter(jnp.zeros((len(layout.group),) * 2), layout.site, coupling)
        if layout.groups == len(layout.group) and not self.solver.dense:
            return SpectralFilter.independent(layout.groups)
        if self.spectrum is not None:
            variances = self.spectrum.variances(rho_position)
            return FixedBasisFilter(None, variances, None, self.spectrum)
        correlation = self.bias.correlation(rho_position, (layout.coordinates, layout.group))
        if not self.solver.dense:
            return SpectralFilter.of(correlation, layout.group)
        factor = lapack.cholesky(correlation) * (1 if scale is None else scale[:, None])
        return DenseFilter(factor, layout.site, coupling)

    def basis(self, rho_position: Float[Array, ""], error: EmulatorError) -> Basis:
        kalman = self.filter(rho_position)
        return Basis(kalman, jax.vmap(kalman.rotate)(error.loadings))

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

    def steps(self, state: Nuisance) -> Steps:
        if self.bias is None:
            return Steps(jnp.zeros((len(self.layout.observed), self.layout.groups)))
        variance = self.noise.step_variances(state.noise.variance)
        return self.bias.in_time(variance, self.layout, state.fading)

    def _remainder(self, error: EmulatorError) -> Float[Array, "T S"]:
        """In the eigenbasis, a group's columns must share one variance in each row."""
        layout = self.layout
        if self.bias is None or self.solver.dense:
            return error.remainder
        total = layout.by_group(error.remainder * layout.observed)
        shared = layout.by_entry(total / jnp.maximum(layout.by_group(layout.observed), 1))
        return jnp.where(self.covered, shared, error.remainder)

    def _independent(self, state: Nuisance, error: EmulatorError) -> Float[Array, "T S"]:
        return self.noise.variances(state.noise, self.layout) + self._remainder(error)

    def spread(self, state: Nuisance, error: EmulatorError) -> Float[Array, "T S"]:
        """Roughly, each residual's sd."""
        of_bias = self.layout.by_entry(self.steps(state).marginal_variance)
        return jnp.sqrt(self._independent(state, error) + of_bias + jnp.sum(error.loadings**2, 0))

    def factors(self, basis: Basis, state: Nuisance, error: EmulatorError) -> Factors:
        kalman, noise = basis.filter, self._independent(state, error)
        steps = self.steps(state).of_sites(self.layout.group)
        gains, log_det = kalman.gains(steps, noise, self.covered)
        loadings = jax.vmap(kalman.whiten, (None, 0), 2)(gains, basis.loadings)
        loadings = loadings.reshape(noise.size, loadings.shape[2])
        spread = None if self.limits is None else self.spread(state, error)
        return Factors(gains, loadings, linalg.inner(loadings, loadings), log_det, spread)

    def precision(
        self, basis: Basis, state: Nuisance, error: EmulatorError, scale: Any = 1.0
    ) -> Precision:
        """At inputs where the emulator's error has this `scale`."""
        sizes = error.sizes(scale, state.log_error)
        return Precision.of(basis.filter, self.factors(basis, state, error), sizes)

    def log_likelihood(
        self, residual: Array, precision: Precision, state: Nuisance, error: EmulatorError
    ) -> Float[Array, ""]:
        """The log density of the data, less the `log_constant`."""
        residual, log_jacobian = self.uncensored(residual, precision.factors, state)
        log_density = precision.log_density(residual) + log_jacobian
        return log_density + self.log_weight(residual, precision, state, error)

    def log_constant(self, data: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """Each measurement's term that no unknown changes, for a density in the data's units."""
        exact = self.layout.observed & (True if self.limits is None else ~self.limits.censored)
        return jnp.where(exact, self.noise.log_constant(data), 0)

    def log_weight(
        self, residual: Array, precision: Precision, state: Nuisance, error: EmulatorError
    ) -> Float[Array, ""]:
        noise = residual
        if state.normals is not None:
            noise = self.split(state.normals, residual, precision, state, error).sums.noise
        return self.noise.log_weight(state.noise, self.layout, noise)

    def profile(self, noise: NoiseState, white: Array) -> tuple[Float[Array, ""], Array]:
        """A whitened residual's cost, with a factor on each group's covariance integrated out.

        Then each group's likeliest factor.
        """
        sums = (self.layout.by_group(values).sum(axis=0) for values in (self.covered, white**2))
        (shape, rate), (counts, squares) = self.noise.profile(noise), sums
        cost = (shape + counts / 2) * jnp.log1p(squares / (2 * rate))
        cost += counts / 2 * jnp.log(rate / shape)
        return cost.sum(), jnp.where(counts > 0, (rate + squares / 2) / (shape + counts / 2), 1)

    def left_out(
        self, residual: Array, precision: Precision, state: Nuisance, error: EmulatorError
    ) -> tuple[Float[Array, "T S"], Float[Array, "T S"]]:
        """Each entry's gap from its mean given all the others, and the sd of that gap.

        See Buerkner, Gabry and Vehtari (2021). The diagonal of C^-1 is the slope of log det C.
        """
        kalman, steps = precision.filter, self.steps(state).of_sites(self.layout.group)
        log_det = lambda noise: kalman.gains(steps, noise, self.covered)[1]
        diagonal = kalman.diagonal_back(jax.grad(log_det)(self._independent(state, error)))
        diagonal = jnp.where(self.covered, diagonal - precision.patterns_share(residual), 1)
        return precision.solve(residual) / diagonal, jax.lax.rsqrt(diagonal)

    def variates(self, rank: int) -> tuple[int, ...]:
        """How many standard normal variates `split` needs for each part."""
        (rows, columns), sites = self.layout.observed.shape, len(self.layout.group)
        entries = rows * columns
        return rank, rows * sites * (self.bias is not None), entries, entries * (rank > 0)

    def split(
        self,
        normals: Float[Array, " variates"],
        residual: Float[Array, "T S"],
        precision: Precision,
        state: Nuisance,
        error: EmulatorError,
    ) -> Parts:
        """Draw emulator error and the whole bias path jointly, given their sum with the noise.

        As in Durbin and Koopman's simulation smoother (2002), every part is drawn from its prior,
        and moved by its covariance with the residual times C^-1 (residual - the sum of the draws).
        """
        layout, rank, sizes = self.layout, len(error.loadings), precision.sizes
        remainder, variance = self._remainder(error), self.noise.variances(state.noise, layout)
        scores, shocks, noise, rest = jax.lax.split(normals, self.variates(rank))
        noise = self.noise.scaled(noise.reshape(residual.shape), variance)
        rest = rest.reshape(residual.shape) * jnp.sqrt(remainder) if rank else 0.0
        steps, shocks = self.steps(state), shocks.reshape(len(residual), -1)
        own = steps.of_sites(layout.group)

        def path(moves: Array) -> Array:
            if self.bias is None:
                return jnp.zeros_like(own.variance)
            return own.accumulate(root(own.variance) * moves)

        kalman = precision.filter
        drawn, back = jax.vjp(
            lambda moves: layout.at_entries(path(moves)), kalman.correlate(shocks)
        )
        emulated = jnp.tensordot(sizes * scores, error.loadings, 1) + rest
        pull = precision.solve(residual - emulated - drawn - noise)
        scores += sizes * jnp.einsum("rts,ts->r", error.loadings, pull)
        counts = squares = jnp.zeros_like(steps.variance)
        if self.bias is not None:
            shocks += kalman.correlate_back(*back(pull))
            counts, squares = (
                (steps.variance > 0) * layout.by_group(part, of_sites=True)
                for part in (jnp.ones_like(shocks), shocks**2)
            )
        patterned = jnp.tensordot(sizes * scores, error.loadings, 1)
        sums = Sums(noise + variance * pull, counts, squares)
        bias = path(kalman.correlate(shocks))
        return Parts(patterned + rest + remainder * pull, patterned, bias, sums)


def finite(mean: Array) -> Array:
    return jnp.where(jnp.isfinite(mean), mean, 0.0)
