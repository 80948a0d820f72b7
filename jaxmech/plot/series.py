"""A posterior's measurements as series in time, gathered into panels that share their units."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmech.calibration.likelihood.table import Table
from jaxmech.data.labels import Labels
from jaxmech.plot import canvas

_MOST_SITES, _MOST_PANELS = 4, 6


class Series(NamedTuple):
    """One place through time. `entries` index the flattened data."""

    name: str
    times: Any
    entries: np.ndarray
    group: int

    def of(self, values: Any, leading: int = 2) -> np.ndarray:
        return np.asarray(values).reshape(*values.shape[:leading], -1)[..., self.entries]


class Panel(NamedTuple):
    """Series with one noise level, in the `posterior` of one experiment."""

    title: str
    posterior: Any
    time_name: str
    series: list[Series]


def require_single(posterior: Any) -> None:
    if np.ndim(posterior.inputs) != 3:
        raise ValueError(
            "`posterior` holds a batch. Pick one with jax.tree.map(lambda a: a[i], posterior)."
        )


def _on_grid(layout: Any, cells: Any, names: Any) -> tuple[str, list[Series]]:
    data, group = np.asarray(layout.data), np.asarray(layout.group)
    times, time_name = canvas.coordinate(layout.labels, 0, len(data), "time step")
    starts = np.arange(len(data)) * len(group)
    chosen = canvas.choose_cells(data, cells, names, layout.labels)
    return time_name, [Series(name, times, starts + cell, group[cell]) for cell, name in chosen]


def _in_table(layout: Table, cells: Any, names: Any) -> tuple[str, list[Series]]:
    table, site, group = layout.observations, np.asarray(layout.site), np.asarray(layout.group)
    column = table._column("time" if layout.labels is None else layout.labels.time.name)
    if column is None:  # the outputs have one time only
        times, time_name = np.zeros(len(site), int), "time step"
    else:
        ticks, time_name = canvas.coordinate(Labels((column.axis,)), 0, 0, "")
        times = np.asarray(ticks)[np.array(column.codes)]
    counts = np.bincount(site, np.isfinite(layout.data))
    if cells is None:  # the fullest records of each variable
        of_site = group[np.unique(site, return_index=True)[1]]
        fullest = np.argsort(-counts, kind="stable")
        each = max(1, _MOST_SITES // (group.max() + 1))
        cells = [k for g in np.unique(group) for k in sorted(fullest[of_site[fullest] == g][:each])]
    found = []
    for cell, name in canvas.choose_cells(counts[None], cells, names, None):
        rows = np.flatnonzero(site == cell)
        rows = rows[np.argsort(times[rows], kind="stable")]
        name = (
            name
            if names
            else table._place(int(rows[0]), "" if column is None else column.axis.name)
        )
        found.append(Series(name, times[rows], rows, int(group[rows[0]])))
    return time_name, found


def panels(posterior: Any, cells: Any, names: Sequence[str] | None) -> list[Panel]:
    """One for each experiment, and within it for each variable that has its own noise level."""
    require_single(posterior)
    joint, found = posterior._shown is None, []
    for k in range(len(posterior._forms)) if joint else [posterior._shown]:
        layout, own = posterior._forms[k], dataclasses.replace(posterior, _shown=k)
        read = _in_table if isinstance(layout, Table) else _on_grid
        time_name, series = read(layout, cells, names)
        for group in list(dict.fromkeys(s.group for s in series))[:_MOST_PANELS]:
            variable = layout.variables[group] if layout.variables and group >= 0 else ""
            title = ", ".join([f"experiment {k}"] * joint + [variable] * bool(variable))
            found.append(Panel(title, own, time_name, [s for s in series if s.group == group]))
    return found
