"""Robust nonlinear least squares, for regressors that are a model's own sensitivities."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import linalg

_ITERATIONS = 25  # of one stage
_EXACT = 1e-8  # a typical squared error below which no other start is tried

# From parameters (p,) to errors (n, k) and their regressors (n, k, p).
Linearise = Callable[[Array], tuple[Array, Array]]


class _Fit(NamedTuple):
    parameters: Array
    squares: Array
    errors: Array  # flattened and weighted, as are the regressors
    regressors: Array


def _either(condition: Array, a: _Fit, b: _Fit) -> _Fit:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), a, b)


def newton_step(
    regressors: Float[Array, "n p"], errors: Float[Array, " n"], damping: Array | float
) -> Float[Array, " p"]:
    """The damped least-squares change of the parameters."""
    information = linalg.inner(regressors, regressors)
    diagonal = linalg.diagonal(information)
    ridge = damping * (diagonal + 1e-3 * diagonal.mean()) + 1e-300
    return linalg.solve_positive(linalg.plus(information, ridge), errors @ regressors)


def _stage(linearise: Linearise, fit: _Fit, free: Array, iterations: Array) -> _Fit:
    """Levenberg-Marquardt under a Cauchy loss, which a few violent transitions cannot derail."""

    def turn(carry: tuple) -> tuple:
        count, fit, step, damping, _ = carry
        errors, regressors = linearise(fit.parameters + step)
        squares = jnp.sum(errors**2, axis=1)
        typical = 9 * jnp.median(jnp.where(count == 0, squares, fit.squares)) + 1e-20
        gain = jnp.mean(jnp.log((typical + fit.squares) / (typical + squares)))
        accepted = ((count == 0) | (gain > 0)) & jnp.isfinite(regressors).all()
        weights = (1 + squares / typical) ** -0.5
        errors = (errors * weights[:, None]).ravel()
        regressors = (regressors * weights[:, None, None]).reshape(len(errors), -1)
        fit = _either(accepted, _Fit(fit.parameters + step, squares, errors, regressors), fit)
        damping = jnp.clip(damping * jnp.where(accepted, 0.2, 6.0), 1e-12, 1e6)
        step = newton_step(fit.regressors * free[None], fit.errors, damping)
        enough = jnp.where(typical < _EXACT, 0.02, 2e-3)
        return count + 1, fit, step, damping, (count > 2) & accepted & (gain < enough)

    carry = jnp.int32(0), fit, jnp.zeros(len(free)), jnp.asarray(0.1), jnp.asarray(False)
    return jax.lax.while_loop(lambda carry: (carry[0] < iterations) & ~carry[-1], turn, carry)[1]


def best_fit(
    linearise: Linearise, starts: Float[Array, "tries p"], free_first: Bool[Array, "tries p"]
) -> tuple[Array, Array, Array]:
    """The best parameters from several starts, with their weighted errors and regressors.

    Each search first moves only the parameters in `free_first`, and then all of them.
    """
    count, width = jax.eval_shape(linearise, starts[0])[0].shape
    rows = jnp.zeros((count * width, starts.shape[1]))
    nothing = _Fit(starts[0], jnp.full(count, jnp.inf), rows[:, 0], rows)

    def typical(fit: _Fit) -> Array:
        return jnp.exp(jnp.mean(jnp.log(fit.squares + 1e-30)))

    def search(best: _Fit, trial: tuple[Array, Array]) -> tuple[_Fit, None]:
        start, free = trial
        iterations = jnp.where(typical(best) < _EXACT, 0, _ITERATIONS)
        fit = jax.lax.fori_loop(
            0,
            2,
            lambda stage, fit: _stage(linearise, fit, free | (stage > 0), iterations),
            nothing._replace(parameters=start),
        )
        return _either(typical(fit) < typical(best), fit, best), None

    best = jax.lax.scan(search, nothing, (starts, free_first))[0]
    return best.parameters, best.errors, best.regressors
