"""Cheap simulators in NumPy. Tests share their shapes, because each new shape compiles."""

import functools
import re

import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

import jaxmech as jm
from jaxmech.gp.folds import Folds
from jaxmech.gp.tuning import KernelSettings, Tuner

RUNS, TIMES, SPACE = 20, 8, (2, 3)


def design(runs=RUNS, seed=0, d=2):
    return 1 + qmc.LatinHypercube(d, seed=seed).random(runs)


def wave(x, places=None):
    """A damped wave over six places, from a start that is the same in every run."""
    t = np.linspace(0, 2, TIMES)[None, :, None]
    s = (np.arange(6) if places is None else np.asarray(places))[None, None] / 3
    y = np.sin(s + 1 + x[:, :1, None] * t) * np.exp(-0.5 * x[:, 1:2, None] * t)
    return y.reshape(len(x), TIMES, *SPACE) if places is None else y


X, X_NEW = design(), design(30, seed=1)
Y, Y_NEW = wave(X), wave(X_NEW)


def quick_fit(x=X, y=Y, **settings):
    return jm.fit(x, y, regressors=jm.Lags(2), **settings)


clean = functools.cache(quick_fit)


def tuner(x, warp=True):
    """For runs that each stand alone, run i in fold i mod 5."""
    each = jnp.arange(len(x))
    return Tuner(jnp.asarray(x), Folds(each, each), KernelSettings(jm.Matern(), None, warp))


def tried(emulator):
    """Each candidate's error and weight, by its name in the printed plan."""
    rows = re.findall(r"^ +(\S.*?) +error (\S+) +weight (\S+)$", repr(emulator.plan), re.MULTILINE)
    return {name: (float(error), float(weight)) for name, error, weight in rows}


def rmse(a, b):
    return np.sqrt(np.mean((np.asarray(a) - b)[:, 1:] ** 2))
