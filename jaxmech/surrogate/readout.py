"""From the columns that are modelled to the outputs that are asked for."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmech._numerics.units import positive, root


class Readout(eqx.Module):
    """Each output is `offset` plus a weighted sum of modelled columns, the nearest first.

    A constant cell has no weight, and a masked one has a NaN offset. `spread` is the error of
    interpolating between locations.
    """

    columns: Int[Array, "n k"]
    weights: Float[Array, "n k"]
    offset: Float[Array, "#T n"]
    spread: Float[Array, "#T n"]

    @classmethod
    def of(cls, modelled: np.ndarray, offset: Float[Array, "T n"]) -> "Readout":
        """The whole field, of which the cells flagged as `modelled` are the columns."""
        columns = np.maximum(np.cumsum(modelled) - 1, 0)[:, None]
        parts = columns, modelled[:, None].astype(float), offset, np.zeros(offset.shape)
        return cls(*(jnp.asarray(part) for part in parts))

    def _summed(self, values: Float[Array, "M T S"]) -> Float[Array, "M T n"]:
        return jnp.sum(values[..., self.columns] * self.weights[None, None], axis=-1)

    def linear(self, values: Float[Array, "M T S"]) -> Float[Array, "M T n"]:
        """The weighted sums, and NaN where masked."""
        return self._summed(values) + 0 * self.offset[None]

    def mean(self, values: Float[Array, "M T S"]) -> Float[Array, "M T n"]:
        return self.linear(values) + self.offset[None]

    @property
    def main_columns(self) -> Int[Array, " n"]:
        """The column that weighs most in each output."""
        heaviest = jnp.argmax(jnp.abs(self.weights), axis=1, keepdims=True)
        return jnp.take_along_axis(self.columns, heaviest, axis=1)[:, 0]

    def std(self, std: Float[Array, "M T S"], between: Array) -> Float[Array, "M T n"]:
        """Neighbouring columns are taken to err together. `between` is the interpolation's sd."""
        return root(self._summed(std) ** 2 + between**2)

    def errors(self, std: Array, errors: Array) -> Array:
        """The columns' errors, which have that standard deviation, carried to the outputs."""
        return jnp.abs(self.linear(std)) * (errors / positive(std))[..., self.main_columns]

    def at(self, cells: Array, weights: Float[Array, "n k"], spread: Array) -> "Readout":
        """Weighted sums of the cells of a whole field."""
        offset = jnp.where(weights[None] == 0, 0, self.offset[:, cells] * weights[None]).sum(-1)
        return Readout(self.columns[cells, 0], self.weights[cells, 0] * weights, offset, spread)

    def rows(self, outputs: np.ndarray) -> "Readout":
        parts = self.columns[outputs], self.weights[outputs]
        return Readout(*parts, self.offset[:, outputs], self.spread[:, outputs])
