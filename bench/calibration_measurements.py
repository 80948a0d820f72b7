"""Simulation-based calibration of each kind of measurement, against data drawn in plain NumPy.

python -m bench.calibration_measurements [name ...]
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

import jaxmech as jm
from bench.calibration_ranks import RANKS, uniformity
from bench.report import machine, table

TIMES, PLACES = np.arange(8.0), np.arange(4.0)
SHAPE, RATE, RHO, DOF, LIMIT = 4.0, 0.04, 0.7, 4.0, 2.5
HEIGHT, SPEED = stats.gamma(9, scale=0.25), stats.beta(3, 3, loc=0.1, scale=0.6)
BARS = np.random.default_rng(0).uniform(0.03, 0.3, (len(TIMES), len(PLACES)))
# Rows between the stored times and places; the last five repeat the first five.
_ROWS = np.random.default_rng(1).uniform(0, 1, (19, 2)) * [7, 3]
_ROWS[:, 1] = np.array([0.4, 1.0, 2.7])[np.arange(19) % 3]
ROW_TIMES, ROW_PLACES = np.concatenate([_ROWS, _ROWS[:5]]).T


def surface(x, t, s):
    """A quadratic in time and in place, so that interpolation loses nothing."""
    return x[0] * (1 + x[1] ** 2 * t * (1 - t / 12)) * (1 + x[1] * s * (3.5 - s) / 4)


def model(x):
    return surface(x, TIMES[:, None], PLACES[None])


def dosed(x):
    return x[2] * model(x)


def walk(rng, variance, t=None, s=None):
    """A bias whose steps have this variance, on the grid or at some times and places."""
    if t is None:
        t, s = (a.ravel() for a in np.meshgrid(TIMES, PLACES, indexing="ij"))
        return walk(rng, variance, t, s).reshape(len(TIMES), -1)
    covariance = (1 + np.minimum.outer(t, t)) * np.exp(-RHO * np.abs(np.subtract.outer(s, s)))
    return rng.multivariate_normal(0 * t, variance * covariance, method="eigh")


def _variance(rng, size=None):
    return RATE / rng.gamma(SHAPE, size=size)


def _gaussian(rng, variance):
    return walk(rng, variance) + rng.normal(0, variance**0.5, BARS.shape)


def _per_output(rng, x):
    variance = _variance(rng, 4)
    errors = np.cumsum(rng.normal(size=BARS.shape), axis=0) + rng.normal(size=BARS.shape)
    return model(x) + errors * variance**0.5, variance[[0, 3]]


def _relative(rng, x):
    variance = _variance(rng)
    return model(x) * np.exp(_gaussian(rng, variance)), [variance]


def _student(rng, x):
    variance = _variance(rng)
    noise = variance**0.5 * rng.standard_t(DOF, BARS.shape)
    return model(x) + walk(rng, variance) + noise, [variance]


def _error_bars(rng, x):
    return model(x) + BARS * rng.normal(size=BARS.shape), []


def _counts(rng, x):
    dispersion = 0.05 * np.exp(2 * rng.normal())
    mean = model(x) * rng.gamma(1 / dispersion, dispersion, BARS.shape)
    return rng.poisson(mean).astype(float), [dispersion]


def _off_grid(rng, x):
    variance = _variance(rng)
    errors = walk(rng, variance, ROW_TIMES, ROW_PLACES) + rng.normal(0, variance**0.5, 24)
    return surface(x, ROW_TIMES, ROW_PLACES) + errors, [variance]


def _joint(rng, x):
    variance = _variance(rng, 2)
    first = 0.5 * model(x) + _gaussian(rng, variance[0])
    second = 0.2 * model(x) + rng.normal(0, variance[1] ** 0.5, BARS.shape)
    return np.stack([first, second]), variance


def _fading(rng, x):
    """A `Discrepancy` whose time scale and size are drawn from their priors too."""
    variance, phi = _variance(rng), np.exp(-((10 * len(TIMES)) ** -rng.random()))
    start = variance * (0.4 * rng.standard_cauchy()) ** 2
    root = np.linalg.cholesky(np.exp(-RHO * np.abs(np.subtract.outer(PLACES, PLACES))))
    shocks = start**0.5 * rng.normal(size=BARS.shape) @ root.T
    shocks[1:] /= min(1 / (1 - phi**2), len(TIMES)) ** 0.5
    bias = signal.lfilter([1], [1, -phi], shocks, axis=0)
    return model(x) + bias + rng.normal(0, variance**0.5, BARS.shape), [variance]


def _censored(rng, x):
    variance = _variance(rng)
    z = model(x) + _gaussian(rng, variance)
    return np.where(z < LIMIT, np.nan, z), [variance]


def _totals(rng, x):
    """Of two stored times each, under a bias at their ends."""
    variance = _variance(rng)
    return model(x).reshape(4, 2, -1).sum(axis=1) + _gaussian(rng, variance)[1::2], [variance]


def given_noise(**more):
    return jm.Noise(SHAPE, RATE, per_time=False, **more)


def _one(noise, bias=jm.Bias(rho=RHO)):
    return lambda z: [jm.Experiment(model, z, noise=noise, bias=bias)]


def _table(z):
    observed = jm.Observations({"time": ROW_TIMES, "cell": ROW_PLACES, "value": z})
    return [jm.Experiment(model, observed, noise=given_noise(), bias=jm.Bias(rho=RHO))]


def _rows(z, times, **columns):
    rows = {"time": times.repeat(len(PLACES)), "cell": np.tile(PLACES, len(times))}
    observed = jm.Observations(rows | columns | {"value": z.ravel()})
    return [jm.Experiment(model, observed, noise=given_noise(), bias=jm.Bias(rho=RHO))]


def _two(z):
    return [
        jm.Experiment(dosed, z[0], fixed={"dose": 0.5}, noise=given_noise(), bias=jm.Bias(rho=RHO)),
        jm.Experiment(dosed, z[1], fixed={"dose": 0.2}, noise=given_noise(), bias=None),
    ]


class Kind(NamedTuple):
    """`draw(rng, x)` gives data and their true noise, at `ranked` among the posterior's."""

    draw: Callable
    experiments: Callable
    ranked: tuple[int, ...] = (0,)
    sampler: object = jm.RandomWalk()


