"""Discrete inputs, copulas and priors from draws, against SciPy and enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmech as jm

KEY, TIME = jax.random.key(0), np.linspace(0.5, 8, 12)
LISTED = stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.5, 0.3]))


@pytest.mark.parametrize(
    "law", [stats.randint(1, 6), stats.poisson(3), LISTED, stats.Binomial(n=9, p=0.3)]
)
def test_a_discrete_marginal_is_scipys(law):
    prior, u = jm.Prior(n=law), np.linspace(0.013, 0.987, 41)
    x = prior.from_unit(u[:, None])
    np.testing.assert_array_equal(
        x[:, 0], getattr(law, "ppf", None)(u) if hasattr(law, "ppf") else law.icdf(u)
    )
    np.testing.assert_allclose(prior.log_density(x), law.logpmf(np.asarray(x[:, 0])))
    np.testing.assert_array_equal(prior.from_normal(prior.to_normal(x)), x)
    assert np.isneginf(prior.log_density(x + 0.25)).all()


def test_a_named_design_has_each_whole_number_equally_often():
    prior = jm.Prior(rate=jm.Uniform(0, 1), tanks=stats.randint(1, 6))
    design = jm.latin_hypercube(KEY, prior, 30, by_name=True)
    np.testing.assert_array_equal(np.sort(design["tanks"]), np.repeat(np.arange(1, 6), 6))
    np.testing.assert_array_equal(
        jm.simulate(lambda x: x, design), jm.latin_hypercube(KEY, prior, 30)
    )


@given(st.floats(-0.9, 0.9))
def test_normal_marginals_under_a_copula_are_a_multivariate_normal(rho):
    matrix = pd.DataFrame([[1, rho], [rho, 1]], ["c", "a"], ["c", "a"])
    prior = jm.Prior(a=jm.Normal(1, 2), b=jm.Normal(0, 1), c=jm.Normal(-1, 3)).correlated(matrix)
    law = stats.multivariate_normal([1, 0, -1], [[4, 0, 6 * rho], [0, 1, 0], [6 * rho, 0, 9]])
    x = prior.sample(KEY, 5000)
    np.testing.assert_allclose(prior.log_density(x), law.logpdf(x))
    np.testing.assert_allclose(np.cov(x.T), law.cov, atol=0.5)
    np.testing.assert_allclose(prior.from_unit(prior.to_unit(x)), x, atol=1e-8)
    design = jm.latin_hypercube(KEY, prior, 60)
    np.testing.assert_allclose(
        np.sort(design[:, 2]), stats.norm(-1, 3).ppf(np.arange(0.5, 60) / 60)
    )
    assert abs(np.corrcoef(design.T)[0, 2] - rho) < 0.15


def test_bad_copulas_and_sobol_are_refused():
    prior = jm.Prior(a=jm.Normal(0, 1), b=jm.Normal(0, 1))
    for matrix, cause in [
        (np.eye(3), "has shape"),
        (2 * np.eye(2), "ones on"),
        ([[1, 2], [2, 1]], "positive"),
    ]:
        with pytest.raises(ValueError, match=cause):
            prior.correlated(matrix)
    with pytest.raises(ValueError, match="correlated.*only for independent"):
        jm.sobol(KEY, lambda x: x, prior.correlated([[1, 0.5], [0.5, 1]]))


def test_a_prior_from_draws_has_their_law(tmp_path):
    w = np.random.default_rng(0).multivariate_normal([0, 0, 0], 0.6 + 0.4 * np.eye(3), 4000)
    table = pd.DataFrame({"a": np.exp(w[:, 0]), "b": w[:, 1], "n": np.round(w[:, 2]), "held": 2.0})
    jm.save(tmp_path / "prior.npz", jm.Prior.from_draws(table))
    prior = jm.load(tmp_path / "prior.npz")
    x = np.asarray(prior.sample(KEY, 4000))
    assert prior.names == ("a", "b", "n") and x[:, 0].min() > 0 and not (x[:, 2] % 1).any()
    assert max(stats.ks_2samp(x[:, j], table.iloc[:, j]).statistic for j in range(3)) < 0.04
    np.testing.assert_allclose(
        stats.spearmanr(x).statistic, table.iloc[:, :3].corr("spearman"), atol=0.06
    )
    with pytest.warns(jm.JaxmechWarning, match="along a curve"):
        jm.Prior.from_draws({"a": w[:, 0], "b": w[:, 0] ** 2 + 0.1 * w[:, 1]})


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [jm.RandomWalk(), jm.SMC()], ids=["walk", "SMC"])
@pytest.mark.parametrize("most", [9, 200])
def test_the_posterior_of_a_count_whose_values_each_need_another_rate(sampler, most):
    """A cascade of tanks: the data fix the delay, n / rate, far better than either."""

    def cascade(x):
        return jax.scipy.stats.norm.cdf(TIME, x[1] / x[0] / scale, (x[1] / scale) ** 0.5 / x[0])

    scale, sd = most / 9, 0.03
    prior = jm.Prior(rate=jm.Uniform(0.2, 3), tanks=stats.randint(1, most))
    z = np.random.default_rng(0).normal(cascade([1.2, round(4 * scale)]), sd)
    grid = np.stack(np.meshgrid(np.linspace(0.2, 3, 1500), np.arange(1, most)), -1).reshape(-1, 2)
    weights = np.exp(-np.sum((np.asarray(jax.vmap(cascade)(grid)) - z) ** 2, axis=1) / (2 * sd**2))
    model = {"bias": None, "noise": jm.KnownNoise(sd**2), "sampler": sampler}
    draws = jm.calibrate(KEY, cascade, z, prior, **model).inputs.reshape(-1, 2)
    for edge in np.arange(1, most):
        assert (
            abs(np.mean(draws[:, 1] <= edge) - np.average(grid[:, 1] <= edge, weights=weights))
            < 0.06
        )


@pytest.mark.slow
def test_one_studys_posterior_is_the_next_ones_prior_and_a_held_input_informs_the_rest():
    terms = np.column_stack([np.ones(12), TIME, np.sqrt(TIME)])
    line, model = lambda x: jnp.asarray(terms) @ x, {"bias": None, "noise": jm.KnownNoise(0.25)}
    first, second = np.random.default_rng(0).normal(terms @ [0.5, 0.2, -0.3], 0.5, (2, 12))
    prior = jm.Prior(**dict.fromkeys("abc", jm.Normal(0, 1)))
    learnt = jm.Prior.from_draws(jm.calibrate(KEY, line, first, prior, **model))
    precision, pull = np.eye(3) + 8 * terms.T @ terms, 4 * terms.T @ (first + second)
    experiment = jm.Experiment(line, second, fixed={"a": 0.0}, **model)
    for posterior, free in [
        (jm.calibrate(KEY, line, second, learnt, **model), slice(None)),
        (jm.calibrate_jointly(KEY, [experiment], learnt), slice(1, None)),
    ]:
        covariance, draws = np.linalg.inv(precision[free, free]), posterior.inputs[..., free]
        sd = np.sqrt(np.diag(covariance))
        np.testing.assert_allclose(
            (draws.mean(axis=(0, 1)) - covariance @ pull[free]) / sd, 0, atol=0.2
        )
        np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.12)
