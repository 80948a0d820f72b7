"""A flow map in miniature, which tells in a moment whether dynamics are worth compiling.

It is NumPy throughout, since compiling is the cost that it is there to save.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist

from jaxmech._numerics.batches import spread_subset

_STATES, _FOLDS, _HELD_RUNS = 16, 4, 32
_TUNING_TRANSITIONS, _TRANSITIONS, _EVALUATIONS = 200, 500, 25
_WEIGHTS = np.linspace(0, 1, 16) ** 2


def _matern(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlations, and minus twice their slope in the squared distance."""
    r = np.sqrt(5) * cdist(a, b)
    decay = np.exp(-r)
    return (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay


def _solve(correlations: np.ndarray, noise: float, right: np.ndarray) -> tuple[np.ndarray, float]:
    """The covariance's inverse times `right`, and half its log determinant."""
    factor = scipy.linalg.cho_factor(correlations + noise * np.eye(len(correlations)))
    return scipy.linalg.cho_solve(factor, right), np.log(np.diag(factor[0])).sum()


def _tuned(points: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, float]:
    """The ranges and the noise with the greatest evidence."""
    count = len(points)

    def deviance(free: np.ndarray) -> tuple[float, np.ndarray]:
        scaled, noise = points * np.exp(-free[None, :-1]), np.exp(3 * free[-1])
        correlations, slope = _matern(scaled, scaled)
        inverse, half_log_det = _solve(correlations, noise, np.eye(count))
        dual = inverse @ steps
        squares = np.sum(dual * steps) + 1e-300
        pull = (inverse - count * dual @ dual.T / squares) / 2
        slope *= pull
        by_range = 2 * (slope.sum(axis=0) @ scaled**2 - np.sum(scaled * (slope @ scaled), axis=0))
        gradient = np.append(by_range, 3 * noise * np.trace(pull))
        return (np.log(squares) / 2 + half_log_det / count), gradient / count

    start = np.append(np.ones(points.shape[1]), -2.5)
    bounds = [(-3, 6)] * points.shape[1] + [(-7, 1)]
    options = {"maxfun": _EVALUATIONS}
    best = scipy.optimize.minimize(deviance, start, jac=True, bounds=bounds, options=options).x
    return np.exp(best[:-1]), float(np.exp(3 * best[-1]))


class Flow(NamedTuple):
    """A map's error on left-out runs, that over kriging's, and the `gain` of their best blend.

    `unexplained` is the share of the single steps' variance that it misses.
    """

    error: float
    ratio: float
    gain: float
    unexplained: float


def _size(errors: np.ndarray) -> float:
    """The mean of the runs' errors, which is what a stack minimises."""
    return float(np.mean(np.sqrt(np.mean(errors**2, axis=(1, 2))))) + 1e-300


@dataclasses.dataclass(frozen=True)
class Pilot:
    """Runs at `positions` in the unit cube, of which those in `held_out` have `kriged` predictions.

    The outputs are in units of their spread between runs.
    """

    positions: Float[np.ndarray, "N d"]
    y: Float[np.ndarray, "N T S"]
    group: Int[np.ndarray, " N"]
    held_out: Int[np.ndarray, " n"]
    kriged: Float[np.ndarray, "n T S"]

    @property
    def _folds(self) -> list[np.ndarray]:
        """Of the held-out runs, those that are left out together."""
        held = spread_subset(len(self.held_out), _HELD_RUNS)
        return [held[k::_FOLDS] for k in range(min(_FOLDS, len(held)))]

    def unexplained_rates(self, terms: list[tuple[int, ...]]) -> float:
        """The share of the increments that these monomials, times the inputs, do not explain."""
        runs, times, _ = self.y.shape
        run, time = np.divmod(spread_subset(runs * (times - 1), 4 * _TRANSITIONS), times - 1)
        before, after = self.y[run, time], self.y[run, time + 1]
        middle = (before + after) / 2 - before.mean(axis=0)
        middle /= middle.std(axis=0) + 1e-300
        monomials = np.stack([middle[:, list(term)].prod(axis=1) for term in terms], axis=1)
        affine = np.hstack([np.ones((len(run), 1)), self.positions[run] - 0.5])
        regressors = (affine[:, :, None] * monomials[:, None]).reshape(len(run), -1)
        steps = after - before
        left = steps - regressors @ np.linalg.lstsq(regressors, steps)[0]
        return float(np.sum(left**2) / (np.sum(steps**2) + 1e-300))

    def flow(self, order: int, timed: bool) -> Flow:
        """Try a map from `order` lags, the inputs and, if `timed`, the time."""
        y, origin, times = self.y, self.y.mean(axis=(0, 1)), self.y.shape[1]
        rows = (y - origin).reshape(-1, y.shape[2])
        axes = np.linalg.eigh(rows.T @ rows)[1][:, ::-1]
        states = (y - origin) @ axes
        low, high = states.min(axis=(0, 1)), states.max(axis=(0, 1))

        def points(lags: np.ndarray, run: np.ndarray, time: np.ndarray) -> np.ndarray:
            lags = lags[..., :_STATES] / (high[0] - low[0] + 1e-300)
            state = np.concatenate([lags[:, :1], np.diff(lags, axis=1)], axis=1)
            clock = timed * time[:, None] / times
            return np.hstack([state.reshape(len(run), -1), self.positions[run], clock])

        def transitions(runs: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
            run, time = np.divmod(spread_subset(len(runs) * (times - 1), most), times - 1)
            run, earlier = runs[run], np.maximum(time[:, None] - np.arange(order), 0)
            steps = states[run, time + 1] - states[run, time]
            return points(states[run[:, None], earlier], run, time), steps

        ranges, noise = _tuned(*transitions(np.arange(len(y)), _TUNING_TRANSITIONS))

        def left_out(fold: np.ndarray) -> tuple[np.ndarray, float]:
            held = self.held_out[fold]
            others = np.flatnonzero(~np.isin(self.group, self.group[held]))
            if not len(others):  # a few large groups, of which the pilot can say nothing
                return self.kriged[fold], 0.0
            centres, steps = transitions(others, _TRANSITIONS)
            centres = centres / ranges
            coefficients = _solve(_matern(centres, centres)[0], noise, steps)[0]
            at, steps = transitions(held, _TUNING_TRANSITIONS)
            missed = steps - _matern(at / ranges, centres)[0] @ coefficients
            share = np.sum(missed**2) / (np.sum(steps**2) + 1e-300)
            path = [(self.kriged[fold, 0] - origin) @ axes] * order
            for time in range(times - 1):
                lags = np.stack(path[: -order - 1 : -1], axis=1)
                at = points(lags, held, np.full(len(held), time)) / ranges
                path.append(np.clip(path[-1] + _matern(at, centres)[0] @ coefficients, low, high))
            return np.stack(path[order - 1 :], axis=1) @ axes.T + origin, share

        paths, shares = zip(*map(left_out, self._folds), strict=True)
        paths, held = np.concatenate(paths), np.concatenate(self._folds)
        own, kriged = (each - y[self.held_out[held]] for each in (paths, self.kriged[held]))
        errors = [_size(kriged + weight * (own - kriged)) for weight in _WEIGHTS]
        return Flow(
            errors[-1],
            errors[-1] / errors[0],
            1 - min(errors) / errors[0],
            float(np.median(shares)),
        )
