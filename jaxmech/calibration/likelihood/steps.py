"""The law of a bias in time: u_t = exp(log_decay_t) u_(t-1) + N(0, variance_t)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech._numerics.platforms import recurrence


class Steps(NamedTuple):
    """For each row, and each group or site. The first row is the start. A walk has no decay."""

    variance: Float[Array, "T k"]
    log_decay: Float[Array, "T k"] | None = None

    def of_sites(self, group: Array) -> "Steps":
        return jax.tree.map(lambda part: part[:, group], self)

    def accumulate(self, innovations: Float[Array, "T k"], power: int = 1) -> Float[Array, "T k"]:
        """The path that these innovations give."""
        if self.log_decay is None:
            return jnp.cumsum(innovations, axis=0)
        return recurrence(jnp.exp(power * self.log_decay), innovations)

    @property
    def marginal_variance(self) -> Float[Array, "T k"]:
        return self.accumulate(self.variance, 2)
