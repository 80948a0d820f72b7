"""Inputs within the runs' ranges, but unlike any held-out run, where no interval was tried."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxmech.data.inputs import Levels, Names

_FEW_LEVELS, _ON_A_LEVEL = 7, 0.01  # the second is of an input's range
_RARE, _RUNS_AN_INPUT = 0.25, 3  # a level's runs beside the commonest level's, and enough of them
_NEAR = 0.08  # of a grid's spacing
_UNLIKE, _RIDGE = 2.5, 1e-4  # times as far from the runs as any of them is from the others


def few_levels(runs: np.ndarray, levels: Levels | None) -> dict[int, np.ndarray]:
    """The values of each numeric input that has so few that a held-out run shares its own."""
    runs = np.unique(runs, axis=0)
    values = {j: np.unique(runs[:, j]) for j in range(runs.shape[1]) if not (levels and levels[j])}
    return {j: own for j, own in values.items() if 1 < len(own) <= min(_FEW_LEVELS, len(runs) / 2)}


def _by_level(runs: np.ndarray, x: np.ndarray, names: Any, levels: Levels | None) -> Iterator:
    few = few_levels(runs, levels)
    for j, name in enumerate(names):
        words = levels and levels[j]
        if j not in few and not words:
            continue
        values, counts = np.unique(runs[:, j], return_counts=True)
        gaps = np.abs(x[:, j, None] - values[None])
        between = gaps.min(axis=1) > _ON_A_LEVEL * np.ptp(values)
        yield f"off the {len(values)} levels that {name} has in the runs", between
        rare = (counts < 3) | (counts < min(_RARE * counts.max(), _RUNS_AN_INPUT * len(names)))
        for k in np.flatnonzero(rare & (counts < counts.max())):
            level = repr(words[int(values[k])]) if words else f"{values[k]:g}"
            at_it = ~between & (gaps.argmin(axis=1) == k)
            yield f"at the level {name} = {level}, which has only {counts[k]} run(s)", at_it


def _off_a_tie(runs: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By the leverage in a linear fit, beside the runs' own when left out; and the inputs tied."""
    terms, new = (
        np.pad(own - runs.mean(0), ((0, 0), (1, 0)), constant_values=1) for own in (runs, x)
    )
    inverse = np.linalg.inv(terms.T @ terms + _RIDGE * np.eye(terms.shape[1]))
    own, leverage = (np.sum(rows @ inverse * rows, axis=1) for rows in (terms, new))
    thinnest = np.abs(np.linalg.eigh(inverse)[1][1:, -1])
    return leverage > _UNLIKE**2 * np.max(own / (1 - own)), thinnest > thinnest.max() / 3


def _distinct(runs: np.ndarray) -> np.ndarray:
    """Without near-duplicates, since those are held out together."""
    if not runs.size:
        return runs[:0]
    radius = _NEAR * len(runs) ** (-1 / runs.shape[1])
    pairs = KDTree(runs / np.ptp(runs, axis=0)).query_pairs(radius, output_type="ndarray")
    return np.delete(runs, pairs[:, 1], axis=0)


def gaps(
    runs: np.ndarray, x: np.ndarray, names: Names | None, levels: Levels | None
) -> dict[str, np.ndarray]:
    """For each kind of gap, in words, the rows of `x` that lie in it."""
    runs, names = np.unique(runs, axis=0), names or tuple(f"input {j}" for j in range(x.shape[1]))
    found = dict(_by_level(runs, x, names, levels))
    free = [j for j in range(x.shape[1]) if np.ptp(runs[:, j]) and not (levels and levels[j])]
    if len(points := _distinct(runs[:, free])) < 3:
        return {words: flags for words, flags in found.items() if flags.any()}
    # Ranks turn any tie that only rises into a straight one. Going beyond the runs is no gap.
    both = np.vstack([points, np.clip(x[:, free], points.min(axis=0), points.max(axis=0))])
    plain = (both - points.min(axis=0)) / np.ptp(runs[:, free], axis=0)
    pairs = zip(both.T, (np.unique(own) for own in points.T), strict=True)
    ranks = np.transpose(
        [np.interp(own, known, np.linspace(0, 1, len(known))) for own, known in pairs]
    )
    far = True
    for scaled in plain, ranks:
        own, new = np.split(scaled, [len(points)])
        flags, tied = _off_a_tie(own, new)
        if tied.sum() > 1:
            which = " and ".join(names[j] for j in np.array(free)[tied])
            words = f"off the tie between {which} that holds in the runs"
            found[words] = flags | found.get(words, False)
        tree = KDTree(own)
        far &= tree.query(new)[0] > _UNLIKE * np.max(tree.query(own, k=2)[0])
    found["in a hole of the design, far from every run"] = far
    return {words: flags for words, flags in found.items() if flags.any()}
