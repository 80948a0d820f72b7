"""A search of the prior for the posterior's modes: many draws, then Levenberg-Marquardt."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmech._numerics import linalg
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech.calibration.inference.problem import Problem, Sources
from jaxmech.calibration.likelihood.discrepancy import LONGEST, Discrepancy, learns_fading
from jaxmech.calibration.likelihood.emulator_error import EmulatorError
from jaxmech.calibration.likelihood.part import Part, map_in_batches, nearby, slopes
from jaxmech.calibration.likelihood.precision import Basis, Precision
from jaxmech.calibration.likelihood.residuals import Nuisance
from jaxmech.calibration.likelihood.spectrum import REACH

_MOST_MODES = 4
_MOST_LEVELS = 12  # the same if an input is discrete, whose values may each be a mode
_HELD = 1e8  # on the curvature of a discrete input, so that a descent leaves it as it is
_REFINED, _FEWEST_REFINED = 32, 8
_REFINED_ENTRIES = 2**21  # over all the starts; among so many data, few modes are rivals
_EVALUATIONS = 2000.0  # of the emulator, roughly, in a screening or in a descent
_APART = 0.6  # in the prior's standard normal coordinates
_ARRIVED = 0.01  # a fall in the cost, by a step that was hardly damped
_SHORT_STEP, _STEEPER = 0.03, 4.0  # slopes whose squares grow so much so soon span a jump
_LESS_KNOWN, _RULED_OUT = 1.0, 10.0  # nats
_SAME_MODE = 3.0  # standard deviations
# Shares of the range of a discrepancy's log time scale, and logs of its sd over the noise's.
_FADINGS = np.reshape(np.meshgrid(np.linspace(0.1, 0.9, 5), np.linspace(-3, 5, 9)), (2, -1)).T


class Optimum(eqx.Module):
    """A local optimum with its Gauss-Newton curvature, and each part's mean and state there.

    `steepness` is the sum of the whitened slopes' squares, under the noise that the descent began
    with. `doubt` is what the size of the emulator's error adds to the cost.
    """

    position: Float[Array, " p"]
    means: tuple[Array, ...]
    cost: Float[Array, ""]
    gradient: Float[Array, " p"]
    curvature: Float[Array, "p p"]
    states: tuple[Nuisance, ...]
    steepness: Float[Array, ""]
    doubt: Float[Array, ""]


class _Misfit(NamedTuple):
    """Minus a part's log likelihood, with a factor on each group's covariance integrated out."""

    part: Part
    state: Nuisance
    precision: Precision

    @classmethod
    def at(
        cls, part: Part, basis: Basis, state: Nuisance, error: EmulatorError, scale: Any = 1.0
    ) -> "_Misfit":
        if state.log_error is not None:
            state = dataclasses.replace(state, log_error=jnp.log(jnp.asarray(scale, float)))
        return cls(part, state, part.models[0].precision(basis, state, error, scale))

    @classmethod
    def without_error(cls, part: Part, state: Nuisance) -> "_Misfit":
        none = EmulatorError.zero(part.data.shape)
        return cls.at(part, part.models[0].basis(state.rho_position, none), state, none)

    def whiten(self, mean: Float[Array, "T S"]) -> Float[Array, "T S"]:
        model = self.part.models[0]
        return self.precision.whiten(model.nearest(model.residual(self.part.data, mean)))

    def judge(self, white: Float[Array, "T S"]) -> tuple[Float[Array, ""], Float[Array, " G"]]:
        """The cost of a whitened residual, and each group's likeliest factor."""
        cost, factor = self.part.models[0].profile(self.state.noise, white)
        return cost + self.precision.log_det / 2, factor

    def cost(self, mean: Float[Array, "T S"]) -> Float[Array, ""]:
        return jnp.nan_to_num(self.judge(self.whiten(mean))[0], nan=jnp.inf, posinf=jnp.inf)


def _with_prior(problem: Problem, position: Array, cost: Array) -> Float[Array, ""]:
    usable = problem.inputs.allows(position) & ~jnp.isnan(cost)
    return jnp.where(usable, cost + position @ position / 2, jnp.inf)


def _spread_out(positions: Float[Array, "m p"], apart: Float[Array, " n"]) -> tuple[Array, Array]:
    """In turn, the first of the positions that is so far from those before; and whether one was."""

    def pick(gaps: Array, least: Array) -> tuple[Array, tuple[Array, Array]]:
        found = (gaps > least).any()
        best = jnp.argmax(gaps > jnp.where(found, least, 0))
        gaps = jnp.minimum(gaps, jnp.linalg.norm(positions - positions[best][None], axis=1))
        return gaps, (best, found)

    return jax.lax.scan(pick, jnp.full(len(positions), jnp.inf, float), apart)[1]


def _work(sources: Sources, problem: Problem, *_: Any) -> float:
    """A user's function may take long over few outputs."""
    return math.inf if any(s._is_exact for s in sources) else _EVALUATIONS * problem.size


