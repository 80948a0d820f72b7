"""Each distribution against SciPy, quadrature and its own draws."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxmech import distributions, dlm
from jaxmech.distributions import student
from tests.dlm.dense import assert_close, log_marginal, random_cov

KEY = jax.random.key(0)


def parameters(p, S):
    rng = np.random.default_rng(p + 10 * S)
    return rng.normal(size=(p, S)), random_cov(rng, p), random_cov(rng, S), rng


@settings(max_examples=2)
@given(st.integers(1, 4), st.integers(1, 4))
def test_log_densities_match_scipy(p, S):
    m, M, D, rng = parameters(p, S)
    x, Sigma, n = rng.normal(size=(p, S)), random_cov(rng, S), S + 0.5

    @jax.jit
    def densities(m, M, D):
        return (
            distributions.MatrixNormal(m, M, D).log_density(x),
            distributions.InverseWishart(n, D).log_density(Sigma),
            distributions.MNIW(m, M, n, D).log_density((x, Sigma)),
            distributions.MNIG(m, M, n, 1.5, D).log_density((x, 0.7)),
            distributions.HyperT(m, M, n, D).log_density(x),  # det(M) has the exponent -S / 2
            distributions.ScalarHyperT(m, M, n, 1.5, D).log_density(x),
        )

    normal = lambda columns: stats.matrix_normal(m, M, columns).logpdf(x)
    wishart = stats.invwishart(n, D).logpdf(Sigma)
    expected = (
        normal(D),
        wishart,
        normal(Sigma) + wishart,
        normal(0.7 * D) + stats.invgamma(n, scale=1.5).logpdf(0.7),
        log_marginal(dlm.InverseWishart(n, D), x - m, M),
        stats.multivariate_t(m.ravel(), np.kron(M, D) * 1.5 / n, df=2 * n).logpdf(x.ravel()),
    )
    assert_close(densities(m, M, D), expected)


def test_the_hyper_t_is_the_joint_density_integrated_over_the_variance():
    m, M, D, rng = parameters(3, 1)
    x = rng.normal(size=(3, 1))
    prior = stats.invgamma(2, scale=D[0, 0] / 2)
    joint = lambda s: stats.multivariate_normal(m[:, 0], s * M).pdf(x[:, 0]) * prior.pdf(s)
    area = integrate.quad(joint, 0, np.inf, epsabs=0)[0]
    assert_close(distributions.HyperT(m, M, 4, D).log_density(x), np.log(area), 1e-7)


M0, ROWS, COLUMNS, _ = parameters(2, 3)
LAWS = {
    "MatrixNormal": distributions.MatrixNormal(M0, ROWS, COLUMNS),
    "InverseWishart": distributions.InverseWishart(20, COLUMNS),
    "MNIW": distributions.MNIW(M0, ROWS, 20, COLUMNS),
    "MNIG": distributions.MNIG(M0, ROWS, 12, 3.0, COLUMNS),
    "HyperT": distributions.HyperT(M0, ROWS, 12, COLUMNS),
    "ScalarHyperT": distributions.ScalarHyperT(M0, ROWS, 6, 3.0, COLUMNS),
}


@pytest.mark.parametrize("name", LAWS)
def test_draws_have_the_stated_moments(name):
    law = LAWS[name]
    draws = law.sample(KEY, 40_000)
    moments = eqx.filter_jit(lambda: (law.mean(), law.variance()))()
    for x, mean, variance in zip(*map(jax.tree.leaves, (draws, *moments)), strict=True):
        x = np.asarray(x)
        assert (abs(x.mean(axis=0) - mean) < 5 * np.sqrt(variance / 40_000)).all()
        np.testing.assert_allclose(x.var(axis=0), variance, rtol=0.08)
    assert jax.eval_shape(law.log_density, draws).shape == (40_000,)


def test_inverse_wishart_moments_match_scipy():
    reference = stats.invwishart(20, COLUMNS)
    assert_close(LAWS["InverseWishart"].mean(), reference.mean())
    assert_close(LAWS["InverseWishart"].variance(), reference.var())


def test_an_entry_of_the_hyper_t_has_squared_scale_m_ii_d_jj_over_its_dof():
    draws, dof = np.asarray(LAWS["HyperT"].sample(KEY, 40_000)), 12 - 3 + 1
    law = stats.t(dof, M0[1, 2], np.sqrt(ROWS[1, 1] * COLUMNS[2, 2] / dof))
    published = stats.t(dof, M0[1, 2], np.sqrt(ROWS[1, 1] * COLUMNS[2, 2] / 12))
    assert stats.kstest(draws[:, 1, 2], law.cdf).pvalue > 0.01
    assert stats.kstest(draws[:, 1, 2], published.cdf).pvalue < 1e-6


def test_matrix_normal_draws_have_the_kronecker_covariance():
    draws = np.asarray(LAWS["MatrixNormal"].sample(KEY, 40_000)).reshape(-1, 6)
    expected = np.kron(ROWS, COLUMNS)
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.03 * expected.max())


@pytest.mark.parametrize("level", [0.1, 0.95, 0.9999])
def test_student_quantiles_match_scipy(level):
    dof = np.array([0.5, 1, 2.5, 30, 299, 301, 1e6, np.inf])
    assert_close(student.half_width(level, jnp.asarray(dof)), stats.t.ppf(0.5 + level / 2, dof))


def test_values_outside_the_support_and_moments_that_do_not_exist():
    assert LAWS["InverseWishart"].log_density(-np.eye(3)) == -np.inf
    assert LAWS["MNIG"].log_density((M0, -1.0)) == -np.inf
    assert np.isposinf(distributions.InverseWishart(3.5, COLUMNS).mean()).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: distributions.MatrixNormal(M0.T, ROWS, COLUMNS), r"`m` must have shape \(2, 3\)"),
        (lambda: distributions.MNIW(M0, -ROWS, 5, COLUMNS), "`M` is not positive definite"),
        (lambda: distributions.HyperT(M0, ROWS, 2, COLUMNS), "`n` must be greater than 2"),
        (lambda: LAWS["HyperT"].log_density(M0.T), r"must end in the shape \(2, 3\)"),
        (lambda: student.half_width(95, jnp.ones(())), "`level` must lie between 0 and 1"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
