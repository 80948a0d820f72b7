"""The interface of an emulator: all that calibration, the analyses and the plots may use."""

import abc
import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmech.data.inputs import Levels, NamedInputs, read_inputs
from jaxmech.data.labels import Labels
from jaxmech.kernels import grid_coordinates
from jaxmech.surrogate.prediction import Prediction

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


class AbstractEmulator(eqx.Module):
    """A random map from inputs (M, d) to outputs (M, T, *space)."""

    space: AbstractVar[tuple[int, ...]]
    labels: AbstractVar[Labels | None]
    times: AbstractVar[int]
    input_names: AbstractVar[tuple[str, ...] | None]
    # The least and the greatest value of each input in the runs; infinite for an exact function.
    _extent: AbstractVar[Float[Array, "2 d"]]

    @abc.abstractmethod
    def mean(self, x: Any) -> Float[Array, "M T *space"]: ...

    @abc.abstractmethod
    def predict(self, x: Any) -> Prediction: ...

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, x: Any, n: Any) -> Float[Array, "n M T *space"]: ...

    @abc.abstractmethod
    def outside(self, x: Any) -> Bool[Array, " M"]: ...

    @abc.abstractmethod
    def uncertainty(self, x: Any) -> Float[Array, " M"]: ...

    @abc.abstractmethod
    def error_correlation(self, a: Any, b: Any) -> Float[Array, "M L"]: ...

    @abc.abstractmethod
    def at_cells(self, cells: Any) -> "AbstractEmulator":
        """The emulator of some indices into the flattened field."""

    def at_coordinates(self, points: Any) -> "AbstractEmulator":
        """The emulator at places that need not have been simulated."""
        raise ValueError(
            "`emulator` knows only its own cells. For other places, pass the whole result of "
            "`fit`, with a kernel for `columns` such as `columns=Matern()`."
        )

    @property
    def _places(self) -> Float[Array, "S k"]:
        """Where each cell is."""
        return grid_coordinates(self.space)

    @property
    def _shape(self) -> tuple[int, ...]:
        """Of one run."""
        return self.times, *self.space

    @property
    def _is_exact(self) -> bool:
        return False

    def _error_scale(self, x: Float[Array, "M d"]) -> Float[Array, " M"] | None:
        """In proportion to the error's variance, if there is a cheaper way than by draws."""
        return None

    @property
    def _runs(self) -> Float[Array, "N d"] | None:
        """The inputs that it was trained on, if they are known."""
        return None

    def _gaps(self, x: Any) -> dict[str, np.ndarray]:
        """For each kind of gap between the runs, in words, the rows of `x` that lie in it."""
        return {}

    def _chance_of_failure(self, x: Array) -> Float[Array, " M"] | None:
        """That the simulator fails because of these inputs; None if it never has."""
        return None

    @property
    def _error_is_in_doubt(self) -> bool:
        """Whether the error's size at one input is known only on average."""
        return False

    @property
    def _place_names(self) -> tuple[str, ...] | None:
        """The names of the columns of `_places`."""
        return None

    @property
    def _levels(self) -> Levels | None:
        return None

    def _read_inputs(self, x: Any, name: str = "x") -> NamedInputs:
        """A user's inputs, checked and in this emulator's order."""
        return read_inputs(x, name, self.input_names, self._extent.shape[-1], self._levels)


def read_cells(cells: Any, space: tuple[int, ...]) -> np.ndarray:
    cells, total = np.asarray(cells), math.prod(space)
    if cells.ndim != 1 or cells.dtype.kind not in "iu" or not cells.size:
        raise ValueError(
            f"`cells` must be a vector of whole numbers, but has shape {cells.shape} and type "
            f"{cells.dtype}. Use np.ravel_multi_index or np.flatnonzero to make one."
        )
    if cells.min() < 0 or cells.max() >= total:
        raise ValueError(f"`cells` must lie in 0..{total - 1}, the cells of {space}.")
    return cells
