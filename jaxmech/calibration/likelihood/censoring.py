"""Readings that are known only to lie between two limits.

Each is imputed, as the quantile at a standard normal `score` of a normal law that is cut off at its
limits. Held so, and not by its value, an imputed reading follows the inputs and does not pin them.
"""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jaxtyping import Array, Bool, Float

_FAR = 1e10  # sds, which stand for an open end
_LEAST_SHARE = 1e-15


class Interval(eqx.Module):
    """A standard normal between `low` and `high`, mirrored by `sign` into the lower tail."""

    low: Float[Array, "T S"]
    high: Float[Array, "T S"]
    sign: Float[Array, "T S"]

    @property
    def log_mass(self) -> Float[Array, "T S"]:
        below = log_ndtr(self.high)
        return below + jnp.log(-jnp.expm1(log_ndtr(self.low) - below))

    def quantile(self, score: Array) -> Float[Array, "T S"]:
        share = ndtr(self.low) + ndtr(self.sign * score) * jnp.exp(self.log_mass)
        quantile = ndtri(jnp.clip(share, 1e-300, 1 - _LEAST_SHARE))
        return self.sign * jnp.clip(quantile, self.low, self.high)

    def score(self, quantile: Array) -> Float[Array, "T S"]:
        """The inverse of `quantile`."""
        up_to = lambda end: jnp.exp(log_ndtr(end) - self.log_mass)
        share = up_to(self.sign * quantile) - up_to(self.low)
        return self.sign * ndtri(jnp.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE))


class Limits(eqx.Module):
    """Each censored entry's limits less its stand-in in the data. An open end is infinite."""

    censored: Bool[Array, "T S"]
    lower: Float[Array, "T S"]
    upper: Float[Array, "T S"]

    def interval(self, residual: Array, sd: Array) -> Interval:
        """Where the true residual lies, in sds, given that of the stand-in."""

        def standardised(end: Array, otherwise: float) -> Array:
            closed = self.censored & jnp.isfinite(end)
            return jnp.where(closed, (residual + jnp.where(closed, end, 0)) / sd, otherwise)

        low, high = standardised(self.lower, -_FAR), standardised(self.upper, _FAR)
        sign = jnp.where(low + high > 0, -1.0, 1.0)
        return Interval(
            jnp.minimum(sign * low, sign * high), jnp.maximum(sign * low, sign * high), sign
        )

    def imputed(self, residual: Array, sd: Array, scores: Array) -> tuple[Array, Float[Array, ""]]:
        """The residual at these scores, and the log of its Jacobian over the scores' density."""
        interval = self.interval(residual, sd)
        quantile = interval.quantile(scores)
        log_jacobian = jnp.log(sd) + interval.log_mass + quantile**2 / 2
        return (
            jnp.where(self.censored, sd * quantile, residual),
            jnp.sum(log_jacobian, where=self.censored),
        )
