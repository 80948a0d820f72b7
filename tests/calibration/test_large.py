"""Many measurements: chains that stop once they have mixed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmech as jm
from jaxmech.calibration.mcmc.adaptation import start
from jaxmech.calibration.model import problem
from jaxmech.calibration.model.experiment import prepare
from jaxmech.calibration.results import early_stop
from jaxmech.surrogate.matching import match_inputs
from tests.calibration.reference import PRIOR, Linear, assert_moments, bias_covariance, exponential

KEY = jax.random.key(0)


def distinct_sweeps(posterior):
    return len(np.unique(posterior.noise_variance[0, :, 1]))


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(3, 7000, 2))
    z = rng.normal(slopes @ [0.3, 1.5], 0.5)
    model = Linear(jnp.asarray(slopes))
    return model, z, jm.calibrate(KEY, model, z, PRIOR, bias=None, draws=2001, keep=7, search=16)


@pytest.mark.slow
def test_an_early_stop_gives_the_posterior_in_the_shapes_asked_for(large):
    model, z, found = large
    design = np.asarray(model.slopes).reshape(-1, 2)
    mean, covariance = np.linalg.lstsq(design, z.ravel())[0], np.linalg.inv(design.T @ design) / 4
    assert_moments(found.inputs, mean, np.sqrt(np.diag(covariance)), tolerance=0.2)
    assert found.inputs.shape == (4, 2001, 2) and found.noise_variance.shape == (4, 2001, 3)
    assert distinct_sweeps(found) < 100 and found.summary().ess[:2].min() >= 400
    assert found._problem.sampler.leaps == 0.9
    at_kept = jax.vmap(jax.vmap(model))(found.inputs[:, found.kept])
    assert len(found.kept) == 7 and found.kept[-1] == 2000
    np.testing.assert_allclose(found.field, at_kept, atol=1e-10)


@pytest.mark.slow
def test_chains_that_have_not_mixed_make_every_draw_and_resume_from_a_file(
    large, monkeypatch, tmp_path
):
    model, _, found = large
    jm.save(tmp_path / "posterior", found)
    monkeypatch.setattr(early_stop, "_LEAST_ESS", 10**6)
    longer = jm.load(tmp_path / "posterior").resume(jax.random.key(1), model, 999)
    assert distinct_sweeps(longer) == distinct_sweeps(found) + 3 * 34
    np.testing.assert_array_equal(longer.inputs[:, :2001], found.inputs)
    at_kept = jax.vmap(jax.vmap(model))(longer.inputs[:, longer.kept])
    np.testing.assert_allclose(longer.field, at_kept, atol=1e-10)


@pytest.mark.parametrize("landed, leaps", [(0.3, 0.5), (0.7, 0.9)])
def test_leaps_are_made_more_often_only_if_most_land(landed, leaps):
    moves = np.random.default_rng(0).random((4, 20, 10, 1)) < np.tile([[1], [landed]], (5, 1))
    assert jm.RandomWalk().hastened(np.cumsum(moves, axis=2, dtype=float)).leaps == leaps


def test_the_chains_start_at_a_rho_far_in_its_priors_tail():
    rng, sites, rho = np.random.default_rng(0), 200, 0.5
    model = Linear(jnp.asarray(rng.normal(size=(10, sites, 2))))
    covariance = bias_covariance(np.ones(10), exponential(sites, rho)) + np.eye(10 * sites)
    z = model(jnp.ones(2)) + (np.linalg.cholesky(covariance) @ rng.normal(size=2000)).reshape(
        10, -1
    )
    bias = jm.Bias(rho=jm.LogNormal(np.log(rho) - 7.5, 1))
    emulator, inputs = match_inputs(model, PRIOR, None, learning=True)
    part, _, source = prepare(jm.Experiment(model, z, bias=bias), emulator, inputs, (0, 1), 0, True)
    begun, (chains, _) = start(
        KEY, (source,), problem.Problem(inputs, (part,), jm.RandomWalk()), 2, 8
    )
    np.testing.assert_allclose(chains.nuisance[0][0].rho_position, 7.5, atol=0.4)
    assert begun.parts[0].models[0].off_centre(7.5) < 0.4
