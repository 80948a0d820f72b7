"""Moves of the inputs, on BlackJAX. They work on the prior's standard normal coordinates.

BlackJAX is imported where it is used. Importing it starts JAX's backend, after which a program can
no longer choose its devices or call `jax.distributed.initialize`.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key, PRNGKeyArray

from jaxmech import checks

_LEAP_DOF = 6


def metropolis(
    key: PRNGKeyArray, current: Any, proposal: Any, log_density: Callable
) -> tuple[Any, Float[Array, ""]]:
    """Accept or refuse a symmetric proposal, and give the chance that it had.

    A position is any pytree, so what was costly to compute for it is kept along with it.
    """
    from blackjax.mcmc import random_walk

    state = random_walk.init(current, log_density)
    state, info = random_walk.build_rmh()(key, state, log_density, lambda *_: proposal)
    return state.position, jnp.asarray(info.acceptance_rate)


class Geometry(eqx.Module):
    """What is known of the posterior's shape: a Cholesky factor, and its first `count` modes."""

    scale: Float[Array, "p p"]
    modes: Float[Array, "K p"]
    count: Int[Array, ""]

    def distances(self, position: Float[Array, " p"], whitener: Float[Array, "p p"]) -> Array:
        """Squared distances to the modes, given the inverse of `scale`; inf beyond `count`."""
        squares = jnp.sum(((position[None] - self.modes) @ whitener.T) ** 2, axis=1)
        return jnp.where(jnp.arange(len(self.modes)) < self.count, squares, jnp.inf)


class Moved(eqx.Module):
    """The positions after each step of a sweep, and the emulator's mean at the last."""

    positions: Float[Array, "steps p"]
    mean: Float[Array, "T S"]
    acceptance: Float[Array, ""]
    diverged: Bool[Array, ""]


class AbstractSampler(eqx.Module):
    """Makes `steps` moves of the inputs between two updates of tau^2 and rho."""

    steps: eqx.AbstractVar[int]
    target_acceptance: eqx.AbstractClassVar[float]

    @abc.abstractmethod
    def first_step_size(self, dimension: int) -> float:
        """A good step size for a standard normal target."""

    @abc.abstractmethod
    def efficiency(self, dimension: int) -> float:
        """Roughly how many effective draws one step is worth."""

    @abc.abstractmethod
    def move(
        self,
        keys: Key[Array, " steps_and_one"],
        position: Float[Array, " p"],
        mean: Float[Array, "T S"],
        emulate: Callable,
        log_likelihood: Callable,
        step_size: Float[Array, ""],
        geometry: Geometry,
    ) -> Moved:
        """Sample from log_likelihood(emulate(w)) - |w|^2 / 2, where `mean` is emulate(position)."""


class RandomWalk(AbstractSampler):
    """Random-walk Metropolis, which needs no gradient.

    Args:
        steps: draws of the inputs for each update of the noise variance, rho and the bias.
        leaps: the share of proposals that are not a step from the current point, but a draw from
            a Student t around one of the modes found in warm-up. Leaps cross between modes and
            give more effective draws for each call of the emulator. Zero is the plain random walk.
    """

    steps: int = eqx.field(static=True)
    leaps: float = eqx.field(static=True)
    target_acceptance: ClassVar[float] = 0.3

    def __init__(self, steps: int = 10, leaps: float | int = 0.5):
        if not 0 <= leaps < 1:
            raise ValueError(f"`leaps` must be at least 0 and below 1, but is {leaps}.")
        self.steps, self.leaps = checks.require_count(steps, "steps"), float(leaps)

    def first_step_size(self, dimension: int) -> float:
        return 2.38 / dimension**0.5

    def efficiency(self, dimension: int) -> float:
        return 0.3 / dimension

    def move(
        self,
        keys: Key[Array, " steps_and_one"],
        position: Float[Array, " p"],
        mean: Float[Array, "T S"],
        emulate: Callable,
        log_likelihood: Callable,
        step_size: Float[Array, ""],
        geometry: Geometry,
    ) -> Moved:
        p, whitener = len(position), jnp.linalg.inv(geometry.scale)
        normals = jax.random.normal(keys[0], (self.steps, p + _LEAP_DOF + 2))
        shifts = normals[:, :p] @ geometry.scale.T
        chance, choice = jax.lax.erfc(normals[:, -2:].T / 2**0.5) / 2
        tails = jax.lax.rsqrt(jnp.mean(normals[:, p:-2] ** 2, axis=1, keepdims=True))
        landings = geometry.modes[(choice * geometry.count).astype(int)] + tails * shifts
        leaps = chance < self.leaps

        def point_at(position, mean):
            distances = geometry.distances(position, whitener)
            log_leap = jax.nn.logsumexp(-(_LEAP_DOF + p) / 2 * jnp.log1p(distances / _LEAP_DOF))
            return position, mean, log_likelihood(mean) - position @ position / 2, log_leap

        def step(point, now):
            key, leap, landing, shift = now

            def log_weight(point):  # Hastings' ratio for a leap divides by the leap's density
                return point[2] - leap * point[3]

            position = jnp.where(leap, landing, point[0] + step_size * shift)
            proposal = point_at(position, emulate(position))
            point, acceptance = metropolis(key, point, proposal, log_weight)
            return point, (point[0], acceptance)

        (_, mean, *_), (positions, acceptance) = jax.lax.scan(
            step, point_at(position, mean), (keys[1:], leaps, landings, shifts)
        )
        # Only the steps say whether the step size is right.
        excess = jnp.mean(~leaps * (acceptance - self.target_acceptance)) / (1 - self.leaps)
        acceptance = self.target_acceptance + excess
        return Moved(positions, mean, acceptance, jnp.asarray(False))


class NUTS(AbstractSampler):
    """The No-U-Turn sampler, for many inputs. The emulator or function must have a gradient.

    Args:
        max_doublings: a trajectory has at most 2 ** max_doublings gradient steps.
    """

    max_doublings: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    target_acceptance: ClassVar[float] = 0.8

    def __init__(self, max_doublings: int = 8):
        self.max_doublings = checks.require_count(max_doublings, "max_doublings")
        self.steps = 1

    def first_step_size(self, dimension: int) -> float:
        return dimension**-0.25

    def efficiency(self, dimension: int) -> float:
        return 0.5

    def move(
        self,
        keys: Key[Array, " steps_and_one"],
        position: Float[Array, " p"],
        mean: Float[Array, "T S"],
        emulate: Callable,
        log_likelihood: Callable,
        step_size: Float[Array, ""],
        geometry: Geometry,
    ) -> Moved:
        from blackjax.mcmc import nuts

        def log_density(position):
            return log_likelihood(emulate(position)) - position @ position / 2

        state, info = nuts.build_kernel()(
            keys[0],
            nuts.init(position, log_density),
            log_density,
            step_size,  # pyright: ignore[reportArgumentType]
            geometry.scale @ geometry.scale.T,
            self.max_doublings,
        )
        position = jnp.asarray(state.position)
        acceptance = jnp.nan_to_num(info.acceptance_rate)
        return Moved(position[None], emulate(position), acceptance, jnp.asarray(info.is_divergent))
