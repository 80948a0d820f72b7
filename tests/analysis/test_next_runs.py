import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from jaxmech.analysis import history_match, propose
from jaxmech.checks import JaxmechWarning
from jaxmech.priors import Normal, Prior, Uniform
from tests.analysis.stand_in import StandIn

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*far beyond the runs"
)  # as the stand-in is meant to be
KEY = jax.random.key(0)
PRIOR = Prior(a=Uniform(0, 2), b=Uniform(0, 1))
LEFT_HALF = jnp.asarray(np.random.default_rng(0).uniform(size=(20, 2)))
EMULATOR = StandIn(LEFT_HALF, jnp.array([[0.0, 30.0]]))


def test_a_batch_is_spread_over_what_is_unknown_and_beats_random_batches():
    x = propose(KEY, EMULATOR, PRIOR, 6, candidates=300)
    assert (x[:, 0] > 1).all() and pdist(x).min() > 0.25
    test = PRIOR.sample(jax.random.key(1), 300)
    left = jax.jit(lambda x: EMULATOR.update(x).uncertainty(test).mean())
    assert left(x) < min(left(batch) for batch in test.reshape(-1, 6, 2))
    traced = jax.jit(lambda key: propose(key, EMULATOR, PRIOR, 6, candidates=300))(KEY)
    np.testing.assert_allclose(traced, x)


def test_a_batch_does_not_pile_up_in_the_tails():
    prior = Prior(a=Normal(0.5, 0.6), b=Normal(0.5, 0.6))
    radius = np.linalg.norm(prior.to_normal(propose(KEY, EMULATOR, prior, 6)), axis=1)
    assert radius.max() < 2.5  # 4% of the candidates lie beyond, all as unsure as can be


def test_proposals_come_from_the_draws_given_and_never_repeat():
    draws = np.repeat(np.column_stack([np.linspace(1.5, 1.501, 6), np.full(6, 0.3)]), 50, axis=0)
    np.testing.assert_array_equal(np.sort(propose(KEY, EMULATOR, draws, 6), axis=0), draws[::50])
    with pytest.raises(ValueError, match="only 6 distinct"):
        propose(KEY, EMULATOR, draws, 7)


def test_over_a_history_match_in_the_emulators_order():
    emulator = StandIn(LEFT_HALF, jnp.array([[0.0, 30.0]]), ("b", "a"))
    match = history_match(KEY, emulator, [45], PRIOR, noise_variance=1)
    with pytest.warns(JaxmechWarning, match="in the emulator's order"):
        x = propose(KEY, emulator, match, 6, candidates=300)
    assert (np.abs(x[:, 1] - 1.5) < 0.15).all() and np.ptp(x[:, 0]) > 0.5
