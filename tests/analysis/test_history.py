import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmech.analysis import history_match, implausibility
from jaxmech.checks import JaxmechWarning
from jaxmech.priors import Prior, Uniform
from tests.analysis.stand_in import StandIn

pytestmark = pytest.mark.filterwarnings("ignore:.*far beyond the runs")  # the stand-in has one run
KEY, RNG = jax.random.key(0), np.random.default_rng(0)
EMULATOR = StandIn(jnp.zeros((1, 2)), jnp.asarray(RNG.normal(size=(4, 2, 3, 2))))
PRIOR = Prior(a=Uniform(-1, 1), b=Uniform(-1, 1))
X, Z = RNG.normal(size=(7, 2)), RNG.normal(size=(4, 2, 3))
Z[:, 0, 1], Z[2, 1] = np.nan, np.nan


@pytest.mark.parametrize("quantile", [None, 1.0])
def test_implausibility_follows_its_formula_with_values_missing(quantile):
    noise = np.array([0.1, 0.2, 0.3, 0.4])[:, None, None]
    prediction = EMULATOR.predict(X)
    total = np.asarray(prediction.std) ** 2 + noise + 0.5
    distance = (np.abs(Z - np.asarray(prediction.mean)) / np.sqrt(total))[:, ~np.isnan(Z)]
    expected = distance.max(axis=1) if quantile else np.sqrt((distance**2).mean(axis=1))

    def judge(z):
        variances = {"noise_variance": noise, "discrepancy_variance": 0.5}
        return implausibility(EMULATOR, X, z, quantile=quantile, **variances)

    np.testing.assert_allclose(judge(Z), expected, rtol=1e-10)
    np.testing.assert_allclose(jax.jit(judge)(Z), expected, rtol=1e-10)
    filled = np.nan_to_num(Z, nan=-9999)
    np.testing.assert_allclose(jax.jit(judge)(filled), expected, rtol=1e-10)
    np.testing.assert_allclose(jax.vmap(judge)(filled[None])[0], expected, rtol=1e-10)


def test_share_and_draws_match_a_known_region():
    # Far from its one run the error variance is 1, so 30 b is within 3 * 2 of 6 for b in [0, 0.4].
    emulator = StandIn(jnp.full((1, 2), 99.0), jnp.array([[30.0, 0.0]]), ("b", "a"))
    match = history_match(KEY, emulator, [6], PRIOR, noise_variance=3)
    assert abs(match.share - 0.2) < 3 * match.share_error < 0.02
    assert stats.kstest(match.inputs[:, 1], stats.uniform(0, 0.4).cdf).pvalue > 0.01
    assert stats.kstest(match.inputs[:, 0], stats.uniform(-1, 2).cdf).pvalue > 0.01
    assert f"{match.share:.2%}" in repr(match)


def test_ruling_everything_out_warns():
    with pytest.warns(JaxmechWarning, match="All 128 candidates.*discrepancy_variance"):
        match = history_match(KEY, EMULATOR, Z + 99, PRIOR, noise_variance=1, candidates=128)
    assert match.inputs.shape == (0, 2) and "0.00%" in repr(match)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"z": Z[1:]}, "`z` has shape"),
        ({"z": Z * np.nan}, "nothing is observed"),
        ({"z": Z * np.inf}, "`z` holds inf"),
        ({"noise_variance": -1}, "`noise_variance` must be given, finite"),
        ({"noise_variance": np.ones(4)}, r"give shape \(4, 1, 1\)"),
        ({"quantile": 95.0}, "`quantile`"),
        ({"threshold": 0}, "`threshold`"),
        ({"prior": Prior(a=Uniform(0, 1))}, "`prior` has 1 inputs"),
    ],
)
def test_bad_arguments_are_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        history_match(KEY, EMULATOR, **{"z": Z, "prior": PRIOR, "noise_variance": 1} | change)
