"""What a calibration is about: the free inputs, the field data, and what predicts them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics.batches import in_order
from jaxmech.calibration.decisions import Policy
from jaxmech.calibration.inference.samplers import AbstractSampler
from jaxmech.calibration.likelihood.links import AbstractLink
from jaxmech.calibration.likelihood.residuals import ResidualModel
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.matching import InputMap

# Arrays of about this many numbers (64 MB) bound every batch and every stored field.
BUDGET = 2**23
_DIFFERENCE = 1e-4


def flat_mean(source: AbstractEmulator, x: Float[Array, " d"]) -> Float[Array, "T S"]:
    return source.mean(x[None]).reshape(source.times, -1)


def flat_sample(
    key: PRNGKeyArray, source: AbstractEmulator, x: Array, n: int
) -> Float[Array, "n T S"]:
    return source.sample(key, x[None], n).reshape(n, source.times, -1)


class Part(eqx.Module):
    """One experiment: its data on the link's scale, and their law given the output.

    Its free inputs are those that it `takes` of the problem's. The first of the `models` is the one
    that the inputs are learnt under. The modular variant has a second, with the bias, which follows
    the inputs and never acts on them.
    """

    inputs: InputMap
    takes: tuple[int, ...] = eqx.field(static=True)
    data: Float[Array, "T S"]  # zero where nothing is observed
    models: tuple[ResidualModel, ...]
    error_rank: int = eqx.field(static=True)

    @property
    def link(self) -> AbstractLink:
        return self.models[0].noise.link

    def arguments(self, position: Float[Array, "*batch p"]) -> Float[Array, "*batch d"]:
        return self.inputs.arguments(in_order(position, self.takes))

    def emulate(
        self, source: AbstractEmulator, position: Float[Array, " p"]
    ) -> Float[Array, "T S"]:
        return self.link.forward(flat_mean(source, self.arguments(position)))

    def emulate_nearby(
        self, source: AbstractEmulator, position: Float[Array, " p"]
    ) -> tuple[Float[Array, "T S"], Float[Array, "p T S"]]:
        """The mean and its slopes. Differences serve any function, with derivatives or not."""
        offsets = _DIFFERENCE * jnp.eye(len(position) + 1, len(position), k=-1)
        means = jax.vmap(lambda w: self.emulate(source, w))(position[None] + offsets)
        slopes = (means[1:] - means[:1]) / _DIFFERENCE
        return means[0], jnp.where(jnp.isfinite(slopes), slopes, 0.0)


# For each part, its emulator, cut down or carried to its measurements.
Sources = tuple[AbstractEmulator, ...]


class Problem(eqx.Module):
    """Everything that defines the posterior and its sampler, except the emulators."""

    inputs: InputMap
    parts: tuple[Part, ...]
    sampler: AbstractSampler
    policy: Policy = eqx.field(static=True, default=Policy())

    @property
    def size(self) -> int:
        return sum(part.data.size for part in self.parts)

    @property
    def is_large(self) -> bool:
        return self.size > self.policy.large

    @property
    def has_error(self) -> bool:
        return any(part.error_rank for part in self.parts)

    def emulate(self, sources: Sources, position: Float[Array, " p"]) -> tuple[Array, ...]:
        return tuple(part.emulate(s, position) for part, s in zip(self.parts, sources, strict=True))


def map_in_batches(function: Callable, items: Any, cost: int, most: int = 256) -> Any:
    """Map over a leading axis, with as many items at once as the budget allows at `cost` each.

    The batch divides the number of items, so that `function` is compiled only once.
    """
    count = len(jax.tree.leaves(items)[0])
    limit = max(1, min(BUDGET // (4 * cost), most, count))
    batch = max(size for size in range(1, limit + 1) if count % size == 0)
    if batch == count:
        return jax.vmap(function)(items)
    return jax.lax.map(function, items, batch_size=batch)
