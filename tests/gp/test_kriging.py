import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmech as jm
from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.optimize import minimize, pooled_deviance
from jaxmech.gp.folds import Folds
from jaxmech.gp.kriging import OrdinaryKriging
from jaxmech.gp.warp import Warp
from tests.emulator import toy


@jax.jit
def kriged(x, new, folds):
    kriging = OrdinaryKriging.over(x, Warp.straight(x), jm.SquaredExponential(0.7), 1e-4)
    return (
        kriging.weights(new),
        kriging.variance(new),
        kriging.covariance(new, new),
        *kriging.left_out(folds),
    )


def bordered(x, new, span):
    """Ordinary kriging from its Lagrange system."""

    def kernel(a, b):
        return np.exp(-(((a[:, None] - b[None]) / span / 0.7) ** 2).sum(-1))

    ones = np.ones((len(x), 1))
    system = np.block([[kernel(x, x) + 1e-4 * np.eye(len(x)), ones], [ones.T, 0]])
    target = np.vstack([kernel(x, new), np.ones(len(new))])
    solution = np.linalg.solve(system, target)
    return solution[:-1].T, kernel(new, new) - solution.T @ target


@settings(max_examples=3)
@given(st.integers(4, 12), st.integers(1, 3), st.integers(1, 4))
def test_weights_variances_and_left_out_runs_match_the_lagrange_system(runs, d, count):
    x, new = toy.design(runs, 0, d), toy.design(count, 1, d)
    each = jnp.arange(runs)
    folds = Folds(each.at[3].set(2), each)  # runs 2 and 3 leave together
    weights, variance, covariance, left_weights, left_variance = kriged(x, new, folds)
    expected = bordered(x, new, np.ptp(x, axis=0))
    np.testing.assert_allclose(weights, expected[0], atol=1e-8)
    np.testing.assert_allclose(covariance, expected[1], atol=1e-8)
    np.testing.assert_allclose(variance, np.diag(expected[1]), atol=1e-8)
    expected = bordered(np.delete(x, [2, 3], axis=0), x[2:3], np.ptp(x, axis=0))
    np.testing.assert_allclose(left_weights[2], np.insert(expected[0][0], 2, [0, 0]), atol=1e-8)
    np.testing.assert_allclose(left_variance[2], expected[1][0, 0], atol=1e-8)


def test_the_deviance_and_its_gradient_are_those_of_the_contrasts():
    rng = np.random.default_rng(0)
    x, y = rng.random((9, 1)), rng.normal(size=(9, 3))
    contrasts = np.linalg.svd(np.ones((1, 9)))[2][1:]

    def covariance(range):
        return jnp.exp(-np.abs(x - x.T) / range)

    def plain(range):
        K, z = contrasts @ covariance(range) @ contrasts.T, contrasts @ y
        return 4 * jnp.log(jnp.sum(z * jnp.linalg.solve(K, z))) + jnp.linalg.slogdet(K)[1] / 2

    def with_an_unused_row(range):
        padded = jnp.pad(covariance(range), (0, 1), constant_values=0.3)
        return pooled_deviance(padded, jnp.vstack([y, 99 * y[:1]]), jnp.arange(10) < 9)

    ours = jax.jit(jax.value_and_grad(with_an_unused_row))
    value, gradient = jax.jit(jax.value_and_grad(plain))(0.4)
    np.testing.assert_allclose(ours(0.4), (value + np.log(9) / 2, gradient), rtol=1e-9)


def test_the_optimiser_solves_rosenbrock_and_backs_away_from_nan():
    def objective(p):
        return jnp.where(p[1] > 1.6, jnp.nan, (1 - p[0]) ** 2 + 10 * (p[1] - p[0] ** 2) ** 2)

    best, _ = jax.jit(lambda start: minimize(objective, start, 200))(jnp.array([-1.0, 1.0]))
    np.testing.assert_allclose(best, 1, atol=2e-3)


@pytest.mark.parametrize("bend", [-2.0, 0.0, 1.0, 3.0])
def test_a_warp_keeps_the_ends_and_rises_far_outside_them(bend):
    @jax.jit
    def warped(bend, x):
        return Warp.straight(jnp.array([[0.1], [2.0]])).bent(bend[None])(x[:, None])[:, 0]

    values = warped(jnp.asarray(bend), jnp.array([-50, -1, 0, 0.05, 0.1, 1, 2, 3, 1e4]))
    assert (np.diff(values) > 0).all()
    np.testing.assert_allclose(values[np.array([4, 6])], [0, 1], atol=1e-12)
    # Straight below the design, and never more than thirty times as steep as the unbent warp.
    slopes = np.diff(values[:5]) / np.diff([-50, -1, 0, 0.05, 0.1]) * 1.9
    np.testing.assert_allclose(slopes, min(slopes[0], 30))


def test_a_subset_is_distinct_and_bounded():
    chosen = spread_subset(2000, 600)
    assert len(set(chosen)) == 600 and chosen.max() < 2000 and len(set(chosen % 50)) == 50
