"""What each piece of machinery for speed gains: CityCOVID from a cold start, with it and without.

Usage: python -m bench.machinery
"""

import dataclasses

import jax

import jaxmech as jm
from bench import cold_start, reference, report
from jaxmech._numerics import compiling
from jaxmech.calibration.likelihood import assembly
from jaxmech.emulator.plan import Policy
from jaxmech.emulator.planning import screening


def timings(without):
    runs, policy = reference.ensemble("citycovid"), Policy()
    x, y = runs["x"].astype(float), runs["y"].astype(float)
    if without == "threads":
        compiling._MOST_THREADS = 1
    elif without == "pilot":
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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["without", "first `fit`, s", "second", "one more run", "first `calibrate`, s"]
    pieces = "nothing", "threads", "pilot", "padding", "joined"
    rows = [
        [piece, *report.in_new_process("bench.machinery", "timings", piece)] for piece in pieces
    ]
    print(
        report.machine(), report.table([*header, "then effective draws a second"], rows), sep="\n\n"
    )
