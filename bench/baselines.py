"""Other emulators, each as a function from training runs and new inputs to a forecast."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize


class Forecast(NamedTuple):
    """Student t margins; `dof` is infinite for normal ones."""

    mean: np.ndarray
    std: np.ndarray
    dof: float


def _unit_inputs(x, x_new):
    varies = np.ptp(x, axis=0) > 0
    low, span = x.min(axis=0)[varies], np.ptp(x, axis=0)[varies]
    return (x[:, varies] - low) / span, (x_new[:, varies] - low) / span


def _product_matern(a, b, ranges):
    r = np.sqrt(5) * np.abs(a[:, None] - b[None]) / ranges
    return np.prod((1 + r + r**2 / 3) * np.exp(-r), axis=-1)


def parallel_gp(x, y, x_new) -> Forecast:
    """Gu and Berger's parallel partial GP: a mean and a variance per cell, shared Matern ranges.

    The ranges maximise the marginal likelihood times the jointly robust prior.
    """
    u, u_new = _unit_inputs(x, x_new)
    (runs, d), flat = u.shape, y.reshape(len(y), -1)
    varying = flat[:, flat.std(axis=0) > 1e-8 * flat.std()]
    sample = varying[:, :: max(varying.shape[1] // 20_000, 1)]

    def whitened(ranges, values):
        factor = np.linalg.cholesky(_product_matern(u, u, ranges) + 1e-10 * np.eye(runs))
        ones, white = (
            scipy.linalg.solve_triangular(factor, v, lower=True) for v in (np.ones(runs), values)
        )
        mean = ones @ white / (ones @ ones)
        return factor, ones, mean, white - np.outer(ones, mean)

    def deviance(log_ranges):
        factor, ones, _, white = whitened(np.exp(log_ranges), sample)
        value = np.log(np.diag(factor)).sum() + np.log(ones @ ones) / 2
        value += (runs - 1) / 2 * np.log((white**2).sum(axis=0)).mean()
        roughness = runs ** (-1 / d) * np.exp(-log_ranges).sum()
        log_prior = 0.2 * np.log(roughness) - runs ** (-1 / d) * (0.2 + d) * roughness
        return value - log_prior / varying.shape[1]

    fits = [
        scipy.optimize.minimize(deviance, np.full(d, s), method="L-BFGS-B", bounds=[(-4, 6)] * d)
        for s in (-1.0, 1.0)
    ]
    ranges = np.exp(min(fits, key=lambda fit: fit.fun).x)
    factor, ones, mean, white = whitened(ranges, flat)
    cross = scipy.linalg.solve_triangular(factor, _product_matern(u, u_new, ranges), lower=True)
    row = np.maximum(1 - (cross**2).sum(axis=0) + (1 - ones @ cross) ** 2 / (ones @ ones), 0)
    variance = np.outer(row, (white**2).sum(axis=0) / (runs - 3))
    shape = len(x_new), *y.shape[1:]
    return Forecast(
        (mean + cross.T @ white).reshape(shape), np.sqrt(variance).reshape(shape), runs - 1
    )


def pcgp(x, y, x_new) -> Forecast:
    """surmise's principal-component GP, with its defaults, on the cells that vary."""
    import surmise
    from surmise.emulation import emulator

    surmise.set_RNG(np.random.default_rng(0))
    u, u_new = _unit_inputs(x, x_new)
    flat = y.reshape(len(y), -1)
    varies = flat.std(axis=0) > 1e-8 * flat.std()
    cells = np.arange(varies.sum(), dtype=float)[:, None]
    fitted = emulator(x=cells, theta=u, f=flat[:, varies].T, method="PCGP")
    prediction = fitted.predict(theta=u_new)
    mean, variance = np.tile(flat[0], (len(x_new), 1)), np.zeros((len(x_new), flat.shape[1]))
    mean[:, varies], variance[:, varies] = prediction.mean().T, prediction.var().T
    shape = len(x_new), *y.shape[1:]
    return Forecast(mean.reshape(shape), np.sqrt(variance).reshape(shape), np.inf)
