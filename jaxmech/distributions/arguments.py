"""Checks of the parameters of matrix distributions. Values are checked unless they are traced."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech import checks
from jaxmech.data.arrays import as_float_array, not_finite, on_host


def real(value: Any, name: str) -> Array:
    """An array that keeps float32, and lets a Python number take the type of its neighbours."""
    if isinstance(value, int | float):
        return jnp.asarray(float(value))
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    array = as_float_array(value, name)
    return array.astype(jnp.float32) if getattr(value, "dtype", None) == np.float32 else array


def require_finite(value: Array, name: str) -> None:
    """Refuse NaN and inf."""
    if checks.found(not_finite(value)):
        raise ValueError(f"`{name}` holds NaN or inf. Every entry must be finite.")


def covariance(value: Any, name: str) -> Array:
    """One positive definite matrix."""
    matrix = real(value, name)
    if matrix.ndim != 2:
        raise ValueError(f"`{name}` must be a square matrix, but has shape {matrix.shape}.")
    checks.require_positive_definite(matrix, name)
    return matrix


def above(value: Any, name: str, bound: int, dtype: Any = None, *, ndim: int = 0) -> Array:
    """A number, or an array of `ndim` axes, that is finite and greater than `bound`."""
    array = real(value, name)
    if array.ndim != ndim:
        kind = "a vector" if ndim else "one number"
        raise ValueError(f"`{name}` must be {kind}, but has shape {array.shape}.")
    require_finite(array, name)
    known = np.asarray(value) if isinstance(value, int | float) else on_host(array)
    if checks.found(~(known > bound)):
        raise ValueError(
            f"`{name}` must be greater than {bound} for a proper distribution, but "
            f"{'holds' if ndim else 'is'} {known.min().item():g}. Raise it."
        )
    return array if dtype is None else array.astype(dtype)


def location(m: Any, M: Array, columns: Array, name: str) -> Array:
    """A mean matrix that fits its row and column covariances."""
    mean, shape = real(m, "m"), (len(M), len(columns))
    if mean.shape != shape:
        raise ValueError(
            f"`m` must have shape {shape}, a row for each row of `M` and a column for each column "
            f"of `{name}`, but has shape {mean.shape}."
        )
    require_finite(mean, "m")
    return mean.astype(jnp.result_type(mean, M, columns))


def matrices(value: Any, shape: tuple[int, ...]) -> Array:
    """One matrix of the given shape, or a stack of them."""
    array = real(value, "value")
    if array.shape[-2:] != shape:
        raise ValueError(f"`value` must end in the shape {shape}, but has shape {array.shape}.")
    return array


def over_matrices(function: Callable, value: Any, shape: tuple[int, ...]) -> Array:
    """A scalar function of a matrix, applied to each matrix of a stack."""
    return jnp.vectorize(function, signature="(a,b)->()")(matrices(value, shape))


def pair(value: Any, parts: str, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The two parts of a joint distribution's value; the first has matrices of the given shape."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"`value` must be the pair {parts}, as `sample` returns it.")
    return matrices(value[0], shape), real(value[1], "value")
