"""The SIR epidemic model with diffusion, on a square grid."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech.checks import require_count
from jaxmech.priors import Prior, Uniform
from jaxmech.simulators.base import Simulator
from jaxmech.simulators.stepping import integrate

_POPULATION = 10_000.0


def _laplacian(field: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Five-point Laplacian with zero on the outer face: a ghost cell is minus its neighbour."""
    faces = np.zeros(len(field))
    faces[[0, -1]] = 1
    padded = jnp.pad(field, 1)
    neighbours = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
    return neighbours - (4 + faces[:, None] + faces[None, :]) * field


def _rates(state: tuple[Array, Array], x: Float[Array, "5"]) -> tuple[Array, Array]:
    susceptible, infected = state
    eta1, eta2, alpha1, alpha2, _ = x
    infections = eta1 / _POPULATION * susceptible * infected
    return (
        alpha1 * _laplacian(susceptible) - infections,
        alpha2 * _laplacian(infected) + infections - eta2 * infected,
    )


def _log_infected(state: tuple[Array, Array]) -> Array:
    return jnp.log1p(state[1])


class SIRDiffusion(Simulator):
    """log(1 + infected) on a grid at times 0 to `steps`: shape (steps + 1, size, size).

    The inputs are (eta1, eta2, alpha1, alpha2, alpha3): the rates of infection and recovery, and
    the diffusion of the susceptible, infected and recovered. The recovered do not act on the
    infected, so they are not solved for, and alpha3 has no effect. Each cell starts with 10,000
    susceptible; 500 infected are placed near a corner and one at the centre. `prior` is the
    paper's.
    """

    size: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    prior: Prior

    def __init__(self, size: int = 100, steps: int = 50):
        self.size, self.steps = require_count(size, "size", 4), require_count(steps, "steps")
        spread = Uniform(0, 0.2)
        self.prior = Prior(
            eta1=Uniform(2, 4), eta2=Uniform(0.2, 0.4), alpha1=spread, alpha2=spread, alpha3=spread
        )

    def run(self, x: Float[Array, " d"]) -> Float[Array, "T n n"]:
        centre, corner = self.size // 2 - 1, max(round(self.size / 10), 1) - 1
        infected = np.zeros((self.size, self.size))
        infected[centre, centre], infected[corner, corner] = 1, 500
        start = jnp.full(infected.shape, _POPULATION, float), jnp.asarray(infected, float)
        return integrate(_rates, _log_infected, start, x, self.steps, 1e-6)
