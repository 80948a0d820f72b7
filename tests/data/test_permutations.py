"""Permuting any labelled axis of any argument changes no result."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxmech as jm
from jaxmech.calibration.likelihood.grid import read_data
from tests.data import study
from tests.data.study import X_NEW, Y_NEW, X, Y, Z, as_dataset, shuffled
from tests.emulator import toy

RNGS = st.integers(0, 2**31).map(np.random.default_rng)
quietly = pytest.mark.filterwarnings("ignore:The times of `y` were out of order")


@quietly
@given(RNGS)
def test_fit(rng):
    other = toy.quick_fit(shuffled(X, rng), shuffled(Y, rng))
    expected = study.emulator().predict(X_NEW).to_xarray()
    found = other.predict(shuffled(X_NEW, rng)).to_xarray().transpose(*Y.dims)
    xr.testing.assert_allclose(found.reindex_like(expected), expected, rtol=0, atol=1e-5)


@pytest.mark.slow
@given(RNGS, st.booleans())
def test_scores_and_history_matching(rng, several):
    emulator, form = (
        (study.of_dataset(), as_dataset) if several else (study.emulator(), xr.DataArray)
    )
    y, z = form(Y_NEW), form(Z.expand_dims(run=1)).isel(run=0, drop=True)
    variance = (0.1 * abs(z)) ** 2
    scores = emulator.score(shuffled(X_NEW, rng), shuffled(y, rng))
    np.testing.assert_allclose(scores.crps, emulator.score(X_NEW, y).crps, rtol=1e-9)

    x = shuffled(X_NEW, rng)
    found = jm.implausibility(emulator, x, shuffled(z, rng), noise_variance=shuffled(variance, rng))
    expected = jm.implausibility(emulator, X_NEW, z, noise_variance=variance)
    np.testing.assert_allclose(pd.Series(found, x.index)[X_NEW.index], expected, rtol=1e-9)


@given(RNGS)
def test_field_data_and_sensors(rng):
    np.testing.assert_array_equal(read_data(study.emulator(), shuffled(Z, rng), None)[0], Z)
    stations = pd.DataFrame({"lat": [48, 50, 48], "lon": [45, 41, 43]}, index=list("PQR"))
    cells = {"P": 5, "Q": 0, "R": 4}
    z = pd.DataFrame(
        {name: Z.values.reshape(-1, 6)[:, c] for name, c in cells.items()}, Z.time.values
    )
    data, labels, _, found = read_data(study.emulator(), shuffled(z, rng), shuffled(stations, rng))
    assert found.tolist() == [cells[name] for name in labels.coords[1]]
    np.testing.assert_array_equal(data, z[labels.coords[1]])


@given(RNGS)
def test_a_list_of_runs(rng):
    runs = [shuffled(Y.sel(run=name), rng) for name in rng.permutation(Y.run.values)]
    xr.testing.assert_equal(jm.stack_runs(runs).transpose(*Y.dims).reindex_like(Y), Y)


@given(RNGS)
def test_what_a_simulator_returns(rng):
    def simulator(x):
        frame = pd.DataFrame(toy.wave(x[None], [0, 1])[0], Z.time.values, ["u", "v"])
        return frame if x[0] == toy.X[0, 0] else shuffled(frame, rng)

    np.testing.assert_array_equal(jm.simulate(simulator, toy.X), toy.wave(toy.X, [0, 1]))


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, dict, pl.LazyFrame])
def test_frames_of_any_library_are_matched_by_name(library):
    x = library({name: X_NEW[name].to_numpy() for name in reversed(study.NAMES)})
    np.testing.assert_array_equal(study.emulator().mean(x), study.emulator().mean(toy.X_NEW))


def test_proposals_in_another_order_than_the_priors_warn_and_come_by_name():
    prior, key = jm.Prior(damping=jm.Uniform(1, 1.2), speed=jm.Uniform(1.8, 2)), jax.random.key(0)
    with pytest.warns(jm.JaxmechWarning, match="by_name=True"):
        rows = jm.propose(key, study.emulator(), prior, 3, candidates=30)
    named = jm.propose(key, study.emulator(), prior, 3, candidates=30, by_name=True)
    np.testing.assert_array_equal(rows, np.stack([named["speed"], named["damping"]], axis=1))
    assert (named["speed"] >= 1.8).all()

    class InThePriorsOrder(jm.simulators.Simulator):
        prior: jm.Prior

        def run(self, x):
            return x

    np.testing.assert_array_equal(jm.simulate(InThePriorsOrder(prior), named), rows[:, ::-1])
    with pytest.raises(ValueError, match="by_name=True"):
        jm.simulate(InThePriorsOrder(prior), rows)
    grown = study.emulator().update(named, toy.wave(np.asarray(rows)))
    assert all((grown.inputs == row[None]).all(axis=1).any() for row in rows)
