"""Thirty Latin-hypercube runs and twenty chosen ones, against fifty Latin-hypercube runs.

For held-out error the runs are chosen over the prior, and for the lynx and hare posterior over
that posterior. They are added five at a time with `update`, so nothing is tuned again. Each seed
costs two fits a system.
"""

import argparse
import warnings

import jax
import numpy as np

from bench import reference, report
from jaxmech.analysis import propose, refine_with_simulator
from jaxmech.calibration import Noise, calibrate
from jaxmech.checks import JaxmechWarning
from jaxmech.datasets import lynx_hare
from jaxmech.emulator import Lags, fit
from jaxmech.simulators import simulate
from jaxmech.simulators.design import latin_hypercube

FIRST, CHOSEN, BATCH = 30, 20, 5
TITLES = {"lv": "Lotka-Volterra", "sir32": "SIR 32 x 32"}
DESIGNS = [f"{FIRST} runs", f"{FIRST + CHOSEN} runs", f"{FIRST} + {CHOSEN} chosen"]


def hypercube_emulator(key, simulator, runs, regressors):
    x = latin_hypercube(key, simulator.prior, runs)
    return fit(x, simulate(simulator, x), regressors=regressors)


def add_chosen_runs(key, emulator, simulator):
    for batch_key in jax.random.split(key, CHOSEN // BATCH):
        x = propose(batch_key, emulator, simulator.prior, BATCH)
        emulator = emulator.update(x, simulate(simulator, x))
    return emulator


def rmse(emulator, x, y) -> float:
    return float(np.sqrt(np.mean(np.asarray(emulator.mean(x) - y)[:, 1:] ** 2)))


class LynxHare:
    """How far posterior means lie from the true solver's, in its posterior sds."""

    def __init__(self, simulator):
        self.simulator, self.z = simulator, np.log(np.asarray(lynx_hare()))
        self.z[0] = np.nan
        self.settings = {"bias": None, "noise": Noise(2.0, 0.1, per_time=False)}
        exact = self.calibrate(jax.random.key(0), simulator, draws=10_000).inputs
        self.mean, self.sd = exact.mean(axis=(0, 1)), exact.std(axis=(0, 1))

    def calibrate(self, key, model, **more):
        return calibrate(key, model, self.z, self.simulator.prior, **self.settings, **more)

    def distances(self, key, small, large) -> list[float]:
        problem = (self.z, self.simulator.prior, self.simulator)
        refined = refine_with_simulator(
            key, small, *problem, budget=CHOSEN, batch=BATCH, **self.settings
        )
        posteriors = [self.calibrate(key, small), self.calibrate(key, large), refined.posterior]
        gaps = [(p.inputs.mean(axis=(0, 1)) - self.mean) / self.sd for p in posteriors]
        return [float(np.abs(gap).max()) for gap in gaps]


def print_table(title: str, results: list[list[float]]) -> None:
    values = np.array([[*row, row[2] / row[1]] for row in results])
    rows = [[seed, *row] for seed, row in enumerate(values)] + [["median", *np.median(values, 0)]]
    header = ["seed", *DESIGNS, f"chosen / {DESIGNS[1]}"]
    print(f"{title}\n\n{report.table(header, rows)}", flush=True)


def study(name: str, seeds: int, regressors) -> None:
    simulator, x_test = reference.simulator(name), reference.design(name)[1]
    y_test = simulate(simulator, x_test)
    lynx = LynxHare(simulator) if name == "lv" else None
    errors, distances = [], []
    for seed in range(seeds):
        keys = jax.random.split(jax.random.key(seed), 4)
        small = hypercube_emulator(keys[0], simulator, FIRST, regressors)
        large = hypercube_emulator(keys[1], simulator, FIRST + CHOSEN, regressors)
        chosen = add_chosen_runs(keys[2], small, simulator)
        errors.append([rmse(emulator, x_test, y_test) for emulator in (small, large, chosen)])
        if lynx is not None:
            distances.append(lynx.distances(keys[3], small, large))
    print_table(f"{TITLES[name]}: RMSE on {len(x_test)} held-out runs, times 1 to T.", errors)
    if distances:
        print_table("Lynx and hare: largest error of a posterior mean, in true sds.", distances)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--systems", nargs="+", choices=list(TITLES), default=list(TITLES))
    parser.add_argument("--lags", action="store_true", help="fit linear lags only, which is quick")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", JaxmechWarning)  # a poor design's doubts show in the tables
    print(report.machine(), end="\n\n")
    for name in options.systems:
        study(name, options.seeds, Lags(1) if options.lags else None)


if __name__ == "__main__":
    main()
