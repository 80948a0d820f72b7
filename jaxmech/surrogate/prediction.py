"""What an emulator predicts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import root
from jaxmech.data import export
from jaxmech.data.axes import Axis
from jaxmech.data.labels import Labels, describe_space, describe_times, part_named, shown, with_time
from jaxmech.distributions import student
from jaxmech.surrogate.scales import Scale

_NODES = np.sinh(np.linspace(-3.2, 3.2, 32))


def half_width(level: float | Array, dof: Float[Array, ""]) -> Float[Array, ""]:
    """Half the central interval of a Student t of unit variance."""
    return student.half_width(level, dof) * jnp.sqrt(1 - 2 / dof)


class Curve(eqx.Module):
    """Values that are Student t, with standard deviation `spread`, on a curved or bounded scale."""

    scale: Scale
    spread: Float[Array, "M T S"]

    def quantile(self, mean: Array, z: Any) -> Array:
        """The values that lie z standard deviations from `mean` on the scale."""
        return self.scale.moved(mean.reshape(self.spread.shape), z * self.spread).reshape(
            mean.shape
        )

    def std(self, mean: Array, dof: Array) -> Array:
        """The root mean square distance from `mean`."""
        return root(over_student(lambda z, _: (self.quantile(mean, z) - mean) ** 2, dof))


def over_student(function: Callable[[Array, Array], Array], dof: Array) -> Array:
    """The mean of function(z, P(Z < z)) for a Student t of unit variance. It is exact for z^2."""
    weights = np.hypot(1, _NODES) * (1 + _NODES**2 / (dof - 2)) ** (-(dof + 1) / 2)
    weights /= weights.sum()
    nodes: Any = _NODES / jnp.sqrt(weights @ _NODES**2), jnp.cumsum(weights) - weights / 2, weights

    def add(total: Array, node: tuple[Array, ...]) -> tuple[Array, None]:
        return total + node[2] * function(*node[:2]), None

    return jax.lax.scan(add, jnp.zeros(jax.eval_shape(function, dof, dof).shape), nodes)[0]


class Prediction(eqx.Module):
    """The mean and standard deviation of each output, which is Student t with `dof` degrees.

    An output that is never negative is cut off at zero, and under a pinned `transform` it is
    Student t on that scale. There `mean` is the median, and `std` is taken about it.
    """

    mean: Float[Array, "M *run"]
    std: Float[Array, "M *run"]
    dof: Float[Array, ""]
    labels: Labels | None = None
    _curve: Curve | None = None
    _runs: Axis | None = None

    def interval(self, level: Any = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of the central interval with probability `level`."""
        return _interval(self.mean, self.std, self._curve, half_width(level, self.dof))

    def __getitem__(self, name: str) -> "Prediction":
        """The prediction of one variable, in its own shape."""
        whole = [with_time(own, self.labels, 1) for own in (self.mean, self.std)]
        space, curve = whole[0].shape[2:], self._curve
        part = part_named(self.labels, space, name)
        (mean, std), cells = (part.of(own, space) for own in whole), part.cells.ravel()
        curve = curve and Curve(curve.scale.select(cells), curve.spread[:, : mean.shape[1], cells])
        mean, std = shown(mean, part.labels, 1), shown(std, part.labels, 1)
        return Prediction(mean, std, self.dof, part.labels, curve, self._runs)

    def to_xarray(self, level: float = 0.95) -> Any:
        """A Dataset of `mean`, `std`, `low` and `high`, with the outputs' own coordinates.

        For the outputs of a Dataset it has these four for each variable, as in `moisture_mean`.
        """
        low, high = self.interval(level)
        parts, found = {"mean": self.mean, "std": self.std, "low": low, "high": high}, {}
        for name, values in parts.items():
            found |= export.field_variables(
                name, with_time(values, self.labels, 1), ("run",), self.labels
            )
        runs = self._runs and replace(self._runs, name="run")
        return export.to_dataset(found, self.labels, runs).assign_attrs(level=level)

    def __repr__(self) -> str:
        inputs, times, *space = with_time(self.mean, self.labels, 1).shape
        where = describe_times(self.labels, times) + describe_space(self.labels, tuple(space))
        return f"Prediction({inputs} inputs, {where}: .mean, .std, .interval(level))"


@quick_jit
def _interval(mean: Array, std: Array, curve: Curve | None, half: Array) -> tuple[Array, Array]:
    if curve is None:
        return mean - half * std, mean + half * std
    return curve.quantile(mean, -half), curve.quantile(mean, half)
