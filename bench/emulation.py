"""Held-out accuracy of the default `fit`, beside linear lags, a parallel GP and surmise's PCGP.

Usage: python -m bench.emulation [system ...]
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

import jaxmech as jm  # noqa: E402
from bench import baselines, reference, report  # noqa: E402
from bench.systems import SYSTEMS  # noqa: E402
from jaxmech.emulator import scaling  # noqa: E402
from jaxmech.emulator.results import scores  # noqa: E402
from jaxmech.emulator.results.report import regressors  # noqa: E402

NAMES = ["lv", "sir6", "sir32", "sir100", *SYSTEMS]


def split(name: str) -> reference.Split:
    if name not in SYSTEMS:
        return reference.split(name)
    simulator, prior = SYSTEMS[name]
    x, x_test = (
        jm.latin_hypercube(jax.random.key(0), prior, 40),
        prior.sample(jax.random.key(1), 100),
    )
    y = jm.simulate(simulator, jnp.concatenate([x, x_test]))
    return reference.Split(x, y[:40], x_test, y[40:])


def row(forecast, data: reference.Split) -> list:
    def flat(values):
        return jnp.asarray(values).reshape(len(values), values.shape[1], -1)

    train = flat(data.y_train)
    lively = scaling.lively(train, scaling.column_scale(train))
    dof = jnp.minimum(jnp.asarray(forecast.dof, float), 1e4)
    result = scores.score(flat(data.y_test - forecast.mean), flat(forecast.std), dof, lively, 0.95)
    median = np.median(result.by_run.rmse)
    return [result.rmse, median, result.crps, f"{result.coverage:.1%}", result.width]


def rows(name: str) -> list[list]:
    data = reference.Split(*map(np.asarray, split(name)))
    found = []
    for label, choice in ("default", None), ("pinned", jm.Lags(2)):
        emulator = jm.fit(data.x_train, data.y_train, regressors=choice)
        label += f": {regressors(emulator._recipe, emulator._learnt)}"
        found.append([name, label, *row(emulator.predict(data.x_test), data)])
    for label, baseline in ("parallel GP", baselines.parallel_gp), ("PCGP", baselines.pcgp):
        try:
            with warnings.catch_warnings():  # surmise resets the filters
                found.append([name, label, *row(baseline(*data[:3]), data)])
        except ImportError:
            print(f"Skipping {label}: install the `bench` extra.", file=sys.stderr)
    return found


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", jm.JaxmechWarning)
    print(report.machine(), end="\n\n")
    header = ["data", "emulator", "RMSE", "median run", "CRPS", "95% coverage", "width"]
    print(report.table(header, []), end="")
    for name in names:
        try:
            print(report.table(header, rows(name)).split("\n", 2)[2], end="", flush=True)
        except reference.MissingReference as reason:
            print(f"Skipping {name}: {reason}", file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1:] or NAMES)
