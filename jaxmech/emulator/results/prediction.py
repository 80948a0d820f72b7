"""What an emulator predicts."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxmech.data import export
from jaxmech.data.labels import Labels
from jaxmech.emulator.error.model import half_width


class Prediction(eqx.Module):
    """The mean and standard deviation of each output, which is Student t with `dof` degrees."""

    mean: Float[Array, "M T *space"]
    std: Float[Array, "M T *space"]
    dof: Float[Array, ""]
    labels: Labels | None = None

    def interval(self, level: Any = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of the central interval with probability `level`."""
        half = half_width(level, self.dof) * self.std
        return self.mean - half, self.mean + half

    def to_xarray(self, level: float = 0.95) -> Any:
        """A Dataset of `mean`, `std`, `low` and `high`, with the outputs' own coordinates."""
        dims = ("run", *export.field_dims(self.labels, self.mean.ndim - 1))
        low, high = self.interval(level)
        parts = {"mean": self.mean, "std": self.std, "low": low, "high": high}
        dataset = export.to_dataset({k: (dims, v) for k, v in parts.items()}, self.labels)
        return dataset.assign_attrs(level=level)

    def __repr__(self) -> str:
        inputs, times, *space = self.mean.shape
        where = f", space {tuple(space)}" if space else ""
        return f"Prediction({inputs} inputs, {times} times{where}: .mean, .std, .interval(level))"
