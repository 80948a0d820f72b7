"""A flow map given the forcing, for outputs that are most of the state."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics import linalg
from jaxmech._numerics.compiling import quick_jit
from jaxmech.emulator.forced.response import AbstractResponse, Candidate, Lessons, ridge_candidates
from jaxmech.emulator.models.base import confine, state_bounds

RIDGES = np.array([1e-8, 1e-5, 1e-2])
_WAVES, _FREQUENCY, _MARGIN = 400, 0.15, 2.0


def _terms(waves: Array, state: Array, drive: Array, x: Array) -> Array:
    """Random Fourier features of a Gaussian kernel, and a linear part."""
    point = jnp.concatenate([1.5 * state, drive, x, jnp.ones(1)])
    return jnp.concatenate([jnp.cos(point @ waves) * (2 / _WAVES) ** 0.5, point])


def _start_terms(x: Array, drive: Array) -> Array:
    return jnp.concatenate([x, x**2, drive[0]])


class ForcedFlow(AbstractResponse):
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


@quick_jit
def learn(lessons: Lessons) -> Candidate:
    """By regression of each step on the true state before it."""
    rng, sizes = np.random.default_rng(0), [part.shape[-1] for part in lessons[:3]]
    waves = _FREQUENCY * rng.normal(size=(sum(sizes), _WAVES))
    waves = jnp.asarray(np.vstack([waves, rng.uniform(0, 2 * np.pi, _WAVES)]))
    terms = jax.vmap(jax.vmap(_terms, (None, 0, 0, None)), (None, 0, 0, 0))
    terms = terms(waves, lessons.y[:, :-1], lessons.drive[:, 1:], lessons.x)
    terms, steps = terms.reshape(-1, terms.shape[2]), jnp.diff(lessons.y, axis=1)
    first = jax.vmap(_start_terms)(lessons.x, lessons.drive)

    def equations(weights: Array) -> tuple[Array, Array, Array]:
        weighted = (terms * (weights[:, 1:] * weights[:, :-1]).reshape(-1, 1)).T
        starts = (first * weights[:, :1]).T
        products = linalg.plus(starts @ first, jnp.asarray(1e-3))
        start = linalg.solve_positive(products, starts @ lessons.y[:, 0])
        return weighted @ terms, weighted @ steps.reshape(len(terms), -1), start

    products, cross, starts = jax.lax.map(equations, lessons.weights)
    bounds = state_bounds(lessons.y, _MARGIN)

    def response(fold: Array | int, coefficients: Array) -> ForcedFlow:
        return ForcedFlow(waves, coefficients, starts[fold], bounds)

    return ridge_candidates(lessons, products, cross, RIDGES, response)
