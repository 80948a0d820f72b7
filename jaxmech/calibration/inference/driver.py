"""Driving the chains through warm-up and sampling."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxmech import checks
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
_WARM_RHAT, _WARM_RHAT_OF_DENSITY, _FEWEST_JUDGED = 1.03, 1.15, 100  # the last in draws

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


def _agree(record: Record, sweeps: int) -> bool:
    """Whether the chains' halves do, in the inputs and the log density. NumPy compiles nothing."""
    positions, statistics = map(checks.gathered, (record.positions, record.statistics))
    draws = np.concatenate([positions, np.asarray(statistics)[..., :1]], axis=3)
    halves = draws[:, : sweeps - sweeps % 2].reshape(2 * len(draws), -1, draws.shape[3])
    if halves.shape[1] < _FEWEST_JUDGED:
        return False
    between, within = halves.mean(axis=1).var(axis=0, ddof=1), halves.var(axis=1).mean(axis=0)
    most = np.append(np.full(positions.shape[3], _WARM_RHAT), _WARM_RHAT_OF_DENSITY)
    return bool(np.all(between + within < most**2 * within))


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
    until_mixed: bool,
) -> tuple[Problem, Chain, Tuning, Record]:
    """Warm up for `warmup` iterations or, eagerly, `until_mixed`; then record `sweeps` sweeps."""
    lengths = [math.ceil(share * warmup / problem.sampler.steps) for share in _WINDOWS if warmup]
    lengths, last = [*lengths, sweeps], len(lengths)
    running = _begin(key, problem, chains, max(*lengths, _LEAST_ROOM), kept)

    def phase(state: tuple, row: Array | np.ndarray) -> tuple:
        (problem, tuning, running, is_warm), (number, length) = state, row
        if is_warm and number < last:
            return state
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
        is_warm = bool(until_mixed and 0 < number < last and _agree(running.record, int(length)))
        return *shared, running._replace(chains=chains), is_warm

    running = running if mesh is None else _place(running, mesh, "chains")
    phases = np.array(list(enumerate(lengths)))
    problem, tuning, running, _ = runner.each(phase, (problem, tuning, running, False), phases)
    ended = running.chains, tuning, running.record
    chains, tuning, record = ended if mesh is None else _place(ended, mesh)
    return problem, chains, tuning, record


def kept_sweeps(sweeps: int, kept: int) -> np.ndarray:
    """The sweep that is the last to write into each slot for fields."""
    return -(-np.arange(1, kept + 1) * sweeps // kept) - 1
