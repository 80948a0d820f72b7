"""Moves of the inputs. They work on the prior's standard normal coordinates.

BlackJAX is imported where it is used. Importing it starts JAX's backend, after which a program can
no longer choose its devices or call `jax.distributed.initialize`.
"""

import abc
import operator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy import special

from jaxmech import checks
from jaxmech._numerics import linalg
from jaxmech._numerics.variates import log_uniform, standard_normals

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

_LEAP_DOF, _MOSTLY_LEAPS = 6, 0.9
_INPUTS_A_STEP = 4  # a random walk slows with the inputs, so a draw takes a step for each so many


def metropolis(
    threshold: Float[Array, ""], point: Any, trial: Any, log_ratio: Float[Array, ""]
) -> tuple[Any, Float[Array, ""]]:
    """The point after a Metropolis-Hastings step, and the chance that `trial` had.

    `threshold` is a `log_uniform`. A kernel that drew its own would put a call of the generator in
    every step, and each is slow to compile. A point is any pytree, so what was
    costly to compute for it is kept along with it.
    """
    log_ratio = jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)
    choose = lambda new, old: jnp.where(threshold < log_ratio, new, old)
    return jax.tree.map(choose, trial, point), jnp.exp(jnp.minimum(log_ratio, 0))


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

    def at(self, position: Float[Array, " p"], mean: Any = None) -> Point:
        mean = self.emulate(position) if mean is None else mean
        return Point(position, mean, self.log_likelihood(position, mean) - position @ position / 2)


class Geometry(eqx.Module):
    """What is known of the posterior's shape: a Cholesky factor, and its first `count` modes."""

    scale: Float[Array, "p p"]
    modes: Float[Array, "K p"]
    count: Int[Array, ""]

    @property
    def whitener(self) -> Float[Array, "p p"]:
        return linalg.whiten(self.scale, jnp.eye(len(self.scale)))

    def distances(self, position: Float[Array, " p"], whitener: Float[Array, "p p"]) -> Array:
        """Squared distances to the modes, given the `whitener`; inf beyond `count`."""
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
        key: PRNGKeyArray,
        target: Target,
        start: Point,
        step_size: Float[Array, ""],
        geometry: Geometry,
    ) -> Moved:
        """Moves from `start` that leave `target` as it is."""

    def hastened(self, positions: Float[np.ndarray, "chains sweeps steps p"]) -> "AbstractSampler":
        """A sampler that suits these draws of its own better, if that is worth compiling anew."""
        return self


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

    def hastened(self, positions: Float[np.ndarray, "chains sweeps steps p"]) -> "RandomWalk":
        if self.leaps != 0.5 or self.steps % 2 or positions.shape[-1] >= 2 * _INPUTS_A_STEP:
            return self
        # Every second draw then follows a leap.
        landed = (positions[:, :, 1::2] != positions[:, :, ::2]).any(axis=-1).mean()
        return RandomWalk(self.steps, _MOSTLY_LEAPS) if landed > 0.5 else self

    def move(
        self,
        key: PRNGKeyArray,
        target: Target,
        start: Point,
        step_size: Float[Array, ""],
        geometry: Geometry,
    ) -> Moved:
        p, whitener = len(start.position), geometry.whitener
        thin = max(p // _INPUTS_A_STEP, 1)
        count, sizes = thin * self.steps, (p, _LEAP_DOF, 1, 2, 2)
        normals = standard_normals(key, count, sum(sizes))
        shifts, tails, kinds, choices, thresholds = jax.lax.split(normals, sizes, axis=1)
        # A leap does not hang on the move before it, so one call of the emulator can serve both.
        width = 2 if self.leaps >= 0.5 and count % 2 == 0 else 1
        shares = np.tile([self.leaps] if width == 1 else [2 * self.leaps - 1, 1], count // width)
        leaps, shifts = kinds[:, 0] < special.ndtri(shares), shifts @ geometry.scale.T
        chosen = (jnp.exp(log_uniform(choices)) * geometry.count).astype(int)
        stretch = jax.lax.rsqrt(jnp.mean(tails**2, axis=1, keepdims=True))
        landings = geometry.modes[chosen] + shifts * stretch

        def leap_log_density(position: Array) -> Array:
            distances = geometry.distances(position, whitener)
            return jax.nn.logsumexp(-(_LEAP_DOF + p) / 2 * jnp.log1p(distances / _LEAP_DOF))

        def moves(point: Point, now: tuple[Array, ...]) -> tuple[Point, tuple[Array, Array]]:
            leap, landing, shift, threshold = now
            tried = jnp.where(leap[:, None], landing, point.position[None] + step_size * shift)
            trials = jax.vmap(target.at)(tried)
            densities = jax.vmap(leap_log_density)(jnp.vstack([point.position, tried]))
            current, positions, chances = (point, densities[0]), [], []
            for j in range(width):
                trial = jax.tree.map(operator.itemgetter(j), trials), densities[j + 1]
                # A step is symmetric, so its own density cancels.
                hastings = leap[j] * (current[1] - trial[1])
                log_ratio = trial[0].log_density - current[0].log_density + hastings
                current, chance = metropolis(threshold[j], current, trial, log_ratio)
                positions, chances = [*positions, current[0].position], [*chances, chance]
            return current[0], (jnp.stack(positions), jnp.stack(chances))

        each = leaps, landings, shifts, log_uniform(thresholds)
        grouped = jax.tree.map(lambda part: part.reshape(-1, width, *part.shape[1:]), each)
        last, (positions, chances) = jax.lax.scan(moves, start, tuple(grouped))
        # Only the steps say whether the step size is right.
        excess = jnp.mean(~leaps * (chances.ravel() - self.target_acceptance)) / (1 - self.leaps)
        positions = positions.reshape(count, p)[thin - 1 :: thin]
        return Moved(positions, last.mean, self.target_acceptance + excess, jnp.asarray(False))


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
        return Moved(
            position[None], target.emulate(position), acceptance, jnp.asarray(info.is_divergent)
        )
