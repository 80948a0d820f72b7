"""The emulator that `fit` returns for runs that a series drives."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmech import checks, dlm
from jaxmech._numerics.batches import in_batches
from jaxmech.checks import KeyLike
from jaxmech.data.axes import Axis
from jaxmech.data.fields import without_fill_values
from jaxmech.data.forcing import Forcing, read_forcing, require_values, scenario_times
from jaxmech.data.inputs import Levels
from jaxmech.data.labelled import renamed
from jaxmech.data.labels import Labels, describe_space, part_named
from jaxmech.data.runs import read_more_outputs
from jaxmech.emulator import report, runs
from jaxmech.emulator.design import Design
from jaxmech.emulator.forced import memories
from jaxmech.emulator.forced.errors import DOF
from jaxmech.emulator.forced.learning import ForcedValidation
from jaxmech.emulator.forced.model import ForcedModel
from jaxmech.surrogate import scales, scores
from jaxmech.surrogate.base import AbstractEmulator, read_cells
from jaxmech.surrogate.prediction import Curve, Prediction
from jaxmech.surrogate.scores import Scores

_NUMBERS_AT_ONCE = 10_000_000


class ForcedRuns(eqx.Module):
    """The runs in the order in which they are modelled, and each one's row among those given."""

    x: Float[Array, "N d"]
    u: Float[Array, "series T k"]
    y: Float[Array, "N T S"]
    rows: Int[Array, " N"]
    time: Axis | None
    validation: ForcedValidation


