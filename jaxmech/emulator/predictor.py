"""Predictions and draws in bounded memory, on one device or over a mesh."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmech import checks
from jaxmech._numerics.batches import in_batches
from jaxmech._numerics.compiling import loop_jit, quick_jit
from jaxmech._numerics.units import varying
from jaxmech.checks import KeyLike
from jaxmech.data.axes import Axis
from jaxmech.data.fields import without_fill_values
from jaxmech.data.forcing import Forcing, read_forcing, require_values, scenario_times
from jaxmech.data.inputs import Levels, NamedInputs
from jaxmech.data.labelled import renamed
from jaxmech.data.labels import Labels, part_named
from jaxmech.data.runs import read_more_outputs
from jaxmech.emulator.design import Design
from jaxmech.emulator.error.support import Support
from jaxmech.emulator.error.validation import Validation
from jaxmech.emulator.field import Field, Scenario
from jaxmech.emulator.reading import checked_outputs, scorable
from jaxmech.simulators.compiled import run_sharding
from jaxmech.surrogate import scales, scores
from jaxmech.surrogate.base import AbstractEmulator, read_cells
from jaxmech.surrogate.prediction import Curve, Prediction
from jaxmech.surrogate.readout import Readout
from jaxmech.surrogate.scales import Scale
from jaxmech.surrogate.scores import Scores

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

_NUMBERS_AT_ONCE = 10_000_000
_STRONGER = 0.25  # ranges beyond the runs' series, from which there is a warning


class Forced(eqx.Module):
    """The `series` that an emulator predicts under, which is None until `under` is called.

    A field that knows only the one series of its runs has a `response` beside it, for the others.
    """

    series: Float[Array, "T k"] | None
    response: Field | None
    known: Bool[Array, " trained"]  # the times at which the runs had outputs
    time: Axis | None
    channels: tuple[str, ...] | None = eqx.field(static=True)


class Predictor(AbstractEmulator):
    """What an emulator and a set of its sensors have in common.

    Inputs `x` have shape (M, d), or are a frame or dict matched by name; a vector counts as M = 1.
    Rows that are sharded over a mesh give results sharded alike.
    """

    _design: AbstractVar[Design]
    _field: AbstractVar[Field]
    _readout: AbstractVar[Readout | None]
    _forced: AbstractVar[Forced | None]
    _validation: AbstractVar[Validation | None]

    @property
    def _series(self) -> Float[Array, "T k"] | None:
        """None for the runs' own."""
        forced = self._forced
        if forced is not None and forced.series is None and forced.response is None:
            raise ValueError(
                "This emulator's runs had different forcings, so it needs one to predict. Use "
                "emulator.under(forcing) in its place."
            )
        return forced and forced.series

    @property
    def _model(self) -> Field | Scenario:
        series, forced = self._series, self._forced
        if forced is None or series is None:
            return self._field
        if forced.response is None:
            return self._field.under(series)
        return Scenario(self._field, forced.response, series, forced.known)

    @property
    def times(self) -> int:
        """The number of stored times, the initial state included."""
        return self._field.errors.times if self._series is None else self._series.shape[-2]

    @property
    def input_names(self) -> tuple[str, ...] | None:  # pyright: ignore
        """The names of the inputs, if the training inputs had any."""
        return self._design.names

    @property
    def _extent(self) -> Any:
        return self._design.extent

    @property
    def _levels(self) -> Levels | None:
        return self._design.levels

    def __getitem__(self, name: str) -> "Sensors":
        """The emulator of one variable, in its own shape."""
        part = part_named(self.labels, self.space, name)
        sensors = self._at_cells(part.cells.ravel())
        return dataclasses.replace(sensors, space=part.cells.shape, labels=part.labels)

    def mean(self, x: Any) -> Float[Array, "M T *space"]:
        """The predictive mean alone, which is the cheapest call. It never warns."""
        return self._over_inputs(_mean, self._read(x, arrays=1).x)

    def predict(self, x: Any) -> Prediction:
        """The outputs at new inputs, run free from the inputs alone."""
        given = self._read(x, arrays=3)
        margins, far = self._over_inputs(_moments, given.x)
        self._warn_if_far(given.x, far)
        return self._prediction(margins, self._model.errors.dof, given.runs)

    def sample(
        self, key: KeyLike, x: Any, n: Any, *, mesh: Mesh | None = None
    ) -> Float[Array, "n M T *space"]:
        """`n` draws of the whole output, coherent in time, in space and across the inputs.

        With a `mesh`, its devices share the draws. Under a forcing each row of `x` has its own
        error, so that one draw at each of a posterior's holds all of it.
        """
        checks.require_key(key)
        n = checks.require_count(n, "n")
        x = self._read(x, arrays=n + 8).x
        if self._forced is None:
            checks.require_memory(32 * len(x) ** 2, "A joint draw at all of `x`", "Split up `x`.")
        x = checks.gathered(x)  # every draw needs all the inputs
        if mesh is not None and n % mesh.size:
            raise ValueError(
                f"`n` is {n}, which the {mesh.size} devices of `mesh` cannot share evenly. Use a "
                f"multiple of {mesh.size}."
            )
        devices = None if mesh is None else Mesh(mesh.devices.reshape(-1), ("draws",))
        draws, far = _sample(self._for_draws(), key, x, n, devices)
        self._warn_if_far(x, far)
        return draws

    def uncertainty(self, x: Any) -> Float[Array, " M"]:
        """The predictive variance at each input, averaged over times and locations."""
        return self._over_inputs(_uncertainty, self._read_inputs(x).x)

    def error_correlation(self, a: Any, b: Any) -> Float[Array, "M L"]:
        """The correlation between the emulator's errors at the inputs `a` and the inputs `b`."""
        return _correlation(self._bare(), self._read_inputs(a, "a").x, self._read_inputs(b, "b").x)

    def outside(self, x: Any) -> Bool[Array, " M"]:
        """Whether each input is far outside the design: by half its range or more."""
        return _outside(self._design, self._read_inputs(x).x)

    def _warn_if_far(self, x: Float[Array, "M d"], far: Bool[Array, "M d"]) -> None:
        if checks.is_traced(far) or not far.is_fully_addressable:
            return
        rows, columns = np.nonzero(np.asarray(far))
        if len(rows):
            which = self.input_names[columns[0]] if self.input_names else f"input {columns[0]}"
            checks.warn(
                f"{len(set(rows))} of the {len(x)} rows of `x` lie far outside the design, first "
                f"row {rows[0]} with {which} = {np.asarray(x)[rows[0], columns[0]]:.4g}. Their "
                "intervals are widened, but only more runs there can make them trustworthy."
            )

    def under(self, forcing: Any) -> Any:
        """The emulator of runs under a new series, (T, k), of any length and with the runs' step.

        They start as the training runs did, so a projection's series must include the past.
        """
        read, labels = self._read_forcing(forcing)
        if len(read.values) != 1:
            raise ValueError(
                f"`forcing` holds {len(read.values)} series, but `under` takes one, (times, "
                "channels). Loop over them, or use jax.vmap."
            )
        return self._under(read.values[0], labels)

    def _under(self, series: Array, labels: Labels | None) -> Any:
        assert self._forced is not None
        forced = dataclasses.replace(self._forced, series=series)
        return dataclasses.replace(self, _forced=forced, labels=labels)

    def _read_forcing(self, forcing: Any, run: str = "run") -> tuple[Forcing, Labels | None]:
        """New series, and the labels of the outputs under them."""
        forced, labels = self._forced, self.labels
        if forced is None:
            raise ValueError(
                "This emulator was fitted with no forcing, so it cannot predict under one. Call "
                "fit(x, y, forcing=u) with the series that drove the runs."
            )
        errors: Any = (forced.response or self._field).errors
        read = read_forcing(forcing, "time" if forced.time is None else forced.time.name, run)
        read = read.by_channel(forced.channels, errors.series.shape[-1])
        time = scenario_times(read.time, read.values.shape[1], forced.time)
        _warn_if_unsupported(errors.support, require_values(read.values), forced.channels)
        if labels is not None and time is not None:
            time = dataclasses.replace(renamed(time, labels.time.name), attrs=labels.time.attrs)
            extras = tuple(extra for extra in labels.extras if time.name not in extra.dims)
            labels = dataclasses.replace(labels, axes=(time, *labels.axes[1:]), extras=extras)
        return read, labels

    def _read_runs(self, x: Any, y: Any, forcing: Any) -> tuple[Array, Array, Any, "Predictor"]:
        """More runs, any series that they come with, and the emulator under the first of those."""
        inputs, series, emulator = self._read_inputs(x), None, self
        if forcing is not None:
            read, labels = self._read_forcing(forcing, inputs.runs.name if inputs.runs else "run")
            series = read.for_runs(inputs).values
            emulator = self._under(series[0], labels)
        x, shape = checks.gathered(inputs.x), emulator._shape
        y = checked_outputs(read_more_outputs(y, inputs, emulator.labels, shape), x, shape)
        return x, y, series, emulator

    def cross_validate(self, level: float = 0.95) -> Scores:
        """Scores of free-running predictions of the training runs, each left out with its near-duplicates.

        The hyperparameters, weights and intervals that serve a run come from the other folds. Of
        more than 100 runs, 100 are left out; the scores' `rows` say which. A run is left out with
        its series; if the runs have a few series between them, only their later times count.
        """
        rows, truth, margins, varies = _left_out(self._bare(), self._validated)
        prediction = self._prediction(margins, self._field.errors.dof)
        return scores.score(truth, prediction, varies, rows, level)

    def score(self, x: Any, y: Any, level: float = 0.95, *, forcing: Any = None) -> Scores:
        """Scores of free-running predictions of held-out runs. NaN in `y` is skipped.

        They ran under this emulator's series, if it has one, or under their own `forcing`.
        """
        x, y, series, emulator = self._read_runs(x, y, forcing)
        rows, y = np.arange(len(x)), without_fill_values(y, "y")
        if not checks.is_traced(x, y):
            rows = scorable(y)
            x, y = (x, y) if len(rows) == len(x) else (x[rows], y[rows])
        if series is None or len(series) == 1:
            prediction = emulator.predict(x)
        else:
            margins, far = _under_each(emulator._bare(), x, series[rows])
            self._warn_if_far(x, far)
            prediction = emulator._prediction(margins, emulator._model.errors.dof)
        return scores.score(
            y, prediction, _varying(emulator._bare(), self._validated.y), rows, level
        )

    @property
    def _validated(self) -> Validation:
        if self._validation is None:
            raise ValueError("These sensors hold no runs. Make them again from their emulator.")
        return self._validation

    def _bare(self, field: Field | None = None) -> "Sensors":
        """Without what a prediction does not need, so that other fits reuse its programs."""
        forced = self._forced and dataclasses.replace(self._forced, time=None)
        return Sensors(
            self._design, field or self._field, self._readout, self.space, None, None, forced
        )

    def _for_draws(self) -> "Sensors":
        return self._bare()

    def _read(self, x: Any, arrays: int) -> NamedInputs:
        given = self._read_inputs(x)
        x = given.x
        checks.require_memory(
            8 * arrays * len(x) * self.times * math.prod(self.space),
            f"The result for the {len(x):,} rows of `x`",
            "Ask for fewer rows or draws at a time, or for fewer locations with `at_cells`.",
        )
        return given

    def _over_inputs(self, function: Callable, x: Array) -> Any:
        return _over_inputs(function, self._bare(), x, self._batch(), run_sharding(x))

    @property
    def _scale(self) -> Scale | None:
        """The scale of each output that is asked for."""
        scale, readout = self._field.scale, self._readout
        return scale if scale is None or readout is None else scale.select(readout.main_columns)

    def _read_out(self, mean: Float[Array, "M T S"]) -> Float[Array, "M T n"]:
        """From the modelled columns to the outputs, in the user's units."""
        readout, scale = self._readout, self._scale
        if readout is None:
            return mean
        mean = readout.mean(mean)
        if scale is None or readout.columns.shape[1] == 1:
            return mean
        # Kriging between cells has negative weights, which can carry it across a bound.
        return jnp.where(readout.weights.any(axis=1)[None, None], scale.confine(mean), mean)

    def _between(self, mean: Float[Array, "M T n"]) -> Array:
        """The sd of interpolating between cells, on the modelled scale."""
        assert self._readout is not None
        spread, scale = self._readout.spread[None], self._scale
        return spread if scale is None else scale.forward(mean + spread) - scale.forward(mean)

    def _margins(
        self, centre: Array, spread: Array, dof: Array
    ) -> tuple[Array, Array, Array | None]:
        """From the modelled columns and scale to the mean, the sd, and the sd on a curved scale."""
        mean, scale = self._read_out(scales.inverse(self._field.scale, centre)), self._scale
        if self._readout is not None:
            spread = self._readout.std(spread, self._between(mean))
        if scale is None:
            return self._shaped(mean), self._shaped(spread), None
        std = Curve(scale, spread).std(mean, dof) + 0 * mean
        return self._shaped(mean), self._shaped(std), spread

    def _prediction(self, margins: tuple, dof: Array, runs: Axis | None = None) -> Prediction:
        (mean, std, spread), scale = margins, self._scale
        curve = None if scale is None or spread is None else Curve(scale, spread)
        return Prediction(mean, std, dof, self.labels, curve, runs)

    def at_cells(self, cells: Any) -> "Sensors":
        """The emulator at some cells only, given as indices into the flattened field."""
        return self._at_cells(read_cells(cells, self.space))

    def _at_cells(self, cells: np.ndarray) -> "Sensors":
        readout, labels = (
            self._whole_readout.rows(cells),
            self.labels and self.labels.at_cells(cells),
        )
        return self._sensors(readout, self._places[cells], labels)

    @property
    def _whole_readout(self) -> Readout:
        cells = math.prod(self.space)
        return self._readout or Readout.of(np.ones(cells, bool), jnp.zeros((1, cells)))

    def _sensors(self, readout: Readout, places: Array, labels: Labels | None) -> "Sensors":
        parts = self._design, self._for_draws()._field, readout, (len(places),), labels, places
        return Sensors(*parts, self._forced, self._validation)

    def _shaped(self, flat: Float[Array, "M T S"]) -> Float[Array, "M T *space"]:
        return flat.reshape(*flat.shape[:2], *self.space)

    def _batch(self, inputs: int = 1) -> int:
        field, times = self._field, self.times
        runs, columns = field.row_variance.runs, field.errors.profile.shape[-1]
        columns = columns if self._forced is None else 12 * columns + 200
        read = 0 if self._readout is None else self._readout.columns.size
        # A flow map's basis is the widest thing that a small field computes for each input.
        return max(
            _NUMBERS_AT_ONCE // (inputs * (times * max(columns, read) + 40 * runs + 2000)), 1
        )


