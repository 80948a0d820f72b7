"""Moves of the inputs, on BlackJAX. They work on the prior's standard normal coordinates.

BlackJAX is imported where it is used. Importing it starts JAX's backend, after which a program can
no longer choose its devices or call `jax.distributed.initialize`.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key, PRNGKeyArray

from jaxmech import checks

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

_LEAP_DOF = 6
_INPUTS_A_STEP = 4  # a random walk slows with the inputs, so a draw takes a step for each so many


def metropolis(
    key: PRNGKeyArray,
    point: Any,
    log_density: Callable,
    propose: Callable,
    proposal_log_density: Callable | None = None,
) -> tuple[Any, Float[Array, ""]]:
    """One Metropolis-Hastings step from `propose(key, point)`, and the chance that it had.

    A point is any pytree, so what was costly to compute for it is kept along with it.
    """
    from blackjax.mcmc import random_walk

    state = random_walk.init(point, log_density)
    state, info = random_walk.build_rmh()(key, state, log_density, propose, proposal_log_density)
    return state.position, jnp.asarray(info.acceptance_rate)


class Point(NamedTuple):
    """A position, the emulator's mean there, and the log posterior density."""

    position: Float[Array, " p"]
    mean: Any
    log_density: Float[Array, ""]


def log_density_of(point: Any) -> Float[Array, ""]:
    return point.log_density


class Target(eqx.Module):
    """The posterior of the inputs, given all else."""

    @abc.abstractmethod
    def emulate(self, position: Float[Array, " p"]) -> Any: ...

    @abc.abstractmethod
    def log_likelihood(self, position: Float[Array, " p"], mean: Any) -> Float[Array, ""]: ...

    def at(self, position: Float[Array, " p"], mean: Any = None) -> Point:
        mean = self.emulate(position) if mean is None else mean
        return Point(position, mean, self.log_likelihood(position, mean) - position @ position / 2)


class Geometry(eqx.Module):
    """What is known of the posterior's shape: a Cholesky factor, and its first `count` modes."""

    scale: Float[Array, "p p"]
    modes: Float[Array, "K p"]
    count: Int[Array, ""]

    def distances(self, position: Float[Array, " p"], whitener: Float[Array, "p p"]) -> Array:
        """Squared distances to the modes, given the inverse of `scale`; inf beyond `count`."""
        squares = jnp.sum(((position[None] - self.modes) @ whitener.T) ** 2, axis=1)
        return jnp.where(jnp.arange(len(self.modes)) < self.count, squares, jnp.inf)

    def nearest(self, position: Float[Array, " p"], whitener: Float[Array, "p p"]) -> Array:
        return jnp.argmin(self.distances(position, whitener))


class Moved(eqx.Module):
    """The positions after each step of a sweep, and the emulator's mean at the last."""

    positions: Float[Array, "steps p"]
    mean: Any
    acceptance: Float[Array, ""]
    diverged: Bool[Array, ""]


class AbstractSampler(eqx.Module):
    """Makes `steps` moves of the inputs between two updates of tau^2 and rho."""

    steps: AbstractVar[int]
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
        target: Target,
        start: Point,
        step_size: Float[Array, ""],
        geometry: Geometry,
    ) -> Moved:
        """Moves from `start` that leave `target` as it is."""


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
        return 0.3 * max(dimension // _INPUTS_A_STEP, 1) / dimension

    def move(
        self,
        keys: Key[Array, " steps_and_one"],
        target: Target,
        start: Point,
        step_size: Float[Array, ""],
        geometry: Geometry,
    ) -> Moved:
        p, whitener = len(start.position), jnp.linalg.inv(geometry.scale)
        thin = max(p // _INPUTS_A_STEP, 1)
        leaps = jax.random.bernoulli(keys[0], self.leaps, (thin * self.steps,))
        keys = keys[1:] if thin == 1 else jax.random.split(keys[1], len(leaps))

        def step(point: Point, now: tuple[Array, Array]) -> tuple[Point, tuple[Array, Array]]:
            key, leap = now

            def propose(key: PRNGKeyArray, point: Point) -> Point:
                shift, tails, choice = jax.lax.split(
                    jax.random.normal(key, (p + _LEAP_DOF + 1,)), (p, _LEAP_DOF, 1)
                )
                shift = geometry.scale @ shift
                mode = geometry.modes[
                    (jax.lax.erfc(choice[0] / 2**0.5) / 2 * geometry.count).astype(int)
                ]
                landing = mode + shift * jax.lax.rsqrt(jnp.mean(tails**2))
                return target.at(jnp.where(leap, landing, point.position + step_size * shift))

            def proposal_log_density(origin: Any, destination: Any) -> Array:
                """A leap's is a mixture of Student t's. A step is symmetric, so its own cancels."""
                distances = geometry.distances(destination.position.position, whitener)
                return leap * jax.nn.logsumexp(
                    -(_LEAP_DOF + p) / 2 * jnp.log1p(distances / _LEAP_DOF)
                )

            point, acceptance = metropolis(
                key, point, log_density_of, propose, proposal_log_density
            )
            return point, (point.position, acceptance)

        last, (positions, acceptance) = jax.lax.scan(step, start, (keys, leaps))
        # Only the steps say whether the step size is right.
        excess = jnp.mean(~leaps * (acceptance - self.target_acceptance)) / (1 - self.leaps)
        acceptance = self.target_acceptance + excess
        return Moved(positions[thin - 1 :: thin], last.mean, acceptance, jnp.asarray(False))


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
        target: Target,
        start: Point,
        step_size: Float[Array, ""],
        geometry: Geometry,
    ) -> Moved:
        from blackjax.mcmc import nuts

        def log_density(position):
            return target.at(position).log_density

        state, info = nuts.build_kernel()(
            keys[0],
            nuts.init(start.position, log_density),
            log_density,
            step_size,  # pyright: ignore[reportArgumentType]
            geometry.scale @ geometry.scale.T,
            self.max_doublings,
        )
        position = jnp.asarray(state.position)
        acceptance = jnp.nan_to_num(info.acceptance_rate)
        return Moved(
            position[None], target.emulate(position), acceptance, jnp.asarray(info.is_divergent)
        )
