"""Runs of any Python callable, one at a time, here or on an executor's workers."""

import contextlib
import importlib
import importlib.util
import os
import pickle
from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed

import jax
import numpy as np

from jaxmech.checks import float64_enabled
from jaxmech.simulators.outcomes import Outcome, read_outcome

# A wrapped command-line program may well call sys.exit.
_RUN_ERRORS = (Exception, SystemExit)


# Left to itself, each process that starts JAX reserves most of a GPU's memory.
_RESERVING = "XLA_PYTHON_CLIENT_PREALLOCATE"


class _Job:
    """A simulator with the caller's JAX settings, which a worker would not inherit."""

    def __init__(self, simulator: Callable, settings: tuple | None = None):
        own = float64_enabled(), jax.config.values["jax_default_matmul_precision"]
        self.simulator, self.settings = simulator, settings or own

    def __call__(self, row: np.ndarray) -> Outcome:
        with jax.enable_x64(self.settings[0]), jax.default_matmul_precision(self.settings[1]):
            try:
                return read_outcome(self.simulator(row.copy()))
            except _RUN_ERRORS as error:
                return error

    def __reduce__(self) -> tuple:
        # Unpickling rounds JAX arrays to float32 unless float64 is already on, so the simulator
        # travels as bytes. By its name first, so that it finds what an `initializer` has set up;
        # cloudpickle, which Dask brings, also carries a closure or a notebook's function.
        picklers, forms = [pickle, *map(importlib.import_module, _installed("cloudpickle"))], []
        for pickler in picklers:
            with contextlib.suppress(*[Exception] * bool(forms or pickler is not picklers[-1])):
                forms.append(pickler.dumps(self.simulator))
        return _unpack, (forms, self.settings)


def _installed(package: str) -> list[str]:
    return [package] * (importlib.util.find_spec(package) is not None)


def _unpack(forms: list[bytes], settings: tuple) -> _Job:
    os.environ.setdefault(_RESERVING, "false")
    with jax.enable_x64(settings[0]):
        with contextlib.suppress(AttributeError, ImportError):  # the worker lacks that name
            return _Job(pickle.loads(forms[0]), settings)
        return _Job(pickle.loads(forms[-1]), settings)


@contextlib.contextmanager
def _sharing_the_gpu() -> Generator[None, None, None]:
    """For workers that start meanwhile, and may use JAX as soon as they import a script."""
    is_set = _RESERVING in os.environ
    os.environ.setdefault(_RESERVING, "false")
    try:
        yield
    finally:
        if not is_set:
            del os.environ[_RESERVING]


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
    job = _Job(simulator)
    for row in rows:
        yield row, job(x[row])


def run_on(
    executor: Executor, simulator: Callable, x: np.ndarray, rows: list[int]
) -> Generator[tuple[int, Outcome], None, None]:
    """As `run_here`, but on `executor`, in the order in which the runs end."""
    job = _Job(simulator)
    pending: dict[Future, int] = {}
    try:
        for row in rows:
            try:
                with _sharing_the_gpu():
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
