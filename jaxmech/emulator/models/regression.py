"""A Bayesian regression that pools all transitions of all runs, and leaves any run out again."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.batches import equal_batches

_ROWS_PER_QR = 4000

# From the numbers of some transitions to their regressors and their noise variances.
Rows = Callable[[Array], tuple[Array, Array]]


class Regression(NamedTuple):
    """The coefficients' posterior mean, and a function from a run to the mean without it."""

    mean: Float[Array, "p k"]
    without: Callable[[Array], Array]


def regress(rows: Rows, responses: Float[Array, "N steps k"]) -> Regression:
    """Filter a static state that is standard normal a priori, in square-root information form.

    `dlm.filter` has the same mean, but its covariance cannot be downdated: with almost no noise,
    what a run adds to it is lost in rounding, and left-out errors come out far too small.
    """
    (_, steps, width), flat = responses.shape, responses.reshape(-1, responses.shape[2])
    size = jax.eval_shape(rows, jnp.arange(1))[0].shape[1]

    def whitened(numbers: Array) -> Array:
        real = jnp.minimum(numbers, len(flat) - 1)
        F, noise = rows(real)
        return jnp.hstack([F, flat[real]]) * ((numbers == real) / jnp.sqrt(noise))[:, None]

    def absorb(root: Array, numbers: Array) -> tuple[Array, None]:
        return lapack.qr(jnp.vstack([whitened(numbers), root]), mode="r")[:size], None

    root = jax.lax.scan(
        absorb, jnp.eye(size, size + width), equal_batches(len(flat), _ROWS_PER_QR)
    )[0]
    inverse, rotated = linalg.solve_triangle(root[:, :size], jnp.eye(size)), root[:, size:]

    def without(run: Array) -> Float[Array, "p k"]:
        F, own = jnp.split(whitened(run * steps + jnp.arange(steps)), [size], axis=1)
        reach = F @ inverse
        errors = own - reach @ rotated
        if steps <= size:
            change = linalg.inner(reach, lapack.solve(jnp.eye(steps) - reach @ reach.T, errors))
        else:
            change = lapack.solve(jnp.eye(size) - linalg.inner(reach, reach), reach.T @ errors)
        return inverse @ (rotated - change)

    return Regression(inverse @ rotated, without)
