"""What a new user gets: no settings, and programs compiled as they are outside these tests."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxmech as jm
from tests.emulator import toy
from tests.fixtures.make_fixtures import HERE, NEW_INPUTS, decay, files, load


@pytest.fixture(scope="module", autouse=True)
def optimised():
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="module")
def emulator(optimised):
    return jm.fit(toy.X, toy.Y)


def test_the_default_fit_is_accurate_and_its_intervals_and_draws_hold_new_runs(emulator):
    scores = emulator.score(toy.X_NEW, toy.Y_NEW)
    assert scores.rmse < 0.02 * toy.rmse(toy.Y.mean(axis=0)[None], toy.Y_NEW)
    assert scores.coverage > 0.85
    draws = emulator.sample(jax.random.key(0), toy.X_NEW[:3], 2000)
    ratios = draws.std(axis=0)[:, 1:] / emulator.predict(toy.X_NEW[:3]).std[:, 1:]
    assert 0.9 < np.median(ratios) < 1.1


def test_a_kernel_matrix_that_is_fused_with_its_factoring_keeps_its_unit_diagonal():
    """XLA rounds a point's distance from itself to zero in one place, and not in another."""
    saved, x = load(files(2)["known"]), NEW_INPUTS
    found = saved.forecast_from_known_lags(x, decay(x))
    with np.load(HERE / "expected_v2.npz") as expected:
        np.testing.assert_allclose(found.mean, expected["known.forecast"], rtol=1e-6)


def test_a_calibration_through_the_default_fit_finds_the_truth(emulator):
    prior, truth = jm.Prior(a=jm.Uniform(1, 2), b=jm.Uniform(1, 2)), np.array([1.4, 1.6])
    z = toy.wave(truth[None])[0] + 0.02 * np.random.default_rng(0).normal(size=toy.Y.shape[1:])
    summary = jm.calibrate(jax.random.key(0), emulator, z, prior, bias=None).summary(0.999)
    assert (summary.low[:2] < truth).all() and (truth < summary.high[:2]).all()
    assert summary.sd[:2].max() < 0.05


def test_where_float64_is_off_predictions_are_float32_and_lose_no_more_digits(emulator):
    x = np.float32(toy.X_NEW[:3])
    expected = emulator.predict(x).interval()[0]
    with jax.enable_x64(False):
        low = emulator.predict(x).interval()[0]
        mean = jax.jit(lambda x: emulator.mean(x))(x)
    assert low.dtype == mean.dtype == np.float32
    np.testing.assert_allclose(low, expected, atol=1e-6)
    np.testing.assert_allclose(mean, emulator.mean(x), atol=1e-6)
    cast = lambda leaf: leaf.astype(np.float32) if eqx.is_inexact_array(leaf) else leaf
    with pytest.raises(TypeError, match="were cast from float64"):
        jax.tree.map(cast, emulator).predict(x)
