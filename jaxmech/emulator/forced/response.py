"""What the models of a response to a forcing have in common."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmech._numerics import linalg


class AbstractResponse(eqx.Module):
    """The outputs' components under any series, each time from the drive up to that time."""

    @abc.abstractmethod
    def run(self, x: Float[Array, " d"], drive: Float[Array, "T c"]) -> Float[Array, "T K"]: ...


class Lessons(NamedTuple):
    """The runs in a `Scaling`'s coordinates. `weights` picks what each fold, and lastly the whole
    fit, may learn from; `fold` says which one never saw each `judged` run.
    """

    x: Float[Array, "N d"]
    drive: Float[Array, "N T c"]
    y: Float[Array, "N T K"]
    weights: Float[Array, "folds_and_one N T"]
    judged: Int[Array, " n"]
    fold: Int[Array, " n"]

    def left_out(self, of_fold: Callable[[Array], AbstractResponse]) -> Float[Array, "n T K"]:
        runs = self.fold, self.x[self.judged], self.drive[self.judged]
        return jax.vmap(lambda fold, x, drive: of_fold(fold).run(x, drive))(*runs)


class Candidate(NamedTuple):
    """Responses that are stacked to be averaged, and the judged runs' left-out components."""

    committee: Any
    left_out: Array


def ridge_candidates(
    lessons: Lessons, products: Array, cross: Array, ridges: np.ndarray, response: Callable
) -> Candidate:
    """A `response` of the coefficients under each ridge, from each fold's normal equations."""

    def candidate(ridge: Array) -> Candidate:
        def solve(fold: tuple[Array, Array]) -> Array:
            return linalg.solve_positive(linalg.plus(fold[0], ridge), fold[1])

        solved = jax.lax.map(solve, (products, cross))
        whole = jax.tree.map(lambda leaf: leaf[None], response(-1, solved[-1]))
        return Candidate(whole, lessons.left_out(lambda fold: response(fold, solved[fold])))

    return jax.lax.map(candidate, jnp.asarray(ridges))


def fading(series: Array, spans: np.ndarray) -> Float[Array, "T spans k"]:
    """Exponential averages from zero over so many steps, of one series (T, k) or one for each."""
    rates = -np.expm1(-1 / spans)[:, None]

    def step(average: Array, now: Array) -> tuple[Array, Array]:
        average = average + rates * (now - average)
        return average, average

    series = series[:, None] if series.ndim == 2 else series
    return jax.lax.scan(step, jnp.zeros((len(spans), series.shape[2])), series)[1]
