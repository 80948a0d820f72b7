"""The first cut of the search's draws, made on a sample of a large field's sites."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmech as jm
from jaxmech.calibration.mcmc import shortlist as module
from jaxmech.calibration.mcmc.modes import screen
from jaxmech.calibration.model.experiment import prepare
from jaxmech.calibration.model.problem import Problem
from jaxmech.surrogate.matching import match_inputs
from tests.calibration.reference import PRIOR, LinearEmulator, bias_covariance

POSITIONS = jnp.asarray(np.random.default_rng(1).normal(size=(1024, 2)))


class Mirrored(LinearEmulator):
    """The first input acts through its square, so that a posterior has two modes."""

    def mean(self, x):
        return super().mean(x.at[:, 0].power(2))

    def at_cells(self, cells):
        return Mirrored(self.slopes[:, cells], self.loadings[:, cells], self.inputs)


def field(times, sites):
    rng = np.random.default_rng(0)
    slopes = jnp.asarray(rng.uniform(0.5, 2, size=(times, sites, 2)) ** 3)
    model = Mirrored(slopes, 0 * slopes, jnp.array([[-9.0, -9], [9, 9]]))
    z = rng.normal(model.mean(jnp.array([[1.2, 2.0]]))[0], 0.05)
    z[2, ::7] = np.nan
    return model, z


def posed(model, z, **options):
    emulator, inputs = match_inputs(model, PRIOR, None, learning=True)
    part, _, source = prepare(jm.Experiment(model, z, **options), emulator, inputs, (0, 1), 0, True)
    return (source,), Problem(inputs, (part,), jm.RandomWalk())


def test_the_cost_is_the_gaussian_one_of_independent_sites():
    (model, z), sites = field(5, 12), np.array([0, 3, 8])
    (source,), problem = posed(model, z, noise=jm.KnownNoise(0.3))
    cost = module._cost_at_sites(source.at_cells(sites), problem.parts[0], jnp.asarray(sites))
    covariance = np.kron(bias_covariance(np.full(5, 0.3), np.eye(1)) + 0.3 * np.eye(5), np.eye(3))
    position, seen = jnp.array([0.4, -0.3]), ~np.isnan(z[:, sites]).ravel()
    residual = (z - model.mean(PRIOR.from_normal(position)[None])[0])[:, sites].ravel()[seen]
    expected = residual @ np.linalg.solve(covariance[np.ix_(seen, seen)], residual) / 2
    np.testing.assert_allclose(cost(position), expected, rtol=1e-9)


@pytest.mark.parametrize("noise", [jm.Noise(), jm.Noise(relative=True)], ids=["plain", "relative"])
def test_the_shortlist_holds_the_best_starts_both_modes_and_the_far_draws(noise):
    sources, problem = posed(*field(6, 4000), bias=None, noise=noise)
    kept = np.asarray(module.shortlist(sources, problem, POSITIONS))
    assert len(np.unique(kept, axis=0)) == 256
    expected, found = (screen(sources, problem, p)[0] for p in (POSITIONS, jnp.asarray(kept)))
    np.testing.assert_array_equal(found[:16], expected[:16])
    assert found[:16, 0].min() < -1 and found[:16, 0].max() > 1
    gaps = np.linalg.norm(np.asarray(POSITIONS)[:, None] - kept[None], axis=2)
    assert gaps.min(axis=1).max() <= 1


def test_few_sites_and_traced_calls_keep_every_draw():
    sources, problem = posed(*field(60, 400), bias=None)
    assert module.shortlist(sources, problem, POSITIONS) is POSITIONS
    sources, problem = posed(*field(6, 4000), bias=None)
    assert len(jax.jit(lambda p: module.shortlist(sources, problem, p))(POSITIONS)) == 1024
