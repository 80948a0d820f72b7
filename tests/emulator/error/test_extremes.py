"""Draws of outputs that rest on a floor or a ceiling, and the scores of quantities."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmech as jm
from bench.saturation import ward
from jaxmech.emulator.error.extremes import _censored
from tests.emulator import toy

pytestmark = pytest.mark.thorough

KEY, X, NEW = jax.random.key(0), toy.design(30, d=3) - 1, np.random.default_rng(0).random((100, 3))


@pytest.fixture(scope="module")
def emulator():
    return toy.quick_fit(X, ward(X))


@pytest.mark.parametrize("side, ends", [(1, (0.25, np.inf)), (-1, (-np.inf, 0.25))])
def test_the_moments_of_a_censored_value(side, ends):
    found = _censored(*map(jax.numpy.asarray, (1.0, 2.0, 1.5, side)))
    law = stats.truncnorm(*ends, 1, 2)
    np.testing.assert_allclose(
        found, [law.mean(), law.var(), np.log(np.diff(stats.norm.cdf(ends))[0])]
    )


def test_draws_sit_on_the_floor_and_the_ceiling_where_the_runs_do(emulator, tmp_path):
    jm.save(tmp_path / "e.npz", emulator)
    draws, truth = np.asarray(jm.load(tmp_path / "e.npz").sample(KEY, NEW, 200)), ward(NEW)
    assert draws[..., 0].max() == 80 and draws.min() >= 0 and "have a ceiling" in repr(emulator)
    for event in lambda y: y[..., 0].max(axis=-1) == 80, lambda y: y[..., 1].max(axis=-1) > 0:
        chance = event(draws).mean(axis=0)
        assert abs(chance.mean() - event(truth).mean()) < 0.1
        assert np.mean((chance - event(truth)) ** 2) < 0.06


def test_quantities_are_scored_and_the_check_can_fail(emulator):
    both = lambda run: np.concatenate([run.max(axis=0), run.sum(axis=0)])
    assert emulator.score(NEW, ward(NEW), of=both).by_time.coverage.min() > 0.85
    assert emulator.cross_validate(of=both).coverage > 0.85
    assert emulator.score(NEW, 0.7 * ward(NEW), of=both).by_time.coverage[0] < 0.1
    with pytest.raises(ValueError, match="`of` gave NaN"):
        emulator.cross_validate(of=lambda run: np.nan)


def test_a_single_value_scores_as_its_margin_does_eagerly_and_compiled():
    last = lambda run: run[-1, 0, 0]
    drawn, margin = toy.clean().cross_validate(of=last), toy.clean().at_cells([0]).cross_validate()
    for name in "rmse", "crps", "width":
        np.testing.assert_allclose(
            getattr(drawn, name), getattr(margin.by_time, name)[-1], rtol=0.2
        )
    compiled = jax.jit(lambda own: own.cross_validate(of=last).crps)(toy.clean())
    np.testing.assert_allclose(compiled, drawn.crps, rtol=1e-5)
