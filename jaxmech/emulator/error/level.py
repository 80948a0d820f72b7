"""How the size of an error follows the level of the output."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics.platforms import map_each
from jaxmech._numerics.units import Real, at_columns, mean_over_runs, positive

# Powers and floors to choose among: from errors of one size, through Poisson's, to relative ones.
_LAWS = np.array(
    [[0, 1], [0.25, 0.3], [0.5, 0.3], [0.5, 0.05], [0.75, 0.1], [1, 0.3], [1, 0.1], [1, 0.02]]
)


class Level(eqx.Module):
    """The factor (floor^2 + (mean / typical)^2)^power on a variance, for each time and output."""

    typical: Float[Array, "T S"]
    power: Float[Array, " S"]
    floor: Float[Array, ""]

    @classmethod
    def flat(cls, y: Float[Array, "N T S"], real: Real = None) -> "Level":
        """No dependence yet, about each cell's root mean square."""
        typical = positive(jnp.sqrt(mean_over_runs(jnp.square, y, real)))
        return cls(typical, jnp.zeros(y.shape[2]), jnp.ones(()))

    def factor(self, mean: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return (self.floor**2 + (mean / self.typical) ** 2) ** self.power[None]

    def fitted(
        self, errors: Array, means: Array, used: Bool[Array, " n"], cells: Array, follows: Array
    ) -> "Level":
        """The likeliest law for Laplace errors (n, cells), in the outputs that may `follow` one."""
        ratios = (means / self.typical.ravel()[cells][None]) ** 2
        share = used / jnp.maximum(used.sum(), 1)
        counted = follows[cells % len(follows)] & (share @ jnp.abs(errors) > 0)

        def deviance(law: Array) -> Array:
            log_sd = law[0] / 2 * jnp.log(law[1] ** 2 + ratios)
            scale = share @ (jnp.abs(errors) * jnp.exp(-log_sd))
            return jnp.sum(jnp.log(positive(scale)) + share @ log_sd, where=counted)

        power, floor = jnp.asarray(_LAWS)[jnp.argmin(map_each(deviance, jnp.asarray(_LAWS)))]
        return Level(self.typical, power * follows, floor)

    def select(self, columns: np.ndarray) -> "Level":
        return at_columns(self, columns, "typical", "power")
