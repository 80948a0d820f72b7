import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxmech as jm
from bench import reference
from tests.data import study
from tests.emulator import toy


def line(times, slope=1.0, library=pd.DataFrame):
    times = np.asarray(times, float)
    return library({"time": times, "u": slope * times, "v": 1 - times})


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_uneven_runs_go_to_a_grid_that_all_cover(library):
    grids = [0, 0.3, 1, 2.0], [0, 0.5, 0.6, 1.5, 2.05], [0.02, 1, 2.1]
    runs = jm.stack_runs({k: line(grid, k, library) for k, grid in enumerate(grids, 7)})
    assert runs.dims == ("run", "time", "variable") and runs.run.values.tolist() == [7, 8, 9]
    np.testing.assert_allclose(runs.time[[0, -1]], [0.02, 2])
    np.testing.assert_allclose(runs.sel(variable="u"), runs.run * runs.time)


def test_one_short_run_does_not_cut_the_rest():
    runs = [line(np.linspace(0, 10, 11 + k)) for k in range(8)] + [line([0, 1, 2])]
    with pytest.warns(jm.JaxmechWarning, match=r"\[8\] fall short"):
        stacked = jm.stack_runs(runs)
    assert stacked.time[-1] == 10 and np.isfinite(stacked[:8]).all()
    np.testing.assert_array_equal(np.isnan(stacked[8, :, 0]), stacked.time > 2)


def test_plain_arrays_stay_plain_and_one_long_run_is_cut():
    runs = [*toy.Y[:-1], np.concatenate([toy.Y[-1]] * 2)]
    np.testing.assert_array_equal(jm.stack_runs(runs), toy.Y)


def test_datasets_and_dates_are_stacked_on_given_times():
    days = pd.date_range("2020-01-01", periods=toy.TIMES, freq="2D")
    whole = study.as_dataset(study.Y).assign_coords(time=days)
    stacked = jm.stack_runs([whole.sel(run=r) for r in whole.run], days[:3] + pd.Timedelta("1D"))
    expected = whole.rolling(time=2).mean().isel(time=[1, 2, 3]).assign_coords(time=stacked.time)
    xr.testing.assert_allclose(stacked, expected)
    assert stacked["flow"].attrs == {"units": "m3/s"}


def test_the_raw_copper_runs_give_the_published_rows():
    try:
        raw = pd.read_csv(reference.data_file("ensembles/cu_flyer_raw_runs.csv.gz"))
    except reference.MissingReference as reason:
        pytest.skip(str(reason))
    published = reference.ensemble("cu_flyer")
    stacked = jm.stack_runs(dict(list(raw.groupby("run"))), published["t"])
    expected = published["y"][stacked.run.values].reshape(stacked.shape)
    np.testing.assert_allclose(stacked, expected, atol=1e-4 * np.abs(expected).max())


def test_runs_that_are_not_the_inputs_runs_are_refused():
    with pytest.raises(ValueError, match=r"only in `x` are \['other'\].*only in `y` \['r3'\]"):
        jm.fit(study.X.rename(index={"r3": "other"}), study.Y)
    with pytest.raises(ValueError, match="stack_runs"):
        jm.fit(toy.X[:5], [line(np.arange(4) * k) for k in range(1, 6)])
