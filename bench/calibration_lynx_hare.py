"""Lynx and hare from 50 simulator runs, beside the posterior under the true solver.

python -m bench.calibration_lynx_hare
"""

import functools
import warnings

import jax
import numpy as np

from bench.report import machine, seconds, table
from jaxmech.calibration import Bias, Noise, calibrate
from jaxmech.datasets import lynx_hare
from jaxmech.emulator import fit
from jaxmech.simulators import LotkaVolterra, simulate
from jaxmech.simulators.design import latin_hypercube

PLAIN = dict(bias=None, noise=Noise(2.0, 0.1, per_time=False))
PAPER = dict(bias=Bias(rho=1.5), noise=Noise(2.0, 0.1))


def main():
    jax.config.update("jax_enable_x64", True)
    solver, z, key = LotkaVolterra(), np.log(lynx_hare()), jax.random.key(100)
    prior, names = solver.prior, solver.prior.names

    def run(model, settings):
        with warnings.catch_warnings(record=True, action="always") as doubts:
            took, found = seconds(lambda: calibrate(key, model, z, prior, **settings))
        for doubt in doubts:
            print(f"Warning: {doubt.message}\n")
        summary = found.summary()
        return took, summary.mean[:4], summary.sd[:4], summary.ess[:4].min()

    def cells(mean, sd):
        return [f"{m:.3g} ± {s:.2g}" for m, s in zip(mean, sd, strict=True)]

    print(machine(), "\n")
    runs, emulators = [], []
    for seed in range(5):
        x = latin_hypercube(jax.random.key(seed), prior, 50)
        fitting, emulator = seconds(functools.partial(fit, x, simulate(solver, x)))
        emulators.append(emulator)
        runs.append((fitting, *run(emulator, PLAIN)))
    took, centre, spread, ess = run(solver, PLAIN)
    rows = [["true solver", *cells(centre, spread), None, None, ess, None, took]]
    for seed, (fitting, took, mean, sd, ess) in enumerate(runs):
        worst = np.max(np.abs(mean - centre) / spread), np.max(sd / spread)
        rows.append([f"design {seed}", *cells(mean, sd), *worst, ess, fitting, took])
    header = ["worst shift, in sd", "worst sd ratio", "least ESS", "fit, s", "calibrate, s"]
    print(table(["", *names, *header], rows))

    rows = []
    for label, model in ("true solver", solver), ("design 0", emulators[0]):
        took, mean, sd, ess = run(model, PAPER)
        rows.append([label, *cells(mean, sd), ess, took])
    print(table(["with bias", *names, "least ESS", "calibrate, s"], rows))


if __name__ == "__main__":
    main()
