"""The published model and its episodes, against a dense Gaussian over all steps."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxmech as jm
from tests.emulator import toy

RUNS, TIMES, CELLS = 7, 4, 5
X, X_NEW = toy.design(RUNS), toy.design(2, seed=1)
Y, Y_NEW = (toy.wave(x, range(CELLS))[:, :TIMES] for x in (X, X_NEW))


def kernel(a, b):
    farthest = np.linalg.norm(X[:, None] - X[None], axis=-1).max()
    return 1.1 * np.exp(-3 / (0.5 * farthest) * np.linalg.norm(a[:, None] - b[None], axis=-1))


V = kernel(X, X) + 1e-4 * np.eye(RUNS)


def lags(y, t, columns):
    return np.hstack([y[:, t - 1, columns], y[:, max(t - 2, 0), columns]])


def dense(row_blocks, column_blocks):
    """The row covariance of all episodes stacked, their regressors, step numbers and data."""
    episodes = [(t, r, c) for t in range(1, TIMES) for c in column_blocks for r in row_blocks]
    F = np.vstack([lags(Y, t, c)[r] for t, r, c in episodes])
    steps = np.concatenate([np.full(len(r), i + 1) for i, (_, r, _) in enumerate(episodes)])
    noise = scipy.linalg.block_diag(*(V[np.ix_(r, r)] for _, r, _ in episodes))
    covariance = F @ F.T * (1 + np.minimum.outer(steps, steps)) + noise
    return covariance, F, steps, np.vstack([Y[r, t][:, c] for t, r, c in episodes])


@pytest.fixture(scope="module")
def plain():
    return jm.fit_published(X, Y, regressors=jm.Lags(2))


@pytest.fixture(scope="module")
def blocked():
    return jm.fit_published(X, Y, regressors=jm.Lags(2), episodes=(4, 3))


def test_one_episode_is_the_plain_model(plain):
    covariance, _, _, data = dense([range(RUNS)], [range(CELLS)])
    expected = np.eye(CELLS) + data.T @ np.linalg.solve(covariance, data)
    np.testing.assert_allclose(plain.columns.D, expected, rtol=1e-8)
    one = jm.fit_published(X, Y, regressors=jm.Lags(2), episodes=(RUNS, CELLS))
    np.testing.assert_array_equal(one.columns.D, plain.columns.D)


def test_episodes_that_do_not_divide_the_data(blocked):
    covariance, _, _, data = dense([range(4), range(4, 7)], [range(3), range(2, 5)])
    expected = np.eye(3) + data.T @ np.linalg.solve(covariance, data)
    np.testing.assert_allclose(blocked.columns.D, expected, rtol=1e-8)
    assert blocked.columns.n == 5 + len(data)


def test_prediction_draws_on_every_row_block(blocked):
    np.testing.assert_allclose(blocked.mean(X), Y, atol=1e-3)
    np.testing.assert_allclose(blocked.forecast_from_known_lags(X, Y).mean, Y, atol=1e-3)


def test_the_one_step_forecast_is_the_conditional_of_the_dense_gaussian(plain):
    covariance, F, steps, data = dense([range(RUNS)], [range(CELLS)])
    forecast, t = plain.forecast_from_known_lags(X_NEW, Y_NEW), 2
    new = lags(Y_NEW, t, range(CELLS))
    cross = new @ F.T * (1 + np.minimum(t, steps))
    cross[:, steps == t] += kernel(X_NEW, X)
    weights = np.linalg.solve(covariance, cross.T).T
    rows = (1 + t) * (new**2).sum(axis=1) + 1.1 + 1e-4 - (weights * cross).sum(axis=1)
    variance = np.outer(rows, np.diag(plain.columns.D) / (plain.columns.n - CELLS - 1))
    np.testing.assert_allclose(forecast.mean[:, t], weights @ data, atol=1e-8)
    np.testing.assert_allclose(forecast.std[:, t], np.sqrt(variance), rtol=1e-7)


def test_the_free_mean_is_its_own_one_step_forecast(plain):
    mean = plain.mean(X_NEW)
    np.testing.assert_allclose(plain.forecast_from_known_lags(X_NEW, mean).mean, mean, atol=1e-9)


def test_draws_have_the_stated_spread(plain):
    prediction, draws = plain.predict(X_NEW), plain.sample(jax.random.key(0), X_NEW, 4000)
    np.testing.assert_allclose(draws.std(axis=0)[:, 1:], prediction.std[:, 1:], rtol=0.08)


def test_the_predictive_loss_is_that_of_the_smoothed_fit(plain):
    covariance, _, _, data = dense([range(RUNS)], [range(CELLS)])
    noise = np.kron(np.eye(TIMES - 1), V)
    misfit = noise @ np.linalg.solve(covariance, data)
    fitted = noise - noise @ np.linalg.solve(covariance, noise)
    spread = np.trace(fitted + noise) * np.trace(plain.columns.D) / (plain.columns.n - CELLS - 1)
    loss = plain.predictive_loss()
    np.testing.assert_allclose([loss.G, loss.P], [(misfit**2).sum(), spread], rtol=1e-7)
