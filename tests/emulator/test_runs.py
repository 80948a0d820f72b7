"""Data as people have it gives the result that clean data gives, or a clear error."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmech as jm
from tests.emulator import toy
from tests.emulator.toy import X_NEW, X, Y


def assert_as_clean(prediction, unit=1.0, atol=1e-12):
    clean = toy.clean().predict(X_NEW)
    np.testing.assert_allclose(prediction.mean / unit, clean.mean, atol=atol)
    np.testing.assert_allclose(prediction.std / unit, clean.std, atol=atol)


def test_lists_and_single_precision():
    assert_as_clean(toy.quick_fit(X.tolist(), Y.tolist()).predict(X_NEW.tolist()))
    assert_as_clean(toy.quick_fit(np.float32(X), np.float32(Y)).predict(X_NEW), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units(unit):
    units = np.array([unit, 1 / unit])
    assert_as_clean(toy.quick_fit(X * units, Y * unit).predict(X_NEW * units), unit, atol=1e-4)


def test_frames_are_matched_by_name():
    emulator = toy.quick_fit(pd.DataFrame(X, columns=["a", "b"]))
    assert_as_clean(emulator.predict(pd.DataFrame(X_NEW[:, ::-1], columns=["b", "a"])))
    with pytest.raises(ValueError, match=r"missing \['b'\]"):
        emulator.predict(pd.DataFrame(X_NEW, columns=["a", "c"]))


def test_xarray_labels_come_back_whatever_the_order_of_axes():
    y = xr.DataArray(Y, dims=("run", "time", "kind", "depth"), coords={"kind": ["u", "v"]})
    prediction = toy.quick_fit(y=y.transpose("time", "kind", "run", "depth")).predict(X_NEW)
    assert_as_clean(prediction)
    assert prediction.to_xarray()["mean"].sel(kind="v").dims == ("run", "time", "depth")


def test_failed_and_repeated_runs_and_a_constant_input_go_with_one_warning():
    x = np.insert(np.vstack([X, X[:1], X_NEW[:2]]), 1, 7.0, axis=1)
    y = np.concatenate([Y, Y[:1], Y[:2]])
    y[-1, 3, 0, 0], y[-2] = np.inf, np.nan
    with pytest.warns(jm.JaxmechWarning, match="2 failed.*1 repeated.*constant column") as caught:
        emulator = toy.quick_fit(x, y)
    assert len(caught) == 1 and len(emulator.inputs) == len(X)
    assert_as_clean(emulator.predict(np.insert(X_NEW, 1, 7.0, axis=1)))
    assert emulator.outside([1.5, 7.1, 1.5])[0]
    with pytest.raises(ValueError, match="was constant"):
        emulator.update([1.5, 8.0, 1.5], Y[0])


def test_constant_and_masked_cells():
    y = np.insert(Y.reshape(20, 8, 6), [0, 3], [4.0, np.nan], axis=2)
    with pytest.warns(jm.JaxmechWarning, match="masked in every run"):
        emulator = toy.quick_fit(y=np.ma.masked_invalid(y))
    prediction, clean = emulator.predict(X_NEW), toy.clean().predict(X_NEW)
    kept = np.delete(np.asarray(prediction.mean), [0, 4], axis=2)
    np.testing.assert_allclose(kept, clean.mean.reshape(30, 8, 6), atol=1e-12)
    assert (prediction.mean[..., 0] == 4).all() and not prediction.std[..., 0].any()
    assert np.isnan(prediction.mean[..., 4]).all()
    np.testing.assert_array_equal(emulator.outputs, y)
    assert np.isfinite(emulator.cross_validate().crps)


@pytest.mark.thorough
def test_one_input_no_space_two_times_and_integers():
    x = np.arange(10)
    emulator = jm.fit(x, np.stack([0 * x, x**2], axis=1), regressors=jm.Lags(3))
    np.testing.assert_allclose(
        emulator.predict([2.5, 6.5]).mean, [[0, 6.25], [0, 42.25]], atol=0.05
    )


def test_one_new_input_as_a_vector():
    one = toy.clean().mean(X_NEW[0])
    np.testing.assert_allclose(one, toy.clean().predict(X_NEW).mean[:1], atol=1e-10)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"x": X[:-1]}, "`x` has 19 runs.*`y` has 20"),
        ({"y": [*Y[:-1], Y[0, :5]]}, "`y` has entries of unequal length"),
        ({"x": X[:2], "y": Y[:2]}, "too few runs: 2"),
        ({"y": np.nan * Y}, "too few runs: 0, after dropping 20 failed"),
        ({"y": Y[:, 0, 0, 0], "regressors": jm.FlowMap()}, "`y` has no times"),
        ({"x": 0 * X}, "Every column of `x` is constant"),
        ({"regressors": "flow"}, "`regressors` holds 'flow'"),
        ({"regressors": jm.RateLaw()}, "at most 5 outputs"),
        ({"kernel": jm.Matern([1, 2, 3])}, "`kernel` has 3 ranges"),
        ({"nugget": -1}, "`nugget` must be"),
        ({"episodes": 5}, "`episodes` is 5"),
        ({"columns": jm.dlm.Known(np.eye(2)), "episodes": (5, 3)}, "`columns` covers 2"),
        ({"columns": jm.GraphKernel(np.eye(4))}, "graph of 4 nodes"),
        ({"coordinates": np.zeros((5, 2))}, "`coordinates` has shape"),
        ({"W": -np.eye(12)}, "`W` is not positive"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.fit(**({"x": X, "y": Y} | arguments))


def test_float64_off_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        jm.fit(X, Y)


def test_requests_beyond_memory_are_refused_at_once():
    with pytest.raises(MemoryError, match="GB.*`episodes`"):
        jm.fit(X[:4], np.random.default_rng(0).random((4, 2, 200_000)), episodes=(4, 200_000))
    with pytest.raises(MemoryError, match="GB.*fewer rows or draws"):
        toy.clean().sample(jax.random.key(0), X_NEW, 10**10)
