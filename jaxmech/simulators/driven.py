"""A simulator of inputs and a series, as one of a single long row, so that it runs like others."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech.data.forcing import read_forcing, require_values
from jaxmech.data.inputs import NamedInputs
from jaxmech.simulators.base import Simulator


def _call(simulator: Callable, inputs: int, channels: int, row: Any) -> Any:
    return simulator(row[:inputs], row[inputs:].reshape(-1, channels))


class _Driven(Simulator):
    simulator: Simulator
    inputs: int = eqx.field(static=True)
    channels: int = eqx.field(static=True)
    prior: None = None

    @property
    def _is_its_settings(self) -> bool:
        return False

    def run(self, x: Float[Array, " d"]) -> Float[Array, "..."]:
        return _call(self.simulator.run, self.inputs, self.channels, x)


def with_forcing(simulator: Callable, x: NamedInputs, forcing: Any) -> tuple[Callable, Array]:
    """The simulator of rows that hold a run's inputs and then its series; and those rows."""
    read = read_forcing(forcing, run=x.runs.name if x.runs else "run").for_runs(x)
    u, (count, inputs) = require_values(read.values), x.x.shape
    rows = jnp.hstack([x.x, jnp.broadcast_to(u.reshape(len(u), -1), (count, u[0].size))])
    if isinstance(simulator, Simulator):
        simulator._require_forced()
        return _Driven(simulator, inputs, u.shape[2]), rows
    return functools.partial(_call, simulator, inputs, u.shape[2]), rows
