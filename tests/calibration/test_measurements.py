"""Each kind of measurement, against quadrature of its exact likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import jaxmech as jm
from bench import calibration_measurements as proof
from tests.calibration.reference import LinearEmulator, assert_moments

KEY = jax.random.key(0)
TRUTH = np.array([2.0, 0.4])
PRIOR = jm.Prior(height=proof.HEIGHT, speed=proof.SPEED)
HEIGHTS, SPEEDS = np.linspace(0.8, 4, 161), np.linspace(0.101, 0.699, 121)
VARIANCES = np.geomspace(5e-4, 0.5, 70)
GRID = np.stack(np.meshgrid(HEIGHTS, SPEEDS, indexing="ij"), axis=-1).reshape(-1, 2)
LOG_PRIOR = proof.HEIGHT.logpdf(GRID[:, 0]) + proof.SPEED.logpdf(GRID[:, 1])
FIELDS = proof.model(GRID.T[..., None, None]).reshape(len(GRID), -1)


def moments(points, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(points, axis=0, weights=weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))


def over_variance(residuals, unit):
    """The log density under a covariance `unit` times an inverse gamma variance."""
    squares = np.sum(residuals * np.linalg.solve(unit, residuals.T).T, axis=1)
    return -(proof.SHAPE + len(unit) / 2) * np.log(proof.RATE + squares / 2)


def with_walk(t, s):
    walk = (1 + np.minimum.outer(t, t)) * np.exp(-proof.RHO * np.abs(np.subtract.outer(s, s)))
    return walk + np.eye(len(t))


ON_GRID = with_walk(np.repeat(proof.TIMES, 4), np.tile(proof.PLACES, 8))


def data(name):
    return proof.KINDS[name].draw(np.random.default_rng(3), TRUTH)[0]


@pytest.mark.slow
def test_rows_between_the_stored_times_and_places_with_repeats():
    z = data("off the grid")
    frame = pd.DataFrame({"time": proof.ROW_TIMES, "cell": proof.ROW_PLACES, "value": z})
    settings = dict(bias=jm.Bias(rho=proof.RHO), noise=proof.given_noise(), error_rank=2)
    found = jm.calibrate(KEY, proof.model, jm.Observations(frame), PRIOR, **settings)
    outputs = proof.surface(GRID.T[..., None], proof.ROW_TIMES, proof.ROW_PLACES)
    unit = with_walk(proof.ROW_TIMES, proof.ROW_PLACES)
    assert_moments(found.inputs, *moments(GRID, LOG_PRIOR + over_variance(z - outputs, unit)))

    x = np.moveaxis(np.asarray(found.inputs[:, found.kept]), -1, 0)[..., None]
    np.testing.assert_allclose(found.field, proof.surface(x, proof.ROW_TIMES, proof.ROW_PLACES))
    np.testing.assert_allclose(found.bias[..., :5], found.bias[..., -5:], atol=1e-12)  # repeats
    assert found.predictive(KEY).shape == (4, 100, 24) and found.check().ok
    np.testing.assert_array_equal(found.to_xarray()["measured_time"], frame["time"])

    order = np.random.default_rng(0).permutation(24)
    again = jm.calibrate(KEY, proof.model, jm.Observations(frame.iloc[order]), PRIOR, **settings)
    np.testing.assert_allclose(again.inputs, found.inputs, rtol=1e-6)
    np.testing.assert_allclose(again.bias, found.bias[..., order], atol=1e-6)

    line, points = jm.plot.calibrated(found, cells=[1]).lines
    own = frame[frame["cell"] == 1].sort_values("time", kind="stable")
    np.testing.assert_array_equal(points.get_xydata(), own[["time", "value"]])
    assert jm.plot.bias_and_noise(found).shape == (2,)


@pytest.mark.slow
def test_two_experiments_under_a_constraint_save_and_resume(tmp_path):
    z, below = data("joint"), lambda height, speed: height * speed < 0.9
    experiments = proof.KINDS["joint"].experiments(z)
    found = jm.calibrate_jointly(KEY, experiments, PRIOR.where(below))
    log_density = np.where(GRID.prod(axis=1) < 0.9, LOG_PRIOR, -np.inf)
    log_density += over_variance(z[0].ravel() - 0.5 * FIELDS, ON_GRID)
    log_density += over_variance(z[1].ravel() - 0.2 * FIELDS, np.eye(32))
    assert_moments(found.inputs, *moments(GRID, log_density))
    assert found.inputs.prod(axis=-1).max() < 0.9 and found.bias[1] is None
    assert found.summary().names == ("height", "speed", "noise_sd[0]", "noise_sd[1]")
    assert (found.experiments[1].by_name()["dose"] == 0.2).all()
    np.testing.assert_array_equal(found.to_xarray()["z_1"], z[1])
    assert len(jm.plot.calibrated(found)) == 2 and jm.plot.bias_and_noise(found).shape == (2, 2)

    jm.save(tmp_path / "joint", found)
    np.testing.assert_array_equal(jm.load(tmp_path / "joint").inputs, found.inputs)
    with pytest.raises(ValueError, match=r"load\(path, where="):
        jm.load(tmp_path / "joint").resume(KEY, experiments)
    longer = jm.load(tmp_path / "joint", where=below).resume(KEY, experiments)
    assert longer.inputs.shape == (4, 10_000, 2) and longer.inputs.prod(axis=-1).max() < 0.9


@pytest.mark.slow
def test_relative_errors_with_outliers():
    z = np.exp(0.1 * np.random.default_rng(0).normal(size=(8, 4))) * proof.model(TRUTH)
    z[3, 1] *= 20
    noise = proof.given_noise(relative=True, dof=3)
    found = jm.calibrate(KEY, proof.model, z, PRIOR, bias=None, noise=noise)
    squares = np.log(z.ravel() / FIELDS) ** 2
    each = [
        -2 * np.log1p(squares / (3 * v)).sum(axis=1)
        - (16 + proof.SHAPE) * np.log(v)
        - proof.RATE / v
        for v in VARIANCES
    ]
    assert_moments(found.inputs, *moments(GRID, LOG_PRIOR + special.logsumexp(each, axis=0)))
    drawn = np.log(found.predictive(KEY) / found.field)
    drawn /= np.sqrt(found.noise_variance[:, found.kept, :, None])
    assert stats.kstest(np.ravel(drawn), stats.t(3).cdf).pvalue > 0.002


@pytest.mark.slow
def test_counts_with_zeros_are_exact_under_the_emulators_error():
    """One error is shared by all times, so that quadrature can integrate it out."""
    slopes = np.linspace(0.05, 1.5, 14)[:, None, None] ** 2
    z = np.random.default_rng(1).poisson(2 * slopes[..., 0]).astype(float)

    class Rooted(LinearEmulator):
        def sample(self, key, x, n):
            shift = (
                0.15
                * jax.random.normal(key, (n, len(x), 1, 1))
                * jnp.sqrt(slopes[..., 0])[None, None]
            )
            return (jnp.sqrt(self.mean(x))[None] + shift) ** 2

    emulator = Rooted(jnp.array(slopes), jnp.zeros((14, 1, 1)), jnp.array([[0.0], [9.0]]))
    prior = jm.Prior(a=jm.Uniform(0.3, 6))
    found = jm.calibrate(KEY, emulator, z, prior, bias=None, noise=jm.Counts(), draws=12_000)
    axes = np.linspace(0.3, 6, 115), np.linspace(-4, 4, 33), np.linspace(-4, 4, 33)
    a, error, w = (v.reshape(-1, 1) for v in np.meshgrid(*axes))
    mean, size = slopes.ravel() * (np.sqrt(a) + 0.15 * error) ** 2, 20 * np.exp(-2 * w)
    log_density = stats.nbinom.logpmf(z.ravel(), size, size / (size + mean + 1e-12)).sum(axis=1)
    expected = moments(np.hstack([a, -np.log(size)]), log_density - (error**2 + w**2)[:, 0] / 2)
    draws = np.concatenate([found.inputs, np.log(found.noise_variance)], axis=-1)
    assert (z == 0).sum() == 2
    assert_moments(draws, *expected)
    new = np.asarray(found.predictive(KEY))
    assert (new == np.round(new)).all() and new.min() == 0
    np.testing.assert_allclose(new.mean(), found.field.mean(), rtol=0.08)


@pytest.mark.thorough
def test_the_default_noise_follows_the_data_and_each_output_has_its_own_units():
    t, units = np.linspace(0, 1, 40)[:, None], np.array([[1.0, 1e-6]])
    model = lambda x: units * jnp.hstack([200 * x[0] * t, 200 * jnp.sin(3 * x[1] * t)])
    errors = np.random.default_rng(0).normal(size=(40, 2)) * [[0.6, 6]]
    z = xr.DataArray(model(TRUTH) + units * errors, {"time": t[:, 0], "output": ["big", "small"]})
    found = jm.calibrate(KEY, model, z, PRIOR, bias=None, noise=jm.Noise(per_output=True))
    rows, spread = found.summary(), errors.std(axis=0) * units[0]
    learnt = [rows[f"noise_sd[{name}]"]["median"] for name in ("big", "small")]
    np.testing.assert_allclose(learnt, spread, rtol=0.2)
    assert found.noise_variance.shape == (4, 5000, 40, 2) and rows["speed"]["sd"] < 0.01
    np.testing.assert_allclose(
        np.std(found.predictive(KEY) - z.values[None, None], (0, 1, 2)), 1.5 * spread, rtol=0.3
    )
    labels = [ax.get_ylabel().split("\n")[0] for ax in jm.plot.calibrated(found, new_data=True)]
    assert labels == ["big", "small"]


@pytest.mark.slow
def test_ranks_are_uniform_for_student_errors_with_a_bias_in_one_jitted_batch():
    ranks = proof.ranks("Student", 40, thin=60)
    assert stats.chisquare(np.bincount(ranks.ravel() // 2)).pvalue > 0.002


@pytest.mark.parametrize(
    "change, noise, message",
    [
        (
            {"time": [1.0, 7.5]},
            jm.Noise(),
            r"Rows \[1\] .* time = \[7.5\], outside what was simulated",
        ),
        ({"cell": [0.0, np.nan]}, jm.Noise(), r"Rows \[1\] .* have no cell"),
        ({"sd": [0.1, -1.0]}, jm.Noise(), r"must be positive and finite, but is -1 in rows \[1\]"),
        ({"variable": ["u", "v"]}, jm.Noise(), "the outputs name none"),
        ({"value": [1.0, 2.5]}, jm.Counts(), "holds 2.5"),
        ({"value": [1.0, 0.0]}, jm.Noise(relative=True), "are zero"),
        ({}, jm.KnownNoise([1.0, 2.0, 3.0]), "there are 2 observations"),
    ],
)
def test_bad_rows_are_named(change, noise, message):
    table = {"time": [1.0, 2.5], "cell": [0.0, 1.0], "value": [1.0, 2.0]} | change
    with pytest.raises(ValueError, match=message):
        jm.calibrate(KEY, proof.model, jm.Observations(table), PRIOR, noise=noise)
