"""All transitions of all runs, pooled in a dynamic linear model whose state never moves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech import dlm
from jaxmech._numerics import lapack, linalg

_ROWS_PER_STEP, _ROWS_PER_QR = 125, 4000

# From the numbers of some transitions to their regressors and their noise variances.
Rows = Callable[[Array], tuple[Array, Array]]


class _Blocks(dlm.PerStep):
    """Regressors made inside the scan, so that they are never all in memory."""

    make: Callable[[Array], Array]
    transitions: Array

    def __len__(self) -> int:
        return len(self.transitions)

    def at(self, i: Any) -> Array:
        return self.make(self.transitions[i])


def _in_steps(count: int, most: int) -> Array:
    """Transition numbers in rows of equal length. The last row may run past `count`."""
    steps = -(-count // most)
    return jnp.arange(steps * -(-count // steps)).reshape(steps, -1)


def regress(rows: Rows, responses: Float[Array, "N steps k"]) -> Float[Array, "p k"]:
    """The posterior mean of coefficients that are standard normal a priori."""
    flat = responses.reshape(-1, responses.shape[2])
    numbers = _in_steps(len(flat), _ROWS_PER_STEP)
    transitions = jnp.minimum(numbers, len(flat) - 1)
    model = dlm.Model(
        F=_Blocks(lambda numbers: rows(numbers)[0], transitions),
        V=_Blocks(lambda numbers: jnp.diag(rows(numbers)[1]), transitions),
        m0=0.0,
        M0=1.0,
        columns=dlm.Diagonal(1.0, jnp.ones(flat.shape[1])),
    )
    return dlm.filter(model, flat.at[numbers].get(mode="fill", fill_value=jnp.nan)).mean


def leave_out(rows: Rows, responses: Float[Array, "N steps k"]) -> Callable[[Array], Array]:
    """A function from a run to the posterior mean that the other runs would have given.

    It downdates a square root of the information. The filter's covariance will not do: with almost
    no noise, what a run adds to it is lost in rounding, and left-out errors come out far too small.
    """
    (_, steps, width), flat = responses.shape, responses.reshape(-1, responses.shape[2])
    size = jax.eval_shape(rows, jnp.arange(1))[0].shape[1]

    def whitened(numbers: Array) -> Array:
        real = jnp.minimum(numbers, len(flat) - 1)
        F, noise = rows(real)
        return jnp.hstack([F, flat[real]]) * ((numbers == real) / jnp.sqrt(noise))[:, None]

    def absorb(root: Array, numbers: Array) -> tuple[Array, None]:
        return lapack.qr(jnp.vstack([whitened(numbers), root]), mode="r")[:size], None

    root = jax.lax.scan(absorb, jnp.eye(size, size + width), _in_steps(len(flat), _ROWS_PER_QR))[0]
    inverse, rotated = linalg.solve_triangle(root[:, :size], jnp.eye(size)), root[:, size:]

    def without(run: Array) -> Float[Array, "p k"]:
        F, own = jnp.split(whitened(run * steps + jnp.arange(steps)), [size], axis=1)
        reach = F @ inverse
        errors = lapack.solve(jnp.eye(steps) - reach @ reach.T, own - reach @ rotated)
        return inverse @ (rotated - linalg.inner(reach, errors))

    return without
