"""A few dear runs on top of a cheap emulator."""

import jax
import numpy as np
import pytest
import xarray as xr

import jaxmech as jm
from jaxmech.data import regridding
from tests.emulator import toy

pytestmark = pytest.mark.thorough

FINE, COARSE = np.arange(6.0), np.linspace(0, 5, 4)
FEW = toy.design(7, seed=3)


def labelled(y, places):
    coords = {"time": np.arange(toy.TIMES), "place": places}
    return xr.DataArray(y, coords, ("run", "time", "place"))


def dear(x):
    return labelled(1.3 * toy.wave(x, FINE) + 0.05 * x[:, :1, None], FINE)


def named(x, names="ab"):
    return dict(zip(names, x.T, strict=True))


@pytest.fixture(scope="module")
def cheap():
    return toy.quick_fit(named(toy.X[:, ::-1], "ba"), labelled(toy.wave(toy.X, COARSE), COARSE))


def test_a_base_on_another_grid_cuts_the_error_and_survives_a_file(cheap, tmp_path):
    joint, alone = (toy.quick_fit(named(FEW), dear(FEW), base=base) for base in (cheap, None))
    scores = joint.score(toy.X_NEW, dear(toy.X_NEW))
    assert scores.rmse < 0.4 * alone.score(toy.X_NEW, dear(toy.X_NEW)).rmse
    assert scores.coverage > 0.85 and 1 / 3 < joint.cross_validate().rmse / scores.rmse < 3
    jm.save(tmp_path / "joint.npz", joint)
    draws = jm.load(tmp_path / "joint.npz").at_cells([1]).sample(jax.random.key(0), [1.5, 1.5], 400)
    expected = joint.predict([1.5, 1.5])
    np.testing.assert_allclose(draws[:, 0, 1:, 0].std(axis=0), expected.std[0, 1:, 1], rtol=0.3)


def test_a_base_that_is_no_help_does_no_harm():
    noise = np.random.default_rng(0).normal(size=(toy.RUNS, toy.TIMES, len(COARSE)))
    with pytest.warns(jm.JaxmechWarning, match="no better than"):
        useless = toy.quick_fit(named(toy.X[:, ::-1], "ba"), labelled(noise, COARSE))
    joint, alone = (toy.quick_fit(named(FEW), dear(FEW), base=base) for base in (useless, None))
    assert "base" not in joint.plan.regressors
    np.testing.assert_allclose(joint.mean(toy.X_NEW), alone.mean(toy.X_NEW), atol=1e-6)


def test_a_base_that_does_not_match_is_refused(cheap):
    with pytest.raises(ValueError, match="`base` has the inputs"):
        toy.quick_fit(named(FEW, "ac"), dear(FEW), base=cheap)
    with pytest.raises(ValueError, match="`base` has place.*same units"):
        toy.quick_fit(named(FEW), dear(FEW).assign_coords(place=100 + FINE), base=cheap)
    with pytest.raises(TypeError, match="`base` must be the result of `fit`"):
        toy.quick_fit(named(FEW), dear(FEW), base=dear)


def test_regridding_is_exact_for_a_plane():
    plane = lambda *shape: np.add.outer(np.linspace(0, 1, shape[0]), np.linspace(0, 3, shape[1]))
    index, weights = regridding.across(None, (4, 5), None, (7, 3))
    np.testing.assert_allclose((plane(4, 5).ravel()[index] * weights).sum(1), plane(7, 3).ravel())
