"""Held-out accuracy of the default `fit` over five designs, beside PCA-GP, a parallel GP and PCGP.

Usage: python -m bench.emulation [--alone] [--develop] [suite or case ...]

`--alone` leaves out the other emulators. `--develop` takes designs 1 to 5, on which the defaults
were chosen, in place of 6 to 10. Only released calls are used, so older checkouts run this too.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.stats

jax.config.update("jax_enable_x64", True)

import jaxmech as jm  # noqa: E402
from bench import baselines, reference, report  # noqa: E402
from bench.reference import Split  # noqa: E402
from bench.systems import SYSTEMS  # noqa: E402
from bench.systems_general import GENERAL, System, blended, unit_cube  # noqa: E402

WIDE = {f"{d} inputs, {n} runs": (d, n) for d, n in [(25, 20), (25, 40), (12, 20), (12, 40)]}
SUITES = {
    "ensembles": reference.ENSEMBLES,
    "systems": ["lv", "sir6", "sir32", "sir100", *SYSTEMS],
    "general": list(GENERAL),
    "wide": list(WIDE),
}
OTHERS = {"PCA-GP": baselines.pca_gp, "parallel GP": baselines.parallel_gp, "PCGP": baselines.pcgp}
_SIZES = {"lv": (50, 200), "sir32": (40, 30), "sir100": (40, 10)}


def drawn(system: System, seed: int, tests: int = 100) -> Split:
    keys, rng = jax.random.split(jax.random.key(seed)), np.random.default_rng(seed)
    x = np.repeat(
        np.asarray(jm.latin_hypercube(keys[0], system.prior, system.runs)), system.repeats, 0
    )
    x_test = np.asarray(system.prior.sample(keys[1], tests))
    y = np.asarray(system.run(np.vstack([x, x_test]), rng))
    return Split(x, y[: len(x)], x_test, y[len(x) :])


def split(name: str, seed: int) -> Split:
    if name in (*reference.ENSEMBLES, "spdbl"):
        return reference.permuted(reference.ensemble(name), seed)
    if name == "sir6":
        return reference.permuted(reference.authors(name) | {"n_train": 40}, seed)
    if name in GENERAL:
        return drawn(GENERAL[name], seed)
    if name in WIDE:
        inputs, runs = WIDE[name]
        return drawn(System(blended(inputs, seed), unit_cube(inputs), runs), seed)
    simulator = SYSTEMS[name][0] if name in SYSTEMS else reference.simulator(name)
    runs, tests = _SIZES.get(name, (40, 100))
    return drawn(System(lambda x, _: jm.simulate(simulator, x), simulator.prior, runs), seed, tests)


class Result(NamedTuple):
    error: float
    rmse: float
    coverage: float
    optimism: float = np.nan  # the test RMSE over the cross-validated one
    regressors: str = ""


def judged(mean, low, high, data: Split) -> Result:
    """Over the times after the first; coverage over the values that vary between the runs."""
    mean, low, high, truth = (np.asarray(part)[:, 1:] for part in (mean, low, high, data.y_test))
    train = np.asarray(data.y_train)[:, 1:]
    varies = np.ptp(train, axis=0) > 1e-6 * train.std(axis=(0, 1))[None]
    error = np.sqrt(np.mean(((truth - mean) / baselines.spread(data.y_train)) ** 2))
    covered = ((low <= truth) & (truth <= high))[:, varies].mean()
    return Result(error, np.sqrt(np.mean((truth - mean) ** 2)), covered)


def ours(data: Split) -> Result:
    emulator = jm.fit(data.x_train, data.y_train)
    prediction = emulator.predict(data.x_test)
    result = judged(prediction.mean, *prediction.interval(), data)
    chosen = repr(emulator).split("regressors: ")[1].split("\n")[0]
    return result._replace(
        optimism=result.rmse / float(emulator.cross_validate().rmse), regressors=chosen
    )


def theirs(baseline: Callable, data: Split) -> Result:
    with warnings.catch_warnings():  # surmise resets the filters
        warnings.simplefilter("ignore")
        mean, std, dof = baseline(*data[:3])
    half = std * scipy.stats.t.ppf(0.975, min(dof, 1e6)) * np.sqrt(1 - 2 / dof)
    return judged(mean, mean - half, mean + half, data)


def with_range(values) -> str:
    return f"{np.median(values):.3g} ({min(values):.2g} to {max(values):.2g})"


def main(arguments: list[str]) -> None:
    warnings.simplefilter("ignore", jm.JaxmechWarning)
    seeds = range(1, 6) if "--develop" in arguments else range(6, 11)
    others = {} if "--alone" in arguments else OTHERS
    asked = [word for word in arguments if not word.startswith("--")] or list(SUITES)
    header = ["data", "error", "95% coverage", "test / CV", *others, "regressors"]
    print(report.machine(), report.table(header, []), sep="\n\n", end="")
    ratios, optimism = {}, []
    for name in (name for word in asked for name in SUITES.get(word, [word])):
        jax.clear_caches()  # a process can hold only so many compiled programs
        try:
            splits = (split(name, seed) for seed in seeds)
            results = [[ours(s), *(theirs(other, s) for other in others.values())] for s in splits]
        except reference.MissingReference as reason:
            print(f"Skipping {name}: {reason}", file=sys.stderr)
            continue
        own, *rest = (Result(*zip(*each, strict=True)) for each in zip(*results, strict=True))
        row = [name, with_range(own.error), f"{np.mean(own.coverage):.1%}", np.median(own.optimism)]
        row += [f"{np.median(each.error):.3g}, {np.mean(each.coverage):.0%}" for each in rest]
        row.append(
            ", ".join(sorted({kind for each in own.regressors for kind in each.split(" + ")}))
        )
        print(report.table(header, [row]).split("\n", 2)[2], end="", flush=True)
        if name in reference.ENSEMBLES and rest:
            ratios[name] = scipy.stats.gmean(np.divide(own.error, rest[0].error))
            optimism += own.optimism
    if ratios:
        each = ", ".join(f"{name} {ratio:.3f}" for name, ratio in ratios.items())
        print(f"\nError over PCA-GP's: {scipy.stats.gmean(list(ratios.values())):.3f} ({each}).")
        print(f"Median of test RMSE over cross-validated RMSE: {np.median(optimism):.3f}.")


if __name__ == "__main__":
    main(sys.argv[1:])
