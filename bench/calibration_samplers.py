"""The samplers where the answer is known: sds along curved ridges, and the log evidence of SMC.

Usage: python -m bench.calibration_samplers [ridges] [evidence]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxmech as jm
from bench import report

KEYS, WIDTH = 20, 0.01


class Case(NamedTuple):
    model: Callable
    z: Any
    prior: jm.Prior
    settings: dict
    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float = np.nan

    def calibrated(self, key):
        return jm.calibrate(key, self.model, self.z, self.prior, **self.settings)


def moments(points, log_weights):
    weights = special.softmax(log_weights)
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2)


def graph(function, free, bound, sd):
    """The data tie `bound` inputs, of this prior sd, to a function of `free` standard normal ones.

    Given the free ones the others are Gaussian, so weighted draws of the prior give the moments.
    """
    model = lambda x: jnp.stack([x[free:] - function(x[:free])] * 4)
    marginals = [jm.Normal(0, 1)] * free + [jm.Normal(0, sd)] * bound
    prior = jm.Prior(**dict(zip("abcdef", marginals, strict=False)))
    a = np.random.default_rng(0).normal(size=(2_000_000, free))
    b = np.asarray(jax.vmap(function)(a))
    settings = dict(bias=None, noise=jm.KnownNoise(4 * WIDTH**2))
    exact = moments(np.hstack([a, b]), -np.sum(b**2, axis=1) / (2 * sd**2))
    return Case(model, np.zeros((4, bound)), prior, settings, *exact)


def cooling():
    """The manual's model, of whose two inputs the data fix only the product."""
    t, prior = np.linspace(0, 1, 20), jm.Prior(loss=jm.Uniform(0.5, 2), speed=jm.Uniform(1, 5))
    z = np.exp(-3.6 * t) + 0.02 * np.random.default_rng(0).normal(size=20)
    grid = np.reshape(np.meshgrid(np.linspace(0.5, 2, 601), np.linspace(1, 5, 601)), (2, -1)).T
    squares = np.sum((z - np.exp(-grid.prod(axis=1)[:, None] * t)) ** 2, axis=1)
    settings = dict(bias=None, noise=jm.KnownNoise(0.02**2))
    model = lambda x: jnp.exp(-x[0] * x[1] * t)
    return Case(model, z, prior, settings, *moments(grid, -squares / (2 * 0.02**2)))


RIDGES = {
    "parabola": lambda: graph(lambda a: 3 * a**2, 1, 1, 3.0),
    "cooling": cooling,
    "helix": lambda: graph(lambda a: jnp.append(jnp.sin(2 * a), jnp.cos(2 * a)), 1, 2, 1.0),
    "saddle and bowl": lambda: graph(lambda a: jnp.array([a[0] * a[1], a @ a]), 2, 2, 2.0),
    "bowl of five": lambda: graph(lambda a: (a @ a)[None] - 4, 4, 1, 3.0),
    "three parabolas": lambda: graph(lambda a: 2 * a**2, 3, 3, 3.0),
}

T = np.linspace(0, 1, 30)
ERRORS = np.random.default_rng(1).normal(size=30)


def on_grid(model, z, log_likelihood, ends, **settings):
    """One standard normal input, by quadrature."""
    a = np.linspace(*ends, 801)
    log = np.array([log_likelihood(np.asarray(model([own]))) for own in a]) + stats.norm.logpdf(a)
    log_evidence = special.logsumexp(log) + np.log(a[1] - a[0])
    prior, settings = jm.Prior(a=jm.Normal(0, 1)), dict(bias=None, sampler=jm.SMC()) | settings
    return Case(model, z, prior, settings, *moments(a[:, None], log), log_evidence)


def linear():
    """Six inputs, which the data narrow thirtyfold."""
    slopes, prior = (
        np.random.default_rng(0).normal(size=(30, 6)),
        dict.fromkeys("abcdef", jm.Normal(0, 1)),
    )
    z, after = (
        slopes.sum(axis=1) + 0.2 * ERRORS,
        np.linalg.inv(slopes.T @ slopes / 0.04 + np.eye(6)),
    )
    law = stats.multivariate_normal(cov=slopes @ slopes.T + 0.04 * np.eye(30))
    settings = dict(bias=None, noise=jm.KnownNoise(0.04), sampler=jm.SMC())
    exact = after @ slopes.T @ z / 0.04, np.sqrt(np.diag(after)), law.logpdf(z)
    return Case(lambda x: slopes @ x, z, jm.Prior(**prior), settings, *exact)


