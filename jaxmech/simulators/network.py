"""Activation that spreads along the edges of a network."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech.checks import require_count
from jaxmech.data.arrays import as_adjacency, as_float_array
from jaxmech.priors import Prior, Uniform
from jaxmech.simulators.base import Simulator


def _binary_tree(nodes: int) -> np.ndarray:
    children = np.arange(1, nodes)
    adjacency = np.zeros((nodes, nodes))
    adjacency[children, (children - 1) // 2] = 1
    return adjacency + adjacency.T


class NetworkSpread(Simulator):
    """The activation of each node at steps 0 to `steps`: shape (steps + 1, nodes).

    The inputs are (retention, decay). At each step a node keeps the share `retention` of its
    activation. Of the rest, the share `decay` is lost and the remainder goes to its neighbours in
    proportion to the edges' weights; a node with no neighbour passes it to itself.

    Args:
        adjacency: dense or SciPy sparse, with entry (i, j) the weight of the edge from i to j.
            By default the paper's binary tree of 20 nodes.
        start: each node's activation at step 0; by default 10 at node 0 and none elsewhere.
        steps: how many steps to take.
        per_node: give each node a retention of its own. The inputs are then (retention_0,
            retention_1, ..., decay).
    """

    adjacency: Float[Array, "nodes nodes"]
    start: Float[Array, " nodes"]
    steps: int = eqx.field(static=True)
    prior: Prior

    def __init__(
        self, adjacency: Any = None, start: Any = None, steps: int = 10, *, per_node: bool = False
    ):
        self.adjacency = as_adjacency(_binary_tree(20) if adjacency is None else adjacency)
        nodes = len(self.adjacency)
        self.start = as_float_array(10 * np.eye(1, nodes)[0] if start is None else start, "start")
        if self.start.shape != (nodes,):
            raise ValueError(
                f"`start` must give one activation for each of the {nodes} nodes, but has shape "
                f"{self.start.shape}."
            )
        self.steps = require_count(steps, "steps")
        names = [f"retention_{node}" for node in range(nodes)] if per_node else ["retention"]
        self.prior = Prior(**dict.fromkeys([*names, "decay"], Uniform(0, 1)))

    def run(self, x: Float[Array, " d"]) -> Float[Array, "T nodes"]:
        retention, decay = x[:-1], x[-1]
        weights = self.adjacency + jnp.diag(self.adjacency.sum(axis=1) == 0)
        shares = weights / weights.sum(axis=1, keepdims=True)

        def step(activation: Array, _: None) -> tuple[Array, Array]:
            outflow = (1 - decay) * (1 - retention) * activation
            return retention * activation + outflow @ shares, activation

        return jax.lax.scan(step, self.start, length=self.steps + 1)[1]
