"""Driving the chains through warm-up and sampling, eagerly or inside one traced program."""

import dataclasses
import math
import time
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxmech import checks
from jaxmech._numerics.batches import join_rows, split_rows
from jaxmech._numerics.compiling import quick_jit, threads
from jaxmech.calibration.mcmc.adaptation import retune
from jaxmech.calibration.mcmc.centring import centred_on_chains
from jaxmech.calibration.mcmc.chains import (
    Bases,
    Chain,
    Record,
    Stretch,
    Tuning,
    advance,
    place,
    shared_bases,
)
from jaxmech.calibration.model.problem import Problem, Sources
from jaxmech.progress import progress
from jaxmech.surrogate.base import ExactFunction, Foreign

# Shares of the warm-up. The proposal and the emulator's error are learnt after all but the last.
_WINDOWS = (0.15, 0.25, 0.4, 0.2)
_SECONDS_BETWEEN_REPORTS = 0.3

_place = eqx.filter_jit(place)


class _State(NamedTuple):
    """Each team's keys, chains and record, and what all share."""

    keys: list[Array]
    chains: list[Chain]
    records: list[Record]
    tuning: Tuning

    @property
    def positions(self) -> Array:
        return join_rows([record.positions for record in self.records])


@quick_jit
def _keys(key: PRNGKeyArray, chains: int, teams: int) -> tuple[list[Array], Array]:
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):  # from jax.random.PRNGKey
        key = jax.random.wrap_key_data(key)
    keys = jax.random.split(key, chains + 1)
    return jnp.split(keys[1:], teams), keys[0]


def _teams(chains: int, sources: Sources, problem: Problem) -> int:
    """Into how many teams, one for each thread, the chains are split on a CPU.

    XLA shares out a large field's work by itself, and a user's code may not bear two calls at
    once.
    """
    is_users = lambda node: isinstance(node, ExactFunction | Foreign)
    users = any(map(is_users, jax.tree.leaves(sources, is_leaf=is_users)))
    if users or problem.is_large or jax.default_backend() != "cpu":
        return 1
    return max(count for count in range(1, threads() + 1) if chains % count == 0)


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
    traced, count = checks.is_traced(key, sources, problem, chains), len(chains.position)
    teams = 1 if traced or mesh is not None else _teams(count, sources, problem)
    # One key serves each estimate of the emulator's error, so that the posterior stays put.
    keys, error_key = _keys(key, count, teams)
    split = split_rows(chains, teams)
    records = [Record.empty(problem, own, max(lengths), kept) for own in split]
    if mesh is not None:
        keys, split, records = _place((keys, split, records), mesh, "chains")
    state = _State(keys, split, records, tuning)

    def advance_by(phase: Any, state: _State, bases: Bases, *bounds: Any) -> _State:
        numbers = *bounds, phase < len(lengths) - 1
        stretch = Stretch(*(jnp.asarray(number, int) for number in numbers))
        tasks = [
            ((keys, sources, problem, state.tuning, bases, chains, stretch, mesh), record)
            for keys, chains, record in zip(*state[:3], strict=True)
        ]
        keys, chains, records = map(list, zip(*advance.side_by_side(tasks), strict=True))
        return _State(keys, chains, records, state.tuning)

    def learn(state: _State, everyone: Chain, length: Any) -> _State:
        seen = state.positions, jnp.asarray(length, int)
        chains, tuning = retune(error_key, sources, problem, everyone, state.tuning, *seen)
        return state._replace(chains=split_rows(chains, teams), tuning=tuning)

    def traced_phase(phase: Any, state: _State) -> _State:
        length, bases = jnp.array(lengths)[phase], shared_bases(problem, state.tuning.errors)
        state = advance_by(phase, state, bases, 0, length, length)
        learns = phase < len(lengths) - 2
        return jax.lax.cond(learns, lambda s: learn(s, s.chains[0], length), lambda s: s, state)

    if traced:
        state = jax.lax.fori_loop(0, len(lengths), traced_phase, state)
    else:
        with progress(sum(lengths) * steps, "Calibrating", show_progress) as bar:
            piece = 1 if problem.is_large else 8
            for phase, length in enumerate(lengths):
                done, bases = 0, shared_bases(problem, state.tuning.errors)
                while done < length:
                    stop, began = min(done + piece, length), time.perf_counter()
                    state = advance_by(phase, state, bases, done, stop, length)
                    jax.block_until_ready(state)
                    bar.update((stop - done) * steps)
                    # Processes that share a mesh must agree on the pieces, whatever their clocks.
                    rate = (stop - done) / (time.perf_counter() - began)
                    piece = 100 if mesh else math.ceil(rate * _SECONDS_BETWEEN_REPORTS)
                    done = stop
                del bases  # as large as the errors, which `learn` is about to make anew
                if phase < len(lengths) - 2:
                    everyone = join_rows(state.chains)
                    state = learn(state, everyone, length)
                    if phase:
                        problem = centred_on_chains(problem, everyone)
                if phase == len(lengths) - 3 and problem.is_large:
                    seen = np.asarray(checks.gathered(state.positions))[:, :length]
                    problem = dataclasses.replace(problem, sampler=problem.sampler.hastened(seen))
    last = join_rows(state.chains), state.tuning, join_rows(state.records)
    chains, tuning, record = last if mesh is None else _place(last, mesh)
    return problem, chains, tuning, record


def kept_sweeps(sweeps: int, kept: int) -> np.ndarray:
    """The sweep that is the last to write into each slot for fields."""
    return -(-np.arange(1, kept + 1) * sweeps // kept) - 1
