"""Time and memory at ten times the runs, times, locations and measurements.

Usage: python -m bench.growth

Each size has a new process. Time is that of a second call, which compiles nothing. Memory is the
process' peak, which holds JAX and its compiler too.
"""

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

import jaxmech as jm  # noqa: E402
from bench import report  # noqa: E402

FITS = [(40, 50, 200), (400, 50, 200), (40, 500, 200), (40, 50, 2000)]
MEASUREMENTS = [(10, 200), (100, 200), (10, 2000)]
PRIOR = jm.Prior(speed=jm.Uniform(1, 2), damping=jm.Uniform(1, 2))


def wave(x, times, cells, xp=np):
    t, s = np.linspace(0, 3, times)[None, :, None], np.linspace(0, 6, cells)[None, None]
    return xp.sin(s - x[:, :1, None] * t) * xp.exp(-0.1 * x[:, 1:, None] * t)


def fitting(runs, times, cells):
    x = np.random.default_rng(0).uniform(1, 2, (runs, 2))
    y = wave(x, times, cells)
    timing = report.timed(lambda: jm.fit(x, y, regressors=jm.Lags(2)), repeats=1)
    return [runs, times, cells, timing.seconds, timing.compile, report.own_peak_memory()]


def default_fitting(runs, times, cells):
    x = np.random.default_rng(0).uniform(1, 2, (runs, 2))
    y = wave(x, times, cells)
    return [report.seconds(lambda: jm.fit(x, y))[0], report.own_peak_memory()]


def calibrating(times, cells):
    x = np.random.default_rng(0).uniform(1, 2, (20, 2))
    emulator = jm.fit(x, wave(x, times, cells), regressors=jm.Lags(1))
    z = np.random.default_rng(1).normal(wave(jnp.array([[1.4, 1.6]]), times, cells, jnp)[0], 0.1)
    key = jax.random.key(0)
    timing = report.timed(
        lambda: jm.calibrate(key, emulator, z, PRIOR, bias=jm.Bias(), draws=1000), repeats=1
    )
    return [times, cells, timing.seconds, timing.compile, report.own_peak_memory()]


def main():
    rows = [
        report.in_new_process("bench.growth", "fitting", *size)
        + report.in_new_process("bench.growth", "default_fitting", *size)
        for size in FITS
    ]
    header = ["runs", "times", "locations", "`Lags(2)`, s", "compiling, s", "peak GB"]
    print(report.table([*header, "first default `fit`, s", "its peak GB"], rows), flush=True)
    rows = [report.in_new_process("bench.growth", "calibrating", *size) for size in MEASUREMENTS]
    print(report.table(["times", "sensors", "`calibrate`, s", "compiling, s", "peak GB"], rows))


if __name__ == "__main__":
    print(report.machine(), end="\n\n")
    main()
