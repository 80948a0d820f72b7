"""Learning a simulator's inputs from field data."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmech import checks
from jaxmech.calibration.mcmc.adaptation import error_paths, start
from jaxmech.calibration.mcmc.driver import chain_mesh
from jaxmech.calibration.mcmc.kernels import AbstractSampler, RandomWalk
from jaxmech.calibration.model.bias import Bias
from jaxmech.calibration.model.noise import Noise
from jaxmech.calibration.model.observations import read_data, residual_models
from jaxmech.calibration.model.problem import Problem
from jaxmech.calibration.results.diagnostics import warn_of_doubts
from jaxmech.calibration.results.draws import default_keep, draw, require_room
from jaxmech.calibration.results.posterior import Posterior
from jaxmech.emulator.base import EmulatorLike
from jaxmech.emulator.matching import match_inputs


def calibrate(
    key: checks.KeyLike,
    emulator: EmulatorLike,
    z: Any,
    prior: Any,
    *,
    chains: int = 4,
    draws: int = 5000,
    warmup: int = 1000,
    bias: Any = Bias(),
    noise: Any = Noise(),
    fixed: Any = None,
    coordinates: Any = None,
    sampler: Any = RandomWalk(),
    search: int = 2048,
    error_rank: int = 32,
    keep: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior of the inputs under z = emulator(inputs) + bias + noise.

    The emulator's own error is carried along, and the field data do not change the emulator. Under
    `jit` or `vmap` there are no checks of values, no warnings and no progress bar.

    Args:
        key: a JAX random key.
        emulator: the result of `fit`, or a JAX function from the inputs (d,) to (T, *space).
        z: field data of shape (T, *space), NaN where not observed. Index 0 is the initial state;
            where it only repeats a start that every run shares, it is not taken as a measurement.
        prior: a `Prior`, matched to the emulator's inputs by name, or by order if they have none.
        chains: the number of chains.
        draws: draws from each chain, after warm-up.
        warmup: iterations of each chain that adapt the sampler and are thrown away.
        bias: a `Bias`, or None for no discrepancy between simulator and field.
        noise: a `Noise` to learn its variance, or a `KnownNoise`.
        fixed: inputs to hold, as in `{"rate": 0.5}`.
        coordinates: where the locations of `z` are, one row each. With an emulator, `z` is then
            (T, sensors), and a sensor between cells needs an emulator with a spatial kernel.
        sampler: `RandomWalk()` or `NUTS()`.
        search: draws from the prior in the search for the chains' starting points.
        error_rank: patterns over time and space that the emulator's error keeps; the rest of it
            counts as independent. Zero ignores that error.
        keep: draws of the field and the bias that each chain stores. By default 100, or as many
            as fit in 64 MB.
        mesh: devices over which to split the chains.
        progress: whether to show a bar. By default, in a terminal or a notebook.
    """
    checks.require_float64("calibrate")
    checks.require_key(key)
    chains, draws = checks.require_count(chains, "chains"), checks.require_count(draws, "draws")
    warmup = checks.require_count(warmup, "warmup", 0)
    search = checks.require_count(search, "search")
    error_rank = checks.require_count(error_rank, "error_rank", 0)
    mesh = chain_mesh(mesh, chains)
    if not isinstance(sampler, AbstractSampler):
        raise TypeError(f"`sampler` must be RandomWalk() or NUTS(), but is {sampler!r}.")

    emulator, inputs = match_inputs(emulator, prior, fixed, learning=True)
    inputs.warn_if_reordered("posterior.inputs", "posterior.by_name()")
    data, labels, sites = read_data(emulator, z, coordinates)
    keep = default_keep(chains, data.size) if keep is None else checks.require_count(keep, "keep")
    source = sites.source(emulator, sites.used)
    observations, models = residual_models(source, inputs, data, sites, bias, noise)
    entries = observations.size
    error_rank = min(error_rank, 2 * entries, error_paths(entries) // 2) * (not emulator._is_exact)
    problem = Problem(inputs, observations, models, sampler, error_rank)
    require_room(problem, sites, chains, draws, min(keep, draws))

    key_start, key_draw = jax.random.split(key)
    state = start(key_start, source, problem, chains, search)
    eager = not checks.is_traced(state)
    if eager and np.isnan(state[1].mode_shares[0]):
        raise ValueError(
            f"`emulator` gave NaN or inf where `z` is observed, at all {search} prior draws. "
            "Check that the prior covers inputs at which it works."
        )
    drawn, state = draw(
        key_draw,
        emulator,
        source,
        problem,
        sites,
        state,
        warmup=warmup,
        draws=draws,
        keep=keep,
        mesh=mesh,
        show_progress=progress,
    )
    posterior = Posterior(data, labels, drawn, problem, sites, state, keep)
    if eager:
        warn_of_doubts(emulator, inputs, drawn, state, posterior.summary())
    return posterior
