"""The emulator's error over times and locations, as a low-rank part and a diagonal one."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech._numerics import lapack

ERROR_INPUTS = 16
_MOST_NUMBERS = 2**24


def error_paths(entries: int) -> int:
    """How many of the emulator's paths estimate its error, when each has so many entries."""
    return ERROR_INPUTS * min(16, max(2, _MOST_NUMBERS // (ERROR_INPUTS * entries)))


class EmulatorError(eqx.Module):
    """A Gaussian error with covariance `loadings' loadings + diag(remainder)`."""

    loadings: Float[Array, "*modes rank T S"]
    remainder: Float[Array, "*modes T S"]

    @classmethod
    def zero(cls, shape: tuple[int, ...], rank: int, modes: int) -> "EmulatorError":
        """No error at all, in any mode."""
        return cls(jnp.zeros((modes, rank, *shape)), jnp.zeros((modes, *shape)))

    @classmethod
    def of(
        cls, errors: Float[Array, "paths T S"], weights: Float[Array, "T S"], rank: int
    ) -> "EmulatorError":
        """Keep the `rank` directions in which the `errors`, times the `weights`, vary most.

        Every entry keeps its mean square, so that no variance is lost.
        """
        errors = errors / len(errors) ** 0.5
        seen = (errors * weights[None]).reshape(len(errors), -1)
        leading = lapack.eigh(seen @ seen.T)[1][:, len(errors) - rank :]
        loadings = jnp.einsum("pts,pr->rts", errors, leading)
        remainder = jnp.sum(errors**2, axis=0) - jnp.sum(loadings**2, axis=0)
        return cls(loadings, jnp.maximum(remainder, 0.0))

    def plus(self, other: "EmulatorError") -> "EmulatorError":
        """The sum of two independent errors."""
        loadings = jnp.concatenate([self.loadings, other.loadings])
        return EmulatorError(loadings, self.remainder + other.remainder)


def jacobian_projection(
    errors: Float[Array, "paths T S"], slopes: Float[Array, "p T S"], weights: Float[Array, "T S"]
) -> Float[Array, "paths T S"]:
    """Each error's projection on the Jacobian: what the data cannot tell from other inputs."""
    seen = (slopes * weights[None]).reshape(len(slopes), -1)
    norms = jnp.linalg.norm(seen, axis=1, keepdims=True)
    norms = jnp.where(norms > 0, norms, 1.0)
    gram = (seen / norms) @ (seen / norms).T + 1e-10 * jnp.eye(len(slopes))
    shifts = (errors * weights[None]).reshape(len(errors), -1) @ (seen / norms).T
    return jnp.tensordot(shifts @ jnp.linalg.inv(gram) / norms.T, slopes, 1) * (weights > 0)[None]
