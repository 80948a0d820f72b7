"""The emulator that `fit` returns."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, Int

from jaxmech import checks, dlm
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import varying
from jaxmech.checks import KeyLike
from jaxmech.data.fields import without_fill_values
from jaxmech.data.labels import Labels, describe_space
from jaxmech.data.runs import read_more_outputs
from jaxmech.data.sensors import read_places, require_near
from jaxmech.emulator import report, runs
from jaxmech.emulator.design import Design
from jaxmech.emulator.field import Field
from jaxmech.emulator.lags.space import interpolate
from jaxmech.emulator.predictor import Predictor, Sensors
from jaxmech.emulator.recipe import Learnt, Recipe
from jaxmech.emulator.study import Study
from jaxmech.surrogate import scales, scores
from jaxmech.surrogate.prediction import Prediction
from jaxmech.surrogate.readout import Readout
from jaxmech.surrogate.scores import Scores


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
    _y: Float[Array, "N T modelled"]  # in the order in which the runs are modelled
    _given_order: Int[Array, " N"]  # puts them in the order of `inputs`
    _rows: Int[Array, " N_and_one"]  # each input's row among those given, and then their count
    _dropped_cells: tuple[int, ...] = eqx.field(static=True)
    _coordinate_names: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def _field(self) -> Field:
        return self._learnt.field

    @property
    def _places(self) -> Float[Array, "S k"]:
        return self.coordinates

    @property
    def _place_names(self) -> tuple[str, ...] | None:
        return self._coordinate_names

    @property
    def _modelled(self) -> np.ndarray:
        return ~np.isin(np.arange(math.prod(self.space)), self._dropped_cells)

    @property
    def outputs(self) -> Float[Array, "N T *space"]:
        """The training outputs that were kept."""
        return self._shaped(self._read_out(self._y[self._given_order]))

    @property
    def columns(self) -> dlm.Columns:
        """The posterior of the column covariance, on the scale that the filter works in."""
        return self._learnt.lags.columns

    def __repr__(self) -> str:
        where = describe_space(self.labels, self.space)
        return report.describe(self._recipe, self._learnt, self._design, self.inputs, where)

    def under(self, forcing: Any) -> Any:
        """Only an emulator that was fitted with a `forcing` can take another."""
        raise ValueError(
            "This emulator was fitted with no forcing, so it cannot predict under one. Call "
            "fit(x, y, forcing=u) with the series that drove the runs."
        )

    def cross_validate(self, level: float = 0.95) -> Scores:
        """Scores of free-running predictions of the training runs, each left out with its twins.

        The hyperparameters, weights and intervals that serve a run come from the other folds. Of
        more than 100 runs, 100 are left out; the scores' `rows` say which.
        """
        truth, (mean, std, spread), rows = _left_out(self)
        prediction = self._prediction(mean, std, spread, self._field.errors.gains.dof)
        return scores.score(truth, prediction, _varying(self), rows, level)

    def score(self, x: Any, y: Any, level: float = 0.95) -> Scores:
        """Scores of free-running predictions of held-out runs. NaN in `y` is skipped."""
        x, y = self._read_runs(x, y)
        rows, y = np.arange(len(x)), without_fill_values(y, "y")
        if not checks.is_traced(x, y):
            rows = runs.scorable(y)
            x, y = (x, y) if len(rows) == len(x) else (x[rows], y[rows])
        return scores.score(y, self.predict(x), _varying(self), rows, level)

    def filtered(self) -> dlm.Filtered:
        """The lag model's forward filter, for `dlm.smooth`, `dlm.sample` and the rest of the core.

        It has one step for each episode of each time after the start. After `fit`, its data are
        centred and scaled, and are what any learnt dynamics leave.
        """
        return self._learnt.lags.model.filter(_lagged(self))

    def forecast_from_known_lags(self, x: Any, y: Any) -> Prediction:
        """The paper's one-step forecast: each time of new runs, given their true earlier times.

        It needs the simulator's own outputs `y`, so it says nothing of how good `predict` is.
        """
        x, y = self._read_runs(x, y)
        known = y.reshape(len(y), self.times, -1)[..., self._modelled]
        if not checks.is_traced(known) and not jnp.isfinite(known).all():
            raise ValueError("`y` holds NaN or inf, but every lag must be known. Drop those runs.")
        if not checks.is_traced(known):
            self._recipe.require_domain(known)
        return self._prediction(*_one_step(self, self._design.modelled(x), known))

    def waic(self, key: KeyLike, draws: int = 20) -> dlm.WAIC:
        """WAIC of the training data under the linear-lag model, with one term an episode."""
        return self._criteria(key, draws)[0]

    def predictive_loss(self) -> dlm.PredictiveLoss:
        """Gelfand and Ghosh's G, P and D for the training data under the linear-lag model."""
        return self._criteria(jax.random.key(0), 2)[1]

    def _criteria(self, key: Any, draws: int) -> tuple[dlm.WAIC, dlm.PredictiveLoss]:
        checks.require_key(key)
        if self._has_dynamics:
            raise ValueError(
                "WAIC and the predictive loss judge one step ahead under linear lags, but this "
                "emulator has learnt dynamics. Use `cross_validate`, or `regressors=Lags()`."
            )
        return _criteria(self, key, checks.require_count(draws, "draws", 2))

    @property
    def _has_dynamics(self) -> bool:
        return any(member.varies is not None for member in self._field.members)

    def update(self, x: Any, y: Any, *, trusted: Any = ()) -> "Emulator":
        """An emulator of these runs as well, which keeps the hyperparameters and the weights.

        `trusted` lists rows of `x` to keep even if their outputs look wild.
        """
        x, y = self._read_runs(x, y)
        design, old, given = self._design, len(self.inputs), self._rows[-1]
        trusted = [*range(old), *(old + row for row in runs.read_rows(trusted, len(x)))]
        rows = jnp.concatenate([self._rows[:-1], given + jnp.arange(len(x) + 1)])
        groups = jnp.append(self._learnt.groups[self._given_order], jnp.full(len(x), -1))
        x, y = jnp.concatenate([self.inputs, x]), jnp.concatenate([self.outputs, y])
        more = runs.tidy(x, y, design.names, trusted, like=(design.used, self._modelled), first=old)
        if checks.is_traced(x, y):
            more = more._replace(y=more.y[..., self._modelled], readout=self._readout)
        else:
            self._require_still_constant(more.x, y[more.rows])
        recipe = dataclasses.replace(self._recipe, lags=self._recipe.lags.for_runs(len(more.x)))
        recipe.require_domain(more.y)
        places = self.coordinates[self._modelled]
        study = Study.of(design.modelled(more.x), more.y, places, groups[more.rows])
        return dataclasses.replace(
            self,
            inputs=more.x,
            _design=Design.of(more.x, design.names, design.used, design.levels),
            _readout=more.readout,
            _recipe=recipe,
            _learnt=recipe.relearn(study, self._learnt),
            _y=study.y,
            _given_order=study.given_order,
            _rows=rows[np.append(more.rows, -1)],
        )

    def _require_still_constant(self, x: Array, y: Array) -> None:
        unused = np.setdiff1d(np.arange(x.shape[1]), self._design.used)
        cells = np.asarray(y).reshape(len(y), self.times, -1)[..., ~self._modelled]
        if np.ptp(np.asarray(x)[:, unused], axis=0).any() or (np.abs(cells - cells[:1]) > 0).any():
            raise ValueError(
                "The new runs in `x` and `y` vary an input or an output that was constant when "
                "this emulator was fitted, and so was left out of it. Call `fit` on all the runs."
            )

    def _at_cells(self, cells: np.ndarray) -> Sensors:
        weights, spread = jnp.ones((len(cells), 1)), jnp.zeros((self.times, len(cells)))
        return self._sensors(cells[:, None], weights, spread, self.coordinates[cells], cells)

    def at_coordinates(self, points: Any) -> Sensors:
        """The emulator at locations (n, k) that need not have been simulated."""
        kernel, width = self._learnt.lags.spatial, self.coordinates.shape[1]
        if kernel is None:
            raise ValueError(
                "This emulator has no spatial kernel, so it knows only its own cells. Fit it with "
                "a kernel for `columns`, such as `columns=Matern()`, or use `at_cells`."
            )
        places = read_places(points, "points", self._coordinate_names, width)
        points = places.points
        kernel.require_points(points, "points")
        require_near(places, self.coordinates, "points")
        outputs = self.outputs.reshape(len(self.inputs), self.times, -1)
        cells, weights, spread = _interpolate(kernel, self.coordinates, outputs, points)
        return self._sensors(cells, weights, spread.T, points, None)

    def _sensors(
        self, cells: Any, weights: Array, spread: Array, places: Array, own: Any
    ) -> Sensors:
        modelled, field = self._modelled, self._field
        whole = self._readout or Readout.of(modelled, np.zeros((self.times, len(modelled))))
        readout = whole.at(jnp.asarray(cells), weights, spread)
        if not isinstance(cells, Tracer):
            columns = np.maximum(np.cumsum(modelled) - 1, 0)[np.asarray(cells)]
            needed, among = np.unique(columns, return_inverse=True)
            field = field.select(needed, self._recipe.lags.episodes)
            readout = dataclasses.replace(
                readout, columns=jnp.asarray(among.reshape(columns.shape))
            )
        labels = self.labels and self.labels.at_cells(own)
        return Sensors(self._design, field, readout, (len(cells),), labels, places)

    def _read_runs(self, x: Any, y: Any) -> tuple[Array, Array]:
        inputs, shape = self._read_inputs(x), (self.times, *self.space)
        y, x = read_more_outputs(y, inputs, self.labels, shape), checks.gathered(inputs.x)
        return x, runs.checked_outputs(y, x, shape)