class Sensors(Predictor):
    """An emulator cut down to some locations, at a cost in proportion to them."""

    _design: Design
    _field: Field
    _readout: Readout | None
    space: tuple[int, ...] = eqx.field(static=True)
    labels: Labels | None
    _coordinates: Float[Array, "n k"] | None
    _forced: Forced | None = None
    _validation: Validation | None = None

    @property
    def _places(self) -> Float[Array, "S k"]:
        return super()._places if self._coordinates is None else self._coordinates

    def _of_columns(self, needed: np.ndarray, columns: np.ndarray) -> "Sensors":
        """With only the `needed` modelled columns, of which the readout takes these `columns`."""
        forced, readout = (
            self._forced,
            dataclasses.replace(self._whole_readout, columns=jnp.asarray(columns)),
        )
        if forced is not None and forced.response is not None:
            forced = dataclasses.replace(forced, response=forced.response.select(needed))
        parts = dict(_field=self._field.select(needed), _validation=self._validated.select(needed))
        return dataclasses.replace(self, _readout=readout, _forced=forced, **parts)

    def __repr__(self) -> str:
        times = "" if self._forced else f", {self.times} times"
        return f"Sensors({math.prod(self.space)} locations{times})"


def _sharded(function: Callable, sharding: NamedSharding | None) -> Callable:
    if sharding is None:
        return function
    mesh, spec = sharding.mesh, sharding.spec
    return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)


