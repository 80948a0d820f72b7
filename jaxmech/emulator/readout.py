"""From the columns that are modelled to the outputs that are asked for."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmech.emulator.error.model import root


class Readout(eqx.Module):
    """Each output is `offset` plus a weighted sum of modelled columns, the nearest first.

    A constant cell has no weight, and a masked one has a NaN offset. `spread` is the error of
    interpolating between locations.
    """

    columns: Int[Array, "n k"]
    weights: Float[Array, "n k"]
    offset: Float[Array, "T n"]
    spread: Float[Array, "T n"]

    @classmethod
    def of(cls, modelled: np.ndarray, offset: np.ndarray) -> "Readout":
        """The whole field, of which the cells flagged as `modelled` are the columns."""
        columns = np.maximum(np.cumsum(modelled) - 1, 0)[:, None]
        parts = columns, modelled[:, None].astype(float), offset, np.zeros_like(offset)
        return cls(*(jnp.asarray(part) for part in parts))

    def linear(self, values: Float[Array, "M T S"]) -> Float[Array, "M T n"]:
        """The weighted sums, and NaN where masked."""
        summed = jnp.sum(values[..., self.columns] * self.weights[None, None], axis=-1)
        return summed + 0 * self.offset[None]

    def mean(self, values: Float[Array, "M T S"]) -> Float[Array, "M T n"]:
        return self.linear(values) + self.offset[None]

    def std(self, std: Float[Array, "M T S"]) -> Float[Array, "M T n"]:
        """Neighbouring columns are taken to err together."""
        return root(self.linear(std) ** 2 + self.spread[None] ** 2) + 0 * self.offset[None]

    def errors(self, std: Array, unit_errors: Array, normals: Float[Array, "M n"]) -> Array:
        """A draw with that standard deviation."""
        carried = jnp.abs(self.linear(std)) * unit_errors[..., self.columns[:, 0]]
        return carried + self.spread[None] * normals[:, None]

    def at(self, cells: Array, weights: Float[Array, "n k"], spread: Array) -> "Readout":
        """Weighted sums of the cells of a whole field."""
        offset = jnp.where(weights[None] == 0, 0, self.offset[:, cells] * weights[None]).sum(-1)
        return Readout(self.columns[cells, 0], self.weights[cells, 0] * weights, offset, spread)
