"""The emulator's error over times and locations: patterns whose size follows the inputs."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class EmulatorError(eqx.Module):
    """A Gaussian error of covariance L' L + diag(remainder), for L the `loadings` times `sizes`.

    The loadings suit inputs at which the emulator's `_error_scale` is `typical`. The first
    `like_inputs` of them look like a change of the inputs. The data can show how large the others
    are. So where that `is_in_doubt`, their variance has a log-normal factor of sd one: else the
    size of the residuals would pass for evidence of how far the inputs lie from the runs.
    """

    loadings: Float[Array, "rank T S"]
    remainder: Float[Array, "T S"]
    typical: Float[Array, ""] | None = None  # None if the sizes never change
    like_inputs: int = eqx.field(static=True, default=0)
    is_in_doubt: bool = eqx.field(static=True, default=False)

    @classmethod
    def zero(cls, shape: tuple[int, ...]) -> "EmulatorError":
        return cls(jnp.zeros((0, *shape)), jnp.zeros(shape))

    @property
    def rank(self) -> int:
        return self.loadings.shape[-3]

    def sizes(self, scale: Any, log_error: Array | None) -> Float[Array, " rank"]:
        """At inputs of this `scale`. `log_error` is the log of that times the factor."""
        others = scale if log_error is None else jnp.exp(log_error)
        return jnp.sqrt(jnp.where(np.arange(self.rank) < self.like_inputs, scale, others))

    def log_prior(self, scale: Any, log_error: Array | None) -> Any:
        return 0.0 if log_error is None else -((log_error - jnp.log(scale)) ** 2) / 2
