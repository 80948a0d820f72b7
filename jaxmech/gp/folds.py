"""Which runs leave together when a model is validated, and in which fold."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech.data.tidy import FEWEST_RUNS
from jaxmech.gp.warp import Warp

_FOLDS, _FOLDS_OF_MANY_RUNS, _MANY_RUNS = 5, 2, 500
_MOST_HELD_OUT_RUNS = 100


class Folds(eqx.Module):
    """The group of near-duplicates that each run belongs to. Groups are dealt to the folds in turn.

    A run is predicted with its whole group left out, under hyperparameters that were tuned without
    its whole fold. Padding, which comes last, has the group -1.
    """

    group: Int[Array, " N"]
    held_out: Int[Array, " n"]  # the runs whose errors are taken

    @property
    def real(self) -> Bool[Array, " N"]:
        return self.group >= 0

    @property
    def count(self) -> int:
        return min(
            _FOLDS if len(self.group) <= _MANY_RUNS else _FOLDS_OF_MANY_RUNS, len(self.group)
        )

    @property
    def together(self) -> Bool[Array, "N N"]:
        return self.group[:, None] == self.group[None]

    @property
    def leader(self) -> Int[Array, " N"]:
        """The first run of each run's group."""
        return jnp.argmax(self.together, axis=1)

    def fold(self, count: int) -> Int[Array, " N"]:
        """Each run's fold, out of `count`."""
        return self.group % count

    @property
    def training(self) -> Bool[Array, "folds_and_one N"]:
        """The runs outside each fold, and lastly all of them."""
        outside = self.fold(self.count)[None] != jnp.arange(self.count + 1)[:, None]
        return outside & self.real[None]

    @classmethod
    def of(cls, group: np.ndarray, size: int) -> "Folds":
        """For runs in these groups, and padding up to `size`."""
        held_out = spread_subset(
            max(len(group), min(size, _MOST_HELD_OUT_RUNS)), _MOST_HELD_OUT_RUNS
        )
        group = np.pad(group, (0, size - len(group)), constant_values=-1)
        return cls(*jax.device_put((group, held_out)))


def padded_count(runs: int) -> int:
    """The next of a few sizes. None is a round number, to which people like to add a run."""
    return runs if runs > _MOST_HELD_OUT_RUNS else min(runs | 7, _MOST_HELD_OUT_RUNS)


def _first_linked(linked: Bool[Array, "N N"]) -> Int[Array, " N"]:
    """The first run that a chain of links reaches from each run."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.where(linked, state[0][None], len(linked)).min(axis=1)
        return first[first], state[0]

    runs = jnp.arange(len(linked))
    return jax.lax.while_loop(lambda s: (s[0] != s[1]).any(), spread, (runs, runs - 1))[0]


@quick_jit
def near_duplicates(
    x: Float[Array, "N d"], earlier: Any, real: Any, near: float, same: float
) -> tuple[Folds, Int[Array, " N"]]:
    """Folds that keep `near` runs together, and the first run with the `same` inputs as each.

    `near` is a share of an even design's spacing, and `same` of each input's span. A run keeps its
    fold if it has an `earlier` group; new runs have -1 there.
    """
    positions = Warp.even(x, real)(x)
    (count, d), runs = positions.shape, jnp.arange(len(positions))
    gaps = map_each(lambda row: jnp.linalg.norm(positions - row[None], axis=1), positions)
    gaps = jnp.where(jnp.outer(real, real) | jnp.eye(count, dtype=bool), gaps, jnp.inf)
    # One run in each ball of this radius fills the unit cube.
    spacing = jnp.exp((gammaln(d / 2 + 1) - jnp.log(real.sum())) / d) / np.sqrt(np.pi)
    radii = jnp.stack([near * spacing, jnp.asarray(same * np.sqrt(d))])
    close, site = jax.lax.map(lambda radius: _first_linked(gaps <= radius), jnp.sort(radii)[::-1])
    # A design of a few tight clusters, or one dense chain, would leave nothing to train on.
    crowded = (jnp.sum(real & (close == runs)) < FEWEST_RUNS) | (
        jnp.bincount(close, length=count).max() > real.sum() / 2
    )
    first = jnp.where(crowded, site, close)
    kept = jnp.full(count, -1).at[first].max(earlier)[first]
    fresh = earlier.max() + jnp.cumsum((first == runs) & (kept < 0))[first]
    held_out = jnp.asarray(spread_subset(count, _MOST_HELD_OUT_RUNS))
    return Folds(jnp.where(real, jnp.where(kept < 0, fresh, kept), -1), held_out), site
