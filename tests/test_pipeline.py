"""Design, simulate, fit and calibrate as one compiled program."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmech as jm

CHAIN = jm.simulators.NetworkSpread(np.eye(3, k=1) + np.eye(3, k=-1), steps=4)
NOISE_SD = 0.05
PINS = dict(regressors=jm.Lags(1), transform=jm.Sqrt())


def experiment(key, truth):
    design_key, noise_key, chain_key = jax.random.split(key, 3)
    x = jm.latin_hypercube(design_key, CHAIN.prior, 23)
    emulator = jm.fit(x, jm.simulate(CHAIN, x), **PINS)
    z = (CHAIN(truth) + NOISE_SD * jax.random.normal(noise_key, (5, 3))).at[0].set(jnp.nan)
    settings = dict(bias=None, noise=jm.KnownNoise(NOISE_SD**2), chains=2, draws=1000, search=64)
    return emulator, jm.calibrate(chain_key, emulator, z, CHAIN.prior, **settings)


@pytest.mark.slow
def test_a_batch_of_experiments_compiles_once_and_each_finds_its_own_truth():
    batch = jax.jit(eqx.debug.assert_max_traces(jax.vmap(experiment), max_traces=1))
    keys = jax.random.split(jax.random.key(0), 3)
    truths = jnp.array([[0.3, 0.2], [0.7, 0.4], [0.5, 0.7]])
    emulators, posteriors = batch(keys, truths)

    draws = np.asarray(posteriors.inputs)
    assert draws.shape == (3, 2, 1000, 2)
    sd = draws.std(axis=(1, 2))
    assert (sd < 0.05).all()  # the prior's is 0.29
    assert (np.abs(draws.mean(axis=(1, 2)) - truths) < 4 * sd).all()

    # New values need no new trace, and an experiment does not depend on its neighbours.
    again = batch(keys[::-1], truths[::-1].at[0].set(0.1))[1].inputs
    np.testing.assert_allclose(again[2], draws[0], rtol=1e-6)
    assert np.abs(np.mean(again[0], axis=(0, 1)) - truths[2]).min() > 0.2

    emulator, posterior = jax.tree.map(lambda leaf: leaf[1], (emulators, posteriors))
    eager = jm.fit(emulator.inputs, jm.simulate(CHAIN, emulator.inputs), plan=emulator.plan)
    np.testing.assert_allclose(emulator.mean(truths), eager.mean(truths), atol=1e-3)
    assert posterior.summary()["decay"]["median"] == np.median(draws[1, ..., 1])


@pytest.mark.slow
def test_the_default_pipeline_lowers_for_cuda_with_no_host_callback():
    # The core's filter, smoother and sampler are lowered in dlm/test_filtering.py.
    simulator = jm.simulators.LotkaVolterra()

    def pipeline(key, x, z):
        emulator = jm.fit(x, jm.simulate(simulator, x))
        posterior = jm.calibrate(key, emulator, z, simulator.prior)
        return emulator.predict(x).interval(0.9), emulator.sample(key, x, 2), posterior

    traced = jax.jit(pipeline).trace(jax.random.key(0), jnp.ones((20, 4)), jnp.ones((21, 2)))
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in program and "lapack" not in program
    assert "callback" not in program
