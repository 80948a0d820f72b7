"""Curved ridges, censored readings and evidence, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmech as jm
from bench import calibration_samplers as proof
from tests.calibration.reference import assert_moments

KEY = jax.random.key(0)


@pytest.mark.parametrize("name", ["parabola", pytest.param("cooling", marks=pytest.mark.slow)])
@pytest.mark.thorough
def test_the_default_sampler_follows_a_curved_ridge(name):
    ridge = proof.RIDGES[name]()
    for seed in range(3):
        found = ridge.calibrated(jax.random.key(seed))
        np.testing.assert_allclose(found.inputs.std(axis=(0, 1)), ridge.sd, rtol=0.12)
    assert found.check().ok


@pytest.mark.parametrize(
    "name",
    [
        name if name == "two modes" else pytest.param(name, marks=pytest.mark.slow)
        for name in proof.EXACT
    ],
)
@pytest.mark.filterwarnings("ignore:The posterior has several modes")
@pytest.mark.thorough
def test_smc_gives_the_evidence_and_the_posterior(name):
    case = proof.EXACT[name]()
    found = case.calibrated(KEY)
    assert found.log_evidence == pytest.approx(case.log_evidence, abs=0.2)
    assert_moments(found.inputs, case.mean, case.sd)
    assert found.inputs.shape[:2] == (4, 5000) and len(np.unique(found.inputs[0, :, 0])) > 1000


@pytest.mark.thorough
def test_readings_below_a_limit_match_quadrature_and_are_warned_of_if_given_as_exact():
    t, prior = np.arange(20.0), jm.Prior(rate=jm.Uniform(0.05, 1))
    model = lambda x: 2 * jnp.exp(-x[0] * t)
    z = np.asarray(model([0.3])) + 0.05 * np.random.default_rng(0).normal(size=20)
    below, settings = z < 0.3, dict(bias=None, noise=jm.Noise(3, 0.01, per_time=False))
    table = {"time": t, "value": np.where(below, np.nan, z), "upper": np.where(below, 0.3, np.nan)}
    found = jm.calibrate(KEY, model, jm.Observations(table), prior, **settings)

    grid = np.meshgrid(np.linspace(0.2, 0.4, 201), np.linspace(-8, -3, 101))
    rate, log_variance = (each.reshape(-1, 1) for each in grid)
    law = stats.norm(2 * np.exp(-rate * t), np.exp(log_variance / 2))
    log = np.where(below, law.logcdf(0.3), law.logpdf(z)).sum(axis=1)
    weights = special.softmax(log - (3 * log_variance + 0.01 / np.exp(log_variance))[:, 0])
    points = np.hstack([rate, log_variance])
    mean = weights @ points
    draws = np.concatenate([found.inputs, np.log(found.noise_variance)], axis=-1)
    assert_moments(draws, mean, np.sqrt(weights @ (points - mean) ** 2))
    assert found.log_evidence is None and found.predictive(KEY).min() == 0
    with pytest.warns(jm.JaxmechWarning, match="13 values of `z` are exactly 0.3.*detection limit"):
        _ = jm.Experiment(model, np.maximum(z, 0.3)).nuisance
