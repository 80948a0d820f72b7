"""What a calibration is about: the free inputs, each experiment's likelihood, and the sampler."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech.calibration.decisions import Policy
from jaxmech.calibration.inference.samplers import AbstractSampler
from jaxmech.calibration.likelihood.part import Part
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.matching import InputMap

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

    def means(self, sources: Sources, position: Float[Array, " p"]) -> tuple[Array, ...]:
        pairs = zip(self.parts, sources, strict=True)
        return tuple(part.mean(source, part.arguments(position)) for part, source in pairs)

    def scales(self, sources: Sources, position: Float[Array, " p"]) -> Float[Array, " parts"]:
        pairs = zip(self.parts, sources, strict=True)
        return jnp.stack([part.scale(source, part.arguments(position)) for part, source in pairs])
