"""Weights that carry one simulator's outputs to another's times and cells."""

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxmech.data.axes import Axis
from jaxmech.data.interpolation import Weights
from jaxmech.data.labels import Labels, Part


def along(known: Axis, count: int, wanted: Axis, size: int) -> Weights:
    """By label, holding the ends. Axes with no labels are taken to span the same range."""
    if known.values is None or wanted.values is None:
        return Weights.between(np.linspace(0, 1, count), np.linspace(0, 1, size) * (count > 1))
    ticks = known.numbers() if known.is_ordered else np.arange(count)
    points = known.numbers(wanted) if known.is_ordered else known.find(wanted)
    if not np.any((ticks.min() <= points) & (points <= ticks.max())):
        raise ValueError(
            f"`base` has {known.name} = {known.shown()}, and `y` has {wanted.shown()}. Give both "
            "in the same units, or with the same names."
        )
    weights = Weights.between(ticks, np.clip(points, ticks.min(), ticks.max()))
    return weights._replace(cubic=weights.cubic * (known.is_ordered | (points >= 0))[:, None])


def _parts(labels: Labels | None, space: tuple[int, ...]) -> dict[str, Part]:
    if labels is not None and labels.variables:
        return labels.parts(space)
    plain = Labels(tuple(Axis("") for _ in (0, *space)))
    return {"": Part(np.arange(math.prod(space)).reshape(space), labels or plain)}


def _of_part(known: Part, wanted: Part) -> Weights:
    cells, axes, dims = known.cells, known.labels.axes[1:], wanted.labels.dims[1:]
    if cells.ndim != wanted.cells.ndim:
        raise ValueError(
            f"`base` has outputs of shape {cells.shape} at each time, and `y` has "
            f"{wanted.cells.shape}. The sizes may differ, but give both the same axes."
        )
    if all(dims) and sorted(dims) == sorted(known.labels.dims[1:]):
        order = [known.labels.dims[1:].index(dim) for dim in dims]
        cells, axes = cells.transpose(order), [axes[k] for k in order]
    weights = Weights.at_ticks(np.zeros(1, int))
    for k, (axis, count) in enumerate(zip(axes, cells.shape, strict=True)):
        own = along(axis, count, wanted.labels.axes[k + 1], wanted.cells.shape[k])
        outer, inner = np.indices((len(weights.index), len(own.index))).reshape(2, -1)
        pair = Weights(*(part[outer] for part in weights)), Weights(*(part[inner] for part in own))
        weights = pair[0].times(pair[1], count)
    return weights._replace(index=cells.ravel()[weights.index])


def across(
    known: Labels | None, known_space: tuple, labels: Labels | None, space: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, some known cells and their weights, which are zero for a new variable."""
    theirs, ours = _parts(known, known_space), _parts(labels, space)
    found = {name: _of_part(theirs[name], part) for name, part in ours.items() if name in theirs}
    if not found:
        raise ValueError(
            f"`base` has the variables {list(theirs)}, and `y` has {list(ours)}. Give both in one "
            "form, with the same names."
        )
    shape = math.prod(space), max(own.index.shape[1] for own in found.values())
    index, weights = np.zeros(shape, int), np.zeros(shape)
    for name, own in found.items():
        cells = ours[name].cells.ravel()
        index[cells], weights[cells] = own.widened(shape[1])[:2]
    return index, weights


def between_meshes(known: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for scattered places, by Shepard's inverse squared distances."""
    nearest: Any = range(1, min(2 ** known.shape[1], len(known)) + 1)
    distances, index = KDTree(known).query(places, nearest)
    weights = 1 / (np.asarray(distances) ** 2 + 1e-200)
    return np.asarray(index), weights / weights.sum(axis=1, keepdims=True)
