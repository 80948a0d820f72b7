"""Who turns the loops of a calibration: XLA, inside one program, or Python. The draws agree."""

import math
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmech.calibration.inference.chains import Running, Setting, Stretch, advance
from jaxmech.progress import progress

_SECONDS_BETWEEN_REPORTS = 0.3


class Runner:
    """Makes every loop and branch a part of the program that is being traced."""

    def each(self, step: Callable, state: Any, rows: np.ndarray) -> Any:
        """The state after `step(state, row)` for each row in turn."""
        arrays, rest = eqx.partition(state, eqx.is_array)
        body = lambda now, row: (eqx.filter(step(eqx.combine(now, rest), row), eqx.is_array), None)
        return eqx.combine(jax.lax.scan(body, arrays, rows)[0], rest)

    def when(self, flag: Any, step: Callable, state: Any) -> Any:
        """`step(state)` if the flag is set, and else the state."""
        arrays, rest = eqx.partition(state, eqx.is_array)
        taken = jax.lax.cond(flag, lambda: eqx.filter(step(state), eqx.is_array), lambda: arrays)
        return eqx.combine(taken, rest)

    def unless_zero(self, count: Any) -> Any:
        """The count of a loop; None if it is known to be zero, so that the loop is not compiled."""
        return count

    def sweep(self, setting: Setting, state: Running, length: Any, adapts: Any) -> Running:
        """The chains after a phase of so many sweeps."""
        return advance(setting, _stretch(0, length, length, adapts), state)


class EagerRunner(Runner):
    """Calls compiled pieces from Python, so that it can show a bar and be interrupted."""

    def __init__(self, show_progress: bool | None):
        self._show_progress = show_progress

    def each(self, step: Callable, state: Any, rows: np.ndarray) -> Any:
        for row in rows:
            state = step(state, row)
        return state

    def when(self, flag: Any, step: Callable, state: Any) -> Any:
        return step(state) if flag else state

    def unless_zero(self, count: Any) -> Any:
        return None if count is None or not count.addressable_data(0) else count

    def sweep(self, setting: Setting, state: Running, length: Any, adapts: Any) -> Running:
        steps, done, piece = setting.problem.sampler.steps, 0, 1
        name = "Calibrating, warm-up" if adapts else "Calibrating"
        with progress(int(length) * steps, name, self._show_progress) as bar:
            while done < length:
                stop, began = min(done + piece, int(length)), time.perf_counter()
                stretch = _stretch(done, stop, length, adapts)
                state = jax.block_until_ready(advance(setting, stretch, state))
                bar.update((stop - done) * steps)
                # Processes that share a mesh must agree on the pieces, whatever their clocks.
                rate = (stop - done) / (time.perf_counter() - began)
                piece = 100 if setting.mesh else math.ceil(rate * _SECONDS_BETWEEN_REPORTS)
                done = stop
        return state


def _stretch(*numbers: Any) -> Stretch:
    return Stretch(*(jnp.asarray(number, int) for number in numbers))
