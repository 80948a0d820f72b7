"""One small study in many forms. It has the shapes of `tests.emulator.toy`, so that they compile
once.
"""

import functools

import numpy as np
import pandas as pd
import xarray as xr

import jaxmech as jm
from tests.emulator import toy

NAMES = ["speed", "damping"]
PRIOR = jm.Prior(speed=jm.Uniform(1, 2), damping=jm.Uniform(1, 2))
COORDS = {"time": np.arange(toy.TIMES) * 0.1, "lat": [50.0, 48.0], "lon": [41.0, 43.0, 45.0]}
TRUTH = np.array([1.4, 1.6])


def table(x):
    return pd.DataFrame(x, columns=NAMES, index=[f"r{k}" for k in range(len(x))])


def labelled(y):
    return xr.DataArray(y, {"run": [f"r{k}" for k in range(len(y))], **COORDS})


def as_dataset(runs):
    """The six cells as two variables of other dimensions and units."""
    flat = runs.values.reshape(*runs.shape[:2], 6)
    return xr.Dataset(
        {
            "flow": (("run", "time"), 1e4 * flat[..., 0], {"units": "m3/s"}),
            "moisture": (("run", "time", "depth"), 1e-3 * flat[..., 1:]),
        },
        {"run": runs.run, "time": runs.time, "depth": [0.1, 0.2, 0.4, 0.8, 1.6]},
    )


X, X_NEW = table(toy.X), table(toy.X_NEW)
Y, Y_NEW = labelled(toy.Y), labelled(toy.Y_NEW)
RUN = labelled(toy.wave(TRUTH[None])).isel(run=0, drop=True)
Z = RUN + 0.02 * np.random.default_rng(0).normal(size=RUN.shape)


@functools.cache
def emulator():
    return toy.quick_fit(X, Y)


@functools.cache
def of_dataset():
    return toy.quick_fit(X, as_dataset(Y))


def shuffled(value, rng):
    """With every labelled axis, and the order of the axes, permuted."""
    if isinstance(value, pd.DataFrame):
        return value.iloc[rng.permutation(len(value)), rng.permutation(value.shape[1])]
    value = value.isel({dim: rng.permutation(size) for dim, size in value.sizes.items()})
    if isinstance(value, xr.Dataset):
        value = value[list(rng.permutation(list(value)))]
    return value.transpose(*rng.permutation(list(value.dims)))
