"""The fitted model on a flat field of outputs: its mean, its spread and its draws."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics.units import root
from jaxmech.emulator.error.draws import ErrorDraws
from jaxmech.emulator.error.model import ErrorModel, Forecast
from jaxmech.emulator.error.row_variance import RowVariance
from jaxmech.emulator.lags.episodes import Episodes
from jaxmech.emulator.models.member import Member
from jaxmech.surrogate import scales
from jaxmech.surrogate.scales import Scale


class Field(eqx.Module):
    """A weighted stack of members and its error, both on the outputs' modelled `scale`."""

    members: tuple[Member, ...]
    weights: Float[Array, " members"]
    scale: Scale | None
    row_variance: RowVariance
    errors: ErrorModel
    draws: ErrorDraws

    def _stacked(self, paths: list[Array]) -> Array:
        return sum((w * path for w, path in zip(self.weights, paths, strict=True)), jnp.zeros(()))

    def paths(self, x: Float[Array, "M d"]) -> list[Array]:
        return [member.path(x) for member in self.members]

    def mean(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        """In the user's units."""
        return scales.inverse(self.scale, self._stacked(self.paths(x)))

    def trend(self, x: Float[Array, "M d"]) -> Array:
        """The part of the mean that learnt dynamics give, on the modelled scale."""
        return self._stacked([member.dynamic_path(x) for member in self.members])

    def forecast(self, x: Float[Array, "M d"], row_variance: Float[Array, " M"]) -> Forecast:
        paths = self.paths(x)
        mean, gaps = self._stacked(paths), []
        if len(paths) > 1:
            gaps = [root(w) * (path - mean) for w, path in zip(self.weights, paths, strict=True)]
        return Forecast(row_variance, scales.within_bounds(self.scale, mean), gaps)

    def select(self, columns: np.ndarray, episodes: Episodes) -> "Field":
        """The model of some columns, at a cost in proportion to them."""
        return Field(
            tuple(member.select(columns) for member in self.members),
            self.weights,
            self.scale and self.scale.select(columns),
            self.row_variance,
            self.errors.select(columns),
            self.draws.select(columns, episodes),
        )
