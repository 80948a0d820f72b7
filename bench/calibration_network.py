"""Retention and decay on a network from 25 runs: a graph covariance beside independent nodes.

python -m bench.calibration_network
"""

import warnings

import jax
import numpy as np

from bench.report import machine, table
from jaxmech import dlm
from jaxmech.calibration import Noise, calibrate
from jaxmech.checks import JaxmechWarning
from jaxmech.emulator import Lags, fit
from jaxmech.kernels import GraphKernel
from jaxmech.simulators import NetworkSpread, simulate
from jaxmech.simulators.design import latin_hypercube

TRUTHS, NOISE_SD = 20, 0.1


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", JaxmechWarning)
    network = NetworkSpread()
    x = latin_hypercube(jax.random.key(0), network.prior, 25)
    y = simulate(network, x)
    truths = np.asarray(latin_hypercube(jax.random.key(1), network.prior, TRUTHS))
    fields = np.asarray(simulate(network, truths))
    data = fields + NOISE_SD * np.random.default_rng(0).normal(size=fields.shape)
    data[:, 0] = np.nan
    models = {
        "graph covariance": fit(x, y, regressors=Lags(1), columns=GraphKernel(network.adjacency)),
        "independent nodes": fit(x, y, regressors=Lags(1), columns=dlm.Diagonal),
        "true simulator": network,
    }
    settings = dict(bias=None, noise=Noise(2.0, 0.01, per_time=False), chains=2, draws=2500)
    rows = []
    for label, model in models.items():
        found = [
            calibrate(jax.random.key(i), model, z, network.prior, **settings)
            for i, z in enumerate(data)
        ]
        draws = np.array([posterior.inputs for posterior in found])
        errors = draws.mean(axis=(1, 2)) - truths
        low, high = np.quantile(draws, [0.025, 0.975], axis=(1, 2))
        inside = f"{np.mean((low <= truths) & (truths <= high)):.0%}"
        misfit = np.array([posterior.field.mean(axis=(0, 1)) for posterior in found]) - fields
        rmse = *np.sqrt(np.mean(errors**2, axis=0)), np.sqrt(np.mean(misfit[:, 1:] ** 2))
        rows.append([label, *rmse, inside, *np.median(high - low, axis=0)])
    header = ["RMSE, retention", "RMSE, decay", "RMSE, field", "held by 95% intervals"]
    print(machine(), "\n")
    print(table(["model", *header, "width, retention", "width, decay"], rows))


if __name__ == "__main__":
    main()
