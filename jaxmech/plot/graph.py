"""A picture of values on a network's nodes."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from jaxmech.data.arrays import as_adjacency, as_float_array
from jaxmech.plot import canvas
from jaxmech.plot.canvas import Axes

_MOST_NUMBERED = 60


def _layout(edges: np.ndarray) -> np.ndarray:
    """Positions whose distances follow those along the edges, by stress majorisation."""
    hops = shortest_path(edges, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centring = np.eye(len(hops)) - 1 / len(hops)
    values, vectors = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    # Classical scaling gives the start. It puts sibling leaves on one spot, so they get a nudge.
    nudge = np.random.default_rng(0).normal(0, 0.05, (len(hops), 2))
    positions = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1])) + nudge
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(100):
        pull = weights * hops / np.maximum(cdist(positions, positions), 1e-9)
        positions = inverse @ (pull.sum(axis=1, keepdims=True) * positions - pull @ positions)
    return positions


def network(
    adjacency: Any,
    values: Any,
    *,
    positions: Any = None,
    limits: tuple[Any, Any] | None = None,
    label: str | None = "activation",
    ax: Axes = None,
) -> Axes:
    """A network with each node coloured by its entry of `values`; grey where that is NaN.

    `positions`, (nodes, 2), overrides the layout. To compare panels, give them the same colour
    `limits`, and `label=None` to all but one, which leaves out their colour bars.
    """
    edges = np.asarray(as_adjacency(adjacency)) > 0
    values = np.asarray(as_float_array(values, "values"))
    if values.shape != (len(edges),):
        raise ValueError(
            f"`values` must give one number for each of the {len(edges)} nodes, but has shape "
            f"{values.shape}. Pick one run and one time."
        )
    xy = _layout(edges) if positions is None else np.asarray(as_float_array(positions, "positions"))
    if xy.shape != (len(edges), 2):
        raise ValueError(f"`positions` must have shape {(len(edges), 2)}, but has {xy.shape}.")

    ax, numbered = canvas.one_axes(ax, (5.5, 4.5)), len(edges) <= _MOST_NUMBERED
    ends = xy[np.argwhere(np.triu(edges | edges.T))]
    gaps = np.full((len(ends), 1, 2), np.nan)  # one broken line draws far faster than many
    ax.plot(*np.concatenate([ends, gaps], axis=1).reshape(-1, 2).T, color="0.6", lw=1, zorder=1)
    low, high = limits or (None, None)
    colours = canvas.pyplot().get_cmap("viridis").with_extremes(bad="0.75")
    size = 200 if numbered else 30
    nodes = ax.scatter(*xy.T, size, values, cmap=colours, vmin=low, vmax=high, plotnonfinite=True)
    for number, (spot, rgba) in enumerate(zip(xy, nodes.to_rgba(values), strict=True)):
        if numbered:
            ink = "black" if rgba[1] > 0.6 else "white"
            ax.text(*spot, str(number), color=ink, fontsize=7, ha="center", va="center_baseline")
    if label is not None:
        ax.figure.colorbar(nodes, ax=ax, label=label, shrink=0.8)
    ax.set_aspect("equal")
    ax.margins(0.08)
    ax.set_axis_off()
    return ax
