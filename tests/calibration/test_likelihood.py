"""The public log density, against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxmech as jm
from tests.calibration.reference import (
    Linear,
    assert_moments,
    bias_covariance,
    exponential,
    fading_covariance,
)
from tests.emulator import toy

RNG = np.random.default_rng(0)
SLOPES, X = RNG.uniform(1, 2, (6, 3, 2)), np.array([0.7, 1.2])
MODEL, MEAN = Linear(jnp.asarray(SLOPES)), SLOPES @ X
Z = MEAN + 0.3 * RNG.normal(size=MEAN.shape)
Z[2, 1] = Z[4] = np.nan
SEEN = ~np.isnan(Z).ravel()


def gaussian(covariance):
    law = stats.multivariate_normal(MEAN.ravel()[SEEN], covariance[np.ix_(SEEN, SEEN)])
    return law.logpdf(Z.ravel()[SEEN])


def test_known_noise_has_no_unknowns_and_passes_through_jit_vmap_and_grad():
    experiment = jm.Experiment(MODEL, Z, bias=None, noise=jm.KnownNoise(0.09))
    assert experiment.nuisance is None
    value, slope = jax.jit(jax.value_and_grad(experiment.log_likelihood))(X)
    np.testing.assert_allclose(value, gaussian(0.09 * np.eye(18)))
    np.testing.assert_allclose(slope, np.nansum((Z - MEAN)[..., None] * SLOPES, (0, 1)) / 0.09)
    rows = np.stack([X, 2 * X])
    found = jax.jit(jax.vmap(experiment.log_likelihood))(rows)
    np.testing.assert_allclose(found, [value, jax.jit(experiment.log_likelihood)(2 * X)])
    np.testing.assert_allclose(experiment.log_likelihood(rows), found)
    traced = lambda z: jm.Experiment(MODEL, z, bias=None, noise=experiment.noise).log_likelihood(X)
    np.testing.assert_allclose(jax.jit(traced)(Z), value)
    with pytest.raises(ValueError, match="these have no unknowns"):
        experiment.log_likelihood(X, [1.0])
    with pytest.raises(ValueError, match="`emulator` has none to match them to"):
        experiment.log_likelihood({"a": 1.0, "b": 2.0})


def test_the_default_model_is_the_dense_gaussian_and_has_the_right_gradient():
    experiment = jm.Experiment(MODEL, Z)
    prior = experiment.nuisance
    assert prior.names[:2] == ("noise_level", "noise_factor[0]")
    assert prior.names[7:] == ("bias_rho", "bias_time_scale", "bias_size")

    def expected(values):
        variance, (rho, scale, size) = values[0] * values[1:7], values[7:]
        ratio = size**2 / min(1 / (1 - np.exp(-2 / scale)), 6)
        in_time = fading_covariance(np.arange(6.0), variance, scale, ratio)
        return gaussian(np.kron(in_time, exponential(3, rho)) + np.diag(variance.repeat(3)))

    values = np.array([0.1, 0.5, 1, 2, 1.5, 0.7, 1.1, 0.6, 4.0, 1.3])
    value, slope = jax.value_and_grad(experiment.log_likelihood, 1)(X, values)
    np.testing.assert_allclose(value, expected(values), rtol=1e-7)
    differences = [(expected(values + h) - expected(values - h)) / 2e-6 for h in 1e-6 * np.eye(10)]
    np.testing.assert_allclose(slope, differences, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(prior.from_unit([0.5] * 10)[-2:], [60**0.5, 0.4], rtol=1e-6)
    with pytest.raises(ValueError, match="these have 10, such as `noise_level`"):
        experiment.log_likelihood(X)


def test_the_papers_bias_and_a_given_prior_of_the_variance():
    noise = jm.Noise(3, 0.2, per_time=False)
    experiment = jm.Experiment(MODEL, Z, bias=jm.Bias(rho=0.5), noise=noise)
    expected = bias_covariance(np.full(6, 0.1), exponential(3, 0.5)) + 0.1 * np.eye(18)
    found = experiment.log_likelihood(X, {"noise_variance": 0.1})
    np.testing.assert_allclose(found, gaussian(expected), rtol=1e-7)
    prior = stats.invgamma(3, scale=0.2).logpdf(0.1)
    np.testing.assert_allclose(experiment.nuisance.log_density([0.1]), prior, rtol=1e-6)


@pytest.mark.parametrize(
    "noise, z, law",
    [
        (jm.Noise(2, 1, per_time=False, relative=True), Z, stats.lognorm(0.1**0.5, scale=MEAN)),
        (jm.Noise(2, 1, per_time=False, dof=3), Z, stats.t(3, MEAN, 0.1**0.5)),
        (jm.Counts(), Z.round(), stats.nbinom(10, 10 / (10 + MEAN))),
    ],
)
def test_each_kind_of_noise_is_normalised_in_the_units_of_the_data(noise, z, law):
    found = jm.Experiment(MODEL, z, bias=None, noise=noise).log_likelihood(X, [0.1])
    expected = (law.logpmf if isinstance(noise, jm.Counts) else law.logpdf)(z)
    np.testing.assert_allclose(found, np.nansum(expected), rtol=1e-7)


@pytest.mark.parametrize("bias", [None, jm.Discrepancy(rho=0.5, time_scale=2.0, ratio=0.3)])
def test_a_known_covariance_goes_with_the_measurements_in_their_order(bias):
    root = RNG.normal(size=(18, 18)) / 10
    covariance = root @ root.T + 0.05 * np.eye(18)
    covariance = 0.1 * covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    of_bias = np.kron(fading_covariance(np.arange(6.0), 0.1, 2.0, 0.3), exponential(3, 0.5))
    rows = RNG.permutation(np.flatnonzero(SEEN))
    table = jm.Observations({"time": rows // 3, "cell": rows % 3, "value": Z.ravel()[rows]})
    for z, chosen in (Z, np.arange(18)), (Z, np.flatnonzero(SEEN)), (table, rows):
        noise = jm.KnownNoise(covariance=covariance[np.ix_(chosen, chosen)])
        found = jm.Experiment(MODEL, z, bias=bias, noise=noise).log_likelihood(X)
        np.testing.assert_allclose(found, gaussian(covariance + of_bias * bool(bias)), rtol=1e-7)


def test_a_covariance_that_cannot_be_matched_is_refused():
    with pytest.raises(ValueError, match="has 5 rows, but `z` has 18"):
        _ = jm.Experiment(MODEL, Z, noise=jm.KnownNoise(covariance=np.eye(5))).nuisance
    with pytest.raises(ValueError, match="not positive definite"):
        jm.KnownNoise(covariance=np.ones((2, 2)))
    frame = pd.DataFrame(Z, pd.Index([1, 0, 2, 3, 4, 5], name="time"))
    with pytest.raises(ValueError, match="goes by position"):
        _ = jm.Experiment(MODEL, frame, noise=jm.KnownNoise(covariance=np.eye(18))).nuisance


LINE = lambda x: x[0] * jnp.arange(1.0, 7.0)
LIMITS = {"lower": [np.nan, 1.9, 4.4, np.nan], "upper": [1.2, 2.4, np.nan, np.nan]}
CENSORED = {"time": [0, 1, 3, 4], "value": [np.nan, np.nan, np.nan, 5.3], **LIMITS}


def test_a_censored_reading_has_the_chance_of_its_interval_however_far_off():
    experiment = jm.Experiment(
        LINE, jm.Observations(CENSORED), bias=None, noise=jm.KnownNoise(0.09)
    )

    def expected(a):
        between = (
            stats.norm.logsf([1.9, 2.4], 2 * a, 0.3)
            if a < 1
            else stats.norm.logcdf([2.4, 1.9], 2 * a, 0.3)
        )
        total = stats.norm.logcdf(1.2, a, 0.3) + special.logsumexp(between, b=[1, -1])
        return total + stats.norm.logsf(4.4, 4 * a, 0.3) + stats.norm.logpdf(5.3, 5 * a, 0.3)

    for a in 1.05, -30.0, 40.0:
        value, slope = jax.value_and_grad(experiment.log_likelihood)(jnp.array([a]))
        np.testing.assert_allclose(value, expected(a), rtol=1e-8)
        np.testing.assert_allclose(slope, (expected(a + 1e-5) - expected(a - 1e-5)) / 2e-5, 1e-5)


def test_under_a_bias_the_censored_readings_are_unknowns_that_integrate_out():
    table = jm.Observations({"time": [0, 1], "value": [np.nan, 2.3], "upper": [1.2, np.nan]})
    experiment = jm.Experiment(LINE, table, bias=jm.Bias(), noise=jm.KnownNoise(0.09))
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    assert experiment.nuisance.names == ("censored[0]", "censored[1]")
    each = experiment.log_likelihood([1.0], np.stack([nodes, 0 * nodes], axis=1))
    law = stats.multivariate_normal([1, 2], 0.09 * np.array([[2, 1], [1, 3]]))
    expected = integrate.quad(lambda z: law.pdf([z, 2.3]), -5, 1.2)[0]
    np.testing.assert_allclose(np.average(np.exp(each), weights=weights), expected, rtol=1e-4)


def test_totals_and_means_are_those_of_the_stored_outputs():
    table = {
        "time": [2, 5, 5, 3],
        "total_since": [-1, 2, np.nan, np.nan],
        "mean_since": [np.nan, np.nan, 1, np.nan],
        "value": [6.2, 14.7, 4.4, 4.1],
    }
    experiment = jm.Experiment(LINE, jm.Observations(table), bias=None, noise=jm.KnownNoise(0.09))
    expected = stats.norm.logpdf(table["value"], [6, 15, 4.5, 4], 0.3).sum()
    np.testing.assert_allclose(experiment.log_likelihood([1.0]), expected)
    for since in -1.5, 2:
        table["total_since"][0] = since
        with pytest.raises(ValueError, match=r"Rows \[0\] .* A period must hold a stored time"):
            jm.Experiment(LINE, jm.Observations(table)).log_likelihood([1.0])


@pytest.mark.thorough
def test_a_fitted_emulators_error_follows_the_inputs_and_is_estimated_once():
    z, noise = toy.Y_NEW[0] + 1e-4 * RNG.normal(size=toy.Y_NEW[0].shape), jm.KnownNoise(1e-8)
    experiment = jm.Experiment(toy.clean(), z, bias=None, noise=noise)
    text = str(jax.make_jaxpr(experiment.log_likelihood)(toy.X_NEW[0]))
    assert experiment.nuisance is None and "estimate_error" not in text
    source, part, *_ = experiment._prepared(None)
    x = jnp.array([toy.X[0], toy.X_NEW[0], [2.4, 2.4]])
    scales = jax.vmap(lambda row: part.scale(source, row))(x)
    assert scales[0] < 0.1 * scales[1] and 0.3 < scales[1] < 3 < scales[2]

    flat, seen = (
        np.asarray(part.error.loadings).reshape(32, -1),
        np.ravel(part.models[0].layout.observed),
    )
    residual, each = np.ravel(z - toy.clean().mean(x[1])[0])[seen], []
    for log_factor in (nodes := np.linspace(-6, 6, 121)):
        sizes = scales[1] * np.where(np.arange(32) < 4, 1, np.exp(log_factor))
        covariance = (flat.T * np.asarray(sizes)) @ flat + np.diag(
            1e-8 + np.ravel(part.error.remainder)
        )
        each.append(stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(residual))
    expected = special.logsumexp(each + special.log_softmax(-(nodes**2) / 2))
    np.testing.assert_allclose(experiment.log_likelihood(x[1]), expected, atol=0.01)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxmech.JaxmechWarning")
@pytest.mark.parametrize("sd", [0.3, 0.003], ids=["unseen", "seen"])
def test_chains_mix_and_match_quadrature_however_well_the_data_see_the_emulators_error(sd):
    z = toy.wave(np.array([[1.4, 1.6]]))[0]
    z = z + sd * np.random.default_rng(0).normal(size=z.shape)
    prior, noise = jm.Prior(a=jm.Uniform(1, 2), b=jm.Uniform(1, 2)), jm.KnownNoise(sd**2)
    found = jm.calibrate(jax.random.key(0), toy.clean(), z, prior, bias=None, noise=noise)
    draws = np.asarray(found.inputs).reshape(-1, 2)
    ends = np.clip(draws.mean(axis=0) + np.outer([-6, 6], draws.std(axis=0)), 1, 2)
    edges = np.linspace(*ends, 61)
    grid = np.reshape(np.meshgrid(*(edges[1:] + edges[:-1]).T / 2), (2, -1)).T
    experiment = jm.Experiment(toy.clean(), z, bias=None, noise=noise)
    weights = special.softmax(np.asarray(jax.lax.map(experiment.log_likelihood, grid)))
    mean = weights @ grid
    assert_moments(draws, mean, np.sqrt(weights @ (grid - mean[None]) ** 2), 0.08)
    assert found.summary().ess[:2].min() > 2000
