"""WAIC and predictive loss, against the dense posterior and SciPy's draws."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxmech import dlm
from tests.dlm.dense import CASES, Dense, assert_close, log_marginal, log_mean_exp, make_case

KEY, DRAWS = jax.random.key(0), 40_000


def scipy_column_draws(columns, rng):
    if isinstance(columns, dlm.InverseWishart):
        return stats.invwishart(float(columns.n), np.asarray(columns.D)).rvs(DRAWS, rng)
    if isinstance(columns, dlm.Known):
        return np.broadcast_to(columns.Sigma, (DRAWS, 2, 2))
    law = stats.invgamma(float(columns.n), scale=np.asarray(columns.d))
    if isinstance(columns, dlm.Diagonal):
        return law.rvs((DRAWS, 2), rng)[:, :, None] * np.eye(2)
    return law.rvs(DRAWS, rng)[:, None, None] * np.asarray(columns.R)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("all vary, rows missing", "wishart"),
        ("many rows, rows missing", "diagonal"),
        ("random walk, singular", "scaled"),
        ("static", "known"),
    ],
)
def test_criteria_match_the_dense_posterior(name, columns):
    case, rng = make_case(**CASES[name]), np.random.default_rng(0)
    filtered, dense = case.filtered(columns), Dense(case)
    Sigma = scipy_column_draws(filtered.columns, rng)
    factors, N = np.linalg.cholesky(Sigma), case.Y.shape[1]
    terms, lppd, sampled, G, row_variance = [], 0, 0, 0, 0
    for t, (mean, cov) in enumerate(zip(*dense.fitted(), strict=True)):
        if not (seen := dense.observed[t]).any():
            continue
        residual, cov = (case.Y[t] - mean)[seen], cov[seen][:, seen]
        V = case.V[t, :N, :N][seen][:, seen]
        white = rng.multivariate_normal(np.zeros(len(V)), cov, (DRAWS, 2)).mT
        misfit = np.linalg.solve(factors, residual.T[None]) - white.mT
        log_likelihood = stats.multivariate_normal(None, V).logpdf(misfit).sum(axis=1)
        log_likelihood -= len(V) * np.linalg.slogdet(factors)[1]
        exact = log_marginal(filtered.columns, residual, cov + V)
        terms.append(-2 * (exact - log_likelihood.var()))
        lppd, sampled = lppd + exact, sampled + log_mean_exp(log_likelihood, 0)
        G, row_variance = G + np.sum(residual**2), row_variance + np.trace(cov + V)

    waic, loss, replicated = jax.jit(
        lambda f: (
            dlm.waic(KEY, f, DRAWS),
            dlm.predictive_loss(f),
            dlm.replicated_loss(KEY, f, DRAWS),
        )
    )(filtered)
    assert_close(waic.lppd, lppd)
    np.testing.assert_allclose([waic.sampled_lppd, sampled], lppd, atol=0.15)
    has_data = dense.observed.any(axis=1)
    found = np.asarray(waic.terms)
    np.testing.assert_allclose(found[has_data], terms, rtol=0.05)
    assert_close(found[~has_data], 0)
    assert_close([waic.value, -2 * (waic.lppd - waic.penalty)], found.sum())
    assert_close(waic.standard_error, np.sqrt(has_data.sum() * found[has_data].var(ddof=1)))

    # The replicates' variance is (F H F' + V)_ii E[Sigma_jj].
    assert_close(loss.P, row_variance * np.trace(filtered.columns.mean()))
    np.testing.assert_allclose(loss.P, row_variance * np.trace(Sigma.mean(axis=0)), rtol=0.01)
    assert_close([loss.G, loss.D], [G, G + loss.P])
    np.testing.assert_allclose(jax.tree.leaves(replicated), jax.tree.leaves(loss), rtol=0.02)
    assert f"lppd={lppd:.6g}" in repr(waic)
