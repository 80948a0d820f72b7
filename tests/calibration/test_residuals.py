import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jaxmech.calibration import Bias, Noise
from jaxmech.calibration.model.emulator_error import EmulatorError, mimicry
from jaxmech.calibration.model.likelihood import ResidualModel
from jaxmech.kernels import grid_coordinates
from tests.calibration.reference import bias_covariance, exponential

FILTERS = ["none", "spectral", "dense"]


def make_case(kind, times, locations, rank):
    rng = np.random.default_rng(times + 10 * locations)
    observed = rng.random((times, locations)) < 0.6
    remainder = rng.uniform(0.05, 0.3, (times, locations)) * (rank > 0)
    if kind == "spectral":
        observed = np.repeat(observed[:, :1], locations, axis=1)
    if kind != "none":
        remainder = np.repeat(remainder[:, :1], locations, axis=1)
    observed[1], observed[-1] = False, True
    variance, loadings = rng.uniform(0.2, 1, times), rng.normal(size=(times, locations, rank))
    bias = None if kind == "none" else Bias(rho=0.7, initial=0.5)
    coordinates = grid_coordinates((locations,))
    model = ResidualModel(bias, Noise(), jnp.array(observed), coordinates, kind == "dense", False)
    flat = loadings.reshape(times * locations, rank)
    covariances = (
        flat @ flat.T + np.diag(remainder.ravel()),
        bias_covariance(variance, exponential(locations, 0.7), 0.5) * (bias is not None),
        np.diag(np.repeat(variance, locations)),
    )
    error = EmulatorError(jnp.moveaxis(loadings, -1, 0), jnp.array(remainder))
    return model, jnp.array(variance), error, rng.normal(size=(times, locations)), covariances


def precision(model, variance, error):
    return model.precision(model.basis(jnp.zeros(()), error), variance, error)


@pytest.mark.parametrize("kind", FILTERS)
@settings(max_examples=3)
@given(times=st.integers(3, 7), locations=st.integers(1, 5), rank=st.integers(0, 3))
def test_density_is_the_dense_gaussian(kind, times, locations, rank):
    model, variance, error, residual, covariances = make_case(kind, times, locations, rank)
    seen = np.ravel(model.observed)
    law = stats.multivariate_normal(cov=sum(covariances)[np.ix_(seen, seen)])
    found = eqx.filter_jit(
        lambda: precision(model, variance, error).log_density(jnp.array(residual))
    )
    expected = law.logpdf(residual.ravel()[seen]) + seen.sum() * np.log(2 * np.pi) / 2
    np.testing.assert_allclose(found(), expected, rtol=1e-7)


@pytest.mark.parametrize("kind", FILTERS)
def test_error_and_bias_are_drawn_jointly_over_time(kind):
    model, variance, error, residual, (of_error, of_bias, of_noise) = make_case(kind, 4, 3, 2)

    @jax.jit
    @jax.vmap
    def split(key):
        factored = precision(model, variance, error)
        normals = jax.random.normal(key, (sum(model.variates(2)),))
        return model.split(normals, jnp.array(residual), factored, variance, error)

    parts = split(jax.random.split(jax.random.key(0), 40_000))
    draws = np.concatenate([parts.error, parts.bias], axis=1).reshape(40_000, -1)
    seen = np.ravel(model.observed)
    cross = np.concatenate([of_error, of_bias])[:, seen]
    weights = cross @ np.linalg.inv((of_error + of_bias + of_noise)[np.ix_(seen, seen)])
    before = np.block([[of_error, 0 * of_bias], [0 * of_bias, of_bias]])
    np.testing.assert_allclose(draws.mean(axis=0), weights @ residual.ravel()[seen], atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), before - weights @ cross.T, atol=0.06)

    # The sums of squares that tau^2 is drawn from are the paper's Q1 + Q2.
    noise = np.asarray(model.observed) * (residual - np.array(parts.error[0] + parts.bias[0]))
    steps = np.diff(parts.bias[0], axis=0, prepend=0) / np.sqrt([0.5, 1, 1, 1])[:, None]
    q1 = np.einsum("ts,sj,tj->t", steps, np.linalg.inv(exponential(3, 0.7)), steps)
    np.testing.assert_allclose(parts.squares[0], q1 + (noise**2).sum(axis=1), rtol=1e-6)
    np.testing.assert_array_equal(
        parts.counts[0], model.observed.sum(axis=1) + 3 * (kind != "none")
    )


def test_compressed_error_keeps_every_variance_and_the_leading_covariance():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(50, 2)) @ rng.normal(size=(2, 12)) + 0.01 * rng.normal(size=(50, 12))
    error = EmulatorError.of(jnp.array(errors.reshape(50, 4, 3)), jnp.ones((4, 3), bool), 2)
    loadings = np.reshape(error.loadings, (2, 12)).T
    found = loadings @ loadings.T + np.diag(np.ravel(error.remainder))
    np.testing.assert_allclose(np.diag(found), np.mean(errors**2, axis=0), rtol=1e-10)
    np.testing.assert_allclose(found, errors.T @ errors / 50, atol=1e-4)


def test_mimicry_is_the_least_squares_fit_of_the_slopes_to_the_observed_error():
    rng = np.random.default_rng(0)
    errors, slopes = rng.normal(size=(5, 12)), rng.normal(size=(3, 12)) * [[1e6], [1e-3], [0]]
    seen = np.arange(12) % 5 > 0
    arrays = (jnp.array(a).reshape(*a.shape[:-1], 4, 3) for a in (errors, slopes, seen))
    found = np.reshape(mimicry(*arrays), (5, 12))
    fitted = errors[:, seen] @ np.linalg.pinv(slopes[:2, seen]) @ slopes[:2]
    np.testing.assert_allclose(found, fitted * seen, atol=1e-6)


def test_bias_at_an_unobserved_location_has_its_conditional_law():
    bias, points, variance = Bias(rho=0.7), grid_coordinates((3,)), jnp.array([0.5, 1.0, 2.0])
    path = jnp.array([[0.3, -1.0], [1.0, 0.2], [2.0, 0.5]])
    draws = jax.jit(
        jax.vmap(lambda k: bias.extend(k, path, jnp.zeros(()), variance, points[::2], points[1:2]))
    )(jax.random.split(jax.random.key(0), 40_000))[..., 0]
    joint, wanted = bias_covariance(variance, exponential(3, 0.7)), np.arange(9) % 3 == 1
    cross = joint[np.ix_(wanted, ~wanted)]
    weights = cross @ np.linalg.inv(joint[np.ix_(~wanted, ~wanted)])
    left = joint[np.ix_(wanted, wanted)] - weights @ cross.T
    np.testing.assert_allclose(draws.mean(axis=0), weights @ np.ravel(path), atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), left, atol=0.05)
