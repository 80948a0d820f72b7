"""Given its plan, a fit means the same eagerly, under jit and under vmap."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmech as jm
from tests.compilations import compilations
from tests.emulator import toy
from tests.emulator.toy import X_NEW, Y_NEW, X, Y

KEY = jax.random.key(0)


def assert_alike(found, expected, x=X_NEW):
    """To a thousandth of the outputs' spread: rounding moves where a kernel's search stops."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    ours, theirs = found.predict(x), expected.predict(x)
    np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-3 * np.nanmean(theirs.std))
    np.testing.assert_allclose(ours.std, theirs.std, rtol=0.01, atol=1e-9)
    scores = found.cross_validate(), expected.cross_validate()
    np.testing.assert_array_equal(scores[0].rows, scores[1].rows)
    np.testing.assert_allclose(scores[0].rmse, scores[1].rmse, rtol=1e-3)


@pytest.fixture(scope="module")
def untidy():
    """Noisy replicates, a failed run, a constant input, a category, constant and masked cells."""
    rng = np.random.default_rng(0)
    x = np.repeat(toy.design(11), 2, axis=0)
    y = toy.wave(x).reshape(22, toy.TIMES, 6) + 0.01 * rng.normal(size=(22, toy.TIMES, 6))
    y[3], y[..., 0], y[..., 1], y[:, 2, 2] = np.nan, 4.0, -9999.0, np.nan
    kinds = np.where(np.arange(22) == 3, "a", np.where(x[:, 0] > 1.5, "b", "c"))
    x = pd.DataFrame({"p": x[:, 0], "fixed": 7.0, "q": x[:, 1], "kind": kinds})
    with pytest.warns(jm.JaxmechWarning, match="1 failed run"):
        return x, y, jm.fit(x, y, regressors=jm.Lags(1))


def test_the_plan_says_what_was_decided_and_is_hashable_and_saved(untidy, tmp_path):
    plan = untidy[2].plan
    for words in "21 of 22 runs, 3 of 4 inputs", "4 of 6 cells", "1 failed run", "in 11 groups":
        assert words in repr(plan)
    assert "replicates give the run-to-run noise" in repr(plan)
    jm.save(tmp_path / "emulator", untidy[2])
    loaded = jm.load(tmp_path / "emulator").plan
    assert {plan: 1}[loaded] == 1 and repr(loaded) == repr(plan) and plan != toy.clean().plan


@pytest.mark.thorough
def test_dropped_runs_cells_and_levels_replicates_order_and_padding_hold_under_vmap(untidy):
    x, y, eager = untidy
    ys = np.stack([y, np.where(y == -9999, y, 2 * y), y, y])
    ys[2, 0, 4, 0], ys[3, 0, 4, 3] = 5.0, -9999.0  # the constant cell varies; a kept run has a gap
    batch = jax.jit(jax.vmap(lambda y: jm.fit(x, y, plan=eager.plan)))(ys)
    same, doubled, *unsuited = (jax.tree.map(lambda leaf, k=k: leaf[k], batch) for k in range(4))
    new = {"p": X_NEW[:, 0], "q": X_NEW[:, 1], "fixed": 7.0, "kind": "b"}
    assert batch.plan == eager.plan and eager.plan.size == 23
    assert_alike(same, eager, new)
    np.testing.assert_allclose(doubled.mean(new), 2 * same.mean(new), rtol=1e-6)
    for emulator, y in zip(unsuited, ys[2:], strict=True):
        assert np.isnan(emulator.mean(new)[..., 2:]).all()
        with pytest.raises(ValueError, match="do not suit `plan`"):
            jm.fit(x, y, plan=eager.plan)


