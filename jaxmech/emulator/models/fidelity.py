"""A dear simulator as a correction of a cheap one: y(x) = factor * base(x) + kriging.

This is the autoregressive model of Kennedy and O'Hagan (2000), fitted one level at a time as by
Le Gratiet and Garnier (2014). Each output has its own factor.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import positive
from jaxmech.emulator.design import Design
from jaxmech.emulator.models.base import Trend
from jaxmech.gp.kriging import Kriging, krige
from jaxmech.gp.tuning import Tuner
from jaxmech.surrogate import scales
from jaxmech.surrogate.base import AbstractEmulator

_SAME_RUN = 1e-4  # of each input's span


class Correction(eqx.Module):
    """Stands in a plan for the model that builds on `base`."""

    def __repr__(self) -> str:
        return "base"


class Regrid(eqx.Module):
    """From the base's times and cells to the dear simulator's. A masked cell counts as zero."""

    times: Int[Array, "T m"]
    time_weights: Float[Array, "T m"]
    cells: Int[Array, "S k"]
    cell_weights: Float[Array, "S k"]

    def __call__(self, runs: Array) -> Float[Array, "M T S"]:
        runs = jnp.nan_to_num(runs.reshape(*runs.shape[:2], -1))[..., self.cells]
        runs = jnp.sum(runs * self.cell_weights[None, None], axis=3)[:, self.times]
        return jnp.sum(runs * self.time_weights[None, :, :, None], axis=2)

    def select(self, columns: Any) -> "Regrid":
        return Regrid(
            self.times, self.time_weights, self.cells[columns], self.cell_weights[columns]
        )


class Base(eqx.Module):
    """The cheap emulator, which of the dear inputs it `takes`, and the way to the dear cells.

    Its own held-out runs were at `inputs`, where it had these `errors` and predicted this `std`.
    """

    emulator: AbstractEmulator
    takes: tuple[int, ...] = eqx.field(static=True)
    regrid: Regrid
    inputs: Float[Array, "runs d"]
    held_out: Float[Array, "n d"]
    errors: Float[Array, "n T *space"]
    std: Float[Array, "n T *space"]

    def learn(
        self, tuner: Tuner, design: Design, columns: np.ndarray, curves: tuple, y: Array
    ) -> tuple["BaseTrend", Array, Array]:
        """For some `columns`, on the scale that the `curves` give in turn.

        With the trend come each held-out run's path, and the base's variance there.
        """
        return _learn(
            dataclasses.replace(self, regrid=self.regrid.select(columns)), tuner, design, curves, y
        )


class BaseTrend(Trend):
    """The base's mean times a `factor`. Its inputs are an affine map of the modelled ones."""

    kriging: Kriging
    emulator: AbstractEmulator
    slopes: Float[Array, "used d"]
    offset: Float[Array, " d"]
    regrid: Regrid
    curves: tuple[scales.Scale | None, ...]
    factor: Float[Array, " S"]

    def arguments(self, x: Float[Array, "M used"]) -> Float[Array, "M d"]:
        return x @ self.slopes + self.offset[None]

    def carried(self, runs: Array) -> Float[Array, "M T S"]:
        runs = self.regrid(runs)
        for curve in self.curves:
            runs = scales.forward(curve, runs)
        return runs * self.factor[None, None]

    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        return self.carried(self.emulator.mean(self.arguments(x)))

    def variance(self, mean: Array, std: Array) -> Float[Array, "M T S"]:
        """Of the base's error, on the first scale, which is the one that errors are modelled on."""
        first = dataclasses.replace(self, curves=self.curves[:1])
        if self.curves[1] is not None:  # a factor on a curved scale is no factor on the outputs
            first = dataclasses.replace(first, factor=jnp.ones_like(self.factor))
        return (first.carried(mean + std) - first.carried(mean)) ** 2

    def disagreement(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        prediction = self.emulator.predict(self.arguments(x))
        return self.variance(prediction.mean, prediction.std)

    def select(self, columns: np.ndarray) -> "BaseTrend":
        curves = tuple(curve and curve.select(columns) for curve in self.curves)
        chosen = dict(regrid=self.regrid.select(columns), factor=self.factor[columns])
        return dataclasses.replace(self, curves=curves, **chosen)


def _inverse_of_modelling(design: Design) -> tuple[np.ndarray, Array]:
    """Slopes and offsets that give back the inputs. One that is not modelled was constant."""
    sources, inputs = np.array(design.sources), np.arange(len(design.constant))
    level = np.array([np.sum(sources[:k] == j) for k, j in enumerate(sources)])
    slopes = (sources[:, None] == inputs) * np.where(np.bincount(sources)[sources] > 1, level, 1.0)[
        :, None
    ]
    return slopes, jnp.where(np.isin(inputs, sources), 0, design.warp.low)


@quick_jit
def _learn(base: Base, tuner: Tuner, design: Design, curves: tuple, y: Array) -> tuple:
    slopes, offset = _inverse_of_modelling(design)
    takes = np.array(base.takes)
    kriging = tuner.plain()
    given = jnp.asarray(slopes[:, takes]), offset[takes], base.regrid, curves, jnp.ones(y.shape[2])
    trend, runs = BaseTrend(kriging, base.emulator, *given), tuner.folds.held_out
    prediction, x = base.emulator.predict(trend.arguments(tuner.x)), trend.arguments(tuner.x[runs])
    cheap = trend.carried(prediction.mean)

    # Generalised least squares, and the same without each run.
    projected = kriging.whitener - jnp.outer(
        kriging.mean_gain, kriging.mean_gain @ kriging.whitener
    )
    precision = projected.T @ projected
    pulls = krige(precision, cheap - cheap[:1])
    pairs = [(pulls, krige(precision, v - v[:1]), v - v[:1]) for v in (y, cheap)]
    whole = [jnp.sum(a * values, axis=(0, 1))[None] for a, _, values in pairs]
    own = [
        jnp.sum(a * b, axis=1)[runs] / positive(jnp.diag(precision))[runs, None]
        for a, b, _ in pairs
    ]
    ratio = lambda top, bottom: top / jnp.where(bottom > 1e-9 * whole[1], bottom, jnp.inf)
    factor, without = ratio(*whole), ratio(whole[0] - own[0], whole[1] - own[1])
    missed = cheap[runs] - krige(kriging.left_out(tuner.folds)[0], cheap)

    # At one of its own runs the base is exact, as it will not be elsewhere. There it is given the
    # error that it had with that run, or else the nearest, held out.
    span = positive(jnp.ptp(base.inputs, axis=0))[None, None]
    gaps = lambda others: jnp.abs((x[:, None] - others[None]) / span).max(axis=2)
    nested, nearest = gaps(base.inputs).min(axis=1) < _SAME_RUN, gaps(base.held_out).argmin(axis=1)
    nested, mean = nested.reshape(-1, *[1] * (base.std.ndim - 1)), prediction.mean[runs]
    trend = dataclasses.replace(trend, factor=factor[0])
    paths = (
        trend.carried(mean - nested * base.errors[nearest]) + (without - factor)[:, None] * missed
    )
    return (
        trend,
        paths,
        trend.variance(mean, jnp.where(nested, base.std[nearest], prediction.std[runs])),
    )
