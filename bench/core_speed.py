"""Speed and memory of the exact core on the 100 x 100 SIR field: python -m bench.core_speed

5,000 steps with N = 40, p = 200 and S = 100, in float64. Needs the `bench` extra.
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from bench import reference
from bench.core_baselines import dynamax_means, numpy_smoother
from bench.report import machine, seconds, table, timed
from jaxmech import dlm
from jaxmech.emulator.lags.episodes import Episodes, LagBlocks, OutputBlocks
from jaxmech.simulators import simulate

ROWS, REGRESSORS, COLUMNS = 40, 200, 100
BASELINE_STEPS = 200
CHECK_VALUE = 46_624.46


def authors_kernel(x):
    distance = cdist(x, x)
    return 1.1 * np.exp(-3 / (0.5 * distance.max()) * distance) + 1e-4 * np.eye(len(x))


def run_filter(F, V, Y, columns=COLUMNS):
    prior = dlm.InverseWishart(columns + 2, np.eye(columns))
    return dlm.filter(dlm.Model(F=F, V=V, W=1.0, m0=0.0, M0=1.0, columns=prior), Y)


def views(y, V):
    """AR(2) regressors and outputs, with one grid line for each episode."""
    episodes = Episodes(ROWS, y.shape[2], ROWS, COLUMNS)
    return LagBlocks(episodes, y, 2), V, OutputBlocks(episodes, y)


@jax.jit
def filter_only(y, V):
    filtered = run_filter(*views(y, V))
    return filtered.mean, filtered.row_cov, filtered.columns.D, filtered.log_evidence


@jax.jit
def with_means(y, V):
    filtered = run_filter(*views(y, V))
    return dlm.smoothed_mean(filtered), filtered.columns.D


@jax.jit
def with_variances(y, V):
    filtered = run_filter(*views(y, V))
    return dlm.smoothed_mean(filtered), dlm.fitted(filtered).row_cov, filtered.columns.D


def measure(function, *arguments, repeats=3):
    """Timings without the result, so that two large results are never held at once."""
    return timed(lambda: jax.block_until_ready(function(*arguments)) and None, repeats)


def baseline_seconds(function):
    """Seconds with BLAS's default threads and with one thread, and the result."""
    default = seconds(function)[0]
    with threadpool_limits(1, "blas"):
        _, single, result = timed(function)
    return {"default BLAS threads": default, "one BLAS thread": single}, result


def require_agreement(found, expected, name):
    error = np.abs(found - expected).max() / np.abs(expected).max()
    if not error < 1e-5:
        raise RuntimeError(f"{name} differs from jaxmech by {error:.1e} of the largest entry.")
    return f"{error:.0e}"


def against_baselines(y, V):
    F, _, Y = views(y, V)
    scale = len(Y) / BASELINE_STEPS
    # From the middle of the epidemic: the first steps are nearly all zeros.
    indices = len(Y) // 2 + jnp.arange(BASELINE_STEPS)
    short = jax.vmap(F.at)(indices), V, jax.vmap(Y.at)(indices)
    filtered = run_filter(*short)
    means = np.asarray(dlm.smoothed_mean(filtered))

    numpy_times, (h, fitted, _) = baseline_seconds(partial(numpy_smoother, *map(np.asarray, short)))
    require_agreement(fitted, np.asarray(dlm.fitted(filtered).row_cov), "NumPy")
    compiled = dynamax_means.lower(*short).compile()
    dynamax_times, found = baseline_seconds(partial(compiled, *short))

    def rows(work, ours, name, theirs, error):
        time = measure(ours, y, V).seconds
        return [
            [work, time, f"{name}, {threads}", scale * t, f"{scale * t / time:.1f}x", error]
            for threads, t in theirs.items()
        ]

    error = require_agreement(h, means, "NumPy")
    lines = rows("filter, means, fitted variances", with_variances, "NumPy", numpy_times, error)
    error = require_agreement(found, means[1:], "dynamax")
    lines += rows("filter, means", with_means, "dynamax", dynamax_times, error)
    header = ["work", "jaxmech, s", "baseline", "baseline, s", "speed-up", "difference in means"]
    print(f"Baselines are scaled from {BASELINE_STEPS} steps.\n\n{table(header, lines)}")


