"""What only saves time must change no result."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmech as jm
from jaxmech.emulator.joined import JoinedField, joined
from jaxmech.emulator.models.member import Member
from jaxmech.emulator.plan import Policy
from jaxmech.emulator.planning import pilot, screening
from jaxmech.gp.components import ComponentKriging
from jaxmech.gp.tuning import POOLED, gram
from tests.compilations import compilations
from tests.emulator import toy


@pytest.mark.thorough
def test_padding_changes_no_prediction_and_no_score():
    # With the kernel pinned, no search stands between rounding and the mean.
    pins = dict(kernel=jm.Matern(range=[1.0, 2.0]), nugget=1e-6)
    padded, plain = toy.quick_fit(**pins), toy.quick_fit(**pins, plan=Policy(most_padded=0))
    assert (padded.plan.size, plain.plan.size) == (23, 20)
    ours, theirs = padded.predict(toy.X_NEW), plain.predict(toy.X_NEW)
    np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-9)
    np.testing.assert_allclose(ours.std, theirs.std, rtol=0.02)
    np.testing.assert_allclose(padded.cross_validate().rmse, plain.cross_validate().rmse, 1e-5)
    np.testing.assert_allclose(padded.columns.D, plain.columns.D, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_one_more_run_compiles_none_of_the_long_programs():
    long = {f"jit({name})" for name in ("_committee", "fit_errors")}
    x = toy.design(11)
    with compilations() as first:
        toy.quick_fit(x[:10], toy.wave(x[:10], [0, 1, 2, 3, 4]))
    with compilations() as second:
        toy.quick_fit(x, toy.wave(x, [0, 1, 2, 3, 4]))
    assert "jit(fit_errors)" in first and not long & set(second)


@pytest.mark.slow
def test_a_joined_field_predicts_what_its_members_do():
    x = toy.design(26)
    noise = np.random.default_rng(0).normal(size=(26, toy.TIMES, *toy.SPACE))
    emulator = toy.quick_fit(x, np.exp(toy.wave(x) + 0.02 * noise))
    quick = joined(emulator)
    assert isinstance(quick._field, JoinedField) and len(quick._field.row_variance.krigings) == 1
    ours, theirs = quick.predict(toy.X_NEW), emulator.predict(toy.X_NEW)
    np.testing.assert_allclose(ours.mean, theirs.mean, rtol=1e-8)
    np.testing.assert_allclose(ours.std, theirs.std, rtol=1e-6)


@pytest.mark.thorough
def test_joined_kernels_weigh_the_runs_as_each_kind_of_kriging_does():
    tuner, products = toy.tuner(toy.X), gram(jnp.asarray(toy.Y))
    committee = tuner.committees([products], [POOLED])[0]
    owners = [ComponentKriging.tuned(tuner, products), committee]
    expected = [owner.weights(jnp.asarray(toy.X_NEW)) @ toy.Y.reshape(20, -1) for owner in owners]
    members = tuple(Member.kriged(owner, jnp.asarray(toy.Y).reshape(20, 8, 6)) for owner in owners)
    field = dataclasses.replace(toy.clean()._field, members=members, weights=jnp.ones(2) / 2)
    paths = lambda field: jnp.stack(joined(field).paths(jnp.asarray(toy.X_NEW)))
    assert isinstance(joined(field), JoinedField)
    for found in paths(field), eqx.filter_jit(paths)(field):
        np.testing.assert_allclose(found.ravel(), np.ravel(expected), atol=1e-8)


@pytest.mark.parametrize("noisy", [False, True])
def test_a_pilot_tells_dynamics_that_can_be_learnt_from_noise(noisy):
    x, rng = toy.design(24), np.random.default_rng(0)
    phase = 3 * x[:, :1] * np.linspace(0, 6, 25)[None]  # too fast in the input for kriging
    y = np.stack([np.cos(phase), np.sin(phase)], axis=-1)
    kriged = 0 * y + y[:1, :1] * (np.arange(25) == 0)[None, :, None]
    if noisy:
        y = kriged + rng.normal(size=y.shape)
    trial = pilot.Pilot(x - 1, y, np.arange(24), np.arange(24), kriged)
    for kind in jm.FlowMap(), jm.RateLaw():
        assert screening.promises(kind, trial, 3.0, Policy()) == (not noisy)


def test_a_pilots_ranges_ignore_an_inert_coordinate():
    points = np.random.default_rng(0).random((80, 2))
    ranges, noise = pilot._tuned(points, np.asarray(jnp.sin(6 * points[:, :1])))
    assert ranges[1] > 10 * ranges[0] and noise < 1e-4
