"""Kalman filters that whiten a random-walk bias plus independent noise.

With C the covariance of the two over all rows of a layout, `whiten` applies a W with W'W = C^-1, at
a cost linear in the rows. Entries that are not `covered` count as missing.
"""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmech._numerics import lapack, linalg
from jaxmech.calibration.likelihood.spectrum import Spectrum

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

_ENTRIES_AT_ONCE = 16


class AbstractFilter(eqx.Module):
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


class NoiseFilter(AbstractFilter):
    """No bias: the noise alone."""

    root: None = None

    def gains(
        self, steps: Array, noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
    ) -> tuple[Any, Float[Array, ""]]:
        return covered * jax.lax.rsqrt(noise), jnp.sum(covered * jnp.log(noise))

    def whiten(self, gains: Any, rotated: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return gains * rotated


class SpectralFilter(AbstractFilter):
    """S scalar filters in the eigenbasis of U. A group's columns share a row's noise and cover."""

    root: Float[Array, "S S"] | None
    eigenvalues: Float[Array, " S"]
    eigenvectors: Float[Array, "S S"] | None

    @classmethod
    def independent(cls, sites: int) -> "SpectralFilter":
        return cls(None, jnp.ones(sites), None)

    @classmethod
    def of(cls, correlation: Float[Array, "S S"], group: Int[Array, " S"]) -> "SpectralFilter":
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


class FixedBasisFilter(SpectralFilter):
    """The same filters in a basis that does not follow rho."""

    spectrum: Spectrum

    def rotate(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return self.spectrum.rotate(x)

    def rotate_back(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return self.spectrum.rotate_back(x)

    def correlate(self, shocks: Float[Array, "T sites"]) -> Float[Array, "T sites"]:
        """By the symmetric root, so that draws do not hang on the signs of eigenvectors."""
        return self.rotate_back(self.rotate(shocks) * jnp.sqrt(self.eigenvalues)[None])

    def to_shocks(self, x: Float[Array, "T sites"]) -> Float[Array, "T sites"]:
        return self.correlate(x)


def _seen(values: Array, site: Array | None) -> Array:
    return values if site is None else values[site]


def _in_blocks(values: Float[Array, "T n"] | Array, rows: int) -> Array:
    """So many rows side by side in each, with zeros after the last."""
    return jnp.pad(values, ((0, -len(values) % rows), (0, 0))).reshape(-1, rows * values.shape[1])


class DenseFilter(AbstractFilter):
    """One filter over all the sites, for any variances and any pattern of measurements.

    Narrow rows are taken several at a time, since a step of a loop costs more than their sums do.
    """

    root: Float[Array, "sites sites"]
    site: Int[Array, "T S"] | None

    def _blocks(self, shape: tuple[int, ...]) -> tuple[int, Array | None]:
        """The rows in a block, and the site of each of its entries."""
        rows = min(max(_ENTRIES_AT_ONCE // shape[1], 1), shape[0])
        if self.site is None and rows == 1:
            return rows, None
        site = jnp.broadcast_to(jnp.arange(shape[1]), shape) if self.site is None else self.site
        return rows, _in_blocks(site, rows)

    def gains(
        self, steps: Array, noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
    ) -> tuple[Any, Float[Array, ""]]:
        correlation, (rows, site) = self.root @ self.root.T, self._blocks(noise.shape)
        # The variance that each site's filter gains from the start of a block to each of its rows.
        gained = jnp.tri(rows)[None] @ _in_blocks(steps, rows).reshape(-1, rows, len(correlation))
        row = np.arange(rows).repeat(noise.shape[1])
        own = (
            gained[:, 0] if site is None else gained[np.arange(len(site))[:, None], row[None], site]
        )

        def step(covariance, now):
            whole, own, noise, seen, site = now
            before, shared = _seen(covariance, site).T, _seen(correlation, site).T
            forecast = _seen(before, site) + _seen(shared, site) * jnp.minimum(
                own[:, None], own[None]
            )
            whitener = linalg.inverse_factor(
                jnp.outer(seen, seen) * forecast + jnp.diag(jnp.where(seen, noise, 1.0))
            )
            scale = whitener * seen[None]
            gain = (before + shared * own[None]) @ scale.T
            after = covariance + whole[:, None] * correlation - gain @ gain.T
            return linalg.symmetrize(after), (gain, scale, jnp.diag(whitener))

        blocks = gained[:, -1], own, _in_blocks(noise, rows), _in_blocks(covered, rows), site
        _, (gain, scale, diagonals) = jax.lax.scan(step, jnp.zeros_like(correlation), blocks)
        return (gain, scale), -2 * jnp.sum(jnp.log(diagonals))

    def whiten(self, gains: Any, rotated: Float[Array, "T S"]) -> Float[Array, "T S"]:
        def step(mean, now):
            gain, scale, value, site = now
            innovation = scale @ (value - _seen(mean, site))
            return mean + gain @ innovation, innovation

        rows, site = self._blocks(rotated.shape)
        blocks = *gains, _in_blocks(rotated, rows), site
        white = jax.lax.scan(step, jnp.zeros(len(self.root)), blocks)[1]
        return white.reshape(-1, rotated.shape[1])[: len(rotated)]
