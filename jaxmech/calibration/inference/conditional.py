"""A chain's state, and the posterior of its inputs given the rest of that."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmech.calibration.inference.problem import Problem, Sources
from jaxmech.calibration.inference.samplers import Target
from jaxmech.calibration.likelihood.precision import Precision
from jaxmech.calibration.likelihood.residuals import Nuisance


class Chain(eqx.Module):
    """The state of one chain. Several are stacked along a leading axis."""

    position: Float[Array, "*chains p"]
    means: tuple[Array, ...]  # each part's emulator at `position`, on the link's scale
    scales: Float[Array, "*chains parts"]  # of their errors there
    log_step: Float[Array, "*chains"]
    nuisance: tuple[tuple[Nuisance, ...], ...]  # for each part, one for each residual model
    divergences: Int[Array, "*chains"]


class Held(NamedTuple):
    """One part while the inputs move. Its `log_error` follows their log scale from the `anchor`.

    That is partial non-centring (Papaspiliopoulos, Roberts and Skold, 2007). Held outright, an
    error that the data cannot see would tie the inputs to where the emulator is equally unsure.
    """

    state: Nuisance
    precision: Precision
    anchor: Float[Array, ""] | None = None

    def state_at(self, error: Any, scale: Any) -> Nuisance:
        if self.state.log_error is None or self.anchor is None:
            return self.state
        # The share must hang on neither the inputs nor `log_error`, so it is of a typical error.
        seen = jnp.diag(self.precision.factors.gram)[error.like_inputs :]
        information = jnp.sum((seen / (1 + seen)) ** 2) / 2
        shift = jnp.log(scale / self.anchor) / (1 + information)
        return dataclasses.replace(self.state, log_error=self.state.log_error + shift)

    def at(self, error: Any, scale: Any) -> Precision:
        sizes = error.sizes(scale, self.state_at(error, scale).log_error)
        return Precision.of(self.precision.filter, self.precision.factors, sizes)


class Conditional(Target):
    """With the emulator's error and the bias integrated out. A `mean` is the means and scales."""

    sources: Sources
    problem: Problem
    held: tuple[Held, ...]

    def emulate(self, position: Float[Array, " p"]) -> tuple[Any, Array]:
        return self.problem.means(self.sources, position), self.problem.scales(
            self.sources, position
        )

    def log_likelihood(self, position: Float[Array, " p"], mean: Any) -> Float[Array, ""]:
        total = jnp.where(self.problem.inputs.allows(position), 0.0, -jnp.inf)
        for part, held, own, scale in zip(self.problem.parts, self.held, *mean, strict=True):
            model, error, state = part.models[0], part.error, held.state_at(part.error, scale)
            residual = model.residual(part.data, own, state.imputed)
            total += model.log_likelihood(residual, held.at(error, scale), state, error)
            total += error.log_prior(scale, state.log_error)
        return total

    def predicted(self, position: Float[Array, " p"]) -> Any:
        return self.problem.means(self.sources, position)

    def embedded(self, position: Float[Array, " p"], mean: Any) -> Float[Array, " n"]:
        """At the errors' typical scale, since the surface must not hang on the current inputs."""
        values = [position]
        for part, held, own in zip(self.problem.parts, self.held, mean, strict=True):
            model, precision = part.models[0], held.at(part.error, 1.0)
            residual = model.residual(part.data, own, held.state.imputed)
            residual = model.uncensored(residual, precision.factors, held.state)[0]
            values.append(precision.whiten(residual).ravel())
        return jnp.concatenate(values)
