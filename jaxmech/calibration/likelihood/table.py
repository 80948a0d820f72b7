"""`Observations` laid out on a layout, to which the emulator is carried."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech.calibration.likelihood.bias import typical_log_rho
from jaxmech.calibration.likelihood.forms import (
    AbstractForm,
    Indices,
    Reading,
    groups_of,
    places_of,
    real_time,
)
from jaxmech.calibration.likelihood.layout import ObservationLayout
from jaxmech.data import export
from jaxmech.data.labels import Labels
from jaxmech.data.locating import KINDS, Located, locate
from jaxmech.data.observations import Observations
from jaxmech.data.sensors import Places, cells_at, require_near
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.carried import Stencil

_SPARSEST = 8  # entries of a layout for each measurement, beyond which its rows are packed


class Table(AbstractForm):
    """Each row of the `observations` has a `slot` in the flattened layout, and a `site`."""

    observations: Observations
    labels: Labels | None
    variables: tuple[str, ...] = eqx.field(static=True)
    stencil: Stencil
    slot: Indices
    site: Indices
    stored: Indices
    group: Indices
    run_size: tuple[int, int] = eqx.field(static=True)

    @property
    def data(self) -> Array:
        return jnp.asarray(self.observations.value)

    def source(self, emulator: AbstractEmulator) -> AbstractEmulator:
        return self.stencil.carry(emulator)

    def from_layout(self, values: Float[Array, "T S"]) -> Array:
        return values.ravel()[self.slot][:, None]

    @property
    def stored_and_group(self) -> tuple[Any, Any]:
        return self.stored[:, None], self.group[:, None]

    def exported(self, fields: dict[str, tuple[tuple[str, ...], Any]]) -> Any:
        found = {name: ((*lead, "measurement"), values) for name, (lead, values) in fields.items()}
        # Under their own names they would clash with the dimensions of `noise_variance`.
        columns = {f"measured_{c.axis.name}": c.entries for c in self.observations._columns}
        return export.to_dataset(found).assign_coords(
            {k: ("measurement", v) for k, v in columns.items()}
        )


def _rank_within(*keys: np.ndarray, then: np.ndarray) -> np.ndarray:
    """Each row's place among those with the same keys, in the order of `then`."""
    which = np.unique(np.stack(keys, axis=1), axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort((then, which))
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(which[order], which[order])
    return rank


def _sites(located: Located) -> tuple[np.ndarray, np.ndarray]:
    """A row of the table at each site, and each row's site."""
    places = np.hstack(
        [located.cells.index, np.round(located.cells.linear, 9), located.kind[:, None]]
    )
    _, rows, site = np.unique(places, axis=0, return_index=True, return_inverse=True)
    return rows, site.ravel()


def _slots(clock: np.ndarray, site: np.ndarray, starts: int) -> tuple:
    """The time of each row of the layout, each measurement's row and column, and whether packed.

    So many of the first stored times have a row in any case.
    """
    repeat, column = _rank_within(clock, site, then=np.arange(len(site))), site
    times = len(np.unique(clock))
    packed = len(np.unique(np.stack([clock, repeat]), axis=1).T) * (site.max() + 1)
    if packed := bool(packed > _SPARSEST * len(site) and site.max() >= _SPARSEST):
        rank = _rank_within(clock, then=site * (repeat.max() + 1) + repeat)
        repeat, column = np.divmod(rank, round(len(site) / times))
    stored = np.arange(min(math.floor(clock.max()) + 1.0, starts))
    keys = np.stack([np.append(clock, stored), np.append(repeat, 0 * stored)], axis=1)
    rows, row = np.unique(keys, axis=0, return_inverse=True)
    return rows[:, 0], row.ravel()[: len(site)], column, packed


def _by_kind(group: np.ndarray, names: tuple[str, ...], kind: np.ndarray) -> tuple:
    """Values, totals and means of one output are in unlike units, so each has its own noise."""
    pairs, split = np.unique(np.stack([group, kind], axis=1), axis=0, return_inverse=True)
    if len(pairs) == len(np.unique(group)):
        return group, names
    words = (((names or ("",))[own], KINDS[k]) for own, k in pairs)
    return split.ravel(), tuple(" ".join(pair).strip() for pair in words)


class TableData(NamedTuple):
    """A table, where its rows are, and the simulated cells at its `points`, if it gives those."""

    table: Observations
    located: Located
    cells: np.ndarray | None

    @property
    def values(self) -> Any:
        return self.table.value

    @property
    def points(self) -> Any:
        return self.located.points


def read_table(emulator: AbstractEmulator, table: Observations) -> TableData:
    located = locate(table, emulator.labels, emulator._shape, emulator._place_names)
    if located.points is None:
        return TableData(table, located, None)
    with jax.ensure_compile_time_eval():
        require_near(Places(jnp.asarray(located.points), None, None), emulator._places, "z")
        return TableData(table, located, cells_at(located.points, emulator._places))


def lay_out_table(
    emulator: AbstractEmulator, given: TableData, noise: Any, biased: bool
) -> Reading:
    (table, located, cells), labels, count = given, emulator.labels, len(given.values)
    if cells is not None:
        at_cells = located.cells._replace(index=cells[located.cells.index])
        located = located._replace(cells=at_cells, points=None)
    clock, (firsts, site) = np.round(located.clock, 9), _sites(located)
    index, linear = located.cells.index[firsts], located.cells.linear[firsts]
    main = index[np.arange(len(firsts)), np.argmax(linear, axis=1)]
    if located.points is None:
        places = jnp.sum(places_of(emulator)[index] * linear[..., None], axis=1)
        by_variable = table._column("variable") is not None and bool(
            labels and (labels.origin or labels.parts(emulator.space))
        )
        group, names = groups_of(labels, emulator.space, main, by_variable, False)
        group = group[main]
    else:
        places, group, names = jnp.asarray(located.points[main]), 0 * main, ()
    if noise.per_output:
        time = "time" if labels is None else labels.time.name
        group, names = np.arange(len(firsts)), tuple(table._place(int(row), time) for row in firsts)
    group, names = _by_kind(group, names, located.kind[firsts])

    # Each step of a bias must lie within one stored step, whose variance it has. A covariance
    # gives no variance to a time with no measurement, and is costly in the rows.
    starts = biased * (1 if getattr(noise, "covariance", None) is not None else emulator.times)
    times, row, column, packed = _slots(clock, site, starts)
    shape = len(times), column.max() + 1
    slot = row * shape[1] + column
    owner = np.full(shape, slot.argmin())
    if not packed:  # an empty entry copies one of its own column's, so that it has the same units
        owner[:] = np.lexsort((slot, column))[np.searchsorted(np.sort(column), np.arange(shape[1]))]
    owner[row, column] = np.arange(count)
    # Repeats go in the order of their values, so that the order of the rows changes no draw.
    repeats = np.unique(np.stack([clock, site], axis=1), axis=0, return_inverse=True)[1].ravel()
    if repeats.max() + 1 < count:
        by_value = jnp.lexsort((jnp.isnan(table.value), jnp.asarray(table._filled), repeats))
        slot = jnp.asarray(slot).at[by_value].set(slot[np.argsort(repeats, kind="stable")])

    def on_layout(values: Any) -> Array:
        return jnp.full(math.prod(shape), jnp.nan).at[slot].set(values).reshape(shape)

    values, stored = on_layout(table._filled), np.ceil(times).astype(int)
    real, step = real_time(labels, times)
    layout = ObservationLayout(
        ~jnp.isnan(values),
        jnp.asarray(stored),
        jnp.asarray(np.diff(times, prepend=-1)),
        jnp.asarray(site[owner]) if packed else None,
        places,
        jnp.asarray(group),
        emulator.times,
        max(len(names), 1),
        jnp.asarray(real),
        jnp.asarray(np.float64(step)),
    )
    if packed and not biased:  # only the groups matter, and they are far fewer
        groups = jnp.arange(layout.groups)
        layout = replace(
            layout, site=layout.entry_group, group=groups, coordinates=0.0 * groups[:, None]
        )
    size, stencil = (emulator.times, math.prod(emulator.space)), Stencil.of(located, owner)
    form = Table(table, labels, names, stencil, slot, site, stored[row], group[site], size)

    def read_variance(given: Any) -> Array:
        if not isinstance(given, Mapping) and not np.ndim(given):
            return jnp.full(1, given, float)
        return on_layout(table._by_row(given, "noise"))

    bars = None if table.sd is None else on_layout(table.sd) ** 2
    largest = group == np.argmax(np.bincount(group))
    log_rho = typical_log_rho(places, largest) if largest.sum() > 1 else None
    limits = (ends := table._limits) and (on_layout(ends[0]), on_layout(ends[1]))
    return Reading(form, layout, values, bars, log_rho, read_variance, real, step, limits)
