"""Inputs, forcings and outputs in the coordinates that the responses work in."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import column_scale, positive
from jaxmech.gp.warp import Warp

_MOST_CHANNELS, _MOST_COMPONENTS, _ROWS = 8, 24, 1000
_FARTHEST = 3.0  # where the design spans -1 to 1


class Scaling(eqx.Module):
    """The outputs are `mean` plus some principal components times the `basis`."""

    warp: Warp
    centre: Float[Array, " k"]
    mixing: Float[Array, "k channels"]
    mean: Float[Array, " S"]
    basis: Float[Array, "K S"]

    def inputs(self, x: Float[Array, "M d"]) -> Float[Array, "M d"]:
        return jnp.clip(2 * self.warp(x) - 1, -_FARTHEST, _FARTHEST)

    def drive(self, u: Float[Array, "T k"]) -> Float[Array, "T c"]:
        """Each channel now and a step ago, since either may act first; and a mark on the start."""
        now = (u - self.centre[None]) @ self.mixing
        return jnp.hstack([now, jnp.pad(now[:-1], ((1, 0), (0, 0))), jnp.eye(len(u), 1)])

    def outputs(self, components: Float[Array, "T K"]) -> Float[Array, "T S"]:
        return self.mean[None] + components @ self.basis

    def encoded(self, x: Array, u: Array, y: Array, spread: Array) -> tuple[Array, Array, Array]:
        """Runs in these coordinates, by least squares in units of the outputs' `spread`."""
        unit, drive = jnp.where(spread > 0, spread, jnp.inf)[None], jax.vmap(self.drive)(u)
        components = ((y - self.mean[None, None]) / unit[None]) @ jnp.linalg.pinv(self.basis / unit)
        return self.inputs(x), drive, components

    def select(self, columns: np.ndarray) -> "Scaling":
        return dataclasses.replace(self, mean=self.mean[columns], basis=self.basis[:, columns])


def _principal(rows: Array, most: int) -> tuple[Array, Array]:
    """Root mean squares and directions, with signs that the order of the columns cannot change."""
    rows = rows[spread_subset(len(rows), _ROWS)]
    scores, values, directions = jnp.linalg.svd(rows, full_matrices=False)
    signs = jnp.where(jnp.sum(scores**3, axis=0) < 0, -1, 1)
    return values / len(rows) ** 0.5, (signs[:, None] * directions)[:most]


@quick_jit
def scaling_of(
    x: Array, u: Array, y: Array, shares: Any, count: int | None
) -> tuple[Scaling, Array, Array]:
    """A scaling with at most `count` components, the runs' own, and all the singular values.

    `shares` weigh the outputs' variances.
    """
    u = u.reshape(-1, u.shape[2])
    centre, mixing = u.mean(axis=0), jnp.diag((jnp.ptp(u, axis=0) > 0) / positive(u.std(axis=0)))
    if len(centre) > _MOST_CHANNELS:
        values, directions = _principal((u - centre[None]) @ mixing, _MOST_CHANNELS)
        mixing = mixing @ directions.T / positive(values[0])
    rows, unit = y.reshape(-1, y.shape[2]), column_scale(y) / jnp.sqrt(shares)
    varies = jnp.ptp(rows, axis=0) > 0
    mean = jnp.where(varies, rows.mean(axis=0), rows[0])
    rows = (rows - mean[None]) / unit[None]
    values, directions = _principal(rows, min(count or _MOST_COMPONENTS, _MOST_COMPONENTS))
    size = positive(values[0])
    basis = size * directions * (unit * varies)[None]
    components = (rows @ directions.T / size).reshape(*y.shape[:2], -1)
    return Scaling(Warp.even(x), centre, mixing, mean, basis), components, values
