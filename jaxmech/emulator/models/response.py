"""Responses: models of the mean that a series drives, and so predict under any series."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import linalg
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each, recurrence
from jaxmech._numerics.units import at_columns, cell_range
from jaxmech.emulator.models.base import Trend
from jaxmech.emulator.models.scaling import Scaling
from jaxmech.gp.folds import Folds
from jaxmech.gp.kriging import Kriging


class Filter(eqx.Module):
    """The outputs' components under any series, each time from the drive up to that time."""

    @abc.abstractmethod
    def run(self, x: Float[Array, " d"], drive: Float[Array, "T c"]) -> Float[Array, "T K"]: ...


class TrainingSet(NamedTuple):
    """The runs in a `Scaling`'s coordinates.

    `weights` picks what each fold, and lastly the whole fit, may learn from.
    """

    x: Float[Array, "N d"]
    drive: Float[Array, "N T c"]
    y: Float[Array, "N T K"]
    weights: Float[Array, "folds_and_one N T"]
    folds: Folds

    def left_out(self, of_fold: Callable[[Array], Filter]) -> Float[Array, "n T K"]:
        folds, runs = self.folds, self.folds.held_out
        each = folds.fold(folds.count)[runs], self.x[runs], self.drive[runs]
        return jax.vmap(lambda fold, x, drive: of_fold(fold).run(x, drive))(*each)


class Response(eqx.Module):
    """A kind of `Filter` to be learnt."""

    @abc.abstractmethod
    def learn(self, runs: TrainingSet, goes_on: bool) -> tuple[Filter, Float[Array, "n T K"]]:
        """A stack of filters to be averaged, and the held-out runs' components, each left out.

        If it `goes_on`, the folds lack later times that the whole fit has.
        """


class ResponseTrend(Trend):
    """The average of some `filters` under a `series`, from the `start` that all runs share."""

    kriging: Kriging
    filters: Filter
    scaling: Scaling
    start: Float[Array, " S"]
    shares_start: Bool[Array, " S"]
    series: Float[Array, "T k"]

    def _components(self, x: Float[Array, "M d"]) -> Float[Array, "filters M T K"]:
        inputs, drive = self.scaling.inputs(x), self.scaling.drive(self.series)
        return jax.vmap(lambda own: jax.vmap(own.run, (0, None))(inputs, drive))(self.filters)

    def outputs(self, components: Float[Array, "M T K"]) -> Float[Array, "M T S"]:
        paths = jax.vmap(self.scaling.outputs)(components)
        return paths.at[:, 0].set(jnp.where(self.shares_start[None], self.start[None], paths[:, 0]))

    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        return self.outputs(self._components(x).mean(axis=0))

    def disagreement(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        """The variance among the filters."""
        return jnp.var(self._components(x) @ self.scaling.basis, axis=0)

    def select(self, columns: np.ndarray) -> "ResponseTrend":
        chosen = at_columns(self, columns, "start", "shares_start")
        return dataclasses.replace(chosen, scaling=self.scaling.select(columns))


@quick_jit
def as_trend(
    learnt: tuple[Filter, Array], kriging: Kriging, scaling: Scaling, y: Array, u: Array
) -> tuple[ResponseTrend, Float[Array, "n T S"]]:
    """What a `Response` has learnt of the outputs `y`, under the first of the series `u`."""
    trend = ResponseTrend(kriging, learnt[0], scaling, y[0, 0], cell_range(y)[0] == 0, u[0])
    return trend, trend.outputs(learnt[1])


def ridge_regression(
    runs: TrainingSet, products: Array, cross: Array, ridge: Any, make: Callable
) -> tuple[Filter, Array]:
    """Solve each fold's normal equations, and `make` filters of the coefficients."""
    solve = lambda fold: linalg.solve_positive(linalg.plus(fold[0], ridge), fold[1])
    solved = map_each(solve, (products, cross))
    whole = jax.tree.map(lambda leaf: leaf[None], make(-1, solved[-1]))
    return whole, runs.left_out(lambda fold: make(fold, solved[fold]))


def fading(series: Array, spans: np.ndarray) -> Float[Array, "T spans k"]:
    """Exponential averages from zero over so many steps, of one series (T, k) or one for each."""
    rates = -np.expm1(-1 / spans)[:, None]
    terms = (series[:, None] if series.ndim == 2 else series) * rates[None]
    return recurrence(jnp.broadcast_to(1 - rates, (len(terms), *rates.shape)), terms)