def test_an_eager_fit_with_a_plan_is_the_fit_that_made_it():
    again = jm.fit(X, Y, plan=toy.clean().plan)
    for found, expected in zip(*map(jax.tree.leaves, (again, toy.clean())), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_signed_outputs_get_no_roots_and_padding_does_not_count_as_runs():
    x = toy.design(24)
    plan = toy.quick_fit(x, toy.wave(x) - 0.999).plan
    assert plan.size == 31 and not plan.has_floor
    assert [own.name(jm.Lags(2)) for own in plan.candidates] == ["Lags(2)"] and not plan.reasons


@pytest.mark.slow
def test_screening_scales_near_duplicates_and_the_start_hold_under_jit():
    x = np.vstack([toy.design(18), toy.design(18)[:3] + 1e-3])
    noise = np.random.default_rng(0).normal(size=(21, 16, 1))
    phase = 3 * x[:, :1, None] * np.linspace(0, 2, 16)[None, :, None] + np.array([0, 1.5])
    y = np.exp(2 * np.sin(phase) * x[:, 1:, None] + 1e-3 * noise * (np.arange(16) > 0)[:, None])
    eager = jm.fit(x, y, regressors=[jm.FlowMap(basis_size=100)])
    plan, kept = eager.plan, eager.plan.candidates
    assert len(set(plan.groups)) == 18 and len(kept) < len(toy.tried(eager))
    assert any(own.dynamics is not None and own.power is not None for own in kept)
    compiled = jax.jit(jm.fit, static_argnames="plan")(x, y, plan=plan)
    assert len(compiled._field.members) == len(kept)
    assert_alike(compiled, eager)


def test_the_lag_model_is_made_when_it_is_first_needed_and_once():
    def lag_models(function):
        return str(jax.make_jaxpr(function)(Y)).count("name=fit_lags")

    plan = toy.clean().plan
    fit = lambda y: jm.fit(X, y, plan=plan)
    assert lag_models(lambda y: fit(y).predict(X_NEW).std) == 0
    assert lag_models(lambda y: fit(y).sample(KEY, X_NEW, 1)) == 1
    emulator = fit(Y)
    assert emulator.columns is emulator.columns
    with compilations() as compiled:
        assert jax.tree.structure(emulator) == jax.tree.structure(toy.clean())
    assert not compiled


@pytest.mark.slow
def test_an_update_is_repeated_under_jit_and_its_plan_serves_a_fit_of_all_the_runs():
    y = Y_NEW[:3].copy()
    y[1] = np.nan
    with pytest.warns(jm.JaxmechWarning, match="1 failed run"):
        eager = toy.clean().update(X_NEW[:3], y)
    assert_alike(jax.jit(lambda y: toy.clean().update(X_NEW[:3], y, plan=eager.plan))(y), eager)
    whole = jm.fit(np.vstack([X, X_NEW[:3]]), np.concatenate([Y, y]), plan=eager.plan)
    np.testing.assert_array_equal(whole.outputs, eager.outputs)
    unplanned = jax.jit(lambda y: toy.clean().update(X_NEW[:1], y))(Y_NEW[:1])
    np.testing.assert_allclose(unplanned.mean(X_NEW[:1]), Y_NEW[:1], atol=1e-3)


def test_a_policy_plans_afresh_by_other_thresholds():
    policy = dataclasses.replace(toy.clean().plan.policy, near_duplicate=1.5)
    plan = toy.quick_fit(plan=policy).plan
    assert plan.policy == policy and len(set(plan.groups)) < len(set(toy.clean().plan.groups))


@pytest.mark.parametrize(
    "change, cause",
    [
        (dict(x=X[:-1], y=Y[:-1]), r"`plan` is for \(20, 2, 8, 6\)"),
        (dict(regressors=jm.FlowMap()), r"made with other \['regressors'\]"),
        (dict(transform=jm.Identity(), warp=False), r"other \['transform', 'warp'\]"),
        (dict(forcing=jnp.arange(8.0)), r"other \['forcing'\]"),
        (dict(plan="fast"), "`plan` must be an emulator's `plan`"),
    ],
)
def test_a_plan_for_another_call_is_refused(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jm.fit(**dict(x=X, y=Y, plan=toy.clean().plan) | change)
