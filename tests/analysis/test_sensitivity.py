import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmech.analysis import sobol
from jaxmech.priors import Normal, Prior, Uniform
from tests.analysis.stand_in import StandIn

KEY = jax.random.key(0)
CUBE = Prior(**{name: Uniform(-np.pi, np.pi) for name in "abc"})
NORMAL = Prior(a=Normal(0, 1), b=Normal(0, 2))


def ishigami(x):
    return jnp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * jnp.sin(x[1]) ** 2


def ishigami_indices():
    a, b, ac = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    return np.array([[a, b, 0], [a + ac, b, ac]]) / (a + b + ac)


def test_ishigami():
    indices = sobol(KEY, ishigami, CUBE)
    np.testing.assert_allclose([indices.first, indices.total], ishigami_indices(), atol=0.03)
    assert "first order" in repr(indices) and f"{indices.pooled_total[1]:.3f}" in repr(indices)


def test_errors_match_the_spread_over_keys():
    keys = jax.random.split(KEY, 100)
    many = jax.jit(jax.vmap(lambda key: sobol(key, ishigami, CUBE, samples=1024)))(keys)
    actual = np.stack([many.first, many.total], axis=1) - ishigami_indices()
    stated = np.stack([many.first_error, many.total_error], axis=1)
    ratio = np.sqrt((actual**2).mean(axis=0) / (stated**2).mean(axis=0))
    assert (0.7 < ratio).all() and (ratio < 1.4).all()
    np.testing.assert_allclose(many.first[0], sobol(keys[0], ishigami, CUBE, samples=1024).first)


def test_a_time_varying_polynomial_cell_by_cell_and_pooled():
    t = np.linspace(0, 1, 6)
    indices = sobol(KEY, lambda x: 1e6 + (1 - t) * x[0] + t * x[1] + t**2 * x[0] * x[1], NORMAL)
    alone, both = np.array([(1 - t) ** 2, 4 * t**2]), 4 * t**4
    variance = alone.sum(axis=0) + both
    np.testing.assert_allclose(indices.variance, variance, rtol=0.03)
    np.testing.assert_allclose(indices.first, alone / variance, atol=0.03)
    np.testing.assert_allclose(indices.total, (alone + both) / variance, atol=0.03)
    np.testing.assert_allclose(indices.pooled_first, alone.sum(1) / variance.sum(), atol=0.03)
    np.testing.assert_allclose(indices.pooled_total, (alone + both).sum(1) / variance.sum(), 0.03)


def test_constant_and_masked_cells_give_zero_and_tiny_ones_do_not():
    def outputs(x):
        return jnp.array([0, 0.1, jnp.sin(x[0]) ** 2 + jnp.cos(x[0]) ** 2, jnp.nan, 1e-12 * x[1]])

    indices = sobol(KEY, outputs, NORMAL)
    for part in (indices.first, indices.total, indices.first_error, indices.total_error):
        assert (part[:, :4] == 0).all()
    np.testing.assert_allclose(indices.total[:, 4], [0, 1], atol=0.01)
    assert (sobol(KEY, lambda x: jnp.ones(2), NORMAL).pooled_total == 0).all()


def test_an_emulators_inputs_are_matched_by_name():
    emulator = StandIn(jnp.array([[-9.0, -9.0], [9.0, 9.0]]), jnp.array([[[1.0, 0.0]]]), ("b", "a"))
    indices = sobol(KEY, emulator, NORMAL)
    assert indices.input_names == ("a", "b") and indices.total.shape == (2, 1, 1)
    np.testing.assert_allclose(indices.pooled_total, [0, 1], atol=0.01)
    with pytest.raises(ValueError, match="`prior` has the inputs"):
        sobol(KEY, emulator, CUBE)


def test_functions_that_cannot_be_analysed():
    with pytest.raises(ValueError, match="NaN or inf at some"):
        sobol(KEY, jnp.log, NORMAL)
    with pytest.raises(TypeError, match="cannot trace"):
        sobol(KEY, np.log, NORMAL)
