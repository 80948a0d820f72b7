"""Spending simulator runs in waves, until the posterior is the simulator's own."""

import dataclasses
import functools
import inspect
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech import checks
from jaxmech.analysis.next_runs import propose
from jaxmech.analysis.waves import Refinement, Wave, judged, share_held
from jaxmech.calibration import Experiment, calibrate
from jaxmech.checks import KeyLike
from jaxmech.data.inputs import by_name
from jaxmech.data.labels import shown
from jaxmech.data.tidy import FEWEST_RUNS
from jaxmech.emulator import Emulator, Lags, fit
from jaxmech.emulator.plan import Policy
from jaxmech.priors import Prior, require_prior
from jaxmech.progress import progress as progress_bar
from jaxmech.simulators import Simulator
from jaxmech.simulators.design import latin_hypercube
from jaxmech.simulators.folder import Journal
from jaxmech.simulators.outcomes import warn_of_failures
from jaxmech.simulators.simulate import run_rows
from jaxmech.surrogate.matching import held_values

_FIRST_RUNS, _FEWEST_FIRST = 4, 8  # for each input, and in all
_GUIDE_DRAWS = 1000
_GROWTH = 3  # programs are compiled for so many times the runs so far


def refine_with_simulator(
    key: KeyLike,
    emulator: Emulator | None,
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
    """Repeat `calibrate`, `propose`, `simulate` and `update`, until more runs would change nothing.

    Args:
        key: a JAX random key.
        emulator: the result of `fit`; or None, to begin with a design of four runs an input.
        z, prior: as for `calibrate`.
        simulator: takes the inputs in the emulator's order, and then the series that a forced
            emulator is under. With none, it takes the prior's and then any other `fixed` ones.
        budget: the most times to call the simulator. Failed runs count.
        batch: runs in each wave. One or two for each input is best.
        executor: as for `simulate`.
        folder: keeps each wave's inputs and runs. The same call again skips the runs that are done,
            and with a larger `budget` it goes on.
        progress: whether to show bars; by default only in a terminal or notebook.
        **calibration: passed on to `calibrate`, such as `bias`, `noise` and `draws`.
    """
    checks.require_float64("refine_with_simulator")
    budget, batch = checks.require_count(budget, "budget"), checks.require_count(batch, "batch")
    _require_usable(key, emulator, z, prior, simulator, calibration)
    study = key, prior, z, batch, None if emulator is None else emulator.inputs
    runs = _Runs(simulator, executor, folder, Journal(folder, study), budget)
    short = calibration | {"draws": min(calibration.get("draws", _GUIDE_DRAWS), _GUIDE_DRAWS)}
    guide = lambda key, emulator: calibrate(key, emulator, z, prior, progress=False, **short)
    try:
        with progress_bar(budget, "Refining", progress) as bar, warnings.catch_warnings():
            # The last calibration says what still holds of these.
            warnings.simplefilter("ignore", checks.JaxmechWarning)
            emulator = emulator or _first_fit(key, prior, calibration.get("fixed"), runs)
            emulator, waves = _waves(key, emulator, guide, runs, batch, bar)
        if runs.causes:
            warn_of_failures(runs.causes, runs.spent)
        posterior = calibrate(key, emulator, z, prior, progress=progress, **calibration)
    except BaseException as error:
        if runs.inputs:
            vars(error).update(inputs=runs.inputs, outputs=runs.outputs)
            error.add_note("The `inputs` and `outputs` of this error list each wave's runs so far.")
        raise
    inputs, outputs = (jnp.asarray(np.concatenate(own)) for own in (runs.inputs, runs.outputs))
    return Refinement(emulator, posterior, inputs, shown(outputs, emulator.labels, 1), tuple(waves))


def _require_usable(
    key: Any, emulator: Any, z: Any, prior: Any, simulator: Any, calibration: dict
) -> None:
    """As far as can be told before any run is spent."""
    if not isinstance(emulator, Emulator | None):
        raise TypeError(
            f"`emulator` must be the result of `fit`, or None, not a {type(emulator).__name__}."
        )
    checks.require_key(key)
    require_prior(prior)
    if not callable(simulator):
        raise TypeError(f"`simulator` must be callable, but is a {type(simulator).__name__}.")
    if checks.is_traced(key, emulator, z, prior):
        raise ValueError(
            "`refine_with_simulator` cannot be traced, because its emulator grows. Call it outside "
            "jit and vmap."
        )
    inspect.signature(calibrate).bind(key, emulator, z, prior, **calibration)
    model = calibration.keys() & {"bias", "noise", "coordinates"}
    Experiment(emulator, z, **{name: calibration[name] for name in model})
    if (
        emulator
        and emulator.plan.forcing
        and (trained := emulator.plan.kept.shape[2]) != emulator.times
    ):
        raise ValueError(
            f"`emulator` is under a series of {emulator.times} times, but new runs must have the "
            f"{trained} of the others. Give it a series that long, and NaN in `z` after the record."
        )


@dataclasses.dataclass
class _Runs:
    """The simulator, and each wave's runs of it so far. `causes` says why some failed."""

    simulator: Callable
    executor: Executor | None
    folder: Any
    journal: Journal
    budget: int
    inputs: list = dataclasses.field(default_factory=list)
    outputs: list = dataclasses.field(default_factory=list)
    causes: dict[int, str] = dataclasses.field(default_factory=dict)

    @property
    def spent(self) -> int:
        return sum(map(len, self.inputs))

    def run(
        self, choose: Callable[[], Any], names: Any, emulator: Emulator | None
    ) -> tuple[np.ndarray, Any]:
        """A wave at the inputs that the journal has, or else at newly chosen ones."""
        x = taken = self.journal.kept(len(self.inputs), choose)[: self.budget - self.spent]
        own = self.simulator.input_names if isinstance(self.simulator, Simulator) else None
        if own is not None and set(own) == set(names or ()):
            taken = x[:, [names.index(name) for name in own]]
        series = emulator and emulator._own_series
        if series is not None and len(inspect.signature(self.simulator).parameters) < 2:
            series = None
        outcomes = run_rows(self.simulator, taken, series, self.executor, self.folder)
        if emulator is not None and not outcomes.has_any and self.inputs:
            y, causes = np.full((len(x), *emulator._shape), np.nan), outcomes.failures()
        else:
            y, causes = outcomes.finish(emulator and emulator.labels)
        self.causes |= {self.spent + row: cause for row, cause in causes.items()}
        self.inputs.append(x)
        self.outputs.append(y)
        return x, y


def _first_fit(key: Array, prior: Prior, fixed: Any, runs: _Runs) -> Emulator:
    held = held_values(fixed, {})
    names = tuple(dict.fromkeys([*prior.names, *held]))
    count = min(_FIRST_RUNS * (len(names) - len(held)), runs.budget // 2)
    count = max(count, checks.require_count(min(runs.budget, _FEWEST_FIRST), "budget", FEWEST_RUNS))

    def design() -> np.ndarray:
        columns = by_name(latin_hypercube(key, prior, count), prior.names) | held
        return np.stack([np.broadcast_to(columns[name], count) for name in names], axis=1)

    x, y = runs.run(design, names, None)
    policy = Policy(room=min(_GROWTH * count, runs.budget))
    emulator = fit(by_name(x, names), y, regressors=Lags(2), plan=policy, progress=False)
    runs.outputs[-1] = emulator._read_runs(x, y, None)[1]
    return emulator


def _waves(
    key: Array, emulator: Emulator, guide: Callable, runs: _Runs, batch: int, bar: Any
) -> tuple[Emulator, list[Wave]]:
    most, room = len(emulator.inputs) + runs.budget - runs.spent, emulator.plan.policy.room
    x, y, held, waves, posterior = emulator.inputs[:0], emulator._outputs[:0], np.nan, [], None
    emulator = emulator._for_waves()
    while True:
        guide_key, propose_key = jax.random.split(jax.random.fold_in(key, len(waves)))
        if (count := len(emulator.inputs) + len(x)) > room:
            room = min(_GROWTH * count, most)
        emulator = emulator._after_wave(x, y, room)
        before, posterior = posterior, guide(guide_key, emulator)
        failed = len(runs.causes) - sum(wave.failed for wave in waves)
        waves.append(judged(emulator, posterior, before, runs.spent, failed, held))
        bar.update(runs.spent - bar.n)
        if runs.spent == runs.budget or not (waves[-1].doubt or runs.journal.has(len(runs.inputs))):
            return emulator, waves
        choose = functools.partial(propose, propose_key, emulator, posterior, batch)
        x, y = runs.run(choose, emulator.input_names, emulator)
        x, y, *_ = emulator._read_runs(x, y, None)
        runs.outputs[-1], held = y, share_held(emulator, x, y)