@functools.partial(quick_jit, work=_work)
def screen(
    sources: Sources, problem: Problem, positions: Float[Array, "draws p"]
) -> tuple[Float[Array, "refined p"], tuple[Nuisance, ...]]:
    """The best of some draws from the prior, and for each the state that it was judged under.

    Half of them keep apart from the others, since a mode in which the emulator is unsure looks poor
    until its error is counted.
    """
    misfits = [_Misfit.without_error(p, p.models[0].first(p.error)) for p in problem.parts]

    def cost(position: Array) -> Array:
        costs = map(_Misfit.cost, misfits, problem.means(sources, position))
        return _with_prior(problem, position, jnp.stack(list(costs)).sum())

    positions = positions[jnp.argsort(map_in_batches(cost, positions, problem.size))]
    count = min(_REFINED, max(_REFINED_ENTRIES // problem.size, _FEWEST_REFINED), len(positions))
    positions = positions[_spread_out(positions, _APART * (2 * jnp.arange(count) >= count))[0]]
    states = tuple(misfit.state for misfit in misfits)
    return positions, jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), states
    )


@functools.partial(quick_jit, work=lambda part, *_: 100 * part.data.size)
def likeliest_rho(part: Part, means: Array, states: Nuisance) -> tuple[Array, Array]:
    """At the first optimum, and within reach of the present one; and then the present one."""
    model, (mean, state) = part.models[0], jax.tree.map(lambda leaf: leaf[0], (means, states))
    first = model.first(part.error)
    basis, before = model.basis(first.rho_position, part.error), first.rho_position
    state = (
        dataclasses.replace(first, noise=state.noise)
        if model.bias and model.bias.modular
        else state
    )

    def cost(position: Array) -> Array:
        misfit = _Misfit.at(part, model.following(position, basis), state, part.error)
        return misfit.cost(mean) + position**2 / 2

    def narrowed(best: Array, reach: Array) -> tuple[Array, None]:
        tried = jnp.clip(best + reach * jnp.linspace(-1, 1, 9), before - REACH, before + REACH)
        return tried[jnp.argmin(map_each(cost, tried))], None

    return jax.lax.scan(narrowed, before, REACH / 4.0 ** jnp.arange(3))[0], before


@functools.partial(quick_jit, work=lambda problem, _: len(_FADINGS) * problem.size)
def next_states(problem: Problem, optima: Optimum) -> tuple[Nuisance, ...]:
    """The optima's states, with each basis' rho, and the fading that suits the first optimum."""

    def of_part(part: Part, means: Array, states: Nuisance) -> Nuisance:
        model, first = part.models[0], jax.tree.map(lambda leaf: leaf[0], states)
        first = dataclasses.replace(first, rho_position=model.first(part.error).rho_position)
        bias, layout, fading = model.bias, model.layout, first.fading
        if isinstance(bias, Discrepancy) and learns_fading(bias):
            logs = _FADINGS * jnp.array([jnp.log(LONGEST * layout.length), 1])[None]
            tried = bias.fading(layout, *jnp.repeat(logs.T[..., None], model.laws, axis=2))

            def cost(fading: Array) -> Array:
                misfit = _Misfit.without_error(part, dataclasses.replace(first, fading=fading))
                return misfit.cost(means[0]) - bias.log_prior(fading, layout)

            fading = tried[jnp.argmin(map_each(cost, tried))]
        each = lambda leaf: jnp.broadcast_to(leaf, (len(means), *leaf.shape))
        return dataclasses.replace(
            states, rho_position=each(first.rho_position), fading=jax.tree.map(each, fading)
        )

    return tuple(map(of_part, problem.parts, optima.means, optima.states))


