"""Calibration of the 6 x 6 SIR model: coverage, the paper's study, and the cost of an iteration.

python -m bench.calibration_sir [coverage] [study] [scaling]
"""

import functools
import sys
import warnings

import jax
import numpy as np

from bench import reference
from bench.report import machine, seconds, table, timed
from jaxmech.calibration import Bias, KnownNoise, Noise, calibrate
from jaxmech.checks import JaxmechWarning
from jaxmech.emulator import Lags, fit
from jaxmech.kernels import grid_coordinates
from jaxmech.priors import Prior, Uniform
from jaxmech.simulators import SIRDiffusion, simulate
from jaxmech.simulators.design import latin_hypercube

PRIOR = Prior(eta1=Uniform(2, 4), eta2=Uniform(0.2, 0.4), alpha2=Uniform(0, 0.2))
VARIED = [0, 1, 3]  # alpha1 and alpha3 are zero
TRUTH = np.array([3.0, 0.3, 0.1])
PAPER = dict(bias=Bias(rho=0.85, initial=0.0), noise=Noise(30.0, 2.0))


def solve(x, size=6, steps=25):
    return np.asarray(simulate(SIRDiffusion(size, steps), np.asarray(x) @ np.eye(5)[VARIED]))


@functools.cache
def emulators():
    try:
        x, y, _, _ = reference.split("sir6")
        x = x[:, VARIED]
    except reference.MissingReference as error:
        print(f"{error} Using 40 runs of our own instead.\n")
        x = latin_hypercube(jax.random.key(0), PRIOR, 40)
        y = solve(x)
    return {"default": fit(x, y), "Lags(2)": fit(x, y, regressors=Lags(2))}


def coverage():
    truths = np.asarray(PRIOR.sample(jax.random.key(11), 40))
    data = solve(truths)
    data = data + 0.02 * np.random.default_rng(1).normal(size=data.shape)
    data[:, 0] = np.nan
    known = dict(noise=KnownNoise(0.02**2))
    rows = []
    for name, label, settings in [
        ("default", "known noise", known),
        ("Lags(2)", "known noise", known),
        ("Lags(2)", "noise learnt", dict(noise=Noise(per_time=False))),
        ("Lags(2)", "known noise, emulator's error ignored", known | dict(error_rank=0)),
    ]:
        settings = settings | dict(bias=None, chains=2, draws=500, warmup=400, search=128, keep=1)
        found = [
            calibrate(jax.random.key(i), emulators()[name], z, PRIOR, **settings).inputs
            for i, z in enumerate(data)
        ]
        low, high = np.quantile(np.array(found), [0.025, 0.975], axis=(1, 2))
        inside = (low <= truths) & (truths <= high)
        each = ", ".join(f"{share:.0%}" for share in inside.mean(axis=0))
        rows.append([name, label, f"{inside.mean():.1%}", each, *np.median(high - low, axis=0)])
    widths = [f"width, {name}" for name in PRIOR.names]
    print(table(["emulator", "model", "held by 95% intervals", "by input", *widths], rows))


def paper_data(size=6, steps=25):
    """The truth with bias and noise drawn as in the paper."""
    rng, points = np.random.default_rng(2), np.asarray(grid_coordinates((size, size)))
    root = np.linalg.cholesky(np.exp(-0.85 * np.linalg.norm(points[:, None] - points, axis=-1)))
    sd = np.sqrt(2.0 / rng.gamma(30.0, size=(steps, 1)))
    shocks, noise = sd * rng.normal(size=(2, steps, size * size))
    z = np.array(solve(TRUTH[None], size, steps)[0])
    z[1:] += (np.cumsum(shocks @ root.T, axis=0) + noise).reshape(steps, size, size)
    return z


def study():
    z, rows = paper_data(), []
    for name, emulator in emulators().items():
        run = functools.partial(calibrate, jax.random.key(3), emulator, z, PRIOR, draws=7500)
        timing = timed(functools.partial(run, **PAPER), repeats=1)
        summary = timing.result.summary()
        ess = summary.ess[:3].min()
        intervals = [f"{summary.low[j]:.3g} to {summary.high[j]:.3g}" for j in range(3)]
        rows.append([name, ess, timing.first, timing.seconds, ess / timing.seconds, *intervals])
    header = ["emulator", "least ESS", "first call, s", "compiled, s", "ESS per s"]
    print(table(header + [f"{n} = {v:g}" for n, v in zip(PRIOR.names, TRUTH, strict=True)], rows))


def scaling():
    x, key, rows = latin_hypercube(jax.random.key(0), PRIOR, 40), jax.random.key(4), []
    fitted = functools.cache(lambda *shape: fit(x, solve(x, *shape), regressors=Lags(2)))
    for size, steps, sensors in [(6, 25, 36), (19, 25, 361), (6, 250, 36), (19, 25, 36)]:
        emulator = fitted(size, steps)
        z = paper_data(size, steps)
        z.reshape(steps + 1, -1)[:, np.random.default_rng(0).permutation(size**2)[sensors:]] = (
            np.nan
        )
        sizes = dict(draws=1000, warmup=100, search=64, keep=1)
        start = calibrate(key, emulator, z, PRIOR, **sizes, **PAPER)
        resume = functools.partial(start.resume, key, emulator, 1000)
        resume()
        rows.append([size**2, sensors, steps, 1e6 * seconds(resume)[0] / 4000])
    print(table(["locations", "observed", "steps", "microseconds per iteration"], rows))


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", JaxmechWarning)  # the tables report on the runs themselves
    print(machine(), "\n")
    parts = {part.__name__: part for part in (coverage, study, scaling)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
