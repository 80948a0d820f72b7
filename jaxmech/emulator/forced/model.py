"""A stack of responses and its error, for one input and one series at a time."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics.units import at_columns, root
from jaxmech.emulator.error.row_variance import RowVariance
from jaxmech.emulator.forced.errors import ErrorLaw, Setting
from jaxmech.emulator.forced.experience import Experience, Exposure
from jaxmech.emulator.forced.response import AbstractResponse
from jaxmech.emulator.forced.scaling import Scaling
from jaxmech.surrogate import scales
from jaxmech.surrogate.scales import Scale

_EXCESS = 0.3  # spreads of error for each range beyond the runs, at first; it rises to one
_OVERTIME = 0.1  # of the change since the runs' last time, for each further length of a run


def setting_of(distance: Array, exposure: Exposure, experience: Experience) -> Setting:
    """Where the later times were left out, the error's growth with age cannot be told from that."""
    age = jnp.minimum(jnp.arange(len(exposure.new)) / experience.times, 1)
    age = jnp.ones_like(age) if len(experience.series) else age
    return Setting(jnp.full_like(age, distance), exposure.unusual, age, exposure.new)


class ForcedModel(eqx.Module):
    """All on the outputs' `scale`. `start` holds the first time where every run `shares_start`."""

    committees: tuple[AbstractResponse, ...]
    weights: Float[Array, " committees"]
    scaling: Scaling
    scale: Scale | None
    start: Float[Array, " S"]
    shares_start: Bool[Array, " S"]
    spread: Float[Array, " S"]
    row_variance: RowVariance
    experience: Experience
    errors: ErrorLaw

    def _members(self, x: Float[Array, " d"], u: Float[Array, "T k"]) -> tuple[Array, Array]:
        """Each member's components, and its weight."""
        x, drive = self.scaling.inputs(x[None])[0], self.scaling.drive(u)
        paths = [jax.vmap(lambda member: member.run(x, drive))(own) for own in self.committees]
        weights = [jnp.full(len(p), w / len(p)) for p, w in zip(paths, self.weights, strict=True)]
        return jnp.concatenate(paths), jnp.concatenate(weights)

    def at_start(self, values: Array, start: Any) -> Array:
        return values.at[0].set(jnp.where(self.shares_start, start, values[0]))

    def masked(self, values: Array) -> Array:
        """NaN at the cells whose `start` is. It comes last, so that gradients stay finite."""
        return jnp.where(jnp.broadcast_to(jnp.isnan(self.start), values.shape), jnp.nan, values)

    def outputs(self, components: Float[Array, "T K"]) -> Float[Array, "T S"]:
        centre = self.at_start(self.scaling.outputs(components), jnp.nan_to_num(self.start))
        return scales.within_bounds(self.scale, centre)

    def centre(self, x: Float[Array, " d"], u: Float[Array, "T k"]) -> Float[Array, "T S"]:
        paths, weights = self._members(x, u)
        return self.masked(self.outputs(jnp.tensordot(weights, paths, 1)))

    def moments(self, x: Array, u: Array, outside: Float[Array, ""]) -> tuple[Array, Array]:
        """The centre and the sd, for an input that is so many ranges `outside` the design."""
        (paths, weights), exposure = self._members(x, u), self.experience.exposure(u)
        mean = jnp.tensordot(weights, paths, 1)
        centre = self.outputs(mean)
        setting = setting_of(self.row_variance(x[None])[0], exposure, self.experience)
        overtime, excess = exposure.overtime[:, None], exposure.excess[:, None] + outside
        variance = (self.errors.std(centre, setting) * (1 + overtime)) ** 2
        # Left-out runs say nothing of what lies beyond them. There the members' dissent counts too.
        dissent = jnp.tensordot(weights, ((paths - mean[None]) @ self.scaling.basis) ** 2, 1)
        drift = centre - centre[min(len(u), self.experience.times) - 1][None]
        variance += dissent * jnp.minimum(4 * (overtime + excess), 1)
        variance += (excess * jnp.minimum(_EXCESS + excess, 1) * self.spread[None]) ** 2
        variance += (_OVERTIME * overtime * drift) ** 2
        return self.masked(centre), self.masked(self.at_start(root(variance), 0))

    def select(self, columns: np.ndarray) -> "ForcedModel":
        return dataclasses.replace(
            at_columns(self, columns, "start", "shares_start", "spread"),
            scaling=self.scaling.select(columns),
            scale=self.scale and self.scale.select(columns),
            errors=self.errors.select(columns),
        )
