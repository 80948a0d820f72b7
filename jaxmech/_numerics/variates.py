"""Random numbers for programs that must compile quickly."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics.compiling import quick_jit

_TRIES = 10
GAMMA_NORMALS = 2 * _TRIES + 1


@quick_jit
def two_keys(key: PRNGKeyArray) -> tuple[Array, Array]:
    """`jax.random.split`, as one program that is not optimised."""
    first, second = jax.random.split(key)
    return first, second


def standard_normals(key: PRNGKeyArray, *shape: int) -> Array:
    """`jax.random.normal`, for variates that will be split among many users."""
    normals = jax.random.normal(key, shape)
    # XLA would copy their long formula into each user, but it never copies a division.
    return normals / jnp.where(jnp.isnan(normals), 2, 1)


def log_uniform(normals: Float[Array, "*batch 2"]) -> Float[Array, "*batch"]:
    """The logarithm of a uniform variate, from two normal ones."""
    return -(normals[..., 0] ** 2 + normals[..., 1] ** 2) / 2


def log_tail(normals: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The same from one normal variate each, by a formula that takes longer to compile."""
    return jnp.log(jax.lax.erfc(normals / 2**0.5) / 2)


def gamma(normals: Float[Array, "n g"], shape: Float[Array, " n"]) -> Float[Array, " n"]:
    """Gamma variates by Marsaglia and Tsang's method, each from `GAMMA_NORMALS` normal ones.

    `jax.random.gamma` takes a third of the chains' compile time. Each of the ten tries here passes
    over 95% of the time, so all fail less than once in 1e13.
    """
    log_uniforms = log_tail(normals[:, _TRIES:])
    x, small = normals[:, :_TRIES], shape < 1
    d = (shape + small)[:, None] - 1 / 3
    cube = jnp.maximum(1 + x / jnp.sqrt(9 * d), 0.0) ** 3
    passes = log_uniforms[:, 1:] < x**2 / 2 + d * (1 - cube + jnp.log(cube))
    first = jnp.argmax(passes, axis=1, keepdims=True)
    draws = jnp.take_along_axis(d * cube, first, axis=1)[:, 0]
    return draws * jnp.exp(small * log_uniforms[:, 0] / shape)
