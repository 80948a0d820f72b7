"""The benchmarks' fixed designs, and the reference runs by the paper's authors.

The authors' runs (Banerjee, Chen, Frankenburg and Zhou) carry no licence, so they are not part of
this project. They are read from the folder that JAXMECH_REFERENCE_DATA names, or else from
`shared/data` beside the checkout.
"""

import os
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxmech.simulators import LotkaVolterra, Simulator, SIRDiffusion, simulate

_HERE = Path(__file__).resolve().parent
_TRAINING_ROWS = {"lv": 50, "sir32": 40, "sir100": 40}


class MissingReference(FileNotFoundError):
    """The authors' files are absent; the message says why and is fit to print when skipping."""


class Split(NamedTuple):
    x_train: jax.Array | np.ndarray
    y_train: jax.Array | np.ndarray
    x_test: jax.Array | np.ndarray
    y_test: jax.Array | np.ndarray


def design(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The training and test inputs of "lv", "sir32" or "sir100"."""
    x = np.loadtxt(_HERE / "designs" / f"design_{name}.csv", delimiter=",", skiprows=1)
    return x[: _TRAINING_ROWS[name]], x[_TRAINING_ROWS[name] :]


def simulator(name: str) -> Simulator:
    """The simulator that goes with a design."""
    return {
        "lv": LotkaVolterra(),
        "sir32": SIRDiffusion(size=32, steps=30),
        "sir100": SIRDiffusion(size=100, steps=50),
    }[name]


def authors(name: str) -> dict[str, np.ndarray]:
    """The arrays of the authors' "sir6" (x, y) or "sir100_run" (x, times, y)."""
    folder = os.environ.get("JAXMECH_REFERENCE_DATA", _HERE.parents[1] / "shared" / "data")
    path = Path(folder) / f"authors_{name}.npz"
    if not path.is_file():
        raise MissingReference(
            f"{path.name}, by the paper's authors, has no licence and is not distributed with "
            "jaxmech. Set JAXMECH_REFERENCE_DATA to a folder that holds it."
        )
    with np.load(path) as arrays:
        return dict(arrays)


def split(name: str) -> Split:
    """Training and test runs: "lv", "sir32" and "sir100" are solved; "sir6" is the authors'."""
    if name == "sir6":
        runs = authors(name)
        return Split(runs["x"][:40], runs["y"][:40], runs["x"][40:], runs["y"][40:])
    (x_train, x_test), model = design(name), simulator(name)
    return Split(x_train, simulate(model, x_train), x_test, simulate(model, x_test))
