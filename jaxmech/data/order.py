"""A guard against a plain array of inputs being handed back where the order is another.

A plain array always goes by position. `propose` cannot know which simulator will get its result,
and a JAX array cannot carry names, so a hash of the values is kept with their order. It can only
raise an error: it never moves a column, and equal arrays fare alike.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech.data.arrays import as_numpy, on_host

# The hashes of the arrays that were given out in each order, under the call that names them.
_GIVEN_OUT: dict[tuple[tuple[str, ...], str], set[int]] = {}


def _hash(rows: Any) -> int:
    return hash((as_numpy(rows, "x").astype(float) + 0.0).tobytes())  # the sum turns -0.0 into 0.0


@checks.on_values
def note(rows: Float[Array, "n d"], names: tuple[str, ...] | None, remedy: str) -> None:
    """Note the order of rows that a user is given. The call `remedy` gives them by name."""
    if names is not None and rows.size and rows.is_fully_addressable:
        _GIVEN_OUT.setdefault((names, remedy), set()).add(_hash(rows))


def was_given_out(rows: Float[Array, "n d"], names: tuple[str, ...]) -> bool:
    """Whether these are rows that a user was given, and still in that order."""
    sets = [hashes for (own, _), hashes in _GIVEN_OUT.copy().items() if own == names]
    rows = on_host(rows)
    return isinstance(rows, np.ndarray) and any(_hash(rows) in hashes for hashes in sets)


def require_same(x: Any, name: str, names: tuple[str, ...] | None) -> None:
    """Refuse rows that were given out with these inputs in another order."""
    for (own, remedy), hashes in _GIVEN_OUT.copy().items():
        if names is not None and own != names and set(own) == set(names):
            with jax.ensure_compile_time_eval():  # a jitted function may close over the rows
                _require_absent(x, hashes, name, list(own), list(names), remedy)


@checks.on_values
def _require_absent(
    x: Any, hashes: set[int], name: str, own: list, names: list, remedy: str
) -> None:
    if getattr(x, "is_fully_addressable", True) and _hash(x) in hashes:
        raise ValueError(
            f"The columns of `{name}` are in the order {own}, but here a plain array is read as "
            f"{names}. Pass them by name, with `{remedy}`."
        )
