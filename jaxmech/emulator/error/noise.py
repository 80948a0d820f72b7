"""The run-to-run noise of a stochastic simulator, as its replicates show it."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.units import at_columns, mean_over_runs, positive, root
from jaxmech.emulator.error.level import Level

_MOST_PATTERNS = 100
_PRIOR_DOF = 8  # what the neighbouring times count as, beside a cell's own replicates


class RunNoise(eqx.Module):
    """Noise of variance `profile` times a `level` factor, which no two runs share.

    A draw blends the replicates' own deviations, the `patterns`, and fills up with white noise.
    """

    profile: Float[Array, "T S"]
    level: Level
    patterns: Float[Array, "m T S"]

    def variance(self, mean: Float[Array, "M T S"]) -> Float[Array, "M T S"]:
        return self.profile[None] * jax.vmap(self.level.factor)(mean)

    @property
    def normals(self) -> int:
        return len(self.patterns) + self.profile.size

    def sample(self, normals: Float[Array, "M normals"], mean: Array) -> Float[Array, "M T S"]:
        patterns = self.patterns.astype(float)
        shares, white = jnp.split(normals, [len(patterns)], axis=1)
        white = root(1 - jnp.sum(patterns**2, axis=0, keepdims=True)) * white.reshape(mean.shape)
        return root(self.variance(mean)) * (jnp.tensordot(shares, patterns, axes=1) + white)

    def select(self, columns: np.ndarray) -> "RunNoise":
        chosen = at_columns(self, columns, "profile", "patterns")
        return dataclasses.replace(chosen, level=self.level.select(columns))


class Replicates(NamedTuple):
    """The runs that share their inputs with another, and how many share each one's."""

    runs: Array
    counts: Array
    means: Float[Array, "m T S"]
    deviations: Float[Array, "m T S"]  # scaled to have the noise's variance

    @classmethod
    def among(cls, y: Array, runs: Any, same: Any) -> "Replicates":
        """Of these `runs`, of which those marked as the `same` share their inputs."""
        counts, values = same.sum(axis=1), y[runs]
        # About one of them, so that replicates that agree deviate by exactly zero.
        shifts = values - values[same.argmax(axis=1)]
        deviations = shifts - jnp.tensordot(same / counts[:, None], shifts, axes=1)
        scaled = deviations * jnp.sqrt(counts / (counts - 1))[:, None, None]
        return cls(runs, counts, values - deviations, scaled)

    def noise(
        self, used: Bool[Array, " N"], flat: Level, cells: Array, follows: Array, varies: Array
    ) -> RunNoise:
        """The noise that the `used` runs show, with no patterns."""
        used, at_cells = used[self.runs], lambda a: a.reshape(len(a), -1)[:, cells]
        level = flat.fitted(at_cells(self.deviations), at_cells(self.means), used, cells, follows)
        runs = self.deviations, self.means, used * len(used) / jnp.maximum(used.sum(), 1)
        own = mean_over_runs(lambda run: run[2] * run[0] ** 2 / level.factor(run[1]), runs)

        def nearby(values: Array) -> Array:
            return jax.lax.reduce_window(values, 0.0, jax.lax.add, (5, 1), (1, 1), "SAME")

        pooled = nearby(own) / positive(nearby(varies.astype(float)))
        dof = jnp.sum(used * (1 - 1 / self.counts))
        # Where many replicates agree exactly, as in a start that the inputs fix, there is none.
        pooled *= varies & ((own > 0) | (dof < _PRIOR_DOF))
        profile = (dof * own + _PRIOR_DOF * pooled) / (dof + _PRIOR_DOF)
        return RunNoise(profile, level, jnp.zeros((0, *own.shape), jnp.float32))

    def with_patterns(self, noise: RunNoise) -> RunNoise:
        chosen = spread_subset(len(self.runs), _MOST_PATTERNS)
        patterns = self.deviations[chosen] / jnp.sqrt(
            jax.vmap(noise.level.factor)(self.means[chosen])
        )
        patterns /= positive(jnp.linalg.norm(patterns, axis=0, keepdims=True))
        dof = jnp.sum(1 - 1 / self.counts)
        patterns *= jnp.sqrt(dof / (dof + 2))
        return dataclasses.replace(noise, patterns=patterns.astype(jnp.float32))
