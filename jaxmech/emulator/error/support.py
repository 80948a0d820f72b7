"""How a series compares with those that the runs had."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmech._numerics.units import positive, root
from jaxmech.emulator.models.memories import SPANS
from jaxmech.emulator.models.response import fading

_NEW = 0.3  # of the channels' spread, at which a series counts as wholly new
_FORGETTING = 0.98


class Exposure(NamedTuple):
    """At each time: how unusual the series has been, whether it is new, and by how many ranges it,
    or its length, has gone beyond the runs'.
    """

    unusual: Float[Array, " T"]
    new: Float[Array, " T"]
    excess: Float[Array, " T"]
    overtime: Float[Array, " T"]


def _averages(u: Float[Array, "T k"], centre: Array) -> Float[Array, "T spans k"]:
    u = u - centre[None]
    return jnp.concatenate([u[:, None], fading(u, SPANS)], axis=1)


class Support(eqx.Module):
    """The range and spread of each channel and its averages; and the series, if they were few."""

    centre: Float[Array, " k"]
    low: Float[Array, "spans k"]
    high: Float[Array, "spans k"]
    spread: Float[Array, "spans k"]
    series: Float[Array, "few T k"]

    @classmethod
    def of(cls, u: Float[Array, "N T k"], series: Array) -> "Support":
        centre = jnp.where(jnp.ptp(u, axis=(0, 1)) > 0, u.mean(axis=(0, 1)), u[0, 0])
        seen = jax.vmap(_averages, (0, None))(u, centre)
        return cls(centre, seen.min((0, 1)), seen.max((0, 1)), seen.std((0, 1)), series)

    @property
    def times(self) -> int:
        return self.series.shape[-2]

    def _beyond(self, averages: Array) -> Float[Array, "T k"]:
        """In ranges of the average, or in a quarter of the channel's own if that is more."""
        span = jnp.maximum(self.high - self.low, (self.high - self.low)[:1] / 4)
        span = jnp.where(span > 0, span, 1e-3 * positive(jnp.abs(self.centre))[None])
        gaps = jnp.maximum(averages - self.high[None], self.low[None] - averages) / span[None]
        return jnp.clip(gaps, 0, 10).max(axis=1)

    def exposure(self, u: Float[Array, "T k"]) -> Exposure:
        averages, steps = _averages(u, self.centre), jnp.arange(len(u))
        unusual = jnp.mean((averages / positive(self.spread)[None]) ** 2, axis=(1, 2))

        def fade(before: Array, now: Array) -> tuple[Array, Array]:
            return (now := jnp.maximum(_FORGETTING * before, now)), now

        excess = jax.lax.scan(fade, jnp.zeros(()), self._beyond(averages).max(axis=1))[1]
        new = jnp.ones(len(u))
        if len(self.series):
            shared = min(len(u), self.times)
            gaps = (u[None, :shared] - self.series[:, :shared]) / positive(self.spread[:1])[None]
            gaps = jax.lax.cummax(root(jnp.mean(gaps**2, axis=2)), axis=1).min(axis=0)
            new = new.at[:shared].set(jnp.minimum(gaps / _NEW, 1))
        return Exposure(unusual, new, excess, jnp.maximum((steps + 1) / self.times - 1, 0))

    def most_beyond(self, u: Float[Array, "series T k"]) -> Float[Array, " k"]:
        return jax.vmap(lambda own: self._beyond(_averages(own, self.centre)))(u).max(axis=(0, 1))

    def is_untested(self, u: Float[Array, "series T k"]) -> Bool[Array, ""]:
        """Whether any leaves the runs' `series`, where those were too few to hold one out."""
        new = jax.vmap(self.exposure)(u[:, : self.times]).new
        return jnp.any(new == 1) & (len(self.series) > 0)
