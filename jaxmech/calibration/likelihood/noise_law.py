"""What the chains need of a noise model, once it has met its data."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech.calibration.likelihood.layout import ObservationLayout
from jaxmech.calibration.likelihood.links import AbstractLink

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


class Measured(NamedTuple):
    """What a noise model is shown of the data. `values` are NaN where there is no measurement."""

    layout: ObservationLayout
    values: Float[Array, "T S"]
    error_bars: Float[Array, "T S"] | None  # variances; NaN where there is none
    spread: Float[Array, " G"]  # the data's variance
    typical: Float[Array, " G"]  # the output's mean
    unknowns: int
    read_variance: Callable[[Any], Array]  # a user's, as one for each time or for each entry
    read_covariance: Callable[[Array], Array]  # a user's, as that of the flattened entries


class NoiseState(eqx.Module):
    """tau^2 by time and group, the log of a factor on its prior, and each entry's own precision."""

    variance: Float[Array, "n G"]
    level: Float[Array, " G"]
    weights: Float[Array, "T S"] | None


class Sums(NamedTuple):
    """One draw of the noise, and the count and the squares of the bias' standardised steps."""

    noise: Float[Array, "T S"]
    steps: Float[Array, "T G"]
    step_squares: Float[Array, "T G"]


class AbstractNoiseLaw(eqx.Module):
    """Given its state, the noise is Gaussian on the `link`'s scale, or nearly so."""

    link: AbstractVar[AbstractLink]
    error_bars: AbstractVar[Float[Array, "T S"] | None]
    bias_scale: AbstractVar[Float[Array, " sites"] | None]
    root: AbstractVar[Float[Array, "entries entries"] | None]  # of a known covariance

    @property
    @abc.abstractmethod
    def is_gaussian(self) -> bool:
        """If so `draw` updates the state. If not, `log_weight` corrects the Gaussian density."""

    @property
    @abc.abstractmethod
    def is_even(self) -> bool:
        """Whether the entries of a group share one variance in each row."""

    @property
    @abc.abstractmethod
    def has_level(self) -> bool:
        """Whether a factor on all of a group's variances is loosely known."""

    @abc.abstractmethod
    def first(self, layout: ObservationLayout) -> NoiseState: ...

    @abc.abstractmethod
    def variances(self, state: NoiseState, layout: ObservationLayout) -> Float[Array, "T S"]: ...

    @abc.abstractmethod
    def step_variances(self, variance: Float[Array, "n G"]) -> Float[Array, "n G"]:
        """Of the bias, over one stored step."""

    @abc.abstractmethod
    def log_prior(self, state: NoiseState) -> Float[Array, ""]:
        """The density of log(variance) and the level, up to a constant."""

    @abc.abstractmethod
    def shifted(self, state: NoiseState, shift: Float[Array, " G"]) -> NoiseState:
        """With each group's variances multiplied by exp(shift), where they are unknown."""

    @abc.abstractmethod
    def profile(self, state: NoiseState) -> tuple[Float[Array, " G"], Float[Array, " G"]]:
        """Shape and rate of an inverse gamma on that factor, which the search integrates out."""

    @abc.abstractmethod
    def rescaled(self, state: NoiseState, factor: Float[Array, " G"]) -> NoiseState:
        """A state to start from, where the search found that factor."""

    @abc.abstractmethod
    def observe(self, key: PRNGKeyArray, mean: Array, variance: Array) -> Array:
        """New data about a mean, in the data's units."""

    @abc.abstractmethod
    def reported(self, variance: Any) -> tuple[str, Any, Any]:
        """The name and value in a summary of each group's typical variance, and which are known."""

    @abc.abstractmethod
    def log_densities(self, state: NoiseState, layout: ObservationLayout, noise: Array) -> Array:
        """Of each measurement given its noise on the link's scale, less the `log_constant`."""

    @abc.abstractmethod
    def log_constant(self, data: Float[Array, "T S"]) -> Float[Array, "T S"]: ...

    def later(self, key: PRNGKeyArray, state: NoiseState, stored: Any, group: Any) -> Array:
        """The variance of new measurements, at these stored times and in these groups."""
        return state.variance[jnp.minimum(stored, len(state.variance) - 1), group]

    def scaled(self, normals: Float[Array, "T S"], variances: Array) -> Float[Array, "T S"]:
        """Gaussian noise, from standard normal variates."""
        if self.root is None:
            return normals * jnp.sqrt(variances)
        return (self.root @ normals.ravel()).reshape(normals.shape)

    def draw(
        self, key: PRNGKeyArray, state: NoiseState, layout: ObservationLayout, sums: Sums
    ) -> NoiseState:
        return state

    def log_weight(
        self, state: NoiseState, layout: ObservationLayout, noise: Array
    ) -> Float[Array, ""]:
        """The log of the true density of the data over the Gaussian one."""
        return jnp.zeros(())

    def standardised(
        self, state: NoiseState, layout: ObservationLayout, noise: Array
    ) -> Float[Array, "T S"]:
        return noise / jnp.sqrt(self.variances(state, layout))
