"""Checks and tidying of what a user brings. Checks of values are skipped on traced arrays."""

import operator
import os
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.experimental.multihost_utils import process_allgather
from jaxtyping import Array, Float

_NOT_THE_USER = {"jaxmech", "jax", "equinox", "jaxtyping", "beartype", "contextlib", "functools"}
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class JaxmechWarning(UserWarning):
    """The call went ahead, but something was dropped or a result deserves doubt."""


def warn(message: str) -> None:
    """Issue a `JaxmechWarning` that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxmechWarning, stacklevel=level)


def _holds_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_traced(*trees: Any) -> bool:
    """Whether values cannot be read: a leaf is a tracer, or a `jit` is tracing the caller."""
    # Inside `jit`, even arithmetic on constants gives a tracer.
    return _holds_tracer(trees) or isinstance(jax.lax.neg(np.int32(0)), Tracer)


def gathered(array: Array) -> Array:
    """The whole of a sharded array on this process's own device. Every process must call this."""
    if _holds_tracer(array) or len(array.sharding.device_set) == 1:
        return array
    whole = array if array.is_fully_addressable else process_allgather(array, tiled=True)
    return jnp.asarray(np.asarray(whole))


def float64_enabled() -> bool:
    """Whether JAX's default floating type is float64."""
    return bool(jnp.result_type(float) == jnp.float64)


def require_float64(caller: str) -> None:
    """Stop, with the line that turns float64 on, if it is off."""
    if not float64_enabled():
        raise RuntimeError(
            f"{caller} needs float64, which is off in JAX by default. Put this line at the top of "
            'your program, before any array is made:\n    jax.config.update("jax_enable_x64", True)'
        )


def _memory_limit() -> float:
    """Bytes of memory that this machine or container has; infinite where that is unknown."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):  # no container, or one with no limit
            continue
    return float(min(limits))


def require_memory(n_bytes: int | float, what: str, remedy: str) -> None:
    """Refuse at once a request for more memory than the machine has."""
    limit = _memory_limit()
    if n_bytes > limit:
        raise MemoryError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def require_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as an `int`, if it is a whole number of at least `minimum`."""
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None:
        hint = " Under jit, make it a static argument." if _holds_tracer(value) else ""
        raise TypeError(f"`{name}` must be a whole number (an int), but is {value!r}.{hint}")
    if count < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but is {count}.")
    return count


def require_positive_definite(matrix: Any, name: str, *, semi: bool = False) -> None:
    """Check that a matrix, or each of a stack, is symmetric and positive (semi-)definite."""
    shape = np.shape(matrix)
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"`{name}` must be a square matrix, but has shape {shape}.")
    if _holds_tracer(matrix) or 0 in shape:
        return
    values = np.asarray(matrix)
    eps = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
    if not np.isfinite(values).all():
        raise ValueError(f"`{name}` holds NaN or inf. A covariance must be finite.")
    # Judge the correlation matrix, so that the units of each coordinate do not matter.
    scale = np.sqrt(np.abs(np.diagonal(values, axis1=-2, axis2=-1)).astype(float))
    scale = np.where(scale > 0, scale, np.where(scale.any(), scale.max(), 1.0))
    values = values / scale[..., :, None] / scale[..., None, :]
    if np.abs(values - values.mT).max() > np.sqrt(eps):
        raise ValueError(f"`{name}` is not symmetric. If by rounding alone, pass (A + A.T) / 2.")
    slack = 100 * shape[-1] * eps if semi else 0.0
    try:
        np.linalg.cholesky(values + slack * np.eye(shape[-1]))
    except np.linalg.LinAlgError:
        raise ValueError(
            f"`{name}` is not positive {'semi-' if semi else ''}definite: scaled to a unit "
            f"diagonal, its smallest eigenvalue is {np.linalg.eigvalsh(values).min():.3g}. Look "
            "for repeated rows or wrong signs, or add a small amount to its diagonal."
        ) from None


def as_float_array(value: Any, name: str) -> Float[Array, "..."]:
    """Convert lists and NumPy, JAX, pandas or xarray data to JAX's default floating type.

    Masked entries, `None` and pandas' missing values become NaN.
    """
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        value = value.tolist()  # how NumPy holds runs that may differ in length
    if isinstance(value, list | tuple):
        _require_rectangular(value, name)
        if _holds_tracer(value):
            value = jnp.asarray(value)
    if not isinstance(value, jax.Array):
        value = _as_numpy(value, name)
    if jnp.iscomplexobj(value):
        raise TypeError(f"`{name}` is complex. Pass its real and imaginary parts as real numbers.")
    return jnp.asarray(value, dtype=float)


def _require_rectangular(items: list | tuple, name: str) -> None:
    try:
        shapes = [item.shape if hasattr(item, "shape") else np.shape(item) for item in items]
    except ValueError:
        raise ValueError(
            f"`{name}` has rows of unequal length. Cut or interpolate them to one length."
        ) from None
    except TypeError:  # nested lists of tracers, which JAX checks itself
        return
    for index, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ValueError(
                f"`{name}` has entries of unequal length: entry 0 has shape {shapes[0]} and entry "
                f"{index} has shape {shape}. Cut or interpolate them to one shape."
            )


