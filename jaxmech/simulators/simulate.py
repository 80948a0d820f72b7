"""`simulate`: run a simulator at every row of a design, whatever happens to single runs."""

import math
import os
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech.checks import is_traced, require_count, warn
from jaxmech.data.tables import as_inputs
from jaxmech.progress import progress as progress_bar
from jaxmech.simulators import black_box, compiled
from jaxmech.simulators.base import Simulator
from jaxmech.simulators.folder import RunFolder

_NOT_FINITE = "its solver failed, or its output holds NaN or inf"


def simulate(
    simulator: Callable,
    x: Any,
    *,
    executor: Executor | None = None,
    folder: str | os.PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Float[Array, "N ..."]:
    """Run `simulator` at each row of `x`, (N, d), and stack the runs: (N, T, *space).

    A run that raises, or that is not finite where other runs are, comes back as NaN, and one
    warning lists all such runs. Under `jit` or `vmap` the simulator must be written in JAX, and
    there is no warning.

    Args:
        simulator: any callable from (d,) to (T, *space). A `Simulator` is compiled and batched.
            Any other callable is called exactly once for each row, with a NumPy vector.
        x: one row for each run. Rows that are sharded over a mesh give runs sharded alike.
        executor: a `concurrent.futures` executor on which to do the runs, such as a process pool
            or Dask's `client.get_executor()`. It is left open.
        folder: keeps each run as it ends. A later call skips the inputs that it finds there, so
            give each of your own callables its own folder.
        chunk_size: how many compiled runs are solved together; by default set by a run's size.
        progress: whether to show a bar; by default only in a terminal or notebook.
    """
    if not callable(simulator):
        raise TypeError(f"`simulator` must be callable, but is a {type(simulator).__name__}.")
    is_compiled = isinstance(simulator, Simulator)
    x = as_inputs(x, "x", simulator.input_names if is_compiled else None)
    sharding, traced = compiled.run_sharding(x), is_traced(x, simulator)
    in_python = executor is not None or folder is not None
    must_trace = traced or not x.is_fully_addressable
    if must_trace and in_python:
        raise ValueError(
            "`executor` and `folder` need the values of `x`, which are not at hand under jit or "
            "vmap, or across processes. Call simulate outside them, or drop these arguments."
        )
    if chunk_size is not None:
        chunk_size = require_count(chunk_size, "chunk_size")
    if must_trace or (is_compiled and executor is None):
        size = _traced_size(simulator, x)
        compiled.require_room(len(x), size)
        chunk_size = chunk_size or compiled.default_chunk_size(size)
        if must_trace or (sharding is not None and not in_python):
            return _simulate_at_once(simulator, x, chunk_size, sharding)
    else:
        chunk_size = None
    y = _simulate_in_turn(simulator, np.asarray(x), executor, folder, chunk_size, progress)
    return jax.device_put(y, sharding, may_alias=True)


def _traced_size(simulator: Callable, x: Array) -> int:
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
    if not is_traced(failed) and failed.any():
        rows = np.flatnonzero(failed).tolist() if failed.is_fully_addressable else None
        _warn_of_failures(int(failed.sum()), len(x), rows, _NOT_FINITE)
    return y


@jax.jit
def _blank_failures(y: Array) -> tuple[Array, Array]:
    """The rule of `_Runs.finish`, for arrays that cannot be changed in place."""
    finite, cells = jnp.isfinite(y), tuple(range(1, y.ndim))
    lacking = ~finite & finite.any(axis=0, keepdims=True)
    failed = lacking.any(axis=cells) | ~finite.any(axis=cells)
    return jnp.where(jnp.expand_dims(failed, cells), jnp.nan, y.astype(float)), failed


def _simulate_in_turn(
    simulator: Callable,
    x: np.ndarray,
    executor: Executor | None,
    folder: str | os.PathLike | None,
    chunk_size: int | None,
    progress: bool | None,
) -> np.ndarray:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"`executor` must be a concurrent.futures executor, but is a {type(executor).__name__}."
            " For Dask, pass client.get_executor()."
        )
    runs, rows = _Runs(len(x)), []
    kept = None if folder is None else RunFolder(folder, simulator, x)
    with progress_bar(len(x), "Simulating", progress) as bar:
        for row in range(len(x)):
            if kept is not None and (y := kept.read(row)) is not None:
                runs.add(row, y)
                bar.update()
            else:
                rows.append(row)
        if executor is not None:
            outcomes = black_box.run_on(executor, simulator, x, rows)
        elif chunk_size is not None:
            outcomes = compiled.run_chunks(simulator, x, rows, chunk_size)
        else:
            outcomes = black_box.run_here(simulator, x, rows)
        with closing(outcomes):
            for row, y in outcomes:
                if kept is not None and isinstance(y, np.ndarray) and np.isfinite(y).any():
                    kept.write(row, y)
                runs.add(row, y)
                bar.update()
    return runs.finish()


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX can adopt without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)


class _Runs:
    """Runs as they arrive. The shape that most of them have is taken to be the right one."""

    def __init__(self, count: int):
        self.count = count
        self.errors: dict[int, BaseException] = {}
        self.shapes: dict[int, tuple[int, ...]] = {}
        self.stacks: dict[tuple[int, ...], np.ndarray] = {}  # unwritten rows cost no memory

    def add(self, row: int, y: np.ndarray | BaseException) -> None:
        if isinstance(y, BaseException):
            # A traceback keeps its run's variables alive, so only the first is kept.
            self.errors[row] = y.with_traceback(None) if self.errors else y
            return
        if y.shape not in self.stacks:
            compiled.require_room(self.count, y.nbytes)
            self.stacks[y.shape] = _aligned_empty((self.count, *y.shape), jnp.result_type(float))
        self.stacks[y.shape][row], self.shapes[row] = y, y.shape

    def finish(self) -> np.ndarray:
        """The stacked runs, with NaN for each that failed."""
        causes = {row: f"{type(error).__name__}: {error}" for row, error in self.errors.items()}
        if not self.shapes:
            row, error = next(iter(self.errors.items()))
            raise RuntimeError(
                f"Every run of `simulator` failed; run {row} with {causes[row]}. Call it on one "
                "row of `x` to find out why."
            ) from error
        # In a tie the longer wins, since a solver that gives up returns a short run.
        counts = Counter(self.shapes.values())
        shape = max(counts, key=lambda shape: (counts[shape], math.prod(shape)))
        y = self.stacks[shape]
        for row, own in self.shapes.items():
            if own != shape:
                causes[row] = f"its shape is {own}, where most runs have {shape}"
        rows = [row for row in self.shapes if row not in causes]
        # Cells that no run fills are a mask, such as the land in an ocean model, and no failure.
        filled = np.zeros(shape, bool)
        for row in rows:
            filled |= np.isfinite(y[row])
        for row in rows:
            if not filled.any() or (filled & ~np.isfinite(y[row])).any():
                causes[row] = _NOT_FINITE
        if causes:
            failed = sorted(causes)
            y[failed] = np.nan
            _warn_of_failures(len(failed), self.count, failed, causes[failed[0]])
        elif np.isinf(y[0][~filled]).any():
            warn("Some outputs are inf or NaN in every run. Look for an overflow or a log of zero.")
        return y


def _warn_of_failures(count: int, total: int, rows: list[int] | None, cause: str) -> None:
    listed = "" if rows is None else f" (rows {str(rows[:10])[1:-1]}{', ...' * (count > 10)})"
    warn(f"{count} of {total} runs failed and are NaN{listed}. The first: {cause}")
