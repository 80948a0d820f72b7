"""Waves of runs, judged against quadrature on the simulator itself."""

import numpy as np
import pandas as pd
import pytest
from jax import random

import jaxmech as jm

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The posterior has several")]

KEY, TIME, SD = random.key(0), np.arange(12.0), 0.01
PRIOR = jm.Prior(uptake=jm.Uniform(0.1, 1), loss=jm.Uniform(0.1, 1))
MODEL = {"bias": None, "noise": jm.KnownNoise(SD**2), "draws": 1000}
GRID = np.stack(np.meshgrid(*[np.linspace(0.1, 1, 600)] * 2), axis=-1).reshape(-1, 2)


def dose(x):
    """The two rates can swap, which gives two modes."""
    a, b = np.asarray(x).T[..., None]
    gap = (a - b) * TIME + 1e-9
    return (np.sqrt(a * b) * TIME * np.exp(-b * TIME) * -np.expm1(-gap) / gap)[..., None]


Z = np.random.default_rng(0).normal(dose([0.7, 0.25]), SD)


def assert_is_the_simulators_own(posterior):
    weights = np.exp(-np.sum((dose(GRID) - Z)[:, 1:] ** 2, axis=(1, 2)) / (2 * SD**2))
    mean = np.average(np.sort(GRID), axis=0, weights=weights)
    sd = np.average((np.sort(GRID) - mean) ** 2, axis=0, weights=weights) ** 0.5
    draws = np.reshape(posterior.inputs, (-1, 2))
    assert 0.3 < np.mean(draws[:, 0] > draws[:, 1]) < 0.7
    np.testing.assert_allclose((np.sort(draws).mean(axis=0) - mean) / sd, 0, atol=0.3)
    np.testing.assert_allclose(np.sort(draws).std(axis=0) / sd, 1, atol=0.2)


def test_from_no_runs_through_a_kill_to_both_modes(tmp_path):
    calls = []

    def simulator(x):
        if len(calls) == 10 and calls[-1] is not None:
            calls.append(None)
            raise KeyboardInterrupt
        calls.append(tuple(x))
        return dose(x)

    study = KEY, None, Z, PRIOR, simulator
    refine = lambda: jm.refine_with_simulator(*study, budget=47, batch=4, folder=tmp_path, **MODEL)
    with pytest.raises(KeyboardInterrupt) as killed:
        refine()
    assert len(killed.value.inputs[0]) == 8
    refined = refine()
    np.testing.assert_array_equal(refined.inputs, list(filter(None, calls)))  # none ran twice
    assert refined.converged and len(refined.inputs) < 47 and "converged" in repr(refined)
    assert refined.waves[0].share > 0.5 > refined.waves[-1].share
    assert_is_the_simulators_own(refined.posterior)
    elsewhere = PRIOR.sample(KEY, 200)
    assert refined.emulator.score(elsewhere, dose(elsewhere)).coverage > 0.85
    assert len(jm.plot.waves(refined)) == 3


@pytest.mark.filterwarnings("ignore::jaxmech.JaxmechWarning")
def test_runs_that_defy_their_predictions_are_reported():
    calls = []

    def drifting(x):
        calls.append(x)
        return dose(x) * (1 + 0.5 * (len(calls) > 12))

    refined = jm.refine_with_simulator(KEY, None, Z, PRIOR, drifting, budget=16, batch=4, **MODEL)
    assert refined.waves[-1].held < 0.5 and not refined.converged
    assert "not converged" in repr(refined)


@pytest.mark.filterwarnings("ignore::jaxmech.JaxmechWarning")
@pytest.mark.parametrize("guide", ["posterior", "history match"])
def test_the_same_by_hand_through_files(guide, tmp_path):
    x = jm.latin_hypercube(KEY, PRIOR, 8)
    emulator = jm.fit(x, dose(x), regressors=jm.Lags(2))
    for key in random.split(KEY, 3):
        if guide == "posterior":
            over = jm.calibrate(key, emulator, Z, PRIOR, **MODEL)
        else:
            over = jm.history_match(key, emulator, Z, PRIOR, noise_variance=SD**2)
        x = jm.propose(key, emulator, over, 7)
        jm.save(tmp_path / "emulator.npz", emulator)
        emulator = jm.load(tmp_path / "emulator.npz").update(x, dose(x))
    assert emulator.plan.waves_from is not None
    assert_is_the_simulators_own(jm.calibrate(KEY, emulator, Z, PRIOR, **MODEL))


def frame(x):
    hours = TIME / 2
    return pd.DataFrame({"time": hours, "u": np.exp(-x[0] * hours), "v": 1 + x[1] * np.sqrt(hours)})


def test_a_labelled_simulator_a_table_and_the_default_discrepancy():
    table = frame([0.3, 0.6])[1:].melt("time")
    table["value"] += np.random.default_rng(0).normal(0, SD, len(table))
    as_dataset = lambda x: frame(x).set_index("time").to_xarray()
    study, size = (jm.Observations(table), PRIOR), {"budget": 15, "batch": 4, "draws": 2000}
    refined = jm.refine_with_simulator(KEY, None, *study, frame, **size)
    again = jm.refine_with_simulator(KEY, refined.emulator, *study, as_dataset, **size)
    for own in refined, again:
        np.testing.assert_allclose(own.posterior.inputs.mean(axis=(0, 1)), [0.3, 0.6], atol=0.02)
        expected = [frame(x)[["u", "v"]] for x in np.asarray(own.inputs)]
        np.testing.assert_allclose(own.outputs, expected)


@pytest.mark.filterwarnings("ignore::jaxmech.JaxmechWarning")
def test_a_stochastic_simulator_keeps_its_noise_and_the_truth():
    rng, truth = np.random.default_rng(0), np.array([0.3, 0.6])
    mean = lambda x: 200 * frame(x)[["u", "v"]].to_numpy()
    simulator = lambda x: mean(x) + rng.normal(0, 8, (12, 2))
    z, model = rng.poisson(simulator(truth)), {"bias": None, "noise": jm.Counts(), "draws": 1000}
    refined = jm.refine_with_simulator(KEY, None, z, PRIOR, simulator, budget=31, batch=6, **model)
    draws = np.reshape(refined.posterior.inputs, (-1, 2))
    assert (np.abs(draws.mean(axis=0) - truth) < 3 * draws.std(axis=0)).all()
    assert draws.std(axis=0).max() < 0.05
    assert 6 < np.median(refined.emulator.predict(truth).std) < 12


def test_a_posterior_where_runs_fail_is_named_and_never_converges():
    def fragile(x):
        return frame(x)[["u", "v"]].to_numpy() * (np.nan if x.sum() > 1.35 else 1)

    z = np.random.default_rng(0).normal(frame([0.85, 0.85])[["u", "v"]], SD)
    with pytest.warns(jm.JaxmechWarning) as told:
        refined = jm.refine_with_simulator(KEY, None, z, PRIOR, fragile, budget=15, **MODEL)
    assert not refined.converged and "where runs fail" in repr(refined)
    assert any("where the simulator's runs failed" in str(own.message) for own in told)
