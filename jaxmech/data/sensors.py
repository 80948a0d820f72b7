"""Where sensors stand: tables of coordinates, matched by their names to the outputs' own."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from jaxmech import checks
from jaxmech.data.arrays import as_float_array, not_finite
from jaxmech.data.axes import Axis, listed
from jaxmech.data.inputs import as_inputs
from jaxmech.data.tables import as_table

_FARTHEST = 2.0  # from the nearest cell, in the widest gaps between neighbouring cells


class Places(NamedTuple):
    """Points, the names of their coordinates, and the names of the points."""

    points: Float[Array, "n k"]
    names: tuple[str, ...] | None
    index: Axis | None

    def in_order_of(self, wanted: Axis, name: str, other: str) -> "Places":
        """The places that `wanted` names, in its order."""
        assert self.index is not None
        rows = self.index.find(wanted)
        if (rows < 0).any() or len(set(self.index.values or ())) < len(self.points):
            raise ValueError(
                f"`{name}` has the places {self.index.shown()}, but {other} have {wanted.shown()}, "
                f"of which it lacks {wanted.shown(rows < 0)}. Name each place once, alike in both, "
                "or pass a plain array to go by position."
            )
        return Places(self.points[rows], self.names, self.index.take(rows))


def read_places(value: Any, name: str, known: tuple[str, ...] | None, width: int | None) -> Places:
    """One row for each place, with the columns in the `known` order if both sides have names."""
    table = as_table(value)
    if table is None or not table.is_named:
        points = as_float_array(value, name)
        if points.ndim == 1:
            points = (
                points[None] if width is not None and len(points) == width > 1 else points[:, None]
            )
        index, names = None if table is None else table.index, None
    else:
        worded = [n for n in table.names if np.asarray(table.column(n)).dtype.kind in "OUT"]
        if len(worded) == 1 and table.index is None:
            table = table.indexed_by(worded[0])
        found = tuple(map(str, table.names))
        names = known or found
        if lacking := [label for label in names if label not in found]:
            raise ValueError(
                f"`{name}` has the columns {list(found)}, but the outputs' coordinates are "
                f"{list(names)}, so it lacks {lacking}. Rename them, or pass a plain array in "
                "that order."
            )
        columns = {label: table.columns[found.index(label)] for label in names}
        points = as_inputs({k: np.asarray(v) for k, v in columns.items()}, name, names)
        index = table.index
    if points.ndim != 2 or width not in (None, points.shape[1]):
        raise ValueError(
            f"`{name}` must have shape (locations, {width or 'k'}), one row for each location, but "
            f"has shape {points.shape}."
        )
    if checks.found(not_finite(points)):
        raise ValueError(f"`{name}` holds NaN or inf. Drop those places, and any data for them.")
    return Places(points, names, index)


@checks.on_values
def require_near(places: Places, cells: Any, name: str) -> None:
    """Refuse places that lie far from every simulated cell."""
    if len(cells) < 2:
        return
    points, cells = np.asarray(places.points), np.asarray(cells)
    low, span = cells.min(axis=0), np.ptp(cells, axis=0)
    span = np.where(span > 0, span, max(span.max(), 1e-300))
    tree = KDTree((cells - low) / span)
    gap = max(np.max(tree.query(tree.data, k=2)[0]), len(cells) ** (-1 / cells.shape[1]) / 2)
    u = (points - low) / span
    far = (tree.query(u)[0] > _FARTHEST * max(gap, 0.25)) | (
        np.abs(u - 0.5) > 0.5 + max(gap, 0.1)
    ).any(axis=1)
    if far.any():
        which = listed(np.flatnonzero(far)) if places.index is None else places.index.shown(far)
        raise ValueError(
            f"The places {which} of `{name}` lie far off the simulated cells: the first is at "
            f"{points[far][0].tolist()}, and the cells go from {low.tolist()} to "
            f"{cells.max(axis=0).tolist()}. Check the columns' order and units, such as longitudes "
            "from -180 or from 0, or drop those places."
        )


def cells_at(points: Any, cells: Any) -> np.ndarray | None:
    """The simulated cells at these points, up to float32; None if some point lies between them."""
    if checks.holds_tracer((points, cells)):
        return None
    points, cells = np.asarray(points), np.asarray(cells)
    found = np.asarray(KDTree(cells).query(points)[1])
    slack = 1e-9 * np.ptp(cells) + 2e-7 * np.abs(points)
    return found if (np.abs(cells[found] - points) <= slack).all() else None
