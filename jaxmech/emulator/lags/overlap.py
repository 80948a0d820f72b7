"""Counting each value once, though the last block of locations reaches back into its neighbour."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech import dlm
from jaxmech._numerics import linalg
from jaxmech.dlm.filtering import scatter_by_part
from jaxmech.emulator.lags.episodes import Episodes


def in_last_block(episodes: Episodes, steps: int) -> Array:
    return episodes.locate(jnp.arange(steps))[1] == episodes.column_blocks - 1


def columns_posterior(filtered: dlm.Filtered, episodes: Episodes) -> dlm.Columns:
    """The posterior of Sigma, to which the last block gives its own locations alone.

    The shared ones count as missing there. They get their expected scatter given the rest, as in
    the maximum-likelihood estimate from monotone missing data, and add no degrees of freedom.
    """
    prior, shared = filtered.model.columns, episodes.overlap
    last = in_last_block(episodes, len(filtered.innovations))
    (whole, partial), (rows, partial_rows) = scatter_by_part(filtered.model, filtered.Y, last, 2)
    Sigma = prior.update(prior.reduced(whole), rows).mean()
    slopes = linalg.solve_positive(Sigma[shared:, shared:], Sigma[shared:])
    unexplained = Sigma - Sigma[:, shared:] @ slopes
    expected = linalg.inner(slopes, partial[shared:, shared:] @ slopes) + partial_rows * unexplained
    counted = rows + partial_rows * (1 - shared / episodes.columns)
    return prior.update(prior.reduced(whole + expected) * counted / (rows + partial_rows), counted)


class _LastColumns(dlm.PerStep):
    matrices: Any
    first: int = eqx.field(static=True)

    def __len__(self) -> int:
        return len(self.matrices)

    def at(self, i: Any) -> Float[Array, "r own"]:
        return self.matrices.at(i)[:, self.first :]


def _marginal(columns: dlm.Columns, first: int) -> dlm.Columns:
    """The law of Sigma's block from row and column `first` on."""
    block = jax.tree.map(lambda part: part[(slice(first, None),) * part.ndim], columns)
    if isinstance(columns, dlm.InverseWishart):  # whose degrees of freedom count the columns
        return eqx.tree_at(lambda law: law.law.n, block, columns.n - first)
    return block


def own_columns(filtered: dlm.Filtered, episodes: Episodes) -> dlm.Filtered:
    """The marginal of the columns that the last block has to itself. The gains serve any column."""
    first, columns = episodes.overlap, _marginal(filtered.columns, episodes.overlap)
    return eqx.tree_at(
        lambda f: (f.mean, f.columns, f.innovations, f.model.columns, f.Y),
        filtered,
        (
            filtered.mean[:, first:],
            columns,
            filtered.innovations[..., first:],
            columns,
            _LastColumns(filtered.Y, first),
        ),
    )
