"""Moves of the inputs. They work on the prior's standard normal coordinates.

BlackJAX is imported where it is used. Importing it starts JAX's backend, after which a program can
no longer choose its devices or call `jax.distributed.initialize`.
"""

import abc
import math
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmech import checks
from jaxmech._numerics import linalg
from jaxmech._numerics.batches import concatenated
from jaxmech._numerics.variates import standard_normals
from jaxmech.calibration.inference.mixture import Mixture

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

_WIDTH = 5  # proposals in a round: a step, and then leaps
_INPUTS_A_STEP = 4  # a random walk slows with the inputs, so a draw takes a step for each so many


class Point(NamedTuple):
    """A position, the emulator's mean there, and the log posterior density."""

    position: Float[Array, " p"]
    mean: Any
    log_density: Float[Array, ""]


class Target(eqx.Module):
    """The posterior of the inputs, given all else."""

    @abc.abstractmethod
    def emulate(self, position: Float[Array, " p"]) -> Any: ...

    @abc.abstractmethod
    def log_likelihood(self, position: Float[Array, " p"], mean: Any) -> Float[Array, ""]: ...

    def predicted(self, position: Float[Array, " p"]) -> Any:
        """As much of `emulate` as `embedded` needs."""
        return self.emulate(position)

    def embedded(self, position: Float[Array, " p"], mean: Any) -> Float[Array, " n"]:
        """A vector whose squared length is about minus twice the log density."""
        return position

    def at(self, position: Float[Array, " p"], mean: Any = None) -> Point:
        mean = self.emulate(position) if mean is None else mean
        return Point(position, mean, self.log_likelihood(position, mean) - position @ position / 2)


class Geometry(eqx.Module):
    """What is known of the posterior's shape: a Cholesky factor, and its first `count` modes.

    A random walk makes so many `rounds` in a sweep; from an older file, the most that it may.
    What the weights of the `learnt` mixture leave of one goes to leaps around the modes.
    """

    scale: Float[Array, "p p"]
    modes: Float[Array, "K p"]
    count: Int[Array, ""]
    rounds: Int[Array, ""] | None = None
    learnt: Mixture | None = None

    @property
    def leaps(self) -> Mixture:
        left = 1 if self.learnt is None else 1 - self.learnt.weights.sum()
        weights = left * (jnp.arange(len(self.modes)) < self.count) / self.count
        at_modes = Mixture.around(weights, self.modes, self.scale)
        return at_modes if self.learnt is None else concatenated(jnp, [at_modes, self.learnt])

    @property
    def whitener(self) -> Float[Array, "p p"]:
        return linalg.whiten(self.scale, jnp.eye(len(self.scale)))

    def nearest(self, position: Float[Array, " p"], whitener: Float[Array, "p p"]) -> Array:
        """The number of a mode, given the `whitener`."""
        squares = jnp.sum(((position[None] - self.modes) @ whitener.T) ** 2, axis=1)
        return jnp.argmin(jnp.where(jnp.arange(len(self.modes)) < self.count, squares, jnp.inf))


class Moved(eqx.Module):
    """The points after each step of a sweep, and the emulator's mean at the last."""

    positions: Float[Array, "steps p"]
    log_densities: Float[Array, " steps"]
    mean: Any
    acceptance: Float[Array, ""]
    diverged: Bool[Array, ""]


class AbstractSampler(eqx.Module):
    """Makes `steps` moves of the inputs between two updates of tau^2 and rho."""

    steps: AbstractVar[int]
    target_acceptance: eqx.AbstractClassVar[float]

    @property
    def follows_ridges(self) -> bool:
        return True

    @property
    def makes_leaps(self) -> bool:
        return False

    def rounds(self, dimension: int) -> tuple[int, int]:
        """The fewest and the most rounds of proposals that a sweep may make."""
        return 1, 1

    @abc.abstractmethod
    def first_step_size(self, dimension: int) -> float:
        """A good step size for a standard normal target."""

    @abc.abstractmethod
    def efficiency(self, dimension: int) -> float:
        """Roughly how many effective draws one step is worth."""

    @abc.abstractmethod
    def move(
        self,
        key: PRNGKeyArray,
        target: Target,
        start: Point,
        step_size: Float[Array, ""],
        geometry: Geometry,
    ) -> Moved:
        """Moves from `start` that leave `target` as it is."""


