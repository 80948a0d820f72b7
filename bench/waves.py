"""How near waves of runs come to the simulator's own posterior.

Usage: python -m bench.waves [--way automatic|hand|history] [--seed 0] [problem ...]

Each problem starts from four runs an input, and goes on in batches of two. Every call has a new
process, so its CPU time includes compiling. A budget of twenty goes on from the folder of twelve.
"""

import argparse
import tempfile
import time

import jax
import numpy as np

import jaxmech as jm
from bench import report
from bench.inverse_problems import BUDGETS, PROBLEMS, nats_lost, reference


def _study(name, seed):
    problem = PROBLEMS[name]
    z, sd = problem.measured(seed)
    prior = jm.Prior(**{f"x{j}": jm.Uniform(*ends) for j, ends in enumerate(problem.ends)})
    return problem, z, prior, {"bias": None, "noise": jm.KnownNoise(sd**2)}


def _judged(name, seed, posterior):
    """The nats lost, and the least sd over the simulator's own."""
    truth, (low, high) = reference(name, seed), np.array(PROBLEMS[name].ends).T
    draws = (np.reshape(posterior.inputs, (-1, len(low))) - low) / (high - low)
    return nats_lost(truth, draws), float(np.min(draws.std(axis=0) / truth.std(axis=0)))


def automatic(name, seed, runs, folder):
    jax.config.update("jax_enable_x64", True)
    (problem, z, prior, model), simulating = _study(name, seed), []

    def simulator(x):
        simulating.append(-time.process_time())
        y = problem.run(x[None])[0]
        simulating.append(time.process_time())
        return y

    size, began = {"budget": runs * prior.size, "batch": 2 * prior.size}, time.process_time()
    key = jax.random.key(seed)
    refined = jm.refine_with_simulator(
        key, None, z, prior, simulator, folder=folder, **size, **model
    )
    seconds, spent = time.process_time() - began - sum(simulating), len(refined.inputs)
    return *_judged(name, seed, refined.posterior), refined.converged, spent / prior.size, seconds


def by_hand(name, seed, way):
    """The default `fit`, and then `propose` and `update` up to twelve runs an input."""
    jax.config.update("jax_enable_x64", True)
    (problem, z, prior, model), key = _study(name, seed), jax.random.key(seed)
    x = jm.latin_hypercube(key, prior, 4 * prior.size)
    emulator = jm.fit(x, problem.run(np.asarray(x)))
    for own in jax.random.split(key, 4):
        if way == "hand":
            over = jm.calibrate(own, emulator, z, prior, draws=1000, **model)
        else:
            over = jm.history_match(own, emulator, z, prior, noise_variance=model["noise"].variance)
        x = jm.propose(own, emulator, over, 2 * prior.size)
        emulator = emulator.update(x, problem.run(np.asarray(x)))
    return _judged(name, seed, jm.calibrate(key, emulator, z, prior, **model))


def _row(name, seed):
    with tempfile.TemporaryDirectory() as folder:
        at = lambda runs: report.in_new_process(
            "bench.waves", "automatic", name, seed, runs, folder
        )
        middle = at(BUDGETS[1])
        first = middle if middle[3] <= BUDGETS[0] else at(BUDGETS[0])
        last = middle if middle[2] else at(BUDGETS[2])
    return [first[0], middle[0], last[0], f"{last[3]:g}" if last[2] else "no", last[1], middle[4]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--way", choices=["automatic", "hand", "history"], default="automatic")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    header = ["nats lost at 12", "least sd ratio"]
    if options.way == "automatic":
        header = [*(f"nats lost at {n}" for n in BUDGETS), "converged at", header[1], "CPU s at 12"]
    print(report.machine(), report.table(["problem", "inputs", *header], []), sep="\n\n", end="")
    for name in options.problems:
        reference(name, options.seed)
        if options.way == "automatic":
            row = _row(name, options.seed)
        else:
            row = report.in_new_process("bench.waves", "by_hand", name, options.seed, options.way)
        print(report.row([name, len(PROBLEMS[name].ends), *row]), flush=True)


if __name__ == "__main__":
    main()
