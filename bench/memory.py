"""What each call holds at its peak, over the size of its arrays: python -m bench.memory

Each has a new process, and is measured at its second call, which leaves the compiler out. Needs
Linux, which can reset a process' peak, and glibc.
"""

import ctypes
import gc
import sys
import time
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

import jaxmech as jm  # noqa: E402
from bench import report  # noqa: E402
from bench.growth import PRIOR, wave  # noqa: E402

RUNS, TIMES, CELLS, ROWS, DRAWS = 40, 50, 2000, 500, 10
KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X = RNG.uniform(1, 2, (RUNS, 2))


def fitting(**settings):
    y = wave(X, TIMES, CELLS)
    return lambda: jm.fit(X, y, **settings), y.size, "N T S"


def forced():
    series = RNG.normal(size=(RUNS, TIMES))
    y = wave(X, TIMES, CELLS) + 0.1 * np.cumsum(series, axis=1)[..., None]
    return lambda: jm.fit(X, y, forcing=series), y.size, "N T S"


def predicting(call, rows=ROWS, draws=1, unit="M T S"):
    emulator = jm.fit(X, wave(X, TIMES, CELLS), regressors=jm.Lags(1))
    new = RNG.uniform(1, 2, (rows, 2))
    return lambda: call(emulator, new), draws * rows * TIMES * CELLS, unit


def calibrating():
    emulator = jm.fit(X, wave(X, TIMES, CELLS), regressors=jm.Lags(1))
    z = RNG.normal(wave(np.array([[1.4, 1.6]]), TIMES, CELLS)[0], 0.1)
    short = dict(draws=20, warmup=40, search=32, keep=1)
    return lambda: jm.calibrate(KEY, emulator, z, PRIOR, bias=jm.Bias(), **short), z.size, "T S"


CALLS = {
    "`fit`": fitting,
    "`fit` with `Lags(1)`": lambda: fitting(regressors=jm.Lags(1)),
    "`fit` with `Lags(1)` and `W`": lambda: fitting(regressors=jm.Lags(1), W=0.01),
    "`fit` with a forcing": forced,
    "`mean`": lambda: predicting(jm.Emulator.mean),
    "`predict`": lambda: predicting(jm.Emulator.predict),
    "`sample`": lambda: predicting(lambda e, x: e.sample(KEY, x, DRAWS), 50, DRAWS, "n M T S"),
    "`calibrate`": calibrating,
}


def give_back_freed_memory():
    """Else the second call reuses what the first has left, and seems to need less than it does."""
    gc.collect()
    time.sleep(1)  # XLA frees its working space on another thread
    ctypes.CDLL(None).malloc_trim(0)


def measure(name):
    call, numbers, unit = CALLS[name]()
    results = [jax.block_until_ready(call())]  # held, since JAX frees a result only later
    give_back_freed_memory()
    Path("/proc/self/clear_refs").write_text("5")
    before = report.own_peak_memory()
    results.append(jax.block_until_ready(call()))
    held = report.own_peak_memory() - before
    return [name, held, f"{held * 1e9 / 8 / numbers:.3g} {unit}"]


if __name__ == "__main__":
    print(report.machine(), end="\n\n")
    names = sys.argv[1:] or CALLS
    rows = [report.in_new_process("bench.memory", "measure", name) for name in names]
    print(report.table(["call", "GB", "in numbers"], rows))
