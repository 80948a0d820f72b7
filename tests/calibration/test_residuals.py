import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

from jaxmech.calibration import Bias, Discrepancy
from jaxmech.calibration.decisions import Solver
from jaxmech.calibration.likelihood.emulator_error import EmulatorError
from jaxmech.calibration.likelihood.error_patterns import compressed, jacobian_projection
from jaxmech.calibration.likelihood.gaussian_noise import GaussianNoise
from jaxmech.calibration.likelihood.links import IdentityLink
from jaxmech.calibration.likelihood.residuals import ResidualModel
from jaxmech.calibration.likelihood.steps import Steps
from jaxmech.kernels import grid_coordinates
from tests.calibration.reference import bias_covariance, exponential, fading_covariance, layout_of

FILTERS = ["none", "spectral", "dense", "packed", "spectral fading", "packed fading"]


def make_case(kind, times, locations, rank, groups=1):
    """A model, and the covariances of its error, bias and noise written out in full."""
    rng, (kind, *fades) = np.random.default_rng(times + 10 * locations), kind.split()
    shape, group = (times, locations), rng.permutation(np.arange(locations) % groups)
    observed, remainder = rng.random(shape) < 0.6, rng.uniform(0.05, 0.3, shape) * (rank > 0)
    if kind == "spectral":
        observed, remainder = observed[:, group], remainder[:, group]
    observed[1], observed[-1] = False, True
    layout, site = layout_of(observed, group), np.tile(np.arange(locations), (times, 1))
    if kind == "packed":  # any site may stand in any column, at a time between the stored ones
        site, elapsed = rng.integers(0, locations, shape), np.r_[1, rng.random(times - 1)]
        layout = dataclasses.replace(layout, site=jnp.array(site), elapsed=jnp.array(elapsed))
    variance = jnp.array(rng.uniform(0.2, 1, (times, layout.groups)))
    law = GaussianNoise(IdentityLink(), jnp.ones((times, 1)), variance, *[None] * 5)
    bias = None if kind == "none" else Bias(rho=0.7, initial=0.5)
    if fades:
        clock, bias = np.cumsum(layout.elapsed), Discrepancy(rho=0.7, time_scale=3.0, ratio=0.4)
        layout = dataclasses.replace(layout, clock=jnp.array(clock))
    model = ResidualModel(bias, law, layout, Solver(kind in ("dense", "packed")))

    steps = np.asarray(variance * layout.elapsed[:, None])
    within = [exponential(locations, 0.7) * np.outer(group == k, group == k) for k in set(group)]
    of_bias = sum(bias_covariance(steps[:, k], own, 0.5) for k, own in enumerate(within))
    if fades:
        in_time = (fading_covariance(clock, own, 3.0, 0.4) for own in np.transpose(variance))
        of_bias = sum(map(np.kron, in_time, within))
    taken = (site + locations * np.arange(times)[:, None]).ravel()
    loadings = rng.normal(size=(*shape, rank))
    flat = loadings.reshape(times * locations, rank)
    covariances = (
        flat @ flat.T + np.diag(remainder.ravel()),
        of_bias[np.ix_(taken, taken)] * (bias is not None),
        np.diag(np.ravel(variance[:, group])[taken]),
    )
    error = EmulatorError(jnp.moveaxis(loadings, -1, 0), jnp.array(remainder))
    return model, model.first(error), error, rng.normal(size=shape), covariances


def precision(model, state, error):
    return model.precision(model.basis(jnp.zeros(()), error), state, error)


@pytest.mark.parametrize("kind", FILTERS)
@settings(max_examples=3)
@example(times=5, locations=5, rank=2, groups=2)
@example(times=3, locations=9, rank=0, groups=1)  # too wide to take several rows at a time
@given(
    times=st.integers(3, 19),
    locations=st.integers(1, 5),
    rank=st.integers(0, 3),
    groups=st.integers(1, 3),
)
def test_density_and_whitening_are_the_dense_gaussians(kind, times, locations, rank, groups):
    model, state, error, residual, covariances = make_case(kind, times, locations, rank, groups)
    seen = np.ravel(model.layout.observed)
    covariance = sum(covariances)[np.ix_(seen, seen)]

    @jax.jit
    def found():
        factored, units = precision(model, state, error), jnp.eye(seen.size)[seen]
        white = jax.vmap(factored.whiten)(units.reshape(-1, times, locations))
        left_out = model.left_out(jnp.array(residual), factored, state, error)
        return factored.log_density(jnp.array(residual)), white.reshape(len(units), -1), left_out

    (log_density, white, (gap, sd)), inverse = found(), np.linalg.inv(covariance)
    np.testing.assert_allclose(np.ravel(sd)[seen] ** -2, np.diag(inverse), rtol=1e-6)
    np.testing.assert_allclose(
        np.ravel(gap / sd**2)[seen], inverse @ residual.ravel()[seen], atol=1e-6
    )
    expected = stats.multivariate_normal(cov=covariance).logpdf(residual.ravel()[seen])
    np.testing.assert_allclose(log_density, expected + seen.sum() * np.log(2 * np.pi) / 2, 1e-7)
    np.testing.assert_allclose(white @ white.T, inverse, atol=1e-7)


