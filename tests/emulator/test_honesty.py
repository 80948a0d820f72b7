"""Validation has not seen the run that it scores, and the intervals hold on new runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmech as jm
from bench.systems_general import blended
from jaxmech.emulator.error.validation import LeftOut, fit_errors
from jaxmech.gp.components import ComponentKriging
from jaxmech.gp.folds import near_duplicates
from jaxmech.gp.tuning import gram
from tests.emulator import toy
from tests.emulator.toy import X_NEW, Y_NEW, X, Y


def assert_honest(emulator, x, y, least_coverage=0.88):
    validated, tested = emulator.cross_validate(), emulator.score(x, y)
    assert 1 / 5 < tested.rmse / validated.rmse < 2
    assert tested.coverage > least_coverage


def test_a_runs_own_outputs_do_not_reach_the_weights_that_predict_it():
    tuner, changed = toy.tuner(X), Y.copy()
    changed[7] += np.random.default_rng(0).normal(size=Y[0].shape)

    def left_out(y):
        products = gram(jnp.asarray(y))
        both = tuner.committee(products), ComponentKriging.tuned(tuner, products)
        return np.array([jax.jit(lambda k: k.left_out(tuner.folds)[0])(k) for k in both])

    before, after = left_out(Y), left_out(changed)
    np.testing.assert_allclose(after[:, 7], before[:, 7], atol=1e-9)
    assert not before[:, 7, 7].any() and np.abs(after[:, 8] - before[:, 8]).max() > 0.1


def test_a_fold_that_errs_more_than_the_others_is_not_covered():
    errors = jnp.asarray(np.random.default_rng(0).normal(size=(20, 8, 6)), jnp.float32)
    y, folds = jnp.asarray(Y.reshape(20, 8, 6)), toy.tuner(X).folds

    def spread(errors):
        left_out = LeftOut(errors, 0 * errors, jnp.ones(20))
        return fit_errors(left_out, y, jnp.full(6, 1e-9), folds, None, False, 2)[1][:, 1:]

    before, after = spread(errors), spread(errors.at[2::5].multiply(10))
    np.testing.assert_allclose(after[2::5], before[2::5], rtol=1e-4)
    assert 1 < np.median(before) < 1.4 and (after[3::5] > 2 * before[3::5]).mean() > 0.9


@pytest.mark.slow
def test_many_inputs_and_few_runs():
    run, x, x_new = blended(25, 2), toy.design(20, 2, 25) - 1, toy.design(60, 3, 25) - 1
    emulator = jm.fit(x, run(x), regressors=jm.Lags(1))
    assert_honest(emulator, x_new, run(x_new), 0.85)
    assert emulator.score(x_new, run(x_new)).rmse < toy.rmse(run(x).mean(0)[None], run(x_new))


@pytest.mark.parametrize("rounded", [np.float32, lambda x: np.round(x, 2)], ids=["float32", "0.01"])
def test_near_twins_leave_together(rounded):
    x = np.vstack([toy.design(10), rounded(toy.design(10))])
    emulator = toy.quick_fit(x, toy.wave(x))
    groups = emulator.plan.given_groups
    np.testing.assert_array_equal(groups[:10], groups[10:])
    assert_honest(emulator, X_NEW, Y_NEW)
    assert "run-to-run" not in repr(emulator)


def test_twins_are_found_under_a_trace_and_a_dense_chain_is_not_one_group():
    positions = jnp.asarray(np.vstack([X[:10], X[:10] + 1e-3]) - 1)
    find = jax.jit(lambda x: near_duplicates(x, jnp.full(20, -1), jnp.ones(20, bool), 0.15, 1e-4))
    folds, sites = find(positions)
    np.testing.assert_array_equal(folds.group, np.tile(np.arange(10), 2))
    np.testing.assert_array_equal(sites, np.arange(20))
    chain = jnp.outer(jnp.append(jnp.arange(19) / 1000, 1), jnp.ones(2))
    np.testing.assert_array_equal(find(chain)[0].group, np.arange(20))


def test_an_emulator_that_is_no_better_than_the_average_run_says_so():
    shuffled = np.random.default_rng(0).permutation(Y)
    with pytest.warns(jm.JaxmechWarning, match="no better than the average run"):
        emulator = toy.quick_fit(y=shuffled)
    assert emulator.score(X_NEW, np.random.default_rng(1).permutation(Y_NEW)).coverage > 0.88


def test_intervals_grow_as_soon_as_an_input_leaves_the_runs():
    x = np.column_stack([X[:, 0].min() - np.linspace(0, 0.3, 30), np.full(30, 1.5)])
    prediction = toy.clean().predict(x)
    assert (np.diff(prediction.std.mean(axis=(1, 2, 3))) > 0).all()
    assert toy.clean().score(x, toy.wave(x)).coverage > 0.9


@pytest.mark.thorough
def test_no_kernel_is_warped_when_warps_are_off():
    skewed = np.exp(2 * X)
    emulator = jm.fit(skewed, Y, regressors=jm.FlowMap(), warp=False, transform=jm.Identity())
    is_warp = lambda node: type(node).__name__ == "Warp"
    warps = filter(is_warp, jax.tree.leaves(emulator._field, is_leaf=is_warp))
    powers = [warp.power for warp in warps]
    assert len(powers) > 3 and all((power == 1).all() for power in powers)
    assert (emulator._design.warp.power < 1).all()


def test_the_order_of_runs_and_of_inputs_changes_nothing():
    order = np.random.default_rng(0).permutation(20)
    emulator, clean = toy.quick_fit(X[order, ::-1], Y[order]), toy.clean()
    found, expected = emulator.predict(X_NEW[:, ::-1]), clean.predict(X_NEW)
    np.testing.assert_array_equal([found.mean, found.std], [expected.mean, expected.std])
    by_run = emulator.cross_validate().by_run.rmse
    np.testing.assert_allclose(by_run, clean.cross_validate().by_run.rmse[order], rtol=1e-12)
    np.testing.assert_array_equal(emulator.outputs, Y[order])


def test_one_outputs_units_change_no_other_prediction_and_no_pooled_index():
    places, units = np.linspace(0, 5, 20), 2.0 ** np.random.default_rng(0).integers(-30, 30, 20)
    y, prior = toy.wave(X, places), jm.Prior(a=jm.Uniform(1, 2), b=jm.Uniform(1, 2))
    alike, mixed = toy.quick_fit(y=y), toy.quick_fit(y=y * units)
    expected, found = alike.predict(X_NEW), mixed.predict(X_NEW)
    np.testing.assert_allclose(found.mean / units[None, None], expected.mean, atol=1e-12)
    np.testing.assert_allclose(found.std / units[None, None], expected.std, atol=1e-9)
    pooled = (
        jm.sobol(jax.random.key(0), e, prior, samples=64).pooled_total for e in (alike, mixed)
    )
    np.testing.assert_allclose(*pooled, rtol=1e-9)


def test_a_solvers_noise_in_a_quiet_cell_does_not_spoil_the_others():
    y = Y.copy()
    y[:, 1:, 0, 0] = 1e-11 * np.random.default_rng(0).normal(size=(20, 7))
    errors = [
        toy.rmse(e.mean(X_NEW)[:, :, 1], Y_NEW[:, :, 1]) for e in (toy.quick_fit(y=y), toy.clean())
    ]
    assert errors[0] < 3 * errors[1]
