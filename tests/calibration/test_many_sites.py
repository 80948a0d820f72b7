"""A bias over many sites, in one basis for every rho."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import jaxmech as jm
from jaxmech.calibration.decisions import Policy, Solver
from jaxmech.calibration.likelihood.spectrum import spectrum_at
from jaxmech.calibration.likelihood.steps import Steps
from jaxmech.calibration.plan import _patches
from tests.calibration.reference import (
    PRIOR,
    LinearEmulator,
    assert_moments,
    bias_covariance,
    layout_of,
)


@settings(max_examples=3)
@example(sites=230, groups=2, coarse=120)
@example(sites=30, groups=1, coarse=120)
@given(sites=st.integers(5, 250), groups=st.integers(1, 3), coarse=st.sampled_from([120, 1024]))
@pytest.mark.thorough
def test_the_basis_is_orthonormal_keeps_groups_and_has_exact_variances(sites, groups, coarse):
    rng = np.random.default_rng(sites)
    places, group = rng.random((sites, 2)), rng.permutation(np.arange(sites) % groups)
    if coarse < sites:  # one site lies alone in its group
        group[0] = groups
    bias, policy = (
        jm.Bias(rho=jm.LogNormal(1, 1)),
        Policy(most_factored_for_each_rho=0, most_factored=coarse),
    )
    layout = dataclasses.replace(
        layout_of(np.ones((1, sites), bool), group), coordinates=jnp.asarray(places)
    )
    solver = Solver(False, False, *_patches(bias, layout, policy))
    spectrum = spectrum_at(bias, layout.coordinates, solver, jnp.asarray(-0.2))
    basis, same = np.asarray(spectrum.rotate(jnp.eye(sites))), group[:, None] == group[None]
    np.testing.assert_allclose(basis.T @ basis, np.eye(sites), atol=1e-10)
    np.testing.assert_allclose(spectrum.rotate_back(jnp.eye(sites)), basis.T, atol=1e-12)
    assert not basis[~same].any()
    for position in -1.7, 0.0, 0.6:
        U = same * np.exp(-np.exp(1 + position) * cdist(places, places))
        found = spectrum.variances(jnp.asarray(position))
        np.testing.assert_allclose(found, np.diag(basis.T @ U @ basis), rtol=0.01)


@pytest.mark.slow
def test_inputs_noise_and_rho_match_quadrature_of_the_exact_model():
    rng, times, sites = np.random.default_rng(0), 14, 150
    line, t = np.arange(sites), np.arange(times)[:, None]
    slopes = np.stack([np.sin(line / 5 + t), np.cos(line / 20) * t / times], axis=-1)
    loadings = 0.005 * slopes[..., :1]
    walk = bias_covariance(np.ones(times), np.eye(1))
    correlation = lambda rho: np.exp(-rho * np.abs(line[:, None] - line[None]))
    roots = np.linalg.cholesky(walk), np.linalg.cholesky(correlation(0.1))
    drift = roots[0] @ rng.normal(size=(times, sites)) @ roots[1].T
    z = slopes @ [0.5, 1.5] + 0.1 * (drift + rng.normal(size=drift.shape))

    # The covariance is a Kronecker product plus noise, and the rest is a Gaussian regression.
    by_time, in_time = np.linalg.eigh(walk)
    design, before = np.dstack([slopes, loadings]), np.diag([1.0, 0.25, 1.0])
    logs, moments = [], []
    for w in np.linspace(-1.5, 0.2, 35):
        by_site, in_space = np.linalg.eigh(correlation(0.2 * np.exp(w)))
        scale = np.sqrt(np.outer(by_time, by_site) + 1).ravel()
        fields = np.moveaxis(np.dstack([z - slopes @ [0, 1.0], design]), 2, 0)
        white = (in_time.T @ fields @ in_space).reshape(4, -1) / scale
        for variance in np.linspace(0.008, 0.012, 41):
            gram = white @ white.T / variance
            after = np.linalg.inv(gram[1:, 1:] + before)
            mean = after @ gram[0, 1:]
            log = -(gram[0, 0] - mean @ gram[0, 1:] - np.linalg.slogdet(after)[1] + w**2) / 2
            log -= np.log(scale).sum() + (z.size / 2 + 3) * np.log(variance) + 0.02 / variance
            values = np.array([mean[0], 1 + mean[1], 0.2 * np.exp(w), variance])
            logs.append(log)
            moments.append([values, values**2 + [after[0, 0], after[1, 1], 0, 0]])
    mean, square = np.tensordot(np.exp(logs - logsumexp(logs)), moments, 1)

    emulator = LinearEmulator(*map(jnp.asarray, (slopes, loadings, [[-9, -9], [9.0, 9]])))
    bias, noise = jm.Bias(rho=jm.LogNormal(np.log(0.2), 1)), jm.Noise(2, 0.02, per_time=False)
    settings = dict(bias=bias, noise=noise, error_rank=4, sampler=jm.RandomWalk(2), search=16)
    found = jm.calibrate(jax.random.key(0), emulator, z, PRIOR, draws=2000, **settings)
    assert -1.2 < found._problem.parts[0].models[0].spectrum.centre < -0.2  # the truth's is -0.7
    draws = np.dstack([found.inputs, found.rho, found.noise_variance])
    assert_moments(draws, mean, np.sqrt(square - mean**2), tolerance=0.2)


def test_among_many_sites_the_neighbours_give_an_unobserved_bias():
    # On a line the exponential kernel is Markov, so that the neighbours are all that matters.
    bias, rng = jm.Bias(rho=0.3), np.random.default_rng(0)
    known = jnp.arange(60.0)[:, None], jnp.zeros(60, int)
    wanted = jnp.array([[7.5], [63.0], [1.0]]), jnp.array([0, 0, -1])
    given = (
        jax.random.key(0),
        jnp.asarray(rng.normal(size=(3, 60))),
        jnp.zeros(()),
        Steps(jnp.ones((3, 1))),
    )
    expected = bias.extend(*given, known, wanted)
    np.testing.assert_allclose(bias.extend(*given, known, wanted, 50), expected, atol=1e-6)
