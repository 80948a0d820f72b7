"""Driving the chains through warm-up and sampling, eagerly or inside one traced program."""

import dataclasses
import math
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.mcmc.adaptation import retune
from jaxmech.calibration.mcmc.centring import centred_on_chains
from jaxmech.calibration.mcmc.chains import Chain, Record, Stretch, Tuning, advance, place
from jaxmech.calibration.model.problem import Problem, Sources
from jaxmech.progress import progress

# Shares of the warm-up. The proposal and the emulator's error are learnt after all but the last.
_WINDOWS = (0.15, 0.25, 0.4, 0.2)
_SECONDS_BETWEEN_REPORTS = 0.3

_place = eqx.filter_jit(place)


@quick_jit
def _keys(key: PRNGKeyArray, chains: int) -> tuple[Array, Array]:
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):  # from jax.random.PRNGKey
        key = jax.random.wrap_key_data(key)
    keys = jax.random.split(key, chains + 1)
    return keys[1:], keys[0]


def chain_mesh(mesh: Mesh | None, chains: int) -> Mesh | None:
    """The devices of `mesh` along one axis, for the chains."""
    if mesh is None:
        return None
    if chains % mesh.size:
        raise ValueError(
            f"`chains` is {chains}, which the {mesh.size} devices of `mesh` cannot share evenly. "
            f"Use a multiple of {mesh.size}."
        )
    return Mesh(mesh.devices.reshape(-1), ("chains",))


def run(
    key: PRNGKeyArray,
    sources: Sources,
    problem: Problem,
    chains: Chain,
    tuning: Tuning,
    *,
    warmup: int,
    sweeps: int,
    kept: int,
    mesh: Mesh | None,
    show_progress: bool | None,
) -> tuple[Problem, Chain, Tuning, Record]:
    """Warm up for about `warmup` iterations, then record `sweeps` sweeps."""
    steps = problem.sampler.steps
    lengths = [math.ceil(share * warmup / steps) for share in _WINDOWS if warmup] + [sweeps]
    record = Record.empty(problem, chains, max(lengths), kept)
    # One key serves each estimate of the emulator's error, so that the posterior stays put.
    keys, error_key = _keys(key, len(chains.position))
    if mesh is not None:
        keys, chains, record = _place((keys, chains, record), mesh, "chains")

    def advance_by(phase, state, start, stop, length):
        keys, chains, tuning, record = state
        numbers = start, stop, length, phase < len(lengths) - 1
        stretch = Stretch(*(jnp.asarray(number, int) for number in numbers))
        keys, chains, record = advance(
            (keys, sources, problem, tuning, chains, stretch, mesh), record
        )
        return keys, chains, tuning, record

    def learn(state, length):
        keys, chains, tuning, record = state
        seen = record.positions, jnp.asarray(length, int)
        return keys, *retune(error_key, sources, problem, chains, tuning, *seen), record

    def traced_phase(phase, state):
        length = jnp.array(lengths)[phase]
        state = advance_by(phase, state, 0, length, length)
        learns = phase < len(lengths) - 2
        return jax.lax.cond(learns, lambda s: learn(s, length), lambda s: s, state)

    state: Any = keys, chains, tuning, record
    if checks.is_traced(key, sources, problem, chains):
        state = jax.lax.fori_loop(0, len(lengths), traced_phase, state)
    else:
        with progress(sum(lengths) * steps, "Calibrating", show_progress) as bar:
            piece = 1 if problem.is_large else 8
            for phase, length in enumerate(lengths):
                done = 0
                while done < length:
                    stop, began = min(done + piece, length), time.perf_counter()
                    state = jax.block_until_ready(advance_by(phase, state, done, stop, length))
                    bar.update((stop - done) * steps)
                    # Processes that share a mesh must agree on the pieces, whatever their clocks.
                    rate = (stop - done) / (time.perf_counter() - began)
                    piece = 100 if mesh else math.ceil(rate * _SECONDS_BETWEEN_REPORTS)
                    done = stop
                if phase < len(lengths) - 2:
                    state = learn(state, length)
                    problem = centred_on_chains(problem, state[1]) if phase else problem
                if phase == len(lengths) - 3 and problem.is_large:
                    seen = np.asarray(checks.gathered(state[3].positions))[:, :length]
                    problem = dataclasses.replace(problem, sampler=problem.sampler.hastened(seen))
    return problem, *(state[1:] if mesh is None else _place(state[1:], mesh))


def kept_sweeps(sweeps: int, kept: int) -> np.ndarray:
    """The sweep that is the last to write into each slot for fields."""
    return -(-np.arange(1, kept + 1) * sweeps // kept) - 1
