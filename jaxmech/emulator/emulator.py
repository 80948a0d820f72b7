"""The emulator that `fit` returns."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech import checks, dlm
from jaxmech.data.labels import Labels
from jaxmech.data.tables import as_inputs
from jaxmech.emulator import learning, runs
from jaxmech.emulator.design import Design
from jaxmech.emulator.field import Field
from jaxmech.emulator.lags.space import interpolate
from jaxmech.emulator.learning import Learnt, Recipe
from jaxmech.emulator.predictor import Predictor, Sensors
from jaxmech.emulator.readout import Readout
from jaxmech.emulator.results import report, scores
from jaxmech.emulator.results.prediction import Prediction
from jaxmech.emulator.results.scores import Scores
from jaxmech.emulator.scaling import lively


class Emulator(Predictor):
    """A Bayesian emulator of a simulator's whole output. `jaxmech.fit` makes one.

    `inputs` (N, d) are the training inputs that were kept, `space` is the shape of one time's
    output, and `coordinates` (S, k) are its cells' places.
    """

    inputs: Float[Array, "N d"]
    coordinates: Float[Array, "S k"]
    labels: Labels | None
    space: tuple[int, ...] = eqx.field(static=True)
    _design: Design
    _readout: Readout | None
    _recipe: Recipe
    _learnt: Learnt
    _y: Array | None  # the modelled columns; None where they are the field's remainder
    _dropped_cells: tuple[int, ...] = eqx.field(static=True)

    @property
    def _field(self) -> Field:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._learnt.field

    @property
    def _data(self) -> Array:
        return self._field.remainder if self._y is None else self._y

    @property
    def _modelled(self) -> np.ndarray:
        return ~np.isin(np.arange(math.prod(self.space)), self._dropped_cells)

    @property
    def outputs(self) -> Float[Array, "N T *space"]:
        """The training outputs that were kept."""
        return self._shaped(self._data if self._readout is None else self._readout.mean(self._data))

    @property
    def columns(self) -> dlm.Columns:
        """The posterior of the column covariance, on the scale that the filter works in."""
        return self._learnt.columns

    def __repr__(self) -> str:
        return report.describe(self._recipe, self._learnt, self._design, self.inputs, self.space)

    def cross_validate(self, level: float = 0.95) -> Scores:
        """Scores of free-running predictions of the training runs, each left out in turn.

        Hyperparameters are not learnt again. Of more than 100 runs, 100 are left out.
        """
        model = self._field.errors
        errors, std = (
            self._whole(part * model.unit[None, None])
            for part in (model.left_out, self._learnt.left_out_std)
        )
        return scores.score(errors, std, model.gains.dof, self._lively(), level)

    def score(self, x: Any, y: Any, level: float = 0.95) -> Scores:
        """Scores of free-running predictions of held-out runs. NaN in `y` is skipped."""
        x, y = self._read_runs(x, y)
        if not checks.is_traced(x, y):
            usable = np.isfinite(np.asarray(y)).reshape(len(y), -1).any(axis=1)
            if not usable.any():
                raise ValueError("`y` holds no finite value. Give runs that did not fail.")
            if not usable.all():
                checks.warn(f"Dropped the failed runs {np.flatnonzero(~usable).tolist()} of `y`.")
                x, y = x[usable], y[usable]
        prediction, shape = self.predict(x), (len(y), self.times, -1)
        errors, std = (y - prediction.mean).reshape(shape), prediction.std.reshape(shape)
        return scores.score(errors, std, prediction.dof, self._lively(), level)

    def forecast_from_known_lags(self, x: Any, y: Any) -> Prediction:
        """The paper's one-step forecast: each time of new runs, given their true earlier times.

        It needs the simulator's own outputs `y`, so it says nothing of how good `predict` is.
        """
        x, y = self._read_runs(x, y)
        known = y.reshape(len(y), self.times, -1)[..., self._modelled]
        if not checks.is_traced(known) and not jnp.isfinite(known).all():
            raise ValueError("`y` holds NaN or inf, but every lag must be known. Drop those runs.")
        mean, std, dof = _forecast(self._learnt, self._design.modelled(x), known)
        if self._readout is not None:
            mean, std = self._readout.mean(mean), self._readout.std(std)
        return Prediction(self._shaped(mean), self._shaped(std), dof, self.labels)

    def waic(self, key: PRNGKeyArray, draws: int = 20) -> dlm.WAIC:
        """WAIC of the training data under the linear-lag model, with one term an episode."""
        return self._criteria(key, draws)[0]

    def predictive_loss(self) -> dlm.PredictiveLoss:
        """Gelfand and Ghosh's G, P and D for the training data under the linear-lag model."""
        return self._criteria(jax.random.key(0), 2)[1]

    def _criteria(self, key: PRNGKeyArray, draws: int) -> tuple[dlm.WAIC, dlm.PredictiveLoss]:
        if self._field.members:
            raise ValueError(
                "WAIC and the predictive loss judge one step ahead under linear lags, but this "
                "emulator has learnt dynamics. Use `cross_validate`, or `regressors=Lags()`."
            )
        return _criteria(self._learnt, key, checks.require_count(draws, "draws", 2))

    def update(self, x: Any, y: Any) -> "Emulator":
        """An emulator of these runs as well, which keeps the hyperparameters and the weights."""
        x, y = self._read_runs(x, y)
        design = self._design
        x, y = jnp.concatenate([self.inputs, x]), jnp.concatenate([self.outputs, y])
        more = runs.tidy(x, y, design.names, like=(design.used, self._modelled))
        if checks.is_traced(x, y):
            more = more._replace(y=more.y[..., self._modelled], readout=self._readout)
        else:
            self._require_still_constant(more.x, y)
        recipe = dataclasses.replace(self._recipe, lags=self._recipe.lags.for_runs(len(more.x)))
        places = self.coordinates[self._modelled]
        learnt = learning.relearn(recipe, self._learnt, design.modelled(more.x), more.y, places)
        return dataclasses.replace(
            self,
            inputs=more.x,
            _design=Design.of(more.x, design.names, design.used),
            _readout=more.readout,
            _recipe=recipe,
            _learnt=learnt,
            _y=more.y if learnt.field.members else None,
        )

    def _require_still_constant(self, x: Array, y: Array) -> None:
        unused = np.setdiff1d(np.arange(x.shape[1]), self._design.used)
        cells = np.asarray(y).reshape(len(y), self.times, -1)[..., ~self._modelled]
        if np.ptp(np.asarray(x)[:, unused], axis=0).any() or (np.abs(cells - cells[:1]) > 0).any():
            raise ValueError(
                "The new runs in `x` and `y` vary an input or an output that was constant when "
                "this emulator was fitted, and so was left out of it. Call `fit` on all the runs."
            )

    def at_cells(self, cells: Any) -> Sensors:
        """The emulator at some cells only, given as indices into the flattened field."""
        cells, total = np.asarray(cells), math.prod(self.space)
        if cells.ndim != 1 or cells.dtype.kind not in "iu" or not cells.size:
            raise ValueError(
                f"`cells` must be a vector of whole numbers, but has shape {cells.shape} and type "
                f"{cells.dtype}. Use np.ravel_multi_index or np.flatnonzero to make one."
            )
        if cells.min() < 0 or cells.max() >= total:
            raise ValueError(f"`cells` must lie in 0..{total - 1}, the cells of {self.space}.")
        spread = jnp.zeros((self.times, len(cells)))
        return self._sensors(cells[:, None], jnp.ones((len(cells), 1)), spread)

    def at_coordinates(self, points: Any) -> Sensors:
        """The emulator at locations (n, k) that need not have been simulated."""
        kernel, width = self._learnt.spatial, self.coordinates.shape[1]
        if kernel is None:
            raise ValueError(
                "This emulator has no spatial kernel, so it knows only its own cells. Fit it with "
                "a kernel for `columns`, such as `columns=Matern()`, or use `at_cells`."
            )
        points = as_inputs(points, "points", None, width)
        kernel.require_points(points, "points")
        outputs = self.outputs.reshape(len(self.inputs), self.times, -1)
        cells, weights, spread = _interpolate(kernel, self.coordinates, outputs, points)
        return self._sensors(cells, weights, spread.T)

    def _sensors(self, cells: Any, weights: Array, spread: Array) -> Sensors:
        modelled, field = self._modelled, self._field
        whole = self._readout or Readout.of(modelled, np.zeros((self.times, len(modelled))))
        readout = whole.at(jnp.asarray(cells), weights, spread)
        if not isinstance(cells, Tracer):
            columns = np.maximum(np.cumsum(modelled) - 1, 0)[np.asarray(cells)]
            needed, places = np.unique(columns, return_inverse=True)
            field = field.select(needed, self._recipe.lags.episodes)
            readout = dataclasses.replace(
                readout, columns=jnp.asarray(places.reshape(columns.shape))
            )
        return Sensors(self._design, field, readout, (len(cells),))

    def _read_runs(self, x: Any, y: Any) -> tuple[Array, Array]:
        x = checks.gathered(self._design.read(x))
        if self.labels is not None and hasattr(y, "dims"):
            y = self.labels.align(y, "y", leading=max(y.ndim - len(self.labels.dims), 0))
        return x, runs.read_outputs(y, x, (self.times, *self.space))

    def _whole(self, values: Array) -> Array:
        return values if self._readout is None else self._readout.linear(values)

    def _lively(self) -> Array:
        return self._whole(lively(self._data, self._field.errors.unit)[None].astype(float))[0] > 0


@eqx.filter_jit
def _forecast(learnt: Learnt, x: Array, known: Array) -> tuple[Array, Array, Array]:
    trend = learnt.field.trend(x)[0]
    mean, std, dof = learnt.lags.forecast(learnt.field.remainder, x, known - trend)
    return mean + trend, std, dof


@eqx.filter_jit
def _criteria(learnt: Learnt, key: Array, draws: int) -> tuple[dlm.WAIC, dlm.PredictiveLoss]:
    return learnt.lags.criteria(key, learnt.field.remainder, draws)


@eqx.filter_jit
def _interpolate(kernel: Any, coordinates: Array, outputs: Array, points: Array) -> tuple:
    usable = jnp.isfinite(outputs[0]).all(axis=0)
    return jax.lax.map(lambda at: interpolate(kernel, coordinates, usable, outputs, at), points)