class ForcedEmulator(AbstractEmulator):
    """An emulator of a simulator that a series drives. `fit(x, y, forcing=u)` makes one.

    It predicts under the series that all its runs shared, or the one given to `under`.
    """

    inputs: Float[Array, "N d"]
    coordinates: Float[Array, "S places"]
    labels: Labels | None
    space: tuple[int, ...] = eqx.field(static=True)
    _design: Design
    _model: ForcedModel
    _runs: ForcedRuns
    _forcing: Float[Array, "T k"] | None
    _channels: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def _series(self) -> Float[Array, "T k"]:
        if self._forcing is None:
            raise ValueError(
                "This emulator's runs had different forcings, so it needs one to predict. Use "
                "emulator.under(forcing) in its place."
            )
        return self._forcing

    @property
    def times(self) -> int:
        """The length of the series."""
        return self._series.shape[-2]

    @property
    def input_names(self) -> tuple[str, ...] | None:  # pyright: ignore
        return self._design.names

    @property
    def _extent(self) -> Any:
        return self._design.extent

    @property
    def _levels(self) -> Levels | None:
        return self._design.levels

    @property
    def _places(self) -> Float[Array, "S k"]:
        return self.coordinates

    def _read_forcing(self, forcing: Any, run: str = "run") -> tuple[Forcing, Labels | None]:
        """New series, and the labels of the outputs under them."""
        trained, labels = self._runs.time, self.labels
        read = read_forcing(forcing, "time" if trained is None else trained.name, run)
        read = read.by_channel(self._channels, self._runs.u.shape[-1])
        time = scenario_times(read.time, read.values.shape[1], trained)
        self._model.experience.warn_if_beyond(require_values(read.values), self._channels)
        if labels is not None and time is not None:
            time = dataclasses.replace(renamed(time, labels.time.name), attrs=labels.time.attrs)
            extras = tuple(extra for extra in labels.extras if time.name not in extra.dims)
            labels = dataclasses.replace(labels, axes=(time, *labels.axes[1:]), extras=extras)
        return read, labels

    def under(self, forcing: Any) -> "ForcedEmulator":
        """The emulator of runs under a new series, (T, k), of any length and with the runs' step.

        They start as the training runs did, so a projection's series must include the past.
        """
        read, labels = self._read_forcing(forcing)
        if len(read.values) != 1:
            raise ValueError(
                f"`forcing` holds {len(read.values)} series, but `under` takes one, (times, "
                "channels). Loop over them, or use jax.vmap."
            )
        return dataclasses.replace(self, _forcing=read.values[0], labels=labels)

    def _read(self, x: Any, arrays: int = 1) -> Any:
        given = self._read_inputs(x)
        checks.require_memory(
            8 * arrays * len(given.x) * self.times * math.prod(self.space),
            f"The result for the {len(given.x):,} rows of `x`",
            "Ask for fewer rows or draws at a time, or for fewer locations with `at_cells`.",
        )
        return given

    def _shaped(self, flat: Array) -> Array:
        return flat.reshape(*flat.shape[:-1], *self.space)

    def mean(self, x: Any) -> Float[Array, "M T *space"]:
        """The predictive mean alone. It never warns."""
        parts = self._model, self._design, self._read(x).x, self._series[None]
        return self._shaped(_over_rows(_mean, *parts))

    def _prediction(
        self, centre: Array, spread: Array, labels: Any, runs: Any = None
    ) -> Prediction:
        scale = self._model.scale
        mean, std = map(self._shaped, _margins(scale, centre, spread))
        return Prediction(
            mean, std, jnp.array(DOF, float), labels, scale and Curve(scale, spread), runs
        )

    def _moments(self, x: Array, u: Array) -> tuple[Array, Array]:
        self._design.warn_if_far(x, _far(self._design, x))
        return _over_rows(_moments, self._model, self._design, x, u)

    def predict(self, x: Any) -> Prediction:
        """The outputs at new inputs, run free from the inputs and the series alone."""
        given = self._read(x, 4)
        return self._prediction(
            *self._moments(given.x, self._series[None]), self.labels, given.runs
        )

    def sample(self, key: KeyLike, x: Any, n: Any) -> Float[Array, "n M T *space"]:
        """`n` draws at each input, coherent in time and space.

        Each row of `x` has its own error, so one draw at each of a posterior's holds all of it.
        """
        checks.require_key(key)
        n = checks.require_count(n, "n")
        moments = self._moments(self._read(x, n + 2).x, self._series[None])
        return self._shaped(_sample(self._model, key, *moments, n))

    def uncertainty(self, x: Any) -> Float[Array, " M"]:
        """The predictive variance at each input, averaged over times and locations."""
        parts = self._model, self._design, self._read_inputs(x).x, self._series[None]
        return _over_rows(_uncertainty, *parts)

    def error_correlation(self, a: Any, b: Any) -> Float[Array, "M L"]:
        """How much a run at each of the inputs `a` would tell of the error at each of `b`."""
        a, b = (self._design.modelled(self._read_inputs(*x).x) for x in ((a, "a"), (b, "b")))
        return self._model.row_variance.correlation(a, b)

    def outside(self, x: Any) -> Bool[Array, " M"]:
        """Whether each input is far outside the design: by half its range or more."""
        return _far(self._design, self._read_inputs(x).x).any(axis=1)

    def at_cells(self, cells: Any) -> "ForcedEmulator":
        """The emulator at some cells only, given as indices into the flattened field."""
        cells, old = read_cells(cells, self.space), self._runs
        checked = old.validation
        checked = dataclasses.replace(
            checked, centre=checked.centre[..., cells], std=checked.std[..., cells]
        )
        return dataclasses.replace(
            self,
            coordinates=self.coordinates[cells],
            labels=self.labels and self.labels.at_cells(cells),
            space=(len(cells),),
            _model=self._model.select(cells),
            _runs=dataclasses.replace(old, y=old.y[..., cells], validation=checked),
        )

    def __getitem__(self, name: str) -> "ForcedEmulator":
        """The emulator of one variable, in its own shape."""
        part = part_named(self.labels, self.space, name)
        own = self.at_cells(part.cells.ravel())
        return dataclasses.replace(own, space=part.cells.shape, labels=part.labels)

    def _score(self, y: Array, prediction: Prediction, rows: Any, level: float) -> Scores:
        varies = jnp.broadcast_to(self._model.spread > 0, (y.shape[1], math.prod(self.space)))
        return scores.score(y, prediction, varies, rows, level)

    def cross_validate(self, level: float = 0.95) -> Scores:
        """Scores of training runs, each left out with its series; 100 at most.

        Where the runs share a few series, the later times were left out too, and only they count.
        """
        own, checked = self._runs, self._runs.validation
        order, first = jnp.argsort(own.rows[checked.runs]), checked.first
        moments = checked.centre[order, first:], checked.std[order, first:]
        truth, rows = own.y[checked.runs[order], first:], own.rows[checked.runs[order]]
        return self._score(
            self._shaped(truth), self._prediction(*moments, self.labels), rows, level
        )

    def score(self, x: Any, y: Any, level: float = 0.95, *, forcing: Any = None) -> Scores:
        """Scores of held-out runs, under this emulator's series or their own `forcing`."""
        given, labels = self._read_inputs(x), self.labels
        if forcing is None:
            u = self._series[None]
        else:
            read, labels = self._read_forcing(forcing, given.runs.name if given.runs else "run")
            u = read.for_runs(given).values
        shape = u.shape[1], *self.space
        y = runs.checked_outputs(read_more_outputs(y, given, labels, shape), given.x, shape)
        rows = np.arange(len(y))
        if not checks.is_traced(y):
            rows = runs.scorable(y := without_fill_values(y, "y"))
        moments = self._moments(given.x[rows], u if len(u) == 1 else u[rows])
        return self._score(y[rows], self._prediction(*moments, labels), rows, level)

    def filtered(self) -> dlm.Filtered:
        """The forward filter of the fading memories, on the outputs' principal components."""
        own, model = self._runs, self._model
        y = jnp.nan_to_num(scales.forward(model.scale, own.y) - model.scaling.mean[None, None])
        unit = jnp.where(model.spread > 0, model.spread, jnp.inf)[None]
        components = (y / unit[None]) @ jnp.linalg.pinv(model.scaling.basis / unit)
        drive = jax.vmap(model.scaling.drive)(own.u)
        drive = jnp.broadcast_to(drive, (len(y), *drive.shape[1:]))
        return memories.filtered(model.scaling.inputs(own.x), drive, components)

    def __repr__(self) -> str:
        (count, inputs), (series, times, channels) = self.inputs.shape[-2:], self._runs.u.shape[-3:]
        names = [
            f" ({', '.join(own)})" if own else "" for own in (self.input_names, self._channels)
        ]
        lines = [
            f"Emulator of {count} runs: {inputs} inputs{names[0]}, {times} times"
            f"{describe_space(self.labels, self.space)}",
            f"  forcing: {channels} channel(s){names[1]}, "
            + ("one series" if series == 1 else "a series for each run")
            + ("; call `under`" if self._forcing is None else f"; under one of {self.times} times"),
        ]
        if checks.is_traced(self) or self.inputs.ndim > 2:
            return "\n".join(lines)
        checked = self._runs.validation
        later = f"runs after time {checked.first}" if checked.first else "runs and their series"
        lines += [*report.choice_lines(checked.choice), f"  intervals: fitted to left-out {later}"]
        return "\n".join(lines)


