"""A flow map given the forcing, for outputs that are most of the state."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics import linalg
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech.emulator.models.base import confine, state_bounds
from jaxmech.emulator.models.response import Filter, Response, TrainingSet, ridge_regression

RIDGES = 1e-8, 1e-5, 1e-2
_WAVES, _FREQUENCY, _MARGIN = 400, 0.15, 2.0


def _terms(waves: Array, state: Array, drive: Array, x: Array) -> Array:
    """Random Fourier features of a Gaussian kernel, and a linear part."""
    point = jnp.concatenate([1.5 * state, drive, x, jnp.ones(1)])
    return jnp.concatenate([jnp.cos(point @ waves) * (2 / _WAVES) ** 0.5, point])


def _start_terms(x: Array, drive: Array) -> Array:
    return jnp.concatenate([x, x**2, drive[0]])


class ForcedFlow(Filter):
    """Each step adds a smooth function of the state, the drive and the inputs, within `bounds`."""

    waves: Float[Array, "point waves"]
    coefficients: Float[Array, "terms K"]
    start: Float[Array, "start_terms K"]
    bounds: Float[Array, "2 K"]

    def run(self, x: Float[Array, " d"], drive: Float[Array, "T c"]) -> Float[Array, "T K"]:
        def step(state: Array, now: Array) -> tuple[Array, Array]:
            state += _terms(self.waves, state, now, x) @ self.coefficients
            return (state := confine(state, self.bounds)), state

        start = _start_terms(x, drive) @ self.start
        return jnp.concatenate([start[None], jax.lax.scan(step, start, drive[1:])[1]])


class ForcedFlowMap(Response):
    """A ridge regression on random Fourier features (Rahimi and Recht, 2007)."""

    ridge: float = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"flow map, ridge {self.ridge:g}"

    def learn(self, runs: TrainingSet, goes_on: bool) -> tuple[Filter, Array]:
        return _learn(runs, np.asarray(self.ridge))


@quick_jit
def _learn(runs: TrainingSet, ridge: Any) -> tuple[Filter, Array]:
    """By regression of each step on the true state before it."""
    rng, sizes = np.random.default_rng(0), [part.shape[-1] for part in runs[:3]]
    waves = _FREQUENCY * rng.normal(size=(sum(sizes), _WAVES))
    waves = jnp.asarray(np.vstack([waves, rng.uniform(0, 2 * np.pi, _WAVES)]))
    terms = jax.vmap(jax.vmap(_terms, (None, 0, 0, None)), (None, 0, 0, 0))
    terms = terms(waves, runs.y[:, :-1], runs.drive[:, 1:], runs.x)
    terms, steps = terms.reshape(-1, terms.shape[2]), jnp.diff(runs.y, axis=1)
    first = jax.vmap(_start_terms)(runs.x, runs.drive)

    def equations(weights: Array) -> tuple[Array, Array, Array]:
        weighted = (terms * (weights[:, 1:] * weights[:, :-1]).reshape(-1, 1)).T
        starts = (first * weights[:, :1]).T
        products = linalg.plus(starts @ first, jnp.asarray(1e-3))
        start = linalg.solve_positive(products, starts @ runs.y[:, 0])
        return weighted @ terms, weighted @ steps.reshape(len(terms), -1), start

    products, cross, starts = map_each(equations, runs.weights)
    bounds = state_bounds(runs.y, _MARGIN)

    def response(fold: Array | int, coefficients: Array) -> ForcedFlow:
        return ForcedFlow(waves, coefficients, starts[fold], bounds)

    return ridge_regression(runs, products, cross, ridge, response)
