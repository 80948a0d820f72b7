"""Outputs with no time, alone and beside series, through every call."""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxmech as jm
from tests.data import study
from tests.data.study import PRIOR, TRUTH, X_NEW, X

pytestmark = pytest.mark.thorough

KEY = jax.random.key(0)


def summaries(x):
    a, b = np.atleast_2d(x).T
    columns = {"peak": 1e4 * np.exp(a), "rate": 0.01 * np.sin(2 * b), "day": 30 + 5 * a * b}
    return pd.DataFrame(columns, index=getattr(x, "index", None))


Y, Y_NEW, Z = summaries(X), summaries(X_NEW), summaries(TRUTH).iloc[0]
SD = {"peak": 400.0, "rate": 2e-4, "day": 0.2}
VARIANCE = {name: sd**2 for name, sd in SD.items()}
emulator = functools.cache(lambda: jm.fit(X, Y))


def by_columns(frame):
    return {name: own.to_numpy() for name, own in frame.items()}


@pytest.mark.parametrize(
    "form",
    [
        by_columns,
        lambda y: pl.DataFrame(by_columns(y)),
        lambda y: y[::-1].rename_axis("run").to_xarray(),
        lambda y: xr.DataArray(y, dims=("run", "summary")),
        lambda y: [row for _, row in y.iterrows()],
        lambda y: y.to_dict("records"),
        lambda y: jm.simulate(lambda k: y.iloc[int(k[0])].to_dict(), np.arange(len(y))[:, None]),
    ],
)
def test_every_form_is_one_table(form):
    own = jm.fit(X, form(Y))
    np.testing.assert_array_equal(own.mean(X_NEW), emulator().mean(X_NEW))
    assert own.score(X_NEW, form(Y_NEW.iloc[:, ::-1])).rmse == own.score(X_NEW, Y_NEW.values).rmse


def test_results_have_the_tables_shape_and_each_column_is_scored(tmp_path):
    jm.save(tmp_path / "e.npz", emulator())
    own = jm.load(tmp_path / "e.npz").update(X_NEW[:1], Y_NEW.iloc[0][::-1])
    prediction = own.predict(X_NEW)
    assert prediction.interval()[0].shape == (30, 3) and own.outputs.shape == (21, 3)
    assert prediction.to_xarray()["rate_mean"].dims == ("run",) and "no time" in repr(own)
    np.testing.assert_allclose(own["day"].mean(X_NEW), prediction["day"].mean)
    np.testing.assert_allclose(prediction.mean, Y_NEW, rtol=0.01, atol=1e-4)
    scores = own.score(X_NEW, Y_NEW.assign(peak=Y_NEW.peak + 1e4))
    np.testing.assert_allclose(scores["peak"].rmse, 1e4, rtol=0.01)
    assert scores["peak"].coverage == 0 and scores["rate"].coverage > 0.8
    np.testing.assert_allclose(own.sample(KEY, X_NEW[9:10], 2000).std(0), prediction.std[9:10], 0.2)
    jm.plot.trajectories(prediction, Y_NEW)
    jm.plot.predicted_true(prediction, Y_NEW)
    jm.plot.coverage(own.cross_validate())
    plt.close("all")


def test_the_analyses_go_by_name():
    indices = jm.sobol(KEY, emulator(), PRIOR, samples=2048)
    np.testing.assert_allclose(indices.total, [[1, 0, 0.5], [0, 1, 0.5]], atol=0.05)
    np.testing.assert_allclose(indices["rate"].total, indices.to_xarray()["rate_total"])
    table = jm.Observations({"variable": list(Z.index), "value": Z.values})
    distances = [
        jm.implausibility(emulator(), [TRUTH, TRUTH + 0.2], z, noise_variance=VARIANCE)
        for z in (Z[::-1], Z.to_dict(), Z.values, Z.to_frame().T, xr.Dataset(Z.to_dict()), table)
    ]
    np.testing.assert_allclose(distances, [distances[0]] * 6, rtol=1e-9)
    assert distances[0][0] < 0.2 and distances[0][1] > 3
    jm.plot.sobol(indices)
    plt.close("all")


