"""Two small fits, one with a series for each run and one with a shared series, under new series."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jax.flatten_util import ravel_pytree
from scipy import stats

import jaxmech as jm
from jaxmech.emulator.error.series import DOF, shaped_like
from jaxmech.emulator.models import memories
from jaxmech.emulator.models.hidden_state import HiddenState
from jaxmech.emulator.models.response import TrainingSet
from jaxmech.emulator.plan import Policy, Request
from jaxmech.emulator.planning.runs import plan_study
from jaxmech.emulator.planning.selection import by_shape
from jaxmech.emulator.study import Runs
from jaxmech.gp.folds import Folds

pytestmark = pytest.mark.thorough

KEY, RUNS, TIMES = jax.random.key(0), 20, 40
PRIOR = jm.Prior(leak=jm.Uniform(0.1, 0.4), gain=jm.Uniform(1, 2))
DAYS = pd.date_range("2030-01-01", periods=TIMES, name="time")


def tanks(x, u):
    """A hidden tank that spills into a second one, from a known start; and a masked cell."""
    upper, lower, stored = 0.0, np.ones(len(x)), []
    for rain, heat in np.broadcast_to(u, (len(x), *u.shape[-2:])).transpose(1, 2, 0):
        stored.append([lower, np.sqrt(lower), np.nan * lower])
        upper = 0.6 * upper + x[:, 1] * rain
        lower = lower * (1 - x[:, 0] - 0.05 * heat) + upper**2 / (2 + upper)
    return np.transpose(stored, (2, 0, 1))


def draw(seed, runs=RUNS, times=TIMES):
    rng = np.random.default_rng(seed)
    return rng.uniform([0.1, 1], [0.4, 2], (runs, 2)), rng.random((runs, times, 2)) ** [2, 1]


def frame(u, days=DAYS):
    return pd.DataFrame(u, days, ["rain", "heat"])


(X, U), (NEW_X, NEW_U) = draw(0), draw(1)


@pytest.fixture(scope="module")
def emulator():
    coords = {"run": np.arange(RUNS) + 100, "time": DAYS}
    y = xr.DataArray(tanks(X, U), coords | {"output": ["level", "flow", "dry"]})
    u = xr.Dataset(
        {n: (("run", "time"), U[..., k]) for k, n in enumerate(["rain", "heat"])}, coords
    )
    with pytest.warns(jm.JaxmechWarning, match="masked in every run"):
        return jm.fit(
            dict(zip(PRIOR.names, X.T, strict=True)),
            y,
            forcing=u.isel(run=slice(None, None, -1)),
            columns=jm.Matern(),
        )


@pytest.fixture(scope="module")
def shared():
    with pytest.warns(jm.JaxmechWarning, match="masked in every run"):
        return jm.fit(X, tanks(X, U[0]), forcing=U[0])


def test_new_inputs_under_new_series_are_predicted_with_honest_intervals(emulator):
    truth = tanks(NEW_X, NEW_U)
    scores, checked = emulator.score(NEW_X, truth, forcing=NEW_U), emulator.cross_validate()
    assert scores.rmse < 0.06 * np.sqrt(np.nanmean(truth[..., :2].var(axis=0)))
    assert scores.coverage > 0.88 and 0.3 < scores.rmse / checked.rmse < 2
    assert checked.rows.tolist() == list(range(RUNS)) and "hidden state" in repr(emulator)
    prediction = emulator.under(NEW_U[0]).predict(NEW_X)
    assert np.isnan(prediction["dry"].mean).all() and prediction["flow"].interval()[0].min() >= 0
    assert (prediction["level"].mean[:, 0] == 1).all() and not prediction["level"].std[:, 0].any()


def test_it_needs_a_series_and_says_how(emulator):
    for call in (emulator.predict, lambda x: jm.sobol(KEY, emulator, PRIOR)):
        with pytest.raises(ValueError, match=r"emulator.under\(forcing\)"):
            call(NEW_X)


def test_no_output_depends_on_a_later_forcing(emulator):
    def moments(u):
        prediction = emulator.under(u).predict(NEW_X[:1])
        return jnp.stack([prediction.mean[0, :, 0], prediction.std[0, :, 0]])

    later = np.arange(TIMES)[:, None] < np.arange(TIMES)
    jacobian = np.asarray(jax.jit(jax.jacrev(moments))(NEW_U[0]))
    assert np.isfinite(jacobian).all() and not jacobian[:, later].any()
    bump = 1e-5 * (np.arange(TIMES) == 9)[:, None] * [1, 0]
    true = (tanks(NEW_X[:1], NEW_U[0] + bump) - tanks(NEW_X[:1], NEW_U[0]))[0, :, 0] / 1e-5
    np.testing.assert_allclose(jacobian[0, :, 9, 0], true, atol=0.15 * true.max())
    batch = jax.vmap(lambda u: emulator.under(u).mean(NEW_X[:1]))(NEW_U[:2, :25])
    np.testing.assert_allclose(batch[0, 0, :, 0], moments(NEW_U[0])[0, :25], rtol=1e-9)


def test_longer_and_stronger_series_warn_widen_and_never_blow_up(emulator):
    u = draw(2, 1, 10 * TIMES)[1][0]
    with pytest.warns(jm.JaxmechWarning, match="has 400 times, where the runs had 40"):
        long = emulator.under(u).predict(NEW_X)
    assert long.labels.time.ticks[-1] == DAYS[0] + pd.Timedelta(days=399)
    # The tanks forget, so the error stays level, and the intervals must not grow by rule.
    assert long.std[:, -50:, 0].mean() < 2.5 * long.std[:, 10:40, 0].mean()
    assert np.mean(np.abs(long.mean - tanks(NEW_X, u))[..., 0] <= 2 * long.std[..., 0]) > 0.9
    assert np.abs(long.mean - tanks(NEW_X, u))[..., 0].mean() < 0.2
    with pytest.warns(jm.JaxmechWarning, match=r"stronger than any .* \(rain"):
        strong = emulator.under(u * [3, 1]).predict(NEW_X)
        wild = emulator.under(u * 1e4).mean(NEW_X)[..., :2]
    (low, high), truth = strong.interval(), tanks(NEW_X, u * [3, 1])
    assert np.mean(((low <= truth) & (truth <= high))[..., :2]) > 0.9 and np.abs(wild).max() < 1e7


def test_a_record_that_is_longer_than_the_runs_is_cut_to_them(emulator):
    days = pd.date_range(DAYS[0] - pd.Timedelta(days=5), periods=TIMES + 9)
    record, truth = frame(np.pad(NEW_U[0], ((5, 4), (0, 0)), "edge"), days), tanks(NEW_X, NEW_U[0])
    found, expected = (emulator.score(NEW_X, truth, forcing=u) for u in (record, NEW_U[0]))
    assert found.rmse == expected.rmse


def test_channels_and_times_are_matched_by_label(emulator):
    expected, later = emulator.under(NEW_U[0]).mean(NEW_X), DAYS + pd.Timedelta(days=100)
    given = frame(NEW_U[0], later).iloc[::-1, ::-1]
    for form in given, given.reset_index(), given.to_xarray(), dict(given.items()):
        with pytest.warns(jm.JaxmechWarning, match=r"starts at \[2030-04-11\], and the runs at"):
            scenario = emulator.under(form)
        np.testing.assert_array_equal(scenario.mean(NEW_X), expected)
        np.testing.assert_array_equal(scenario.labels.time.ticks, later)
    given = frame(NEW_U[0])
    for bad, cause in [
        (given.rename(columns={"heat": "wind"}), "has the channels"),
        (NEW_U[0].T, "has the channels"),
        (frame(NEW_U[0], pd.date_range("2030", periods=TIMES, freq="h")), "whose step is not"),
        (given.drop(DAYS[5]), "not evenly spaced"),
        (given.mask(given > 0.9), "holds nan"),
        (given.mask(given > 0.9, -9999), "holds -9999"),
        (NEW_U, "`under` takes one"),
    ]:
        with pytest.raises(ValueError, match=cause):
            emulator.under(bad)


@pytest.mark.parametrize(
    "change, cause",
    [
        (dict(forcing=U[:, 1:]), "has 39 times, but the outputs have 40"),
        (dict(forcing=U[1:]), "there are 20 runs"),
        (dict(forcing=0 * U), "never varies"),
        (dict(regressors=jm.Lags()), r"\['regressors'\] describe models that have no"),
    ],
)
def test_bad_arguments_of_fit_are_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        jm.fit(X, tanks(X, U), **dict(forcing=U) | change)


@pytest.mark.slow
def test_a_record_is_calibrated_and_projected_after_saving(emulator, tmp_path):
    jm.save(tmp_path / "past", emulator.under(frame(NEW_U[0])))
    past, truth = jm.load(tmp_path / "past")["level"], np.array([[0.25, 1.5]])
    z = tanks(truth, NEW_U[0])[0, :, 0] + 0.15 * np.random.default_rng(0).normal(size=TIMES)
    found = jm.calibrate(KEY, past, z, PRIOR, bias=None, noise=jm.KnownNoise(0.15**2), draws=1000)
    summary = found.summary(0.99)
    assert (summary.low[:2] < truth).all() and (truth < summary.high[:2]).all()
    paths = past.under(NEW_U[1]).sample(KEY, found.by_name(), 1)[0]
    (low, high), true = np.quantile(paths, [0.005, 0.995], axis=0), tanks(truth, NEW_U[1])[0, :, 0]
    assert np.mean((low <= true) & (true <= high)) > 0.9 and np.mean(high - low) < 0.2 * true.mean()
    assert jm.sobol(KEY, past, PRIOR, samples=64).pooled_total.min() > 0.1


def test_one_draw_at_each_of_many_equal_inputs_holds_the_whole_error(emulator):
    scenario, x = emulator.under(NEW_U[0])["level"], np.tile(NEW_X[:1], (4000, 1))
    draws, prediction = scenario.sample(KEY, x, 1)[0], scenario.predict(NEW_X[0])
    scores = (draws[:, 20] - prediction.mean[0, 20]) / prediction.std[0, 20]
    assert stats.kstest(scores, stats.t(DOF, scale=(1 - 2 / DOF) ** 0.5).cdf).pvalue > 0.002


@pytest.mark.slow
def test_with_one_series_the_later_times_are_left_out_and_a_new_one_is_less_sure(shared):
    assert "validated after time 27" in repr(shared.plan)
    own = shared.score(NEW_X, tanks(NEW_X, U[0]))
    with pytest.warns(jm.JaxmechWarning, match="stronger than any"):
        new = shared.score(NEW_X, tanks(NEW_X, NEW_U), forcing=NEW_U)
    assert own.rmse < new.rmse and own.width < new.width
    assert own.coverage > 0.85 and new.coverage > 0.85


@pytest.mark.slow
def test_knowing_the_one_series_is_no_worse_than_not_and_the_two_can_be_compared(shared):
    with pytest.warns(jm.JaxmechWarning, match="masked in every run"):
        plain = jm.fit(X, tanks(X, U[0]))
    truth = tanks(NEW_X, U[0])
    assert shared.score(NEW_X, truth).rmse < 1.05 * plain.score(NEW_X, truth).rmse
    table = jm.compare({"forced": shared, "plain": plain})
    assert table.scores[0].rmse < 1.05 * table.scores[1].rmse


@pytest.mark.slow
def test_a_scenario_is_the_runs_own_emulator_for_as_long_as_it_is_their_series(shared):
    series, own = np.vstack([U[0, :25], U[1, 25:]]), shared.predict(NEW_X)
    shared.under(series[:25])  # with no warning
    with pytest.warns(jm.JaxmechWarning, match="`forcing` departs from the runs' series"):
        scenario = shared.under(series).at_cells([0])
    found, draws = scenario.predict(NEW_X), scenario.sample(KEY, NEW_X[:2], 4000)
    np.testing.assert_allclose(found.mean[:, :25], own.mean[:, :25, :1], atol=1e-10)
    np.testing.assert_allclose(found.std[:, :25], own.std[:, :25, :1], rtol=0.02)
    assert scenario.score(NEW_X, tanks(NEW_X, series)[..., :1]).coverage > 0.85
    np.testing.assert_allclose(draws.std(axis=0)[:, 1:], found.std[:2, 1:], rtol=0.15)


def test_it_is_carried_between_cells_and_over_a_mesh(emulator):
    scenario = emulator.under(NEW_U[0, :30])
    whole, there = scenario.predict(NEW_X), scenario.at_coordinates([1.0, 0.5]).predict(NEW_X)
    np.testing.assert_allclose(there.mean[..., 0], whole.mean[..., 1], atol=1e-6)
    np.testing.assert_allclose(there.mean[..., 1], whole.mean[..., :2].mean(axis=2), atol=1e-6)
    mesh = jax.make_mesh((2,), ("devices",), devices=jax.devices("cpu")[:2])
    draws = [scenario.sample(KEY, NEW_X[:2], 4, mesh=own) for own in (None, mesh)]
    np.testing.assert_allclose(*draws, atol=1e-12)
    assert jm.compare([emulator]).scores[0].rmse == emulator.cross_validate().rmse


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmech.JaxmechWarning")
def test_runs_are_added_under_their_own_series_or_by_refinement(emulator, shared):
    more = emulator.update(NEW_X, tanks(NEW_X, NEW_U), forcing=NEW_U)
    x, u = draw(5, 50)
    before, after = (e.score(x, tanks(x, u), forcing=u).rmse for e in (emulator, more))
    assert len(more.inputs) == 2 * RUNS and after < before
    np.testing.assert_array_equal(more._field.weights, emulator._field.weights)
    with pytest.raises(ValueError, match="has 30 times, but the runs so far have 40"):
        emulator.update(x[:1], tanks(x[:1], u[0, :30]), forcing=u[0, :30])

    truth, simulator = (
        np.array([[0.25, 1.5]]),
        lambda x, u: tanks(np.array(x)[None], np.array(u))[0],
    )
    z = tanks(truth, U[0])[0] + 0.05 * np.random.default_rng(0).normal(size=(TIMES, 3))
    settings = dict(budget=2, bias=None, noise=jm.KnownNoise(0.05**2), draws=500)
    refined = jm.refine_with_simulator(KEY, shared, z, PRIOR, simulator, **settings)
    np.testing.assert_allclose(refined.outputs, tanks(np.array(refined.inputs), U[0]))
    assert len(refined.emulator.inputs) == RUNS + 2 and refined.emulator.plan.forcing.shared
    np.testing.assert_allclose(refined.posterior.inputs.mean(axis=(0, 1)), truth[0], rtol=0.05)


@pytest.mark.slow
def test_its_plan_gives_the_same_components_responses_and_folds_under_jit(shared):
    again = jax.jit(lambda y, u: jm.fit(X, y, forcing=u, plan=shared.plan))(tanks(X, U[0]), U[0])
    assert jax.tree.structure(again) == jax.tree.structure(shared)
    spread = tanks(NEW_X, U[0])[..., :2].std(axis=0).mean()
    with pytest.warns(jm.JaxmechWarning, match="departs from the runs' series"):
        found, expected = (e.under(U[0, ::-1]).mean(NEW_X) for e in (again, shared))
    np.testing.assert_allclose(found, expected, atol=1e-3 * spread)
    np.testing.assert_allclose(again.mean(NEW_X), shared.mean(NEW_X), atol=1e-3 * spread)


def test_runs_leave_with_their_series_and_twins():
    def planned(series):
        runs = Runs(jnp.array(X), jnp.array(U), jnp.array(series), None, None, np.ones(2))
        return plan_study(by_shape(Request(jm.Lags()), Policy(), runs), runs, [], False)

    pairs, _ = planned(U[np.arange(RUNS) // 2])
    assert pairs.forcing.later is None
    assert (pairs.given_groups[::2] == pairs.given_groups[1::2]).all()
    few, study = planned(U[np.arange(RUNS) % 3])
    forced = study.forced(few)
    assert len(forced.distinct) == 3 and forced.known.all()
    assert not forced.earlier[28:].any() and not forced.tested[:28].any()


def test_the_memories_are_the_mean_of_the_dynamic_linear_model():
    x, y = jnp.array(X[:6] - 1), jnp.array(U[:6, :9])
    drive, judged = jnp.array(np.random.default_rng(0).normal(size=(6, 9, 3))), jnp.zeros(1, int)
    runs = TrainingSet(x, drive, y, jnp.ones((2, 6, 9)), Folds(jnp.zeros(6, int), judged))
    fitted, _ = memories.FadingMemories(0.1).learn(runs, False)
    states = jm.dlm.smoothed_mean(memories.filtered(x, drive, y))
    np.testing.assert_allclose(states[-1], fitted.coefficients[0], atol=1e-8)


def test_the_carried_jacobian_is_the_derivative_of_the_roll_out():
    rng, times = np.random.default_rng(0), jnp.array([0, 3, 6])
    flat, rebuild = ravel_pytree(HiddenState.drawn(rng, 2, 3, 2))
    x, drive = jnp.array([0.3, -0.5]), jnp.array(rng.normal(size=(7, 3)))
    expected = jax.jit(jax.jacfwd(lambda p: rebuild(p).run(x, drive)[times]))(flat)
    found = jax.jit(lambda: rebuild(flat).jacobian(x, drive, times))()
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_draws_take_the_correlations_of_the_left_out_errors():
    times = np.arange(60)
    covariance = np.kron(0.8 ** np.abs(times[:, None] - times), [[1, -0.6], [-0.6, 1]])
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(120), covariance, 400)
    law = shaped_like(jnp.array(scores).reshape(400, 60, 2))
    draws = jax.jit(jax.vmap(law.path))(jax.random.normal(KEY, (20_000, 6, 6, 2)))
    np.testing.assert_allclose(
        np.corrcoef(draws.reshape(-1, 10).T), covariance[:10, :10], atol=0.07
    )
