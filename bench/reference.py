"""The benchmarks' fixed designs, the runs of the paper's authors, and published ensembles.

Other people's runs are not part of this project. They are read from the folder that
JAXMECH_REFERENCE_DATA names, or else from `shared/data` beside the checkout.
"""

import os
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxmech.simulators import LotkaVolterra, Simulator, SIRDiffusion, simulate

_HERE = Path(__file__).resolve().parent
ENSEMBLES = ["citycovid", "cu_flyer", "humanity", "jetscape", "sicopolis"]
_TRAINING_ROWS = {"lv": 50, "sir32": 40, "sir100": 40}


class MissingReference(FileNotFoundError):
    """A reference file is absent; the message says why and is fit to print when skipping."""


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


def data_file(name: str) -> Path:
    folder = os.environ.get("JAXMECH_REFERENCE_DATA", _HERE.parents[1] / "shared" / "data")
    path = Path(folder) / name
    if not path.is_file():
        raise MissingReference(
            f"{name} is other people's work, and is not distributed with jaxmech. Set "
            "JAXMECH_REFERENCE_DATA to a folder that holds it."
        )
    return path


def _arrays(name: str) -> dict[str, np.ndarray]:
    with np.load(data_file(name)) as arrays:
        return dict(arrays)


def authors(name: str) -> dict[str, np.ndarray]:
    """The arrays of the authors' "sir6" (x, y) or "sir100_run" (x, times, y)."""
    return _arrays(f"authors_{name}.npz")


def ensemble(name: str) -> dict[str, np.ndarray]:
    """A published ensemble: x, y and n_train, and any measurements."""
    return _arrays(f"ensembles/{name}.npz")


def permuted(runs: dict[str, np.ndarray], seed: int) -> Split:
    order = np.random.default_rng(seed).permutation(len(runs["x"]))
    train, test = np.split(order, [int(runs["n_train"])])
    return Split(*(runs[name][rows].astype(float) for rows in (train, test) for name in "xy"))


def split(name: str) -> Split:
    """Training and test runs: "lv", "sir32" and "sir100" are solved; "sir6" is the authors'."""
    if name == "sir6":
        runs = authors(name)
        return Split(runs["x"][:40], runs["y"][:40], runs["x"][40:], runs["y"][40:])
    (x_train, x_test), model = design(name), simulator(name)
    return Split(x_train, simulate(model, x_train), x_test, simulate(model, x_test))
