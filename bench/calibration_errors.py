"""Coverage and width of the default calibration when the errors are not white.

Usage: python -m bench.calibration_errors [--paper] [simulator ...]

The simulators are linear in their inputs, so the posterior that knows the errors' covariance is
exact. `--paper` takes Bias() in place of the default. The chains are shorter than by default.
"""

import sys

import jax
import numpy as np

import jaxmech as jm
from bench import report

SETS, NOISE_SD = 100, 0.05
SHORT = dict(chains=2, draws=1500, warmup=600, search=64)


def pulse(t):
    bump = t * np.exp(-5 * t)
    return np.stack([8 * bump, 8 * bump * (1 - 5 * t), np.exp(-12 * t)], axis=1)


def tide(t):
    return np.stack([np.sin(25 * t), np.cos(25 * t), np.exp(-t) * np.sin(11 * t)], axis=1)


def warming(t):
    """A drift mimics its first input."""
    return np.stack([t**2, np.exp(-(((t - 0.6) / 0.05) ** 2)), np.sin(40 * t)], axis=1)


SIMULATORS = {"pulse": (pulse, 60), "tide": (tide, 100), "warming": (warming, 80)}


def covariances(times):
    """In units of the noise's variance."""
    steps, white = np.arange(times), np.eye(times)
    gaps = np.abs(steps[:, None] - steps)
    return {
        "white": white,
        "AR(1) at 0.8": 0.8**gaps,
        "drift": white + 2 * np.minimum.outer(steps, steps) / times,
        "smooth": white + np.exp(-((gaps / (0.15 * times)) ** 2) / 2),
    }


def study(name, **settings):
    (shape, times), rng = SIMULATORS[name], np.random.default_rng(6)
    slopes, prior = (
        shape(np.linspace(0, 1, times)),
        jm.Prior(**dict.fromkeys("abc", jm.Normal(0, 1))),
    )

    @jax.jit
    def intervals(keys, data):
        inputs = lambda one: (
            jm.calibrate(one[0], lambda x: slopes @ x, one[1], prior, **settings).inputs
        )
        return jax.lax.map(inputs, (keys, data), batch_size=10)

    for kind, unit in covariances(times).items():
        covariance, truths = NOISE_SD**2 * unit, rng.normal(size=(SETS, 3))
        data = truths @ slopes.T + rng.multivariate_normal(np.zeros(times), covariance, SETS)
        draws = np.asarray(intervals(jax.random.split(jax.random.key(0), SETS), data))
        low, high = np.quantile(draws, [0.025, 0.975], axis=(1, 2))
        exact = np.linalg.inv(slopes.T @ np.linalg.solve(covariance, slopes) + np.eye(3))
        held, widths = (
            (low < truths) & (truths < high),
            (high - low) / (3.92 * np.diag(exact) ** 0.5),
        )
        by_input = ", ".join(f"{share:.0%}" for share in held.mean(axis=0))
        yield (
            name,
            kind,
            f"{held.mean():.1%}",
            by_input,
            np.median(widths),
            np.median(widths, axis=0).max(),
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = [
        "simulator",
        "errors",
        "coverage",
        "by input",
        "width over the exact",
        "the widest input's",
    ]
    print(report.machine(), report.table(header, []), sep="\n\n", end="")
    for name in [word for word in sys.argv[1:] if word in SIMULATORS] or SIMULATORS:
        for row in study(name, **SHORT, **({"bias": jm.Bias()} if "--paper" in sys.argv else {})):
            print(report.table(header, [row]).splitlines()[-1], flush=True)