class RandomWalk(AbstractSampler):
    """Random-walk Metropolis (Metropolis and others, 1953), which needs no gradient.

    Args:
        steps: draws of the inputs for each update of the noise variance, rho and the bias.
        leaps: the least share of the draws that are left to independence proposals (Tierney, 1994):
            not a step from the current point, but a draw from a mixture of Student t that warm-up
            has fitted. They cross between modes, decorrelate faster, and are evaluated
            several at once. Where they often land, warm-up leaves more to them; where it finds a
            curved ridge, further steps follow that. Zero is the plain random walk, with neither.
    """

    steps: int = eqx.field(static=True)
    leaps: float = eqx.field(static=True)
    target_acceptance: ClassVar[float] = 0.3

    def __init__(self, steps: int = 10, leaps: float | int = 0.5):
        if not 0 <= leaps < 1:
            raise ValueError(f"`leaps` must be at least 0 and below 1, but is {leaps}.")
        self.steps, self.leaps = checks.require_count(steps, "steps"), float(leaps)

    @property
    def follows_ridges(self) -> bool:
        return self.leaps > 0

    @property
    def makes_leaps(self) -> bool:
        return self.leaps > 0

    @property
    def _width(self) -> int:
        return _WIDTH if self.leaps else 1

    def rounds(self, dimension: int) -> tuple[int, int]:
        fewest = math.ceil(self.steps / self._width)
        steps = (1 - self.leaps) * self.steps * max(dimension // _INPUTS_A_STEP, 1)
        return fewest, max(fewest, math.ceil(steps))

    def first_step_size(self, dimension: int) -> float:
        return 2.38 / dimension**0.5

    def efficiency(self, dimension: int) -> float:
        return 0.3 * max(dimension // _INPUTS_A_STEP, 1) / dimension

    def move(
        self,
        key: PRNGKeyArray,
        target: Target,
        start: Point,
        step_size: Float[Array, ""],
        geometry: Geometry,
    ) -> Moved:
        from blackjax.mcmc import random_walk

        p, leaps, width = len(start.position), geometry.leaps, self._width
        most, keys = self.rounds(p)[1], jax.random.split(key, 3)
        rounds = most if geometry.rounds is None else geometry.rounds
        shifts = step_size * standard_normals(keys[0], most, p) @ geometry.scale.T
        accepting = jax.random.split(keys[1], (most, width))
        landings = leaps.sample(keys[2], most * width).reshape(most, width, p)

        def one_round(turn: Array, carry: tuple) -> tuple:
            """No proposal hangs on another's fate, so all are evaluated as one batch."""
            here, record = carry
            trials = landings[turn].at[0].set(here.position + shifts[turn])
            points = jax.tree.map(
                lambda old, new: jnp.concatenate([old[None], new]),
                here,
                jax.vmap(target.at)(trials),
            )
            log_leaps = jax.vmap(leaps.log_density)(points.position)

            # A state is the number of one of the points. The step's own density cancels.
            def metropolis(state: Any, now: tuple[Array, Array]) -> tuple[Any, tuple]:
                state, info = random_walk.build_rmh()(
                    now[0],
                    state,
                    logdensity_fn=lambda at: points.log_density[at],
                    transition_generator=lambda *_: now[1],
                    proposal_logdensity_fn=lambda _, to: (now[1] > 1) * log_leaps[to.position],
                )
                return state, (state.position, info.acceptance_rate)

            first = random_walk.RWState(jnp.zeros((), int), here.log_density)
            moves = accepting[turn], jnp.arange(1, width + 1)
            visited, chances = jax.lax.scan(metropolis, first, moves)[1]
            made = points.position[visited], points.log_density[visited], chances[0]
            record = jax.tree.map(lambda room, new: room.at[turn].set(new), record, made)
            return jax.tree.map(lambda leaf: leaf[visited[-1]], points), record

        empty = jnp.zeros((most, width, p)), jnp.zeros((most, width)), jnp.zeros(most)
        last, (*made, chances) = jax.lax.fori_loop(0, rounds, one_round, (start, empty))
        drawn = jnp.divmod(np.arange(1, self.steps + 1) * rounds * width // self.steps - 1, width)
        positions, log_densities = (each[drawn] for each in made)
        acceptance = chances.sum() / rounds
        return Moved(positions, log_densities, last.mean, acceptance, jnp.asarray(False))


class SMC(RandomWalk):
    """Tempered sequential Monte Carlo from the prior, which also gives the `log_evidence`.

    Each chain has a population of its own. The draws are short random walks from its last
    particles, so that none is a copy.

    Args:
        particles: in each chain's population.
    """

    particles: int = eqx.field(static=True)

    def __init__(self, particles: int = 400):
        super().__init__()
        self.particles = checks.require_count(particles, "particles", 16)


class NUTS(AbstractSampler):
    """The No-U-Turn sampler (Hoffman and Gelman, 2014), for many inputs. It needs a gradient.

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
        key: PRNGKeyArray,
        target: Target,
        start: Point,
        step_size: Float[Array, ""],
        geometry: Geometry,
    ) -> Moved:
        from blackjax.mcmc import nuts

        def log_density(position):
            return target.at(position).log_density

        state, info = nuts.build_kernel()(
            key,
            nuts.init(start.position, log_density),
            log_density,
            step_size,  # pyright: ignore[reportArgumentType]
            geometry.scale @ geometry.scale.T,
            self.max_doublings,
        )
        position = jnp.asarray(state.position)
        acceptance = jnp.nan_to_num(info.acceptance_rate)
        mean, diverged = target.emulate(position), jnp.asarray(info.is_divergent)
        return Moved(
            position[None], jnp.asarray(state.logdensity)[None], mean, acceptance, diverged
        )
