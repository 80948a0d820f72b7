"""Peaks, totals and chances in draws, on systems that rest on a floor or a ceiling.

Usage: python -m bench.saturation [--seeds 0 1 2] [--lags] [system ...]
"""

import argparse
import warnings

import jax
import numpy as np
from scipy.stats import qmc

import jaxmech as jm
from bench import report

TIME = np.arange(40.0)


def sewer(unit, rain=None):
    """A storm fills a manhole. The pipe's capacity hangs on its roughness; the excess floods."""
    size, timing, width, roughness = unit.T
    storm = np.exp(-(((TIME - 10 - 8 * timing[:, None]) / (3 + 3 * width[:, None])) ** 2))
    inflow = (0.7 + 1.3 * size[:, None]) * (storm if rain is None else rain)
    stored, path = 0 * size, []
    for now in inflow.T:
        flow = np.minimum(0.7 * (stored + now), 1.1 - 0.4 * roughness)
        flood = np.maximum(stored + now - flow - 1.2, 0)
        stored = stored + now - flow - flood
        path.append([flow, flood])
    return np.transpose(path, (2, 0, 1))


def reservoir(unit):
    """A level that spills at its crest in the wet season, and may fall to its outlet in the dry."""
    inflow, demand, season, start = unit.T
    level, path = 4 + 3 * start, []
    for t in TIME:
        level = level + (0.3 + 0.4 * inflow) * (1 + np.sin(t / 6 + season)) - 0.4 - 0.4 * demand
        spill, level = np.maximum(level - 10, 0), np.clip(level, 2, 10)
        path.append([level, spill])
    return np.transpose(path, (2, 0, 1))


def ward(unit):
    """Beds that an epidemic fills up to a limit, and the patients who are turned away."""
    contact, recovery, severe = unit.T
    susceptible, infected, path = 1 + 0 * contact, 0.01 + 0 * contact, []
    for _ in TIME:
        new = (0.4 + 0.3 * contact) * susceptible * infected
        susceptible, infected = susceptible - new, infected * (0.85 - 0.15 * recovery) + new
        need = (200 + 200 * severe) * infected
        path.append([np.minimum(need, 80), np.maximum(need - 80, 0)])
    return np.transpose(path, (2, 0, 1))


# The first output saturates, and the second is what overflows.
SYSTEMS = {"sewer": (sewer, 4), "reservoir": (reservoir, 4), "ward": (ward, 3)}


def measured(name, seed, regressors):
    """Coverage of each output's peak and total; then the chance of an overflow, drawn and true."""
    (run, inputs), rng = SYSTEMS[name], np.random.default_rng(seed)
    x, test = qmc.LatinHypercube(inputs, rng=rng).random(10 * inputs), rng.random((200, inputs))
    emulator, truth = jm.fit(x, run(x), regressors=regressors), run(test)
    both = lambda run: np.concatenate([run.max(axis=0), run.sum(axis=0)])
    held = emulator.score(test, truth, of=both).by_time.coverage
    overflows = np.any(
        np.asarray(emulator.sample(jax.random.key(0), test, 200))[..., 1] > 0, axis=2
    )
    happened = np.any(truth[..., 1] > 0, axis=1)
    brier = np.mean((overflows.mean(axis=0) - happened) ** 2)
    claimed = emulator.cross_validate(of=both).coverage
    return np.array([*held, claimed, overflows.mean(), happened.mean(), brier])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=list(SYSTEMS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--lags", action="store_true", help="fit linear lags only, which is quick")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jm.JaxmechWarning)
    header = ["system", "peak", "overflow's peak", "total", "overflow's total", "cross-validated"]
    header += ["chance of overflow", "true", "Brier score"]
    print(report.machine(), report.table(header, []), sep="\n\n", end="")
    for name in options.systems:
        each = [
            measured(name, seed, jm.Lags(2) if options.lags else None) for seed in options.seeds
        ]
        *held, drawn, true, brier = np.mean(each, axis=0)
        print(report.row([name, *(f"{own:.0%}" for own in held), drawn, true, brier]), flush=True)


if __name__ == "__main__":
    main()
