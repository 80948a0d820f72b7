"""The calibration model written out densely, and small stand-ins for an emulator."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmech.calibration.likelihood.layout import ObservationLayout
from jaxmech.kernels import grid_coordinates
from jaxmech.priors import Normal, Prior

PRIOR = Prior(a=Normal(0, 1), b=Normal(1, 2))


def layout_of(observed, group=None):
    """Of a row for each stored time, and locations 0, 1, ... on a line."""
    times, locations = np.shape(observed)
    group = np.zeros(locations, int) if group is None else group
    rows, sites = (jnp.arange(times), jnp.ones(times)), grid_coordinates((locations,))
    sizes, clock = (times, int(max(group)) + 1), jnp.arange(float(times))
    return ObservationLayout(
        jnp.array(observed), *rows, None, sites, jnp.array(group), *sizes, clock
    )


def fading_covariance(clock, variance, time_scale, ratio):
    """Of a `Discrepancy` at one site, at times in steps, from the noise's variance at each."""
    phi, variance = np.exp(-1 / time_scale), np.broadcast_to(variance, len(clock))
    steps = (1 - phi ** (2 * np.diff(clock))) / (1 - phi**2)
    steps = ratio * variance * np.append(min(1 / (1 - phi**2), np.ptp(clock) + 1), steps)
    carried = np.tril(phi ** np.abs(np.subtract.outer(clock, clock)))
    return carried @ np.diag(steps) @ carried.T


def bias_covariance(variance, correlation, initial=1.0):
    """Of the bias over flattened (time, location), from one variance for each time."""
    steps = np.array(variance, float)
    steps[0] *= initial
    times = np.arange(len(steps))
    return np.kron(np.cumsum(steps)[np.minimum.outer(times, times)], correlation)


def exponential(locations, rho):
    return np.exp(-rho * np.abs(np.subtract.outer(np.arange(locations), np.arange(locations))))


def gaussian_posterior(slopes, covariance, z, mean=(0.0, 1.0), sd=(1.0, 2.0)):
    """Mean and covariance of x given z = slopes @ x + N(0, covariance), NaN being unobserved."""
    seen = ~np.isnan(z).ravel()
    design = np.asarray(slopes).reshape(seen.size, -1)[seen]
    weighted = np.linalg.solve(covariance[np.ix_(seen, seen)], design)
    posterior = np.linalg.inv(design.T @ weighted + np.diag(np.array(sd) ** -2.0))
    return posterior @ (
        weighted.T @ z.ravel()[seen] + np.array(mean) / np.array(sd) ** 2
    ), posterior


def assert_moments(draws, mean, sd, tolerance=0.12):
    """Means within `tolerance` sd and sds within that fraction: four errors at an ESS of 1,100."""
    draws = np.asarray(draws).reshape(-1, *np.shape(mean))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=tolerance)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=tolerance)


class Linear(eqx.Module):
    """A simulator whose (T, *space) outputs are linear in its inputs."""

    slopes: jax.Array

    def __call__(self, x):
        return self.slopes @ x


class LinearEmulator(eqx.Module):
    """An emulator's face on linear outputs, with an error of known covariance."""

    slopes: jax.Array  # (T, S, d)
    loadings: jax.Array  # (T, S, rank)
    inputs: jax.Array
    input_names: tuple | None = eqx.field(static=True, default=None)
    labels: object = None

    times = property(lambda self: len(self.slopes))
    space = property(lambda self: self.slopes.shape[1:2])
    coordinates = property(lambda self: grid_coordinates(self.space))

    def mean(self, x):
        return jnp.einsum("tsd,md->mts", self.slopes, x)

    def sample(self, key, x, n):
        scores = jax.random.normal(key, (n, len(x), self.loadings.shape[-1]))
        return self.mean(x)[None] + jnp.einsum("tsr,nmr->nmts", self.loadings, scores)

    def outside(self, x):
        return (jnp.abs(x) > jnp.abs(self.inputs).max(axis=0, keepdims=True)).any(axis=1)

    def at_cells(self, cells):
        return LinearEmulator(self.slopes[:, cells], self.loadings[:, cells], self.inputs)
