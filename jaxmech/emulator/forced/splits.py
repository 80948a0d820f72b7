"""What is left out of each fold: whole runs with their series, and if need be the later times."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse.csgraph import connected_components

from jaxmech import checks
from jaxmech.emulator.study import Study, folds_of
from jaxmech.gp.folds import Folds

_EARLIER = 0.7  # of the times
_SAME_SERIES = 0.02  # of the channels' spread, as a root mean square
_MOST_REMEMBERED = 8


class Split(NamedTuple):
    """Folds learn from the times before `later`. Then `series` holds the few that the runs had."""

    folds: Folds
    later: int | None
    series: Float[Array, "few T k"]

    @classmethod
    def of(cls, study: Study, u: Float[Array, "series T k"]) -> "Split":
        folds, later = folds_of(study), int(np.ceil(_EARLIER * u.shape[1]))
        if len(u) == 1:
            return cls(folds, later, u)
        if checks.is_traced(folds, u):
            return cls(folds, None, u[:0])
        series = np.asarray(u)
        spread = series.std(axis=(0, 1))
        flat = (series / np.where(spread > 0, spread, 1)).reshape(len(u), -1)
        same = np.stack([np.mean((flat - row) ** 2, axis=1) < _SAME_SERIES**2 for row in flat])
        twins = np.asarray(folds.together)
        # With few distinct inputs, as for one model under many series, only series can be left out.
        few_inputs = len(set(np.asarray(folds.group).tolist())) < folds.count
        count, group = connected_components(same if few_inputs else same | twins)
        if count >= folds.count and np.bincount(group).max() <= len(u) / 2:
            return cls(Folds(jnp.asarray(group, int), folds.site, folds.judged), None, u[:0])
        return cls(folds, later, u[np.unique(same.argmax(axis=1))[:_MOST_REMEMBERED]])

    def weights(self, known: Array | np.ndarray) -> Float[Array, "folds_and_one N T"]:
        """For each fold and lastly the whole fit, from the times at which outputs are `known`."""
        earlier = np.arange(len(known)) < (self.later or len(known))
        times = jnp.stack([known & earlier] * self.folds.count + [known])
        return 1.0 * self.folds.training[:, :, None] * times[:, None]
