"""Runs of any Python callable, one at a time, here or on an executor's workers."""

import importlib
import importlib.util
import pickle
from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed

import jax
import numpy as np

from jaxmech.checks import float64_enabled
from jaxmech.simulators.outcomes import Outcome, read_outcome

# A wrapped command-line program may well call sys.exit.
_RUN_ERRORS = (Exception, SystemExit)


class _Job:
    """A simulator with the caller's float64 setting, which a worker would not inherit."""

    def __init__(self, simulator: Callable, float64: bool):
        self.simulator, self.float64 = simulator, float64

    def __call__(self, row: np.ndarray) -> Outcome:
        with jax.enable_x64(self.float64):
            try:
                return read_outcome(self.simulator(row.copy()))
            except _RUN_ERRORS as error:
                return error

    def __reduce__(self) -> tuple:
        # Unpickling rounds JAX arrays to float32 unless float64 is already on, so the simulator
        # travels as bytes. cloudpickle, which Dask brings, lets it be a closure.
        installed = importlib.util.find_spec("cloudpickle") is not None
        pickler = importlib.import_module("cloudpickle") if installed else pickle
        return _unpack, (pickler.dumps(self.simulator), self.float64)


def _unpack(simulator: bytes, float64: bool) -> _Job:
    with jax.enable_x64(float64):
        return _Job(pickle.loads(simulator), float64)


def _run_on_worker(job: _Job, row: np.ndarray, number: int) -> Outcome:
    """`number` keeps Dask from merging repeated rows, which a noisy simulator must run anew."""
    outcome = job(row)
    if isinstance(outcome, BaseException):
        # An exception that cannot be unpickled would break the whole pool.
        return RuntimeError(f"{type(outcome).__name__}: {outcome}")
    return outcome


def run_here(
    simulator: Callable, x: np.ndarray, rows: list[int]
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield each of `rows` with its run, or with the exception that ended it."""
    job = _Job(simulator, float64_enabled())
    for row in rows:
        yield row, job(x[row])


def run_on(
    executor: Executor, simulator: Callable, x: np.ndarray, rows: list[int]
) -> Generator[tuple[int, Outcome], None, None]:
    """As `run_here`, but on `executor`, in the order in which the runs end."""
    job = _Job(simulator, float64_enabled())
    pending: dict[Future, int] = {}
    try:
        for row in rows:
            try:
                pending[executor.submit(_run_on_worker, job, x[row], row)] = row
            except BrokenExecutor as error:
                yield row, error
        for future in as_completed(pending):
            try:
                outcome = future.result()
            except _RUN_ERRORS as error:  # the worker died, or the job could not be sent
                outcome = error
            yield pending.pop(future), outcome
    finally:
        for future in pending:
            future.cancel()
