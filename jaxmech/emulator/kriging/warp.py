"""Monotone warps that carry each input's range in the design to the unit interval."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

_NEAREST_POLE = 0.02  # of the way from the pole to the design's lower end
_FARTHEST_CURVE = 0.5  # ranges outside the design, beyond which the warp is a straight line


def exprel(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """(exp(z) - 1) / z, with its limit and its gradient at zero."""
    small = jnp.abs(z) < 1e-5
    safe = jnp.where(small, 1.0, z)
    return jnp.where(small, 1 + z / 2, jnp.expm1(safe) / safe)


class Warp(eqx.Module):
    """The Box-Cox curve (u + offset)^power of each input's position u within the design.

    A power of one is a straight line, a power of zero is log1p(u / offset), and a power above one
    bends the other way.
    """

    low: Float[Array, " d"]
    span: Float[Array, " d"]
    offset: Float[Array, " d"]
    power: Float[Array, " d"]

    @classmethod
    def straight(cls, x: Float[Array, "N d"]) -> "Warp":
        """The unbent warp. Its pole is at zero for a positive input, as most rates need."""
        low, span = x.min(axis=0), jnp.ptp(x, axis=0)
        span = jnp.where(span > 0, span, jnp.where(low == 0, 1.0, jnp.abs(low)))
        offset = jnp.where(low > 0, jnp.clip(low / span, 1e-9, 1), jnp.where(low == 0, 0.02, 1.0))
        return cls(low, span, offset, jnp.ones_like(low))

    def bent(self, bend: Float[Array, " d"], shift: Float[Array, " d"] | float = 0.0) -> "Warp":
        """This warp with a learnt `bend` (0 is straight, about 1 a logarithm) and a moved pole."""
        offset = self.offset * jnp.exp(shift)
        width = jnp.log1p(1 / offset)
        return Warp(self.low, self.span, offset, 1 - bend * jnp.maximum(width, 2) / width)

    def evening_bend(self, x: Float[Array, "N d"]) -> Float[Array, " d"]:
        """Of a few bends, the one that spreads the design most evenly: a start for the search."""
        bends = jnp.array([0.0, 0.5, 1.0])
        imbalance = [(self.bent(jnp.full(x.shape[1], b))(x) - 0.5).mean(axis=0) for b in bends]
        return bends[jnp.argmin(jnp.abs(jnp.stack(imbalance)), axis=0)]

    def position(self, x: Float[Array, "M d"]) -> Float[Array, "M d"]:
        """0 at the design's lower end and 1 at its upper end, with no bend."""
        return (x - self.low[None]) / self.span[None]

    def __call__(self, x: Float[Array, "M d"]) -> Float[Array, "M d"]:
        offset, power, u = self.offset[None], self.power[None], self.position(x)
        lowest = -jnp.minimum((1 - _NEAREST_POLE) * offset, _FARTHEST_CURVE)
        curved = jnp.clip(u, lowest, 1 + _FARTHEST_CURVE)
        log, width = jnp.log1p(curved / offset), jnp.log1p(1 / offset)
        return log * exprel(power * log) / (width * exprel(power * width)) + (u - curved)
