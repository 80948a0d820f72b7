"""Runs that went wrong with finite numbers are named, and sound ones are left alone."""

import numpy as np
import pytest

import jaxmech as jm
from bench.systems_general import GENERAL
from jaxmech.data.wild_runs import wild_runs
from tests.emulator import toy
from tests.emulator.toy import X_NEW, Y_NEW, X, Y

FLAT = Y.reshape(20, 8, 6)


@pytest.mark.parametrize(
    "spoil, cause",
    [
        (lambda end: 0 * end + 9.969209968386869e36, "the fill value 9.96921e+36"),
        (lambda end: np.where(end == end.max(), -9999, end), "the fill value -9999"),
        (lambda end: 300 * end, "values far beyond all others"),
        (lambda end: np.where(end == end.max(), -1e7, end), "values far beyond all others"),
        (lambda end: 0 * end, "a sudden end"),
        (lambda end: 0 * end + end[0], "a sudden end"),
    ],
)
def test_each_kind_is_found_in_several_runs_at_once(spoil, cause):
    y = FLAT.copy()
    y[3, 3:], y[11, 4:] = spoil(y[3, 3:]), spoil(y[11, 4:])
    assert wild_runs(y) == {3: cause, 11: cause}


@pytest.mark.parametrize("name", GENERAL)
def test_sound_runs_are_left_alone(name):
    system, rng = GENERAL[name], np.random.default_rng(0)
    for x in np.asarray(system.prior.from_unit(rng.random((5, 20, system.prior.size)))):
        y = system.run(x, rng)
        assert not wild_runs(y.reshape(*y.shape[:2], -1))


def test_a_tank_that_runs_dry_has_not_died():
    level = np.maximum(10 - np.linspace(0.2, 1.05, 20)[:, None] * np.arange(12), 0)
    assert (level[:, -1] == 0).sum() == 4 and not wild_runs(level[..., None])


@pytest.mark.thorough
def test_a_wild_run_is_named_and_changes_nothing():
    x, y = np.insert(X, 7, X_NEW[0], axis=0), np.insert(Y, 7, 1e5 * Y_NEW[0], axis=0)
    with pytest.warns(jm.JaxmechWarning, match=r"row 7 has values far beyond.*trusted=\[7\]"):
        emulator = toy.quick_fit(x, y)
    np.testing.assert_array_equal(emulator.mean(X_NEW), toy.clean().mean(X_NEW))
    np.testing.assert_array_equal(emulator.cross_validate().rows, np.delete(np.arange(21), 7))


def test_a_trusted_run_is_kept():
    y = Y.copy()
    y[7] *= 1e3
    with pytest.warns(jm.JaxmechWarning, match="no better than the average"):
        assert len(toy.quick_fit(y=y, trusted=[7]).inputs) == 20
    with pytest.raises(ValueError, match="`trusted` must list row numbers from 0 to 19"):
        toy.quick_fit(trusted=[20])


def test_one_long_run_does_not_make_the_others_count_as_failed():
    y = Y.copy()
    y[1:, -1] = np.nan
    with pytest.warns(jm.JaxmechWarning, match="6 value.* only the run.* in rows 0 have"):
        emulator = toy.quick_fit(y=y)
    assert len(emulator.inputs) == 20 and np.isnan(emulator.mean(X_NEW)[:, -1]).all()
    assert toy.rmse(emulator.mean(X_NEW)[:, :-1], Y_NEW[:, :-1]) < 0.01
