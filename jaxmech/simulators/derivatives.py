"""Reverse-mode derivatives of a solve, whose loops have no known length."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array


@eqx.filter_custom_jvp
def differentiable(arguments: Any, *, function: Callable) -> Array:
    """`function(*arguments)`, whose loops of unknown length now allow reverse mode too."""
    return function(*arguments)


@differentiable.def_jvp
def _through_jacobian(primals: tuple, tangents: tuple, *, function: Callable) -> tuple:
    # A simulator has few inputs, so its whole Jacobian is cheap, and JAX can transpose a product.
    (arguments,), (tangent,) = primals, tangents
    moves = jax.tree.map(lambda _, t: t is not None, arguments, tangent)
    moving, fixed = eqx.partition(arguments, moves)
    flat, unravel = ravel_pytree(moving)

    def value_twice(flat: Array) -> tuple[Array, Array]:
        value = function(*eqx.combine(unravel(flat), fixed))
        return value, value

    jacobian, value = jax.jacfwd(value_twice, has_aux=True)(flat)
    return value, jacobian @ ravel_pytree(tangent)[0]
