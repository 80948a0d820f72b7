"""Calls that lay their work over devices themselves, whatever mesh the caller has set."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmech import checks

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _unplaced(leaf: Any) -> Any:
    """An array that was made under a mesh names it in its type."""
    if not isinstance(leaf, jax.Array) or jax.typeof(leaf).sharding.mesh.empty:
        return leaf
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = _unplaced(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    return jnp.asarray(np.asarray(checks.gathered(leaf)))


def off_mesh(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if jax.sharding.get_abstract_mesh().empty or checks.is_traced(arguments, options):
            return function(*arguments, **options)
        with jax.set_mesh(None):
            # A tree's dicts come back sorted, and their order may be that of the inputs.
            each = lambda own: (
                {k: each(v) for k, v in own.items()}
                if type(own) is dict
                else jax.tree.map(_unplaced, own)
            )
            return function(*map(each, arguments), **each(options))  # pyright: ignore

    return call
