"""Driving the chains through warm-up and sampling."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.inference.adaptation import retune
from jaxmech.calibration.inference.centring import centred_on_chains
from jaxmech.calibration.inference.chains import (
    Record,
    Running,
    Setting,
    Tuning,
    place,
    shared_bases,
)
from jaxmech.calibration.inference.conditional import Chain
from jaxmech.calibration.inference.problem import Problem, Sources
from jaxmech.calibration.inference.runners import Runner

# Shares of the warm-up. The proposals are learnt after all but the last.
_WINDOWS = (0.15, 0.25, 0.4, 0.2)

_LEAST_ROOM = 500  # sweeps in a record, so that shorter runs share the default's program
_place = eqx.filter_jit(place)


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


@quick_jit
def _begin(key: PRNGKeyArray, problem: Problem, chains: Chain, sweeps: int, kept: int) -> Running:
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):  # from jax.random.PRNGKey
        key = jax.random.wrap_key_data(key)
    keys = jax.random.split(key, len(chains.position))
    return Running(keys, chains, Record.empty(problem, chains, sweeps, kept))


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
    runner: Runner,
    particles: Chain | None,
) -> tuple[Problem, Chain, Tuning, Record]:
    """Warm up for at least `warmup` iterations, then record `sweeps` sweeps."""
    lengths = [math.ceil(share * warmup / problem.sampler.steps) for share in _WINDOWS if warmup]
    lengths, last = [*lengths, sweeps], len(lengths)
    running = _begin(key, problem, chains, max(*lengths, _LEAST_ROOM), kept)

    def phase(state: tuple, row: Array | np.ndarray) -> tuple:
        (problem, tuning, running), (number, length) = state, row
        own = dataclasses.replace(tuning, curved=runner.unless_zero(tuning.curved))
        setting = Setting(sources, problem, own, shared_bases(problem), particles, mesh)
        running = runner.sweep(setting, running, length, number < last)

        def learn(state: tuple) -> tuple:
            seen = running.record.positions, jnp.asarray(length, int)
            chains, learnt = retune(sources, problem, running.chains, tuning, *seen)
            centre = lambda problem: centred_on_chains(problem, chains, runner)
            return runner.when(number > 0, centre, problem), learnt, chains

        learnt = problem, tuning, running.chains
        *shared, chains = runner.when(number < last - 1, learn, learnt)
        return *shared, running._replace(chains=chains)

    running = running if mesh is None else _place(running, mesh, "chains")
    phases = np.array(list(enumerate(lengths)))
    problem, tuning, running = runner.each(phase, (problem, tuning, running), phases)
    ended = running.chains, tuning, running.record
    chains, tuning, record = ended if mesh is None else _place(ended, mesh)
    return problem, chains, tuning, record


def kept_sweeps(sweeps: int, kept: int) -> np.ndarray:
    """The sweep that is the last to write into each slot for fields."""
    return -(-np.arange(1, kept + 1) * sweeps // kept) - 1
