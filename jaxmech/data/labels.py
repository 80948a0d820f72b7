"""The names and coordinates that came with the outputs, kept so that results can carry them."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import numpy as np

from jaxmech.data.axes import Attributes, Axis

NO_TIME = Axis("no time")  # of outputs that have none. They are held as one time, and shown without


class Variable(eqx.Module):
    """One of a Dataset's variables, or a coordinate that is no axis. `dims` leaves out time.

    Beside others that are `timed`, one that is not is held at every time, and read at the first.
    """

    name: str = eqx.field(static=True)
    dims: tuple[str, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    attrs: Attributes = eqx.field(static=True, default=())
    values: Axis | None = None  # a coordinate's, flattened
    timed: bool = eqx.field(static=True, default=True)


class Labels(eqx.Module):
    """The time axis and then each space axis.

    The outputs of a Dataset have one flat space axis, which holds its `variables` end to end.
    """

    axes: tuple[Axis, ...]
    variables: tuple[Variable, ...] = ()
    extras: tuple[Variable, ...] = ()
    attrs: Attributes = eqx.field(static=True, default=())
    origin: Any = None  # an `Origin`, for some cells of a field

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def coords(self) -> tuple[np.ndarray | None, ...]:
        """One NumPy array per dimension, or None where it had no coordinate."""
        return tuple(axis.ticks for axis in self.axes)

    @property
    def time(self) -> Axis:
        return self.axes[0]

    @property
    def names_variables(self) -> bool:
        """Whether the outputs are a Dataset's variables, or the named columns of a frame."""
        if self.origin is not None:
            return self.origin.labels.names_variables
        columns = self.axis("variable") if "variable" in self.dims[1:] else Axis("")
        return bool(self.variables) or (columns.kind == "U" and len(columns.values or ()) > 1)

    def axis(self, name: str) -> Axis:
        return self.axes[self.dims.index(name)]

    def parts(self, space: tuple[int, ...]) -> dict[str, "Part"]:
        """What can be asked for by name: the variables, or the words along one space axis."""
        cells, parts, start = np.arange(math.prod(space)), {}, 0
        for variable in self.variables:
            time = self.time if variable.timed else NO_TIME
            own = Labels((time, *map(self.axis, variable.dims)), (), self.extras, variable.attrs)
            size = math.prod(variable.shape)
            parts[variable.name] = Part(cells[start : start + size].reshape(variable.shape), own)
            start += size
        worded = [k for k, axis in enumerate(self.axes) if k and axis.values and axis.kind == "U"]
        if self.variables or not worded:
            return parts
        k = self.dims.index("variable") if "variable" in self.dims[1:] else worded[-1]
        rest = dataclasses.replace(self, axes=self.axes[:k] + self.axes[k + 1 :])
        slices = np.moveaxis(cells.reshape(space), k - 1, 0)
        return {
            str(n): Part(np.asarray(s), rest)
            for n, s in zip(self.axes[k].values or (), slices, strict=True)
        }

    def at_cells(self, cells: np.ndarray | None, space: tuple[int, ...]) -> "Labels":
        """The labels of some flat indices, or with None of places between the cells."""
        if cells is not None and len(self.axes) == 2 and not (self.variables or self.origin):
            return Labels((self.time, self.axes[1].take(cells)), attrs=self.attrs)
        whole, origin = self.origin or Origin(self, space, tuple(range(math.prod(space)))), None
        if cells is not None:
            origin = dataclasses.replace(whole, cells=tuple(np.take(whole.cells, cells).tolist()))
        return Labels((self.time, Axis("sensor")), origin=origin)

    def of_origin(self) -> "Labels":
        """Of the whole field that these cells are from, at their times."""
        assert self.origin is not None
        whole = self.origin.labels
        return dataclasses.replace(whole, axes=(self.time, *whole.axes[1:]))


class Origin(eqx.Module):
    """The field that some `cells` were taken from, so that data can name them as it does."""

    labels: Labels
    space: tuple[int, ...] = eqx.field(static=True)
    cells: tuple[int, ...] = eqx.field(static=True)


def is_timeless(labels: Labels | None) -> bool:
    return labels is not None and labels.time.name == NO_TIME.name


def shown(values: Any, labels: Labels | None, lead: int) -> Any:
    """As users get them: with no time axis, after so many others, if the outputs have no time."""
    return values[(slice(None),) * lead + (0,)] if is_timeless(labels) else values


def with_time(values: Any, labels: Labels | None, lead: int) -> Any:
    """The inverse of `shown`."""
    return values[(slice(None),) * lead + (None,)] if is_timeless(labels) else values


@dataclasses.dataclass(frozen=True)
class Part:
    """One variable: its flat indices in its own shape, and its labels."""

    cells: np.ndarray
    labels: Labels

    def of(self, values: Any, space: tuple[int, ...]) -> Any:
        """Its share of an array whose last axes are time and the whole `space`."""
        flat = values.reshape(*values.shape[: values.ndim - len(space)], -1)
        return flat[..., : 1 if is_timeless(self.labels) else None, self.cells]


def part_named(labels: Labels | None, space: tuple[int, ...], name: Any) -> Part:
    parts = {} if labels is None else labels.parts(space)
    if not isinstance(name, str) or name not in parts:
        known = f"They are {list(parts)}" if parts else "Fit to an xarray Dataset to name them"
        raise KeyError(f"The outputs have no variable {name!r}. {known}.")
    return parts[name]


def describe_times(labels: Labels | None, count: int) -> str:
    return "no time" if is_timeless(labels) else f"{count} times"


def describe_space(labels: Labels | None, space: tuple[int, ...]) -> str:
    if labels is None or not labels.variables:
        return f", space {space}" if space else ""
    return ", variables " + ", ".join(f"{v.name} {v.shape or ''}".strip() for v in labels.variables)


def short(value: Any) -> str:
    """A coordinate's value, fit for a title or legend."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


def tick_name(axis: Axis, index: int) -> str:
    value = index if axis.values is None else np.asarray(axis.take([index]).ticks)[0]
    return short(value) if axis.kind == "U" else f"{axis.name} {short(value)}"


def cell_name(index: int, space: tuple[int, ...], labels: Labels | None) -> str:
    if not space:
        return "output"
    position = [int(k) for k in np.unravel_index(index, space)]
    for name, part in labels.parts(space).items() if labels and labels.variables else ():
        if index in part.cells:
            where = cell_name(index - int(part.cells.min()), part.cells.shape, part.labels)
            return f"{name}, {where}" if part.cells.ndim else name
    if labels is None or len(labels.dims) != len(space) + 1:
        return f"cell {', '.join(map(str, position))}"
    return ", ".join(map(tick_name, labels.axes[1:], position))
