"""Free-running paths of the linear-lag model: how its errors hang together in time and space."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.platforms import map_each
from jaxmech._numerics.units import positive
from jaxmech.emulator.lags.episodes import Episodes

_WIDEST_DRAW = 1e3  # times the paths' spread at the mean state; a drawn state may be explosive


def _at_step(states: Float[Array, "#steps #blocks p c"], step: Array) -> Array:
    return states[step if len(states) > 1 else 0]


def _pushed(lags: Float[Array, "*batch p"], latest: Float[Array, "*batch c"]) -> Array:
    return jnp.concatenate([latest, lags[..., : -latest.shape[-1]]], axis=-1)


class LagPaths(eqx.Module):
    """The autoregression d_t = damping_t ([d_(t-1), ...] Theta_t + e_t) within each column block.

    The state is held at its posterior mean. `damping` is one until the paths' `spread` reaches a
    ceiling, so that an explosive state cannot overflow.
    """

    states: Float[Array, "#steps #blocks p c"]
    factor: Float[Array, "c c"]
    damping: Float[Array, "later #blocks c"]
    spread: Float[Array, "T #blocks c"]
    places: Array
    blocks: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        states: Float[Array, "#steps #blocks p c"],
        covariance: Float[Array, "c c"],
        start_spread: Float[Array, ""],
        ceiling: Float[Array, ""],
        episodes: Episodes,
        times: int,
    ) -> "LagPaths":
        """Carry the paths' covariance forward, from innovations with this `covariance`."""
        width = len(covariance)
        order = states.shape[2] // width
        deviations = jnp.sqrt(linalg.diagonal(covariance))
        start = start_spread**2 * covariance / jnp.outer(deviations, deviations)

        def block_moments(block: Array) -> tuple[Array, Array]:
            def advance(lags: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
                state = _at_step(states, step)[block]
                cross = lags @ state
                latest = linalg.symmetrize(linalg.inner(state, cross)) + covariance
                spread = jnp.sqrt(linalg.diagonal(latest))
                damping = jnp.minimum(1, ceiling / spread)
                cross = cross[:-width] * damping[None]
                latest *= jnp.outer(damping, damping)
                lags = jnp.block([[latest, cross.T], [cross, lags[:-width, :-width]]])
                return lags, (damping, damping * spread)

            return jax.lax.scan(advance, jnp.tile(start, (order, order)), jnp.arange(times - 1))[1]

        damping, spread = (
            part.swapaxes(0, 1) for part in map_each(block_moments, jnp.arange(states.shape[1]))
        )
        spread = jnp.concatenate([jnp.full_like(spread[:1], start_spread), spread])
        factor, places = lapack.cholesky(covariance), jnp.asarray(episodes.places)
        return cls(states, factor, damping, spread, places, episodes.column_blocks)

    def _as_field(self, blocks: Float[Array, "*batch #blocks c"]) -> Float[Array, "*batch S"]:
        lead = blocks.shape[:-2]
        whole = jnp.broadcast_to(blocks, (*lead, self.blocks, blocks.shape[-1]))
        return whole.reshape(*lead, -1)[..., self.places]

    @property
    def field_spread(self) -> Float[Array, "T S"]:
        """The paths' standard deviation at a row variance of one."""
        return self._as_field(self.spread)

    def _run(
        self, start: Float[Array, "M blocks c"], shocks: Array, limit: Any = jnp.inf
    ) -> Float[Array, "T M blocks c"]:
        def advance(lags: Array, inputs: tuple) -> tuple[Array, Array]:
            step, shock, damping = inputs
            state = _at_step(self.states, step)
            moved = lags @ state[0] if len(state) == 1 else jnp.einsum("mbp,bpc->mbc", lags, state)
            latest = jnp.clip((moved + shock) * damping[None], -limit, limit)
            return _pushed(lags, latest), latest

        order = self.states.shape[2] // len(self.factor)
        inputs = jnp.arange(len(shocks)), shocks, self.damping
        later = jax.lax.scan(advance, jnp.tile(start, (1, 1, order)), inputs)[1]
        return jnp.concatenate([start[None], later])

    def drift(self, start: Float[Array, "blocks c"]) -> Float[Array, "T S"]:
        """The path from `start` when there are no innovations."""
        shocks = jnp.zeros((len(self.damping), 1, 1, 1))
        return self._as_field(self._run(start[None], shocks)[:, 0])

    @property
    def normals(self) -> int:
        """How many standard normals make one path."""
        return len(self.spread) * self.blocks * len(self.factor)

    def _shocks(self, normals: Float[Array, "M normals"]) -> tuple[Array, Array]:
        """The start's, of unit variance, and the later times'."""
        shape = len(normals), len(self.spread), self.blocks, len(self.factor)
        shocks = (normals.reshape(shape) @ self.factor.T).swapaxes(0, 1)
        return shocks[0] / jnp.linalg.norm(self.factor, axis=1)[None, None], shocks[1:]

    def sample(self, normals: Float[Array, "M normals"]) -> Float[Array, "M T S"]:
        """Paths of unit variance."""
        first, shocks = self._shocks(normals)
        paths = self._run(first * self.spread[:1], shocks) / positive(self.spread)[:, None]
        return self._as_field(paths.at[0].set(first)).swapaxes(0, 1)

    def given(self, states: Array, factor: Array, start: Array, normals: Array) -> Array:
        """Undamped paths (M, T, S) from about `start`, under a draw of the states and of Sigma."""
        damping = jnp.ones_like(self.damping)
        drawn = dataclasses.replace(self, states=states, factor=factor, damping=damping)
        first, shocks = drawn._shocks(normals)
        limit = _WIDEST_DRAW * jnp.maximum(self.spread.max(), jnp.abs(start).max())
        paths = drawn._run(start + first * self.spread[:1], shocks, limit)
        return self._as_field(paths).swapaxes(0, 1)

    def select(self, columns: np.ndarray) -> "LagPaths":
        """The paths of some of a whole field's columns, from only the blocks that hold them."""
        width = len(self.factor)
        block, within = np.divmod(Episodes(1, len(self.places), 1, width).places[columns], width)
        blocks, block = np.unique(block, return_inverse=True)
        states, damping, spread = (
            part if part.shape[1] == 1 else part[:, blocks]
            for part in (self.states, self.damping, self.spread)
        )
        places = jnp.asarray(block * width + within)
        return LagPaths(states, self.factor, damping, spread, places, len(blocks))
