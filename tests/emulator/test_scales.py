"""Outputs that are skewed, bounded, or never negative."""

import functools

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import jaxmech as jm
from tests.emulator import toy
from tests.emulator.toy import X_NEW, Y_NEW, X, Y

KEY = jax.random.key(0)
PINS = {"kernel": jm.Matern(0.7), "nugget": 1e-6}


def dying(x):
    """Outputs that soon reach zero in some runs."""
    return np.maximum(toy.wave(x), 0) ** 2


@functools.cache
def never_negative():
    return toy.quick_fit(y=dying(X))


@pytest.mark.thorough
def test_an_output_that_no_run_has_below_zero_is_never_predicted_below_it():
    prediction, draws = never_negative().predict(X_NEW), never_negative().sample(KEY, X_NEW, 50)
    assert min(prediction.mean.min(), prediction.interval(0.999)[0].min(), draws.min()) == 0
    assert never_negative().score(X_NEW, dying(X_NEW)).coverage > 0.9
    free = toy.quick_fit(y=dying(X), transform=jm.Identity()).predict(X_NEW)
    assert (free.interval()[0] < 0).mean() > 0.1


def test_the_scale_is_learnt():
    y, y_new = np.exp(5 * Y), np.exp(5 * Y_NEW)
    learnt, plain = toy.quick_fit(y=y), toy.quick_fit(y=y, transform=jm.Identity())
    assert learnt.score(X_NEW, y_new).rmse < 0.7 * plain.score(X_NEW, y_new).rmse
    tried = toy.tried(learnt)
    assert max(tried, key=lambda name: tried[name][1]).endswith(("square root", "logarithm"))


@pytest.mark.parametrize(
    "transform, inverse",
    [
        (jm.Log(), np.exp),
        (jm.Sqrt(), lambda z: (z + 3) ** 2),
        (jm.Logit(2, 5), lambda z: 2 + 3 * scipy.special.expit(z)),
    ],
    ids=["log", "sqrt", "logit"],
)
def test_a_pinned_scale_is_the_plain_model_of_the_transformed_outputs(transform, inverse):
    emulator = toy.quick_fit(y=inverse(Y), transform=transform, **PINS)
    np.testing.assert_allclose(emulator.outputs, inverse(Y))
    found, plain = emulator.predict(X_NEW), toy.quick_fit(**PINS).predict(X_NEW)
    np.testing.assert_allclose(found.mean, inverse(np.asarray(plain.mean)), rtol=1e-8)
    expected = inverse(np.asarray(plain.interval(0.9)))
    np.testing.assert_allclose(found.interval(0.9), expected, rtol=2e-3)
    assert repr(transform) in repr(emulator)


def test_std_interval_draws_and_crps_agree_on_a_curved_scale():
    x, emulator = (
        np.tile([[0.75, 2.2]], (30, 1)),
        toy.quick_fit(y=np.exp(Y), transform=jm.Log(), **PINS),
    )
    prediction, truth = emulator.predict(x), np.exp(toy.wave(x))
    draws = np.asarray(emulator.sample(KEY, x[:1], 8000))[:, 0, 1:]
    mean, (low, high) = prediction.mean[0, 1:], np.asarray(prediction.interval(0.8))[:, 0, 1:]
    assert ((high - mean) > 1.05 * (mean - low)).any()
    assert np.mean((low < draws) & (draws < high)) == pytest.approx(0.8, abs=0.015)
    np.testing.assert_allclose(
        np.sqrt(((draws - np.asarray(mean)) ** 2).mean(0)), prediction.std[0, 1:], 0.1
    )
    crps = np.abs(draws - truth[0, 1:]).mean() - np.abs(draws - draws[::-1]).mean() / 2
    assert emulator.score(x, truth).crps == pytest.approx(crps, rel=0.03)


def test_a_logarithm_takes_zeros_and_sensors_keep_the_scale():
    emulator = toy.quick_fit(y=dying(X), transform=jm.Log(), **PINS)
    whole, part = emulator.predict(X_NEW), emulator.at_cells([4, 1]).predict(X_NEW)
    assert whole.interval()[0].min() == 0 and np.isfinite(whole.std).all()
    expected = np.reshape(whole.interval(), (2, 30, 8, 6))[..., [4, 1]]
    np.testing.assert_allclose(part.interval(), expected, atol=1e-12)


@pytest.mark.parametrize(
    "transform, message",
    [(jm.Log(), r"Log\(\), for outputs from 0"), (jm.Logit(-1, 0.5), "holds 0.8"), ("log", "Give")],
)
def test_a_transform_that_does_not_suit_is_refused(transform, message):
    with pytest.raises((TypeError, ValueError), match=f"`transform` is.*{message}"):
        toy.quick_fit(transform=transform)
    with pytest.raises(ValueError, match="`low` the lower"):
        jm.Logit(1, 0)
