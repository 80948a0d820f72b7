"""Do intervals hold the truth when the simulator makes the data and an emulator is calibrated?

python -m bench.calibration_coverage [name ...] [--designs SEED ...] [--no-bias]

Each design has its own runs, truths and data. `--no-bias` makes only the emulator's row with none.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import jaxmech as jm
from bench.report import machine, table

jax.config.update("jax_enable_x64", True)
from bench.systems_general import GENERAL, bloom, soil  # noqa: E402

TRUTHS, RUNS_AN_INPUT = 40, 10


def mean_outbreak(x):
    """The outbreak with every binomial at its mean. The stochastic one has no likelihood."""

    def day(state, _):
        cases = state[0] * -jnp.expm1(-x[0] * state[1] / 5000)
        return (state[0] - cases, state[1] * (1 - x[1]) + cases), cases

    return jax.lax.scan(day, (5000.0, x[2]), length=30)[1]


def soil_dataset(y):
    dims = ("run", "time", "depth")[-y.ndim + 1 :]
    return xr.Dataset({"temperature": (dims, y[..., 0]), "humidity": (dims, y[..., 1])})


def soil_errors(y, rng):
    return y + rng.normal(size=y.shape) * [0.3, 3e-4]


def reported(y, rng):
    return rng.poisson(y * rng.gamma(50, 0.02, y.shape)).astype(float)


class Study(NamedTuple):
    """`exact` is the simulator in JAX, and `exact_noise` its noise if that differs."""

    measure: Callable
    noise: Any
    exact: Callable
    label: Callable = np.asarray
    exact_noise: Any = None


STUDIES = {
    "soil": Study(
        soil_errors,
        jm.Noise(),
        lambda x: soil(x[None], xp=jnp)[0],
        soil_dataset,
        jm.KnownNoise(np.broadcast_to([0.3**2, 3e-4**2], (17, 12, 2))),
    ),
    "outbreak": Study(reported, jm.Counts(), mean_outbreak),
    "bloom": Study(
        lambda y, rng: y * rng.lognormal(0, 0.1, y.shape),
        jm.Noise(relative=True),
        lambda x: bloom(x[None], xp=jnp)[0],
    ),
}


def intervals(model, data, prior, noise, bias):
    """The ends of the 95% intervals, (2, truths, inputs), and the share of failed checks."""
    ends, misfits = [], 0
    for seed, z in enumerate(data):
        settings = dict(noise=noise, bias=bias, chains=2, draws=2000, warmup=600, keep=1)
        found = jm.calibrate(jax.random.key(seed), model, z, prior, **settings)
        ends.append(np.quantile(found.inputs, [0.025, 0.975], axis=(0, 1)))
        misfits += any("cannot reproduce" in problem for problem in found.check().problems)
    return np.moveaxis(ends, 1, 0), misfits


def study(name, truths=TRUTHS, design=0):
    (run, prior, *_), own, rng = GENERAL[name], STUDIES[name], np.random.default_rng(design)
    keys = jax.random.key(2 * design), jax.random.key(2 * design + 1)
    x = np.asarray(jm.latin_hypercube(keys[0], prior, RUNS_AN_INPUT * prior.size))
    emulator = jm.fit(x, own.label(run(x, rng)))
    true = np.asarray(prior.sample(keys[1], truths))
    data, span = own.measure(run(true, rng), rng), np.ptp(x, axis=0)
    for label, model, z, noise, bias in [
        ("emulator, no bias", emulator, list(map(own.label, data)), own.noise, None),
        (
            "emulator, default bias",
            emulator,
            list(map(own.label, data)),
            own.noise,
            jm.Discrepancy(),
        ),
        ("simulator, no bias", own.exact, data, own.exact_noise or own.noise, None),
    ]:
        (low, high), misfits = intervals(model, z, prior, noise, bias)
        held, widths = (low < true) & (true < high), np.median(high - low, axis=0) / span
        by_input = [", ".join(f"{v:.1%}" for v in values) for values in (held.mean(0), widths)]
        yield [name, label, f"{held.mean():.1%}", *by_input, misfits]


def main(names, designs, no_bias):
    warnings.simplefilter("ignore", jm.JaxmechWarning)
    header = ["design", "system", "calibrated", "coverage", "by input", "widths over the prior's"]
    print(machine(), "\n\n" + table([*header, "misfits"], []), end="")
    for name, design in itertools.product(names, designs):
        for row in itertools.islice(study(name, design=design), 1 if no_bias else None):
            print(table([design, *row], []).splitlines()[0], flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(STUDIES))
    parser.add_argument("--designs", nargs="+", type=int, default=[0], metavar="SEED")
    parser.add_argument("--no-bias", action="store_true")
    options = parser.parse_args()
    main(options.names or STUDIES, options.designs, options.no_bias)
