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
from jaxmech.emulator.forced import memories
from jaxmech.emulator.forced.errors import DOF, ErrorLaw, with_shape
from jaxmech.emulator.forced.hidden_state import HiddenState
from jaxmech.emulator.forced.response import Lessons
from jaxmech.emulator.forced.splits import Split
from jaxmech.emulator.study import Study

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
            dict(zip(PRIOR.names, X.T, strict=True)), y, forcing=u.isel(run=slice(None, None, -1))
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
    assert long.std[:, -50:, 0].mean() > 3 * long.std[:, 10:40, 0].mean()
    assert np.abs(long.mean - tanks(NEW_X, u))[..., 0].mean() < 0.2
    with pytest.warns(jm.JaxmechWarning, match=r"stronger than any .* \(rain"):
        strong = emulator.under(u * [3, 1]).predict(NEW_X)
        wild = emulator.under(u * 1e4).mean(NEW_X)[..., :2]
    (low, high), truth = strong.interval(), tanks(NEW_X, u * [3, 1])
    assert np.mean(((low <= truth) & (truth <= high))[..., :2]) > 0.9 and np.abs(wild).max() < 1e7


def test_channels_and_times_are_matched_by_label(emulator):
    expected, later = emulator.under(NEW_U[0]).mean(NEW_X), DAYS + pd.Timedelta(days=100)
    given = frame(NEW_U[0], later).iloc[::-1, ::-1]
    for form in given, given.reset_index(), given.to_xarray(), dict(given.items()):
        scenario = emulator.under(form)
        np.testing.assert_array_equal(scenario.mean(NEW_X), expected)
        np.testing.assert_array_equal(scenario.labels.time.ticks, later)
    for bad, cause in [
        (given.rename(columns={"heat": "wind"}), "has the channels"),
        (NEW_U[0].T, "has the channels"),
        (frame(NEW_U[0], pd.date_range("2030", periods=TIMES, freq="h")), "whose step is not"),
        (given.drop(later[5]), "not evenly spaced"),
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
    assert len(shared.cross_validate().by_time.rmse) == 12 and "after time 27" in repr(shared)
    own = shared.score(NEW_X, tanks(NEW_X, U[0]))
    with pytest.warns(jm.JaxmechWarning, match="stronger than any"):
        new = shared.score(NEW_X, tanks(NEW_X, NEW_U), forcing=NEW_U)
    assert own.rmse < new.rmse and own.width < new.width
    assert own.coverage > 0.85 and new.coverage > 0.85


def test_runs_leave_with_their_series_and_twins():
    study = Study.of(jnp.array(X), jnp.array(U), jnp.zeros((2, 1)))
    pairs = Split.of(study, jnp.array(U[np.arange(RUNS) // 2]))
    assert pairs.later is None and (pairs.folds.group[::2] == pairs.folds.group[1::2]).all()
    few = Split.of(study, jnp.array(U[np.arange(RUNS) % 3]))
    weights = few.weights(np.ones(TIMES, bool))
    assert len(few.series) == 3 and not weights[:-1, :, 28:].any() and weights[-1].all()


def test_the_memories_are_the_mean_of_the_dynamic_linear_model():
    x, y = jnp.array(X[:6] - 1), jnp.array(U[:6, :9])
    drive, judged = jnp.array(np.random.default_rng(0).normal(size=(6, 9, 3))), jnp.zeros(1, int)
    fitted = memories.learn(Lessons(x, drive, y, jnp.ones((2, 6, 9)), judged, judged))
    states = jm.dlm.smoothed_mean(memories.filtered(x, drive, y))
    np.testing.assert_allclose(states[-1], fitted.committee.coefficients[1, 0], atol=1e-8)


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
    law = with_shape(
        ErrorLaw(jnp.ones(2), jnp.zeros(6), *[jnp.ones(2)] * 4, jnp.ones((1, 2))),
        jnp.array(scores).reshape(400, 60, 2),
    )
    draws = jax.jit(jax.vmap(lambda key: law.draw(key, 5)))(jax.random.split(KEY, 20_000))
    np.testing.assert_allclose(
        np.corrcoef(draws.reshape(-1, 10).T), covariance[:10, :10], atol=0.07
    )
