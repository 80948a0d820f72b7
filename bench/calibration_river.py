"""A real river: HYMOD is emulated from 60 runs, calibrated on 2013-14, and forecast over 2015-16.

Usage: python -m bench.calibration_river
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmech as jm
from bench import report
from bench.reference import MissingReference, data_file

AREA = 1.783e6  # m^2
PRIOR = jm.Prior(
    capacity=jm.Uniform(1, 500),
    shape=jm.Uniform(0.1, 2),
    quick_share=jm.Uniform(0.1, 0.99),
    slow_rate=jm.Uniform(0.001, 0.1),
    quick_rate=jm.Uniform(0.1, 0.99),
)


def hymod(x, weather):
    """Litres a second from a soil of Pareto capacities, three quick stores and a slow one."""
    capacity, shape, share, slow_rate, quick_rate = x
    most = capacity / (1 + shape)

    def day(stores, today):
        (soil, slow, quick), (rain, evaporation) = stores, today
        depth = capacity * (1 - jnp.maximum(1 - soil / most, 0) ** (1 / (1 + shape)))
        wetted = most * (1 - jnp.maximum(1 - (depth + rain) / capacity, 0) ** (1 + shape))
        runoff = jnp.maximum(rain - (wetted - soil), 0)
        slow, flow, after = slow + (1 - share) * runoff, share * runoff, []
        for store in quick:
            after.append((1 - quick_rate) * (store + flow))
            flow = quick_rate * (store + flow)
        soil = jnp.maximum(wetted * (1 - evaporation / most), 0)
        return (soil, (1 - slow_rate) * slow, tuple(after)), flow + slow_rate * slow

    return jax.lax.scan(day, (0.0, 0.0, (0.0,) * 3), weather)[1] * AREA / 86_400


def main():
    record = pd.read_csv(data_file("ensembles/hymod_record.csv"), sep=";", index_col=0)
    year = pd.to_datetime(record.index, dayfirst=True).year.to_numpy()
    weather, flow = record.to_numpy()[:, :2], record.to_numpy()[:, 2]
    # The first year is spin-up.
    simulator, key = jax.vmap(lambda x: hymod(x, weather)[year > 2012]), jax.random.key(0)
    flow, past = flow[year > 2012], year[year > 2012] < 2015
    x = jm.latin_hypercube(key, PRIOR, 60)
    emulator, rows = jm.fit(x, simulator(x)), []
    print(emulator.cross_validate())
    for name, bias in {"default": jm.Discrepancy(), "Bias()": jm.Bias(), "none": None}.items():
        z = np.where(past, flow, np.nan)
        spent, found = report.seconds(lambda: jm.calibrate(key, emulator, z, PRIOR, bias=bias))  # noqa: B023
        print(f"\n{name}\n{found}\n{found.check()}", flush=True)
        scores, field = found.score(key, emulator, flow), np.reshape(found.field, (-1, len(flow)))
        low, high = np.quantile(field, [0.025, 0.975], axis=0)
        true = np.asarray(simulator(found.inputs[:, found.kept].reshape(-1, PRIOR.size)))
        held = np.mean(((low <= true) & (true <= high))[:, past])
        negative = np.mean(found.predictive(key) < 0)
        rows.append(
            [
                name,
                scores.crps,
                f"{scores.coverage:.0%}",
                scores.width,
                f"{held:.0%}",
                f"{negative:.0%}",
                spent,
            ]
        )
    header = ["bias", "CRPS", "coverage", "width", "`field` holds HYMOD", "negative new data", "s"]
    print(f"\nThe mean flow is {flow.mean():.3g}.\n\n{report.table(header, rows)}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jm.JaxmechWarning)  # the check is printed instead
    print(report.machine())
    try:
        main()
    except MissingReference as reason:
        print(f"Skipped: {reason}")
