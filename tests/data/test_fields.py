"""Field data are matched to the outputs by label, or refused in words that name both sides."""

import cftime
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxmech as jm
from jaxmech.calibration.likelihood.grid import read_data
from jaxmech.data.fields import read_measured
from jaxmech.data.labelled import unpack
from tests.data import study
from tests.emulator import toy

VALUES = np.arange(8.0).reshape(4, 2)
DAYS = pd.date_range("2020-03-28", periods=4)
CLOCKS = {
    "dates": DAYS,
    "time zone": DAYS.tz_localize("Europe/Oslo"),
    "cftime": [cftime.Datetime360Day(2020, 2, day) for day in (27, 28, 29, 30)],
    "durations": pd.to_timedelta(np.arange(4), "h"),
    "years": 1900 + np.arange(4) / 12,
}


def field(times):
    return xr.DataArray(VALUES, {"time": times, "site": ["a", "b"]})


def read(z, times):
    return read_measured(z, unpack(field(times), "y").labels, (4, 2))


@pytest.mark.parametrize("times", CLOCKS.values(), ids=CLOCKS)
def test_what_the_data_lack_is_nan(times):
    found = read(field(times).isel(time=[2, 0], site=[1, 0]).T, times)
    np.testing.assert_array_equal(found, [[0, 1], [np.nan] * 2, [4, 5], [np.nan] * 2])


@pytest.mark.parametrize(
    "known, given",
    [
        (np.arange(4) * 0.1, [0, 0.1, 0.2, 0.3]),
        (CLOCKS["years"], CLOCKS["years"].astype("float32")),
        (CLOCKS["time zone"], CLOCKS["time zone"].tz_convert("Asia/Tokyo")),
        (DAYS.as_unit("ns"), DAYS.as_unit("s")),
        (DAYS, [cftime.DatetimeNoLeap(2020, 3, day) for day in (28, 29, 30, 31)]),
    ],
)
def test_the_same_times_in_another_form(known, given):
    np.testing.assert_array_equal(read(field(given)[::-1], known), VALUES)


def test_frames_are_read_by_their_time_column_or_index():
    columns = {"b": VALUES[::-1, 1], "time": [6, 4, 2, 0], "a": VALUES[::-1, 0]}
    for frame in pl.DataFrame(columns), pd.DataFrame(columns).set_index("time"):
        np.testing.assert_array_equal(read(frame, [0, 2, 4, 6]), VALUES)


def test_a_time_index_that_reads_0_1_2_is_still_a_time():
    frame = pd.DataFrame(VALUES, pd.Index([0, 1, 2, 3], name="time"), ["a", "b"])
    with pytest.raises(ValueError, match=r"time = \[1, 3\].*\[0, 2, 4, 6\]"):
        read(frame, [0, 2, 4, 6])


@pytest.mark.parametrize(
    "z, cause",
    [
        (field(DAYS).assign_coords(site=["a", "c"]), r"site = \['c'\].*\['a', 'b'\]"),
        (field(DAYS).rename(site="place"), "`z` has dimensions"),
        (field(DAYS + pd.Timedelta("12h")), "2020-03-28T12.*Observations"),
        (field(DAYS[[0, 1, 1, 2]]), "more than once"),
        (field(DAYS).to_dataframe("value").reset_index(), "long form"),
        (field(CLOCKS["time zone"]), "time zone"),
    ],
)
def test_a_mismatch_is_refused(z, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        read(z, DAYS)


@pytest.mark.parametrize("code", [-9999, 9.969209968386869e36, np.float32(9.96921e36), 9.97e36])
def test_fill_values_count_as_missing(code):
    with pytest.warns(jm.JaxmechWarning, match="fill value"):
        found = read(np.where(VALUES == 3, code, VALUES), DAYS)
    np.testing.assert_array_equal(found, np.where(VALUES == 3, np.nan, VALUES))


def test_stations_far_off_the_grid_are_refused():
    stations = pd.DataFrame({"lon": [43, 43 - 360], "lat": [48, 50]}, index=["P", "Q"])
    with pytest.raises(ValueError, match=r"\['Q'\].*far off"):
        read_data(study.emulator(), np.ones((toy.TIMES, 2)), stations)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-03-26", periods=toy.TIMES, tz="Europe/Oslo"),
        xr.date_range("2020-02-26", periods=toy.TIMES, calendar="360_day", use_cftime=True),
    ],
)
def test_labels_come_back_as_they_went_in_after_saving(times, tmp_path):
    y = study.Y.assign_coords(time=times)
    jm.save(tmp_path / "e.npz", toy.quick_fit(study.X, y))
    found = jm.load(tmp_path / "e.npz").predict(study.X_NEW).to_xarray()
    assert found.indexes["time"].equals(y.indexes["time"])
    assert found.indexes["time"].dtype == y.indexes["time"].dtype
    assert found.run.values.tolist() == study.X_NEW.index.tolist()
