"""What the scans see of a model and its data: one step's matrices, cut out when they are needed."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmech._numerics import linalg
from jaxmech._numerics.linalg import Compact

Index = Int[ArrayLike, ""]


class PerStep(eqx.Module):
    """A sequence of matrices that are made one at a time, inside the scan.

    Use one in place of a stack that would be large, such as regressors that repeat the data.
    """

    @abc.abstractmethod
    def __len__(self) -> int:
        """The number of steps."""

    @abc.abstractmethod
    def at(self, i: Any) -> Array:
        """The matrix of step `i`, counted from 0. `i` is traced."""


Matrices = Float[Array, "..."] | PerStep


def matrix_at(matrices: Matrices, i: Index) -> Compact:
    """Step `i` of one matrix, a stack or a `PerStep`."""
    if isinstance(matrices, PerStep):
        return matrices.at(i)
    return take(matrices, i) if matrices.ndim == 3 else matrices


def take(stacks: Any, i: Index) -> Any:
    """Entry `i` of every array in a tree."""
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, i, keepdims=False), stacks)


def step_count(matrices: Matrices | None) -> int | None:
    """The number of steps, or None for what is the same at every step."""
    if isinstance(matrices, PerStep):
        return len(matrices)
    return len(matrices) if matrices is not None and matrices.ndim == 3 else None


def step_shape(matrices: Matrices) -> tuple[int, ...]:
    """The shape of one step's matrix."""
    if isinstance(matrices, PerStep):
        return jax.eval_shape(lambda i: matrices.at(i), 0).shape
    return matrices.shape[1:] if matrices.ndim == 3 else matrices.shape


def mask_covariance(V: Compact, observed: Bool[Array, " N"]) -> Compact:
    """V with each missing row made independent and of unit variance, so that it adds nothing."""
    if V.ndim < 2:
        return jnp.where(observed, V, 1)
    return jnp.where(observed[:, None] & observed[None, :], V, jnp.eye(len(V), dtype=V.dtype))


class Step(NamedTuple):
    """One step's matrices. Missing rows of F and Y are zero. Compilation drops unused fields."""

    F: Array
    G: Array | None
    V: Array
    W: Array | None
    Y: Array
    observed: Array
    noise_whitener: Array

    @property
    def rows(self) -> Array:
        """How many rows are observed."""
        return jnp.sum(self.observed, dtype=self.Y.dtype)

    def evolve(self, cov: Array) -> Array:
        """The state's row covariance, carried from the last step to this one."""
        return linalg.plus(linalg.congruence(self.G, cov), self.W)

    def retreat(self, score: Array) -> Array:
        """A score for this step's state, as a score for the last step's."""
        return linalg.times(linalg.transpose(self.G), score)

    def retreat_information(self, information: Array) -> Array:
        """Information about this step's state, as information about the last step's."""
        return linalg.congruence(linalg.transpose(self.G), information)
