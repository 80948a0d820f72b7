"""Predictions and posteriors as xarray and ArviZ objects, with ArviZ 0.23 or 1.x."""

import sys
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

from jaxmech import storage
from jaxmech.data import export
from jaxmech.emulator import Prediction
from tests.fixtures.make_fixtures import HERE


@pytest.fixture(scope="module")
def posterior():
    return storage.load(HERE / "posterior_v1.npz")


def test_a_prediction_keeps_the_users_dimensions_and_coordinates(posterior):
    mean = jnp.arange(36.0).reshape(2, 6, 3)
    prediction = Prediction(mean, jnp.ones_like(mean), jnp.asarray(9.0), posterior.labels)
    dataset = prediction.to_xarray(0.9)
    assert dataset["mean"].dims == ("run", "day", "organ")
    assert dataset["mean"].sel(run=1, day=14, organ="liver") == mean[1, 2, 1]
    np.testing.assert_array_equal([dataset["low"], dataset["high"]], prediction.interval(0.9))


def test_unlabelled_axes_get_plain_names():
    assert export.field_dims(None, 1) == ("time",)
    assert export.field_dims(None, 2) == ("time", "space")
    assert export.field_dims(None, 3) == ("time", "space_0", "space_1")


def test_a_posterior_keeps_input_names_dimensions_and_coordinates(posterior):
    dataset = posterior.to_xarray()
    np.testing.assert_array_equal(dataset["level"], posterior.inputs[..., 1])
    np.testing.assert_array_equal(dataset["bias"].sel(organ="skin"), posterior.bias[..., 2])
    np.testing.assert_array_equal(dataset["day"], np.arange(6) * 7)
    assert dataset["field"].dims == ("chain", "kept_draw", "day", "organ")


def test_arviz_reads_a_posterior(posterior):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 when imported
        import arviz

    data = posterior.to_arviz()
    summary = arviz.summary(data, var_names=["rate", "level"], kind="stats", round_to="none")
    np.testing.assert_allclose(summary["mean"].astype(float), posterior.inputs.mean(axis=(0, 1)))
    assert np.isfinite(arviz.rhat(data, var_names=["rate"])["rate"])
    np.testing.assert_array_equal(data.observed_data["z"], posterior.data)


def test_one_name_for_two_things_is_refused():
    with pytest.raises(ValueError, match="one name stands for two things"):
        export.to_dataset({"draw": (("chain", "draw"), np.ones((2, 3)))})


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        export.to_dataset({})
