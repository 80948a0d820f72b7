"""The region of inputs that the training runs span."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import Real
from jaxmech.data.inputs import Levels, Names
from jaxmech.gp.warp import Warp

_FAR = 0.5  # ranges beyond the design, from which there is a warning


class Design(eqx.Module):
    """The inputs' names and extent. Only the inputs in `used` are seen by the model.

    The `runs` are padded, and None in files of version 1 and 2.
    """

    warp: Warp
    constant: Bool[Array, " d"]
    names: tuple[str, ...] | None = eqx.field(static=True)
    used: tuple[int, ...] = eqx.field(static=True)
    levels: Levels | None = eqx.field(static=True)
    runs: Float[Array, "size d"] | None = None

    @classmethod
    def of(
        cls, x: Array, real: Any, names: Names | None, used: tuple[int, ...], levels: Levels | None
    ) -> "Design":
        """Of runs at `x`, of which the `real` ones are evenly spread."""
        warp, constant = _extent(x, real)
        return cls(warp, constant, names, used, levels, x)

    @property
    def sources(self) -> tuple[int, ...]:
        """The input behind each modelled column. A category has one a level, or one for two."""
        counts = [len(self.levels[j] or "") if self.levels else 0 for j in self.used]
        return tuple(
            j for j, n in zip(self.used, counts, strict=True) for _ in range(n if n > 2 else 1)
        )

    @property
    def extent(self) -> Float[Array, "2 d"]:
        return jnp.stack([self.warp.low, self.warp.low + self.warp.span * ~self.constant])

    def modelled(self, x: Float[Array, "M d"]) -> Float[Array, "M used"]:
        sources = np.array(self.sources)
        if np.array_equal(sources, np.arange(x.shape[1])):
            return x
        spread = np.bincount(sources)[sources] > 1
        level = np.array([np.sum(sources[:k] == j) for k, j in enumerate(sources)])
        return jnp.where(spread[None], x[:, sources] == level[None], x[:, sources])

    def beyond(self, x: Float[Array, "M d"]) -> Float[Array, "M d"]:
        """How many ranges each input is outside the design; one at least if it never varied."""
        moved = self.constant[None] & (jnp.abs(self.warp.position(x)) > 1e-6)
        return jnp.maximum(jnp.abs(self.warp(x) - 0.5) - 0.5, moved)

    def far(self, x: Float[Array, "M d"]) -> Bool[Array, "M d"]:
        return self.beyond(x) > _FAR


@quick_jit
def _extent(x: Float[Array, "N d"], real: Real) -> tuple[Warp, Array]:
    return Warp.even(x, real), jnp.ptp(x, axis=0) == 0
