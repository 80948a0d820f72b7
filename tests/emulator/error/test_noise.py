"""Stochastic simulators."""

import jax
import numpy as np
import pytest

from tests.emulator import toy
from tests.emulator.toy import X_NEW, X

pytestmark = pytest.mark.thorough

KEY = jax.random.key(0)


def level(x):
    return np.exp(2 * (x[:, :1, None, None] - 1)) * (2 + toy.wave(x))


def noisy(x, seed):
    """With an sd of 5% of the level."""
    return level(x) * np.random.default_rng(seed).normal(1, 0.05, level(x).shape)


@pytest.fixture(scope="module")
def replicated():
    x = np.repeat(toy.design(10), 4, axis=0)
    return toy.quick_fit(x, noisy(x, 0))


def test_replicates_are_kept_and_their_noise_follows_the_level(replicated):
    assert len(replicated.inputs) == 40
    assert "from replicates, growing with the level" in repr(replicated)
    sites = toy.design(10)
    relative = np.asarray(replicated.predict(sites).std) / level(sites)
    by_site = np.sqrt(np.mean(relative**2, axis=(1, 2, 3)))
    assert (0.04 < by_site).all() and (by_site < 0.08).all()


def test_validation_leaves_replicates_out_together(replicated):
    validated, tested = replicated.cross_validate(), replicated.score(X_NEW, noisy(X_NEW, 1))
    assert 0.6 < tested.rmse / validated.rmse < 1.3 and 0.92 < tested.coverage < 0.995


def test_two_runs_at_one_input_differ_by_the_noise(replicated):
    x = toy.design(10)[[3, 3]]
    draws = np.asarray(replicated.sample(KEY, x, 3000))
    np.testing.assert_allclose(draws.std(axis=0), replicated.predict(x).std, rtol=0.1)
    noise = (draws[:, 0] - draws[:, 1]).std(axis=0) / 2**0.5 / level(x)[0]
    assert noise.mean() == pytest.approx(0.05, rel=0.25)


def test_noise_is_learnt_without_replicates():
    rng = np.random.default_rng(0)
    emulator = toy.quick_fit(y=rng.normal(toy.Y, 0.05))
    assert "run-to-run noise: sd 0.0" in repr(emulator)
    scores = emulator.score(X_NEW, rng.normal(toy.Y_NEW, 0.05))
    assert scores.rmse < 0.07 and scores.coverage > 0.92
    assert 0.045 < np.median(emulator.predict(X).std) < 0.075
