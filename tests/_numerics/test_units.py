import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmech._numerics.units import masked_mean, masked_variance


@pytest.mark.parametrize("axis", [None, 1, (0, 1)])
def test_a_masked_mean_is_numpys_at_every_call(axis):
    values = np.random.default_rng(0).normal(size=(2, 5000, 2))
    expected = values[:, :10].mean(axis)
    mean = jax.jit(lambda v, n: masked_mean(v, (jnp.arange(5000) < n)[None, :, None], axis))
    for _ in range(300):  # jnp.mean was wrong in one call of ten
        np.testing.assert_allclose(mean(values, 10), expected, rtol=1e-12)


def test_a_masked_variance_leaves_out_what_is_masked():
    values = np.random.default_rng(0).normal(size=(7, 3))
    values[5:] = np.nan
    found = masked_variance(jnp.array(values), (np.arange(7) < 5)[:, None])
    np.testing.assert_allclose(found, values[:5].var(axis=0), rtol=1e-12)
