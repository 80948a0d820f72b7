"""Quantiles of Student's t, which JAX lacks."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, ndtri
from jaxtyping import Array

from jaxmech import checks

_NEARLY_NORMAL = 300.0


def half_width(level: Any, dof: Array) -> Array:
    """The t with P(|T| < t) = level, for each number of degrees of freedom; inf is the normal."""
    if checks.found((level <= 0) | (level >= 1) | (level != level)):
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, but it is {level}.")
    return _half_width(jnp.asarray(1 - level, dof.dtype), jax.lax.stop_gradient(dof))


@jax.jit
def _half_width(tails: Array, dof: Array) -> Array:
    z = -ndtri(tails / 2)
    terms = (  # Fisher's expansion in 1 / dof: Abramowitz and Stegun, 26.7.5
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    expansion = z + sum(term / dof ** (k + 1) for k, term in enumerate(terms))
    small = jnp.minimum(dof, _NEARLY_NORMAL)

    def halve(k: Array, log_t: Array) -> Array:
        beyond = betainc(small / 2, 0.5, small / (small + jnp.exp(2 * log_t)))
        return log_t + jnp.where(beyond > tails, 1, -1) * 40 * 0.5 ** k.astype(dof.dtype)

    bisected = jnp.exp(jax.lax.fori_loop(jnp.int32(0), jnp.int32(56), halve, jnp.zeros_like(dof)))
    return jnp.where(dof > _NEARLY_NORMAL, expansion, bisected)
