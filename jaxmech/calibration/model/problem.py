"""What a calibration is about: the free inputs, the field data, and what predicts them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmech.calibration.mcmc.kernels import AbstractSampler
from jaxmech.calibration.model.likelihood import ResidualModel
from jaxmech.emulator.base import AbstractEmulator
from jaxmech.emulator.matching import InputMap

Indices = Int[Array | np.ndarray, " _"]

# Arrays of about this many numbers (64 MB) bound every batch and every stored field.
BUDGET = 2**23
_DIFFERENCE = 1e-4


class Sites(eqx.Module):
    """Where the columns of the flattened field data are, and which are ever observed.

    `cells` are their places in the simulator's flattened output; None if they lie between cells.
    """

    coordinates: Float[Array, "n k"]
    cells: Indices | None
    used: Indices
    total_cells: int = eqx.field(static=True)

    @property
    def unused(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.coordinates)), self.used)

    def source(self, emulator: AbstractEmulator, columns: Indices) -> AbstractEmulator:
        """The emulator, cut down to the given columns of the data."""
        columns = np.asarray(columns)
        if self.cells is None:
            return emulator.at_coordinates(self.coordinates[columns])
        cells = np.asarray(self.cells)[columns]
        return (
            emulator
            if np.array_equal(cells, np.arange(self.total_cells))
            else emulator.at_cells(cells)
        )


def flat_mean(source: AbstractEmulator, x: Float[Array, " d"]) -> Float[Array, "T S"]:
    return source.mean(x[None]).reshape(source.times, -1)


def flat_sample(
    key: PRNGKeyArray, source: AbstractEmulator, x: Array, n: int
) -> Float[Array, "n T S"]:
    return source.sample(key, x[None], n).reshape(n, source.times, -1)


class Problem(eqx.Module):
    """Everything that defines the posterior and its sampler, except the emulator.

    The first of the `models` is the one that the inputs are learnt under. The modular variant has
    a second, with the bias, which follows the inputs and never acts on them.
    """

    inputs: InputMap
    data: Float[Array, "T S"]  # zero where nothing is observed
    models: tuple[ResidualModel, ...]
    sampler: AbstractSampler
    error_rank: int = eqx.field(static=True)

    def emulate(
        self, source: AbstractEmulator, position: Float[Array, " p"]
    ) -> Float[Array, "T S"]:
        return flat_mean(source, self.inputs.arguments(position))

    def emulate_nearby(
        self, source: AbstractEmulator, position: Float[Array, " p"]
    ) -> tuple[Float[Array, "T S"], Float[Array, "p T S"]]:
        """The mean and its slopes. Differences serve any function, with derivatives or not."""
        offsets = _DIFFERENCE * jnp.eye(len(position) + 1, len(position), k=-1)
        means = jax.vmap(lambda w: self.emulate(source, w))(position[None] + offsets)
        slopes = (means[1:] - means[:1]) / _DIFFERENCE
        return means[0], jnp.where(jnp.isfinite(slopes), slopes, 0.0)

    def residual(self, mean: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return jnp.where(self.models[0].observed, self.data - mean, 0.0)


def map_in_batches(function: Callable, items: Any, cost: int, most: int = 256) -> Any:
    """Map over a leading axis, with as many items at once as the budget allows at `cost` each.

    The batch divides the number of items, so that `function` is compiled only once.
    """
    count = len(jax.tree.leaves(items)[0])
    limit = max(1, min(BUDGET // (4 * cost), most, count))
    batch = max(size for size in range(1, limit + 1) if count % size == 0)
    return jax.lax.map(function, items, batch_size=batch)
