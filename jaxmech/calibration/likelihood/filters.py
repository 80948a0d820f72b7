"""Kalman filters that whiten a Markov bias plus independent noise.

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
from jaxmech._numerics.platforms import by_platform, recurrence
from jaxmech.calibration.likelihood.spectrum import Spectrum
from jaxmech.calibration.likelihood.steps import Steps

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

_ENTRIES_AT_ONCE = 16


class AbstractFilter(eqx.Module):
    """A bias whose steps have the correlation `root @ root.T`; with no root, none."""

    root: AbstractVar[Float[Array, "sites sites"] | None]

    def rotate(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """Turn the columns into the basis that `whiten` expects. Each stays in its group."""
        return x

    def rotate_back(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return x

    def correlate(self, shocks: Float[Array, "T sites"]) -> Float[Array, "T sites"]:
        """Steps of unit variance, from independent normals."""
        return shocks if self.root is None else shocks @ self.root.T

    def correlate_back(self, x: Float[Array, "T sites"]) -> Float[Array, "T sites"]:
        """The transpose of `correlate`."""
        return x if self.root is None else x @ self.root

    def diagonal_back(self, diagonal: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """Of a matrix that does not couple the rotated columns."""
        return diagonal

    @abc.abstractmethod
    def gains(
        self, steps: Steps, noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
    ) -> tuple[Any, Float[Array, ""]]:
        """What `whiten` needs, and log det C, from each site's steps and the noise."""

    @abc.abstractmethod
    def whiten(self, gains: Any, rotated: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """The standardised innovations of a field."""


class NoiseFilter(AbstractFilter):
    """No bias: the noise alone."""

    root: None = None

    def gains(
        self, steps: Steps, noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
    ) -> tuple[Any, Float[Array, ""]]:
        return covered * jax.lax.rsqrt(noise), jnp.sum(covered * jnp.log(noise))

    def whiten(self, gains: Any, rotated: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return gains * rotated


def _before(rows: Float[Array, "T S"]) -> Float[Array, "T S"]:
    return jnp.pad(rows[:-1], ((1, 0), (0, 0)))


def _variances_in_turn(kept: Array, gained: Array, noise: Array, seen: Array) -> Array:
    """The bias' variance before each row is seen."""

    def step(variance: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        kept, gained, noise, seen = now
        ahead = kept * variance + gained
        return jnp.where(seen, ahead * noise / (ahead + noise), ahead), ahead

    return jax.lax.scan(step, jnp.zeros_like(noise[0]), (kept, gained, noise, seen))[1]


def _variances_by_doubling(kept: Array, gained: Array, noise: Array, seen: Array) -> Array:
    """A step maps P to (a P + b) / (c P + 1), and so do two (Sarkka and Garcia-Fernandez, 2021)."""

    def compose(first: tuple[Array, ...], then: tuple[Array, ...]) -> tuple[Array, ...]:
        (a, b, c), (d, e, f) = first, then
        return tuple(own / (f * b + 1) for own in (d * a + e * c, d * b + e, f * a + c))

    share = jnp.where(seen, noise / (gained + noise), 1)
    maps = kept * share, gained * share, jnp.where(seen, kept / (gained + noise), 0)
    return kept * _before(jax.lax.associative_scan(compose, maps)[1]) + gained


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
        self, steps: Steps, noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
    ) -> tuple[Any, Float[Array, ""]]:
        decay = None if steps.log_decay is None else jnp.exp(steps.log_decay)
        kept = jnp.ones_like(noise) if decay is None else decay**2
        rows = kept, steps.variance * self.eigenvalues[None], noise, covered
        ahead = by_platform(*rows, cpu=_variances_in_turn, default=_variances_by_doubling)
        forecast = ahead + noise
        gains = covered * ahead / forecast, decay, covered * jax.lax.rsqrt(forecast)
        return gains, jnp.sum(covered * jnp.log(forecast))

    def whiten(self, gains: Any, rotated: Float[Array, "T S"]) -> Float[Array, "T S"]:
        gain, decay, scale = gains
        decay = 1 if decay is None else decay
        return scale * (rotated - decay * _before(recurrence((1 - gain) * decay, gain * rotated)))

    def diagonal_back(self, diagonal: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return diagonal @ self.rotate_back(jnp.eye(diagonal.shape[1])) ** 2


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

    def correlate_back(self, x: Float[Array, "T sites"]) -> Float[Array, "T sites"]:
        """JAX's own transpose would turn the basis' gathers into scatters, which are far slower."""
        return self.correlate(x)


def _in_blocks(values: Float[Array, "T n"] | Array, rows: int) -> Array:
    """So many rows side by side in each, with zeros after the last."""
    return jnp.pad(values, ((0, -len(values) % rows), (0, 0))).reshape(-1, rows * values.shape[1])


class DenseFilter(AbstractFilter):
    """One filter over all the sites, for any variances and any pattern of measurements.

    Narrow rows are taken several at a time, since a step of a loop costs more than their sums do.
    With a `coupling`, which is the noise's covariance off its diagonal, all are one block.
    """

    root: Float[Array, "sites sites"]
    site: Int[Array, "T S"] | None
    coupling: Float[Array, "entries entries"] | None = None

    def _blocks(self, shape: tuple[int, ...]) -> tuple[int, Array]:
        """The rows in a block, and the site of each of its entries."""
        rows = min(max(_ENTRIES_AT_ONCE // shape[1], 1), shape[0])
        rows = rows if self.coupling is None else shape[0]
        site = jnp.broadcast_to(jnp.arange(shape[1]), shape) if self.site is None else self.site
        return rows, _in_blocks(site, rows)

    def gains(
        self, steps: Steps, noise: Float[Array, "T S"], covered: Bool[Array, "T S"]
    ) -> tuple[Any, Float[Array, ""]]:
        correlation, (rows, sites) = self.root @ self.root.T, self._blocks(noise.shape)
        row, whole = np.arange(rows).repeat(noise.shape[1]), self.site is None and rows == 1
        by_block = lambda part: _in_blocks(part, rows).reshape(-1, rows, len(correlation))
        # From the start of a block to each of its rows: the log decay, and the variance gained.
        fading = by_block(0 * steps.variance if steps.log_decay is None else steps.log_decay)
        gained = jax.vmap(lambda own: own.marginal_variance)(
            Steps(by_block(steps.variance), fading)
        )
        faded = jnp.cumsum(fading, axis=1)

        def step(covariance, now):
            faded, gained, noise, seen, site = now
            at = (lambda values: values) if whole else (lambda values: values[site])
            log_decay, own = faded[row, site], gained[row, site]
            decay, last = jnp.exp(log_decay), jnp.exp(faded[-1])
            before, shared = at(covariance).T * decay[None], at(correlation).T
            earlier = jnp.where(row[:, None] <= row[None], own[:, None], own[None])
            earlier *= jnp.exp(-jnp.abs(log_decay[:, None] - log_decay[None]))
            forecast = decay[:, None] * at(before) + at(shared) * earlier
            forecast += 0 if self.coupling is None else self.coupling
            forecast = jnp.outer(seen, seen) * forecast + jnp.diag(jnp.where(seen, noise, 1.0))
            whitener = linalg.inverse_factor(forecast)
            scale, lasting = whitener * seen[None], own * jnp.exp(faded[-1, site] - log_decay)
            gain = (last[:, None] * before + shared * lasting[None]) @ scale.T
            after = jnp.outer(last, last) * covariance + gained[-1][:, None] * correlation
            kept = (gain, scale, decay, last), jnp.diag(whitener)
            return linalg.symmetrize(after - gain @ gain.T), kept

        blocks = faded, gained, _in_blocks(noise, rows), _in_blocks(covered, rows), sites
        _, (gains, diagonals) = jax.lax.scan(step, jnp.zeros_like(correlation), blocks)
        return gains, -2 * jnp.sum(jnp.log(diagonals))

    def whiten(self, gains: Any, rotated: Float[Array, "T S"]) -> Float[Array, "T S"]:
        def step(mean, now):
            gain, scale, decay, last, value, site = now
            innovation = scale @ (value - decay * mean[site])
            return last * mean + gain @ innovation, innovation

        rows, sites = self._blocks(rotated.shape)
        blocks = *gains, _in_blocks(rotated, rows), sites
        white = jax.lax.scan(step, jnp.zeros(len(self.root)), blocks)[1]
        return white.reshape(-1, rotated.shape[1])[: len(rotated)]
