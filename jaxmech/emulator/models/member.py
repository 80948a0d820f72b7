"""One model of the mean: a trend if there is one, and kriging of what it leaves."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics.units import at_columns
from jaxmech.emulator.models.base import Dynamics, Trend
from jaxmech.emulator.models.fidelity import Correction
from jaxmech.emulator.models.response import Response
from jaxmech.gp.kriging import AbstractKriging, krige
from jaxmech.surrogate import scales
from jaxmech.surrogate.scales import Power


class Member(Trend):
    """On its `scale`, a `trend` plus linear lags run free on the `values` that the trend leaves.

    Run free, the lags' mean is kriging. A cell on which all runs agree has no trend, so that
    kriging gives it exactly. Under a series that was never run there is nothing to krige.
    """

    dynamics: Dynamics | Response | Correction | None
    scale: Power | None
    trend: Trend | None
    varies: Bool[Array, "T S"] | None
    kriging: AbstractKriging | None  # pyright: ignore[reportIncompatibleVariableOverride]
    values: Float[Array, "N T S"] | None

    @classmethod
    def kriged(
        cls, kriging: AbstractKriging, values: Array, scale: Power | None = None
    ) -> "Member":
        return cls(None, scale, None, None, kriging, values)

    def trend_path(self, x: Float[Array, "M d"]) -> Array:
        if self.trend is None:
            return jnp.zeros(())
        path = self.trend.path(x)
        return path if self.varies is None else jnp.where(self.varies[None], path, 0)

    def dynamic_path(self, x: Float[Array, "M d"]) -> Array:
        """What the lag model need not explain. A trend with no `varies` is the lags' own drift."""
        if self.varies is None:
            return jnp.zeros(())
        return jnp.where(self.varies[None], scales.inverse(self.scale, self.trend_path(x)), 0)

    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        if self.kriging is None:
            return self.trend_path(x)
        return self.weighted_path(x, self.kriging.weights(x))

    def weighted_path(self, x: Float[Array, "M d"], weights: Float[Array, "M N"]) -> Array:
        assert self.values is not None
        return scales.inverse(self.scale, self.trend_path(x) + krige(weights, self.values))

    def select(self, columns: np.ndarray) -> "Member":
        parts = {name: getattr(self, name) for name in ("scale", "trend")}
        chosen = {name: part.select(columns) for name, part in parts.items() if part is not None}
        return dataclasses.replace(at_columns(self, columns, "varies", "values"), **chosen)
