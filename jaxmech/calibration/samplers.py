"""Moves of the inputs, on BlackJAX. They work on the prior's standard normal coordinates."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from blackjax.mcmc import nuts, random_walk
from jaxtyping import Array, Bool, Float, Int, Key, PRNGKeyArray

from jaxmech import checks

_JUMP_RATE = 0.1


def metropolis(
    key: PRNGKeyArray, current: Any, density: Float[Array, ""], proposal: Any, log_density: Callable
) -> tuple[Any, Float[Array, ""], Float[Array, ""]]:
    """Accept or refuse a symmetric proposal; also give its density and the acceptance rate.

    A position is any pytree, so what was costly to compute for it is kept along with it.
    """
    state = random_walk.RWState(current, density)  # pyright: ignore[reportArgumentType]
    state, info = random_walk.build_rmh()(key, state, log_density, lambda *_: proposal)
    return state.position, jnp.asarray(state.logdensity), jnp.asarray(info.acceptance_rate)


class Geometry(eqx.Module):
    """What is known of the posterior's shape: a Cholesky factor, and its first `count` modes."""

    scale: Float[Array, "p p"]
    modes: Float[Array, "K p"]
    count: Int[Array, ""]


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

    If the search found several modes, one proposal in ten also moves by the gap between two.

    Args:
        steps: draws of the inputs for each update of the noise variance, rho and the bias.
    """

    steps: int = eqx.field(static=True)
    target_acceptance: ClassVar[float] = 0.3

    def __init__(self, steps: int = 10):
        self.steps = checks.require_count(steps, "steps")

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
        normals = jax.random.normal(keys[0], (self.steps, 3 + len(position)))
        shifts = normals[:, 3:] @ geometry.scale.T
        # Each ordered pair of modes is as likely as its reverse, so the proposal is symmetric.
        chance, first, second = jax.lax.erfc(normals[:, :3].T / 2**0.5) / 2
        origin = (first * geometry.count).astype(int)
        target = (origin + 1 + (second * (geometry.count - 1)).astype(int)) % geometry.count
        jumps = (chance < _JUMP_RATE) & (geometry.count > 1)
        gaps = geometry.modes[target] - geometry.modes[origin]
        shifts = jnp.where(jumps[:, None], gaps + step_size * shifts / 4, step_size * shifts)

        def log_density(point):
            return log_likelihood(point[1]) - point[0] @ point[0] / 2

        def step(carry, now):
            (point, density), (key, shift) = carry, now
            proposal = point[0] + shift, emulate(point[0] + shift)
            point, density, acceptance = metropolis(key, point, density, proposal, log_density)
            return (point, density), (point[0], acceptance)

        start = (position, mean), log_density((position, mean))
        ((_, mean), _), (positions, acceptance) = jax.lax.scan(step, start, (keys[1:], shifts))
        acceptance = jnp.where(jumps, self.target_acceptance, acceptance).mean()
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
