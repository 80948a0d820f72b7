"""Datasets of several variables, and categorical inputs, through every call."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxmech as jm
from tests.data import study
from tests.data.study import PRIOR, X_NEW, Y_NEW, as_dataset
from tests.emulator import toy

KEY = jax.random.key(0)


@pytest.mark.slow
def test_each_variable_is_predicted_in_its_own_shape_and_units(tmp_path):
    jm.save(tmp_path / "e.npz", study.of_dataset())
    emulator, truth = jm.load(tmp_path / "e.npz"), as_dataset(Y_NEW)
    prediction, plain = emulator.predict(X_NEW), study.emulator().mean(X_NEW).reshape(30, -1, 6)
    np.testing.assert_allclose(prediction["flow"].mean / 1e4, plain[..., 0], atol=1e-5)
    np.testing.assert_allclose(prediction["moisture"].mean * 1e3, plain[..., 1:], atol=1e-5)
    np.testing.assert_allclose(emulator["flow"].mean(X_NEW), prediction["flow"].mean, rtol=1e-9)
    exported = prediction.to_xarray()
    assert exported["moisture_mean"].dims == truth["moisture"].dims
    assert exported["flow_high"].attrs == {"units": "m3/s"}
    error = (exported["flow_mean"] - truth["flow"])[:, 1:]
    np.testing.assert_allclose(
        emulator.score(X_NEW, truth)["flow"].rmse, np.sqrt((error**2).mean())
    )
    assert "flow" in repr(emulator) and "moisture" in repr(emulator.cross_validate())
    jm.plot.trajectories(prediction, truth)
    jm.plot.predicted_true(prediction["flow"], truth["flow"])
    plt.close("all")
    with pytest.raises(KeyError, match="flow"):
        prediction["rain"]


@pytest.mark.slow
def test_sobol_indices_by_variable_and_with_a_held_input():
    indices = jm.sobol(KEY, study.of_dataset(), PRIOR, samples=64, fixed={"damping": 1.5})
    assert indices["moisture"].total.shape == (2, toy.TIMES, 5)
    np.testing.assert_allclose(indices.pooled_total, [1, 0], atol=0.1)
    assert indices.to_xarray()["flow_first"].dims == ("input", "time")


def test_a_prior_far_beyond_the_design_draws_a_warning_from_each_analysis():
    wide, emulator = jm.Prior(speed=jm.Uniform(1, 9), damping=jm.Uniform(1, 2)), study.of_dataset()
    z = as_dataset(study.Z.expand_dims(run=1)).isel(run=0, drop=True)
    for call in (
        lambda: jm.sobol(KEY, emulator, wide, samples=64, fixed={"damping": 1.5}),
        lambda: jm.history_match(KEY, emulator, z, wide, noise_variance=1e8, candidates=30),
        lambda: jm.propose(KEY, study.emulator(), wide, 3, candidates=30),
    ):
        with pytest.warns(jm.JaxmechWarning, match="of the prior of speed lies far beyond"):
            call()


def test_history_matching_at_some_cells_with_a_held_input():
    sensors, z = study.emulator().at_cells([1, 4]), study.Z.values.reshape(-1, 6)[:, [1, 4]]
    match = jm.history_match(
        KEY, sensors, z, PRIOR, noise_variance=4e-4, candidates=128, fixed={"damping": 1.6}
    )
    kept = match.by_name()
    assert (kept["damping"] == 1.6).all() and kept["speed"].min() < 1.4 < kept["speed"].max()
    assert match.share < 0.7 and match.to_xarray()["ruled_out"].mean() == 1 - match.share


@pytest.mark.thorough
def test_categories_and_booleans():
    def runs(x):
        frame = pd.DataFrame(
            {"speed": x[:, 0], "soil": np.resize(["clay", "sand", "loam"], len(x))}
        )
        frame["dam"] = np.arange(len(x)) % 2 == 0
        damping = frame.soil.map({"clay": 1.0, "sand": 2.0, "loam": 1.3}) + 0.2 * frame.dam
        return frame, toy.wave(np.stack([frame.speed, damping], axis=1))

    emulator, (x, y) = toy.quick_fit(*runs(toy.X)), runs(toy.X_NEW)
    assert toy.rmse(emulator.mean(x), y) < 0.1 * toy.rmse(y.mean(axis=0)[None], y)
    prior, held = jm.Prior(speed=jm.Uniform(1, 2)), {"soil": "sand", "dam": True}
    chosen = jm.propose(KEY, emulator, prior, 2, candidates=30, fixed=held, by_name=True)
    assert chosen["soil"].tolist() == ["sand"] * 2 and chosen["dam"].all()
    with pytest.raises(ValueError, match=r"\['peat'\].*\['clay', 'loam', 'sand'\]"):
        emulator.predict(x.assign(soil="peat"))
    with pytest.raises(ValueError, match="'soil' is a category"):
        jm.sobol(KEY, emulator, prior, fixed={"dam": True})


@pytest.mark.parametrize(
    "call",
    [
        lambda key: jm.latin_hypercube(key, PRIOR, 5),
        lambda key: PRIOR.sample(key, 5),
        lambda key: study.emulator().sample(key, X_NEW, 2),
        lambda key: jm.calibrate(key, study.emulator(), study.Z, PRIOR),
        lambda key: jm.sobol(key, study.emulator(), PRIOR),
        lambda key: jm.propose(key, study.emulator(), PRIOR, 2),
        lambda key: jm.history_match(key, study.emulator(), study.Z, PRIOR, noise_variance=1),
    ],
)
def test_an_integer_for_a_key_gets_the_line_that_mends_it(call):
    with pytest.raises(TypeError, match=r"jax.random.key\(42\)"):
        call(42)
