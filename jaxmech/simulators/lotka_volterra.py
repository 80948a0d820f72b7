"""The Lotka-Volterra predator-prey equations."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech.checks import found, require_count
from jaxmech.data.arrays import as_float_array
from jaxmech.priors import LogNormal, Prior
from jaxmech.simulators.base import Simulator
from jaxmech.simulators.stepping import integrate


def _log_growth(log_populations: Float[Array, "2"], x: Float[Array, "4"]) -> Array:
    birth, predation, death, growth = x
    prey, predators = jnp.exp(log_populations)
    return jnp.stack([birth - predation * predators, growth * prey - death])


class LotkaVolterra(Simulator):
    """Log populations of prey and predators at times 0 to `steps`: shape (steps + 1, 2).

    The inputs are (birth, predation, death, growth), in
    d prey = (birth - predation * predators) * prey and
    d predators = (growth * prey - death) * predators. `start` holds the two populations, by
    default the hare and lynx pelts of 1900 in thousands. `prior` is the paper's.
    """

    steps: int = eqx.field(static=True)
    start: Float[Array, "2"]
    prior: Prior

    def __init__(self, steps: int = 20, start: Any = (30.0, 4.0)):
        self.steps = require_count(steps, "steps")
        self.start = as_float_array(start, "start")
        if self.start.shape != (2,) or found(~(self.start > 0)):
            raise ValueError(f"`start` must be two positive populations, but is {start}.")
        rate, contact = LogNormal(0, 0.5), LogNormal(-3, 0.5)
        self.prior = Prior(birth=rate, predation=contact, death=rate, growth=contact)

    def run(self, x: Float[Array, " d"]) -> Float[Array, "T 2"]:
        # On the log scale a population that nearly dies out keeps its relative accuracy.
        return integrate(_log_growth, jnp.asarray, jnp.log(self.start), x, self.steps, 1e-10)
