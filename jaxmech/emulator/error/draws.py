"""Coherent draws of the emulator's error."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmech import dlm
from jaxmech._numerics import linalg
from jaxmech.emulator.error.model import MOST_DOF, ErrorModel, Forecast
from jaxmech.emulator.lags.model import LagModel
from jaxmech.emulator.lags.paths import LagPaths

# From a key and a count of further normals to errors (M, T, S) and those normals, with equal tails.
Draw = Callable[[PRNGKeyArray, int], tuple[Array, Array]]


class ErrorDraws(eqx.Module):
    """How errors are drawn."""

    @abc.abstractmethod
    def at(self, x: Array, rows: Float[Array, "M M"], model: Any, forecast: Forecast) -> Draw:
        """What draws the errors at `x`, whose correlation has the factor `rows`."""

    @abc.abstractmethod
    def select(self, columns: np.ndarray) -> "ErrorDraws": ...

    @property
    def working_space(self) -> int:
        """How many numbers one draw holds beside its result."""
        return 0


class BlendedDraws(ErrorDraws):
    """The error model's own sources, and lag paths with Theta and Sigma at their means.

    Outputs of one time have no lags.
    """

    paths: LagPaths | None

    def at(
        self, x: Array, rows: Float[Array, "M M"], model: ErrorModel, forecast: Forecast
    ) -> Draw:
        def draw(key: PRNGKeyArray, further: int) -> tuple[Array, Array]:
            lags = 0 if self.paths is None else self.paths.normals
            sizes = [lags, model.smooth_normals(forecast), MOST_DOF, further]
            # One call for all the normals, since each call is slow to compile.
            own = 0 if model.noise is None else model.noise.normals
            normals = jax.random.normal(key, (len(x), sum(sizes) + own))
            shared, own = jnp.split(normals, [sum(sizes)], 1)
            rough, smooth, tails, more = jax.lax.split(rows @ shared, sizes, axis=1)
            errors = model.sample(
                smooth, jnp.zeros(()) if self.paths is None else self.paths.sample(rough), forecast
            )
            if model.noise is not None:
                errors += model.noise.sample(own, forecast.mean)
            tails = model.tails(tails)
            return tails[:, None, None] * errors, tails[:, None] * more

        return draw

    def select(self, columns: np.ndarray) -> "BlendedDraws":
        return BlendedDraws(self.paths and self.paths.select(columns))


class PosteriorDraws(ErrorDraws):
    """The paper's: each path has its own draw of Theta and Sigma, by forward filtering and backward
    sampling.

    A new run departs from the kriged runs by d_t = [d_(t-1), ...] Theta_t + e_t, where e_t has the
    row covariance that kriging leaves and the column covariance Sigma.
    """

    lags: LagModel
    y: Float[Array, "N T S"]
    paths: LagPaths
    columns: Int[Array, " chosen"]

    @property
    def working_space(self) -> int:
        episodes, order = self.lags.settings.episodes, self.lags.settings.lags.order
        rows = 4 * order * episodes.columns + episodes.rows
        return episodes.count * self.y.shape[1] * rows * episodes.columns

    def at(
        self, x: Array, rows: Float[Array, "M M"], model: ErrorModel, forecast: Forecast
    ) -> Draw:
        lags, filtered = self.lags, self.lags.filter(self.y)
        known = lags.known_start(self.y)[lags.settings.episodes.block_columns]
        unweighted = 1 - lags.kriging.weights(x).sum(axis=1)
        start = unweighted[:, None, None] * known[None]
        drift = unweighted[:, None, None] * self.paths.drift(known)[None]
        shocks = jnp.sqrt(forecast.row_variance)[:, None]

        def draw(key: PRNGKeyArray, further: int) -> tuple[Array, Array]:
            state_key, path_key = jax.random.split(key)
            drawn = dlm.sample(state_key, filtered, 1)
            factor = linalg.cholesky(lags.settings.amplitude * drawn.column_cov[0])
            normals = rows @ jax.random.normal(path_key, (len(x), self.paths.normals + further))
            normals, more = jnp.split(normals, [self.paths.normals], axis=1)
            paths = self.paths.given(
                lags.by_block(drawn.states[0]), factor, start, shocks * normals
            )
            return (paths - drift)[..., self.columns], more

        return draw

    def select(self, columns: np.ndarray) -> "PosteriorDraws":
        return PosteriorDraws(self.lags, self.y, self.paths, self.columns[columns])
