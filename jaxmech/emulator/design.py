"""The region of inputs that the training runs span."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import Real
from jaxmech.data.inputs import Levels, Names
from jaxmech.gp.folds import filled_count
from jaxmech.gp.warp import Warp

_FAR = 0.5  # ranges beyond the design, from which there is a warning


class Design(eqx.Module):
    """The inputs' names and extent. Only the inputs in `used` are seen by the model."""

    warp: Warp
    constant: Bool[Array, " d"]
    names: tuple[str, ...] | None = eqx.field(static=True)
    used: tuple[int, ...] = eqx.field(static=True)
    levels: Levels | None = eqx.field(static=True)

    @classmethod
    def of(
        cls, x: Array, names: Names | None, used: tuple[int, ...], levels: Levels | None
    ) -> "Design":
        filled, real = x, None
        if not checks.is_traced(x):
            rows = np.pad(np.arange(len(x)), (0, filled_count(len(x)) - len(x)))
            filled, real = jax.device_put((np.asarray(x)[rows], np.arange(len(rows)) < len(x)))
        warp, constant = _extent(filled, real)
        return cls(warp, constant, names, used, levels)

    @property
    def sources(self) -> tuple[int, ...]:
        """The input behind each modelled column. A category has one a level, or one for two."""
        counts = [len(self.levels[j] or "") if self.levels else 0 for j in self.used]
        return tuple(
            j for j, n in zip(self.used, counts, strict=True) for _ in range(n if n > 2 else 1)
        )

    @property
    def extent(self) -> Float[Array, "2 d"]:
        xp = jnp if checks.holds_tracer(self) else np
        low, span, constant = map(xp.asarray, (self.warp.low, self.warp.span, self.constant))
        return jax.device_put(xp.stack([low, low + span * ~constant]))

    def modelled(self, x: Float[Array, "M d"]) -> Float[Array, "M used"]:
        sources = np.array(self.sources)
        if np.array_equal(sources, np.arange(x.shape[1])):
            return x
        spread = np.bincount(sources)[sources] > 1
        level = np.array([np.sum(sources[:k] == j) for k, j in enumerate(sources)])
        xp = jnp if checks.is_traced(x) else np
        chosen = xp.asarray(x)[:, sources]
        chosen = xp.where(spread[None], chosen == level[None], chosen) if spread.any() else chosen
        return jax.device_put(chosen) if xp is np else jnp.asarray(chosen)

    def beyond(self, x: Float[Array, "M d"]) -> Float[Array, "M d"]:
        """How many ranges each input is outside the design; one at least if it never varied."""
        moved = self.constant[None] & (jnp.abs(self.warp.position(x)) > 1e-6)
        return jnp.maximum(jnp.abs(self.warp(x) - 0.5) - 0.5, moved)

    def far(self, x: Float[Array, "M d"]) -> Bool[Array, "M d"]:
        return self.beyond(x) > _FAR

    def widen(self, row_variance: Float[Array, " M"], x: Float[Array, "M d"]) -> Float[Array, " M"]:
        """A kernel's variance levels off far from the runs, but the error does not."""
        excess = self.beyond(x).max(axis=1)
        return row_variance * (1 + excess) ** 2 + excess**2

    def warn_if_far(self, x: Float[Array, "M d"], far: Bool[Array, "M d"]) -> None:
        if checks.is_traced(far) or not far.is_fully_addressable:
            return
        rows, columns = np.nonzero(np.asarray(far))
        if len(rows):
            which = self.names[columns[0]] if self.names else f"input {columns[0]}"
            checks.warn(
                f"{len(set(rows))} of the {len(x)} rows of `x` lie far outside the design, first "
                f"row {rows[0]} with {which} = {np.asarray(x)[rows[0], columns[0]]:.4g}. Their "
                "intervals are widened, but only more runs there can make them trustworthy."
            )


@quick_jit
def _extent(x: Float[Array, "N d"], real: Real) -> tuple[Warp, Array]:
    return Warp.even(x, real), jnp.ptp(x, axis=0) == 0
