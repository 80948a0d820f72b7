"""What the pictures share: axes, labels, and the choice of cells to show."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmech import checks
from jaxmech.data.inputs import as_inputs
from jaxmech.data.labels import NO_TIME, Labels, cell_name

Axes = Any  # matplotlib.axes.Axes, which cannot be named without importing Matplotlib
_MOST_CELLS, MOST_POINTS = 4, 3000


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            f"jaxmech.plot needs Matplotlib, which could not be imported ({error}). Install it "
            "with `pip install matplotlib`, or install jaxmech with its `plot` extra."
        ) from error
    return plt


def one_axes(ax: Axes, size: tuple[float, float] = (6.5, 4.0)) -> Axes:
    """The axes given, or those of a new figure."""
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def axes_grid(axes: Any, rows: int, columns: int, panel: tuple[float, float]) -> np.ndarray:
    """The axes given, as a (rows, columns) array, or those of a new figure."""
    if axes is None:
        size = (panel[0] * columns + 0.8, panel[1] * rows + 0.5)
        axes = pyplot().subplots(rows, columns, figsize=size, layout="constrained")[1]
    axes = np.asarray(axes, dtype=object)
    if axes.size != rows * columns:
        raise ValueError(
            f"This picture has {rows} x {columns} panels, but `axes` holds {axes.size}. Pass that "
            "many, or none."
        )
    return axes.reshape(rows, columns)


def axes_list(axes: Any, count: int, per_row: int, panel: tuple[float, float]) -> np.ndarray:
    """`count` axes: those given, or new ones in rows of at most `per_row`."""
    if axes is not None:
        return axes_grid(axes, 1, count, panel)[0]
    rows = math.ceil(count / per_row)
    axes = axes_grid(None, rows, math.ceil(count / rows), panel).ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def triangle(axes: Any, names: Sequence[str], draw: Callable, lone_label: str) -> np.ndarray:
    """A lower triangle of panels, with `draw(ax, i, j)` putting input i across and j up.

    A lone input has one panel, in which j is 1 and stands for `lone_label`.
    """
    size = max(len(names) - 1, 1)
    axes = axes_grid(axes, size, size, (2.2, 2.1) if size > 1 else (4.5, 3.6))
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        draw(ax, column, row + 1)
        ax.tick_params(labelleft=column == 0, labelbottom=row == size - 1)
        ax.locator_params(nbins=4)
        ax.set_xlabel(names[column] if row == size - 1 else "")
        ax.set_ylabel([*names, lone_label][row + 1] if column == 0 else "")
    if size == 1:
        legend_above(axes[0, 0], columns=2)
    else:
        keys = axes[0, 0].get_legend_handles_labels()
        axes[0, 1].legend(*keys, loc="upper left", frameon=False).set_in_layout(False)
    return axes


def mark_truth(ax: Axes, true: np.ndarray | None, i: int, j: int) -> None:
    """On a panel of a `triangle`."""
    if true is not None and j < len(true):
        ax.scatter(true[i], true[j], 200, "C3", marker="*", edgecolors="white", label="truth")
    elif true is not None:
        ax.axvline(true[i], color="C3", linestyle="--", label="truth")


def coordinate(labels: Labels | None, axis: int, size: int, default: str) -> tuple[Any, str]:
    """The values along an axis of a field (0 is time), and the axis' name."""
    if labels is None or axis >= len(labels.dims):
        return np.arange(size), default
    values = labels.axes[axis].ticks
    if values is not None and labels.axes[axis].kind == "C":  # which Matplotlib cannot place
        return labels.axes[axis].numbers() / 86_400, f"days since {values[0]}"
    return np.arange(size) if values is None else values, labels.dims[axis]


def time_axis(ax: Axes, labels: Labels | None, size: int) -> Any:
    """Label the horizontal axis as time, and return the times."""
    return name_time(ax, *coordinate(labels, 0, size, "time step"))


def name_time(ax: Axes, times: Any, name: str) -> Any:
    if name == NO_TIME.name:
        ax.set_xticks([])
        return times
    ax.set_xlabel(name)
    if times.dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    return times


def choose_cells(
    field: np.ndarray, cells: Any, names: Sequence[str] | None, labels: Labels | None
) -> list[tuple[int, str]]:
    """Flat indices and names of cells of a (T, *space) field: by default, a few with values."""
    space, flat = field.shape[1:], field.reshape(len(field), -1)
    if cells is None and labels is not None and labels.variables:  # a middle cell of each variable
        seen = (
            p.cells.ravel()[np.isfinite(flat[:, p.cells.ravel()]).any(axis=0)]
            for p in labels.parts(space).values()
        )
        cells = [int(own[len(own) // 2]) for own in seen if len(own)]
    if cells is None:
        filled = np.flatnonzero(np.isfinite(flat).any(axis=0))
        count = min(len(filled), _MOST_CELLS)
        # Golden-ratio steps do not line up with the rows or columns of a grid.
        spots = (np.arange(count) + (np.arange(1, count + 1) * 0.618) % 1) * len(filled) / count
        cells = filled[spots.astype(int)].tolist()
    try:
        indices = [
            int(np.ravel_multi_index(c, space)) if np.ndim(c) else range(flat.shape[1])[c]
            for c in cells
        ]
    except (IndexError, TypeError, ValueError):
        raise ValueError(
            f"`cells` must list flat indices or index tuples into a field of shape {space}, but is "
            f"{cells!r}."
        ) from None
    if names is None:
        names = [cell_name(index, space, labels) for index in indices]
    if len(names) != len(indices):
        raise ValueError(f"`names` has {len(names)} entries, but {len(indices)} cells are shown.")
    return list(zip(indices, names, strict=True))


def band(ax: Axes, times: Any, low: Any, middle: Any, high: Any, **line: Any) -> Any:
    """A line with a shaded interval; returns its colour."""
    colour = ax.plot(times, middle, **line)[0].get_color()
    if len(times) == 1:
        ax.vlines(times, low, high, color=colour, alpha=0.4, linewidth=10)
        ax.plot(times, middle, "_", color=colour, markersize=16)
    ax.fill_between(times, low, high, color=colour, alpha=0.22, linewidth=0)
    return colour


def central(draws: Any, level: float) -> np.ndarray:
    """The lower end, median and upper end of draws whose first two axes are chains and draws."""
    checks.require_level(level)
    return np.quantile(np.asarray(draws), [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=(0, 1))


def legend_above(
    ax: Axes,
    level: float | None = None,
    points: str | None = None,
    columns: int = 4,
    band: str = "",
) -> None:
    """A legend that cannot cover the data, with grey keys for the bands and points if any."""
    plt, handles = pyplot(), ax.get_legend_handles_labels()[0]
    if level is not None:
        label = f"{100 * level:g}% interval {band}".strip()
        handles.append(plt.Rectangle((0, 0), 1, 1, color="0.4", alpha=0.3, lw=0, label=label))
    if points is not None:
        handles.append(plt.Line2D([], [], color="0.3", marker="o", ms=4, ls="", label=points))
    columns = math.ceil(len(handles) / math.ceil(len(handles) / columns))
    style = {"frameon": False, "fontsize": "small", "columnspacing": 1.2, "borderaxespad": 0.1}
    ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, **style)


def input_values(value: Any, names: tuple[str, ...], argument: str) -> np.ndarray | None:
    """One input vector to mark on a picture, given by position or by name."""
    if value is None:
        return None
    rows = as_inputs(value, argument, names)
    if len(rows) != 1:
        raise ValueError(f"`{argument}` must be one input vector, but has {len(rows)} rows.")
    return np.asarray(rows[0])
