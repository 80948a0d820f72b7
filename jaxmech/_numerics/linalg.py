"""Small matrix tools shared by the distributions and the dynamic linear model.

A square matrix may be given *compactly*: a scalar stands for that multiple of the identity and a
vector for a diagonal matrix. These functions never expand one without need.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech._numerics import lapack
from jaxmech._numerics.platforms import by_platform

Compact = Float[Array, "..."]

# OpenBLAS starts threads for a triangular solve of this many entries. They fight XLA's own, which
# makes a scan over small matrices ten times slower.
_THREADED_SOLVE = 1024
_SMALL_TRIANGLE = 128
_CACHED_SIZES = range(128, 400)  # of square matrices that XLA splits, though one core holds them


def symmetrize(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The symmetric part of a matrix."""
    return 0.5 * (matrix + matrix.mT)


def inner(
    a: Float[Array, "*batch k m"], b: Float[Array, "*batch k n"]
) -> Float[Array, "*batch m n"]:
    """The product a' b."""
    # XLA's fast CPU kernel refuses a transposed left operand, so the transpose is made to happen.
    return jax.lax.optimization_barrier(a.mT) @ b


def diagonal(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """The diagonal of each matrix in a stack."""
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def times(compact: Compact | None, matrix: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """The product of a compact matrix, or None for the identity, with a dense one."""
    if compact is None:
        return matrix
    if compact.ndim == 2:
        return compact @ matrix
    return compact.reshape(-1, 1) * matrix


def transpose(compact: Compact | None) -> Compact | None:
    """The transpose of a compact matrix, or None for the identity."""
    return None if compact is None else compact.T


def add(matrix: Float[Array, "n n"], change: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The sum of two matrices, for a scan that multiplies by it next."""
    size = len(matrix)
    if size not in _CACHED_SIZES:
        return matrix + change
    return by_platform(matrix, change, cpu=_add_in_place, default=jnp.add)


def _add_in_place(matrix: Array, change: Array) -> Array:
    # XLA shares a plain sum among the cores, and fetching it back from their caches costs more than
    # the sum. An update in place stays on one core.
    for rows in slice(0, len(matrix) // 2), slice(len(matrix) // 2, None):
        matrix = jax.lax.dynamic_update_slice(matrix, matrix[rows] + change[rows], (rows.start, 0))
    return matrix


def plus(matrix: Float[Array, "n n"], compact: Compact | None) -> Float[Array, "n n"]:
    """The sum of a dense matrix and a compact one, or None for zero."""
    return matrix if compact is None else add(matrix, dense(compact, len(matrix)))


def dense(compact: Compact, size: int) -> Float[Array, "n n"]:
    """A compact matrix written out in full."""
    if compact.ndim == 2:
        return compact
    return compact.reshape(-1, 1) * jnp.eye(size, dtype=compact.dtype)


def congruence(compact: Compact | None, matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """G M G' for a symmetric M, exactly symmetric; None stands for G = I."""
    if compact is None:
        return matrix
    return symmetrize(times(compact, times(compact, matrix).T))


def cholesky(compact: Compact) -> Compact:
    """The lower Cholesky factor of a compact positive definite matrix; NaN for any other."""
    return lapack.cholesky(compact) if compact.ndim == 2 else jnp.sqrt(compact)


def solve_triangle(
    triangle: Float[Array, "n n"], matrix: Float[Array, "n k"], **options: Any
) -> Float[Array, "n k"]:
    """SciPy's `solve_triangular`; on a CPU, a small system takes a few columns at a time."""
    solve = functools.partial(lapack.solve_triangular, **options)
    if matrix.size < _THREADED_SOLVE or len(matrix) > _SMALL_TRIANGLE:
        return solve(triangle, matrix)
    return by_platform(triangle, matrix, cpu=functools.partial(_in_pieces, solve), default=solve)


def _in_pieces(solve: Callable, triangle: Array, matrix: Array) -> Array:
    size, count = matrix.shape
    parts = -(-count // ((_THREADED_SOLVE - 1) // size))
    padded = jnp.pad(matrix, ((0, 0), (0, -count % parts))).reshape(size, parts, -1)
    pieces = padded.swapaxes(0, 1)
    if size * padded.size < lapack.SAFE_BATCH:
        solved = solve(jnp.broadcast_to(triangle, (parts, size, size)), pieces)
    else:
        solved = jax.lax.map(functools.partial(solve, triangle), pieces)
    return solved.swapaxes(0, 1).reshape(size, -1)[:, :count]


def whiten(factor: Compact, matrix: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """L^-1 X for a compact lower factor L."""
    if factor.ndim == 2:
        return solve_triangle(factor, matrix, lower=True)
    return matrix / factor.reshape(-1, 1)


def solve_positive(matrix: Float[Array, "n n"], right: Float[Array, "n *k"]) -> Array:
    """M^-1 X for a positive definite M."""
    factor = cholesky(matrix)
    half = lapack.solve_triangular(factor, right, lower=True)
    return lapack.solve_triangular(factor, half, lower=True, trans=1)


def inverse_factor(compact: Compact) -> Compact:
    """L^-1 for the Cholesky factor L, so that whitening many matrices is a product each."""
    factor = cholesky(compact)
    if factor.ndim < 2:
        return 1 / factor
    return whiten(factor, jnp.eye(len(factor), dtype=factor.dtype))


def log_det(triangle: Compact) -> Float[Array, ""]:
    """log |det| of a triangular matrix, or of a diagonal one given as a vector."""
    return jnp.sum(jnp.log(jnp.abs(diagonal(triangle) if triangle.ndim == 2 else triangle)))


def psd_factor(compact: Compact) -> Compact:
    """A matrix B with B B' equal to a positive semi-definite one.

    It is the Cholesky factor where that is safe, and comes from the eigenvectors otherwise. No
    jitter is added, so a draw B z has nothing in a direction of zero variance.
    """
    if compact.ndim < 2:
        return jnp.sqrt(compact)
    tolerance = 8 * len(compact) * jnp.finfo(compact.dtype).eps

    def from_eigenvectors(matrix: Array) -> Array:
        # On the scale of correlations, so that a small variance is not mistaken for rounding.
        variances = diagonal(matrix)
        scale = jnp.sqrt(jnp.where(variances > 0, variances, 1))
        values, vectors = lapack.eigh(matrix / jnp.outer(scale, scale))
        kept = values > tolerance
        roots = jnp.where(kept, jnp.sqrt(jnp.where(kept, values, 1)), 0)
        return jnp.where(variances > 0, scale, 0)[:, None] * vectors * roots[None, :]

    fixed = jax.lax.stop_gradient(compact)
    is_safe = jnp.all(diagonal(cholesky(fixed)) ** 2 > tolerance * diagonal(fixed))
    return jax.lax.cond(is_safe, cholesky, from_eigenvectors, compact)


def squared_distances(a: Float[Array, "n k"], b: Float[Array, "m k"]) -> Float[Array, "n m"]:
    """Between the rows, from one matrix product. Only a smooth kernel can bear its rounding."""
    return jnp.sum(a**2, axis=1)[:, None] + jnp.sum(b**2, axis=1)[None] - 2 * a @ b.T
