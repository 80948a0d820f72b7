import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import jaxmech as jm

POINTS, RANGES = np.random.default_rng(0).random((5, 2)), np.array([0.5, 2.0])
DISTANCES = np.linalg.norm((POINTS[:3, None] - POINTS[None, 3:]) / RANGES, axis=-1)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5, 3.5])
def test_matern_matches_its_bessel_form(smoothness):
    r = np.sqrt(2 * smoothness) * DISTANCES
    expected = 2 * (r / 2) ** smoothness * scipy.special.kv(smoothness, r)
    found = jm.Matern(RANGES, smoothness).matrix(POINTS[:3], POINTS[3:])
    np.testing.assert_allclose(found, expected / scipy.special.gamma(smoothness), rtol=1e-12)


@pytest.mark.parametrize("kind, power", [(jm.Exponential, 1), (jm.SquaredExponential, 2)])
def test_exponentials_and_their_gradient_at_zero(kind, power):
    found = kind(RANGES).matrix(POINTS[:3], POINTS[3:])
    np.testing.assert_allclose(found, np.exp(-(DISTANCES**power)))
    gradient = jax.jit(jax.grad(lambda points: kind(1.0).matrix(points).sum()))(jnp.zeros((2, 2)))
    assert np.isfinite(gradient).all()


@given(st.floats(0, 1), st.floats(0.01, 100), st.integers(0, 100))
def test_the_graph_kernel_is_positive_definite_on_any_graph(density, range, seed):
    adjacency = np.random.default_rng(seed).random((9, 9)) < density
    kernel = jm.GraphKernel(scipy.sparse.csr_array(adjacency), range)
    weights = (1.0 * adjacency + adjacency.T) / 2
    expected = np.linalg.inv(np.eye(9) + range**2 * (np.diag(weights.sum(axis=1)) - weights))
    expected /= np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    found = kernel.matrix(np.arange(9)[:, None])
    np.testing.assert_allclose(found, expected, atol=1e-7)
    assert np.linalg.eigvalsh(found).min() > 0


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="`range` must be"):
        jm.Matern(-1)
    with pytest.raises(ValueError, match="`smoothness` is 2"):
        jm.Matern(1, 2.0)
    with pytest.raises(ValueError, match="no `range` yet"):
        jm.Matern().matrix(POINTS)
