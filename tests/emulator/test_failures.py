"""What failed runs teach of where others will fail."""

import jax
import numpy as np
import pytest
from scipy import optimize, special

import jaxmech as jm
from jaxmech.gp import classifier
from tests.emulator import toy

KEY, PRIOR = jax.random.key(0), jm.Prior(a=jm.Uniform(1, 2), b=jm.Uniform(1, 2))
X = toy.design(30)


def failing(flags):
    with pytest.warns(jm.JaxmechWarning, match="failed run"):
        return toy.quick_fit(X, np.where(flags[:, None, None, None], np.nan, toy.wave(X)))


def test_the_classifier_is_at_the_mode_of_its_posterior():
    points, flags = X - 1, X.sum(axis=1) > 3.25
    found = classifier.classify(jax.numpy.asarray(points), flags)
    gaps = (points[:, None] - points[None]) * np.asarray(found.rates)
    kernel = 4 + float(found.sd) ** 2 * np.exp(-np.sum(gaps**2, axis=2) / 2)
    root = np.linalg.cholesky(kernel + 1e-9 * np.eye(30))
    cost = lambda w: w @ w / 2 - special.log_expit((2 * flags - 1) * (root @ w)).sum()
    mode = root @ optimize.minimize(cost, np.zeros(30)).x
    np.testing.assert_allclose(found(found.points), special.expit(mode), atol=1e-3)


@pytest.mark.thorough
def test_proposals_keep_out_and_the_analyses_warn(tmp_path):
    jm.save(tmp_path / "emulator.npz", failing(X.sum(axis=1) > 3.25))
    emulator = jm.load(tmp_path / "emulator.npz").update(
        [1.2, 1.3], toy.wave(X[:1] * 0 + [1.2, 1.3])
    )
    assert "in a region that proposals avoid" in repr(emulator)
    assert jm.propose(KEY, emulator, PRIOR, 5).sum(axis=1).max() < 3.3
    with pytest.warns(jm.JaxmechWarning, match="prior lies where the simulator's runs failed"):
        jm.sobol(KEY, emulator, PRIOR, samples=64)
    z = toy.wave(np.array([[1.8, 1.8]]))[0]
    with pytest.warns(jm.JaxmechWarning, match="not ruled out lies where"):
        jm.history_match(KEY, emulator, z, PRIOR, noise_variance=1e-4, candidates=512)


def test_failures_at_random_rule_nothing_out():
    emulator = failing(np.arange(30) % 4 == 0)
    assert "in no clear region" in repr(emulator)
    assert not emulator._chance_of_failure(jax.numpy.asarray(X)).any()
