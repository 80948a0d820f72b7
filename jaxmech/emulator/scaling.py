"""The units in which outputs are compared with one another."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

FEW_OUTPUTS = 16
_RESOLUTION = 1e-6


def positive(scale: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A scale that is safe to divide by: one stands in for zero."""
    return jnp.where(scale > 0, scale, 1.0)


def column_scale(y: Float[Array, "N T S"]) -> Float[Array, " S"]:
    """A unit for each output.

    A few outputs may be different quantities, so each gets its own spread. Many are taken for a
    field, whose quiet cells should not count as much as its lively ones.
    """
    # Differences from one run's start are exactly zero in a constant column.
    spread = jnp.std(y - y[:1, :1], axis=(0, 1))
    if y.shape[2] > FEW_OUTPUTS:
        spread = jnp.maximum(spread, jnp.sqrt(jnp.mean(spread**2)))
    return positive(spread)


def lively(y: Float[Array, "N T S"], unit: Float[Array, " S"]) -> Bool[Array, "T S"]:
    """The cells that vary between runs by more than a solver's rounding."""
    return jnp.ptp(y, axis=0) > _RESOLUTION * unit[None]
