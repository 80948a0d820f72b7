"""Regressors of the user's own."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics.compiling import loop_jit
from jaxmech._numerics.units import positive
from jaxmech.emulator.models import base, regression
from jaxmech.gp.kriging import AbstractKriging, Kriging
from jaxmech.gp.tuning import Tuner

_SMALLEST_NOISE = 1e-9
_MARGIN = 1.0


class Regressors(base.Dynamics):
    """Regress each time's outputs on `function(lags, x, t)`, a JAX function that gives a vector.

    `lags` has shape `(order, *space)`, the latest first; `x` is one run's inputs, and `t` counts
    the time being predicted from 1. The coefficients are shared by all runs and times.
    """

    takes_any_scale: ClassVar[bool] = False
    function: Callable | None
    order: int = eqx.field(static=True)
    space: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(self, function: Callable, order: int = 1):
        if not callable(function):
            raise TypeError(
                "`function` must be a JAX function of (lags, x, t) that returns a vector of "
                f"regressors, but is a {type(function).__name__}."
            )
        self.function = function
        self.order = checks.require_count(order, "order")
        self.space = None

    def __repr__(self) -> str:
        return f"Regressors({getattr(self.function, '__name__', 'function')}, {self.order})"

    def on(self, space: tuple[int, ...]) -> "Regressors":
        """These regressors, for outputs of a given shape."""
        assert self.function is not None
        shaped = Regressors(self.function, self.order)
        object.__setattr__(shaped, "space", space)
        return shaped

    def row(self, lags: Float[Array, "order S"], x: Array, time: Any) -> Float[Array, " p"]:
        assert self.function is not None and self.space is not None
        row = self.function(lags.reshape(self.order, *self.space), x, time)
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in jax.tree.leaves(row)])

    def learn(
        self,
        tuner: Tuner,
        y: Float[Array, "N T S"],
        tuned: base.Trend | None = None,
        varying_start: bool = True,
    ) -> tuple["CustomTrend", Float[Array, "n T S"]]:
        assert tuned is None or isinstance(tuned, CustomTrend)
        start = base.start_kriging(tuner, y, tuned and tuned.start, varying_start)
        return _learn(self, tuner, y, design_matrix(self, tuner.x, y), start)


class CustomTrend(base.Trend):
    """The posterior mean of a regression on the user's regressors."""

    kriging: Kriging
    regressors: Regressors
    coefficients: Float[Array, "p k"]
    start: base.Start
    bounds: Float[Array, "2 k"]
    columns: Array
    times: int = eqx.field(static=True)

    def run(self, coefficients: Array, x: Array, start: Array) -> Float[Array, "T S"]:
        def advance(lags: Array, time: Array) -> Array:
            return self.regressors.row(lags, x, time) @ coefficients

        states = base.roll_out(advance, start, self.bounds, self.times, self.regressors.order)
        return states[:, self.columns]

    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        return jax.vmap(self.run, in_axes=(None, 0, 0))(self.coefficients, x, self.start(x))

    def select(self, columns: np.ndarray) -> "CustomTrend":
        return eqx.tree_at(lambda trend: trend.columns, self, self.columns[columns])


@loop_jit
def design_matrix(regressors: Regressors, x: Array, y: Array) -> Float[Array, "N steps p"]:
    over_times = jax.vmap(regressors.row, in_axes=(0, None, 0))
    lags, times = base.lagged(y, regressors.order), jnp.arange(1, y.shape[1])
    return jax.vmap(over_times, in_axes=(0, 0, None))(lags, x, times)


@loop_jit
def _learn(
    regressors: Regressors, tuner: Tuner, y: Array, F: Array, start: AbstractKriging
) -> tuple[CustomTrend, Array]:
    F_scale, y_scale = (positive(jnp.sqrt(jnp.mean(a**2, axis=(0, 1)))) for a in (F, y))
    F, responses = F.reshape(-1, len(F_scale)) / F_scale[None], y[:, 1:] / y_scale[None, None]
    flat = responses.reshape(len(F), -1)

    def with_noise(noise: Any) -> regression.Rows:
        return lambda numbers: (F[numbers], jnp.full(len(numbers), noise))

    # A nearly unshrunk fit shows how large the noise is beside the coefficients.
    rough = regression.regress(with_noise(1e-6), responses).mean
    rows = with_noise(
        _SMALLEST_NOISE + jnp.mean((flat - F @ rough) ** 2) / positive(jnp.mean(rough**2))
    )
    mean, without = regression.regress(rows, responses)
    units = y_scale[None] / F_scale[:, None]
    trend = CustomTrend(
        tuner.plain(),
        regressors,
        mean * units,
        base.Start(start, y[:, 0]),
        base.state_bounds(y, _MARGIN),
        jnp.arange(y.shape[2]),
        y.shape[1],
    )

    def left_out(run: Array, first: Array) -> Array:
        return trend.run(without(run) * units, tuner.x[run], first)

    held_out = tuner.folds.held_out, trend.start.left_out(tuner.folds)
    return trend, jax.lax.map(lambda arguments: left_out(*arguments), held_out)
