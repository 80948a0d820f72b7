"""The scale on which the emulator's error, the bias and the noise add to the output."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

_FLOOR = 0.02  # of a measurement
_LEAST_COUNT = 1e-9


class AbstractLink(eqx.Module):
    @abc.abstractmethod
    def forward(self, y: Float[Array, "T S"]) -> Float[Array, "T S"]: ...

    @abc.abstractmethod
    def inverse(self, linked: Float[Array, "T S"]) -> Float[Array, "T S"]: ...

    @abc.abstractmethod
    def moved(self, y: Array, shift: Array) -> Array:
        """Outputs of any shape, shifted on this scale."""

    def log_slope(self, linked: Float[Array, "T S"]) -> Array:
        """Of `forward`, at a measurement."""
        return jnp.zeros_like(linked)

    def moved_by(self, linked: Float[Array, "T S"], shift: Array) -> Float[Array, "T S"]:
        """What a shift on this scale comes to in the output's units."""
        return self.inverse(linked + shift) - self.inverse(linked)


class IdentityLink(AbstractLink):
    def forward(self, y: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return y

    def inverse(self, linked: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return linked

    def moved(self, y: Array, shift: Array) -> Array:
        return y + shift

    def moved_by(self, linked: Float[Array, "T S"], shift: Array) -> Float[Array, "T S"]:
        return shift


class LogLink(AbstractLink):
    """log(y / floor), which goes on straight below one so that an output of zero stays in reach."""

    floor: Float[Array, "T S"]

    @classmethod
    def below(cls, measured: Float[Array, "T S"]) -> "LogLink":
        """With floors far below the measurements, and of their sign. NaN is no measurement."""
        typical = jnp.nanquantile(measured, 0.5, axis=0, keepdims=True, method="higher")
        return cls(
            _FLOOR * jnp.where(jnp.isnan(measured), jnp.nan_to_num(typical, nan=1), measured)
        )

    def forward(self, y: Float[Array, "T S"]) -> Float[Array, "T S"]:
        ratio = y / self.floor
        return jnp.where(ratio > 1, jnp.log(jnp.maximum(ratio, 1)), ratio - 1)

    def inverse(self, linked: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return self.floor * jnp.where(linked > 0, jnp.exp(linked), jnp.maximum(linked + 1, 0))

    def moved(self, y: Array, shift: Array) -> Array:
        return y * jnp.exp(shift)

    def log_slope(self, linked: Float[Array, "T S"]) -> Array:
        return -linked - jnp.log(jnp.abs(self.floor))


class RootLink(AbstractLink):
    """The square root, on which a Poisson count has nearly one variance at any mean."""

    def forward(self, y: Array) -> Array:
        return jnp.sqrt(jnp.maximum(y, 0) + _LEAST_COUNT)

    def inverse(self, linked: Array) -> Array:
        return linked**2

    def moved(self, y: Array, shift: Array) -> Array:
        return (self.forward(y) + shift) ** 2
