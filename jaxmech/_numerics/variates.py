"""Random numbers for programs that must compile quickly."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxmech._numerics.compiling import quick_jit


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
