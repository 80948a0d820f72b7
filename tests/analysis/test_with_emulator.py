"""The analyses on fitted emulators, judged against the simulators themselves."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from jaxmech.analysis import implausibility, propose, refine_with_simulator, sobol
from jaxmech.calibration import KnownNoise
from jaxmech.checks import JaxmechWarning
from jaxmech.emulator import Lags, fit
from jaxmech.simulators import NetworkSpread, SIRDiffusion, simulate
from jaxmech.simulators.design import latin_hypercube

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
SIR, NETWORK = SIRDiffusion(6, 12), NetworkSpread(steps=5)


def emulate(simulator, runs):
    x = latin_hypercube(KEY, simulator.prior, runs)
    return fit(x, simulate(simulator, x), regressors=Lags(1))


@pytest.fixture(scope="module")
def sir_emulator():
    return emulate(SIR, 40)


@pytest.fixture(scope="module")
def network_emulator():
    return emulate(NETWORK, 10)


def test_sobol_finds_alpha3_inert_and_agrees_with_the_solver(sir_emulator):
    emulated, solved = (sobol(KEY, model, SIR.prior, samples=256) for model in (sir_emulator, SIR))
    assert (solved.total[4] == 0).all() and emulated.pooled_total[4] < 0.005
    np.testing.assert_allclose(emulated.pooled_total, solved.pooled_total, atol=0.03)
    assert emulated.first.shape == (5, 13, 6, 6) and np.isfinite(emulated.first).all()
    assert (emulated.total[:, 0] == 0).all()  # every run has the same start


@pytest.mark.parametrize("noise_sd", [0.01, 0.2])
def test_history_matching_keeps_the_truth_and_rules_out_most_else(sir_emulator, noise_sd):
    truths, rng = SIR.prior.sample(jax.random.key(1), 100), np.random.default_rng(0)
    z = np.asarray(simulate(SIR, truths)) + rng.normal(0, noise_sd, (100, 13, 6, 6))
    z[rng.random(z.shape) < 0.3] = np.nan
    judge = lambda z: implausibility(sir_emulator, truths, z, noise_variance=noise_sd**2)
    ruled_out = np.asarray(jax.vmap(judge)(z)) > 3
    assert np.diagonal(ruled_out).mean() <= 0.05 and ruled_out.mean() > 0.5


def test_sensors_alone_give_the_whole_fields_implausibility(sir_emulator):
    x, z = SIR.prior.sample(KEY, 4), np.full((13, 6, 6), np.nan)
    z[:, 1, 4], z[5:, 3, 0] = 2.0, 3.0
    judge = lambda z: implausibility(sir_emulator, x, z, noise_variance=0.01)
    np.testing.assert_allclose(judge(z), jax.jit(judge)(z), rtol=1e-6)


def test_proposed_runs_are_spread_out_and_cut_the_error(network_emulator):
    x, test = propose(KEY, network_emulator, NETWORK.prior, 3), NETWORK.prior.sample(KEY, 200)
    truth = simulate(NETWORK, test)
    error = lambda emulator: np.sqrt(np.mean((emulator.mean(test) - truth) ** 2))
    updated = lambda x: network_emulator.update(x, simulate(NETWORK, x))
    at_random = [error(updated(batch)) for batch in test[:27].reshape(9, 3, 2)]
    assert pdist(x).min() > 0.2
    assert error(updated(x)) < min(np.median(at_random), error(network_emulator))


def test_refinement_keeps_its_budget_survives_a_failure_and_closes_in(network_emulator):
    truth, calls = np.array([0.3, 0.15]), []

    def simulator(x):
        calls.append(x)
        if len(calls) in (1, 7):  # one run of the first batch, and all of the second
            raise OSError("disk full")
        return NETWORK(x)

    z = NETWORK(truth) + 0.01 * jax.random.normal(KEY, (6, 20))
    settings = {"bias": None, "noise": KnownNoise(0.01**2), "chains": 2, "draws": 2000}
    told = "2 of 7 runs failed.*disk full|error, and not the data, limits"
    with pytest.warns(JaxmechWarning, match=told) as caught:
        refined = refine_with_simulator(
            KEY, network_emulator, z, NETWORK.prior, simulator, budget=7, batch=6, **settings
        )
    assert sum("runs failed" in str(warning.message) for warning in caught) == 1
    np.testing.assert_array_equal(refined.inputs, calls)
    assert len(calls) == 7 and len(refined.emulator.inputs) == 15
    assert np.isnan(refined.outputs[::6]).all() and np.isfinite(refined.outputs[1:6]).all()
    draws = refined.posterior.inputs
    np.testing.assert_allclose(draws.mean(axis=(0, 1)), truth, atol=0.01)
    assert draws.std(axis=(0, 1)).max() < 0.05  # the prior's is 0.29
    before, after = (
        e.mean(truth)[0] - NETWORK(truth) for e in (network_emulator, refined.emulator)
    )
    assert np.abs(after).max() < np.abs(before).max() / 2
