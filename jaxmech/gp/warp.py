"""Monotone warps that carry each input's range in the design to the unit interval."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmech._numerics.units import Real

_DECADES, _FURTHEST = 0.02, 1e-9  # the least input over the span; and a new one over the least
_FLATTEST, _STEEPEST = 0.1, 30.0  # slopes outside the design; the unbent warp's is one


def exprel(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """(exp(z) - 1) / z, with its limit and its gradient at zero."""
    small = jnp.abs(z) < 1e-5
    safe = jnp.where(small, 1.0, z)
    return jnp.where(small, 1 + z / 2, jnp.expm1(safe) / safe)


class Warp(eqx.Module):
    """The Box-Cox curve (u + offset)^power of each input's position u within the design.

    A power of one is a straight line, a power of zero is log1p(u / offset), and a power above one
    bends the other way. Outside the design the curve goes on straight, and so never nears its pole;
    but below runs that spread evenly over `decades` it keeps to the curve, or all below were one.
    """

    low: Float[Array, " d"]
    span: Float[Array, " d"]
    offset: Float[Array, " d"]
    power: Float[Array, " d"]
    decades: Bool[Array, " d"] | None = None

    @classmethod
    def straight(cls, x: Float[Array, "N d"]) -> "Warp":
        """The unbent warp. Its pole is at zero for a positive input, as most rates need."""
        low, span = x.min(axis=0), jnp.ptp(x, axis=0)
        span = jnp.where(span > 0, span, jnp.where(low == 0, 1.0, jnp.abs(low)))
        offset = jnp.where(low > 0, jnp.clip(low / span, 1e-9, 1), jnp.where(low == 0, 0.02, 1.0))
        middle = jnp.log1p((x - low[None]) / (span * offset)[None]).mean(axis=0) / jnp.log1p(
            1 / offset
        )
        return cls(low, span, offset, jnp.ones_like(low), (offset < _DECADES) & (middle < 0.65))

    @classmethod
    def even(cls, x: Float[Array, "N d"], real: Real = None) -> "Warp":
        """The warp under which the runs are most evenly spread."""
        straight = cls.straight(x)
        return straight.bent(straight.evening_bend(x, real))

    def bent(self, bend: Float[Array, " d"]) -> "Warp":
        """This warp with a learnt `bend`: 0 is straight, and about 1 a logarithm."""
        width = jnp.log1p(1 / self.offset)
        return Warp(
            self.low, self.span, self.offset, 1 - bend * jnp.maximum(width, 2) / width, self.decades
        )

    def evening_bend(self, x: Float[Array, "N d"], real: Real = None) -> Float[Array, " d"]:
        """Of a few bends, the one that spreads the design most evenly: a start for the search."""
        bends = jnp.array([0.0, 0.5, 1.0])
        warped = jax.vmap(lambda bend: self.bent(jnp.full(x.shape[1], bend))(x))(bends)
        centres = jnp.average(warped, axis=1, weights=None if real is None else 1.0 * real)
        # The second term keeps rounding from bending an input that has only two values.
        return bends[jnp.argmin(jnp.abs(centres - 0.5) + 1e-9 * bends[:, None], axis=0)]

    def position(self, x: Float[Array, "M d"]) -> Float[Array, "M d"]:
        """0 at the design's lower end and 1 at its upper end, with no bend."""
        return (x - self.low[None]) / self.span[None]

    def __call__(self, x: Float[Array, "M d"]) -> Float[Array, "M d"]:
        offset, power, u = self.offset[None], self.power[None], self.position(x)
        least = 0 if self.decades is None else (_FURTHEST - 1) * offset * self.decades[None]
        # `clip` would halve the slope at the ends.
        inside = jnp.where(u < least, least, jnp.where(u > 1, 1, u))
        log, width = jnp.log1p(inside / offset), jnp.log1p(1 / offset)
        height = width * exprel(power * width)
        slope = jnp.exp((power - 1) * log) / (offset * height)
        return jnp.maximum(log * exprel(power * log) / height, -3) + (u - inside) * jnp.clip(
            slope, _FLATTEST, _STEEPEST
        )