@quick_jit
def _varying(emulator: Emulator) -> Array:
    cells, readout = varying(emulator._y), emulator._readout
    return cells if readout is None else readout.linear(cells[None].astype(float))[0] > 0


@quick_jit
def _left_out(emulator: Emulator) -> tuple[Array, tuple, Array]:
    """The judged runs, the margins predicted for them, and their rows; all in the user's order."""
    validation, field = emulator._learnt.validation, emulator._field
    places = jnp.argsort(emulator._given_order)[validation.runs]
    order = jnp.argsort(places)
    truth, unit = emulator._y[validation.runs[order]], validation.unit[None, None]
    centre = scales.forward(field.scale, truth) - validation.errors[order] * unit
    margins = emulator._margins(centre, validation.std[order] * unit, field.errors.gains.dof)
    return emulator._shaped(emulator._read_out(truth)), margins, emulator._rows[places[order]]


@eqx.filter_jit
def _lagged(emulator: Emulator) -> Float[Array, "N T S"]:
    """What the lag model was filtered on."""
    field, x = emulator._field, emulator._design.modelled(emulator.inputs)
    return scales.forward(field.scale, emulator._y[emulator._given_order]) - field.trend(x)


@eqx.filter_jit
def _one_step(emulator: Emulator, x: Array, known: Array) -> tuple:
    field, lags = emulator._field, emulator._learnt.lags.model
    trend = field.trend(x)
    mean, std, dof = lags.forecast(_lagged(emulator), x, scales.forward(field.scale, known) - trend)
    centre = scales.within_bounds(field.scale, mean + trend)
    return *emulator._margins(centre, std, jnp.clip(dof, 3, 1e4)), dof


@eqx.filter_jit
def _criteria(emulator: Emulator, key: Array, draws: int) -> tuple[dlm.WAIC, dlm.PredictiveLoss]:
    return emulator._learnt.lags.model.criteria(key, _lagged(emulator), draws)


@eqx.filter_jit
def _interpolate(kernel: Any, coordinates: Array, outputs: Array, points: Array) -> tuple:
    usable = jnp.isfinite(outputs[0]).all(axis=0)
    return jax.lax.map(lambda at: interpolate(kernel, coordinates, usable, outputs, at), points)
