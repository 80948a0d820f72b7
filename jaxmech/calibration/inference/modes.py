"""A search of the prior for the posterior's modes: many draws, then Levenberg-Marquardt."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.likelihood.emulator_error import ERROR_INPUTS, EmulatorError
from jaxmech.calibration.likelihood.filters import AbstractFilter
from jaxmech.calibration.likelihood.noise_law import NoiseState
from jaxmech.calibration.likelihood.problem import Part, Problem, Sources, map_in_batches
from jaxmech.calibration.likelihood.residuals import Basis, Precision, of_mode
from jaxmech.calibration.likelihood.spectrum import REACH

MAX_MODES = 4
_REFINED, _FEWEST_REFINED = 32, 8
_REFINED_ENTRIES = 2**21  # over all the starts; among so many data, few modes are rivals
_EVALUATIONS = 2000.0  # of the emulator, roughly, in a screening or in a descent
_APART = 0.6  # in the prior's standard normal coordinates
_ARRIVED = 0.01  # a fall in the cost, by a step that was hardly damped
_SHORT_STEP, _STEEPER = 0.03, 4.0  # slopes whose squares grow so much so soon span a jump
_SAME_MODE = 3.0  # standard deviations


class Optimum(eqx.Module):
    """A local optimum with its Gauss-Newton curvature, and each part's mean and noise there.

    `steepness` is the sum of the whitened slopes' squares, under the noise that the descent began
    with.
    """

    position: Float[Array, " p"]
    means: tuple[Array, ...]
    cost: Float[Array, ""]
    gradient: Float[Array, " p"]
    curvature: Float[Array, "p p"]
    noises: tuple[NoiseState, ...]
    steepness: Float[Array, ""]


class _Misfit(NamedTuple):
    """Minus a part's log likelihood, with a factor on each group's covariance integrated out."""

    part: Part
    noise: NoiseState
    precision: Precision

    @classmethod
    def at(
        cls, part: Part, kalman: AbstractFilter, noise: NoiseState, error: EmulatorError
    ) -> "_Misfit":
        basis = Basis(kalman, jax.vmap(kalman.rotate)(error.loadings))
        return cls(part, noise, part.models[0].precision(basis, noise, error))

    def whiten(self, values: Float[Array, "T S"], mean: Array) -> Float[Array, "T S"]:
        return self.precision.whiten(self.part.models[0].residual(values, mean))

    def judge(self, white: Float[Array, "T S"]) -> tuple[Float[Array, ""], Float[Array, " G"]]:
        """The cost of a whitened residual, and each group's likeliest factor."""
        model = self.part.models[0]
        sums = (model.layout.by_group(values).sum(axis=0) for values in (model.covered, white**2))
        (shape, rate), (counts, squares) = model.noise.profile(self.noise), sums
        cost = (shape + counts / 2) * jnp.log1p(squares / (2 * rate))
        cost += counts / 2 * jnp.log(rate / shape)
        factor = jnp.where(counts > 0, (rate + squares / 2) / (shape + counts / 2), 1)
        return cost.sum() + self.precision.factors.log_det / 2, factor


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
) -> tuple[Float[Array, "refined p"], tuple[NoiseState, ...]]:
    """The best of some draws from the prior, and for each the noise that it was judged under.

    Half of them keep apart from the others, since a mode in which the emulator is unsure looks poor
    until its error is counted.
    """
    misfits = []
    for part in problem.parts:
        model, none = part.models[0], of_mode(EmulatorError.zero(part.data.shape, 0, 1), 0)
        misfits.append(
            _Misfit.at(part, model.filter(model.first_rho), model.noise.first(model.layout), none)
        )

    def cost(position: Array) -> Array:
        pairs = zip(misfits, problem.emulate(sources, position), strict=True)
        costs = [misfit.judge(misfit.whiten(misfit.part.data, mean))[0] for misfit, mean in pairs]
        return _with_prior(problem, position, jnp.stack(costs).sum())

    positions = positions[jnp.argsort(map_in_batches(cost, positions, problem.size))]
    count = min(_REFINED, max(_REFINED_ENTRIES // problem.size, _FEWEST_REFINED), len(positions))
    positions = positions[_spread_out(positions, _APART * (2 * jnp.arange(count) >= count))[0]]
    noises = tuple(misfit.noise for misfit in misfits)
    return positions, jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), noises
    )


@functools.partial(quick_jit, work=lambda part, *_: 100 * part.data.size)
def likeliest_rho(
    part: Part, optima: tuple[Array, NoiseState, Array], errors: EmulatorError
) -> Float[Array, ""]:
    """Within reach of the present one, given the first optimum's mean, noise and region."""
    model, (mean, noise, region) = part.models[0], jax.tree.map(lambda leaf: leaf[0], optima)
    error, first = of_mode(errors, region), model.filter(model.first_rho)
    loadings, residual = jax.vmap(first.rotate)(error.loadings), model.residual(part.data, mean)

    def cost(position: Array) -> Array:
        precision = model.precision(Basis(model.filter(position), loadings), noise, error)
        misfit = _Misfit(part, noise, precision)
        return misfit.judge(precision.whiten(residual))[0] + position**2 / 2

    def narrowed(best: Array, reach: Array) -> tuple[Array, None]:
        tried = best + reach * jnp.linspace(-1, 1, 9)
        tried = jnp.clip(tried, model.first_rho - REACH, model.first_rho + REACH)
        return tried[jnp.argmin(jnp.nan_to_num(jax.lax.map(cost, tried), nan=jnp.inf))], None

    return jax.lax.scan(narrowed, model.first_rho, REACH / 4.0 ** jnp.arange(3))[0]


