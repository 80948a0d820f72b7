"""Tables of simulator inputs, matched by name."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech.checks import is_traced, warn
from jaxmech.data.arrays import as_float_array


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
