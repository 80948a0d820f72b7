"""The sampled posterior against closed forms and quadrature."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.mcmc import random_walk
from scipy import signal, stats

from bench import calibration_ranks as proof
from jaxmech.calibration import NUTS, Bias, KnownNoise, Noise, RandomWalk, calibrate
from jaxmech.calibration.inference.adaptation import _learn_geometry
from jaxmech.calibration.inference.mixture import Mixture, unfitted
from jaxmech.calibration.inference.samplers import Geometry, Target
from jaxmech.checks import JaxmechWarning
from jaxmech.priors import Normal, Prior
from tests.calibration.reference import (
    PRIOR,
    Linear,
    LinearEmulator,
    assert_moments,
    bias_covariance,
    exponential,
    gaussian_posterior,
)

KEY = jax.random.key(0)


@pytest.mark.slow
def test_input_rho_and_variance_match_quadrature_with_half_the_data_missing():
    noise = Noise(4.0, 0.12, per_time=False)
    _, z = proof.replicate(np.random.default_rng(5), noise, proof.patterns()["half missing"])
    settings = dict(bias=Bias(rho=proof.RHO), noise=noise, fixed={"height": 2.0}, draws=20_000)
    found = calibrate(KEY, proof.pulse, z, proof.PRIOR, **settings)
    draws = np.stack([found.inputs[..., 1], found.rho, found.noise_variance[..., 0]], axis=-1)
    assert_moments(draws, *proof.quadrature(z, noise))
    assert np.all(found.inputs[..., 0] == 2.0)
    assert "fixed" in str(found.summary()).splitlines()[1]


@pytest.mark.slow
def test_ranks_are_uniform_in_one_jitted_batch():
    noise = Noise(6.0, 0.18, discount=0.9)
    ranks = proof.ranks(noise, proof.patterns()["half missing"], 50, batched=True)
    assert proof.uniformity(ranks).min() > 0.001
    assert stats.chisquare(np.bincount(ranks.ravel() // 2)).pvalue > 0.01


def test_emulator_error_bias_and_holes_give_the_gaussian_posterior():
    rng, times, locations = np.random.default_rng(0), 5, 10
    slopes = rng.normal(size=(times, locations, 2))
    # Most of the error looks like a change of the first input, which independent error cannot.
    loadings = np.stack([0.3 * slopes[..., 0], 0.1 * rng.normal(size=slopes.shape[:2])], axis=-1)
    z = slopes @ [0.5, 1.5] + 0.3 * rng.normal(size=(times, locations))
    z[:, 4] = z[1, 2] = z[3, 7] = z[4, 0] = np.nan
    variance = np.linspace(0.02, 0.06, times)
    # The emulator's columns are in the other order, and are matched by name.
    design = jnp.array([[9.0, 9.0], [-9.0, -9.0]])
    emulator = LinearEmulator(jnp.array(slopes[..., ::-1]), jnp.array(loadings), design, ("b", "a"))
    settings = dict(bias=Bias(rho=0.5), noise=KnownNoise(variance), keep=500)
    limited = pytest.warns(JaxmechWarning, match="The emulator's error, and not the data")
    with limited, pytest.warns(JaxmechWarning, match=r"posterior.by_name\(\)"):
        found = calibrate(KEY, emulator, z, PRIOR, **settings)
    np.testing.assert_array_equal(found.by_name()["b"], found.inputs[..., 1].ravel())

    flat, of_bias = loadings.reshape(-1, 2), bias_covariance(variance, exponential(locations, 0.5))
    covariance = flat @ flat.T + of_bias + np.diag(np.repeat(variance, locations))
    mean, posterior = gaussian_posterior(slopes, covariance, z)
    whole = np.where(np.arange(locations) == 4, np.nan, slopes[..., 0])  # the gaps are imputed
    pair = [gaussian_posterior(slopes, covariance - k * flat @ flat.T, whole)[1] for k in (0, 1)]
    widening = np.sqrt(np.diag(pair[0]) / np.diag(pair[1]))
    np.testing.assert_allclose(found._statistics.widening, widening, rtol=0.15)
    # The error's covariance comes from 256 paths, so its sd is itself 4% uncertain.
    assert_moments(found.inputs, mean, np.sqrt(np.diag(posterior)), tolerance=0.15)

    # The bias everywhere, at the holes and at the location never observed too.
    seen, linear = ~np.isnan(z).ravel(), slopes.reshape(-1, 2)
    total = (covariance + linear @ np.diag([1.0, 4.0]) @ linear.T)[np.ix_(seen, seen)]
    weights = of_bias[:, seen] @ np.linalg.inv(total)
    sd = np.sqrt(np.diag(of_bias - weights @ of_bias[seen])).reshape(z.shape)
    mean = (weights @ (z - slopes[..., 1]).ravel()[seen]).reshape(z.shape)
    assert_moments(found.bias, mean, sd)
    assert found.rho is None and found.field.shape == (4, 500, times, locations)
    never_seen = found.field[..., 4] - found.inputs[:, found.kept] @ slopes[:, 4].T
    assert_moments(never_seen, np.zeros(times), np.linalg.norm(loadings[:, 4], axis=-1))


@pytest.fixture(scope="module")
def drifting():
    rng = np.random.default_rng(1)
    slopes = rng.normal(size=(6, 3, 1))
    z = 0.7 * slopes[..., 0] + 0.1 * rng.normal(size=(6, 3)) + 0.2 * np.arange(6)[:, None]
    z[2], z[4, 1] = np.nan, np.nan
    arguments = KEY, Linear(jnp.array(slopes)), z, Prior(a=Normal(0, 1))
    noise = Noise(8.0, 0.4, discount=0.8)
    return arguments, noise, calibrate(*arguments, bias=None, noise=noise)


@pytest.mark.parametrize("leaps", [0, 0.3, 0.5, 0.9])
def test_steps_and_leaps_each_leave_a_skewed_target_as_it_is(leaps):
    class Skewed(Target):
        def emulate(self, position):
            return 4 * position[0]

        def log_likelihood(self, position, mean):
            return jax.scipy.stats.norm.logcdf(mean)

    # Leaps land around a poor guess of the mode, so only Hastings' term can set them right.
    target, geometry = Skewed(), Geometry(jnp.eye(1), jnp.array([[1.5]]), jnp.array(1))
    if leaps >= 0.5:
        learnt = Mixture.around(jnp.array([0.2, 0.5]), jnp.array([[-1.0], [1.0]]), jnp.eye(1) / 3)
        geometry = dataclasses.replace(geometry, learnt=learnt)
    sampler = RandomWalk(40_000, leaps)
    moved = jax.jit(
        lambda: sampler.move(KEY, target, target.at(jnp.zeros(1)), jnp.ones(()), geometry)
    )()
    assert_moments(
        moved.positions, *[[v] for v in (stats.skewnorm(4).mean(), stats.skewnorm(4).std())], 0.05
    )


@pytest.mark.parametrize(("correlation", "rounds"), [(0.05, 2), (0.6, 4), (0.775, 8), (0.99, 15)])
def test_warm_up_adds_rounds_for_the_slowest_input(correlation, rounds):
    draws = np.random.default_rng(0).normal(size=(4, 30_000, 12))
    draws[..., 7] = signal.lfilter([1], [1, -correlation], draws[..., 7])
    draws[:, 25_000:] = 0  # the record's unused room
    positions = jnp.array(draws.reshape(4, -1, 10, 12))
    assert learnt_from(positions, 2500).rounds == rounds


def learnt_from(positions, sweeps):
    p = positions.shape[3]
    before = Geometry(
        jnp.eye(p), jnp.zeros((1, p)), jnp.array(1), jnp.array(4), unfitted(jnp.eye(p))
    )
    return _learn_geometry(RandomWalk(), before, jnp.zeros(4), positions, jnp.array(sweeps))[0]


@pytest.mark.parametrize(("p", "skewed"), [(3, True), (3, False), (15, False)])
def test_a_mixture_is_kept_only_where_it_fits_better(p, skewed):
    draws = np.random.default_rng(0).normal(size=(4, 40, 10, p))
    if skewed:
        draws[..., 1] = 0.3 * draws[..., 1] + draws[..., 0] ** 2
    geometry = learnt_from(jnp.array(draws), 40)
    assert (geometry.learnt.weights.sum() > 0.5) == skewed
    np.testing.assert_allclose(geometry.leaps.weights.sum(), 1)


def test_a_mixture_has_scipys_density_and_draws_from_it():
    rng = np.random.default_rng(0)
    weights, centres = np.array([0.3, 0, 0.7]), 2 * rng.normal(size=(3, 2))
    scales = np.tril(rng.uniform(0.3, 2, (3, 2, 2)))
    mixture = Mixture(*map(jnp.array, (weights, centres, scales, np.linalg.inv(scales))))
    laws = [stats.multivariate_t(c, s @ s.T, df=6) for c, s in zip(centres, scales, strict=True)]
    draws = mixture.sample(KEY, 20_000)
    exact = np.log(weights @ [law.pdf(draws) for law in laws])
    assert np.ptp(jax.vmap(mixture.log_density)(draws) - exact) < 1e-9
    along = np.array([0.6, -0.8])
    margins = stats.t(6, centres @ along, np.linalg.norm(along @ scales, axis=1))
    assert stats.kstest(draws @ along, lambda v: margins.cdf(v[:, None]) @ weights).pvalue > 1e-3


def test_blackjax_makes_the_random_walks_metropolis_step(monkeypatch):
    class Flat(Target):
        def emulate(self, position):
            return position

        def log_likelihood(self, position, mean):
            return jnp.zeros(())

    def positions():
        target, geometry = Flat(), Geometry(jnp.eye(1), jnp.zeros((1, 1)), jnp.array(1))
        start = target.at(jnp.ones(1))
        move = lambda: RandomWalk(20).move(KEY, target, start, jnp.ones(()), geometry)
        return jax.jit(move)().positions

    assert (positions() != 1).any()
    never = lambda key, state, *_, **__: (state, random_walk.RWInfo(0.0, False, state))
    monkeypatch.setattr(random_walk, "build_rmh", lambda: never)
    assert (positions() == 1).all()


def test_discounted_variances_match_quadrature(drifting):
    (_, simulator, z, _), _, found = drifting
    a = np.linspace(-1, 2, 3001)
    squares = np.nansum((z[None] - a[:, None, None] * np.array(simulator.slopes[..., 0])) ** 2, 2)
    shape = 8 * 0.8 ** np.arange(6) + (~np.isnan(z)).sum(axis=1) / 2
    rate = 0.4 * 0.8 ** np.arange(6) + squares / 2
    weights = np.exp(-np.log(rate) @ shape - a**2 / 2)
    mean = np.average(a, weights=weights)
    assert_moments(found.inputs, mean, np.sqrt(np.average((a - mean) ** 2, weights=weights)))
    precision = np.average(shape / rate, axis=0, weights=weights)
    np.testing.assert_allclose(np.mean(1 / found.noise_variance, axis=(0, 1)), precision, rtol=0.05)


@pytest.mark.slow
def test_a_modular_bias_is_drawn_but_cannot_pull_on_the_inputs(drifting):
    arguments, noise, unbiased = drifting
    found = calibrate(*arguments, bias=Bias(rho=0.3, modular=True), noise=noise)
    np.testing.assert_allclose(found.inputs, unbiased.inputs, atol=1e-8)
    assert np.all(found.bias[:, :, -1].mean(axis=(0, 1)) > 0.6)  # the drift has reached 1
    assert found.noise_variance[..., -1].mean() < unbiased.noise_variance[..., -1].mean() / 2

    key, z = jax.random.key(1), arguments[2]
    with_bias, without = found.predictive(key), found.predictive(key, bias=False)
    np.testing.assert_allclose(with_bias - without, found.bias, atol=1e-12)
    assert np.nanmax(np.abs(with_bias.mean(axis=(0, 1)) - z)) < 0.3
    scaled = (without - found.field) / np.sqrt(found.noise_variance[:, found.kept, :, None])
    assert stats.kstest(np.ravel(scaled), "norm").pvalue > 0.01


@pytest.mark.thorough
def test_nuts_gives_the_gaussian_posterior():
    rng = np.random.default_rng(2)
    slopes = rng.normal(size=(7, 1)) + 0.1 * rng.normal(size=(7, 2))  # no space axis
    z = slopes @ [0.5, 1.5] + 0.1 * rng.normal(size=7)
    settings = dict(bias=None, noise=KnownNoise(0.01), sampler=NUTS(), draws=600, warmup=300)
    found = calibrate(KEY, Linear(jnp.array(slopes)), z.tolist(), PRIOR, **settings)
    mean, covariance = gaussian_posterior(slopes, 0.01 * np.eye(7), z)
    assert_moments(found.inputs, mean, np.sqrt(np.diag(covariance)))
    assert found.summary().ess[:2].min() > 1000
    assert found.field.shape == (4, 100, 7) and found.bias is None