@quick_jit
def regions(optima: Optimum) -> tuple[Array, Int[Array, " refined"], Int[Array, ""]]:
    """Copies of the best optima that lie well apart, the nearest to each optimum, and a count."""
    usable = jnp.where(jnp.isfinite(optima.cost)[:, None], optima.position, optima.position[:1])
    chosen, found = _spread_out(usable, jnp.full(MAX_MODES, _APART))
    centres = usable[chosen]
    gaps = jnp.linalg.norm(optima.position[:, None] - centres[None], axis=2)
    copies = jnp.repeat(centres[:, None], ERROR_INPUTS, axis=1)
    return copies, jnp.argmin(jnp.where(found[None], gaps, jnp.inf), axis=1), found.sum()


@functools.partial(quick_jit, work=_work)
def refine(
    sources: Sources,
    problem: Problem,
    starts: tuple[Float[Array, "refined p"], tuple[NoiseState, ...], Int[Array, " refined"]],
    errors: tuple[EmulatorError, ...],
    iterations: Int[Array, ""],
) -> tuple[Optimum, Int[Array, " refined"]]:
    """Descend from each position, under its noise and the emulator's error in its region.

    The optima come stacked, with the lowest cost first, and with their regions.
    """
    p = starts[0].shape[1]
    filters = [part.models[0].filter(part.models[0].first_rho) for part in problem.parts]

    def examine(misfits: list[_Misfit], position: Array) -> Optimum:
        means, noises, cost, gram = [], [], jnp.zeros(()), jnp.zeros((p + 1, p + 1))
        steepness = jnp.zeros(())
        for misfit, source in zip(misfits, sources, strict=True):
            model, (mean, slopes) = (
                misfit.part.models[0],
                misfit.part.emulate_nearby(source, position),
            )
            fields = jnp.concatenate([(misfit.part.data - mean)[None], -slopes])
            white = jax.vmap(misfit.whiten, (0, None))(fields, jnp.zeros(()))
            own, factor = misfit.judge(white[0])
            steepness += jnp.sum(white[1:] ** 2)
            white = (white * jax.lax.rsqrt(factor)[model.layout.entry_group][None]).reshape(
                p + 1, -1
            )
            cost, gram = cost + own, gram + white @ white.T
            means.append(mean)
            noises.append(model.noise.rescaled(misfit.noise, factor))
        derivatives = gram[0, 1:] + position, gram[1:, 1:] + jnp.eye(p)
        return Optimum(
            position,
            tuple(means),
            _with_prior(problem, position, cost),
            *derivatives,
            tuple(noises),
            steepness,
        )

    def descend(start: tuple[Array, tuple[NoiseState, ...], Array]) -> Optimum:
        position, noises, region = start
        misfits = list(map(_Misfit.at, problem.parts, filters, noises, of_mode(errors, region)))

        def step(carry):
            turn, best, damping, _ = carry
            damped = best.curvature + damping * jnp.diag(jnp.diag(best.curvature))
            shift = jnp.nan_to_num(jnp.linalg.solve(damped, best.gradient))
            trial = examine(
                misfits, best.position - shift / jnp.maximum(1.0, jnp.linalg.norm(shift))
            )
            # A descent can end at a jump in the outputs. A difference across it would pass for a
            # sharp mode, and leave the chains with steps too short to get away.
            jumps = (shift @ shift < _SHORT_STEP**2) & (trial.steepness > _STEEPER * best.steepness)
            better = (trial.cost < best.cost) & ~jumps
            arrived = better & (best.cost - trial.cost < _ARRIVED) & (damping < _ARRIVED)
            best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
            return turn + 1, best, damping * jnp.where(better, 0.2, 5.0), arrived

        means = tuple(jnp.full_like(part.data, jnp.nan) for part in problem.parts)
        worst = jnp.array(jnp.inf)
        first = Optimum(position, means, worst, jnp.zeros(p), jnp.eye(p), noises, worst)
        carry = 0, first, jnp.array(0.05), False
        return jax.lax.while_loop(lambda carry: (carry[0] < iterations) & ~carry[3], step, carry)[1]

    cost = sum(
        part.data.size
        * (p + part.error_rank + part.models[0].solver.dense * len(part.models[0].layout.group))
        for part in problem.parts
    )
    optima = map_in_batches(descend, starts, cost)
    order = jnp.argsort(optima.cost)
    return jax.tree.map(lambda leaf: leaf[order], (optima, starts[2]))


def distinct_modes(optima: Optimum) -> tuple[Int[Array, " K"], Float[Array, " K"]]:
    """The heaviest distinct optima, and their shares of the posterior by Laplace's method."""
    gaps = optima.position[:, None] - optima.position[None]
    squared = jnp.einsum("ijp,ipq,ijq->ij", gaps, optima.curvature, gaps)
    near = jnp.minimum(squared, squared.T) < _SAME_MODE**2
    # An optimum beside a better one is the same mode, or a descent that has not finished.
    repeated = jnp.tril(near, k=-1).any(axis=1)
    log_mass = -optima.cost - jnp.linalg.slogdet(optima.curvature)[1] / 2
    log_mass = jnp.where(repeated | jnp.isnan(log_mass), -jnp.inf, log_mass)
    heaviest = jnp.argsort(-log_mass)[:MAX_MODES]
    return heaviest, jax.nn.softmax(log_mass[heaviest])
