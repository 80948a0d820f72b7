"""Kalman filters that whiten a random-walk bias plus independent noise.

With C the covariance of the two over all rows of a sheet, `whiten` applies a W with W'W = C^-1, at
a cost linear in the rows. Entries that are not `covered` count as missing.
"""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmech._numerics import lapack, linalg
from jaxmech.calibration.model.spectrum import Spectrum

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


class AbstractWalk(eqx.Module):
    """A random walk whose steps have the correlation `root @ root.T`; with no root, none."""

    root: AbstractVar[Float[Array, "sites sites"] | None]

    def rotate(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """Turn the columns into the basis that `whiten` expects. Each stays in its group."""
        return x

    def rotate_back(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return x

    def correlate(self, shocks: Float[Array, "T sites"]) -> Float[Array, "T sites"]:
        """Steps of unit variance, from independent normals."""
        return shocks if self.root is None else shocks @ self.root.T

    def to_shocks(self, x: Float[Array, "T sites"]) -> Float[Array, "T sites"]:
        """The transpose of `correlate`."""
        return x if self.root is None else x @ self.root

    @abc.abstractmethod
    def gains(
        self, steps: Array, noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
    ) -> tuple[Any, Float[Array, ""]]:
        """What `whiten` needs, and log det C, from the variances of the steps and the noise."""

    @abc.abstractmethod
    def whiten(self, gains: Any, rotated: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """The standardised innovations of a field."""


class NoWalk(AbstractWalk):
    """No bias: the noise alone."""

    root: None = None

    def gains(
        self, steps: Array, noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
    ) -> tuple[Any, Float[Array, ""]]:
        return covered * jax.lax.rsqrt(noise), jnp.sum(covered * jnp.log(noise))

    def whiten(self, gains: Any, rotated: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return gains * rotated


class SpectralWalk(AbstractWalk):
    """S scalar filters in the eigenbasis of U. A group's columns share a row's noise and cover."""

    root: Float[Array, "S S"] | None
    eigenvalues: Float[Array, " S"]
    eigenvectors: Float[Array, "S S"] | None

    @classmethod
    def independent(cls, sites: int) -> "SpectralWalk":
        return cls(None, jnp.ones(sites), None)

    @classmethod
    def of(cls, correlation: Float[Array, "S S"], group: Int[Array, " S"]) -> "SpectralWalk":
        # Set apart by more than their width, the groups' spectra cannot mix, and come in order.
        apart = (len(group) + 1.0) * group
        values, vectors = lapack.eigh(correlation + jnp.diag(apart))
        place = jnp.argsort(jnp.argsort(group))
        # Unlike the eigenvectors the root is unique, so draws do not hang on rounding.
        root = lapack.cholesky(correlation)
        return cls(root, jnp.maximum(values[place] - apart, 0.0), vectors[:, place])

    def rotate(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return x if self.eigenvectors is None else x @ self.eigenvectors

    def rotate_back(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return x if self.eigenvectors is None else x @ self.eigenvectors.T

    def gains(
        self, steps: Array, noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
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


class FixedBasisWalk(SpectralWalk):
    """The same filters in a basis that does not follow rho."""

    spectrum: Spectrum

    def rotate(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return self.spectrum.rotate(x)

    def rotate_back(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return self.spectrum.rotate_back(x)

    def correlate(self, shocks: Float[Array, "T sites"]) -> Float[Array, "T sites"]:
        return self.spectrum.rotate_back(shocks * jnp.sqrt(self.eigenvalues)[None])

    def to_shocks(self, x: Float[Array, "T sites"]) -> Float[Array, "T sites"]:
        return self.spectrum.rotate(x) * jnp.sqrt(self.eigenvalues)[None]


def _seen(values: Array, site: Array | None) -> Array:
    return values if site is None else values[site]


class DenseWalk(AbstractWalk):
    """One filter over all the sites, for any variances and any pattern of measurements."""

    root: Float[Array, "sites sites"]
    site: Int[Array, "T S"] | None

    def gains(
        self, steps: Array, noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
    ) -> tuple[Any, Float[Array, ""]]:
        correlation = self.root @ self.root.T

        def step(covariance, now):
            step_variance, noise, seen, site = now
            ahead = covariance + step_variance[:, None] * correlation
            cross = _seen(ahead, site).T
            forecast = jnp.outer(seen, seen) * _seen(cross, site)
            whitener = linalg.small_inverse_factor(forecast + jnp.diag(jnp.where(seen, noise, 1.0)))
            scale = whitener * seen[None]
            gain = cross @ scale.T
            return linalg.symmetrize(ahead - gain @ gain.T), (gain, scale, jnp.diag(whitener))

        start, rows = jnp.zeros_like(correlation), (steps, noise, covered, self.site)
        _, (gain, scale, diagonals) = jax.lax.scan(step, start, rows)
        return (gain, scale), -2 * jnp.sum(jnp.log(diagonals))

    def whiten(self, gains: Any, rotated: Float[Array, "T S"]) -> Float[Array, "T S"]:
        def step(mean, now):
            gain, scale, value, site = now
            innovation = scale @ (value - _seen(mean, site))
            return mean + gain @ innovation, innovation

        return jax.lax.scan(step, jnp.zeros(len(self.root)), (*gains, rotated, self.site))[1]
