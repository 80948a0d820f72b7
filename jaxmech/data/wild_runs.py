"""Runs that went wrong but stayed finite: fill values, explosions, and runs that died."""

import numpy as np
from jaxtyping import Bool, Float

from jaxmech._numerics.batches import spread_subset
from jaxmech.data.arrays import fill_values

_FEWEST_RUNS = 8  # among fewer, an extreme run cannot be told from a wild one
_MOST_OUTPUTS = 2000
_WILD_SHARE = 0.2
_FAR, _FAR_IN_LOGS = 5.0, 1.0  # in ranges of the other runs
_ABRUPT = 3.0  # times the steps that the runs otherwise take
_STUCK_STEPS = 3
_MANY_OUTPUTS = 0.1


def wild_runs(y: Float[np.ndarray, "N T S"]) -> dict[int, str]:
    """What is wrong with each wild run, of runs that are all finite."""
    fills = fill_values(y)
    found = {run: f"the fill value {y[run][fills[run]][0]:g}" for run in _runs_with(fills)}
    sample = y[:, :, spread_subset(y.shape[2], _MOST_OUTPUTS)]
    for test, cause in (_exploded, "values far beyond all others"), (_died, "a sudden end"):
        rest = np.setdiff1d(np.arange(len(y)), list(found))
        if len(rest) >= _FEWEST_RUNS:
            found |= dict.fromkeys(rest[test(sample[rest])].tolist(), cause)
    return dict(sorted(found.items()))


def _runs_with(flags: Bool[np.ndarray, "N T S"]) -> list[int]:
    return np.flatnonzero(flags.any(axis=(1, 2))).tolist()


def _beyond_a_gap(highs: np.ndarray, lows: np.ndarray, far: float) -> Bool[np.ndarray, "N S"]:
    """The few runs whose `highs` lie above a gap of `far` times the range of the runs below it."""
    ordered, most = np.sort(highs, axis=0), max(int(_WILD_SHARE * len(highs)), 1)
    below, above = ordered[-most - 1 : -1], ordered[-most:]
    width = below - np.sort(lows, axis=0)[most]
    gaps = (above - below > far * width) & (width > 0)
    return highs >= np.where(gaps, above, np.inf).min(axis=0)[None]


def _exploded(y: Float[np.ndarray, "N T S"]) -> Bool[np.ndarray, " N"]:
    """Runs that lie far from all the others, on a straight scale and on a logarithmic one."""
    highs, lows = y.max(axis=1), y.min(axis=1)
    far = _beyond_a_gap(highs, lows, _FAR) | _beyond_a_gap(-lows, -highs, _FAR)
    # A skewed output has wide gaps at its top, which on a log scale are like its other gaps.
    middle = np.median(y[:, 0], axis=0)[None]
    sizes = np.maximum(highs - middle, middle - lows)
    logs = np.log(sizes + 1e-300)
    far &= _beyond_a_gap(logs, logs, _FAR_IN_LOGS)
    # In a field, the one run that reaches a remote cell is no fault, unless it outgrows the field.
    outgrows = sizes > _FAR * np.quantile(sizes.max(axis=1), 1 - _WILD_SHARE, method="lower")
    return (far & outgrows).any(axis=1) | (far.mean(axis=1) >= _MANY_OUTPUTS)


def _died(y: Float[np.ndarray, "N T S"]) -> Bool[np.ndarray, " N"]:
    """Runs that jump to zero or stop dead, in every output, while nearly all the others move on."""
    y = y[..., np.ptp(y, axis=(0, 1)) > 0]
    if not y.size or y.shape[1] < 2:
        return np.zeros(len(y), bool)
    pace = np.linalg.norm(np.diff(y, axis=1) / np.ptp(y, axis=(0, 1))[None, None], axis=2)
    moves = np.flip(np.logical_or.accumulate(np.flip(pace > 0, 1), axis=1), 1).sum(axis=1)
    at_zero, stuck = np.asarray(~y[:, -1].any(axis=1)), moves <= pace.shape[1] - _STUCK_STEPS
    ended, died = at_zero | stuck, np.zeros(len(y), bool)
    if ended.mean() > _WILD_SHARE:  # ending is what this simulator does
        return died
    alive, counts = y[~ended], np.array_equal(y, np.round(y))
    sizes = np.linalg.norm(alive.reshape(len(alive), -1), axis=1)
    for run in np.flatnonzero(ended):
        step = moves[run] - 1
        if step < 0:  # it never moved, which is natural if it has the start and others nearly don't
            lacks_start = ((np.ptp(alive[:, 0], axis=0) == 0) & (y[run, 0] != alive[0, 0])).any()
            alone = at_zero[run] and not counts and sizes.min() > np.median(sizes) / _FAR
            died[run] = lacks_start or alone
            continue
        nearby = pace[~ended, max(step - 1, 0) : step + 2]
        own = pace[run, max(step - 2, 0) : step].max(initial=0)
        if at_zero[run]:  # counts are noisy, and may well die out
            usual = max(np.quantile(nearby, 0.9), own) if counts or not step else own
            together = not counts and np.count_nonzero(y[run, step]) > 1 and alive[:, -1].all()
            died[run] = together or pace[run, step] > _ABRUPT * usual
        elif np.all(pace[~ended, step:] > 0) and (y.shape[2] > 1 or ended.sum() == 1):
            # Coming to rest at a bound is natural. Stopping at full pace between them is not.
            between = (y[run, -1] > alive.min(axis=(0, 1))) & (y[run, -1] < alive.max(axis=(0, 1)))
            died[run] = between.any() and pace[run, step] > np.quantile(nearby, 0.1) / _ABRUPT
    return died
