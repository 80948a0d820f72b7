"""A plain array goes by position, and one that was given out in another order is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmech as jm
from tests.analysis.stand_in import StandIn

pytestmark = pytest.mark.filterwarnings("ignore:.*far beyond the runs")
KEY, A, B = jax.random.key(0), jm.Uniform(0, 1), jm.Uniform(2, 3)
AB, BA = jm.Prior(a=A, b=B), jm.Prior(b=B, a=A)
EMULATOR = StandIn(jnp.zeros((1, 2)), jnp.array([[1.0, 0.0]]), ("a", "b"))


class Echo(jm.simulators.Simulator):
    prior: jm.Prior

    def run(self, x):
        return x


def propose(key, **options):
    return jm.propose(key, EMULATOR, AB, 3, candidates=16, **options)


@pytest.mark.parametrize("copy", [lambda r: r, lambda r: r + 0, np.array, lambda r: r.tolist()])
def test_equal_arrays_are_read_alike(copy):
    rows = copy(propose(KEY))
    np.testing.assert_array_equal(jm.simulate(Echo(AB), rows), rows)
    misread = lambda: jm.simulate(Echo(BA), rows)  # a mismatch that `propose` cannot see
    for call in misread, jax.jit(misread):
        with pytest.raises(ValueError, match=r"\['a', 'b'\].*\['b', 'a'\].*by_name=True"):
            call()


def test_named_proposals_go_straight_to_a_simulator_eager_or_compiled():
    run = lambda key: jm.simulate(Echo(BA), propose(key, by_name=True))
    for call in run, jax.jit(run):
        np.testing.assert_allclose(call(KEY), propose(KEY)[:, ::-1])


def test_a_history_matchs_inputs_are_not_misread():
    match = jm.history_match(KEY, EMULATOR, [0.5], BA, noise_variance=1, candidates=16)
    judge = lambda x: jm.implausibility(EMULATOR, x, [0.5], noise_variance=1)
    with pytest.raises(ValueError, match=r"match.by_name\(\)"):
        judge(match.inputs)
    np.testing.assert_allclose(judge(match.by_name()), match.implausibility)
    np.testing.assert_allclose(judge(match.inputs[:, ::-1]), match.implausibility)
