"""A calibration to 50,000 rows of `Observations`, with no bias, from a cold start.

Usage: python -m bench.many_rows
"""

import jax
import numpy as np
import pandas as pd

import jaxmech as jm
from bench import report

ROWS, TIMES, CELLS = 50_000, 100, 20
PRIOR = jm.Prior(height=jm.Uniform(1, 2), speed=jm.Uniform(2, 4))


def wave(height, speed, time, cell):
    return height * np.sin(speed * time / TIMES + cell / 5)


def calibrated(between):
    jax.config.update("jax_enable_x64", True)
    rng, key = np.random.default_rng(0), jax.random.key(0)
    x = np.asarray(jm.latin_hypercube(key, PRIOR, 20))
    y = wave(*x.T[..., None, None], np.arange(TIMES)[:, None], np.arange(CELLS))
    emulator = jm.fit(x, y, regressors=jm.Lags(1))
    time = rng.uniform(0, TIMES - 1, ROWS) if between else rng.integers(TIMES, size=ROWS)
    table = pd.DataFrame({"time": time, "cell": rng.integers(CELLS, size=ROWS)})
    table["value"] = rng.normal(wave(1.5, 3, table.time, table.cell), 0.3)
    calibrate = lambda: jm.calibrate(key, emulator, jm.Observations(table), PRIOR, bias=None)
    spent, found = report.seconds(calibrate)
    return spent, report.own_peak_memory(), float(found.summary().ess[:2].min())


if __name__ == "__main__":
    kinds = {"at stored times": False, "each at its own time": True}
    rows = [
        [name, *report.in_new_process("bench.many_rows", "calibrated", own)]
        for name, own in kinds.items()
    ]
    print(report.machine(), report.table(["rows", "s", "peak GB", "least ESS"], rows), sep="\n\n")
