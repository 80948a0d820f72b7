import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmech._numerics import lapack, linalg

ROOTS = np.random.default_rng(0).normal(size=(2, 3, 5, 9))
MATRICES, RIGHT = ROOTS @ ROOTS.mT, ROOTS[..., :2]


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_nested_batches_and_their_gradients_match_jax(axes):
    def values_and_gradients(solve):
        def total(matrices, right):
            return jnp.sum(jnp.sin(jax.vmap(jax.vmap(solve, axes))(matrices, right)))

        pairs = zip((MATRICES, RIGHT), axes, strict=True)
        arrays = [array if axis == 0 else array[:, 0] for array, axis in pairs]
        by_matrix, by_right = jax.jit(jax.grad(total, (0, 1)))(*arrays)
        return jax.jit(total)(*arrays), by_matrix + by_matrix.mT, by_right

    found, expected = map(values_and_gradients, (linalg.solve_positive, jnp.linalg.solve))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.skipif(not lapack._CAN_HANG, reason="this jaxlib's batches are safe")
@pytest.mark.parametrize(
    "shape, axes", [((2, 8, 100, 100), "0"), ((50, 4, 16, 16), "1"), ((2, 4, 16, 16), "2")]
)
def test_only_a_small_batch_reaches_lapack(shape, axes):
    program = jax.jit(jax.vmap(jax.vmap(linalg.inverse_factor))).lower(jnp.zeros(shape)).as_text()
    assert set(re.findall(r'num_batch_dims = "(\d)"', program)) == {axes}
    slopes = jax.vmap(jax.vmap(jax.grad(lambda matrix: linalg.inverse_factor(matrix).sum())))
    program = jax.jit(slopes).lower(jnp.zeros(shape)).as_text()
    assert set(re.findall(r'num_batch_dims = "(\d)"', program)) == {axes}
