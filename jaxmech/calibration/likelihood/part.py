"""One experiment's likelihood: its data, their law given the output, and what predicts them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics.batches import in_order
from jaxmech._numerics.platforms import at_once
from jaxmech.calibration.likelihood.emulator_error import EmulatorError
from jaxmech.calibration.likelihood.links import AbstractLink
from jaxmech.calibration.likelihood.residuals import ResidualModel
from jaxmech.priors.copula import Copula
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.matching import InputMap

# Arrays of about this many numbers (64 MB) bound every stored field, and a CPU's batches.
BUDGET = 2**23
_DIFFERENCE, _DRAWS = 1e-4, 8


def flat_sample(
    key: PRNGKeyArray, source: AbstractEmulator, x: Array, n: int
) -> Float[Array, "n T S"]:
    return source.sample(key, x[None], n).reshape(n, source.times, -1)


def flat_mean(source: AbstractEmulator, x: Float[Array, " d"]) -> Float[Array, "T S"]:
    return source.mean(x[None]).reshape(source.times, -1)


def nearby(position: Float[Array, " p"]) -> Float[Array, "p_and_one p"]:
    """The position, and a short step from it along each axis."""
    return position[None] + _DIFFERENCE * jnp.eye(len(position) + 1, len(position), k=-1)


def slopes(values: Array) -> Array:
    """From values at the `nearby` positions. Differences serve functions with no derivative too."""
    differences = (values[1:] - values[:1]) / _DIFFERENCE
    return jnp.where(jnp.isfinite(differences), differences, 0.0)


class Part(eqx.Module):
    """Its `data` are on the link's scale, and zero where nothing is observed.

    Its free inputs are those that it `takes` of the problem's. The first of the `models` is the one
    that the inputs are learnt under. The modular variant has a second, with the bias, which follows
    the inputs and never acts on them.
    """

    inputs: InputMap
    takes: tuple[int, ...] = eqx.field(static=True)
    data: Float[Array, "T S"]
    models: tuple[ResidualModel, ...]
    error: EmulatorError
    copula: Copula | None = None  # of all the problem's free inputs

    @property
    def link(self) -> AbstractLink:
        return self.models[0].noise.link

    @property
    def width(self) -> int:
        """How many numbers the factored covariance holds for each entry."""
        model = self.models[0]
        across = self.data.size if model.noise.root is not None else len(model.layout.group)
        return 1 + self.error.rank + across * (model.solver.dense or model.noise.root is not None)

    def arguments(self, position: Float[Array, "*batch p"]) -> Float[Array, "*batch d"]:
        scores = position if self.copula is None else self.copula(position)
        return self.inputs.arguments(in_order(scores, self.takes))

    def mean(self, source: AbstractEmulator, x: Float[Array, " d"]) -> Float[Array, "T S"]:
        return self.link.forward(flat_mean(source, x))

    def error_variance(self, source: AbstractEmulator, x: Float[Array, " d"]) -> Float[Array, ""]:
        """In proportion to that of the emulator. One key makes it a smooth function of `x`."""
        if (own := source._error_scale(x[None])) is not None:
            return own[0]
        draws = jax.vmap(self.link.forward)(flat_sample(jax.random.key(0), source, x, _DRAWS))
        return jnp.nan_to_num(draws).var(axis=0).sum(where=self.models[0].layout.observed) + 1e-200

    def scale(self, source: AbstractEmulator, x: Float[Array, " d"]) -> Float[Array, ""]:
        """The variance of the emulator's error at `x`, over that which `error` has."""
        typical = self.error.typical
        return jnp.ones(()) if typical is None else self.error_variance(source, x) / typical


def map_in_batches(function: Callable, items: Any, cost: int, most: int = 256) -> Any:
    """Map over a leading axis, with as many items at once as the budget allows at `cost` each.

    The batch divides the number of items, so that `function` is compiled only once.
    """
    count, budget = len(jax.tree.leaves(items)[0]), at_once(BUDGET)
    limit = max(1, min(budget // (4 * cost), most * (budget // BUDGET), count))
    batch = max(size for size in range(1, limit + 1) if count % size == 0)
    if batch == count:
        return jax.vmap(function)(items)
    return jax.lax.map(function, items, batch_size=batch)