@pytest.mark.slow
def test_calibration_matches_quadrature(tmp_path):
    noise = jm.KnownNoise(VARIANCE)
    posterior = jm.calibrate(KEY, emulator(), Z[::-1], PRIOR, bias=None, noise=noise, draws=2000)
    grid = np.stack(np.meshgrid(*[np.linspace(1, 2, 300)] * 2), axis=-1).reshape(-1, 2)
    weights = np.exp(-(((summaries(grid) - Z) / pd.Series(SD)) ** 2).sum(axis=1) / 2)
    sd = np.sqrt(np.diag(np.cov(grid.T, aweights=weights)))
    np.testing.assert_allclose(posterior.inputs.std(axis=(0, 1)), sd, rtol=0.1)
    np.testing.assert_allclose(posterior.inputs.mean(axis=(0, 1)), TRUTH, atol=0.2 * sd.min())
    jm.save(tmp_path / "p.npz", posterior)
    posterior = jm.load(tmp_path / "p.npz")
    assert posterior.data.shape == (3,) and posterior.predictive(KEY).shape == (4, 100, 3)
    assert posterior.to_xarray()["peak_field"].dims == ("chain", "kept_draw")
    assert len(jm.plot.calibrated(posterior)) == 3
    jm.plot.bias_and_noise(posterior)
    plt.close("all")


@pytest.mark.parametrize(
    "form", [np.asarray, lambda y: y[::-1], lambda y: xr.DataArray(y, dims="run")]
)
def test_one_number_for_each_run(form):
    own = jm.fit(X, form(Y.day))
    np.testing.assert_allclose(own.mean(X_NEW), Y_NEW.day, rtol=1e-3)
    assert own.sample(KEY, X_NEW, 2).shape == (2, 30) and own.score(X_NEW, form(Y_NEW.day)).rmse > 0
    for z in Z.day, [Z.day], {"day": Z.day}:
        assert jm.implausibility(own, TRUTH, z, noise_variance=0.01)[0] < 1


def mixed(x, y):
    peak = xr.DataArray(summaries(x).peak, dims="run")
    return xr.Dataset({"peak": peak, "wave": y.isel(lat=0, drop=True)}).rename(time="hours")


def test_a_variable_with_no_time_beside_a_series():
    own, truth = jm.fit(X, mixed(X, study.Y), regressors=jm.Lags(1)), mixed(X_NEW, study.Y_NEW)
    prediction = own.predict(X_NEW)
    np.testing.assert_allclose(prediction["peak"].mean, truth.peak, rtol=0.01)
    np.testing.assert_allclose(own["peak"].predict(X_NEW).std, prediction["peak"].std)
    assert prediction.to_xarray()["peak_low"].dims == ("run",)
    error = np.sqrt(np.mean((prediction["peak"].mean - truth.peak.values) ** 2))
    for scores in own.score(X_NEW, truth)["peak"], own["peak"].score(X_NEW, truth.peak):
        np.testing.assert_allclose(scores.rmse, error)
    # It is one measurement, and not one at each time.
    z = truth.isel(run=0, drop=True) + xr.Dataset({"peak": 3e3, "wave": 0.0})
    rows = z.wave.to_dataframe("value").reset_index().assign(variable="wave")
    table = pd.concat([rows, pd.DataFrame({"variable": ["peak"], "value": [float(z.peak)]})])
    for data in z, jm.Observations(table):
        found = jm.implausibility(own, X_NEW[:1], data, noise_variance={"peak": 1e6, "wave": 1.0})
        np.testing.assert_allclose(found, 3 / (1 + z.wave.size) ** 0.5, rtol=0.1)


def test_columns_that_are_times_stay_a_series_whose_varying_start_is_scored():
    own = jm.fit(X, Y.set_axis(["t0", "t1", "t2"], axis=1), regressors=jm.Lags(1))
    scores = own.score(X_NEW, Y_NEW.values + [1e4, 0, 0])
    np.testing.assert_allclose(scores.rmse, 1e4 / 3**0.5, rtol=0.01)
    assert own.times == 3 and scores.by_time.rmse.shape == (2,)
