"""Times, zones, coordinates and categories, as people's files and libraries have them."""

import io

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jaxmech as jm
from jaxmech.data.inputs import read_design
from tests.data import study

GRIDS = [np.linspace(0, 11, steps) for steps in (12, 14, 16)]


@pytest.mark.parametrize("name", ["Time (s)", "days", "step", "t [h]", "time_s", "# Time"])
@pytest.mark.parametrize("place", [0, 1])
def test_a_plain_column_of_times_is_no_output(name, place):
    runs = [pd.DataFrame({"level": 20 - t}) for t in GRIDS]
    for run, t in zip(runs, GRIDS, strict=True):
        run.insert(place, name, t)
    stacked = jm.stack_runs(runs)
    np.testing.assert_allclose(stacked.values[..., 0], np.tile(20 - stacked[name], (3, 1)))


def test_any_other_is_asked_for_by_name_and_a_temperature_is_none():
    with pytest.warns(jm.JaxmechWarning, match="'Zeit'.*call it `time`"):
        jm.stack_runs([pd.DataFrame({"Zeit": t[:12] * 0 + GRIDS[0], "u": t[:12]}) for t in GRIDS])
    assert (
        jm.stack_runs([pd.DataFrame({"T (K)": t[:9] + t[1], "u": 1.0}) for t in GRIDS]).shape[2]
        == 2
    )


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(**options)))


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_dates_as_read_csv_leaves_them(zone):
    dates = pd.date_range("2024-03-29", periods=4, tz=zone)  # the clocks change
    frame = pd.DataFrame({"when": dates, "u": [1.0, 2, 3, 4]})
    for run in through_csv(frame), through_csv(frame[::-1], index=False):
        stacked = jm.stack_runs([run, run])
        assert (stacked.indexes["when"] == dates).all() and stacked.values.ravel()[:4].tolist() == [
            1,
            2,
            3,
            4,
        ]


def test_text_that_cannot_be_read_is_named_with_its_row():
    run = pd.DataFrame({"date": ["01/02/2024", "02/02/2024"], "u": [1.0, 2.0]})
    with pytest.warns(jm.JaxmechWarning, match="`date` holds the text '01/02/2024' in row 0"):
        jm.stack_runs([run, run])
    with pytest.raises(TypeError, match=r"\['u'\].*row 1 has '<0.1'"):
        jm.stack_runs([pd.DataFrame({"time": [0, 1], "u": ["0.5", "<0.1"]})])
    with pytest.raises(ValueError, match=r"x\['a'\].*'n/a' in row 2"):
        read_design({"a": ["1", "2", "n/a", "4"]}, "run")
    assert read_design(through_csv(study.X.reset_index(drop=True)), "run").names == tuple(
        study.NAMES
    )


@pytest.mark.parametrize("zone", ["dateutil/Europe/Paris", "dateutil/UTC", "+05:30", "Asia/Tokyo"])
def test_any_zone_keeps_its_instants_and_its_hours(zone):
    run = pd.DataFrame({"flow": [1.0, 2, 3]}, pd.date_range("2020-07", periods=3, tz=zone))
    times = jm.stack_runs([run, run]).indexes["time"]
    assert (times == run.index).all() and not times.hour.any()


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian"])
def test_results_in_another_calendar_can_be_selected_by_date(calendar):
    time = xr.date_range("2000", periods=24, freq="MS", calendar=calendar, use_cftime=True)
    run = xr.DataArray(np.ones(24), {"time": time})
    assert jm.stack_runs([run, run]).sel(time="2001").sizes["time"] == 12


RUN = xr.DataArray(np.tile([1.0, 2, 3], (2, 1)), {"time": [0, 1], "site": [10.0, 20, 30]})
NAMED = RUN.drop_vars("site").assign_coords(name=("site", list("abc")))
PLACED = RUN.drop_vars("site").assign_coords(lat=("site", [1.0, 1, 2]), lon=("site", [5.0, 6, 5]))


@pytest.mark.parametrize(
    "run",
    [
        RUN.drop_indexes("site"),
        NAMED,
        NAMED.set_xindex("name"),
        PLACED,
        PLACED.set_index(site=["lat", "lon"]),
    ],
    ids=["no index", "another coordinate", "its index", "two", "a MultiIndex"],
)
def test_sites_are_matched_by_value_whatever_their_index(run):
    np.testing.assert_array_equal(jm.stack_runs([run, run.isel(site=[2, 0, 1])])[1], run)


def test_categories_of_polars_and_arrow():
    words = ["1", "2", "1", "3"]
    arrow = pa.table({"soil": pa.array(words).dictionary_encode()})
    forms = arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(arrow)
    for x in *forms, pl.DataFrame({"soil": words}, {"soil": pl.Enum(["3", "2", "1"])}):
        read = read_design(x, "run")
        assert read.levels == (("1", "2", "3"),) and read.x.ravel().tolist() == [0, 1, 0, 2]


def test_measurements_name_some_cells_as_they_name_the_whole():
    whole, z = (
        study.of_dataset(),
        study.as_dataset(study.Z.expand_dims(run=1)).isel(run=0, drop=True),
    )
    rows = (
        z.moisture.sel(depth=[0.4]).to_dataframe("value").reset_index().assign(variable="moisture")
    )
    judge = lambda own, z: jm.implausibility(own, study.X_NEW, z, noise_variance=1e-8)
    expected = judge(whole, jm.Observations(rows))
    np.testing.assert_allclose(judge(whole.at_cells([5, 0, 3]), jm.Observations(rows)), expected)
    np.testing.assert_allclose(judge(whole.at_cells([3]), z), expected)
    with pytest.raises(ValueError, match="cells that `emulator` has left out"):
        judge(whole.at_cells([0]), jm.Observations(rows))


def test_the_order_of_fixed_is_that_of_a_functions_inputs_under_jit_too():
    model, prior = lambda x: x[0] * x[1] ** x[2] * jax.numpy.ones(3), jm.Prior(a=jm.Uniform(0, 1))
    orders = {"size": 2.0, "power": 3.0}, {"power": 3.0, "size": 2.0}
    known = {"bias": None, "noise": jm.KnownNoise(1.0)}
    one, other = (jm.Experiment(model, np.full(3, 4.0), fixed=own, **known) for own in orders)
    assert list(jax.tree.map(lambda leaf: leaf, one).fixed) == ["size", "power"]
    with pytest.raises(ValueError, match="in the order of its inputs in both"):
        jm.calibrate_jointly(jax.random.key(0), [one, other], prior)
