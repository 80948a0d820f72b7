"""In a large field, a sample of the sites rules out most of the search's draws at little cost."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import loop_jit
from jaxmech.calibration.mcmc.modes import profiled, spread_out, with_prior
from jaxmech.calibration.model.kalman import SpectralWalk
from jaxmech.calibration.model.problem import Part, Problem, Sources, flat_mean, map_in_batches
from jaxmech.surrogate.base import AbstractEmulator

_SITES = 256
_LEAST_SAVING = 4  # in entries
_BEST, _APART = 192, 64


def _sampled_sites(part: Part) -> np.ndarray:
    """Every group has its share, however few its sites."""
    group = np.asarray(part.models[0].sheet.group)
    own = [np.flatnonzero(group == number) for number in np.unique(group)]
    return np.concatenate([s[spread_subset(len(s), max(_SITES // len(own), 1))] for s in own])


def _cost_at_sites(source: AbstractEmulator, part: Part, sites: Array) -> Callable[[Array], Array]:
    """The search's cost with the sites' biases independent, since they lie far apart."""
    model, sheet = part.models[0], part.models[0].sheet
    noise, group = model.noise.first(sheet), sheet.group[sites]
    data, observed, variances, link = jax.tree.map(
        lambda entries: entries[:, sites],
        (part.data, sheet.observed, model.noise.variances(noise, sheet), part.link),
    )
    walk = SpectralWalk.independent(len(sites))
    gains = walk.gains(model.steps(noise.variance)[:, group], variances, observed)[0]

    def cost(position: Array) -> Array:
        mean = link.forward(flat_mean(source, part.arguments(position)))
        white = walk.whiten(gains, jnp.where(observed, data - mean, 0))
        sums = (
            jax.ops.segment_sum(v.sum(axis=0), group, sheet.groups) for v in (observed, white**2)
        )
        return profiled(*model.noise.profile(noise), *sums)[0]

    return cost


@loop_jit
def _best(sources: Sources, problem: Problem, sites: list[Array], positions: Array) -> Array:
    costs = list(map(_cost_at_sites, sources, problem.parts, sites))

    def total(position: Array) -> Array:
        return with_prior(problem, position, jnp.stack([cost(position) for cost in costs]).sum())

    ranked = positions[jnp.argsort(map_in_batches(total, positions, problem.size // _LEAST_SAVING))]
    # A mode in which the emulator is unsure ranks low, so each region of the prior keeps its best.
    apart = spread_out(ranked[_BEST:], jnp.ones(_APART))[0]
    return jnp.vstack([ranked[:_BEST], ranked[_BEST + apart]])


def shortlist(
    sources: Sources, problem: Problem, positions: Float[Array, "draws p"]
) -> Float[Array, "kept p"]:
    """The draws that are worth judging on all the data."""
    if not problem.is_large or len(positions) <= 2 * (_BEST + _APART):
        return positions
    scattered = any(part.models[0].sheet.site is not None for part in problem.parts)
    # A user's function computes every cell, whichever are asked for.
    if scattered or any(s._is_exact for s in sources) or checks.is_traced(sources, problem):
        return positions
    sites = list(map(_sampled_sites, problem.parts))
    entries = sum(len(part.data) * len(own) for part, own in zip(problem.parts, sites, strict=True))
    if _LEAST_SAVING * entries > problem.size:
        return positions
    thinned = tuple(source.at_cells(own) for source, own in zip(sources, sites, strict=True))
    return _best(thinned, problem, jax.device_put(sites), positions)
