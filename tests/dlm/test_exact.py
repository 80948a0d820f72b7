"""Filter, smoother and predictions against the dense joint Gaussian."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jaxmech import dlm
from tests.dlm.dense import CASES, Dense, assert_close, log_marginal, make_case


def check_posterior(case):
    @jax.jit
    def run(model, Y, new):
        filtered = dlm.filter(model, Y)
        return filtered, dlm.smooth(filtered), dlm.fitted(filtered), dlm.predict(filtered, **new)

    model, dense = case.model(), Dense(case)
    filtered, smoothed, fitted, predicted = run(model, case.Y, case.new)
    mean, cov = dense.blocks(dense.states)
    assert_close(filtered.mean, mean[-1])
    assert_close(filtered.row_cov, cov[-1])
    assert_close(filtered.columns.D, model.columns.D + dense.scatter)
    assert_close(filtered.columns.n, model.columns.n + dense.observed.sum())
    assert_close(filtered.log_evidence, log_marginal(model.columns, dense.residual, dense.data_cov))
    assert_close(smoothed.mean, mean)
    assert_close(smoothed.row_cov, cov)
    mean, cov = dense.fitted()
    assert_close(fitted.mean, np.where(dense.observed[:, :, None], mean, np.nan))
    assert_close(fitted.row_cov, cov)
    mean, cov = dense.blocks(dense.new)
    assert_close(predicted.mean, mean)
    assert_close(predicted.row_cov, cov)


@pytest.mark.parametrize("name", CASES)
def test_posterior_matches_the_joint_gaussian(name):
    check_posterior(make_case(**CASES[name]))


@settings(max_examples=3)
@given(*[st.integers(1, 5)] * 5)
def test_any_shape_matches_the_joint_gaussian(T, N, p, S, M):
    check_posterior(make_case(T, N, p, S, M))


@pytest.mark.parametrize("columns", ["wishart", "scaled", "known", "diagonal"])
def test_evidence_and_forecasts_for_each_column_covariance(columns):
    name = "many rows, rows missing" if columns == "diagonal" else "all vary, rows missing"
    case = make_case(**CASES[name])
    filtered = case.filtered(columns)
    forecast = dlm.forecast(filtered)
    for t in range(len(case.Y)):
        before, after = Dense(case, upto=t), Dense(case, upto=t + 1)
        mean, cov = before.blocks(before.data)
        assert_close(np.asarray(forecast.mean)[t], mean[t])
        assert_close(np.asarray(forecast.row_cov)[t], cov[t])
        evidence = log_marginal(filtered.model.columns, after.residual, after.data_cov)
        assert_close(np.asarray(forecast.log_density)[: t + 1].sum(), evidence)
    assert_close(filtered.log_evidence, evidence)


def test_forecast_intervals_use_only_the_earlier_steps():
    case = make_case(**CASES["all vary, rows missing"])
    filtered = case.filtered()
    forecast, prior, dense = dlm.forecast(filtered), filtered.model.columns, Dense(case, upto=3)
    dof = float(prior.n) + len(dense.residual) - 2 + 1
    mean, cov = dense.blocks(dense.data)
    scale = np.sqrt(np.outer(np.diag(cov[3]), np.diag(prior.D + dense.scatter)) / dof)
    law = stats.t(dof, mean[3], scale)
    assert_close(np.asarray(forecast.interval(0.9))[:, 3], law.interval(0.9))
    assert_close(np.asarray(forecast.std)[3], law.std())


def test_prediction_does_not_condition_on_the_data_twice():
    case = make_case(**CASES["all vary, rows missing"])
    dense, t, N = Dense(case), 1, 3
    H, F, V = dense.blocks(dense.states)[1][t + 1], case.F[t], case.V[t]
    joint = F @ H @ F.T + V
    published = joint[N:, N:] - joint[N:, :N] @ np.linalg.solve(joint[:N, :N], joint[:N, N:])
    row_cov = np.asarray(dlm.predict(case.filtered(), **case.new).row_cov)[t]
    assert_close(row_cov, dense.blocks(dense.new)[1][t])
    assert np.trace(published) < 0.99 * np.trace(row_cov)


def test_prediction_at_the_data_rows_interpolates():
    case = make_case(N=3, p=3, M=3)
    V = case.given["V"]
    predicted = dlm.predict(case.filtered(), F=case.given["F"], J=V, V=V)
    assert_close(predicted.mean, case.Y)
    assert_close(predicted.std, 0, 1e-6)
