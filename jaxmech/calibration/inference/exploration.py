"""Where runs should go, so that an early posterior loses no mode and no end of a ridge."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.inference.chains import Tuning
from jaxmech.surrogate.matching import InputMap

_WIDER = 1.6  # the most that a draw's distance from its mode is stretched


@quick_jit
def exploring(
    key: PRNGKeyArray, inputs: InputMap, tuning: Tuning, positions: Float[Array, "chains draws p"]
) -> tuple[Array, Array, Array]:
    """Inputs a little wider than the draws, inputs about the open modes, and if any is open."""
    geometry, rivals, keys = tuning.geometry, tuning.rivals, jax.random.split(key, 3)
    draws = positions.reshape(-1, positions.shape[2])
    centres = geometry.modes[jax.vmap(geometry.nearest, (0, None))(draws, geometry.whitener)]
    stretch = jax.random.uniform(keys[0], (len(draws), 1), minval=1, maxval=_WIDER)
    wider, others, is_open = centres + stretch * (draws - centres), draws, jnp.array(False)
    if rivals is not None:  # which files of version 1 and 2 lack
        which = jax.random.categorical(keys[1], jnp.log(rivals.open + 1e-30), shape=(len(draws),))
        shifts = rivals.scales[which] @ jax.random.normal(keys[2], (*draws.shape, 1))
        others, is_open = rivals.positions[which] + shifts[..., 0], rivals.open.any()
    both = jnp.stack([wider, others])
    both = inputs.in_prior_order(jnp.where(inputs.allows(both)[..., None], both, draws[None]))
    return *both.reshape(2, *positions.shape[:2], -1), is_open
