import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmech._numerics import linalg


@pytest.mark.parametrize("rank", [0, 2, 4])
def test_psd_factor_keeps_the_rank_in_any_units(rank):
    root = np.random.default_rng(0).normal(size=(4, rank))
    units = np.array([1e-9, 1, 1, 1e9])[:, None]
    factor = jax.jit(linalg.psd_factor)(jnp.asarray((units * root) @ (units * root).T))
    factor = np.asarray(factor) / units
    np.testing.assert_allclose(factor @ factor.T, root @ root.T, atol=1e-12)
    assert np.linalg.matrix_rank(factor, tol=1e-12) == rank


@pytest.mark.parametrize(("size", "count"), [(40, 41), (70, 33), (3, 2)])
def test_a_triangle_solved_in_parts_equals_one_solved_whole(size, count):
    rng = np.random.default_rng(0)
    triangle = np.tril(rng.normal(size=(size, size))) + 9 * np.eye(size)
    matrix = rng.normal(size=(size, count))
    solved = jax.jit(linalg.whiten)(triangle, matrix)
    np.testing.assert_allclose(solved, np.linalg.solve(triangle, matrix), atol=1e-12)


@pytest.mark.parametrize("size", [3, 201])
def test_a_sum_made_in_place_equals_the_plain_one(size):
    a, b = np.random.default_rng(0).normal(size=(2, size, size))
    np.testing.assert_array_equal(jax.jit(linalg.add)(a, b), a + b)
