"""The dynamic linear model whose F_t holds fading memories of the forcing.

Y_t = (b(x) kron f_t)' Theta + noise, where f_t has the forcing and its single and double
exponential averages, and b(x) has the leading eigenfunctions of a kernel over the inputs. Each
coefficient of f_t is then a Gaussian process in x. With no feedback, it cannot blow up.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import dlm
from jaxmech._numerics import lapack
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech.emulator.models.response import Filter, Response, TrainingSet, fading, ridge_regression
from jaxmech.kernels import Matern

SPANS = 3.0 ** np.arange(5)
RIDGES = 1e-3, 1e-1, 10.0
_RANGE, _MOST_COEFFICIENTS = 6.0, 720


def memories(drive: Float[Array, "T c"]) -> Float[Array, "T p"]:
    """Those of a constant are the transients that a start leaves."""
    series = jnp.hstack([drive[:, : drive.shape[1] // 2], jnp.ones((len(drive), 1))])
    once = fading(series, SPANS)
    averages = jnp.stack([once, fading(once, SPANS)], axis=1).reshape(len(drive), -1)
    return jnp.hstack([drive, series[:, -1:], averages])


def _eigenfunctions(x: Array, points: Array, projection: Array) -> Array:
    return Matern().with_range(_RANGE).matrix(x, points) @ projection


def _projection(x: Array, terms: int) -> Float[Array, "N m"]:
    values, vectors = lapack.eigh(Matern().with_range(_RANGE).matrix(x))
    count = min(int(np.clip(_MOST_COEFFICIENTS // terms, 6, 24)), len(x))
    return (vectors * jax.lax.rsqrt(jnp.maximum(values, 1e-9))[None])[:, -count:]


class Memories(Filter):
    points: Float[Array, "N d"]
    projection: Float[Array, "N m"]
    coefficients: Float[Array, "mp K"]

    def run(self, x: Float[Array, " d"], drive: Float[Array, "T c"]) -> Float[Array, "T K"]:
        weights = _eigenfunctions(x[None], self.points, self.projection)[0]
        by_term = self.coefficients.reshape(len(weights), -1, self.coefficients.shape[1])
        return memories(drive) @ jnp.tensordot(weights, by_term, 1)


class FadingMemories(Response):
    """The `ridge` is the noise variance over that of a coefficient."""

    ridge: float = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"fading memories, ridge {self.ridge:g}"

    def learn(self, runs: TrainingSet, goes_on: bool) -> tuple[Filter, Array]:
        return _learn(runs, np.asarray(self.ridge))


@quick_jit
def _learn(runs: TrainingSet, ridge: Any) -> tuple[Filter, Array]:
    """The state is static, so the filter's last mean solves normal equations, which folds share."""
    terms = jax.vmap(memories)(runs.drive)
    projection = _projection(runs.x, terms.shape[2])
    basis = _eigenfunctions(runs.x, runs.x, projection)
    size = basis.shape[1] * terms.shape[2]

    def equations(weights: Array) -> tuple[Array, Array]:
        weighted = (terms * weights[..., None]).mT
        pairs = basis[:, :, None] * basis[:, None]
        products = jnp.einsum("nij,npq->ipjq", pairs, weighted @ terms)
        cross = jnp.einsum("ni,npk->ipk", basis, weighted @ runs.y)
        return products.reshape(size, size), cross.reshape(size, -1)

    def response(fold: Array | int, coefficients: Array) -> Memories:
        return Memories(runs.x, projection, coefficients)

    products, cross = map_each(equations, runs.weights)
    return ridge_regression(runs, products, cross, ridge, response)


@quick_jit
def filtered(x: Array, drive: Array, y: Array) -> dlm.Filtered:
    """The same model under the middle ridge, a time at a step."""
    terms = jax.vmap(memories)(drive)
    basis = _eigenfunctions(x, x, _projection(x, terms.shape[2]))
    F = jnp.einsum("ni,ntp->tnip", basis, terms).reshape(y.shape[1], len(x), -1)
    count = y.shape[2]
    columns = dlm.InverseWishart(count + 2.0, 1e-2 * jnp.eye(count))
    start = jnp.zeros((F.shape[2], count))
    model = dlm.Model(F=F, V=1.0, m0=start, M0=1 / RIDGES[1], columns=columns)
    return dlm.filter(model, y.transpose(1, 0, 2))