def two_modes():
    model, z = lambda x: (x[0] - 0.4) ** 2 * (1 + T), 1 + T + 0.3 * ERRORS
    law = lambda y: stats.multivariate_t.logpdf(z - y, shape=0.1 * np.eye(30), df=4)
    return on_grid(model, z, law, (-1, 2), noise=jm.Noise(2, 0.2, per_time=False))


def by_time():
    """A variance for each time, which makes each error Student t."""
    model, z = lambda x: x[0] * (1 + T), 0.5 * (1 + T) + 0.1 * ERRORS
    law = lambda y: stats.t.logpdf(z, 4, y, 0.1).sum()
    return on_grid(model, z, law, (0.3, 0.7), noise=jm.Noise(2, 0.02))


def with_discrepancy():
    model, z = lambda x: x[0] * np.sin(9 * T), 0.5 * np.sin(9 * T) + 0.3 * T + 0.1 * ERRORS
    steps, shares, laws = np.arange(30), (np.arange(30) + 0.5) / 30, []
    for phi in np.exp(-(300.0**-shares)):
        start = min(1 / (1 - phi**2), 30)
        own = start * phi ** (2 * steps) + (1 - phi ** (2 * steps)) / (1 - phi**2)
        unit = own[np.minimum.outer(steps, steps)] * phi ** np.abs(steps[:, None] - steps) / start
        laws.append(np.linalg.eigh(unit))
    values, vectors = map(np.array, zip(*laws, strict=True))
    sizes = np.geomspace(1e-3, 100, 80)
    weights = special.softmax(stats.halfcauchy(scale=0.4).logpdf(sizes) + np.log(sizes)) / 30
    variances = 0.01 * (1 + sizes[:, None, None] ** 2 * values)
    logs = np.log(2 * np.pi * variances).sum(axis=2)

    def law(y):
        each = -(logs + np.sum(((z - y) @ vectors) ** 2 / variances, axis=2)) / 2
        return special.logsumexp(each, b=weights[:, None])

    return on_grid(model, z, law, (0, 1), bias=jm.Discrepancy(), noise=jm.KnownNoise(0.01))


def counts():
    model = lambda x: 10 * jnp.exp(x[0] * T)
    z = np.random.default_rng(0).negative_binomial(10, 10 / (10 + np.asarray(model([1.0]))))
    nodes = np.linspace(-4, 4, 81)[:, None]
    size, weights = 20 * np.exp(-2 * nodes), special.softmax(-(nodes[:, 0] ** 2) / 2)
    each = lambda y: stats.nbinom.logpmf(z, size, size / (size + y)).sum(axis=1)
    return on_grid(
        model, z, lambda y: special.logsumexp(each(y), b=weights), (0, 2), noise=jm.Counts()
    )


EXACT = {
    "six inputs": linear,
    "two modes": two_modes,
    "a variance for each time": by_time,
    "a learnt discrepancy": with_discrepancy,
    "counts": counts,
}


def ridges():
    header = ["ridge", "inputs", "sd over the exact: least", "greatest", "least ESS", "s each"]
    print(report.table(header, []), end="")
    for name, make in RIDGES.items():
        case = make()
        runs = [report.seconds(lambda k=k: case.calibrated(jax.random.key(k))) for k in range(KEYS)]  # noqa: B023
        ratios = np.array([found.inputs.std(axis=(0, 1)) / case.sd for _, found in runs])
        ess = min(found.summary().ess[: len(case.sd)].min() for _, found in runs)
        row = [name, len(case.sd), ratios.min(), ratios.max(), ess, np.median([s for s, _ in runs])]
        print(report.table(header, [row]).splitlines()[-1], flush=True)


def evidence():
    header = ["case", "exact", "error: root mean square", "largest", "s each"]
    print(report.table(header, []), end="")
    for name, make in EXACT.items():
        case = make()
        runs = [report.seconds(lambda k=k: case.calibrated(jax.random.key(k))) for k in range(10)]  # noqa: B023
        errors = np.array([found.log_evidence for _, found in runs]) - case.log_evidence
        row = [name, case.log_evidence, np.sqrt(np.mean(errors**2)), np.abs(errors).max()]
        print(
            report.table(header, [[*row, np.median([s for s, _ in runs])]]).splitlines()[-1],
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jm.JaxmechWarning)
    print(report.machine())
    for study in sys.argv[1:] or ("ridges", "evidence"):
        print()
        {"ridges": ridges, "evidence": evidence}[study]()
