"""The calls that an emulator answers: the shell that reads their arguments, checks and warns."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxmech import checks
from jaxmech._numerics.compiling import remembered
from jaxmech._numerics.meshes import off_mesh
from jaxmech._numerics.platforms import in_callers_precision
from jaxmech.checks import KeyLike
from jaxmech.data.axes import Axis
from jaxmech.data.fields import without_fill_values
from jaxmech.data.forcing import Forcing, read_forcing, require_values, scenario_times
from jaxmech.data.inputs import Levels, NamedInputs
from jaxmech.data.labelled import renamed
from jaxmech.data.labels import Labels, is_timeless, part_named, shown
from jaxmech.data.runs import read_more_outputs, times_of
from jaxmech.emulator import outputs, report
from jaxmech.emulator.design import Design
from jaxmech.emulator.error.extremes import Extremes, fit_extremes
from jaxmech.emulator.error.validation import Validation
from jaxmech.emulator.failures import Failures, chance_of_failure
from jaxmech.emulator.field import Field
from jaxmech.emulator.gaps import gaps
from jaxmech.emulator.outputs import Forced, Outputs
from jaxmech.emulator.reading import checked_outputs, scorable
from jaxmech.simulators.compiled import run_sharding
from jaxmech.surrogate import quantities, scores
from jaxmech.surrogate.base import read_cells
from jaxmech.surrogate.prediction import Curve, Prediction
from jaxmech.surrogate.readout import Readout
from jaxmech.surrogate.scores import Scores

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


class Predictor(Outputs):
    """What an emulator and a set of its sensors have in common.

    Inputs `x` have shape (M, d), or are a frame or dict matched by name; a vector counts as M = 1.
    Rows that are sharded over a mesh give results sharded alike.
    """

    _validation: AbstractVar[Validation | None]
    _failures: AbstractVar[Failures | None]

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

    @property
    def _runs(self) -> Array | None:
        return self._design.runs

    def _chance_of_failure(self, x: Array) -> Float[Array, " M"] | None:
        return self._failures and chance_of_failure(self._failures, self._design, x)

    def _gaps(self, x: Any) -> dict[str, np.ndarray]:
        if self._runs is None:
            return {}
        return gaps(np.asarray(self._runs), np.asarray(x), self.input_names, self._levels)

    def __getitem__(self, name: str) -> "Sensors":
        """The emulator of one variable, in its own shape."""
        part = part_named(self.labels, self.space, name)
        sensors = self._at_cells(part.cells.ravel())
        return dataclasses.replace(
            sensors,
            space=part.cells.shape,
            labels=part.labels,
            _first_only=is_timeless(part.labels),
        )

    @in_callers_precision
    def mean(self, x: Any) -> Float[Array, "M *run"]:
        """The predictive mean alone, which is the cheapest call. It never warns."""
        return shown(self._over_inputs(outputs.mean, self._read(x, arrays=1).x), self.labels, 1)

    @in_callers_precision
    def predict(self, x: Any) -> Prediction:
        """The outputs at new inputs, run free from the inputs alone."""
        given = self._read(x, arrays=3)
        margins, far = self._over_inputs(outputs.moments, given.x)
        report.warn_if_far(self, given.x, far)
        return self._prediction(margins, self._model.errors.dof, given.runs)

    @off_mesh
    @in_callers_precision
    def sample(
        self, key: KeyLike, x: Any, n: Any, *, mesh: Mesh | None = None
    ) -> Float[Array, "n M *run"]:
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
        draws, far = outputs.sample(self._for_draws(), self._extremes, key, x, n, devices)
        report.warn_if_far(self, x, far)
        return shown(draws, self.labels, 2)

    @property
    def _extremes(self) -> Extremes | None:
        """Made when draws first need them."""
        validation, design = self._validation, self._design
        if validation is None or validation.saturating is None or design.runs is None:
            return None
        make = lambda: fit_extremes(design.modelled(design.runs), validation, self._field.scale)  # pyright: ignore
        return remembered(validation, make)

    @in_callers_precision
    def uncertainty(self, x: Any) -> Float[Array, " M"]:
        """The predictive variance at each input, averaged over times and locations."""
        return self._over_inputs(outputs.uncertainty, self._read_inputs(x).x)

    def error_correlation(self, a: Any, b: Any) -> Float[Array, "M L"]:
        """The correlation between the emulator's errors at the inputs `a` and the inputs `b`."""
        return outputs.correlation(
            self._bare(), self._read_inputs(a, "a").x, self._read_inputs(b, "b").x
        )

    def outside(self, x: Any) -> Bool[Array, " M"]:
        """Whether each input is far outside the design: by half its range or more."""
        return outputs.outside(self._design, self._read_inputs(x).x)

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

    def _read_forcing(
        self, forcing: Any, run: str = "run", during: Axis | None = None
    ) -> tuple[Forcing, Labels | None]:
        """New series, and the labels of the outputs under them."""
        forced, labels = self._forced, self.labels
        if forced is None:
            raise ValueError(
                "This emulator was fitted with no forcing, so it cannot predict under one. Call "
                "fit(x, y, forcing=u) with the series that drove the runs."
            )
        errors: Any = (forced.response or self._field).errors
        read = read_forcing(forcing, "time" if forced.time is None else forced.time.name, run)
        read = read.by_channel(forced.channels, errors.series.shape[-1]).during(during)
        values = require_values(read.values)
        time = scenario_times(read.time, read.values.shape[1], forced.time)
        report.warn_if_unsupported(errors.support, values, forced.channels)
        if labels is not None and time is not None:
            time = dataclasses.replace(renamed(time, labels.time.name), attrs=labels.time.attrs)
            extras = tuple(extra for extra in labels.extras if time.name not in extra.dims)
            labels = dataclasses.replace(labels, axes=(time, *labels.axes[1:]), extras=extras)
        return read, labels

    def _read_runs(self, x: Any, y: Any, forcing: Any) -> tuple[Array, Array, Any, "Predictor"]:
        """More runs, any series that they come with, and the emulator under the first of those."""
        inputs, series, emulator = self._read_inputs(x), None, self
        if forcing is not None:
            run = inputs.runs.name if inputs.runs else "run"
            time = self._forced and self._forced.time
            read, labels = self._read_forcing(forcing, run, times_of(y, time))
            series = read.for_runs(inputs).values
            emulator = self._under(series[0], labels)
        x, shape = checks.gathered(inputs.x), emulator._shape
        y = checked_outputs(read_more_outputs(y, inputs, emulator.labels, shape), x, shape)
        return x, y, series, emulator

    def cross_validate(self, level: float = 0.95, *, of: Any = None) -> Scores:
        """Scores of free-running predictions of the training runs, each held out in turn.

        A run is held out with its near-duplicates and its series, and the hyperparameters, weights
        and intervals that serve it come from the other folds. Of more than 100 runs, 100 are held
        out; the scores' `rows` say which. If the runs have a few series between them, and not just
        one, only their later times count.

        `of` is a function of one run, such as `lambda run: run.max()`. The scores are then those of
        that quantity in draws, as from `sample`. A run is an array that a name can index too.
        """
        validation = self._validated
        report.warn_of_levels(self._design)
        rows, truth, margins, varies = outputs.left_out(self._bare(), validation)
        if of is not None:
            whole = dataclasses.replace(validation, first=0)
            truth = outputs.left_out(self._bare(), whole)[1]
            x = self._extent[:1] if self._runs is None else self._runs
            given = self._for_draws(), validation, self._extremes, x
            draw = lambda row, n: outputs.left_out_draws(*given, row, n)
            return quantities.score(of, truth, draw, self.labels, rows, level)
        prediction = self._prediction(margins, self._field.errors.dof)
        return scores.score(truth, prediction, varies, rows, level)

    def score(
        self, x: Any, y: Any, level: float = 0.95, *, forcing: Any = None, of: Any = None
    ) -> Scores:
        """Scores of free-running predictions of held-out runs. NaN in `y` is skipped.

        They ran under this emulator's series, if it has one, or under their own `forcing`.
        `of` is as for `cross_validate`.
        """
        x, y, series, emulator = self._read_runs(x, y, forcing)
        rows, y = np.arange(len(x)), without_fill_values(y, "y")
        if not checks.is_traced(x, y):
            rows = scorable(y)
            x, y = (x, y) if len(rows) == len(x) else (x[rows], y[rows])
        if of is not None:
            report.warn_if_far(self, x, outputs.far(self._design, x))
            each = None if series is None else series[np.minimum(rows, len(series) - 1)]
            draw = functools.partial(
                outputs.draws_of_run, emulator._for_draws(), self._extremes, x, each
            )
            return quantities.score(of, y, draw, emulator.labels, rows, level)
        if series is None or len(series) == 1:
            prediction = emulator.predict(x)
        else:
            margins, far = outputs.under_each(emulator._bare(), x, series[rows])
            report.warn_if_far(self, x, far)
            prediction = emulator._prediction(margins, emulator._model.errors.dof)
        return scores.score(
            y, prediction, outputs.varying_cells(emulator._bare(), self._validated.y), rows, level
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
            self._design,
            field or self._field,
            self._readout,
            self.space,
            None,
            None,
            forced,
            _first_only=self._first_only,
        )

    def _for_draws(self) -> "Sensors":
        return self._bare()

    def _read(self, x: Any, arrays: int) -> NamedInputs:
        if self._field.row_variance.nugget.dtype != jnp.float64:
            raise TypeError(
                "This emulator's arrays were cast from float64, whose digits kriging needs. Keep "
                "them as they were; for float32 results, predict under jax.enable_x64(False)."
            )
        given = self._read_inputs(x)
        x = given.x
        checks.require_memory(
            8 * arrays * len(x) * self.times * math.prod(self.space),
            f"The result for the {len(x):,} rows of `x`",
            "Ask for fewer rows or draws at a time, or for fewer locations with `at_cells`.",
        )
        return given

    def _over_inputs(self, function: Callable, x: Array) -> Any:
        return outputs.over_inputs(function, self._bare(), x, self._batch(), run_sharding(x))

    def _prediction(self, margins: tuple, dof: Array, runs: Axis | None = None) -> Prediction:
        (mean, std, spread), scale = margins, self._scale
        curve = None if scale is None or spread is None else Curve(scale, spread)
        mean, std = shown(mean, self.labels, 1), shown(std, self.labels, 1)
        return Prediction(mean, std, dof, self.labels, curve, runs)

    def at_cells(self, cells: Any) -> "Sensors":
        """The emulator at some cells only, given as indices into the flattened field."""
        return self._at_cells(read_cells(cells, self.space))

    def _at_cells(self, cells: np.ndarray) -> "Sensors":
        readout = self._whole_readout.rows(cells)
        labels = self.labels and self.labels.at_cells(cells, self.space)
        return self._sensors(readout, self._places[cells], labels)

    @property
    def _whole_readout(self) -> Readout:
        cells = math.prod(self.space)
        return self._readout or Readout.of(np.ones(cells, bool), jnp.zeros((1, cells)))

    def _sensors(self, readout: Readout, places: Array, labels: Labels | None) -> "Sensors":
        parts = self._design, self._for_draws()._field, readout, (len(places),), labels, places
        return Sensors(*parts, self._forced, self._validation, self._failures, self._first_only)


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
    _failures: Failures | None = None
    _first_only: bool = eqx.field(static=True, default=False)

    @property
    def _places(self) -> Float[Array, "S k"]:
        return super()._places if self._coordinates is None else self._coordinates

    def _of_columns(self, needed: np.ndarray, columns: np.ndarray) -> "Sensors":
        """With only the `needed` modelled columns, of which the readout takes these `columns`."""
        forced = self._forced
        readout = dataclasses.replace(self._whole_readout, columns=jnp.asarray(columns))
        if forced is not None and forced.response is not None:
            forced = dataclasses.replace(forced, response=forced.response.select(needed))
        parts = dict(_field=self._field.select(needed), _validation=self._validated.select(needed))
        return dataclasses.replace(self, _readout=readout, _forced=forced, **parts)

    def __repr__(self) -> str:
        times = "" if self._forced else f", {self.times} times"
        return f"Sensors({math.prod(self.space)} locations{times})"
