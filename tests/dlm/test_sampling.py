"""Joint draws against the dense joint Gaussian, across time as well."""

import jax
import numpy as np
import pytest

from jaxmech import dlm
from tests.dlm.dense import CASES, Dense, assert_close, make_case

KEY = jax.random.key(0)


def assert_moments(draws, mean, cov):
    """Sample moments lie within five standard errors, which are estimated from the draws."""
    centred = np.asarray(draws).reshape(len(draws), -1) - mean.ravel()
    count = len(centred)
    assert (abs(centred.mean(axis=0)) < 5 * centred.std(axis=0) / count**0.5 + 1e-9).all()
    products = centred.T @ centred / count
    errors = np.sqrt(((centred**2).T @ centred**2 / count - products**2) / count)
    assert (abs(products - cov) < 5 * errors + 1e-9).all()


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("all vary, rows missing", "wishart"),
        ("many rows, rows missing", "diagonal"),
        ("random walk, singular", "scaled"),
    ],
)
def test_draws_have_the_joint_moments(name, columns):
    case = make_case(**CASES[name])
    filtered, dense = case.filtered(columns), Dense(case)
    Sigma, states = np.asarray(filtered.columns.mean()), dense.states.ravel()
    draws = dlm.sample(KEY, filtered, 20_000)
    assert draws.states.shape == (20_000, *dense.states.shape, 2)
    assert_moments(draws.states, dense.mean[states], np.kron(dense.cov[states][:, states], Sigma))
    np.testing.assert_allclose(np.mean(draws.column_cov, axis=0), Sigma, atol=0.02 * Sigma.max())

    # Each state draw belongs to its own Sigma: whitened by it, the columns are standard.
    factors = np.linalg.cholesky(np.asarray(draws.column_cov))
    centred = np.asarray(draws.states).reshape(20_000, -1, 2) - dense.mean[states]
    white = np.linalg.solve(factors, centred.mT).mT
    assert_moments(white, 0 * white[0], np.kron(dense.cov[states][:, states], np.eye(2)))


def test_draws_are_exactly_correlated_across_time(monkeypatch):
    """A draw is linear in its normal numbers: unit vectors in their place give its covariance."""
    case = make_case(**CASES["all vary, rows missing"] | dict(S=1, rank=2))
    filtered, dense, count = case.filtered("known"), Dense(case), 61

    def orthonormal(key, shape, dtype):
        # Rows of one large orthogonal matrix, a different set for each key.
        data = jax.random.key_data(key)
        shapes = jax.ShapeDtypeStruct(shape, dtype)
        return jax.pure_callback(lambda k: rows_for(tuple(k.tolist()), shape), shapes, data)

    served = {}

    def rows_for(key, shape):
        start = served.setdefault(key, 3 * len(served))
        return np.eye(count)[start : start + shape[0]]

    monkeypatch.setattr(jax.random, "normal", orthonormal)
    draws = np.asarray(dlm.sample(KEY, filtered, count).states).reshape(count, -1)
    states = dense.states.ravel()
    centred = draws - dense.mean[states].T
    expected = dense.cov[states][:, states] * np.asarray(filtered.columns.Sigma)
    assert_close(centred.T @ centred, expected)


def test_a_static_state_is_the_same_at_every_step():
    case = make_case(**CASES["static"])
    states = np.asarray(dlm.sample(KEY, case.filtered("known"), 5).states)
    assert_close(states - states[:, :1], 0)
    assert states[:, 0].std(axis=0).min() > 1e-3


def test_predictive_draws_have_the_joint_moments():
    case = make_case(**CASES["all vary, rows missing"])
    filtered, dense = case.filtered(), Dense(case)
    draws, new = dlm.sample_predictive(KEY, filtered, 20_000, **case.new), dense.new.ravel()
    Sigma = np.asarray(filtered.columns.mean())
    assert_moments(draws, dense.mean[new], np.kron(dense.cov[new][:, new], Sigma))

    closed = dlm.predict(filtered, **case.new)
    low, high = np.asarray(closed.interval(0.8))
    draws = np.asarray(draws)
    np.testing.assert_allclose(((low < draws) & (draws < high)).mean(axis=0), 0.8, atol=0.012)
    np.testing.assert_allclose(draws.std(axis=0), closed.std, rtol=0.03)
