"""Functions and users' own objects, as emulators."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmech.kernels import grid_coordinates
from jaxmech.priors import Prior
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.own import OwnEmulator, Surrogate
from jaxmech.surrogate.prediction import Prediction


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

    def _error_scale(self, x: Float[Array, "M d"]) -> Float[Array, " M"]:
        return jnp.ones(len(x))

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


def knows_its_inputs(model: EmulatorLike) -> bool:
    """Whether it can be an emulator with no prior to count them."""
    if isinstance(model, Surrogate):
        return model.inputs is not None
    return all(hasattr(model, member) for member in ("mean", "at_cells"))


def as_emulator(model: EmulatorLike, names: tuple[str, ...] | None = None) -> AbstractEmulator:
    """An emulator as it is, or wrapped. Given the `names` of its inputs, a function will do."""
    if isinstance(model, AbstractEmulator):
        return model
    if isinstance(model, Surrogate):
        return OwnEmulator.of(model, names)
    if knows_its_inputs(model):
        return Foreign(model)
    if names is None or not callable(model):
        function = ", or a JAX function from the inputs (d,) to the outputs (T, *space)"
        raise TypeError(
            f"`emulator` must be the result of `fit` or a Surrogate"
            f"{function * (names is not None)}, but is a {type(model).__name__}."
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
