"""The paper's predator-prey emulation: 20,000 draws of Sigma, and held-out errors.

Usage: python -m bench.paper_lotka_volterra
"""

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

import jaxmech as jm  # noqa: E402
from bench import reference, report  # noqa: E402

KERNELS = {"text": jm.SquaredExponential(), "authors' program": jm.Exponential()}


def intervals(emulator: jm.Emulator) -> list[str]:
    """95% intervals of the two variances and of the correlation."""
    draws = jax.vmap(emulator.columns.sample)(jax.random.split(jax.random.key(0), 20_000))
    prey, predator = draws[:, 0, 0], draws[:, 1, 1]
    ends = np.quantile(
        [prey, predator, draws[:, 0, 1] / np.sqrt(prey * predator)], [0.025, 0.975], 1
    )
    return [f"{low:.3g} to {high:.3g}" for low, high in ends.T]


def main() -> None:
    print(report.machine(), end="\n\n")
    data, simulator = reference.split("lv"), jm.simulators.LotkaVolterra()
    designs = [jm.latin_hypercube(jax.random.key(seed), simulator.prior, 50) for seed in range(10)]
    rows = []
    for name, kernel in KERNELS.items():
        emulator = jm.fit_published(data.x_train, data.y_train, kernel=kernel)
        step = emulator.forecast_from_known_lags(data.x_test, data.y_test).mean
        free = emulator.mean(data.x_test)
        errors = [np.sqrt(np.mean((mean - data.y_test)[:, 1:] ** 2)) for mean in (step, free)]
        others = [jm.fit_published(x, jm.simulate(simulator, x), kernel=kernel) for x in designs]
        means = [np.asarray(other.columns.mean()) for other in others]
        correlations = [mean[0, 1] / np.sqrt(mean[0, 0] * mean[1, 1]) for mean in means]
        spread = f"{min(correlations):.2f} to {max(correlations):.2f}"
        rows.append([name, *intervals(emulator), spread, *errors])
    header = ["kernel", "prey variance", "predator variance", "correlation", "over ten designs"]
    print(report.table([*header, "RMSE, one step", "RMSE, free"], rows))


if __name__ == "__main__":
    main()
