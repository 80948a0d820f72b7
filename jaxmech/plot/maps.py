"""Rows of heat maps of a field, with a column for each of some times."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmech.data.labels import Labels, short
from jaxmech.plot import canvas


class Maps(NamedTuple):
    """Images (fields, columns, up, across), the columns' titles, and each axis' ticks and name."""

    frames: np.ndarray
    titles: list[str]
    across: tuple[Any, str]
    up: tuple[Any, str]
    panel: tuple[float, float]

    @classmethod
    def of(cls, fields: np.ndarray, labels: Labels | None, times: Sequence[int] | None) -> "Maps":
        """A field on a plane at some `times`, by default four; one on a line against time."""
        count, *space = fields.shape[1:]
        if labels is not None and labels.variables:
            raise ValueError(
                "Heat maps show one variable. Pick it by name, as in "
                f"[{labels.variables[0].name!r}]."
            )
        if len(space) not in (1, 2):
            raise ValueError(
                f"Heat maps need one or two space axes, but these outputs have {len(space)}. Draw "
                "some cells through time instead."
            )
        stamps, time_name = canvas.coordinate(labels, 0, count, "time step")
        if len(space) == 1:
            up = canvas.coordinate(labels, 1, space[0], "location")
            return cls(fields.mT[:, None], [""], (stamps, time_name), up, (6.0, 1.9))
        evenly = np.unique(np.ceil(np.linspace(0, count - 1, 5)[1:]).astype(int))
        shown = list(evenly if times is None else times)
        if not shown or not all(-count <= t < count for t in shown):
            raise ValueError(f"`times` must list indices below {count}, but is {times!r}.")
        titles = [f"{time_name} {short(stamps[t])}" for t in shown]
        up = canvas.coordinate(labels, 1, space[0], "row")
        across = canvas.coordinate(labels, 2, space[1], "column")
        return cls(fields[:, shown], titles, across, up, (2.2, 2.0))

    def draw(self, rows: list[tuple[str, np.ndarray, dict]], axes: Any) -> tuple[np.ndarray, list]:
        """Each row's name, images and colour scale on a grid of axes; gives axes and meshes."""
        axes, meshes = canvas.axes_grid(axes, len(rows), len(self.titles), self.panel), []
        for panels, (name, images, scale) in zip(axes, rows, strict=True):
            for ax, image in zip(panels, images, strict=True):
                meshes.append(
                    ax.pcolormesh(self.across[0], self.up[0], image, rasterized=True, **scale)
                )
                for axis, (ticks, _) in zip("xy", (self.across, self.up), strict=True):
                    if ticks.dtype.kind in "iu":
                        ax.locator_params(axis=axis, integer=True)
                ax.tick_params(labelleft=ax is panels[0], labelbottom=name == rows[-1][0])
            panels[0].set_ylabel(f"{name}\n{self.up[1]}")
        for top, bottom, title in zip(axes[0], axes[-1], self.titles, strict=True):
            top.set_title(title, fontsize="medium")
            bottom.set_xlabel(self.across[1])
        return axes, meshes
