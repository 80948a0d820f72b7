"""Two dear runs an input on top of twenty cheap ones, against three dear runs an input alone.

Usage: python -m bench.fidelity [--seeds 0 1 2] [pair ...]
"""

import argparse
import warnings

import jax
import numpy as np
from scipy.stats import qmc

import jaxmech as jm
from bench import report
from bench.inverse_problems import PROBLEMS


def rod(cells):
    """Heat that drifts, spreads and is lost along a rod, by upwind finite volumes."""

    def run(unit):
        spreading, drift, loss, place, width = unit.T[..., None]
        centres, steps = (np.arange(cells) + 0.5) / cells, cells**2 // 40 + 2
        heat = np.exp(-(((centres - 0.25 - 0.2 * place) / (0.1 + 0.1 * width)) ** 2))
        path = [heat]
        for step in range(1, 10 * steps + 1):
            around = np.pad(heat, ((0, 0), (1, 1)), "edge")
            rate = (0.005 + 0.03 * spreading) * cells**2 * np.diff(around, 2)
            rate -= 0.5 * drift * cells * np.diff(around)[:, :-1] + 3 * loss * heat**2
            heat = heat + 0.1 / steps * rate
            path += [heat] * (step % steps == 0)
        return np.stack(path, axis=1)

    return run


def _in_cube(name, change=lambda x: x):
    return lambda unit: PROBLEMS[name].run(change(PROBLEMS[name].inputs(unit)))


# The inputs, the dear simulator and the cheap one.
PAIRS = {
    "a coarser mesh": (5, rod(48), rod(16)),
    "a term left out": (
        5,
        _in_cube("spring"),
        _in_cube("spring", lambda x: x * [1.15, 1, 0, 1, 1]),
    ),
    "older constants": (8, _in_cube("enzymes"), _in_cube("enzymes", lambda x: 0.85 * x + 0.05)),
    "an unrelated base": (5, _in_cube("spring"), lambda u: _in_cube("spring")(u[:, ::-1])),
}


def compared(name, seed):
    """The error with the base over that without, and the coverage with it and without."""
    (inputs, dear, cheap), rng = PAIRS[name], np.random.default_rng(seed)
    many, few, more = (qmc.LatinHypercube(inputs, rng=rng).random(k * inputs) for k in (20, 2, 3))
    test = rng.random((300, inputs))
    joint, alone = (
        emulator.score(test, dear(test))
        for emulator in (
            jm.fit(few, dear(few), base=jm.fit(many, cheap(many))),
            jm.fit(more, dear(more)),
        )
    )
    return float(joint.rmse / alone.rmse), float(joint.coverage), float(alone.coverage)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", nargs="*", default=list(PAIRS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jm.JaxmechWarning)
    header = ["cheap simulator", "error over 3 dear alone", "coverage", "coverage alone"]
    print(report.machine(), report.table(header, []), sep="\n\n", end="")
    for name in options.pairs:
        ratios, *held = np.transpose([compared(name, seed) for seed in options.seeds])
        errors = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        print(report.row([name, errors, *(f"{own.mean():.0%}" for own in held)]), flush=True)


if __name__ == "__main__":
    main()
