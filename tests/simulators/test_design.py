import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from jaxmech.priors import LogNormal, Prior
from jaxmech.simulators.design import latin_hypercube


def prior_of(d):
    return Prior(**{f"x{j}": LogNormal(j, 0.5) for j in range(d)})


@settings(max_examples=2)
@given(st.integers(1, 12), st.integers(1, 4))
@example(7, 3)
def test_each_slice_of_each_input_is_used_once(n, d):
    prior = prior_of(d)
    slices = np.floor(n * prior.to_unit(latin_hypercube(jax.random.key(0), prior, n)))
    assert (np.sort(slices, axis=0) == np.arange(n)[:, None]).all()


def test_batched_designs_beat_the_best_of_a_thousand_random_hypercubes():
    prior, keys = prior_of(4), jax.random.split(jax.random.key(0), 2)
    designs = jax.jit(jax.vmap(lambda key: latin_hypercube(key, prior, 30)))(keys)
    sampler = qmc.LatinHypercube(4, scramble=False, rng=0)
    best = max(pdist(sampler.random(30)).min() for _ in range(1000))
    assert all(pdist(prior.to_unit(design)).min() > 1.2 * best for design in designs)
    assert not np.allclose(designs[0], designs[1])
    np.testing.assert_allclose(designs[0], latin_hypercube(keys[0], prior, 30))


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="prior"):
        latin_hypercube(jax.random.key(0), 4, 10)
    with pytest.raises(ValueError, match="`n` must be at least 1"):
        latin_hypercube(jax.random.key(0), prior_of(1), 0)