def filter_rate(y, V):
    timing = timed(lambda: filter_only(y, V))
    N, p, S = ROWS, REGRESSORS, COLUMNS
    flops = len(views(y, V)[2]) * 2 * N * (2 * p * p + 2 * p * S + 2 * N * p + N * S + S * S)
    square = jnp.asarray(np.random.default_rng(0).normal(size=(2000, 2000)))
    peak = 2 * 2000**3 / timed(partial(jax.jit(jnp.matmul), square, square)).seconds
    rate, trace = flops / timing.seconds, float(jnp.trace(timing.result[2]))
    rows = [
        ["filter alone, s", timing.seconds],
        ["its compilation, s", timing.compile],
        ["its matrix products, GFLOP", flops / 1e9],
        ["its rate, GFLOP/s", rate / 1e9],
        ["a 2,000 x 2,000 product, GFLOP/s", peak / 1e9],
        ["share of that rate", f"{rate / peak:.0%}"],
        [f"trace(D_T); the authors' program gives {CHECK_VALUE:,.2f}", f"{trace:,.2f}"],
    ]
    print(table(["measure", "value"], rows))


def growth(y, V):
    rows = []
    for data in y[:, :, 4500:5500], y[:, 20:26], y:
        memory = with_variances.lower(data, V).compile().memory_analysis()
        size = memory.argument_size_in_bytes + memory.temp_size_in_bytes
        size += memory.output_size_in_bytes
        time = measure(with_variances, data, V).seconds
        rows.append([data.shape[2], data.shape[1] - 1, time, size / 1e9])
    rows = [[*row, rows[-1][2] / row[2], rows[-1][3] / row[3]] for row in rows]
    header = ["locations", "times", "s", "arrays, GB", "full / this, time", "full / this, memory"]
    print(table(header, rows))


def criteria(y, V):
    filtered, key = run_filter(*views(y, V)), jax.random.key(0)
    calls = {
        "`waic`, 10 draws": partial(dlm.waic, key, filtered, 10),
        "`predictive_loss`": partial(dlm.predictive_loss, filtered),
        "`replicated_loss`, 10 draws": partial(dlm.replicated_loss, key, filtered, 10),
    }
    rows = [[name, seconds(call)[0]] for name, call in calls.items()]
    print(table(["after the filter", "s, with compilation"], rows))


def small_cases():
    rng, rows = np.random.default_rng(0), []
    for T, N, p, S in (20, 50, 2, 2), (75, 40, 24, 12):
        V = authors_kernel(rng.uniform(size=(N, 4)))
        data = tuple(map(jnp.asarray, (rng.normal(size=(T, N, p)), V, rng.normal(size=(T, N, S)))))
        ours = jax.jit(lambda F, V, Y: dlm.smoothed_mean(run_filter(F, V, Y, Y.shape[2])))
        timing = timed(partial(ours, *data), 50)
        other = timed(partial(dynamax_means, *data), 5)
        with threadpool_limits(1, "blas"):
            theirs = min(other.seconds, timed(partial(dynamax_means, *data), 50).seconds)
        require_agreement(other.result, timing.result[1:], "dynamax")
        speedup = f"{theirs / timing.seconds:.1f}x"
        rows.append([T, N, p, S, 1e3 * timing.seconds, 1e3 * theirs, speedup])
    print(table(["T", "N", "p", "S", "jaxmech, ms", "dynamax, ms", "speed-up"], rows))


def main():
    parts = {part.__name__: part for part in (against_baselines, filter_rate, growth, criteria)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*parts, "small_cases"])
    parser.add_argument("--runs", help="an .npz whose `y` starts with the 40 runs, already solved")
    options = parser.parse_args()
    chosen = options.only or [*parts, "small_cases"]
    jax.config.update("jax_enable_x64", True)
    print(machine(), "\n")
    if "small_cases" in chosen:
        small_cases()
    if chosen := [parts[name] for name in chosen if name in parts]:
        x = reference.design("sir100")[0]
        y = (
            np.load(options.runs)["y"]
            if options.runs
            else simulate(reference.simulator("sir100"), x)
        )
        y = jnp.asarray(y[:ROWS]).reshape(ROWS, 51, -1)
        for part in chosen:
            part(y, jnp.asarray(authors_kernel(x)))


if __name__ == "__main__":
    main()
