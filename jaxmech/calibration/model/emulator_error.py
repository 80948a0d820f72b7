"""The emulator's error over times and locations, as a low-rank part and a diagonal one."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import lapack


class EmulatorError(eqx.Module):
    """A Gaussian error with covariance `loadings' loadings + diag(remainder)`."""

    loadings: Float[Array, "rank T S"]
    remainder: Float[Array, "T S"]

    @classmethod
    def zero(cls, shape: tuple[int, ...], rank: int) -> "EmulatorError":
        """No error at all."""
        return cls(jnp.zeros((rank, *shape)), jnp.zeros(shape))

    @classmethod
    def of(
        cls, errors: Float[Array, "paths T S"], observed: Bool[Array, "T S"], rank: int
    ) -> "EmulatorError":
        """Keep the `rank` directions in which the observed part of the `errors` varies most.

        Every entry keeps its mean square, so that no variance is lost.
        """
        errors = errors / len(errors) ** 0.5
        seen = (errors * observed[None]).reshape(len(errors), -1)
        leading = lapack.eigh(seen @ seen.T)[1][:, len(errors) - rank :]
        loadings = jnp.einsum("pts,pr->rts", errors, leading)
        remainder = jnp.sum(errors**2, axis=0) - jnp.sum(loadings**2, axis=0)
        return cls(loadings, jnp.maximum(remainder, 0.0))

    def plus(self, other: "EmulatorError") -> "EmulatorError":
        """The sum of two independent errors."""
        loadings = jnp.concatenate([self.loadings, other.loadings])
        return EmulatorError(loadings, self.remainder + other.remainder)


def mimicry(
    errors: Float[Array, "paths T S"], slopes: Float[Array, "p T S"], observed: Bool[Array, "T S"]
) -> Float[Array, "paths T S"]:
    """The part of each error that the data cannot tell from a change of the inputs."""
    slopes = (slopes * observed[None]).reshape(len(slopes), -1)
    norms = jnp.linalg.norm(slopes, axis=1, keepdims=True)
    slopes = slopes / jnp.where(norms > 0, norms, 1.0)
    gram = slopes @ slopes.T + 1e-10 * jnp.eye(len(slopes))
    shifts = errors.reshape(len(errors), -1) @ slopes.T @ jnp.linalg.inv(gram)
    return (shifts @ slopes).reshape(errors.shape)