@eqx.filter_jit
def _far(design: Design, x: Array) -> Array:
    return design.far(x)


@eqx.filter_jit
def _over_rows(function: Callable, model: ForcedModel, design: Design, x: Array, u: Array) -> Any:
    """At each input, under the one series or under its own."""

    def at(row: Array) -> Any:
        own = x[row][None]
        series = u[0] if len(u) == 1 else u[row]
        return function(model, design.modelled(own)[0], series, design.beyond(own).max())

    most = max(_NUMBERS_AT_ONCE // (u.shape[1] * (12 * len(model.start) + 200)), 1)
    return in_batches(jax.vmap(at), jnp.arange(len(x)), most)


def _mean(model: ForcedModel, x: Array, u: Array, outside: Array) -> Array:
    return scales.inverse(model.scale, model.centre(x, u))


def _moments(model: ForcedModel, x: Array, u: Array, outside: Array) -> tuple[Array, Array]:
    return model.moments(x, u, outside)


def _uncertainty(model: ForcedModel, x: Array, u: Array, outside: Array) -> Array:
    centre, spread = model.moments(x, u, outside)
    return jnp.nanmean(_margins(model.scale, centre[None], spread[None])[1] ** 2)


@eqx.filter_jit
def _margins(scale: scales.Scale | None, centre: Array, spread: Array) -> tuple[Array, Array]:
    mean = scales.inverse(scale, centre)
    return mean, (
        spread if scale is None else Curve(scale, spread).std(mean, jnp.array(DOF, float))
    ) + 0 * mean


@eqx.filter_jit
def _sample(model: ForcedModel, key: Array, centre: Array, spread: Array, n: int) -> Array:
    def draw(number: Array) -> Array:
        row, path = (
            number % len(centre),
            model.errors.draw(jax.random.fold_in(key, number), centre.shape[1]),
        )
        return scales.inverse(model.scale, centre[row] + spread[row] * path)

    most = max(_NUMBERS_AT_ONCE // (centre[0].size + 100 * centre.shape[1]), 1)
    return in_batches(jax.vmap(draw), jnp.arange(n * len(centre)), most).reshape(n, *centre.shape)
