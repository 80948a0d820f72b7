"""Correlation functions over inputs, locations and the nodes of a network."""

import abc
import math
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real

from jaxmech import checks
from jaxmech._numerics import lapack
from jaxmech._numerics.units import root
from jaxmech.data.arrays import as_adjacency, as_float_array, on_host

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

_Kernel = TypeVar("_Kernel", bound=eqx.Module)
_FEW_COORDINATES = 8

# Polynomial in r = sqrt(2 * smoothness) * distance that multiplies exp(-r), highest power first.
_MATERN_POLYNOMIALS = {
    0.5: (1.0,),
    1.5: (1.0, 1.0),
    2.5: (1 / 3, 1.0, 1.0),
    3.5: (1 / 15, 2 / 5, 1.0, 1.0),
}


def _as_range(value: Any) -> Float[Array, "*coordinates"] | None:
    if value is None:
        return None
    ranges = as_float_array(value, "range")
    if ranges.ndim > 1 or checks.found(~(on_host(ranges) > 0)):
        raise ValueError(
            f"`range` must be one positive number or one per coordinate, but is {value!r}. "
            "Leave it out to have it learnt."
        )
    return ranges


class Kernel(eqx.Module):
    """A correlation function. A `range` of None is learnt by whatever is handed the kernel."""

    range: AbstractVar[Float[Array, "*coordinates"] | None]

    @abc.abstractmethod
    def _between(self, a: Real[Array, "n k"], b: Real[Array, "m k"]) -> Float[Array, "n m"]: ...

    def matrix(self, a: Any, b: Any = None) -> Float[Array, "n m"]:
        """Correlations between the rows of `a` and those of `b` (by default `a` again)."""
        a = jnp.asarray(a)
        return self._between(a, a if b is None else jnp.asarray(b))

    def with_range(self: _Kernel, range: Any) -> _Kernel:
        """The same kernel with another range."""
        ranges = jnp.asarray(range, dtype=float)
        return eqx.tree_at(lambda kernel: kernel.range, self, ranges, is_leaf=lambda v: v is None)

    @checks.on_values
    def require_points(self, points: Array, name: str) -> None:
        """Check that the kernel is defined at these points."""

    def _known_range(self, coordinates: int) -> Float[Array, " k"]:
        if self.range is None:
            raise ValueError(
                f"This {type(self).__name__} kernel has no `range` yet. Give it one when you make "
                "it, or call `with_range`."
            )
        if self.range.size not in (1, coordinates):
            raise ValueError(
                f"The kernel's `range` has {self.range.size} values but the points have "
                f"{coordinates} coordinates. Give one range, or one per coordinate."
            )
        return jnp.broadcast_to(self.range, (coordinates,))


class StationaryKernel(Kernel):
    """A kernel that depends on the distance between two points, measured in ranges."""

    @abc.abstractmethod
    def correlation(self, squared_distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The correlation at a squared distance that is already divided by the range."""

    def _between(self, a: Real[Array, "n k"], b: Real[Array, "m k"]) -> Float[Array, "n m"]:
        ranges = self._known_range(a.shape[1])[None]
        a, b = a / ranges, b / ranges
        if not 0 < a.shape[1] <= _FEW_COORDINATES:
            return self.correlation(jnp.sum((a[:, None] - b[None]) ** 2, axis=-1))
        # XLA is several times slower at a sum over a short last axis.
        squares = [(a[:, j, None] - b[None, :, j]) ** 2 for j in range(a.shape[1])]
        return self.correlation(sum(squares[1:], squares[0]))


class SquaredExponential(StationaryKernel):
    """exp(-(distance / range)^2): the paper's kernel, with beta = 1 / range^2."""

    range: Float[Array, "*coordinates"] | None

    def __init__(self, range: Any = None):
        self.range = _as_range(range)

    def correlation(self, squared_distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(-squared_distance)


class Exponential(StationaryKernel):
    """exp(-distance / range)."""

    range: Float[Array, "*coordinates"] | None

    def __init__(self, range: Any = None):
        self.range = _as_range(range)

    def correlation(self, squared_distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(-root(squared_distance))


class Matern(StationaryKernel):
    """The Matern kernel with smoothness 0.5, 1.5, 2.5 or 3.5."""

    range: Float[Array, "*coordinates"] | None
    smoothness: float = eqx.field(static=True)

    def __init__(self, range: Any = None, smoothness: float = 2.5):
        if smoothness not in _MATERN_POLYNOMIALS:
            raise ValueError(
                f"`smoothness` is {smoothness}, which has no closed form here. Use one of "
                f"{list(_MATERN_POLYNOMIALS)}, or SquaredExponential for the smooth limit."
            )
        self.range = _as_range(range)
        self.smoothness = float(smoothness)

    def correlation(self, squared_distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        r = math.sqrt(2 * self.smoothness) * root(squared_distance)
        polynomial = jnp.zeros_like(r)
        for coefficient in _MATERN_POLYNOMIALS[self.smoothness]:
            polynomial = polynomial * r + coefficient
        return polynomial * jnp.exp(-r)


class GraphKernel(Kernel):
    """Correlation between the nodes of a network: (I + range^2 L)^-1 scaled to a unit diagonal.

    L is the graph Laplacian, so the kernel is positive definite on every graph, connected or not.
    `adjacency` is dense or a SciPy sparse matrix of non-negative weights; a directed edge counts
    half in each direction. Points are node numbers, shape (n, 1).
    """

    range: Float[Array, "*coordinates"] | None
    eigenvalues: Float[Array, " nodes"]
    eigenvectors: Float[Array, "nodes nodes"]

    def __init__(self, adjacency: Any, range: Any = None):
        weights = as_adjacency(adjacency)
        weights = (weights + weights.T) / 2
        eigenvalues, self.eigenvectors = lapack.eigh(jnp.diag(weights.sum(axis=1)) - weights)
        self.eigenvalues = jnp.maximum(eigenvalues, 0.0)
        self.range = _as_range(range)

    def require_nodes(self, count: int, name: str) -> None:
        """Check that the graph has one node for each of `count` outputs."""
        if len(self.eigenvalues) != count:
            raise ValueError(
                f"`{name}` is a graph of {len(self.eigenvalues)} nodes, but there are {count} "
                "outputs at each time. Give an adjacency matrix with one row for each output."
            )

    @checks.on_values
    def require_points(self, points: Array, name: str) -> None:
        nodes = np.arange(len(self.eigenvalues))
        if not np.isin(np.asarray(points), nodes).all():
            raise ValueError(f"`{name}` must be node numbers of the graph, 0 to {nodes[-1]}.")

    def _between(self, a: Real[Array, "n k"], b: Real[Array, "m k"]) -> Float[Array, "n m"]:
        spectrum = (1 + self._known_range(1)[0] ** 2 * self.eigenvalues) ** -0.5

        def unit_rows(nodes: Array) -> Array:
            rows = self.eigenvectors[nodes[:, 0].astype(int)] * spectrum[None]
            return rows / jnp.linalg.norm(rows, axis=1, keepdims=True)

        return unit_rows(a) @ unit_rows(b).T


def grid_coordinates(space: tuple[int, ...]) -> Float[Array, "S k"]:
    """The index of every cell of a grid, one row a cell, in the order of a flattened field."""
    shape = space or (1,)
    return jnp.asarray(np.indices(shape).reshape(len(shape), -1).T, dtype=float)