KINDS = {
    "per output": Kind(_per_output, _one(given_noise(per_output=True)), (0, 3)),
    "relative": Kind(_relative, _one(given_noise(relative=True))),
    "Student": Kind(_student, _one(given_noise(dof=DOF))),
    "error bars": Kind(_error_bars, _one(jm.KnownNoise(BARS**2), None), ()),
    "counts": Kind(_counts, _one(jm.Counts(), None)),
    "off the grid": Kind(_off_grid, _table),
    "joint": Kind(_joint, _two, (0, 1)),
    "discrepancy": Kind(_fading, _one(given_noise(), jm.Discrepancy(rho=RHO))),
    "limits": Kind(_censored, lambda z: _rows(z, TIMES, upper=LIMIT)),
    "totals": Kind(_totals, lambda z: _rows(z, TIMES[1::2], total_since=TIMES[::2].repeat(4) - 1)),
    "SMC": Kind(_fading, _one(given_noise(), jm.Discrepancy(rho=RHO)), sampler=jm.SMC(100)),
}


def ranks(name, replicates, thin=200):
    """The rank of each true value among `RANKS` posterior draws, under a constrained prior."""
    rng, (draw, experiments, ranked, sampler) = (
        np.random.default_rng(list(KINDS).index(name)),
        KINDS[name],
    )
    prior = jm.Prior(height=HEIGHT, speed=SPEED).where(lambda x: x[0] * x[1] < 1.3)
    x = np.stack([law.rvs(3 * replicates, random_state=rng) for law in (HEIGHT, SPEED)], axis=1)
    x = x[x.prod(axis=1) < 1.3][:replicates]
    z, noise = map(np.array, zip(*(draw(rng, row) for row in x), strict=True))

    def thinned(key, z):
        sizes = dict(chains=1, draws=RANKS * thin, warmup=600, search=64, keep=1)
        found = jm.calibrate_jointly(key, experiments(z), prior, sampler=sampler, **sizes)
        variance = jnp.concatenate(
            [v[0].reshape(RANKS * thin, -1) for v in found.noise_variance], 1
        )
        return jnp.hstack([found.inputs[0], variance[:, np.array(ranked, int)]])[thin - 1 :: thin]

    each = jax.random.split(jax.random.key(0), replicates), z
    draws = jax.jit(lambda each: jax.lax.map(lambda one: thinned(*one), each, batch_size=10))(each)
    return np.sum(np.asarray(draws) < np.hstack([x, noise])[:, None], axis=1)


def main():
    jax.config.update("jax_enable_x64", True)
    print(machine(), "\n\nUniformity of ranks over 200 replicates, as p-values:\n")
    print(table(["measurements", "height", "speed", "noise"], []), end="")
    for name in sys.argv[1:] or KINDS:
        p = uniformity(ranks(name, 200))
        row = [name, *p[:2], ", ".join(f"{value:.2f}" for value in p[2:])]
        print(table(row, []).splitlines()[0], flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
