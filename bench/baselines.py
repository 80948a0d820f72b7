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


def spread(y):
    """Each output's sd between runs, pooled over later times; one for a whole field."""
    variance = np.asarray(y)[:, 1:].var(axis=0).mean(axis=0)
    if variance.size > 16:  # the last of two axes, if short, lists variables
        by_variable = variance.ndim == 2 and variance.shape[1] <= 3
        variance = variance.mean(axis=0 if by_variable else None)
    return np.sqrt(variance)


def pca_gp(x, y, x_new) -> Forecast:
    """scikit-learn's Matern 5/2 GP, with a range for each input, on six principal components."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    (u, u_new), centre, unit = _unit_inputs(x, x_new), y.mean(axis=0), spread(y)
    flat = ((y - centre) / unit).reshape(len(y), -1)
    patterns = np.linalg.svd(flat, full_matrices=False)[2][:6]
    scores = flat @ patterns.T
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(u.shape[1]), (1e-2, 1e3), nu=2.5)
    model = GaussianProcessRegressor(
        kernel + kernels.WhiteKernel(1e-4, (1e-10, 1)), normalize_y=True
    )
    means, sds = np.stack(
        [model.fit(u, s).predict(u_new, return_std=True) for s in scores.T], axis=-1
    )
    variance = sds**2 @ patterns**2 + np.mean((flat - scores @ patterns) ** 2, axis=0)
    shape = len(x_new), *y.shape[1:]
    mean, std = (means @ patterns).reshape(shape), np.sqrt(variance).reshape(shape)
    return Forecast(centre + unit * mean, unit * std, np.inf)