def _as_numpy(value: Any, name: str) -> np.ndarray:
    if value is None:
        raise TypeError(f"`{name}` must be an array of numbers, but is None.")
    if hasattr(value, "data_vars"):
        raise TypeError(
            f"`{name}` is an xarray Dataset. Pass one variable, such as {name}['variable'], or "
            f"stack them with {name}.to_dataarray().transpose(..., 'variable')."
        )
    try:
        if hasattr(value, "iloc"):
            kinds = {dtype.kind for dtype in np.atleast_1d(np.asarray(value.dtypes, dtype=object))}
            if kinds & set("mMc"):
                raise TypeError("it holds dates or complex numbers")
            return value.to_numpy(dtype=float, na_value=np.nan)
        array = np.ma.asarray(value if isinstance(value, list | tuple) else np.asanyarray(value))
        if array.dtype.kind in "mMSUV":
            raise TypeError(f"its type is {array.dtype}")
        if array.dtype.kind not in "fc":
            array = array.astype(float)
        return np.asarray(np.ma.filled(array, np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must hold only real numbers ({error}). Drop or convert the other entries."
        ) from None


def _named_columns(x: Any) -> list[tuple[str, Any]] | None:
    """The (name, values) pairs of a frame, dict, labelled row or record array."""
    if isinstance(x, Mapping):
        pairs = list(x.items())
    elif hasattr(x, "iloc"):
        pairs = list(x.items())
        if x.ndim == 1 and isinstance(x.name, str) and not isinstance(x.index[0], str):
            pairs = [(x.name, x)]  # one column of a frame, not one row
    elif hasattr(x, "coords") and x.ndim > 0 and x.dims[-1] in x.coords:
        pairs = [(label, x.values[..., j]) for j, label in enumerate(x[x.dims[-1]].values.tolist())]
    elif isinstance(x, np.ndarray | np.void) and x.dtype.names:
        pairs = [(label, x[label]) for label in x.dtype.names]
    else:
        return None
    if not any(isinstance(label, str) for label, _ in pairs):
        return None
    return [(str(label), values) for label, values in pairs]


def column_names(x: Any) -> tuple[str, ...] | None:
    """The names of the columns of a frame or dict of inputs; `None` for a plain array."""
    pairs = _named_columns(x)
    return None if pairs is None else tuple(label for label, _ in pairs)


def _stack_by_name(
    pairs: list[tuple[str, Any]], name: str, names: tuple[str, ...] | None
) -> Float[Array, "M d"]:
    found = [label for label, _ in pairs]
    if len(set(found)) < len(found):
        raise ValueError(f"`{name}` repeats a column name: {found}. Give each input its own.")
    if names is None:
        warn(
            f"`{name}` has named columns, but there are no input names to match them to, so they "
            f"are taken in the order {found}. Pass a plain array to confirm that order."
        )
        names = tuple(found)
    if set(found) != set(names):
        missing, extra = [n for n in names if n not in found], [n for n in found if n not in names]
        raise ValueError(
            f"The columns of `{name}` do not match the inputs {list(names)}: missing {missing}, "
            f"unknown {extra}. Rename, add or drop columns so that they do."
        )
    values = dict(pairs)
    columns = [as_float_array(values[label], f"{name}[{label!r}]") for label in names]
    shapes = {label: column.shape for label, column in zip(names, columns, strict=True)}
    if len(set(shapes.values()) - {()}) > 1 or any(column.ndim > 1 for column in columns):
        raise ValueError(
            f"The columns of `{name}` must be numbers or vectors of one length, but have shapes "
            f"{shapes}."
        )
    return jnp.atleast_2d(jnp.stack(jnp.broadcast_arrays(*columns), axis=-1))


def as_inputs(
    x: Any, name: str, names: tuple[str, ...] | None = None, d: int | None = None
) -> Float[Array, "M d"]:
    """Tidy simulator inputs into one row a run, with the columns in the order of `names`.

    Frames and dicts are matched by name. A vector is one row, or one column when `d` is 1.
    """
    d = len(names) if d is None and names is not None else d
    pairs = _named_columns(x)
    inputs = as_float_array(x, name) if pairs is None else _stack_by_name(pairs, name, names)
    shape = inputs.shape
    if inputs.ndim < 2:
        inputs = inputs.reshape((inputs.size, 1) if d == 1 else (1, inputs.size))
    if inputs.ndim > 2 or inputs.size == 0 or d not in (None, inputs.shape[1]):
        columns = f" {list(names)}" if names else ""
        raise ValueError(
            f"`{name}` must have shape (runs, {d or 'inputs'}), but has shape {shape}. Give one "
            f"row for each run and one column for each input{columns}."
        )
    if not is_traced(inputs) and not jnp.isfinite(inputs).all():
        rows = jnp.flatnonzero(~jnp.isfinite(inputs).all(axis=1)).tolist()
        raise ValueError(
            f"`{name}` holds NaN or inf in {len(rows)} of its rows, first in row {rows[0]}. "
            "Inputs must be finite: drop those rows or fill them in."
        )
    return inputs


def as_adjacency(adjacency: Any) -> Float[Array, "nodes nodes"]:
    """Tidy a dense or SciPy sparse matrix of edge weights into a dense one."""
    if hasattr(adjacency, "toarray"):
        remedy = "Leave out the nodes that are not needed."
        require_memory(32 * adjacency.shape[0] ** 2, "A network as large as `adjacency`", remedy)
        adjacency = adjacency.toarray()
    weights = as_float_array(adjacency, "adjacency")
    if weights.ndim != 2 or weights.shape[0] != weights.shape[1]:
        raise ValueError(
            f"`adjacency` has shape {weights.shape}. Give a square matrix with one row and one "
            "column per node."
        )
    if not is_traced(weights) and not ((weights >= 0) & (weights < np.inf)).all():
        raise ValueError(
            "`adjacency` holds negative or non-finite weights. Give 0 where there is no edge and a "
            "positive weight where there is one."
        )
    return weights
