"""Given the plan, a compiled calibration is the eager one; without, its priors still are."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmech as jm
from jaxmech.calibration.decisions import Policy, Solver
from jaxmech.calibration.likelihood.assembly import Matched, assemble
from jaxmech.calibration.plan import planned
from jaxmech.surrogate.matching import match_inputs
from tests.calibration.reference import PRIOR, Linear, LinearEmulator
from tests.emulator import toy

pytestmark = pytest.mark.filterwarnings(
    "ignore:The (chains have not|model cannot|emulator's error)"
)

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
SLOPES = jnp.asarray(RNG.normal(size=(10, 12, 2)))
Z = np.asarray(SLOPES @ jnp.array([0.5, 1.5])) + 0.2 * RNG.normal(size=(10, 12))
MODEL, SHORT = Linear(SLOPES), dict(chains=2, draws=30, warmup=40, search=16, error_rank=2)


def emulator(b=(-9.0, 9.0)):
    return LinearEmulator(SLOPES, 0.02 * SLOPES[..., :1], jnp.array([[-9.0, 9.0], b]).T)


def with_value(value, *where):
    z = Z.copy()
    z[where] = value
    return z


def part_and_plan(z, plan=None, policy=Policy(), model=MODEL, **settings):
    """As `calibrate` prepares them, with no sampling."""
    experiment = jm.Experiment(model, z, **settings)
    matched = Matched(experiment, *match_inputs(model, PRIOR, None), (0, 1))
    plan, measured, _ = planned(matched, plan, policy)
    return assemble(matched, measured, plan, 0), plan


def assert_same(found, expected):
    for name in "inputs", "noise_variance", "rho", "field", "bias", "data":
        if getattr(expected, name) is not None:
            ours, theirs = getattr(found, name), getattr(expected, name)
            np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6, err_msg=name)


@pytest.fixture(scope="module")
def awkward():
    """A gap, an unused column, a fill value, even error bars and an input that never varied."""
    z = with_value(np.nan, slice(None), 4)
    z[3, 7] = -9999
    settings = dict(noise=jm.KnownNoise(np.full(Z.shape, 0.04)), **SHORT)
    with pytest.warns(jm.JaxmechWarning, match="fill value|did not vary|chains have not"):
        return z, settings, jm.calibrate(KEY, emulator((1.5, 1.5)), z, PRIOR, **settings)


@pytest.mark.thorough
def test_a_plan_is_static_says_what_it_decided_and_is_saved(awkward, tmp_path):
    plan = awkward[2].plan
    (own,) = plan.experiments
    assert own.solver == Solver(imputes=True) and own.held == (("b", 1.5),) and 4 not in own.used
    assert own.even_error_bars and not own.learns_noise and plan.policy.many == 2000
    assert "gaps are imputed" in str(plan) and "b: held at 1.5" in str(plan)
    jm.save(tmp_path / "posterior", awkward[2])
    again = jm.load(tmp_path / "posterior").plan
    assert again == plan and hash(again) == hash(plan) and again is not plan
    with pytest.raises(ValueError, match="saved before plans"):
        _ = dataclasses.replace(awkward[2], _plan=None).plan


@pytest.mark.thorough
def test_jit_and_vmap_repeat_the_plan_and_give_nan_where_it_does_not_suit(awkward):
    z, settings, eager = awkward

    def run(key, emulator, z, plan):
        return jm.calibrate(key, emulator, z, PRIOR, plan=plan, **settings)

    elsewhere = np.where(np.isnan(z), Z, z)
    cases = [
        (emulator((1.5, 1.5)), z),
        (emulator((1.5, 1.5)), elsewhere),
        (emulator((2.0, 2.0)), z),
    ]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *((KEY, *case) for case in cases))
    batch = jax.jit(
        lambda each, plan: jax.vmap(lambda *a: run(*a, plan))(*each), static_argnames="plan"
    )
    found = batch(stacked, eager.plan)
    assert_same(jax.tree.map(lambda leaf: leaf[0], found), eager)
    assert found.plan == eager.plan
    assert all(np.isnan(drawn[1:]).all() for drawn in (found.inputs, found.rho, found.field))


@pytest.mark.parametrize(
    "made, used, why",
    [
        (dict(z=with_value(np.nan, slice(None), 4)), {}, "locations that it leaves out"),
        ({}, dict(z=with_value(np.nan, 2, 2)), "has gaps"),
        ({}, dict(noise=jm.Noise(dof=4)), "even rows"),
        ({}, dict(bias=None), "and no bias"),
        ({}, dict(z=Z[1:], model=Linear(SLOPES[1:])), r"not for a grid of shape \(9, 12\)"),
        (dict(noise=jm.KnownNoise(1.0)), dict(noise=jm.KnownNoise(1 + Z**2)), "one known variance"),
        (dict(model=emulator()), dict(model=emulator((1.0, 1.0))), "hold or vary b"),
    ],
)
def test_data_that_do_not_suit_a_plan_are_refused(made, used, why):
    plan = part_and_plan(**{"z": Z} | made)[1]
    with pytest.raises(ValueError, match=f"{why}.*Leave `plan` out"):
        part_and_plan(**{"z": Z} | used, plan=plan)


def test_gaps_are_imputed_only_while_they_are_few():
    z = with_value(np.nan, 3)
    assert part_and_plan(z)[1] == part_and_plan(Z + 1)[1] and part_and_plan(z)[1].solver == Solver()
    z[5, 5] = np.nan
    assert part_and_plan(z)[1].solver == Solver(imputes=True)
    z[1:, 0] = np.nan
    assert part_and_plan(z)[1].solver == Solver(dense=True)


def test_with_no_plan_the_prior_of_rho_follows_the_observed_places_and_a_code_is_no_datum():
    z = with_value(np.nan, slice(None), slice(3, None))
    expected = part_and_plan(z)[0].models[0]
    z[2, 8] = -9999
    found = jax.jit(lambda z: part_and_plan(z)[0].models[0])(z)
    np.testing.assert_allclose(found.bias.rho.mean, -np.log(np.var([0, 1, 2]) / 2) / 2)
    np.testing.assert_allclose(found.bias.rho.mean, expected.bias.rho.mean)
    assert found.layout.observed.sum() == expected.layout.observed.sum() == 30


def test_a_traced_table_orders_its_repeats_and_drops_its_codes():
    columns = {"time": np.array([1, 1, 1, 2, 3]), "cell": np.array([0, 0, 0, 4, 4])}
    table = lambda value: jm.Observations({"value": value, **columns})
    expected, plan = part_and_plan(table(np.array([3.0, 1.0, 2.0, np.nan, 5.0])))
    found = jax.jit(lambda v: part_and_plan(table(v), plan)[0])(jnp.array([2.0, 3, 1, -9999, 5]))
    np.testing.assert_array_equal(found.data, expected.data)


def test_stopping_once_mixed_cannot_be_traced():
    with pytest.raises(ValueError, match="`until_mixed` cannot be traced"):
        jax.jit(lambda z: jm.calibrate(KEY, MODEL, z, PRIOR, until_mixed=True))(Z)


def test_patches_come_with_a_warning_unless_their_plan_is_given():
    policy = Policy(most_factored_for_each_rho=4, most_factored=11, patch=4)
    with pytest.warns(jm.JaxmechWarning, match="approximated in patches"):
        plan = part_and_plan(Z, policy=policy)[1]
    assert part_and_plan(Z, plan)[1].solver.is_patched


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmech.JaxmechWarning")
@pytest.mark.parametrize("most_factored", [1024, 11])
def test_a_large_problem_with_one_basis_draws_the_same_under_jit(most_factored):
    policy = Policy(10, 50, most_factored_for_each_rho=4, most_factored=most_factored, patch=4)
    grid = np.indices((3, 4)).reshape(2, -1).T  # whose mirror images share eigenvalues

    def run(z, plan):
        parts = [jm.Experiment(MODEL, z, coordinates=grid), jm.Experiment(emulator(), z + 0.1)]
        return jm.calibrate_jointly(KEY, parts, PRIOR, plan=plan, **SHORT)

    eager = run(Z, policy)
    found = jax.jit(run, static_argnames="plan")(Z, eager.plan)
    assert all(own.solver.patches for own in eager.plan.experiments)
    for ours, theirs in zip(found.experiments, eager.experiments, strict=True):
        assert_same(ours, theirs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmech.JaxmechWarning")
def test_a_fitted_emulator_may_be_an_argument_with_sensors_at_its_cells():
    prior, cells = jm.Prior(a=jm.Uniform(1, 2), b=jm.Uniform(1, 2)), np.array([4, 1])
    z = toy.Y_NEW[0].reshape(toy.TIMES, -1)[:, cells] + 0.05 * RNG.normal(size=(toy.TIMES, 2))
    sensors = np.asarray(toy.clean().coordinates)[cells]
    run = lambda e, z, plan: jm.calibrate(KEY, e, z, prior, coordinates=sensors, plan=plan, **SHORT)
    eager = run(toy.clean(), z, None)
    assert_same(jax.jit(run, static_argnames="plan")(toy.clean(), z, eager.plan), eager)
