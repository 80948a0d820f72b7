"""Metropolis steps that follow a curved ridge.

With F(x) the position and the whitened residuals, the posterior is about exp(-|F|^2 / 2). A step is
made in the tangent plane of the surface F, and Newton's method carries it back onto the surface.
This is randomize-then-optimize (Bardsley, Solonen, Haario and Laine, 2014) about the current point,
with the check of the way back of Zappa, Holmes-Cerfon and Goodman (2018).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics import lapack, linalg
from jaxmech.calibration.inference.samplers import Point, Target
from jaxmech.calibration.likelihood.part import nearby, slopes

_ITERATIONS, _SOLVED, _RETURNED = 8, 1e-4, 1e-2  # the last two in local sds
_SHORTEST = 0.15  # of a step that forgets the current point
_BEND_TRIALS = 8


class Chart(NamedTuple):
    """F at a position, its Jacobian, and the Cholesky factor of the Gauss-Newton curvature."""

    position: Float[Array, " p"]
    value: Float[Array, " n"]
    jacobian: Float[Array, "p n"]
    factor: Float[Array, "p p"]

    @classmethod
    def at(cls, target: Target, position: Float[Array, " p"]) -> "Chart":
        return cls.of(target, position, jax.vmap(target.predicted)(nearby(position)))

    @classmethod
    def of(cls, target: Target, position: Float[Array, " p"], means: Any) -> "Chart":
        """From the emulator at the `nearby` positions."""
        values = jax.vmap(target.embedded)(nearby(position), means)
        jacobian = slopes(values)
        return cls(position, values[0], jacobian, lapack.cholesky(jacobian @ jacobian.T))

    def coordinates(self, value: Float[Array, " n"]) -> Float[Array, " p"]:
        """In the tangent plane, along orthonormal axes."""
        return linalg.whiten(self.factor, (self.jacobian @ value)[:, None])[:, 0]


def _solved(target: Target, chart: Chart, goal: Float[Array, " p"]) -> tuple[Chart, Array]:
    """The point that has these coordinates in the chart, and whether it was found."""
    miss = lambda at: jnp.abs(chart.coordinates(at.value) - goal).max()

    def newton(state: tuple[Any, Chart]) -> tuple[Any, Chart]:
        turn, at = state
        gap = chart.factor @ goal - chart.jacobian @ at.value
        shift = lapack.solve(chart.jacobian @ at.jacobian.T, gap)
        # A simulator may take long far out in the prior's tails.
        return turn + 1, Chart.at(target, at.position + jnp.clip(jnp.nan_to_num(shift), -3, 3))

    unsolved = lambda state: (state[0] < _ITERATIONS) & (miss(state[1]) > _SOLVED)
    found = jax.lax.while_loop(unsolved, newton, (0, chart))[1]
    return found, miss(found) <= _SOLVED


def follow(key: PRNGKeyArray, target: Target, start: Point, count: Array) -> Point:
    """So many steps, each of a random length."""
    from blackjax.mcmc import random_walk

    def step(turn: Array, state: Any) -> Any:
        keys = jax.random.split(jax.random.fold_in(key, turn))
        length = jax.random.uniform(keys[0], minval=_SHORTEST)
        centre = lambda chart: jnp.sqrt(1 - length**2) * chart.coordinates(chart.value)

        def propose(key: Array, current: tuple[Point, Chart]) -> tuple[Point, Chart]:
            here = current[1]

            def leg(state: tuple, _: None) -> tuple:  # there, and then back
                found, solved = _solved(target, *state)
                return (found, found.coordinates(here.value)), (found, solved)

            goal = centre(here) + length * jax.random.normal(key, here.position.shape)
            charts, solved = jax.lax.scan(leg, (here, goal), length=2)[1]
            there = jax.tree.map(lambda leaf: leaf[0], charts)
            returned = jnp.abs((charts.position[1] - here.position) @ here.factor).max() < _RETURNED
            point = target.at(there.position)
            log_density = jnp.where(solved.all() & returned, point.log_density, -jnp.inf)
            return point._replace(log_density=log_density), there

        def log_proposal(origin: Any, to: Any) -> Array:
            """The determinant of the product of the two Jacobians is symmetric, and cancels."""
            chart = origin.position[1]
            gap = (chart.coordinates(to.position[1].value) - centre(chart)) / length
            return -gap @ gap / 2 - linalg.log_det(chart.factor)

        density = lambda trial: trial[0].log_density
        return random_walk.build_rmh()(keys[1], state, density, propose, log_proposal)[0]

    def steps(_: Array, point: Point) -> Point:
        first = (point, Chart.at(target, point.position))
        first = random_walk.init(first, lambda at: at[0].log_density)
        return jax.lax.fori_loop(0, count, step, first).position[0]

    # A loop of at most one turn, so that no chart is made for no steps; a vmapped `cond` would.
    return jax.lax.fori_loop(0, jnp.minimum(count, 1), steps, start)


def bend(key: PRNGKeyArray, target: Target, chart: Chart) -> Float[Array, ""]:
    """The nats that a straight step of the local size loses, as a median.

    It is the parameter-effects curvature of Bates and Watts (1980), which `follow` removes.
    """
    steps = jax.random.normal(key, (len(chart.position), _BEND_TRIALS))
    positions = chart.position[None] + linalg.solve_triangle(chart.factor.T, steps).T
    values = jax.vmap(lambda position: target.embedded(position, target.predicted(position)))(
        positions
    )
    gaps = jax.vmap(chart.coordinates)(values - chart.value[None]) - steps.T
    return jnp.nan_to_num(jnp.nanmedian(jnp.sum(gaps**2, axis=1))) / 2
