"""One small problem, compiled once, under the ways in which people run a calibration."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmech.calibration import KnownNoise, Noise, calibrate
from jaxmech.calibration.results.summary import Summary
from jaxmech.checks import JaxmechWarning
from jaxmech.priors import Normal, Prior

KEY = jax.random.key(0)
PRIOR = Prior(a=Normal(0.2, 1))
SETTINGS = dict(bias=None, noise=Noise(per_time=False), draws=2003)


class Growth(eqx.Module):
    """From a known start; with `odd` zero the sign of the input cannot be told."""

    odd: jax.Array
    unit: jax.Array

    def __call__(self, x):
        rates = jnp.array([[1.0, 0.5]]) * (self.odd * x[0] + (1 - self.odd) * x[0] ** 2)
        return self.unit * (0.3 + rates * jnp.arange(8.0)[:, None])


def growth(odd=1.0, unit=1.0):
    return Growth(jnp.array(odd, float), jnp.array(unit, float))


@pytest.fixture(scope="module")
def z():
    noise = 0.2 * np.random.default_rng(0).normal(size=(8, 2)) * (np.arange(8) > 0)[:, None]
    return np.array(growth()(jnp.array([1.5]))) + noise


@pytest.fixture(scope="module")
def posterior(z):
    return calibrate(KEY, growth(), z, PRIOR, **SETTINGS)


def test_shapes_and_printed_form(posterior):
    assert posterior.inputs.shape == (4, 2003, 1)
    assert posterior.noise_variance.shape == (4, 2003, 1)
    assert posterior.field.shape == (4, 100, 8, 2)
    expected = jax.vmap(jax.vmap(growth()))(posterior.inputs[:, posterior.kept])
    np.testing.assert_allclose(posterior.field, expected, rtol=1e-10)
    row = posterior.summary(0.5)["a"]
    quartiles = np.quantile(posterior.inputs, [0.25, 0.5, 0.75])
    np.testing.assert_allclose([row["low"], row["median"], row["high"]], quartiles)
    assert row["rhat"] < 1.02 and 1000 < row["ess"] < 8012
    assert "14 observations, with no bias" in repr(posterior)
    assert f"{row['median']:.4g}" in repr(posterior)


@pytest.mark.parametrize("chains, draws", [(2, 300), (3, 200)])
def test_rhat_and_ess_are_the_rank_normalised_ones(chains, draws):
    rng, shape = np.random.default_rng(0), (chains, draws)
    walk = (rng.normal(size=shape) * rng.integers(0, 2, shape)).cumsum(axis=1) % 4  # with ties
    walk[0] *= 1.5
    row = Summary.of({"a": walk}, set(), 0.9, {}, {})["a"]
    with warnings.catch_warnings(action="ignore"):  # ArviZ 0.23 announces 1.0 when imported
        import arviz
    assert row["rhat"] == pytest.approx(arviz.rhat(walk), rel=1e-8)
    # The two libraries end the sum of autocorrelations in different ways.
    expected = arviz.ess(walk), arviz.ess(walk, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose([row["ess"], row["ess_tail"]], expected, rtol=0.05)


def test_one_chain_of_odd_length_is_judged_by_its_halves():
    drifting = np.random.default_rng(0).normal(size=301) + np.linspace(0, 3, 301)
    scores = stats.norm.ppf((stats.rankdata(drifting[:300]) - 3 / 8) / (300 + 1 / 4)).reshape(2, -1)
    ratio = scores.mean(axis=1).var(ddof=1) / scores.var(axis=1, ddof=1).mean()
    row = Summary.of({"a": drifting[None]}, set(), 0.9, {}, {})["a"]
    assert row["rhat"] == pytest.approx(np.sqrt(149 / 150 + ratio), rel=1e-8)


def test_a_known_start_is_no_measurement(posterior, z):
    masked = np.ma.masked_array(z, np.arange(16) < 2)
    again = calibrate(KEY, growth(), masked, PRIOR, **SETTINGS)
    np.testing.assert_array_equal(again.noise_variance, posterior.noise_variance)
    assert "14 obs" in repr(calibrate(KEY, growth(), z.astype(np.float32), PRIOR, **SETTINGS))
    assert "16 obs" in repr(calibrate(KEY, growth(), z + 0.01, PRIOR, **SETTINGS))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_default_priors_follow_the_units(posterior, z, unit):
    scaled = calibrate(KEY, growth(unit=unit), z * unit, PRIOR, **SETTINGS)
    np.testing.assert_allclose(scaled.inputs, posterior.inputs, rtol=1e-4)
    np.testing.assert_allclose(scaled.noise_variance / unit**2, posterior.noise_variance, rtol=1e-2)


def test_two_modes_get_their_weights_and_a_warning(z):
    with pytest.warns(JaxmechWarning, match="several modes"):
        found = calibrate(KEY, growth(odd=0.0), z, PRIOR, **SETTINGS)
    root = np.abs(found.inputs).mean()  # the likelihood is even, so the prior decides
    assert abs(np.mean(found.inputs > 0) - 1 / (1 + np.exp(-0.4 * root))) < 0.04


@pytest.mark.thorough
def test_a_jump_in_the_outputs_does_not_pass_for_a_sharp_mode():
    def stepped(x):
        return jnp.array([[x[0], x[1], 0.2 * (x[1] > 0.3)]] * 2)

    prior, z = Prior(a=Normal(0, 1), b=Normal(0, 1)), np.array([[0.5, 0.5, -0.4]] * 2)
    found = calibrate(KEY, stepped, z, prior, bias=None, noise=KnownNoise(1.0), warmup=200)
    b = np.linspace(-5, 5, 20_001)
    density = np.exp(-(b**2) / 2 - (b - 0.5) ** 2 - (0.2 * (b > 0.3) + 0.4) ** 2)
    mean = np.average(b, weights=density)
    sd = np.average((b - mean) ** 2, weights=density) ** 0.5
    row = found.summary()["b"]
    np.testing.assert_allclose([row["mean"], row["sd"]], [mean, sd], atol=0.04)
    assert row["ess"] > 2000


def test_resume_goes_on_from_the_last_state(posterior):
    longer = posterior.resume(jax.random.key(1), growth(), 2003)
    assert longer.inputs.shape == (4, 4006, 1) and longer.field.shape[1] <= 100
    np.testing.assert_array_equal(longer.inputs[:, :2003], posterior.inputs)
    expected = jax.vmap(jax.vmap(growth()))(longer.inputs[:, longer.kept])
    np.testing.assert_allclose(longer.field, expected, rtol=1e-10)
    assert 0.4 < np.mean(longer.kept < 2003) < 0.6
    assert longer.summary()["a"]["ess"] > 1.5 * posterior.summary()["a"]["ess"]
    with pytest.raises(ValueError, match="predicts differently"):
        posterior.resume(KEY, growth(unit=2.0))


def test_a_function_that_fails_everywhere_is_refused(z):
    with pytest.raises(ValueError, match="NaN or inf where `z` is observed"):
        calibrate(KEY, growth(unit=np.nan), z, PRIOR, **SETTINGS)


def test_progress_shows_only_when_asked(z, capsys):
    calibrate(KEY, growth(), z, PRIOR, **SETTINGS)
    assert capsys.readouterr().err == ""
    calibrate(KEY, growth(), z, PRIOR, progress=True, **SETTINGS)
    assert "Calibrating" in capsys.readouterr().err


@pytest.mark.thorough
def test_jit_and_vmap_give_the_same_draws_without_retracing(posterior, z):
    @eqx.filter_jit
    @eqx.debug.assert_max_traces(max_traces=1)
    def batch(data):
        return jax.vmap(lambda z: calibrate(KEY, growth(), z, PRIOR, **SETTINGS))(data)

    found = batch(jnp.stack([z, z * 2]))
    np.testing.assert_allclose(found.inputs[0], posterior.inputs, rtol=1e-4)
    assert found.field.shape == (2, 4, 100, 8, 2) and "batch of (2,)" in repr(found)
    np.testing.assert_array_equal(batch(jnp.stack([z * 2, z])).inputs[1], found.inputs[0])
    with pytest.raises(ValueError, match="holds a batch"):
        found.summary()
    second = jax.tree.map(lambda leaf: leaf[1], found)
    assert second.summary()["a"]["median"] == pytest.approx(3.0, abs=0.2)


@pytest.mark.thorough
def test_the_whole_calibration_lowers_for_cuda_with_no_callback(z):
    traced = jax.jit(lambda z: calibrate(KEY, growth(), z, PRIOR).inputs).trace(z)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.thorough
def test_chains_shard_over_devices_with_the_same_draws(posterior, z):
    mesh = jax.make_mesh((2,), ("devices",), devices=jax.devices("cpu")[:2])
    found = calibrate(KEY, growth(), z, PRIOR, mesh=mesh, **SETTINGS)
    assert len(found.inputs.sharding.device_set) == 2
    np.testing.assert_allclose(found.inputs, posterior.inputs, rtol=1e-6)
    with pytest.raises(ValueError, match="multiple of 2"):
        calibrate(KEY, growth(), z, PRIOR, mesh=mesh, chains=3)


def test_export_names_every_variable(posterior):
    pytest.importorskip("xarray")
    dataset = posterior.to_xarray()
    assert dataset["a"].dims == dataset["noise_variance"].dims == ("chain", "draw")
    assert dataset["field"].dims == ("chain", "kept_draw", "time", "space")
    np.testing.assert_array_equal(dataset["kept_draw"], posterior.kept)
    np.testing.assert_array_equal(dataset["z"], posterior.data)
