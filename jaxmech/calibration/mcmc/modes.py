"""A search of the prior for the posterior's modes: many draws, then Levenberg-Marquardt."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.model.emulator_error import EmulatorError
from jaxmech.calibration.model.likelihood import Precision
from jaxmech.calibration.model.problem import Problem, map_in_batches
from jaxmech.emulator.base import AbstractEmulator

MAX_MODES = 4
_REFINED = 32
_SAME_MODE = 3.0  # standard deviations


class Optimum(eqx.Module):
    """A local optimum with its Gauss-Newton curvature and the noise variance that suits it."""

    position: Float[Array, " p"]
    mean: Float[Array, "T S"]
    cost: Float[Array, ""]
    gradient: Float[Array, " p"]
    curvature: Float[Array, "p p"]
    variance: Float[Array, " n"]


class _Objective(eqx.Module):
    """Minus the log posterior, with an IG(shape, rate) factor on the covariance integrated out."""

    precision: Precision
    variance: Float[Array, " n"]
    shape: Float[Array, ""]  # the posterior's
    rate: Float[Array, ""]

    @classmethod
    def at(cls, problem: Problem, variance: Array, error: EmulatorError) -> "_Objective":
        model = problem.models[0]
        if model.has_holes:  # there is no chain yet to fill them
            model = dataclasses.replace(model, dense=True, has_holes=False)
        typical, shape = model.noise.pooled(len(problem.data))
        precision = model.precision(model.basis(jnp.zeros(()), error), variance, error)
        rate = shape * typical[0] / variance[0]
        return cls(precision, variance, shape + model.observed.sum() / 2, rate)

    def cost(self, position: Float[Array, " p"], squares: Float[Array, ""]) -> Float[Array, ""]:
        cost = self.shape * jnp.log1p(squares / (2 * self.rate)) + position @ position / 2
        return jnp.where(jnp.isnan(cost), jnp.inf, cost)


@quick_jit
def screen(
    key: PRNGKeyArray, source: AbstractEmulator, problem: Problem, draws: int
) -> tuple[Float[Array, "refined p"], Float[Array, " n"]]:
    """The best of `draws` draws from the prior, and the noise variance that they were judged at."""
    variance, _ = problem.models[0].noise.pooled(len(problem.data))
    objective = _Objective.at(problem, variance, EmulatorError.zero(problem.data.shape, 0))

    def cost(position):
        residual = problem.residual(problem.emulate(source, position))
        return objective.cost(position, objective.precision.squares(residual))

    positions = jax.random.normal(key, (draws, len(problem.inputs.free)))
    costs = map_in_batches(cost, positions, problem.data.size)
    return positions[jnp.argsort(costs)[:_REFINED]], variance


@quick_jit
def refine(
    source: AbstractEmulator,
    problem: Problem,
    positions: Float[Array, "refined p"],
    variance: Float[Array, " n"],
    error: EmulatorError,
    iterations: Int[Array, ""],
) -> Optimum:
    """Descend from each position. The optima come stacked, with the lowest cost first."""
    objective = _Objective.at(problem, variance, error)
    p = positions.shape[1]

    def examine(position: Array) -> Optimum:
        mean, slopes = problem.emulate_nearby(source, position)
        gram = objective.precision.gram(jnp.concatenate([problem.residual(mean)[None], -slopes]))
        weight = objective.shape / (objective.rate + gram[0, 0] / 2)
        return Optimum(
            position=position,
            mean=mean,
            cost=objective.cost(position, gram[0, 0]),
            gradient=weight * gram[0, 1:] + position,
            curvature=weight * gram[1:, 1:] + jnp.eye(p),
            variance=variance / weight,
        )

    def step(_, carry):
        best, damping = carry
        damped = best.curvature + damping * jnp.diag(jnp.diag(best.curvature))
        shift = jnp.nan_to_num(jnp.linalg.solve(damped, best.gradient))
        trial = examine(best.position - shift / jnp.maximum(1.0, jnp.linalg.norm(shift)))
        better = trial.cost < best.cost
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
        return best, damping * jnp.where(better, 0.2, 5.0)

    def descend(position: Array) -> Optimum:
        mean = jnp.full_like(problem.data, jnp.nan)
        start = Optimum(position, mean, jnp.array(jnp.inf), jnp.zeros(p), jnp.eye(p), variance)
        return jax.lax.fori_loop(0, iterations, step, (start, jnp.array(0.05)))[0]

    optima = map_in_batches(descend, positions, (p + 1) * problem.data.size)
    order = jnp.argsort(optima.cost)
    return jax.tree.map(lambda leaf: leaf[order], optima)


def distinct_modes(optima: Optimum) -> tuple[Optimum, Float[Array, " K"]]:
    """The heaviest distinct optima, and their shares of the posterior by Laplace's method."""
    gaps = optima.position[:, None] - optima.position[None]
    squared = jnp.einsum("ijp,ipq,ijq->ij", gaps, optima.curvature, gaps)
    near = jnp.minimum(squared, squared.T) < _SAME_MODE**2
    # An optimum beside a better one is the same mode, or a descent that has not finished.
    repeated = jnp.tril(near, k=-1).any(axis=1)
    log_mass = -optima.cost - jnp.linalg.slogdet(optima.curvature)[1] / 2
    log_mass = jnp.where(repeated | jnp.isnan(log_mass), -jnp.inf, log_mass)
    heaviest = jnp.argsort(-log_mass)[:MAX_MODES]
    return jax.tree.map(lambda leaf: leaf[heaviest], optima), jax.nn.softmax(log_mass[heaviest])