@functools.partial(quick_jit, work=_work)
def refine(
    sources: Sources,
    problem: Problem,
    starts: tuple[Float[Array, "refined p"], tuple[Nuisance, ...]],
    iterations: Int[Array, ""],
    local: Bool[Array, ""],
) -> Optimum:
    """Descend from each position, under its state. The optima come stacked, the lowest first.

    The emulator's error has its size at the start if that is `local`, and else its typical one.
    """
    p, parts = starts[0].shape[1], problem.parts
    bases = [
        part.models[0].basis(own.rho_position[0], part.error)
        for part, own in zip(parts, starts[1], strict=True)
    ]

    stiffness = lambda at: problem.inputs.on_levels(at)[1] if problem.inputs.discrete else 0

    def examine(misfits: list[_Misfit], position: Array) -> Optimum:
        states, cost, gram, steepness = [], jnp.zeros(()), jnp.zeros((p + 1, p + 1)), jnp.zeros(())
        means = jax.vmap(lambda own: problem.means(sources, own))(nearby(position))
        for misfit, near in zip(misfits, means, strict=True):
            model, white = misfit.part.models[0], jax.vmap(misfit.whiten)(near)
            (own, factor), white = misfit.judge(white[0]), jnp.vstack([white[:1], slopes(white)])
            steepness += jnp.sum(white[1:] ** 2)
            white = (white * jax.lax.rsqrt(factor)[model.layout.entry_group][None]).reshape(
                p + 1, -1
            )
            cost, gram = cost + own, gram + white @ white.T
            noise = model.noise.rescaled(misfit.state.noise, factor)
            states.append(dataclasses.replace(misfit.state, noise=noise))
        derivatives = gram[0, 1:] + position, gram[1:, 1:] + jnp.eye(p) + stiffness(position)
        means, cost = tuple(near[0] for near in means), _with_prior(problem, position, cost)
        doubt = jnp.stack([linalg.log_det(misfit.precision.root) for misfit in misfits]).sum()
        return Optimum(position, means, cost, *derivatives, tuple(states), steepness, doubt)

    def descend(start: tuple[Array, tuple[Nuisance, ...]]) -> Optimum:
        position, states = start
        scales = jnp.where(local, problem.scales(sources, position), 1)
        misfits = list(
            map(_Misfit.at, parts, bases, states, (part.error for part in parts), scales)
        )

        def step(carry):
            turn, best, damping, _ = carry
            damped = best.curvature + damping * jnp.diag(jnp.diag(best.curvature))
            damped += _HELD * stiffness(position)
            shift = jnp.nan_to_num(jnp.linalg.solve(damped, best.gradient))
            shortened = shift / jnp.maximum(1.0, jnp.linalg.norm(shift))
            trial = examine(misfits, best.position - shortened)
            # A descent can end at a jump in the outputs. A difference across it would pass for a
            # sharp mode, and leave the chains with steps too short to get away.
            jumps = (shift @ shift < _SHORT_STEP**2) & (trial.steepness > _STEEPER * best.steepness)
            better = (trial.cost < best.cost) & ~jumps
            arrived = better & (best.cost - trial.cost < _ARRIVED) & (damping < _ARRIVED)
            best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
            return turn + 1, best, damping * jnp.where(better, 0.2, 5.0), arrived

        means = tuple(jnp.full_like(part.data, jnp.nan) for part in parts)
        worst = jnp.array(jnp.inf)
        first = Optimum(position, means, worst, jnp.zeros(p), jnp.eye(p), states, worst, worst)
        carry = 0, first, jnp.array(0.05), False
        return jax.lax.while_loop(lambda carry: (carry[0] < iterations) & ~carry[3], step, carry)[1]

    optima = map_in_batches(
        descend, starts, sum(part.data.size * (p + part.width) for part in parts)
    )
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(optima.cost)], optima)


@quick_jit
def on_levels(problem: Problem, screened: Array, relaxed: Array) -> Float[Array, "refined p"]:
    """Starts at the discrete values around the best `relaxed` optimum, and at `screened` ones."""
    half = (len(screened) + 1) // 2
    moves = np.random.default_rng(0).uniform(-1, 1, screened.shape)
    if len(problem.inputs.discrete) == 1:
        moves = np.resize([1, -1], (screened.shape[1], len(screened))).T
    moves = (
        moves * ((np.arange(len(screened)) + 1) // 2 * (np.arange(len(screened)) < half))[:, None]
    )
    starts = jnp.vstack([jnp.repeat(relaxed[:1], half, axis=0), screened[half:]])
    return jax.vmap(problem.inputs.on_levels)(starts, jnp.asarray(moves, float))[0]


def distinct_modes(
    problem: Problem, optima: Optimum
) -> tuple[Int[Array, " K"], Float[Array, " K"], Array]:
    """The heaviest distinct optima, their shares by Laplace's method, and which are unsettled.

    Those fit the data as well as the heaviest, within an error of the emulator that is larger.
    """
    gaps = optima.position[:, None] - optima.position[None]
    squared = jnp.einsum("ijp,ipq,ijq->ij", gaps, optima.curvature, gaps)
    near = jnp.minimum(squared, squared.T) < _SAME_MODE**2
    # An optimum beside a better one is the same mode, or a descent that has not finished.
    repeated = jnp.tril(near, k=-1).any(axis=1)
    log_mass = -optima.cost - jnp.linalg.slogdet(optima.curvature)[1] / 2
    log_mass = jnp.where(repeated | jnp.isnan(log_mass), -jnp.inf, log_mass)
    heaviest = jnp.argsort(-log_mass)[: _MOST_LEVELS if problem.inputs.discrete else _MOST_MODES]
    cost, doubt = (own[heaviest] - own[heaviest[0]] for own in (optima.cost, optima.doubt))
    unsettled = (doubt > _LESS_KNOWN) & (cost - doubt < _RULED_OUT + doubt)
    return heaviest, jax.nn.softmax(log_mass[heaviest]), unsettled & (log_mass[heaviest] > -jnp.inf)
