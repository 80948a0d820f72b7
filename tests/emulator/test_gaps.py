"""Whatever the design's shape, intervals hold or a warning says why not."""

import itertools

import jax
import numpy as np
import pytest

import jaxmech as jm
from jaxmech.emulator.gaps import gaps
from tests.emulator import toy


def said(runs, x, levels=None):
    return " ".join(gaps(runs, x, tuple("abcdefghijkl"[: x.shape[1]]), levels))


@pytest.mark.parametrize(
    "runs, inputs", [(8, 1), (8, 2), (20, 2), (200, 2), (40, 6), (10, 12), (15, 12)]
)
def test_an_even_design_has_no_gap(runs, inputs):
    for seed in range(10):
        assert not said(toy.design(runs, seed, inputs), toy.design(500, 99, inputs))


@pytest.mark.parametrize("tie", [lambda a: a, lambda a: 3 - a, lambda a: np.exp(3 * a)])
def test_inputs_that_are_tied(tie):
    runs, x = toy.design(40, 0, 6), toy.design(50, 1, 6)
    runs[:, 4], x[:, 4] = tie(runs[:, 1]), tie(x[:, 4])
    assert "tie between b and e" in said(runs, x)
    x[:, 4] = tie(x[:, 1])
    assert not said(runs, x)


def test_one_input_at_a_time_and_a_level_with_few_runs():
    star = np.vstack([1.5 + np.outer(np.linspace(-0.5, 0.5, 9), axis) for axis in np.eye(3)])
    assert "hole" in said(star, toy.design(50, 1, 3))
    runs, levels = (
        np.column_stack([toy.design(30), np.arange(30) < 3]),
        (None, None, ("coarse", "fine")),
    )
    assert "c = 'fine', which has only 3" in said(runs, runs[:1], levels)
    assert not said(runs, runs[3:], levels)


def test_a_grid_warns_in_every_call_but_not_on_its_levels():
    x = np.array(list(itertools.product([1.1, 1.9], np.linspace(1, 2, 10))))
    emulator, prior = (
        toy.quick_fit(x, toy.wave(x)),
        jm.Prior(a=jm.Uniform(1, 2), b=jm.Uniform(1, 2)),
    )
    np.testing.assert_allclose(
        emulator.predict([1.1, 1.5]).mean, toy.wave(np.array([[1.1, 1.5]])), atol=1e-3
    )
    for call in (
        lambda: emulator.predict(toy.X_NEW),
        lambda: emulator.cross_validate(),
        lambda: jm.sobol(jax.random.key(0), emulator, prior, samples=64),
    ):
        with pytest.warns(jm.JaxmechWarning, match="levels (that|of) input 0"):
            call()


def test_decades_below_a_design_that_spans_decades():
    decades = lambda x: np.column_stack([10 ** (6 * x[:, 0] - 10), x[:, 1]])
    emulator = toy.quick_fit(decades(toy.X), toy.Y)
    below = np.column_stack([np.linspace(0.6, 1, 30), toy.X_NEW[:, 1]])
    assert emulator.score(decades(below), toy.wave(below)).coverage > 0.88
    assert emulator.outside(decades(below - [0.7, 0])).all()
