"""A user's own emulator, in NumPy and in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmech as jm
from tests.calibration.reference import assert_moments

KEY, T = jax.random.key(0), np.linspace(1, 2, 12)
Z, NOISE = 0.5 * T + 0.02 * np.random.default_rng(0).normal(size=12), jm.KnownNoise(0.02**2)


class OnHost(jm.Surrogate):
    def mean(self, x):
        return np.asarray(x) ** 3 * T[None]


class Unsure(jm.Surrogate):
    """Its error looks like a change of the input, and grows with that."""

    inputs = pd.DataFrame({"a": [0.0, 1.0]})

    def mean(self, x):
        return x * T[None]

    def sample(self, key, x, n):
        normals = jax.random.normal(key, (n, len(x), 1))
        return self.mean(x)[None] * (1 + 0.2 * normals)


class UnsureOnHost(Unsure):
    def sample(self, key, x, n):
        return self.mean(x) * np.random.default_rng(key).normal(1, 0.2, (n, len(x), 1))


def test_one_that_jax_cannot_trace_has_a_likelihood_with_a_gradient():
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(experiment.log_likelihood)))(np.array([[0.7], [0.9]]))
        for model in (OnHost(), lambda x: x[0] ** 3 * jnp.asarray(T))
        for experiment in [jm.Experiment(model, Z, bias=None, noise=NOISE)]
    )
    np.testing.assert_allclose(found[0], expected[0])
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-7)


@pytest.mark.parametrize("model", [Unsure(), pytest.param(UnsureOnHost(), marks=pytest.mark.slow)])
@pytest.mark.thorough
def test_its_error_follows_the_inputs_into_the_posterior_and_the_field(model):
    with pytest.warns(jm.JaxmechWarning, match="emulator's error, and not the data"):
        found = jm.calibrate(
            KEY, model, Z, jm.Prior(a=jm.Uniform(0.1, 1)), bias=None, noise=NOISE, draws=2000
        )
    a = np.linspace(0.1, 1, 901)
    variance = (0.2 * a) ** 2 + 0.02**2 / (T @ T)
    weights = np.exp(-((Z @ T / (T @ T) - a) ** 2) / (2 * variance)) / np.sqrt(variance)
    mean = np.average(a, weights=weights)
    assert_moments(found.inputs, mean, np.average((a - mean) ** 2, weights=weights) ** 0.5, 0.15)
    # The field is the emulator's at each draw, while new data follow the data.
    errors = found.field[..., 0] / found.inputs[:, found.kept, 0] - 1
    assert errors.std() == pytest.approx(0.2, rel=0.15)
    assert abs(np.corrcoef(errors.ravel(), found.inputs[:, found.kept].ravel())[0, 1]) < 0.2
    assert np.std(found.predictive(KEY) - Z[None, None]) < 0.04


def test_draws_need_the_training_inputs():
    model = Unsure()
    model.inputs = None
    with pytest.raises(ValueError, match="with no `inputs`"):
        jm.calibrate(KEY, model, Z, jm.Prior(a=jm.Uniform(0, 1)))
