"""`simulate`: run a simulator at every row of a design, whatever happens to single runs."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech import checks
from jaxmech.data.inputs import read_inputs
from jaxmech.progress import progress as progress_bar
from jaxmech.simulators import black_box, compiled
from jaxmech.simulators.base import Simulator
from jaxmech.simulators.driven import with_forcing
from jaxmech.simulators.folder import RunFolder
from jaxmech.simulators.outcomes import NOT_FINITE, Outcomes, warn_of_failures


def simulate(
    simulator: Callable,
    x: Any,
    *,
    forcing: Any = None,
    executor: Executor | None = None,
    folder: str | os.PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Run `simulator` at each row of `x`, (N, d), and stack the runs: `(N, T, *space)`.

    A run that raises, or that is not finite where other runs are, comes back as NaN, and one
    warning lists all such runs by cause. Under `jit` or `vmap` the simulator must be written in
    JAX, and there is no warning.

    Frames and DataArrays are matched by their labels. If their times differ, or if the runs are
    Datasets, the result is the labelled one of `stack_runs`. Otherwise it is an array that keeps
    their labels for `fit`.

    Args:
        simulator: any callable from (d,) to `(T, *space)`. A `Simulator` is compiled and batched.
            Any other callable is called exactly once for each row, with a NumPy vector.
        x: one row for each run. Rows that are sharded over a mesh give runs sharded alike.
        forcing: a series for each run, (N, T, k), or one for all, (T, k). The simulator is then
            called as `simulator(x, u)`, with an array that has the channels in the order given.
        executor: a `concurrent.futures` executor on which to do the runs, such as a process pool
            or Dask's `client.get_executor()`. It is left open.
        folder: keeps each run as it ends, and a later call skips the inputs that it finds there.
            A plain callable's code is not compared, so give each one its own folder.
        chunk_size: how many compiled runs are solved together; by default set by a run's size.
        progress: whether to show a bar; by default only in a terminal or notebook.
    """
    if not callable(simulator):
        raise TypeError(f"`simulator` must be callable, but is a {type(simulator).__name__}.")
    is_compiled = isinstance(simulator, Simulator)
    given = read_inputs(x, "x", simulator.input_names if is_compiled else None)
    simulator, x = (
        (simulator, given.x) if forcing is None else with_forcing(simulator, given, forcing)
    )
    sharding, traced = compiled.run_sharding(x), checks.is_traced(x, simulator)
    in_python = executor is not None or folder is not None
    must_trace = traced or not x.is_fully_addressable
    if must_trace and in_python:
        raise ValueError(
            "`executor` and `folder` need the values of `x`, which are not at hand under jit or "
            "vmap, or across processes. Call simulate outside them, or drop these arguments."
        )
    if chunk_size is not None:
        chunk_size = checks.require_count(chunk_size, "chunk_size")
    if must_trace or (is_compiled and executor is None):
        size = _traced_size(simulator, x)
        compiled.require_room(len(x), size)
        chunk_size = chunk_size or compiled.default_chunk_size(size, len(x))
        if must_trace or (sharding is not None and not in_python):
            return _simulate_at_once(simulator, x, chunk_size, sharding)
    else:
        chunk_size = None
    y, causes = _in_turn(simulator, np.asarray(x), executor, folder, chunk_size, progress).finish()
    if causes:
        warn_of_failures(causes, len(x))
    return jax.device_put(y, sharding, may_alias=True) if type(y) is np.ndarray else y


def run_rows(
    simulator: Callable, x: np.ndarray, forcing: Any, executor: Any, folder: Any
) -> Outcomes:
    """As `simulate`, but not yet stacked, and with no bar or warning."""
    if forcing is not None:
        simulator, rows = with_forcing(simulator, read_inputs(x, "x"), forcing)
        x = np.asarray(rows)
    size = _traced_size(simulator, x) if isinstance(simulator, Simulator) else None
    return _in_turn(
        simulator, x, executor, folder, size and compiled.default_chunk_size(size, len(x)), False
    )


def _traced_size(simulator: Callable, x: Any) -> int:
    try:
        return compiled.run_bytes(simulator, x)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "`simulator` must be written in JAX to be compiled, but it needs concrete values. Use "
            "jax.numpy in it, or pass it as a plain function and call simulate outside jit or vmap."
        ) from error


def _simulate_at_once(simulator: Callable, x: Array, chunk_size: int, sharding: Any) -> Array:
    if sharding is None:
        y = compiled.map_runs(simulator, x, chunk_size)
    else:
        y = compiled.map_shards(simulator, x, chunk_size, sharding)
    y, failed = _blank_failures(y)
    if checks.found(failed.any()):
        rows = np.flatnonzero(checks.gathered(failed)).tolist()
        warn_of_failures(dict.fromkeys(rows, NOT_FINITE), len(x))
    return y


@jax.jit
def _blank_failures(y: Array) -> tuple[Array, Array]:
    """The rule of `Outcomes`, for arrays that cannot be changed in place."""
    finite, cells = jnp.isfinite(y), tuple(range(1, y.ndim))
    lacking = ~finite & finite.any(axis=0, keepdims=True)
    failed = lacking.any(axis=cells) | ~finite.any(axis=cells)
    return jnp.where(jnp.expand_dims(failed, cells), jnp.nan, y.astype(float)), failed


def _in_turn(
    simulator: Callable,
    x: np.ndarray,
    executor: Executor | None,
    folder: str | os.PathLike | None,
    chunk_size: int | None,
    progress: bool | None,
) -> Outcomes:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"`executor` must be a concurrent.futures executor, but is a {type(executor).__name__}."
            " For Dask, pass client.get_executor()."
        )
    outcomes = Outcomes(len(x))
    kept = None if folder is None else RunFolder(folder, simulator, x)

    def run(rows: list[int], bar: Any) -> None:
        if executor is not None:
            results = black_box.run_on(executor, simulator, x, rows)
        elif chunk_size is not None:
            results = compiled.run_chunks(simulator, x, rows, chunk_size)
        else:
            results = black_box.run_here(simulator, x, rows)
        with closing(results):
            for row, outcome in results:
                if kept is not None:
                    kept.write(row, outcome)
                outcomes.add(row, outcome)
                bar.update()

    with progress_bar(len(x), "Simulating", progress) as bar:
        found = set()
        for row in range(len(x)):
            if kept is not None and (outcome := kept.read(row)) is not None:
                outcomes.add(row, outcome)
                found.add(row)
                bar.update()
        run([row for row in range(len(x)) if row not in found], bar)
        # Only beside the others can a kept run be seen to have been cut short.
        if found and (again := sorted(found & outcomes.failures().keys())):
            run(again, bar)
    return outcomes
