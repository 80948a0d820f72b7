"""What each piece of machinery for speed gains: CityCOVID from a cold start, with it and without.

Usage: python -m bench.machinery

The threads gain less than two cold starts differ, so they are timed in turns, once compiled.
"""

import dataclasses
from unittest import mock

import jax
import numpy as np

import jaxmech as jm
from bench import cold_start, reference, report
from jaxmech._numerics import compiling
from jaxmech.calibration.likelihood import assembly
from jaxmech.emulator.plan import Policy
from jaxmech.emulator.planning import screening


def timings(without):
    runs, policy = reference.ensemble("citycovid"), Policy()
    x, y = runs["x"].astype(float), runs["y"].astype(float)
    if without == "pilot":
        screening.promises = lambda *_: True
    elif without == "padding":
        policy = dataclasses.replace(policy, most_padded=0)
    elif without == "joined":
        assembly.joined = lambda emulator: emulator
    fits = [report.seconds(lambda n=n: jm.fit(x[:n], y[:n], plan=policy)) for n in (60, 60, 61)]
    row = [spent for spent, _ in fits]
    if without not in ("nothing", "joined"):
        return [*row, None, None]
    prior = jm.Prior(**{f"x{j}": jm.Uniform(x[:, j].min(), x[:, j].max()) for j in range(4)})
    first, second = (
        cold_start.calibrated("", fits[0][1], runs["z"], prior, bias=jm.Bias()) for _ in range(2)
    )
    return [*row, first["seconds"], second["ESS"] / second["seconds"]]


def threads_gain(name, file, pairs=6):
    """The median and the range of the time on one thread over that on several."""
    x, y = reference.permuted(reference.ensemble(file), 0)[:2]
    seconds = lambda: report.seconds(lambda: jm.fit(x, y))[0]
    alone = mock.patch.object(compiling, "cores", lambda: 1)(seconds)
    ratios = [alone() / seconds() for _ in range(1 + pairs)][1:]
    return [name, np.median(ratios), min(ratios), max(ratios)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["without", "first `fit`, s", "second", "one more run", "first `calibrate`, s"]
    pieces = "nothing", "pilot", "padding", "joined"
    rows = [
        [piece, *report.in_new_process("bench.machinery", "timings", piece)] for piece in pieces
    ]
    print(
        report.machine(), report.table([*header, "then effective draws a second"], rows), sep="\n\n"
    )
    gains = threads_gain("CityCOVID", "citycovid"), threads_gain("DIAMOND", "humanity")
    print(report.table(["a second `fit`", "threads' gain", "least", "most"], gains))
