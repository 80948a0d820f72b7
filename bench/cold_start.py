"""The wait for a first answer, each case in a new process with no cache of compiled programs.

Usage: python -m bench.cold_start [--against FOLDER] [--repeats N] [case ...]

FOLDER is another checkout of jaxmech, which is timed in turn with this one. With repeats, each
figure is a median.
"""

import argparse
import inspect
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

import jaxmech as jm  # noqa: E402
from bench import baselines, reference, report  # noqa: E402

EPIDEMIC = jm.Prior(eta1=jm.Uniform(2, 4), eta2=jm.Uniform(0.2, 0.4), alpha2=jm.Uniform(0, 0.2))
# Older checkouts have no such argument.
EARLY = {"until_mixed": True} if "until_mixed" in inspect.signature(jm.calibrate).parameters else {}


def fitted(work, x, y):
    spent, emulator = report.seconds(lambda: jm.fit(x, y))
    return {"work": work, "seconds": spent, "GB": report.own_peak_memory()}, emulator


def with_pca_gp(row, x, y):
    baselines.pca_gp(x, y, x[:1])  # so that importing scikit-learn is not counted
    return row | {"PCA-GP": report.seconds(lambda: baselines.pca_gp(x, y, x[:1]))[0]}


def calibrated(work, emulator, z, prior, **settings):
    key = jax.random.key(0)
    spent, posterior = report.seconds(lambda: jm.calibrate(key, emulator, z, prior, **settings))
    ess = float(posterior.summary().ess[: prior.size].min())
    return {"work": work, "seconds": spent, "ESS": ess, "GB": report.own_peak_memory()}


def citycovid(**settings):
    runs = reference.ensemble("citycovid")
    x, y = runs["x"].astype(float), runs["y"].astype(float)
    first, emulator = fitted("first `fit`, CityCOVID", x[:60], y[:60])
    second = fitted("a second `fit` of that shape", x[60:120], y[60:120])[0]
    more = fitted("`fit` with one more run", x[:61], y[:61])[0]
    prior = jm.Prior(**{f"x{j}": jm.Uniform(x[:, j].min(), x[:, j].max()) for j in range(4)})
    work = ", ".join(["first `calibrate`, CityCOVID", *map("`{}`".format, settings)])
    last = calibrated(work, emulator, runs["z"], prior, **settings)
    return [with_pca_gp(first, x[:60], y[:60]), second, more, last]


def long_runs():
    x = np.random.default_rng(0).uniform(1, 2, (40, 3))
    t = np.linspace(0, 4, 2000)[None]
    y = x[:, :1] * np.exp(-0.3 * x[:, 1:2] * t) * np.sin(x[:, 2:] * t)
    return [with_pca_gp(fitted("first `fit`, 40 runs of 2,000 times", x, y)[0], x, y)]


def epidemic(size, times):
    """Runs of the SIR model, and noisy data from all its cells."""
    x = np.vstack([jm.latin_hypercube(jax.random.key(0), EPIDEMIC, 40), [3.0, 0.3, 0.1]])
    simulator = jm.simulators.SIRDiffusion(size, times - 1)
    y = np.asarray(jm.simulate(simulator, x @ np.eye(5)[[0, 1, 3]]))
    z = y[-1] + 0.2 * np.random.default_rng(0).normal(size=y.shape[1:])
    z[0] = np.nan
    return x[:-1], y[:-1], z


def field(size, times):
    x, y, z = epidemic(size, times)
    where = f"{size} x {size} cells over {times} times"
    row, emulator = fitted(f"first `fit`, {where}", x, y)
    return [row, calibrated(f"first `calibrate` to all {where}", emulator, z, EPIDEMIC, **EARLY)]


def large_fit(folder):
    x, y, z = epidemic(100, 51)
    row, emulator = fitted("first `fit`, 100 x 100 cells over 51 times", x, y)
    jm.save(Path(folder) / "emulator", emulator)
    np.save(Path(folder) / "z", z)
    return row


def large():
    """The fit has a process of its own, so that its memory is told from the calibration's."""
    own = Path(jm.__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        row = report.in_new_process("bench.cold_start", "large_fit", folder, package=own)
        emulator, z = jm.load(Path(folder) / "emulator"), np.load(Path(folder) / "z.npy")
    return [row, calibrated("first `calibrate` to all of them", emulator, z, EPIDEMIC, **EARLY)]


def kept(folder):
    jm.keep_compiled(folder)
    return citycovid()


def with_cache():
    with tempfile.TemporaryDirectory() as folder:
        rows = [report.in_new_process("bench.cold_start", "kept", folder, cache=True) for _ in "12"]
    return [row | {"work": row["work"] + ", after `keep_compiled`"} for row in rows[1][::3]]


CASES = {
    "citycovid": citycovid,
    "mixed": lambda: citycovid(**EARLY)[-1:],
    "paper": lambda: citycovid(bias=jm.Bias()),
    "long": long_runs,
    "field": lambda: field(20, 12),
    "large": large,
    "cached": with_cache,
}


def measure(case):
    try:
        return CASES[case]()
    except reference.MissingReference as reason:
        print(f"Skipping {case}: {reason}", file=sys.stderr)
        return []


def medians(runs):
    """Of each figure, over runs that each have a row for each piece of work."""
    return [
        {key: np.median([row[key] for row in rows]).item() for key in rows[0] if key != "work"}
        | {"work": rows[0]["work"]}
        for rows in zip(*runs, strict=True)
    ]


def main(cases=tuple(CASES), against=None, repeats=1):
    header = ["work", "s", "other checkout, s", "speed-up", "least ESS", "the other's", "peak GB"]
    lines = []
    for case in cases:
        ours, theirs = [], []
        for _ in range(repeats):
            ours.append(report.in_new_process("bench.cold_start", "measure", case))
            if against and case != "cached":  # an older checkout may have no cache
                theirs.append(
                    report.in_new_process("bench.cold_start", "measure", case, package=against)
                )
        ours = medians(ours)
        theirs = medians(theirs) or [{}] * len(ours)
        for own, other in zip(ours, theirs, strict=True):
            ratio = f"{other['seconds'] / own['seconds']:.1f}x" if other else None
            lines.append([own["work"], own["seconds"], other.get("seconds"), ratio, own.get("ESS")])
            lines[-1] += [other.get("ESS"), own.get("GB"), own.get("PCA-GP")]
    print(report.table([*header, "PCA-GP, s"], lines), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=", ".join(CASES))
    parser.add_argument("--against", type=lambda folder: Path(folder).resolve())
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    print(report.machine(), end="\n\n")
    main(options.cases or CASES, options.against, options.repeats)
