"""Many measurements: every draw is made, unless the chains are to stop once they have mixed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmech as jm
from jaxmech.calibration.inference import driver
from jaxmech.calibration.inference.runners import EagerRunner
from jaxmech.calibration.results import diagnostics
from tests.calibration.reference import PRIOR, Linear, assert_moments, bias_covariance, exponential

KEY = jax.random.key(0)


def distinct_sweeps(posterior):
    return len(np.unique(posterior.noise_variance[0, :, 1]))


def with_data(**settings):
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(3, 7000, 2))
    z, model = rng.normal(slopes @ [0.3, 1.5], 0.5), Linear(jnp.asarray(slopes))
    settings |= dict(bias=None, draws=2001, keep=7, search=16)
    return model, z, jm.calibrate(KEY, model, z, PRIOR, **settings)


@pytest.fixture(scope="module")
def stopped():
    return with_data(until_mixed=True)


@pytest.mark.filterwarnings("ignore::jaxmech.JaxmechWarning")
@pytest.mark.thorough
def test_warm_up_ends_early_only_if_asked_and_the_chains_agree(monkeypatch):
    made, sweep = [], EagerRunner.sweep
    monkeypatch.setattr(
        EagerRunner, "sweep", lambda *given: made.append(given[3] * given[4]) or sweep(*given)
    )

    def warm_sweeps(**settings):
        made.clear()
        model, z = Linear(jnp.eye(2)[None].repeat(3, 0)), np.tile([0.3, 1.5], (3, 1))
        jm.calibrate(KEY, model, z, PRIOR, bias=None, noise=jm.KnownNoise(0.01), **settings)
        return sum(made)

    assert warm_sweeps(until_mixed=True) == 40 and warm_sweeps() == 100
    monkeypatch.setattr(driver, "_WARM_RHAT", 1.0)
    assert warm_sweeps(until_mixed=True) == 100


@pytest.mark.slow
def test_no_draw_is_a_copy():
    found = with_data()[2]
    assert found.inputs.shape == (4, 2001, 2) and distinct_sweeps(found) == 201


@pytest.mark.slow
def test_an_early_stop_gives_the_posterior_and_only_what_was_drawn(stopped):
    model, z, found = stopped
    design = np.asarray(model.slopes).reshape(-1, 2)
    mean, covariance = np.linalg.lstsq(design, z.ravel())[0], np.linalg.inv(design.T @ design) / 4
    assert_moments(found.inputs, mean, np.sqrt(np.diag(covariance)), tolerance=0.2)
    made = found.inputs.shape[1]
    assert made < 1000 and found.noise_variance.shape == (4, made, 3)
    assert distinct_sweeps(found) >= made / 10 and found.summary().ess[:2].min() >= 400
    assert f"4 chains of {made} draws" in repr(found)
    at_kept = jax.vmap(jax.vmap(model))(found.inputs[:, found.kept])
    assert len(found.kept) == 7 and found.kept[-1] == made - 1
    np.testing.assert_allclose(found.field, at_kept, atol=1e-10)


@pytest.mark.slow
def test_chains_that_have_not_mixed_make_every_draw_and_resume_from_a_file(
    stopped, monkeypatch, tmp_path
):
    model, _, found = stopped
    jm.save(tmp_path / "posterior", found)
    monkeypatch.setattr(diagnostics, "_ENOUGH_ESS", 10**6)
    longer = jm.load(tmp_path / "posterior").resume(jax.random.key(1), model, 999, until_mixed=True)
    assert distinct_sweeps(longer) == distinct_sweeps(found) + 3 * 34
    np.testing.assert_array_equal(longer.inputs[:, :-999], found.inputs)
    at_kept = jax.vmap(jax.vmap(model))(longer.inputs[:, longer.kept])
    np.testing.assert_allclose(longer.field, at_kept, atol=1e-10)


@pytest.mark.filterwarnings("ignore::jaxmech.JaxmechWarning")
@pytest.mark.thorough
def test_the_chains_start_at_a_rho_far_in_its_priors_tail():
    rng, sites, rho = np.random.default_rng(0), 200, 0.5
    model = Linear(jnp.asarray(rng.normal(size=(10, sites, 2))))
    covariance = bias_covariance(np.ones(10), exponential(sites, rho)) + np.eye(10 * sites)
    z = model(jnp.ones(2)) + (np.linalg.cholesky(covariance) @ rng.normal(size=2000)).reshape(
        10, -1
    )
    bias = jm.Bias(rho=jm.LogNormal(np.log(rho) - 7.5, 1))
    found = jm.calibrate(KEY, model, z, PRIOR, bias=bias, chains=2, draws=1, warmup=0, search=8)
    np.testing.assert_allclose(np.log(found.rho / rho), 0, atol=0.4)
    assert found._problem.parts[0].models[0].off_centre(7.5) < 0.4
