"""The main calls as compiled programs of small studies, for `bench.gpu` and `bench.h100`."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

import jaxmech as jm  # noqa: E402
from jaxmech import dlm  # noqa: E402

TIMES = np.linspace(0, 4, 24)[:, None]
PRIOR = jm.Prior(decay=jm.Uniform(1, 2), pace=jm.Uniform(1, 2))


class Program(NamedTuple):
    """Its result is an array. Two devices should agree within a `tolerance` of that array's sd.

    Rounding moves where a search stops and parts two chains, so those need more than the rest.
    """

    function: Callable
    arguments: tuple
    tolerance: float = 1e-6
    repeatable: bool = True  # to the last bit on a GPU; the dense filter's gradients are not


@contextlib.contextmanager
def as_on_a_gpu():
    """Programs that are traced here hold the forms for an accelerator too."""
    jax.clear_caches()
    with mock.patch("jax.default_backend", lambda: "gpu"):
        yield
    jax.clear_caches()


def waves(x):
    decay, pace = np.transpose(x)[..., None, None]
    return np.exp(-0.3 * decay * TIMES) * np.sin(pace * TIMES + np.arange(6) / 3)


@functools.cache
def study():
    x, new = (np.asarray(PRIOR.sample(jax.random.key(k), n)) for k, n in [(0, 30), (1, 64)])
    z = waves([[1.4, 1.6]])[0] + 0.05 * np.random.default_rng(0).normal(size=(24, 6))
    return jm.fit(x, waves(x)), x, new, z


def fit():
    emulator, x, new, _ = study()
    return Program(lambda y: jm.fit(x, y, plan=emulator.plan).mean(new), (waves(x),), 1e-2)


def predict():
    emulator, _, new, _ = study()
    return Program(lambda x: emulator.predict(x).interval()[1], (new,))


def sample():
    emulator, _, new, _ = study()
    return Program(lambda x: emulator.sample(jax.random.key(0), x, 100), (new[:8],), 1e-4)


def calibrate(sampler, draws):
    """The posterior's quartiles, about the truth."""
    emulator, _, _, z = study()
    settings = {"sampler": sampler, "draws": draws, "warmup": 300, "search": 256}
    short = settings | {"draws": 10, "warmup": 0}
    short |= {"sampler": jm.SMC(16) if isinstance(sampler, jm.SMC) else jm.RandomWalk()}
    plan = jm.calibrate(jax.random.key(0), emulator, z, PRIOR, **short).plan

    def quartiles(z):
        found = jm.calibrate(jax.random.key(0), emulator, z, PRIOR, **settings, plan=plan).inputs
        levels = np.array([0.25, 0.5, 0.75])
        return jax.numpy.quantile(found, levels, axis=(0, 1)) - np.array([[1.4, 1.6]])

    return Program(quartiles, (z,), 0.4, not isinstance(sampler, jm.SMC))


def forced_fit():
    rng = np.random.default_rng(0)
    x, u = rng.uniform(0.1, 0.4, (20, 2)), rng.random((21, 30, 1))
    y = np.ones((20, 30, 1))
    for t in range(1, 30):
        y[:, t] = (1 - x[:, :1]) * y[:, t - 1] + x[:, 1:] * u[:20, t - 1] ** 2
    plan = jm.fit(x, y, forcing=u[:20]).plan
    scenario = lambda y: jm.fit(x, y, forcing=u[:20], plan=plan).under(u[20]).mean(x)
    return Program(scenario, (y,), 5e-2)


def core():
    rng = np.random.default_rng(0)
    F, Y = rng.normal(size=(50, 40, 8)), rng.normal(size=(50, 40, 30))

    def draws(Y):
        columns = dlm.InverseWishart(32, np.eye(30))
        filtered = dlm.filter(dlm.Model(F=F, V=1.0, W=0.1, m0=0.0, M0=1.0, columns=columns), Y)
        return dlm.sample(jax.random.key(0), filtered, 20).states - dlm.smooth(filtered).mean[None]

    return Program(draws, (Y,))


PROGRAMS = {
    "fit": fit,
    "predict": predict,
    "sample": sample,
    "random_walk": lambda: calibrate(jm.RandomWalk(), 2000),
    "nuts": lambda: calibrate(jm.NUTS(), 300),
    "smc": lambda: calibrate(jm.SMC(100), 1000),
    "forced_fit": forced_fit,
    "core": core,
}


def made(names):
    """The named programs, or all. What they rest on is computed on the CPU."""
    with jax.default_device(jax.devices("cpu")[0]):
        return [(name, PROGRAMS[name]()) for name in names or PROGRAMS]
