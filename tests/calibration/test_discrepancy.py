"""The learnt discrepancy: its posterior, its forecasts, and what is said of it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxmech as jm
from tests.calibration.reference import Linear, assert_moments, fading_covariance

pytestmark = pytest.mark.thorough

KEY, T, SEEN = jax.random.key(0), 40, 30
SLOPES = np.sin(np.arange(T) / 3)[:, None]
MODEL, PRIOR = Linear(jnp.asarray(SLOPES)), jm.Prior(a=jm.Normal(0, 1))
NOISE, CLOCK = jm.Noise(3, 0.03, per_time=False), np.arange(float(T))


def record(ratio, seed=0):
    covariance = 0.01 * (np.eye(T) + fading_covariance(CLOCK, 1.0, 8.0, ratio))
    return 0.8 * SLOPES[:, 0] + np.linalg.cholesky(covariance) @ np.random.default_rng(seed).normal(
        size=T
    )


def earlier(z):
    return np.where(CLOCK < SEEN, z, np.nan)


@pytest.fixture(scope="module")
def learnt():
    return jm.calibrate(
        KEY, MODEL, earlier(record(2.0)), PRIOR, noise=NOISE, draws=20_000, keep=500
    )


def test_input_noise_time_scale_and_ratio_match_quadrature(learnt):
    z, slopes, rows = record(2.0)[:SEEN], SLOPES[:SEEN, 0], []
    variances = np.geomspace(1e-3, 0.2, 60)
    for scale in np.exp((np.arange(24) + 0.5) / 24 * np.log(10 * T)):
        unit = fading_covariance(CLOCK, 1.0, scale, 1.0)
        values, vectors = np.linalg.eigh(unit[:SEEN, :SEEN])
        for size in np.geomspace(0.01, 100, 60):
            ratio = size**2 / unit[0, 0]
            weights = 1 / np.outer(variances, 1 + ratio * values)
            pairs = (slopes, slopes), (slopes, z), (z, z)
            a, b, c = (weights @ ((vectors.T @ u) * (vectors.T @ v)) for u, v in pairs)
            log = (np.log(weights).sum(axis=1) - np.log(a + 1) - c + b**2 / (a + 1)) / 2
            log += stats.halfcauchy(scale=0.4).logpdf(size) + np.log(size)
            log += stats.invgamma(3, scale=0.03).logpdf(variances) + np.log(variances)
            logs = np.log(np.broadcast_arrays(variances, scale, ratio))
            rows.append([log, 1 / (a + 1), b / (a + 1), *logs])
    log, spread, *values = np.concatenate(rows, axis=1)
    mean = np.array(values) @ special.softmax(log)
    variance = (np.array(values) - mean[:, None]) ** 2 @ special.softmax(log)
    variance[0] += spread @ special.softmax(log)
    draws = learnt.to_xarray()
    draws = [
        draws["a"],
        *np.log([draws[n] for n in ("noise_variance", "bias_time_scale", "bias_ratio")]),
    ]
    assert_moments(np.stack(draws, axis=-1), mean, np.sqrt(variance))
    assert learnt.summary().names == ("a", "noise_sd", "bias_time_scale", "bias_ratio")
    assert learnt.summary()["a"]["of_prior"] == pytest.approx(variance[0] ** 0.5, rel=0.12)


def test_it_shrinks_to_nothing_when_the_simulator_is_right():
    found = jm.calibrate(
        KEY, MODEL, earlier(record(0.0)), PRIOR, noise=NOISE, draws=20_000, keep=500
    )
    assert np.abs(found.bias.mean(axis=(0, 1))).max() < 0.07
    assert found.inputs.std() < 1.35 * 0.1 / np.linalg.norm(SLOPES[:SEEN]) and found.check().ok


@pytest.fixture(scope="module")
def pinned():
    """Everything is Gaussian. The table ends with its last row, and a grid runs on with NaN."""
    table = jm.Observations({"time": CLOCK[:SEEN], "value": record(2.0)[:SEEN]})
    settings = dict(bias=jm.Discrepancy(time_scale=8.0, ratio=2.0), noise=jm.KnownNoise(0.01))
    return [
        jm.calibrate(KEY, MODEL, z, PRIOR, keep=500, **settings)
        for z in (table, earlier(record(2.0)))
    ]


@pytest.mark.parametrize("form", [0, 1], ids=["table", "grid"])
def test_a_forecast_has_the_scores_of_the_gaussian_one(pinned, form):
    z, total = (
        record(2.0),
        SLOPES @ SLOPES.T + 0.01 * (np.eye(T) + fading_covariance(CLOCK, 1, 8, 2)),
    )
    weights = np.linalg.solve(total[:SEEN, :SEEN], total[:SEEN, SEEN:]).T
    sd = np.sqrt(np.diag(total[SEEN:, SEEN:] - weights @ total[:SEEN, SEEN:]))
    gap = (z[SEEN:] - weights @ z[:SEEN]) / sd
    crps = sd * (gap * (2 * stats.norm.cdf(gap) - 1) + 2 * stats.norm.pdf(gap) - np.pi**-0.5)
    for later in z, jm.Observations({"time": CLOCK[SEEN:], "value": z[SEEN:]}):
        scores = pinned[form].score(KEY, MODEL, later)
        np.testing.assert_allclose(scores.by_time.crps, crps, rtol=0.08)
        np.testing.assert_allclose(scores.by_time.width, 3.92 * sd, rtol=0.06)
    assert scores.crps == pytest.approx(crps.mean(), rel=0.05) and "CRPS" in repr(scores)
    with pytest.raises(ValueError, match="no exact value that the posterior has not seen"):
        pinned[form].score(KEY, MODEL, earlier(z))


def test_arviz_leaves_one_measurement_out_as_the_gaussian_does(pinned):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    data, z = pinned[1].to_arviz(), record(2.0)[:SEEN]
    total = SLOPES @ SLOPES.T + 0.01 * (np.eye(T) + fading_covariance(CLOCK, 1, 8, 2))
    inverse = np.linalg.inv(total[:SEEN, :SEEN])
    expected = stats.norm.logpdf(inverse @ z / np.diag(inverse), 0, np.diag(inverse) ** -0.5)
    loo = arviz.loo(data, pointwise=True)
    np.testing.assert_allclose(
        getattr(loo, "loo_i", getattr(loo, "elpd_i", None)), expected, atol=0.05
    )
    assert data["posterior_predictive"]["z"].shape == (4, 500, T)
    assert 0.2 < data["sample_stats"]["acceptance_rate"].mean() < 0.4
    np.testing.assert_array_equal(data["log_likelihood"]["draw"], pinned[1].kept)


def test_the_check_says_when_the_data_taught_nothing_and_why():
    level, z = Linear(jnp.ones((T, 1))), earlier(record(0.0) - 0.8 * SLOPES[:, 0])
    for time_scale, ratio, variance, why in (
        (400, 1e2, 0.01, "the bias"),
        (1, 1e-3, 1e3, "the effect on"),
    ):
        settings = dict(
            bias=jm.Discrepancy(time_scale=time_scale, ratio=ratio), noise=jm.KnownNoise(variance)
        )
        with pytest.warns(jm.JaxmechWarning, match=f"taught nearly nothing of a: {why}"):
            found = jm.calibrate(KEY, level, z, PRIOR, keep=500, **settings)
        assert not found.check().ok and found.summary()["a"]["of_prior"] > 0.85


def test_time_scales_are_in_days_at_uneven_dates_and_a_frames_variables_each_have_their_own():
    days = np.array([0, 2, 4, 5, 9, 11.0])
    index = pd.DatetimeIndex(pd.Timestamp("2030-01-01") + pd.to_timedelta(days, "D"), name="time")
    z = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 2)), index, ["u", "v"])
    settings = dict(bias=jm.Discrepancy(time_scale=6.0, ratio=0.5), noise=NOISE)
    experiment = jm.Experiment(lambda x: x[0] * jnp.ones((6, 2)), z, **settings)
    unit = np.eye(6) + fading_covariance(days / 2, 1.0, 3.0, 0.5)
    laws = (stats.multivariate_normal(np.full(6, 0.1), v * unit) for v in (0.5, 2.0))
    expected = sum(law.logpdf(z[name]) for law, name in zip(laws, z, strict=True))
    np.testing.assert_allclose(experiment.log_likelihood([0.1], [0.5, 2.0]), expected, rtol=1e-7)
