"""The published model and its episodes, against a dense Gaussian over all steps."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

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


BLOCKS = [range(4), range(4, 7)], [range(3), range(2, 5)]


def test_the_overlap_of_the_last_block_adds_nothing_to_sigma(blocked):
    covariance, _, steps, data = dense(*BLOCKS)
    innovations, last = np.linalg.solve(np.linalg.cholesky(covariance), data), (steps - 1) % 4 > 1
    assert (blocked.columns.n - 5) * 3 == pytest.approx(Y[:, 1:].size)
    # One step of expectation-maximisation, with the shared location missing from the last block.
    whole = innovations[~last].T @ innovations[~last]
    Sigma, own = (np.eye(3) + whole) / (5 + (~last).sum() - 4), innovations[last][:, 1:]
    slopes = np.linalg.solve(Sigma[1:, 1:], Sigma[1:, 0])
    filled = np.column_stack([own @ slopes, own])
    scatter = whole + filled.T @ filled
    scatter[0, 0] += last.sum() * (Sigma[0, 0] - Sigma[0, 1:] @ slopes)
    np.testing.assert_allclose(blocked.columns.D, np.eye(3) + scatter * 5 / 6, rtol=1e-8)


def test_the_loss_counts_each_value_once(blocked):
    covariance, _, steps, data = dense(*BLOCKS)
    noise = scipy.linalg.block_diag(
        *[V[np.ix_(rows, rows)] for rows in BLOCKS[0]] * 2 * (TIMES - 1)
    )
    misfit = noise @ np.linalg.solve(covariance, data)
    misfit[(steps - 1) % 4 > 1, 0] = 0
    np.testing.assert_allclose(blocked.predictive_loss().G, (misfit**2).sum(), rtol=1e-7)


def test_the_filter_is_at_hand_for_the_smoother(plain):
    covariance, F, steps, data = dense([range(RUNS)], [range(CELLS)])
    smoothed = jm.dlm.smooth(plain.filtered())
    for t in range(TIMES):
        cross = F.T * (1 + np.minimum(t, steps))
        np.testing.assert_allclose(
            smoothed.mean[t], cross @ np.linalg.solve(covariance, data), atol=1e-8
        )
    np.testing.assert_allclose(smoothed.columns.D, plain.columns.D, rtol=1e-10)


@pytest.mark.parametrize("as_matrices", [False, True])
@pytest.mark.thorough
def test_g_w_and_m0_change_the_states_and_not_the_prediction(as_matrices):
    size, rng = 2 * CELLS, np.random.default_rng(0)
    G, W, M0 = 0.8 * np.eye(size), 0.3 * np.eye(size), 2 * np.eye(size)
    given = {"G": 0.8, "W": 0.3, "M0": 2.0}
    if as_matrices:
        G, W = G + 0.1 * rng.normal(size=G.shape), W + 0.05
        given = {"G": G, "W": W, "M0": M0}
    pins = dict(
        regressors=jm.Lags(2), kernel=jm.Exponential(1.0), nugget=1e-4, episodes=(RUNS, CELLS)
    )
    moving, static = jm.fit(X, Y, **pins, **given), jm.fit(X, Y, **pins)
    np.testing.assert_array_equal(moving.predict(X_NEW).std, static.predict(X_NEW).std)

    filtered, mean, cov = moving.filtered(), np.zeros((size, CELLS)), M0
    noise = np.exp(-np.linalg.norm(X[:, None] - X[None], axis=-1)) + 1e-4 * np.eye(RUNS)
    for t in range(1, TIMES):  # the textbook recursion
        y = np.asarray(filtered.Y.y)
        F, mean, cov = lags(y, t, range(CELLS)), G @ mean, G @ cov @ G.T + W
        gain = cov @ F.T @ np.linalg.inv(F @ cov @ F.T + noise)
        mean, cov = mean + gain @ (y[:, t] - F @ mean), cov - gain @ F @ cov
    np.testing.assert_allclose(filtered.mean, mean, atol=1e-8)
    assert np.abs(filtered.mean - static.filtered().mean).max() > 0.01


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


@pytest.mark.slow
def test_each_draw_has_its_own_theta_and_sigma(plain):
    covariance, F, steps, data = dense([range(RUNS)], [range(CELLS)])
    rng, count, size = np.random.default_rng(0), 20_000, 2 * CELLS
    x, times = np.array([[2.2, 0.9]]), np.arange(1, TIMES)
    cross = np.vstack([F.T * (1 + np.minimum(t, steps)) for t in times])
    gain = cross @ np.linalg.inv(covariance)
    rows = np.kron(1 + np.minimum.outer(times, times), np.eye(size)) - gain @ cross.T
    law = scipy.stats.invwishart(float(plain.columns.n), plain.columns.D)
    roots = np.linalg.cholesky(law.rvs(count, rng)).mT
    states = (
        gain @ data + np.linalg.cholesky(rows) @ rng.normal(size=(count, len(rows), CELLS)) @ roots
    )
    w = np.linalg.solve(V, kernel(X, x))[:, 0]
    # The row variance is widened outside the design.
    beyond = float(plain._design.beyond(jax.numpy.asarray(x)).max())
    sd = np.sqrt((1.1 + 1e-4 - w @ V @ w) * (1 + beyond) ** 2 + 1.1 * beyond**2)
    y = np.tile(Y[0], (count, 1, 1))
    for t in times:
        gap = lags(y, t, range(CELLS)) - w @ lags(Y, t, range(CELLS))
        moved = gap[:, None] @ states[:, (t - 1) * size : t * size]
        y[:, t] = w @ Y[:, t] + (moved + sd * rng.normal(size=(count, 1, CELLS)) @ roots)[:, 0]

    draws = plain.sample(jax.random.key(0), x, 4000)[:, 0]
    found, expected = (np.quantile(each[:, 1:], [0.1, 0.5, 0.9], axis=0) for each in (draws, y))
    width = expected[2] - expected[0]
    np.testing.assert_allclose((found - expected) / width, 0, atol=0.07)
    low, high = plain.predict(x).interval(0.8)  # which holds Theta at its mean
    assert (width[-1] > 1.2 * (high - low)[0, -1]).all()


def test_the_predictive_loss_is_that_of_the_smoothed_fit(plain):
    covariance, _, _, data = dense([range(RUNS)], [range(CELLS)])
    noise = np.kron(np.eye(TIMES - 1), V)
    misfit = noise @ np.linalg.solve(covariance, data)
    fitted = noise - noise @ np.linalg.solve(covariance, noise)
    spread = np.trace(fitted + noise) * np.trace(plain.columns.D) / (plain.columns.n - CELLS - 1)
    loss = plain.predictive_loss()
    np.testing.assert_allclose([loss.G, loss.P], [(misfit**2).sum(), spread], rtol=1e-7)
