"""Is `cross_validate` optimistic? Its error on some runs, beside that of a whole fit without each.

python -m bench.validation
"""

import warnings

import jax
import numpy as np
from scipy.stats import gmean

import jaxmech as jm
from bench.emulation import split
from bench.report import machine, table

CASES = {"lv": jm.RateLaw(), "sir32": jm.Fronts(), "pendulum": jm.FlowMap(), "jetscape": jm.Lags()}
REFITS = 10


def main():
    warnings.simplefilter("ignore", jm.JaxmechWarning)
    header = ["data", "regressors", "cross-validated", "refitted", "ratio, by run"]
    print(machine(), "\n\n" + table(header, []), end="")
    for name, regressors in CASES.items():
        x, y = map(np.asarray, split(name, 6)[:2])
        scores = jm.fit(x, y, regressors=regressors).cross_validate()
        cheap, true = np.asarray(scores.by_run.rmse[:REFITS]), []
        for row in np.asarray(scores.rows[:REFITS]):
            others = np.arange(len(x)) != row
            without = jm.fit(x[others], y[others], regressors=regressors)
            true.append(float(without.score(x[[row]], y[[row]]).rmse))
        row = [name, repr(regressors), gmean(cheap), gmean(true), gmean(true / cheap)]
        print(table(row, []).splitlines()[0], flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
