"""A calibration to 50,000 rows of `Observations`, with no bias, from a cold start.

Usage: python -m bench.many_rows
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmech as jm
from bench import report

ROWS, TIMES, CELLS = 50_000, 100, 20
PRIOR = jm.Prior(height=jm.Uniform(1, 2), speed=jm.Uniform(2, 4))


def wave(height, speed, time, cell):
    return height * jnp.sin(speed * time / TIMES + cell / 5)


def calibrated(fitted, between, until_mixed):
    jax.config.update("jax_enable_x64", True)
    rng, key = np.random.default_rng(0), jax.random.key(0)
    x = np.asarray(jm.latin_hypercube(key, PRIOR, 20))
    y = wave(*x.T[..., None, None], np.arange(TIMES)[:, None], np.arange(CELLS))
    function = lambda x: wave(*x, jnp.arange(TIMES)[:, None], jnp.arange(CELLS)[None])
    emulator = jm.fit(x, y, regressors=jm.Lags(1)) if fitted else function
    time = rng.uniform(0, TIMES - 1, ROWS) if between else rng.integers(TIMES, size=ROWS)
    table = pd.DataFrame({"time": time, "cell": rng.integers(CELLS, size=ROWS)})
    table["value"] = rng.normal(wave(1.5, 3, time, table.cell.to_numpy()), 0.3)
    calibrate = lambda: jm.calibrate(
        key, emulator, jm.Observations(table), PRIOR, bias=None, until_mixed=until_mixed
    )
    spent, found = report.seconds(calibrate)
    return spent, report.own_peak_memory(), float(found.summary().ess[:2].min())


if __name__ == "__main__":
    kinds = {
        "a function, at stored times": (False, False, False),
        "an emulator, each row at its own time": (True, True, False),
        "the same, `until_mixed`": (True, True, True),
    }
    rows = [
        [name, *report.in_new_process("bench.many_rows", "calibrated", *own)]
        for name, own in kinds.items()
    ]
    print(
        report.machine(),
        report.table(["calibrated", "s", "peak GB", "least ESS"], rows),
        sep="\n\n",
    )
