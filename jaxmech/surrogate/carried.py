"""An emulator carried to measurements that lie between its stored times and cells."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmech._numerics.units import root
from jaxmech.data.locating import Located, locate
from jaxmech.data.observations import Observations
from jaxmech.data.sensors import Places, cells_at, require_near
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.prediction import Prediction


def locate_in(emulator: AbstractEmulator, table: Observations) -> Located:
    """Where the table's rows are. Places that are simulated cells are given as those."""
    found = locate(table, emulator.labels, emulator._shape, emulator._place_names)
    if found.points is None:
        return found
    with jax.ensure_compile_time_eval():
        require_near(Places(jnp.asarray(found.points), None, None), emulator._places, "z")
        cells = cells_at(found.points, emulator._places)
    if cells is None:
        return found
    return found._replace(cells=found.cells._replace(index=cells[found.cells.index]), points=None)


class Stencil(eqx.Module):
    """Weights over the flattened times and `cells`, or `points`, for each entry of an array."""

    cells: Int[Array | np.ndarray, " m"] | None
    points: Float[Array | np.ndarray, "m k"] | None
    index: Int[Array, "R C n"]
    cubic: Float[Array, "R C n"]
    rough: Float[Array, "R C n"]
    linear: Float[Array, "R C n"]
    interpolates: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(cls, located: Located, rows: np.ndarray) -> "Stencil":
        """For an array whose entries are these `rows` of a table."""
        cells, among = np.unique(located.cells.index, return_inverse=True)
        inner = located.cells._replace(index=among.reshape(located.cells.index.shape))
        weights = located.times.times(inner, len(cells))
        parts, rough = (jnp.asarray(part[rows]) for part in weights), weights.cubic != weights.rough
        cells = cells if located.points is None else None
        return cls(cells, located.points, *parts, interpolates=bool(rough.any()))

    def carry(self, emulator: AbstractEmulator) -> "Carried":
        if self.cells is None:
            emulator = emulator.at_coordinates(self.points)
        elif len(self.cells) < math.prod(emulator.space):
            emulator = emulator.at_cells(np.asarray(self.cells))
        return Carried(emulator, self.index, self.cubic, self.rough, self.linear, self.interpolates)


def _of_emulator(name: str) -> Any:
    return property(lambda self: getattr(self.emulator, name))


class Carried(AbstractEmulator):
    """Interpolation adds an error of its own: the gap between a cubic and a rougher fit."""

    emulator: AbstractEmulator
    index: Int[Array, "R C n"]
    cubic: Float[Array, "R C n"]
    rough: Float[Array, "R C n"]
    linear: Float[Array, "R C n"]
    interpolates: bool = eqx.field(static=True)
    labels: None = None

    input_names, _extent, _levels = map(_of_emulator, ("input_names", "_extent", "_levels"))
    outside, uncertainty, _runs = map(_of_emulator, ("outside", "uncertainty", "_runs"))
    error_correlation, _error_is_in_doubt = map(
        _of_emulator, ("error_correlation", "_error_is_in_doubt")
    )

    def _error_scale(self, x: Float[Array, "M d"]) -> Float[Array, " M"] | None:
        return self.emulator._error_scale(x)

    @property
    def times(self) -> int:
        return len(self.index)

    @property
    def space(self) -> tuple[int, ...]:
        return self.index.shape[1:2]

    @property
    def _is_exact(self) -> bool:
        return self.emulator._is_exact and (self.index.shape[2] == 1 or not self.interpolates)

    def _read(self, run: Array) -> tuple[Array, Array, Array]:
        """Its value, the size of the interpolation's error, and its linear interpolation."""
        near = run.ravel()[self.index]
        if near.shape[2] == 1:
            return near[..., 0], jnp.zeros(near.shape[:2]), near[..., 0]
        finite = jnp.isfinite(near)
        near, kept = jnp.where(finite, near, 0), self.linear * finite
        total = kept.sum(axis=2)
        level = jnp.sum(kept * near, axis=2) / jnp.where(total > 0, total, 1)
        linear = level * self.linear.sum(axis=2)  # a total's weights add up to its count
        # Beside a masked cell, such as land, only the nearest cells that are there can serve.
        whole = (finite | (self.cubic == 0)).all(axis=2)
        value = jnp.where(whole, jnp.sum(self.cubic * near, axis=2), linear)
        spread = root(jnp.sum(finite * jnp.abs(self.cubic) * (near - level[..., None]) ** 2, 2))
        gap = jnp.where(whole, jnp.sum((self.cubic - self.rough) * near, axis=2), spread)
        return jnp.where(total > 0, value, jnp.nan), gap, linear

    def mean(self, x: Any) -> Array:
        runs = self.emulator.mean(x)
        # With nothing masked, the plain sum takes a third of the time.
        plain = jax.vmap(lambda run: jnp.sum(self.cubic * run.ravel()[self.index], axis=2))
        masked = jax.vmap(lambda run: self._read(run)[0])
        return jax.lax.cond(jnp.isfinite(runs).all(), plain, masked, runs)

    def predict(self, x: Any) -> Prediction:
        prediction = self.emulator.predict(x)
        mean, gap, _ = jax.vmap(self._read)(prediction.mean)
        std = jnp.hypot(jax.vmap(self._read)(prediction.std)[2], gap)
        return Prediction(mean, std, getattr(prediction, "dof", jnp.asarray(jnp.inf)))

    def sample(self, key: PRNGKeyArray, x: Any, n: Any) -> Array:
        key, own = jax.random.split(key)
        draws = jax.vmap(jax.vmap(self._read))(self.emulator.sample(key, x, n))[0]
        gap = jax.vmap(self._read)(self.emulator.mean(x))[1][None]
        # Half of the interpolation's error is shared by all the measurements.
        normals = jax.random.normal(own, (n, len(x), gap[0, 0].size + 1))
        return draws + gap * (normals[..., :1] + normals[..., 1:]).reshape(draws.shape) / 2**0.5

    def at_cells(self, cells: Any) -> "Carried":
        parts = self.index, self.cubic, self.rough, self.linear
        index, cubic, rough, linear = (part[:, np.asarray(cells)] for part in parts)
        return Carried(self.emulator, index, cubic, rough, linear, self.interpolates)
