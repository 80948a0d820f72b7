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
from jaxmech._numerics.units import Real

FEWEST_RUNS = 4
_FOLDS, _FOLDS_OF_MANY_RUNS, _MANY_RUNS = 5, 2, 500
_MOST_JUDGED_RUNS = 100
_TWIN = 0.15  # of the spacing that an even design of as many runs has
_REPLICATE = 1e-4  # of each input's span


class Folds(eqx.Module):
    """The group of near-twins that each run belongs to. Groups are dealt to the folds in turn.

    A run is judged with its whole group left out, under hyperparameters that were tuned without its
    whole fold. Runs of one `site` have the same inputs, and so are replicates. Fillers, which
    come last, have the group -1.
    """

    group: Int[Array, " N"]
    site: Int[Array, " N"]
    judged: Int[Array, " n"]  # the runs whose errors are taken

    @classmethod
    def of(
        cls,
        positions: Float[Array, "N d"],
        earlier: "Int[Array, ' N'] | None" = None,
        real: Real = None,
    ) -> "Folds":
        """Folds for runs at these positions in the unit cube.

        A run keeps its fold if it has an `earlier` group; new runs have -1 there.
        """
        earlier = jnp.full(len(positions), -1) if earlier is None else earlier
        return _folds(positions, earlier, jnp.ones(len(positions), bool) if real is None else real)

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

    def leaders(self, filled: bool = False) -> tuple[np.ndarray, "Folds"]:
        """One run of each group, and folds over those in which each stands for its judged twins.

        With `filled`, folds that have fillers keep their size.
        """
        group = np.asarray(self.group)
        real, first = group >= 0, np.argmax(group[:, None] == group[None], 1)
        runs = np.unique(first[real])
        fillers = (len(group) - len(runs)) * (filled and not real.all())
        place = np.where(real, np.searchsorted(runs, first), len(runs) * (fillers > 0))
        group, runs = (
            np.pad(group[runs], (0, fillers), constant_values=-1),
            np.pad(runs, (0, fillers)),
        )
        parts = group, np.arange(len(runs)), place[np.asarray(self.judged)]
        return runs, Folds(*jax.device_put(parts))


def filled_count(runs: int) -> int:
    """The next of a few sizes. None is a round number, to which people like to add a run."""
    return runs if runs > _MOST_JUDGED_RUNS else min(runs | 7, _MOST_JUDGED_RUNS)


def _first_linked(linked: Bool[Array, "N N"]) -> Int[Array, " N"]:
    """The first run that a chain of links reaches from each run."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.where(linked, state[0][None], len(linked)).min(axis=1)
        return first[first], state[0]

    runs = jnp.arange(len(linked))
    return jax.lax.while_loop(lambda s: (s[0] != s[1]).any(), spread, (runs, runs - 1))[0]


@quick_jit
def _folds(positions: Float[Array, "N d"], earlier: Int[Array, " N"], real: Array) -> Folds:
    (count, d), runs = positions.shape, jnp.arange(len(positions))
    gaps = jax.lax.map(lambda row: jnp.linalg.norm(positions - row[None], axis=1), positions)
    gaps = jnp.where(jnp.outer(real, real) | jnp.eye(count, dtype=bool), gaps, jnp.inf)
    # One run in each ball of this radius fills the unit cube.
    spacing = jnp.exp((gammaln(d / 2 + 1) - jnp.log(real.sum())) / d) / np.sqrt(np.pi)
    radii = jnp.stack([_TWIN * spacing, jnp.asarray(_REPLICATE * np.sqrt(d))])
    twins, site = jax.lax.map(lambda radius: _first_linked(gaps <= radius), jnp.sort(radii)[::-1])
    # A design of a few tight clusters, or one dense chain, would leave nothing to train on.
    crowded = (jnp.sum(real & (twins == runs)) < FEWEST_RUNS) | (
        jnp.bincount(twins, length=count).max() > real.sum() / 2
    )
    first = jnp.where(crowded, site, twins)
    kept = jnp.full(count, -1).at[first].max(earlier)[first]
    fresh = earlier.max() + jnp.cumsum((first == runs) & (kept < 0))[first]
    judged = jnp.asarray(spread_subset(count, _MOST_JUDGED_RUNS))
    return Folds(jnp.where(real, jnp.where(kept < 0, fresh, kept), -1), site, judged)


def canonical_order(x: Any, y: Any) -> Any:
    """An order of the runs that the order of their rows, inputs or outputs does not change."""
    xp = np if isinstance(y, np.ndarray) else jnp
    span = xp.ptp(x, axis=0, keepdims=True)
    u = (x - x.min(axis=0, keepdims=True)) / xp.where(span > 0, span, 1)
    # Rounding must not decide between runs whose inputs are each other's in another order.
    by_inputs = xp.round(xp.sum(xp.exp(u), axis=1), 9)
    size = xp.abs(y).max(axis=(0, 1), keepdims=True)
    return xp.lexsort((xp.sum(y / xp.where(size > 0, size, 1), axis=(1, 2)), by_inputs))
