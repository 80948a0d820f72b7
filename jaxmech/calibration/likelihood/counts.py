"""Counts, which are negative binomial about the output."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech.calibration.likelihood.layout import ObservationLayout
from jaxmech.calibration.likelihood.links import RootLink
from jaxmech.calibration.likelihood.noise import AbstractNoise
from jaxmech.calibration.likelihood.noise_law import AbstractNoiseLaw, Measured, NoiseState

# The dispersion's log-normal prior, which reaches from nearly Poisson to geometric.
_MEDIAN, _LOG_SD = 0.05, 2.0
DISPERSION = np.log(_MEDIAN), _LOG_SD


class Counts(AbstractNoise):
    """Negative binomial counts: at a mean m their variance is m + dispersion m^2.

    The dispersion is learnt, for each of a Dataset's variables, and is the posterior's
    `noise_variance`. The bias and the emulator's error add to the square root of the mean.
    """

    per_output = relative = False

    def for_data(self, measured: Measured) -> AbstractNoiseLaw:
        counts = jnp.nan_to_num(measured.values)
        if measured.error_bars is not None:
            raise ValueError("`noise` is Counts(), which has no use for an `sd`. Drop that column.")
        return NegativeBinomial(counts, jnp.maximum(measured.typical, 0), RootLink())


class NegativeBinomial(AbstractNoiseLaw):
    """The filters take the root of a count as Gaussian, and `log_weight` makes that exact."""

    counts: Float[Array, "T S"]
    typical: Float[Array, " G"]
    link: RootLink
    error_bars = bias_scale = root = None

    @property
    def is_gaussian(self) -> bool:
        return False

    @property
    def is_even(self) -> bool:
        return False

    @property
    def has_level(self) -> bool:
        return True

    def first(self, layout: ObservationLayout) -> NoiseState:
        return NoiseState(
            jnp.full((1, layout.groups), _MEDIAN, float), jnp.zeros(layout.groups), None
        )

    def variances(self, state: NoiseState, layout: ObservationLayout) -> Float[Array, "T S"]:
        """One over the curvature of the true log density at its peak."""
        dispersion = layout.by_entry(layout.by_row(state.variance))
        return jnp.where(self.counts > 0, 1 + dispersion * self.counts, 2) / 4

    def step_variances(self, variance: Float[Array, "n G"]) -> Float[Array, "n G"]:
        return (1 + variance * self.typical[None]) / 4

    def log_prior(self, state: NoiseState) -> Float[Array, ""]:
        return -jnp.sum((jnp.log(state.variance / _MEDIAN) / _LOG_SD) ** 2) / 2

    def shifted(self, state: NoiseState, shift: Float[Array, " G"]) -> NoiseState:
        return NoiseState(state.variance * jnp.exp(shift)[None], state.level, None)

    def profile(self, state: NoiseState) -> tuple[Float[Array, " G"], Float[Array, " G"]]:
        return jnp.full(len(self.typical), 2.0), jnp.full(len(self.typical), 0.2)

    def rescaled(self, state: NoiseState, factor: Float[Array, " G"]) -> NoiseState:
        return NoiseState(jnp.clip(state.variance * factor[None], 1e-4, 2), state.level, None)

    def _moments(
        self, state: NoiseState, layout: ObservationLayout, noise: Array
    ) -> tuple[Array, Array]:
        mean = (self.link.forward(self.counts) - noise) ** 2 + 1e-12
        return mean, layout.by_entry(layout.by_row(state.variance))

    def log_densities(self, state: NoiseState, layout: ObservationLayout, noise: Array) -> Array:
        (mean, dispersion), z = self._moments(state, layout, noise), self.counts
        size = 1 / dispersion
        true = gammaln(z + size) - gammaln(size) + z * jnp.log(mean * dispersion)
        return true - (z + size) * jnp.log1p(mean * dispersion)

    def log_constant(self, data: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return -gammaln(self.counts + 1)

    def log_weight(
        self, state: NoiseState, layout: ObservationLayout, noise: Array
    ) -> Float[Array, ""]:
        true, variance = self.log_densities(state, layout, noise), self.variances(state, layout)
        return layout.total(true + (noise**2 / variance + jnp.log(variance)) / 2).sum()

    def standardised(
        self, state: NoiseState, layout: ObservationLayout, noise: Array
    ) -> Float[Array, "T S"]:
        mean, dispersion = self._moments(state, layout, noise)
        return (self.counts - mean) / jnp.sqrt(mean + dispersion * mean**2)

    def observe(self, key: PRNGKeyArray, mean: Array, variance: Array) -> Array:
        keys, variance = jax.random.split(key), jnp.maximum(variance, 1e-12)
        rate = jnp.maximum(mean, 0) * jax.random.gamma(keys[0], 1 / variance, mean.shape) * variance
        return jnp.where(
            jnp.isnan(mean), jnp.nan, jax.random.poisson(keys[1], jnp.nan_to_num(rate))
        )

    def reported(self, variance: Any) -> tuple[str, Any, Any]:
        return "dispersion", variance, np.zeros(variance.shape[-1], bool)
