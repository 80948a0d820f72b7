import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmech import latin_hypercube, sobol
from jaxmech.priors import LogNormal, Normal, Prior, Uniform

PRIOR = Prior(c=Uniform(2, 5), a=Normal(-1, 3), b=LogNormal(-3, 0.5))
SCIPY = [stats.uniform(2, 3), stats.norm(-1, 3), stats.lognorm(0.5, scale=np.exp(-3))]


def test_maps_and_density_match_scipy():
    u = np.random.default_rng(0).uniform(size=(4, 5, 3))
    x = np.stack([law.ppf(u[..., j]) for j, law in enumerate(SCIPY)], axis=-1)
    np.testing.assert_allclose(PRIOR.from_unit(u), x, rtol=1e-10)
    np.testing.assert_allclose(PRIOR.to_unit(x), u, rtol=1e-10)
    np.testing.assert_allclose(PRIOR.to_normal(x), stats.norm.ppf(u), rtol=1e-9)
    np.testing.assert_allclose(PRIOR.from_normal(stats.norm.ppf(u)), x, rtol=1e-10)
    density = sum(law.logpdf(x[..., j]) for j, law in enumerate(SCIPY))
    np.testing.assert_allclose(PRIOR.log_density(x), density, rtol=1e-10)


def test_traced_marginals_that_share_a_formula_keep_their_columns():
    laws = [
        stats.uniform(2, 3),
        stats.gamma(3),
        stats.norm(-1, 3),
        stats.uniform(),
        stats.gamma(3, 1),
    ]
    prior = Prior(a=Uniform(2, 5), b=laws[1], c=Normal(-1, 3), d=Uniform(0, 1), e=laws[4])
    w = np.random.default_rng(0).normal(size=(4, 2, 5))
    x = np.stack([law.ppf(stats.norm.cdf(w[..., j])) for j, law in enumerate(laws)], axis=-1)
    np.testing.assert_allclose(jax.jit(lambda w: prior.from_normal(w))(w), x, rtol=1e-7)


def test_draws_follow_each_marginal():
    x = jax.jit(lambda prior, key: prior.sample(key, 2000))(PRIOR, jax.random.key(0))
    assert all(stats.kstest(x[:, j], law.cdf).pvalue > 0.01 for j, law in enumerate(SCIPY))


def test_edges_and_tails_stay_finite():
    assert np.isfinite(PRIOR.from_unit([[0, 0, 0], [1, 1, 1]])).all()
    assert np.isfinite(PRIOR.to_normal([[2, 0, 0], [5, 1e9, 1e300]])).all()
    far = jnp.array([40.0, -40.0, 40.0])
    assert np.isfinite(PRIOR.log_density(PRIOR.from_normal(far)))
    assert np.isfinite(jax.jacobian(PRIOR.from_normal)(far)).all()
    assert (PRIOR.log_density([[1, 0, 1], [3, 0, -1]]) == -np.inf).all()


def test_named_inputs_are_reordered():
    assert PRIOR.log_density({"a": 0, "b": 0.1, "c": 3})[0] == PRIOR.log_density([3, 0, 0.1])
    assert repr(PRIOR) == "Prior(c=Uniform(2, 5), a=Normal(-1, 3), b=LogNormal(-3, 0.5))"


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: Uniform(1, 1), "`low` must be below"),
        (lambda: Normal(0, 0), "`sd` must be finite and positive"),
        (lambda: LogNormal([0, 1], 1), "`mean` must be one number"),
        (lambda: Prior(), "at least one"),
        (lambda: Prior(a=(0, 1)), "prior of `a`"),
        (lambda: PRIOR.to_unit([1, 2]), "3 inputs"),
    ],
)
def test_bad_priors_are_refused(make, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        make()


@pytest.mark.parametrize(
    "law",
    [stats.beta(0.5, 3), stats.gamma(2, scale=1e-6), stats.t(3, 100, 2), stats.truncnorm(-1, 2)],
)
def test_a_scipy_distribution_keeps_its_quantiles_and_density_under_jit(law):
    prior, u = Prior(a=law), np.array([1e-6, 0.013, 0.4, 0.77, 1 - 1e-5])[:, None]
    x = jax.jit(lambda u: prior.from_unit(u))(u)
    np.testing.assert_allclose(law.cdf(x), u, rtol=1e-4)
    np.testing.assert_allclose(prior.to_unit(x), u, rtol=1e-4)
    np.testing.assert_allclose(prior.log_density(x), law.logpdf(x[:, 0]), atol=2e-3)


def test_a_constraint_holds_in_draws_designs_and_the_density():
    prior = Prior(low=Uniform(0, 1), high=Uniform(0, 1)).where(lambda high, low: low < high)
    key = jax.random.key(0)
    assert stats.kstest(prior.sample(key, 2000)[:, 1], stats.beta(2, 1).cdf).pvalue > 0.002
    low, high = latin_hypercube(key, prior, 30).T
    assert (low < high).all() and stats.kstest(low, stats.beta(1, 2).cdf).pvalue > 0.05
    np.testing.assert_array_equal(prior.log_density([[0.2, 0.5], [0.5, 0.2]]), [0, -np.inf])
    with pytest.raises(ValueError, match="independent"):
        sobol(key, lambda x: x, prior)
    with pytest.raises(TypeError, match="one boolean"):
        prior.where(lambda x: x > 0)
    with pytest.raises(TypeError, match="frozen"):
        Prior(a=stats.poisson)
