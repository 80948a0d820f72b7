"""PyVBMC and ES-MDA on the inverse problems, at the budgets of `bench.waves`.

Usage: python -m bench.waves_peers [problem ...]
"""

import sys
import time

import numpy as np
from iterative_ensemble_smoother import ESMDA
from pyvbmc import VBMC
from scipy.special import ndtr

from bench import report
from bench.inverse_problems import BUDGETS, PROBLEMS, nats_lost, reference

_STEPS = 4


def es_mda(problem, z, sd, runs):
    """On the prior's normal coordinates. Every step runs the whole ensemble."""
    data = z[1:].ravel()
    smoother = ESMDA(np.full(len(data), sd**2), data, alpha=_STEPS, seed=0)
    normals = np.random.default_rng(0).normal(size=(len(problem.ends), runs // _STEPS))
    for _ in range(_STEPS):
        outputs = problem.run(problem.inputs(ndtr(normals.T)))[:, 1:]
        smoother.prepare_assimilation(Y=outputs.reshape(len(outputs), -1).T)
        normals = smoother.assimilate_batch(X=normals)
    return ndtr(normals.T)


def vbmc(problem, z, sd, budgets):
    """Draws from its last posterior within each budget, and from its own result at the largest."""
    np.random.seed(0)
    ends = [np.full((1, len(problem.ends)), end) for end in (0.5, 0.0, 1.0, 0.16, 0.84)]
    options = {"max_fun_evals": max(budgets), "display": "off"}
    fitter = VBMC(lambda u: problem.log_likelihood(np.atleast_2d(u), z, sd)[0], *ends, options)
    final, history = fitter.optimize()[0], fitter.iteration_history
    counts = np.array(list(history["func_count"]))
    earlier = [history["vp"][np.flatnonzero(counts <= runs)[-1]] for runs in budgets[:-1]]
    return [posterior.sample(20_000)[0] for posterior in (*earlier, final)]


if __name__ == "__main__":
    header = [f"{peer}, {runs}" for peer in ("ES-MDA", "PyVBMC") for runs in BUDGETS]
    print(report.table(["nats lost at runs an input", *header, "PyVBMC, CPU s"], []), end="")
    for name in sys.argv[1:] or PROBLEMS:
        problem, truth = PROBLEMS[name], reference(name, 0)
        measured, budgets = problem.measured(0), [k * len(problem.ends) for k in BUDGETS]
        draws, began = [es_mda(problem, *measured, runs) for runs in budgets], time.process_time()
        draws += vbmc(problem, *measured, budgets)
        row = [name, *(nats_lost(truth, own) for own in draws), time.process_time() - began]
        print(report.row(row), flush=True)
