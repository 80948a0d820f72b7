"""Spending a budget of simulator runs where the posterior needs them."""

import inspect
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech.analysis.next_runs import propose
from jaxmech.calibration import Posterior, calibrate
from jaxmech.checks import KeyLike
from jaxmech.emulator import Emulator
from jaxmech.priors import Prior
from jaxmech.progress import progress as progress_bar
from jaxmech.simulators import Simulator, simulate


class Refinement(eqx.Module):
    """The final emulator and posterior, and the new runs in order; a failed one is NaN."""

    emulator: Emulator
    posterior: Posterior
    inputs: Float[Array, "runs d"]
    outputs: Float[Array, "runs ..."]

    def __repr__(self) -> str:
        return f"Refinement with {len(self.inputs)} new runs\n{self.posterior!r}"


def refine_with_simulator(
    key: KeyLike,
    emulator: Emulator,
    z: Any,
    prior: Prior,
    simulator: Callable,
    *,
    budget: int,
    batch: int = 5,
    executor: Executor | None = None,
    folder: str | os.PathLike | None = None,
    progress: bool | None = None,
    **calibration: Any,
) -> Refinement:
    """Calibrate, then repeat: propose over the posterior, simulate, fit and calibrate again.

    Args:
        key: a JAX random key.
        emulator, z, prior: as for `calibrate`.
        simulator: what the emulator was fitted to, taking its inputs in the same order, and then
            the series that a forced emulator is under.
        budget: how many times to call the simulator. Failed runs count.
        batch: runs between one calibration and the next.
        executor, folder: as for `simulate`. With the same key and folder, a restart skips the runs
            that are done.
        progress: whether to show bars; by default only in a terminal or notebook.
        **calibration: passed on to `calibrate`, such as `bias`, `noise` and `draws`.
    """
    if not isinstance(emulator, Emulator):
        raise TypeError(f"`emulator` must be the result of `fit`, not a {type(emulator).__name__}.")
    checks.require_key(key)
    budget, batch = checks.require_count(budget, "budget"), checks.require_count(batch, "batch")
    if not callable(simulator):
        raise TypeError(f"`simulator` must be callable, but is a {type(simulator).__name__}.")
    if checks.is_traced(key, emulator, z, prior):
        raise ValueError(
            "`refine_with_simulator` cannot be traced, because its emulator grows. Call it outside "
            "jit and vmap."
        )
    inputs, outputs, forcing = [], [], _forcing(simulator, emulator)
    with progress_bar(budget, "Refining", progress) as bar:
        for spent in range(0, budget, batch):
            calibrate_key, propose_key, key = jax.random.split(key, 3)
            with warnings.catch_warnings():  # doubts about a posterior that is only a guide
                warnings.simplefilter("ignore", checks.JaxmechWarning)
                guide = calibrate(calibrate_key, emulator, z, prior, progress=False, **calibration)
                x = propose(propose_key, emulator, guide, min(batch, budget - spent))
            try:
                y = _run(simulator, emulator, x, forcing, executor, folder)
            except RuntimeError as error:
                if not outputs:
                    raise
                checks.warn(f"A whole batch failed, so its runs are NaN. {error}")
                y = np.full((len(x), *outputs[0].shape[1:]), np.nan)
            worked = np.isfinite(y).reshape(len(y), -1).any(axis=1)
            if worked.any():
                # Kernels that were tuned on the first few runs would waste the new ones.
                emulator = emulator._with_runs(x[worked], y[worked], (), None, None, afresh=True)
            inputs.append(x)
            outputs.append(y)
            bar.update(len(x))
    posterior = calibrate(key, emulator, z, prior, progress=progress, **calibration)
    return Refinement(emulator, posterior, *map(jax.numpy.concatenate, (inputs, outputs)))


def _run(
    simulator: Callable, emulator: Emulator, x: Array, forcing: Any, executor: Any, folder: Any
) -> np.ndarray:
    own = simulator.input_names if isinstance(simulator, Simulator) else None
    names = emulator.input_names or ()
    if own is not None and set(own) == set(names):
        x = x[:, np.array([names.index(name) for name in own])]
    options = dict(executor=executor, folder=folder, progress=False)
    return np.asarray(simulate(simulator, x, forcing=forcing, **options))


def _forcing(simulator: Callable, emulator: Emulator) -> Array | None:
    """The series to run under, unless the simulator is a function of the inputs alone."""
    if emulator._run_series is None:
        return None
    if (trained := emulator._run_series.shape[1]) != emulator.times:
        raise ValueError(
            f"`emulator` is under a series of {emulator.times} times, but new runs must have the "
            f"{trained} of the others. Give it a series that long, and NaN in `z` after the record."
        )
    if len(inspect.signature(simulator).parameters) < 2:
        return None
    return emulator._run_series[0] if emulator._series is None else emulator._series
