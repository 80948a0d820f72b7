"""Noise that is Gaussian given its variances: learnt, known from error bars, or Student t."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmech.calibration.likelihood.layout import ObservationLayout
from jaxmech.calibration.likelihood.links import AbstractLink
from jaxmech.calibration.likelihood.noise_law import AbstractNoiseLaw, NoiseState, Sums

# A discounted prior can have so heavy a tail that a draw overflows where nothing is observed.
_LARGEST_MULTIPLE = 1e12
_LEAST_LEVEL = -14.0  # so that data with no noise at all leave a posterior that can be sampled
_LEVEL_MOVES = 6
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


class GaussianNoise(AbstractNoiseLaw):
    """tau^2 ~ InverseGamma(shape, rate exp(level)), with level ~ N(0, level_sd^2) if that is given.

    An entry with an error bar has that variance instead. In a group that is not `learnt`, tau^2 is
    rate / shape, and serves the bias. With `dof`, each variance is divided by a gamma weight.
    """

    link: AbstractLink
    shape: Float[Array, "n 1"]
    rate: Float[Array, "n G"]
    level_sd: Float[Array, ""] | None
    learnt: Bool[Array, " G"] | None  # None if no group is
    error_bars: Float[Array, "T S"] | None
    bias_scale: Float[Array, " sites"] | None
    dof: Float[Array, ""] | None
    root: Float[Array, "entries entries"] | None = None

    @property
    def is_gaussian(self) -> bool:
        return True

    @property
    def is_even(self) -> bool:
        return self.error_bars is None and self.dof is None

    @property
    def has_level(self) -> bool:
        return self.learnt is not None and (self.level_sd is not None or len(self.shape) == 1)

    def first(self, layout: ObservationLayout) -> NoiseState:
        weights = None if self.dof is None else jnp.ones(layout.observed.shape)
        return NoiseState(self.rate / self.shape, jnp.zeros(layout.groups), weights)

    def _scales(
        self, variance: Float[Array, "n G"], layout: ObservationLayout
    ) -> Float[Array, "T S"]:
        shared, bars = layout.by_entry(layout.by_row(variance)), self.error_bars
        return shared if bars is None else jnp.where(jnp.isnan(bars), shared, bars)

    def variances(self, state: NoiseState, layout: ObservationLayout) -> Float[Array, "T S"]:
        scales = self._scales(state.variance, layout)
        return scales if state.weights is None else scales / state.weights

    def step_variances(self, variance: Float[Array, "n G"]) -> Float[Array, "n G"]:
        return variance

    def _level_prior(self, level: Float[Array, " G"]) -> Float[Array, " G"]:
        if self.level_sd is None:
            return jnp.zeros_like(level)
        return jnp.where(level < _LEAST_LEVEL, -jnp.inf, -((level / self.level_sd) ** 2) / 2)

    def log_prior(self, state: NoiseState) -> Float[Array, ""]:
        relative = state.variance * jnp.exp(-state.level)[None]
        given_level = -jnp.sum(self.shape * jnp.log(relative) + self.rate / relative)
        return given_level + self._level_prior(state.level).sum()

    def shifted(self, state: NoiseState, shift: Float[Array, " G"]) -> NoiseState:
        shift = shift * (False if self.learnt is None else self.learnt)
        level = state.level + shift * (self.level_sd is not None)
        return NoiseState(state.variance * jnp.exp(shift)[None], level, state.weights)

    def profile(self, state: NoiseState) -> tuple[Float[Array, " G"], Float[Array, " G"]]:
        shape = self.shape.sum()
        rate = shape * self.rate[0] / self.shape[0] / state.variance[0]
        if self.level_sd is not None:
            # The narrower the level's prior, the more firmly it holds the factor.
            shape = 2 / self.level_sd**4
            rate *= jnp.exp(jnp.maximum(-(self.level_sd**2), _LEAST_LEVEL))
        learnt = jnp.zeros(len(rate), bool) if self.learnt is None else self.learnt
        return jnp.where(learnt, shape, 1e30), jnp.where(learnt, rate, 1e30)

    def rescaled(self, state: NoiseState, factor: Float[Array, " G"]) -> NoiseState:
        moved = self.shifted(state, jnp.log(factor))
        return eqx.tree_at(lambda s: s.level, moved, jnp.maximum(moved.level, _LEAST_LEVEL))

    def draw(
        self, key: PRNGKeyArray, state: NoiseState, layout: ObservationLayout, sums: Sums
    ) -> NoiseState:
        """The weights, then the level with tau^2 integrated out, and then tau^2."""
        for_weights, for_level, for_variance = jax.random.split(key, 3)
        squares, weights, level = sums.noise**2, state.weights, state.level
        if self.dof is not None:
            rate = (self.dof + squares / self._scales(state.variance, layout)) / 2
            weights = jax.random.gamma(for_weights, (self.dof + 1) / 2, rate.shape) / rate
            weights, squares = jnp.where(layout.observed, weights, 1), weights * squares
        if self.learnt is None:
            return NoiseState(state.variance, level, weights)

        counted = layout.observed
        counted = counted if self.error_bars is None else counted & jnp.isnan(self.error_bars)
        counts = layout.by_time(layout.by_group(counted) + sums.steps, len(self.rate))
        squares = layout.by_time(layout.by_group(jnp.where(counted, squares, 0)), len(self.rate))
        squares += state.variance * layout.by_time(sums.step_squares, len(self.rate))
        if self.level_sd is not None:
            level = self._draw_level(for_level, level, counts, squares)
        rate, shape = self.rate * jnp.exp(level)[None], self.shape + counts / 2
        variance = (rate + squares / 2) / jax.random.gamma(for_variance, shape)
        ceiling = _LARGEST_MULTIPLE * rate / self.shape
        variance = jnp.where(shape < 0.5, jnp.minimum(variance, ceiling), variance)
        return NoiseState(jnp.where(self.learnt[None], variance, state.variance), level, weights)

    def _draw_level(self, key: Array, level: Array, counts: Array, squares: Array) -> Array:
        """Metropolis steps for all groups at once, of the length that the information suits."""
        from blackjax.mcmc.proposal import safe_energy_diff, static_binomial_sampling

        def log_density(level: Array) -> Any:
            terms = (self.shape + counts / 2) * jnp.log(
                self.rate * jnp.exp(level)[None] + squares / 2
            )
            return self.shape.sum() * level - terms.sum(axis=0) + self._level_prior(level)

        information = jnp.sum(self.shape * counts / (2 * self.shape + counts + 2), axis=0)
        length = 2.4 * jax.lax.rsqrt(information + 1 / jnp.asarray(self.level_sd) ** 2)

        def step(level: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
            tried = level + length * now[0]
            log_ratio = safe_energy_diff(-log_density(level), -log_density(tried))
            return jax.vmap(static_binomial_sampling)(now[1], log_ratio, level, tried)[0], None

        keys = jax.random.split(key, (_LEVEL_MOVES + 1, len(level)))
        normals = jax.random.normal(keys[0, 0], (_LEVEL_MOVES, len(level)))
        return jax.lax.scan(step, level, (normals, keys[1:]))[0]

    def log_densities(self, state: NoiseState, layout: ObservationLayout, noise: Array) -> Array:
        sd, stats = jnp.sqrt(self._scales(state.variance, layout)), jax.scipy.stats
        if self.dof is None:
            return stats.norm.logpdf(noise, 0, sd) + _LOG_ROOT_TWO_PI
        return stats.t.logpdf(noise, self.dof, 0, sd) + _LOG_ROOT_TWO_PI

    def log_constant(self, data: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return self.link.log_slope(data) - _LOG_ROOT_TWO_PI

    def later(self, key: PRNGKeyArray, state: NoiseState, stored: Any, group: Any) -> Array:
        known = super().later(key, state, stored, group)
        if self.learnt is None or len(self.shape) == 1:
            return known
        gamma = jax.random.gamma(key, self.shape[-1, 0], known.shape)
        fresh = (self.rate[-1] * jnp.exp(state.level))[group] / jnp.maximum(
            gamma, 1 / _LARGEST_MULTIPLE
        )
        return jnp.where((stored >= len(self.shape)) & self.learnt[group], fresh, known)

    def observe(self, key: PRNGKeyArray, mean: Array, variance: Array) -> Array:
        if self.dof is None:
            return self.link.moved(mean, jnp.sqrt(variance) * jax.random.normal(key, mean.shape))
        return self.link.moved(mean, jnp.sqrt(variance) * jax.random.t(key, self.dof, mean.shape))

    def reported(self, variance: Any) -> tuple[str, Any, Any]:
        known = (
            np.ones(variance.shape[-1], bool) if self.learnt is None else ~np.asarray(self.learnt)
        )
        return "noise_sd", np.sqrt(variance), known
