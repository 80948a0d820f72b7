"""How field data were given, and the way between that form and the layout."""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmech import checks
from jaxmech.calibration.likelihood.layout import ObservationLayout
from jaxmech.data.labels import Labels, cell_name
from jaxmech.surrogate.base import AbstractEmulator

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

Indices = Int[Array | np.ndarray, " _"]


class AbstractForm(eqx.Module):
    """Results are kept flat, as (rows, columns), and reshaped to the shape of `data`.

    `variables` names the groups, and is empty if all outputs share one. `run_size` counts the
    times and cells of the simulator's output.
    """

    data: AbstractVar[Array]
    labels: AbstractVar[Labels | None]
    variables: AbstractVar[tuple[str, ...]]
    run_size: AbstractVar[tuple[int, int]]

    @abc.abstractmethod
    def source(self, emulator: AbstractEmulator) -> AbstractEmulator:
        """The emulator of the layout."""

    def elsewhere(self, emulator: AbstractEmulator) -> tuple[AbstractEmulator, Any, Any] | None:
        """The emulator, the numbers and the sites of any columns that are not on the layout."""
        return None

    @abc.abstractmethod
    def from_layout(self, values: Float[Array, "T S"]) -> Array:
        """In the flat form, with NaN in any columns that are not on the layout."""

    @property
    @abc.abstractmethod
    def stored_and_group(self) -> tuple[Any, Any]:
        """Of the flat form's entries. A variable that was never measured has the group -1."""

    @abc.abstractmethod
    def exported(self, fields: dict[str, tuple[tuple[str, ...], Any]]) -> Any:
        """A Dataset of arrays in the shape of `data`, each after some leading dimensions."""


class Reading(NamedTuple):
    """Field data on a layout. `log_rho` centres the default prior of rho; None for a lone site.

    `clock` is each row's real time, and `step` the median stored step, as `real_time` gives them.
    `limits` are NaN where an entry is not censored, and infinite at an open end. A censored entry
    counts as observed, and its value is a stand-in: its finite limit, or the midpoint of two.
    """

    form: AbstractForm
    layout: ObservationLayout
    values: Float[Array, "T S"]
    error_bars: Float[Array, "T S"] | None
    log_rho: Float[Array, ""] | None
    read_variance: Callable[[Any], Array]
    clock: Float[np.ndarray | Array, " T"]
    step: float
    limits: tuple[Float[Array, "T S"], Float[Array, "T S"]] | None = None

    def read_covariance(self, matrix: Array) -> Float[Array, "entries entries"]:
        """From one over all of the data in their own form, or over those that are not NaN."""
        size, given = self.values.size, ~jnp.isnan(self.form.data.ravel())
        checks.require_memory(64 * size**2, "`covariance`", "Give fewer measurements.")
        checks.refuse(
            (len(matrix) != len(given)) & (len(matrix) != given.sum()),
            f"`covariance` has {len(matrix)} rows, but `z` has {len(given)} entries. Give a row "
            "for each of them, or for each that is not NaN.",
        )
        slots = self.form.from_layout(jnp.arange(size, dtype=float).reshape(self.values.shape))
        slots = jnp.where(given, slots.ravel(), size).astype(int)
        if len(matrix) != len(given):
            slots = slots[jnp.nonzero(given, size=len(matrix))]
        return jnp.zeros((size, size)).at[slots[:, None], slots[None]].set(matrix, mode="drop")


def real_time(labels: Labels | None, steps: np.ndarray) -> tuple[np.ndarray, float]:
    """The times at these counts of stored steps, and the median step.

    They are in the time axis' own units, in days for dates and durations, and else in steps. An
    axis that counts down, as years before the present do, changes sign, so that time rises.
    """
    if labels is None or not labels.time.is_ordered or not np.ptp(labels.time.numbers()):
        return steps.astype(float), 1.0
    ticks = labels.time.numbers() / (86_400 if labels.time.kind in "mMC" else 1)
    ticks = -ticks if ticks[-1] < ticks[0] else ticks
    return np.interp(steps, np.arange(len(ticks)), ticks), float(np.median(np.diff(ticks)))


def groups_of(
    labels: Labels | None, space: tuple[int, ...], used: Any, by_variable: bool, per_output: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each cell's group, or -1 if none of that group is `used`; and the groups' names."""
    group = np.full(math.prod(space), -1)
    if per_output:
        group[used] = np.arange(len(used))
        return group, tuple(cell_name(int(cell), space, labels) for cell in used)
    if labels is None or not by_variable:
        return 0 * group, ()
    cells = {name: part.cells for name, part in labels.parts(space).items()}
    if labels.origin is not None:
        whole = labels.of_origin().parts(labels.origin.space)
        cells = {n: np.flatnonzero(np.isin(labels.origin.cells, p.cells)) for n, p in whole.items()}
    parts = {name: own for name, own in cells.items() if np.isin(own, used).any()}
    for number, own in enumerate(parts.values()):
        group[own] = number
    return group, tuple(parts)


def places_of(emulator: AbstractEmulator) -> Float[Array, "S k"]:
    """Where each cell is. Each of a Dataset's variables has its own coordinates."""
    labels = emulator.labels
    if labels is None or not labels.variables:
        return emulator._places
    mixed = len({variable.dims for variable in labels.variables} - {()}) > 1
    places = np.zeros((*emulator.space, max(1, *(len(v.dims) for v in labels.variables))))
    for part in labels.parts(emulator.space).values():
        ticks = [
            axis.numbers() if axis.is_ordered else np.arange(size)
            for axis, size in zip(part.labels.axes[1:], part.cells.shape, strict=True)
        ]
        if ticks:
            own = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(ticks))
            # One range serves all the variables, so unlike units are each measured in their spread.
            unit = np.sqrt(own.var(axis=0).sum()) if mixed else 1
            places[part.cells.ravel(), : len(ticks)] = own / (unit or 1)
    return jnp.asarray(places)
