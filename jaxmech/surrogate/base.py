"""The interface of an emulator: all that calibration, the analyses and the plots may use."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmech.data.inputs import Levels, NamedInputs, read_inputs
from jaxmech.data.labels import Labels
from jaxmech.kernels import grid_coordinates
from jaxmech.priors import Prior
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


class ExactFunction(AbstractEmulator):
    """A JAX function from one input vector to one run, as an emulator with no error."""

    function: Callable
    cells: Array | np.ndarray | None
    input_names: tuple[str, ...] | None = eqx.field(static=True)
    size: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    labels: None = None

    @property
    def times(self) -> int:
        if not self.shape:
            raise ValueError(
                "`emulator` returns one number. It must return (T, *space), time first."
            )
        return self.shape[0]

    @property
    def space(self) -> tuple[int, ...]:
        return self.shape[1:]

    @property
    def _extent(self) -> Any:
        return np.outer([-np.inf, np.inf], np.ones(self.size))

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def _is_exact(self) -> bool:
        return True

    def mean(self, x: Any) -> Array:
        def run(row: Array) -> Array:
            output = jnp.asarray(self.function(row), float)
            return output if self.cells is None else output.reshape(len(output), -1)[:, self.cells]

        # One input is left unbatched, so that the function's own loops and branches stay as they
        # are.
        return run(x[0])[None] if len(x) == 1 else jax.vmap(run)(x)

    def predict(self, x: Any) -> Prediction:
        mean = self.mean(x)
        return Prediction(mean, jnp.zeros_like(mean), jnp.asarray(jnp.inf))

    def sample(self, key: PRNGKeyArray, x: Any, n: Any) -> Array:
        return jnp.repeat(self.mean(x)[None], n, axis=0)

    def outside(self, x: Any) -> Bool[Array, " M"]:
        return jnp.zeros(len(x), bool)

    def uncertainty(self, x: Any) -> Float[Array, " M"]:
        return jnp.zeros(len(x))

    def error_correlation(self, a: Any, b: Any) -> Float[Array, "M L"]:
        return jnp.zeros((len(a), len(b)))

    def at_cells(self, cells: Any) -> "ExactFunction":
        cells = np.asarray(cells) if self.cells is None else self.cells[np.asarray(cells)]
        return dataclasses.replace(self, cells=cells, shape=(self.times, len(cells)))


def _lent(name: str) -> Any:
    return property(lambda self: getattr(self.model, name))


class Foreign(AbstractEmulator):
    """An object of the user's own that has the members of an `Emulator` which a call needs."""

    model: Any
    space, labels, times, input_names = map(_lent, ("space", "labels", "times", "input_names"))
    mean, predict, sample, outside = map(_lent, ("mean", "predict", "sample", "outside"))
    uncertainty, error_correlation = map(_lent, ("uncertainty", "error_correlation"))

    @property
    def _extent(self) -> Any:
        return jnp.stack([self.model.inputs.min(axis=0), self.model.inputs.max(axis=0)])

    @property
    def _places(self) -> Float[Array, "S k"]:
        return getattr(self.model, "coordinates", grid_coordinates(self.space))

    def at_cells(self, cells: Any) -> "Foreign":
        return Foreign(self.model.at_cells(cells))

    def at_coordinates(self, points: Any) -> "Foreign":
        return Foreign(self.model.at_coordinates(points))


# What the public calls take: an emulator, or something that `as_emulator` wraps.
EmulatorLike = AbstractEmulator | Callable | object


def as_emulator(model: EmulatorLike, names: tuple[str, ...] | None = None) -> AbstractEmulator:
    """An emulator as it is, or wrapped. Given the `names` of its inputs, a function will do."""
    if isinstance(model, AbstractEmulator):
        return model
    if all(hasattr(model, member) for member in ("mean", "at_cells")):
        return Foreign(model)
    if names is None or not callable(model):
        function = ", or a JAX function from the inputs (d,) to the outputs (T, *space)"
        raise TypeError(
            f"`emulator` must be the result of `fit`{function * (names is not None)}, but is a "
            f"{type(model).__name__}."
        )
    # A built-in simulator names its inputs in its own prior. Other names go by order.
    own = getattr(model, "prior", None)
    own = own.names if isinstance(own, Prior) and set(own.names) == set(names) else None
    argument = jax.ShapeDtypeStruct((len(names),), jnp.result_type(float))
    try:
        shape = jax.eval_shape(lambda x: jnp.asarray(model(x)), argument).shape
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "`emulator` is a function that JAX cannot trace. Write it with jax.numpy, or run it "
            "through `simulate` and `fit` and pass that emulator."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"`emulator` failed on a vector of the {len(names)} inputs of `prior`, {list(names)}: "
            f"{error}. Give one prior for each of its inputs, in order."
        ) from error
    return ExactFunction(model, None, own, len(names), shape)
