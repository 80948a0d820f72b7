"""Clean runs in an order of their own, and fillers that bring them to one of a few sizes.

A program is compiled for one number of runs. With fillers, a few more runs reuse it.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import Real
from jaxmech.emulator.error.model import ErrorModel
from jaxmech.emulator.error.validation import Validation
from jaxmech.emulator.models.fronts import FrontTrend
from jaxmech.emulator.models.member import Member
from jaxmech.gp.components import ComponentKriging
from jaxmech.gp.folds import Folds, canonical_order, filled_count
from jaxmech.gp.kriging import Kriging
from jaxmech.gp.warp import Warp

_FEWEST_RUNS = 5  # fewer have fewer folds
_MOST_NUMBERS = 2**21  # beyond which the fillers' work costs more than compiling

# The axes that run over the runs, counted from the end, since committees are stacked.
_RUN_AXES = {
    Kriging: {"points": (-2,), "whitener": (-2, -1)},
    ComponentKriging: {"scores": (-1,), "blends": (-1,)},
    FrontTrend: {"pace": (-1,), "log_delays": (-2,), "courses": (-3,), "edges": (-2,)},
    Member: {"values": (-3,)},
    ErrorModel: {"patterns": (-3,), "sizes": (-1,)},
    Validation: {"runs": (-1,), "errors": (-3,), "std": (-3,)},
}


class Study(NamedTuple):
    """Clean runs in the order in which they are modelled. `given_order` puts them in the user's."""

    x: Float[Array, "N d"]
    y: Float[Array, "N T S"]
    given_order: Int[Array, " N"]
    coordinates: Float[Array, "S k"]
    earlier_groups: Int[Array, " N"] | None
    real: Real = None

    @classmethod
    def of(cls, x: Array, y: Array, coordinates: Array, groups: Array | None = None) -> "Study":
        """The runs in an order of their own, so that the user's order changes no result."""
        xp = jnp if checks.is_traced(x, y, groups) else np
        runs: Any = jax.tree.map(xp.asarray, (x, y, groups))
        order = canonical_order(*runs[:2])
        x, y, groups = jax.tree.map(lambda part: jax.device_put(part[order]), runs)
        return cls(x, y, jax.device_put(xp.argsort(order)), coordinates, groups)

    def filled(self) -> "Study":
        """With fillers after the runs, if they are few and small."""
        count, size = len(self.x), filled_count(len(self.x))
        if checks.is_traced(self) or count < _FEWEST_RUNS or self.y.size > _MOST_NUMBERS:
            return self
        rows, real = np.pad(np.arange(count), (0, size - count)), np.arange(size) < count
        runs = self.x, self.y, self.earlier_groups
        x, y, groups = jax.tree.map(lambda part: np.asarray(part)[rows], runs)
        order = np.append(self.given_order, np.arange(count, size))
        return jax.device_put(Study(x, y, order, self.coordinates, groups, real))  # pyright: ignore


@quick_jit
def folds_of(study: Study) -> Folds:
    return Folds.of(Warp.even(study.x, study.real)(study.x), study.earlier_groups, study.real)


def first_runs(array: Any, count: int, axes: tuple[int, ...] = (-1,)) -> Array:
    """Cut by NumPy, since JAX would compile a program for each size."""
    index = [slice(count if axis in axes else None) for axis in range(-array.ndim, 0)]
    return jax.device_put(np.asarray(array)[tuple(index)])


def without_fillers(tree: Any, count: int) -> Any:
    """What was learnt, for its first `count` runs. A part with no more than those stays whole."""

    def cut(module: Any) -> Any:
        axes = next((own for kind, own in _RUN_AXES.items() if isinstance(module, kind)), None)
        if axes is None:
            return module
        # Not through the constructor, whose annotations are those of one member of a stack.
        parts, rebuild = eqx.tree_flatten_one_level(module)
        module = rebuild.unflatten(without_fillers(parts, count))
        kept = [first_runs(getattr(module, name), count, axes[name]) for name in axes]
        return eqx.tree_at(lambda module: [getattr(module, name) for name in axes], module, kept)

    return jax.tree.map(cut, tree, is_leaf=lambda node: isinstance(node, tuple(_RUN_AXES)))
