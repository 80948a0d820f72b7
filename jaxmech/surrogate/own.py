"""A user's own emulator, written in JAX or in any other library."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmech.data.inputs import read_design
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.prediction import Prediction

_DIFFERENCE = 1e-5  # of an input's size
_DRAWS = 64  # from which a prediction's sd is taken


class Surrogate(abc.ABC):
    """The base of your own emulator, for calibration and the analyses.

    Define `mean`, and `sample` if its error is to count. They may use any library: code that JAX
    cannot trace is called with NumPy arrays, and differentiated by central differences.

    Attributes:
        inputs: the inputs that it was trained on, (N, d). The names of a frame are matched to a
            prior's. They are needed with `sample`, since its error is estimated within their range.
    """

    inputs: Any = None

    @abc.abstractmethod
    def mean(self, x: Any) -> Any:
        """The outputs `(M, T, *space)` at the inputs (M, d)."""

    def sample(self, key: Any, x: Any, n: int) -> Any:
        """`n` draws of the outputs with their error, `(n, M, T, *space)`; by default there is none.

        They must follow from `key` alone. It serves `jax.random` and `np.random.default_rng` alike.
        """
        return np.repeat(np.asarray(self.mean(x))[None], n, axis=0)


def _is_traceable(function: Callable, *arguments: Any) -> bool:
    try:
        jax.eval_shape(lambda *given: jnp.asarray(function(*given)), *arguments)
    except Exception:  # a real fault shows again when it is called with numbers
        return False
    return True


def _on_host(function: Callable, shape: tuple[int, ...], x: Array, *others: Array) -> Array:
    """`function(x, *others)`, which has a result of this shape for each row of `x`."""

    def batched(x: Any, *others: Any) -> np.ndarray:
        rows = np.asarray(x).reshape(-1, x.shape[-1])
        return np.asarray(function(rows, *map(np.asarray, others)), float).reshape(
            *x.shape[:-1], *shape
        )

    @jax.custom_jvp
    def call(x: Array, *others: Array) -> Array:
        result = jax.ShapeDtypeStruct((len(x), *shape), x.dtype)
        # Draws are made one call at a time, so that they do not hang on a row's place in a batch.
        return jax.pure_callback(
            batched, result, x, *others, vmap_method="sequential" if others else "expand_dims"
        )

    @call.defjvp
    def differences(given: tuple, tangents: tuple) -> tuple[Array, Array]:
        x, *others = given
        steps = _DIFFERENCE * jnp.where(x == 0, 1, jnp.abs(jax.lax.stop_gradient(x)))
        moved = lambda axis: (
            call(x + axis[None] * steps, *others) - call(x - axis[None] * steps, *others)
        )
        changes = jax.vmap(moved)(jnp.eye(x.shape[1]))
        return call(*given), jnp.einsum("dm...,md->m...", changes, tangents[0] / (2 * steps))

    return call(x, *others)


class OwnEmulator(AbstractEmulator):
    """A `Surrogate`'s two methods, and whether JAX can trace each, as an emulator."""

    methods: tuple[Callable, Callable | None] = eqx.field(static=True)
    traceable: tuple[bool, bool] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    input_names: tuple[str, ...] | None = eqx.field(static=True)
    _extent: Float[Array, "2 d"]
    cells: Array | np.ndarray | None = None
    labels: None = None

    @classmethod
    def of(cls, model: Surrogate, names: tuple[str, ...] | None) -> "OwnEmulator":
        draws = None if type(model).sample is Surrogate.sample else model.sample
        if model.inputs is not None:
            design = read_design(model.inputs, "run")
            extent, own = jnp.stack([design.x.min(axis=0), design.x.max(axis=0)]), design.names
        elif draws is None and names is not None:
            extent, own = jnp.outer(jnp.array([-jnp.inf, jnp.inf]), jnp.ones(len(names))), None
        else:
            raise ValueError(
                f"`emulator` is a {type(model).__name__} with no `inputs`, which this call needs. "
                "Set them to the inputs that it was trained on, (N, d)."
            )
        x = np.ones((2, extent.shape[1])) if model.inputs is None else _first_rows(model.inputs)
        key = jax.ShapeDtypeStruct((2,), jnp.uint32)
        traceable = (
            _is_traceable(model.mean, x),
            _is_traceable(lambda key, x: model.sample(key, x, 3), key, x),
        )
        shape = jax.eval_shape(model.mean, x).shape if traceable[0] else np.shape(model.mean(x))
        if len(shape) < 2 or shape[0] != len(x):
            raise ValueError(
                f"`emulator.mean` gave shape {shape} for {len(x)} inputs. It must return (M, T, "
                "*space) for inputs (M, d)."
            )
        return cls((model.mean, draws), traceable, shape[1:], own, extent)

    @property
    def times(self) -> int:
        return self.shape[0]

    @property
    def space(self) -> tuple[int, ...]:
        return self.shape[1:] if self.cells is None else (len(self.cells),)

    @property
    def _is_exact(self) -> bool:
        return self.methods[1] is None

    def _chosen(self, values: Array, lead: int) -> Array:
        flat = values.reshape(*values.shape[: lead + 1], -1)
        return values if self.cells is None else flat[..., self.cells]

    def mean(self, x: Any) -> Array:
        own = (
            self.methods[0]
            if self.traceable[0]
            else functools.partial(_on_host, self.methods[0], self.shape)
        )
        return self._chosen(jnp.asarray(own(jnp.asarray(x)), float), 1)

    def sample(self, key: PRNGKeyArray, x: Any, n: Any) -> Array:
        if (draw := self.methods[1]) is None:
            return jnp.repeat(self.mean(x)[None], n, axis=0)
        key, x = jax.random.bits(key, (2,), jnp.uint32), jnp.asarray(x)
        shape = n, len(x), *self.shape
        if self.traceable[1]:
            return self._chosen(jnp.asarray(draw(key, x, n), float).reshape(shape), 2)
        by_row = lambda x, key: np.reshape(draw(key, x, n), shape).swapaxes(0, 1)
        return self._chosen(_on_host(by_row, (n, *self.shape), x, key).swapaxes(0, 1), 2)

    def _errors(self, x: Any) -> Float[Array, "n M ..."]:
        return self.sample(jax.random.key(0), x, _DRAWS) - self.mean(x)[None]

    def predict(self, x: Any) -> Prediction:
        std = jnp.sqrt(jnp.mean(self._errors(x) ** 2, axis=0))
        return Prediction(self.mean(x), std, jnp.asarray(jnp.inf))

    def outside(self, x: Any) -> Bool[Array, " M"]:
        low, high = self._extent[:, None]
        return jnp.any((x < low - (high - low) / 2) | (x > high + (high - low) / 2), axis=1)

    def uncertainty(self, x: Any) -> Float[Array, " M"]:
        return jnp.nanmean(self.predict(x).std.reshape(len(x), -1) ** 2, axis=1)

    def error_correlation(self, a: Any, b: Any) -> Float[Array, "M L"]:
        errors = (
            jnp.nan_to_num(self._errors(jnp.vstack([a, b])))
            .swapaxes(0, 1)
            .reshape(len(a) + len(b), -1)
        )
        errors /= jnp.linalg.norm(errors, axis=1, keepdims=True) + 1e-300
        return errors[: len(a)] @ errors[len(a) :].T

    def at_cells(self, cells: Any) -> "OwnEmulator":
        cells = np.asarray(cells) if self.cells is None else self.cells[np.asarray(cells)]
        return dataclasses.replace(self, cells=cells)


def _first_rows(inputs: Any) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return np.asarray(read_design(inputs, "run").x)[:2]
