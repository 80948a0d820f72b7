"""Weights that carry values on a grid to points between its ticks."""

from typing import NamedTuple

import numpy as np

_NODES = 4
_WILDEST = 2.0  # the sum of a cubic's absolute weights, beyond which uneven ticks make it ring


class Weights(NamedTuple):
    """For each point, some ticks and three ways to weigh them.

    `cubic` gives the value, and its gap to `rough`, which is an order lower, gives its error.
    """

    index: np.ndarray
    cubic: np.ndarray
    rough: np.ndarray
    linear: np.ndarray

    @classmethod
    def at_ticks(cls, index: np.ndarray) -> "Weights":
        return cls(index[:, None], *[np.ones((len(index), 1))] * 3)

    @classmethod
    def between(cls, ticks: np.ndarray, points: np.ndarray) -> "Weights":
        order = np.argsort(ticks)
        ticks, count = ticks[order], min(_NODES, len(ticks))
        if np.isin(points, ticks).all():
            return cls.at_ticks(order[np.searchsorted(ticks, points)])
        before = np.clip(np.searchsorted(ticks, points, "right") - 1, 0, len(ticks) - 2)[:, None]
        index = np.clip(before - 1, 0, len(ticks) - count) + np.arange(count)
        nodes, bracket = ticks[index], (index == before) | (index == before + 1)
        distance = np.abs(nodes - points[:, None])
        farthest = np.argmax(distance * ~bracket, axis=1)[:, None] == np.arange(count)
        cubic, rough, linear = (
            _lagrange(nodes, points, used) for used in (bracket | True, ~farthest, bracket)
        )
        nearest = np.argmin(distance, axis=1)[:, None] == np.arange(count)
        plain = (np.abs(cubic).sum(axis=1, keepdims=True) > _WILDEST) | (count == 2)
        rough = np.where(plain, 0.75 * linear + 0.25 * nearest, rough)
        return cls(order[index], np.where(plain, linear, cubic), rough, linear)

    def times(self, inner: "Weights", size: int) -> "Weights":
        """On the product of two axes, of which the `inner` has `size` ticks."""
        index = self.index[:, :, None] * size + inner.index[:, None]
        weights = (a[:, :, None] * b[:, None] for a, b in zip(self[1:], inner[1:], strict=True))
        return Weights(*(part.reshape(len(index), -1) for part in (index, *weights)))

    def widened(self, width: int) -> "Weights":
        padding = (0, 0), (0, width - self.index.shape[1])
        return Weights(np.pad(self.index, padding, "edge"), *(np.pad(w, padding) for w in self[1:]))


def _lagrange(nodes: np.ndarray, points: np.ndarray, used: np.ndarray) -> np.ndarray:
    others = used[:, None] & ~np.eye(nodes.shape[1], dtype=bool)
    gaps = np.where(others, nodes[:, :, None] - nodes[:, None], 1)
    return used * np.where(others, (points[:, None] - nodes)[:, None] / gaps, 1).prod(axis=2)
