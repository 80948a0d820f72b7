"""Time and memory of `fit` and `mean`, each case in a new process, and how they grow.

Usage: python -m bench.fit_speed
"""

import json
import subprocess
import sys
import warnings

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

import jaxmech as jm  # noqa: E402
from bench import baselines, reference, report  # noqa: E402

CASES = {
    "Lotka-Volterra, default": ("lv", None),
    "SIR 100 x 100, `Lags(2)`": ("sir100", jm.Lags(2)),
    "SIR 100 x 100, default": ("sir100", None),
}


def measure(case: str) -> list:
    """Simulate, fit and predict as a user would; then the same fit again, already compiled."""
    name, regressors = CASES[case]
    simulator, (x, x_test) = reference.simulator(name), reference.design(name)
    y = jm.simulate(simulator, x)
    first, emulator = report.seconds(lambda: jm.fit(x, y, regressors=regressors))
    jax.block_until_ready(emulator.predict(x_test))
    memory = report.own_peak_memory()
    again = report.seconds(lambda: jm.fit(x, y, regressors=regressors))[0]
    gp = report.seconds(lambda: baselines.parallel_gp(x, np.asarray(y), x_test))[0]
    x_new = simulator.prior.sample(jax.random.key(0), 100)
    mean = report.timed(lambda: emulator.mean(x_new), repeats=5).seconds
    solves = report.timed(lambda: jm.simulate(simulator, x_new), repeats=1).seconds
    return [case, first, again, gp, memory, mean, solves]


def growth() -> list[list]:
    """The compiled flow map, beyond the size of its basis, on a wave that the inputs drive."""
    found = []
    for runs, times, cells in (40, 51, 500), (400, 51, 500), (40, 501, 500), (40, 51, 5000):
        x = np.random.default_rng(0).uniform(1, 2, (runs, 2))
        t, s = np.linspace(0, 6, times)[None, :, None], np.linspace(0, 6, cells)[None, None]
        y = np.sin(s - x[:, :1, None] * t) * np.exp(-0.1 * x[:, 1:, None] * t)
        timing = report.timed(lambda x=x, y=y: jm.fit(x, y, regressors=jm.FlowMap()), repeats=1)
        found.append([runs, times, cells, timing.seconds, timing.compile])
    return found


def main() -> None:
    print(report.machine(), end="\n\n")
    command = [sys.executable, "-m", "bench.fit_speed"]
    rows = [json.loads(subprocess.check_output([*command, case])) for case in CASES]
    header = ["case", "first `fit`, s", "compiled `fit`, s", "parallel GP, s", "peak GB"]
    print(report.table([*header, "`mean` of 100, s", "100 solves, s"], rows))
    print(report.table(["runs", "times", "locations", "`FlowMap` fit, s", "compile, s"], growth()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.JaxmechWarning)
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1])))
    else:
        main()