@eqx.filter_jit
def _over_inputs(
    function: Callable, predictor: Predictor, x: Array, size: int, sharding: NamedSharding | None
) -> Any:
    def local(rows: Array) -> Any:
        return in_batches(lambda batch: function(predictor, batch), rows, size)

    return _sharded(local, sharding)(x)


def _inputs(predictor: Predictor, x: Array) -> tuple[Array, Array]:
    return predictor._design.modelled(x), predictor._design.beyond(x).max(axis=1)


def _mean(predictor: Predictor, x: Array) -> Array:
    model = predictor._model
    mean = scales.inverse(model.scale, model.centre(predictor._design.modelled(x)))
    return predictor._shaped(predictor._read_out(mean))


def _moments(predictor: Predictor, x: Array) -> tuple[tuple, Array]:
    model = predictor._model
    margins = predictor._margins(*model.moments(*_inputs(predictor, x)), model.errors.dof)
    return margins, predictor._design.far(x)


def _uncertainty(predictor: Predictor, x: Array) -> Array:
    return jnp.nanmean(_moments(predictor, x)[0][1].reshape(len(x), -1) ** 2, axis=1)


@quick_jit
def _outside(design: Design, x: Array) -> Array:
    return design.far(x).any(axis=1)


@loop_jit
def _under_each(predictor: Predictor, x: Array, series: Array) -> tuple:
    def of_run(row: Array) -> tuple:
        moments = _moments(predictor._under(series[row], None), x[row][None])
        return jax.tree.map(lambda part: part[0], moments)

    return in_batches(jax.vmap(of_run), jnp.arange(len(x)), predictor._batch())


