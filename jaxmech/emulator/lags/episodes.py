"""Episodes: the data of each time cut into blocks, as views that the one filter walks."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import dlm
from jaxmech.gp.kriging import Kriging

_WIDEST_AUTOMATIC_BLOCK = 50
_NARROWEST_AUTOMATIC_BLOCK = 16
_TALLEST_AUTOMATIC_BLOCK = 200


class Episodes(eqx.Module):
    """How N runs by S locations are cut into blocks of `rows` by `columns`.

    Steps go through the row blocks, then the column blocks, then the times. A last row block is
    filled up with missing rows. All blocks share one column covariance and so must have one width:
    a last column block reaches back into its neighbour.
    """

    runs: int = eqx.field(static=True)
    locations: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    columns: int = eqx.field(static=True)

    @classmethod
    def choose(cls, runs: int, locations: int, line: int) -> "Episodes":
        """Blocks that keep the filter cheap, within grid lines of length `line` if they can be."""
        columns = locations
        if locations > _WIDEST_AUTOMATIC_BLOCK:
            widths = range(_WIDEST_AUTOMATIC_BLOCK, _NARROWEST_AUTOMATIC_BLOCK - 1, -1)
            dividing = (w for whole in (line, locations) for w in widths if whole % w == 0)
            columns = next((width for width in dividing if locations % width == 0), 32)
        row_blocks = -(-runs // _TALLEST_AUTOMATIC_BLOCK)
        return cls(runs, locations, -(-runs // row_blocks), columns)

    @property
    def row_blocks(self) -> int:
        return -(-self.runs // self.rows)

    @property
    def column_blocks(self) -> int:
        return -(-self.locations // self.columns)

    @property
    def count(self) -> int:
        """Episodes per time: the paper's K."""
        return self.row_blocks * self.column_blocks

    @property
    def overlap(self) -> int:
        """How many locations the last column block shares with its neighbour."""
        return -self.locations % self.columns

    @property
    def first_columns(self) -> np.ndarray:
        """Where each column block starts."""
        starts = np.arange(self.column_blocks) * self.columns
        return np.minimum(starts, self.locations - self.columns)

    @property
    def block_columns(self) -> np.ndarray:
        """The locations of each column block, one row a block."""
        return self.first_columns[:, None] + np.arange(self.columns)

    @property
    def places(self) -> np.ndarray:
        """Where each location lies among the column blocks laid end to end."""
        locations = np.arange(self.locations)
        block = locations // self.columns
        return block * self.columns + locations - self.first_columns[block]

    def locate(self, step: Any) -> tuple[Any, Any, Any]:
        """The time (from 1), the column block and the row block of a step."""
        time, episode = step // self.count + 1, step % self.count
        return time, episode // self.row_blocks, episode % self.row_blocks

    def rows_of(self, row_block: Any) -> tuple[Array, Array]:
        """A row block's runs, and which of them are its own and not its neighbour's."""
        runs = jnp.minimum(row_block * self.rows, self.runs - self.rows) + jnp.arange(self.rows)
        return runs, runs >= row_block * self.rows

    def cut(
        self, y: Float[Array, "n T S"], time: Any, column_block: Any, row_block: Any
    ) -> Float[Array, "r c"]:
        """One block of `y`. A time before the start gives the initial state."""
        start = row_block * self.rows, jnp.maximum(time, 0), column_block * self.columns
        start = [jnp.asarray(index, jnp.int32) for index in start]
        return jax.lax.dynamic_slice(y, start, (self.rows, 1, self.columns))[:, 0]


class OutputBlocks(dlm.PerStep):
    """Y of each episode at times 1..T-1, cut from outputs of shape (N, T, S)."""

    episodes: Episodes
    y: Float[Array, "N T S"]

    def __len__(self) -> int:
        return self.episodes.count * (self.y.shape[1] - 1)

    def at(self, i: Any) -> Array:
        time, column_block, row_block = self.episodes.locate(i)
        block = self.episodes.cut(self.y, time, column_block, row_block)
        if self.episodes.runs % self.episodes.rows == 0:
            return block
        return jnp.where(self.episodes.rows_of(row_block)[1][:, None], block, jnp.nan)


class LagBlocks(dlm.PerStep):
    """F of each episode: the same block at the `order` times before, the latest first."""

    episodes: Episodes
    y: Float[Array, "N T S"]
    order: int = eqx.field(static=True)

    def __len__(self) -> int:
        return self.episodes.count * (self.y.shape[1] - 1)

    def at(self, i: Any) -> Array:
        time, *block = self.episodes.locate(i)
        lags = [self.episodes.cut(self.y, time - lag, *block) for lag in range(1, self.order + 1)]
        return jnp.concatenate(lags, axis=1)


class KernelBlocks(dlm.PerStep):
    """V of each episode: the kernel among the runs of its row block."""

    episodes: Episodes
    blocks: Float[Array, "row_blocks r r"]
    times: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, episodes: Episodes, kriging: Kriging, amplitude: Float[Array, ""], times: int
    ) -> "KernelBlocks | Array":
        """The view, or the one matrix if there is a single row block."""
        runs = jax.vmap(episodes.rows_of)(jnp.arange(episodes.row_blocks))[0]
        correlations = jax.vmap(kriging.kernel.matrix)(kriging.points[runs])
        blocks = amplitude * (correlations + kriging.nugget * jnp.eye(episodes.rows)[None])
        return blocks[0] if episodes.row_blocks == 1 else cls(episodes, blocks, times)

    def __len__(self) -> int:
        return self.episodes.count * (self.times - 1)

    def at(self, i: Any) -> Array:
        return self.blocks[self.episodes.locate(i)[2]]