@pytest.mark.parametrize("kind", FILTERS)
def test_error_and_bias_are_drawn_jointly_over_time(kind):
    model, state, error, residual, (of_error, of_bias, of_noise) = make_case(kind, 4, 3, 2)

    @jax.jit
    @jax.vmap
    def split(key):
        factored = precision(model, state, error)
        normals = jax.random.normal(key, (sum(model.variates(2)),))
        parts = model.split(normals, jnp.array(residual), factored, state, error)
        return parts._replace(bias=model.layout.at_entries(parts.bias))

    parts = split(jax.random.split(jax.random.key(0), 40_000))
    draws = np.concatenate([parts.error, parts.bias], axis=1).reshape(40_000, -1)
    observed = np.asarray(model.layout.observed)
    seen = observed.ravel()
    cross = np.concatenate([of_error, of_bias])[:, seen]
    weights = cross @ np.linalg.inv((of_error + of_bias + of_noise)[np.ix_(seen, seen)])
    before = np.block([[of_error, 0 * of_bias], [0 * of_bias, of_bias]])
    np.testing.assert_allclose(draws.mean(axis=0), weights @ residual.ravel()[seen], atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), before - weights @ cross.T, atol=0.06)

    # The sums of squares that tau^2 is drawn from are the paper's Q2 and Q1.
    noise = residual - np.array(parts.error[0] + parts.bias[0])
    np.testing.assert_allclose(parts.sums.noise[0][observed], noise[observed], rtol=1e-6)
    np.testing.assert_array_equal(parts.sums.steps[0], 3 * (kind != "none"))
    if kind in ("none", "spectral", "dense"):
        steps = np.diff(parts.bias[0], axis=0, prepend=0) / np.sqrt([0.5, 1, 1, 1])[:, None]
        q1 = np.einsum("ts,sj,tj->t", steps, np.linalg.inv(exponential(3, 0.7)), steps)
        np.testing.assert_allclose(
            (parts.sums.step_squares[0] * state.noise.variance)[:, 0], q1, 1e-6
        )


def test_compressed_error_keeps_every_variance_and_the_leading_covariance():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(50, 2)) @ rng.normal(size=(2, 12)) + 0.01 * rng.normal(size=(50, 12))
    error = EmulatorError(*compressed(jnp.array(errors.reshape(50, 4, 3)), jnp.ones((4, 3)), 2))
    loadings = np.reshape(error.loadings, (2, 12)).T
    found = loadings @ loadings.T + np.diag(np.ravel(error.remainder))
    np.testing.assert_allclose(np.diag(found), np.mean(errors**2, axis=0), rtol=1e-10)
    np.testing.assert_allclose(found, errors.T @ errors / 50, atol=1e-4)


def test_the_projection_is_the_least_squares_fit_of_the_slopes_to_the_observed_error():
    rng = np.random.default_rng(0)
    errors, slopes = rng.normal(size=(5, 12)), rng.normal(size=(3, 12)) * [[1e6], [1e-3], [0]]
    seen = np.arange(12) % 5 > 0
    arrays = (jnp.array(a).reshape(*a.shape[:-1], 4, 3) for a in (errors, slopes, 1.0 * seen))
    found = np.reshape(jacobian_projection(*arrays), (5, 12))
    fitted = errors[:, seen] @ np.linalg.pinv(slopes[:2, seen]) @ slopes[:2]
    np.testing.assert_allclose(found, fitted, atol=1e-6)


def test_bias_at_an_unobserved_location_has_its_conditional_law():
    bias, points, variance = Bias(rho=0.7), grid_coordinates((3,)), jnp.array([0.5, 1.0, 2.0])
    path = jnp.array([[0.3, -1.0], [1.0, 0.2], [2.0, 0.5]])
    sites = (points[::2], jnp.zeros(2, int)), (points[1:2], jnp.zeros(1, int))
    draws = jax.jit(
        jax.vmap(lambda k: bias.extend(k, path, jnp.zeros(()), Steps(variance[:, None]), *sites))
    )(jax.random.split(jax.random.key(0), 40_000))[..., 0]
    joint, wanted = bias_covariance(variance, exponential(3, 0.7)), np.arange(9) % 3 == 1
    cross = joint[np.ix_(wanted, ~wanted)]
    weights = cross @ np.linalg.inv(joint[np.ix_(~wanted, ~wanted)])
    left = joint[np.ix_(wanted, wanted)] - weights @ cross.T
    np.testing.assert_allclose(draws.mean(axis=0), weights @ np.ravel(path), atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), left, atol=0.05)