@loop_jit
def _correlation(predictor: Predictor, a: Array, b: Array) -> Array:
    design = predictor._design
    return predictor._field.row_variance.correlation(design.modelled(a), design.modelled(b))


@loop_jit
def _sample(
    predictor: Predictor, key: PRNGKeyArray, x: Array, n: int, mesh: Mesh | None
) -> tuple[Array, Array]:
    def local(numbers: Array) -> Array:
        if predictor._forced is None:
            return _joint_draws(predictor, key, x, numbers)
        own = lambda row: _joint_draws(
            predictor, jax.random.fold_in(key, row), x[row][None], numbers
        )
        draws = in_batches(jax.vmap(own), jnp.arange(len(x)), predictor._batch(4 * len(numbers)))
        return draws[:, :, 0].swapaxes(0, 1)

    sharding = None if mesh is None else NamedSharding(mesh, PartitionSpec("draws"))
    return _sharded(local, sharding)(jnp.arange(n)), predictor._design.far(x)


def _joint_draws(predictor: Predictor, key: PRNGKeyArray, x: Array, numbers: Array) -> Array:
    model, readout, scale = predictor._model, predictor._readout, predictor._scale
    inputs = _inputs(predictor, x)
    (centre, std), draw_errors = model.moments(*inputs), model.error_draws(*inputs)
    mean = predictor._read_out(scales.inverse(model.scale, centre))

    def draw(number: Array) -> Array:
        errors, normals = draw_errors(
            jax.random.fold_in(key, number), mean.shape[2] * bool(readout)
        )
        if readout is not None:
            errors = readout.errors(std, errors) + predictor._between(mean) * normals[:, None]
        return predictor._shaped(mean + errors if scale is None else scale.moved(mean, errors))

    assert model.draws is not None
    most = max(_NUMBERS_AT_ONCE // (model.draws.working_space + 1), 1)
    return in_batches(jax.vmap(draw), numbers, min(predictor._batch(4 * len(x)), most))


def _varying_cells(predictor: Predictor, varies: Bool[Array, "T S"]) -> Array:
    readout = predictor._readout
    return varies if readout is None else readout.linear(varies[None].astype(float))[0] > 0


@quick_jit
def _varying(predictor: Predictor, y: Array) -> Array:
    """The cells that differ between the runs `y`; at any time, if they had another series."""
    varies = varying(y)
    if predictor._series is not None:
        varies = jnp.tile(varies.any(axis=0, keepdims=True), (predictor.times, 1))
    return _varying_cells(predictor, varies)


@quick_jit
def _left_out(predictor: Predictor, validation: Validation) -> tuple:
    """The held-out runs' rows and outputs, their predicted margins, and the cells that vary."""
    (rows, *parts), field, first = validation.in_given_order(), predictor._field, validation.first
    truth, errors, std = (part[:, first:] for part in parts)
    margins = predictor._margins(scales.forward(field.scale, truth) - errors, std, field.errors.dof)
    varies = _varying_cells(predictor, varying(validation.y)[first:])
    return rows, predictor._shaped(predictor._read_out(truth)), margins, varies


_most_beyond = quick_jit(Support.most_beyond)


@checks.on_values
def _warn_if_unsupported(support: Support, u: Array, names: tuple[str, ...] | None) -> None:
    beyond, causes = np.asarray(_most_beyond(support, u)), []
    if beyond.max() > _STRONGER:
        which = names[beyond.argmax()] if names else f"channel {beyond.argmax()}"
        causes.append(f"is stronger than any that the runs had ({which}, or an average of it)")
    if u.shape[1] > support.times:
        causes.append(f"has {u.shape[1]} times, where the runs had {support.times}")
    if causes:
        checks.warn(
            f"`forcing` {' and '.join(causes)}. The intervals are widened there, but only runs "
            "like it can make them trustworthy."
        )
