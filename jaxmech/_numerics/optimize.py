"""The optimiser and the likelihood behind every learnt hyperparameter."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import linalg

_LONGEST_STEP = 2.0


def minimize(objective: Callable[[Any], Array], start: Any, evaluations: Any) -> tuple[Any, Array]:
    """The best parameters that L-BFGS finds within a budget, and their value.

    Each turn of the loop evaluates the objective once, as a new step or as a backtrack. optax's own
    line searches inline the objective several times, which triples the time to compile.
    """
    flat, unravel = ravel_pytree(start)
    value_and_grad = jax.value_and_grad(lambda point: objective(unravel(point)))
    lbfgs = optax.scale_by_lbfgs(memory_size=12)

    def turn(carry: tuple) -> tuple:
        count, point, best, step, memory = carry
        trial = point + step
        value, gradient = value_and_grad(trial)
        direction, updated = lbfgs.update(gradient, memory, trial)
        direction = jnp.asarray(direction)
        downhill = jnp.isfinite(direction).all() & (direction @ gradient > 0)
        direction = jnp.where(downhill, direction, gradient / (jnp.linalg.norm(gradient) + 1e-300))
        direction /= jnp.maximum(1, jnp.abs(direction).max() / _LONGEST_STEP)
        accepted = (value < best) & jnp.isfinite(value) & jnp.isfinite(gradient).all()
        return count + 1, *jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            (trial, value, -direction, updated),
            (point, best, step / 3, memory),
        )

    def unfinished(carry: tuple) -> Array:
        count, _, _, step, _ = carry
        return (count == 0) | ((count < evaluations) & (jnp.abs(step).max() > 1e-4))

    carry = jnp.int32(0), flat, jnp.asarray(jnp.inf), jnp.zeros_like(flat), lbfgs.init(flat)
    _, point, best, _, _ = jax.lax.while_loop(unfinished, turn, carry)
    return unravel(point), best


def pooled_deviance(
    covariance: Float[Array, "n n"], columns: Float[Array, "n k"], used: Bool[Array, " n"]
) -> Float[Array, ""]:
    """Minus the restricted log likelihood per column of the `used` rows, up to a constant.

    Each column has its own unknown mean, and all share `covariance` times one unknown variance.
    """
    covariance = jnp.where(jnp.outer(used, used), covariance, jnp.eye(len(used)))
    whitener = linalg.inverse_factor(jax.lax.stop_gradient(covariance))
    inverse = linalg.inner(whitener, whitener)
    ones = whitener @ used.astype(float)
    along_mean = ones @ whitener
    white = whitener @ jnp.where(used[:, None], columns, 0)
    white -= jnp.outer(ones, ones @ white) / (ones @ ones)
    squares, freedom = jnp.sum(white**2) + 1e-300, used.sum() - 1
    value = (freedom * jnp.log(squares) + jnp.log(ones @ ones)) / 2 - linalg.log_det(whitener)
    # The gradient in closed form costs a fraction of differentiating the factorisation.
    dual = linalg.inner(whitener, white)
    slope = inverse - jnp.outer(along_mean, along_mean) / (ones @ ones)
    slope -= freedom * (dual @ dual.T) / squares
    return value + jnp.sum(slope * (covariance - jax.lax.stop_gradient(covariance))) / 2
