"""What every distribution offers."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray

from jaxmech._numerics.platforms import precise_jit


class Distribution(eqx.Module):
    """A log density, draws and moments. A value is a matrix, or a pair for a joint distribution."""

    @abc.abstractmethod
    def log_density(self, value: Any) -> Array:
        """The log density of a value, or of each along its leading axes."""

    @abc.abstractmethod
    def mean(self) -> Any:
        """The mean, shaped like a value."""

    @abc.abstractmethod
    def variance(self) -> Any:
        """The variance of each entry, shaped like a value."""

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray) -> Any: ...

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Any:
        """Independent draws, with `shape` as their leading axes."""
        return _sample(self, key, (shape,) if isinstance(shape, int) else shape)


@precise_jit
def _sample(distribution: Distribution, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
    draws = jax.vmap(distribution._draw)(jax.random.split(key, math.prod(shape)))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), draws)
