"""All transitions of all runs, pooled in a dynamic linear model whose state never moves."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech import dlm, linalg

_ROWS_PER_STEP = 125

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


def regress(rows: Rows, responses: Float[Array, "n k"]) -> tuple[Array, Array]:
    """The posterior mean and row covariance of coefficients that are standard normal a priori."""
    count, width = responses.shape
    steps = -(-count // _ROWS_PER_STEP)
    height = -(-count // steps)
    transitions = jnp.minimum(jnp.arange(steps * height), count - 1).reshape(steps, height)
    padded = jnp.pad(responses, ((0, steps * height - count), (0, 0)), constant_values=jnp.nan)
    model = dlm.Model(
        F=_Blocks(lambda numbers: rows(numbers)[0], transitions),
        V=_Blocks(lambda numbers: jnp.diag(rows(numbers)[1]), transitions),
        m0=0.0,
        M0=1.0,
        columns=dlm.Diagonal(1.0, jnp.ones(width)),
    )
    filtered = dlm.filter(model, padded.reshape(steps, height, width))
    return filtered.mean, filtered.row_cov


def without_run(
    rows: Rows, responses: Float[Array, "N steps k"], run: Array, mean: Array, row_cov: Array
) -> Float[Array, "p k"]:
    """The posterior mean that the other runs' transitions would have given: an exact downdate."""
    steps = responses.shape[1]
    F, noise = rows(run * steps + jnp.arange(steps))
    reach = F @ row_cov
    unexplained = jnp.diag(noise) - linalg.symmetrize(reach @ F.T)
    return mean - linalg.inner(reach, jnp.linalg.solve(unexplained, responses[run] - F @ mean))
