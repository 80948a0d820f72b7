"""Kalman filters that whiten a random-walk bias plus independent noise.

With C the covariance of the two over all times and locations, `whiten` applies a W with
W'W = C^-1, at a cost linear in time. Entries that are not `covered` count as missing.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import lapack, linalg


class AbstractWalk(eqx.Module):
    """A random walk whose steps have covariance proportional to `root @ root.T`."""

    root: eqx.AbstractVar[Float[Array, "S k"]]

    def rotate(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """Turn the locations into the basis that `whiten` expects."""
        return x

    @abc.abstractmethod
    def gains(
        self, steps: Float[Array, " T"], noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
    ) -> tuple[Any, Float[Array, ""]]:
        """What `whiten` needs, and log det C, from the variances of the steps and the noise."""

    @abc.abstractmethod
    def whiten(self, gains: Any, rotated: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """The standardised innovations of a field."""


class NoWalk(AbstractWalk):
    """No bias: the noise alone."""

    root: Float[Array, "S 0"]

    def __init__(self, locations: int):
        self.root = jnp.zeros((locations, 0))

    def gains(
        self, steps: Float[Array, " T"], noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
    ) -> tuple[Any, Float[Array, ""]]:
        return covered * jax.lax.rsqrt(noise), jnp.sum(covered * jnp.log(noise))

    def whiten(self, gains: Any, rotated: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return gains * rotated


class SpectralWalk(AbstractWalk):
    """S scalar filters in the eigenbasis of U. The locations share a time's noise and cover."""

    root: Float[Array, "S S"]
    eigenvalues: Float[Array, " S"]
    eigenvectors: Float[Array, "S S"]

    def __init__(self, correlation: Float[Array, "S S"]):
        eigenvalues, self.eigenvectors = lapack.eigh(correlation)
        self.eigenvalues = jnp.maximum(eigenvalues, 0.0)
        # Unlike the eigenvectors this is unique, so draws do not hang on rounding or on the filter.
        self.root = lapack.cholesky(correlation)

    def rotate(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return x @ self.eigenvectors

    def gains(
        self, steps: Float[Array, " T"], noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
    ) -> tuple[Any, Float[Array, ""]]:
        def step(variance, now):
            step_variance, noise, seen = now
            ahead = variance + step_variance * self.eigenvalues
            return jnp.where(seen, ahead * noise / (ahead + noise), ahead), ahead

        _, ahead = jax.lax.scan(step, jnp.zeros_like(self.eigenvalues), (steps, noise, covered))
        forecast = ahead + noise
        gains = covered * ahead / forecast, covered * jax.lax.rsqrt(forecast)
        return gains, jnp.sum(covered * jnp.log(forecast))

    def whiten(self, gains: Any, rotated: Float[Array, "T S"]) -> Float[Array, "T S"]:
        def step(mean, now):
            gain, value = now
            return mean + gain * (value - mean), mean

        gain, scale = gains
        _, forecasts = jax.lax.scan(step, jnp.zeros_like(rotated[0]), (gain, rotated))
        return scale * (rotated - forecasts)


class DenseWalk(AbstractWalk):
    """One filter over all S locations, for any pattern of missing values."""

    root: Float[Array, "S S"]

    def __init__(self, correlation: Float[Array, "S S"]):
        self.root = lapack.cholesky(correlation)

    def gains(
        self, steps: Float[Array, " T"], noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
    ) -> tuple[Any, Float[Array, ""]]:
        correlation = self.root @ self.root.T

        def step(covariance, now):
            step_variance, noise, seen = now
            ahead = covariance + step_variance * correlation
            forecast = jnp.outer(seen, seen) * ahead + jnp.diag(jnp.where(seen, noise, 1.0))
            factor = lapack.cholesky(forecast)
            scale = linalg.whiten(factor, jnp.diag(seen * 1.0))
            gain = ahead @ scale.T
            covariance = ahead - gain @ gain.T
            return linalg.symmetrize(covariance), (gain, scale, jnp.diag(factor))

        start = jnp.zeros_like(correlation)
        _, (gain, scale, diagonals) = jax.lax.scan(step, start, (steps, noise, covered))
        return (gain, scale), 2 * jnp.sum(jnp.log(diagonals))

    def whiten(self, gains: Any, rotated: Float[Array, "T S"]) -> Float[Array, "T S"]:
        def step(mean, now):
            gain, scale, value = now
            innovation = scale @ (value - mean)
            return mean + gain @ innovation, innovation

        return jax.lax.scan(step, jnp.zeros_like(rotated[0]), (*gains, rotated))[1]
