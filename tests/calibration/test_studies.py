"""Small versions of the studies under bench/."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmech.calibration import Bias, KnownNoise, Noise, calibrate
from jaxmech.checks import JaxmechWarning
from jaxmech.datasets import lynx_hare
from jaxmech.emulator import Lags, fit
from jaxmech.kernels import GraphKernel, Matern
from jaxmech.priors import Prior, Uniform
from jaxmech.simulators import LotkaVolterra, NetworkSpread
from jaxmech.simulators.design import latin_hypercube
from tests.calibration.reference import assert_moments

KEY = jax.random.key(0)


@pytest.mark.slow
def test_the_search_finds_the_narrow_mode_of_lynx_and_hare():
    solver, noise = LotkaVolterra(), Noise(2.0, 0.1, per_time=False)
    z = np.log(lynx_hare())
    settings = dict(bias=None, noise=noise, draws=1500, warmup=400)
    with pytest.warns(JaxmechWarning, match="a pattern in time"):  # the real cycles are uneven
        found = calibrate(KEY, solver, z, solver.prior, **settings)
    # From an independent sampler of the same posterior.
    mean, sd = np.array([[0.464, 0.0246, 0.985, 0.0325], [0.049, 0.0038, 0.098, 0.0041]])
    assert_moments(found.inputs, mean, sd, tolerance=0.15)


@pytest.mark.slow
def test_intervals_from_sensors_between_cells_hold_the_truth():
    def wave(x, places):
        times = np.arange(8.0)[:, None]
        return x[0] * np.sin(places[None] / 3 - x[1] * times) * times / 4

    prior, rng = Prior(height=Uniform(1, 2), speed=Uniform(0.2, 0.7)), np.random.default_rng(0)
    x = np.asarray(latin_hypercube(KEY, prior, 14))
    y = np.array([wave(row, np.arange(12.0)) for row in x])
    emulator = fit(x, y, regressors=Lags(1), columns=Matern())
    sensors, truths = np.array([2.5, 5.3, 8.6]), rng.uniform([1.1, 0.25], [1.9, 0.65], (15, 2))
    settings = dict(bias=None, noise=KnownNoise(0.005**2), coordinates=sensors, draws=800)
    data = [wave(truth, sensors) + 0.005 * rng.normal(size=(8, 3)) for truth in truths]
    with pytest.warns(JaxmechWarning, match="emulator's error, and not the data, limits"):
        draws = [calibrate(KEY, emulator, z, prior, **settings).inputs for z in data]
    low, high = np.quantile(np.array(draws), [0.025, 0.975], axis=(1, 2))
    assert np.mean((low < truths) & (truths < high)) >= 0.85
    assert np.all(np.median(high - low, axis=0) < [0.1, 0.05])  # a tenth of the prior


@pytest.mark.slow
def test_a_bias_on_a_network_follows_its_edges():
    network, truth, rng = NetworkSpread(), jnp.array([0.6, 0.2]), np.random.default_rng(0)
    kernel = GraphKernel(network.adjacency, range=5.0)
    root = np.linalg.cholesky(kernel.matrix(np.arange(20)[:, None]))
    bias = np.cumsum(0.05 * rng.normal(size=(11, 20)) @ root.T, axis=0)
    z = network(truth) + bias + 0.05 * rng.normal(size=bias.shape)
    z = z.at[:, 4].set(np.nan)
    settings = dict(bias=Bias(kernel), noise=KnownNoise(0.05**2), draws=1000)
    found = calibrate(KEY, network, z, network.prior, **settings)
    summary = found.summary(0.99)
    assert np.all((summary.low[:2] < truth) & (truth < summary.high[:2]))
    # The unobserved node's bias is known from its neighbours far better than from the prior.
    unseen = found.bias[..., -1, 4]
    assert unseen.std() < 0.6 * 0.05 * 11**0.5
    assert abs(unseen.mean() - bias[-1, 4]) < 3 * unseen.std()
