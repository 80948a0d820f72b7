"""Emulation under new series, beside kriging with eight principal components of the series.

python -m bench.forcing [--shared] [--designs 6,7] [name ...]
"""

import argparse
import warnings

import jax
import numpy as np
from scipy.stats import qmc

import jaxmech as jm
from bench.report import machine, seconds, table
from bench.systems_forced import FORCED

RUNS, TIMES, COMPONENTS = 50, 150, 8


def kriging(x, u, y, new_x, new_u):
    """The baseline, which can only take series of the runs' own length."""
    flat, new = ((a / u.std(axis=(0, 1))).reshape(len(a), -1) for a in (u, new_u))
    directions = np.linalg.svd(flat - flat.mean(axis=0), full_matrices=False)[2][:COMPONENTS].T
    emulator = jm.fit(np.hstack([x, flat @ directions]), y, regressors=jm.Lags(1))
    return emulator.mean(np.hstack([new_x, new @ directions]))


def study(name, seed, shared):
    (run, series, ends), rng = FORCED[name], np.random.default_rng(seed)
    low, high = np.array(list(ends.values())).T
    x = qmc.scale(qmc.LatinHypercube(len(low), seed=seed).random(RUNS), low, high)
    u = series(rng, RUNS, TIMES)[np.arange(RUNS) * (not shared)]
    new_x, new_u = rng.uniform(low, high, (RUNS, len(low))), series(rng, RUNS, 2 * TIMES)
    y = run(x, u)
    spent, emulator = seconds(lambda: jm.fit(x, y, forcing=u))
    unit, figures = np.sqrt(y.var(axis=0).mean()), []
    for tried in new_u[:, :TIMES], new_u, 2 * new_u[:, :TIMES]:
        scores = emulator.score(new_x, run(new_x, tried), forcing=tried)
        figures += [scores.rmse / unit, 100 * scores.coverage]
    truth = run(new_x, new_u[:, :TIMES])
    baseline = np.nan if shared else kriging(x, u, y, new_x, new_u[:, :TIMES])
    baseline = np.sqrt(np.mean((truth - baseline)[:, 1:] ** 2)) / unit
    validated = figures[0] * unit / emulator.cross_validate().rmse
    return np.array([baseline, figures[0] / baseline, *figures, validated, spent]), emulator


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=list(FORCED))
    parser.add_argument("--designs", default="6,7,8,9,10,11,12,13,14,15")
    parser.add_argument("--shared", action="store_true", help="all runs have one series")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jm.JaxmechWarning)  # of longer and stronger series
    header = ["system", "design", "baseline", "ratio", "error", "coverage"]
    header += ["twice as long", "coverage", "twice as strong", "coverage", "test / CV", "fit, s"]
    print(machine(), "\n\n" + table(header, []), end="")
    for name in given.names:
        jax.clear_caches()
        for seed in map(int, given.designs.split(",")):
            figures, emulator = study(name, seed, given.shared)
            print(table([name, seed, *figures], []).splitlines()[0], flush=True)
        print(emulator)


if __name__ == "__main__":
    main()
