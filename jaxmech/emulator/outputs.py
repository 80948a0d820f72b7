"""From a fitted field to the user's outputs: pure programs, in bounded memory or over a mesh."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmech._numerics.batches import in_batches
from jaxmech._numerics.compiling import loop_jit, quick_jit
from jaxmech._numerics.platforms import at_once
from jaxmech._numerics.units import positive, varying
from jaxmech.data.axes import Axis
from jaxmech.data.labels import Labels
from jaxmech.emulator.design import Design
from jaxmech.emulator.error.draws import Draw
from jaxmech.emulator.error.extremes import Extremes
from jaxmech.emulator.error.model import Forecast
from jaxmech.emulator.error.validation import Validation
from jaxmech.emulator.field import Field, Scenario
from jaxmech.gp.folds import Folds
from jaxmech.surrogate import scales
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.prediction import Curve
from jaxmech.surrogate.readout import Readout
from jaxmech.surrogate.scales import Scale

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

_NUMBERS_AT_ONCE = 10_000_000


class Forced(eqx.Module):
    """The `series` that an emulator predicts under, which is None until `under` is called.

    A field that knows only the one series of its runs has a `response` beside it, for the others.
    """

    series: Float[Array, "T k"] | None
    response: Field | None
    known: Bool[Array, " trained"]  # the times at which the runs had outputs
    time: Axis | None
    channels: tuple[str, ...] | None = eqx.field(static=True)


class Outputs(AbstractEmulator):
    """A field, the design that it was fitted on, and the readout of the outputs asked for."""

    _design: AbstractVar[Design]
    _field: AbstractVar[Field]
    _readout: AbstractVar[Readout | None]
    _forced: AbstractVar[Forced | None]
    _first_only: AbstractVar[bool]  # for a variable with no time, among others that have one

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
        return 1 if self._first_only else self._modelled_times

    @property
    def _shown_times(self) -> slice:
        return slice(1 if self._first_only else None)

    @property
    def _modelled_times(self) -> int:
        return self._field.errors.times if self._series is None else self._series.shape[-2]

    def _error_scale(self, x: Float[Array, "M d"]) -> Float[Array, " M"]:
        model, (modelled, beyond) = self._model, _inputs(self, x)
        return model.errors.scale(model.row_variance(modelled), beyond)

    def _noise_share(self, x: Array) -> Float[Array, " M"]:
        """The part of the error's variance that is a stochastic simulator's own."""
        return over_inputs(_noise_share, self, x, len(x), None)

    @property
    def _error_is_in_doubt(self) -> bool:
        return True

    def _under(self, series: Array, labels: Labels | None) -> Any:
        assert self._forced is not None
        forced = dataclasses.replace(self._forced, series=series)
        return dataclasses.replace(self, _forced=forced, labels=labels)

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
        masked = jnp.isnan(mean)
        finite = jnp.where(masked, 0, mean)  # or a masked cell would spoil the others' gradients
        if self._readout is not None:
            spread = self._readout.std(spread, self._between(finite))
        std = spread if scale is None else Curve(scale, spread).std(finite, dof)
        std = self._shaped(jnp.where(masked, jnp.nan, std))
        return self._shaped(mean), std, None if scale is None else spread[:, self._shown_times]

    def _shaped(self, flat: Float[Array, "M T S"]) -> Float[Array, "M times *space"]:
        return flat.reshape(*flat.shape[:2], *self.space)[:, self._shown_times]

    def _batch(self, inputs: int = 1) -> int:
        field, times = self._field, self._modelled_times
        runs, columns = field.row_variance.runs, field.errors.profile.shape[-1]
        columns = columns if self._forced is None else 12 * columns + 200
        read = 0 if self._readout is None else self._readout.columns.size
        # A flow map's basis is the widest thing that a small field computes for each input.
        cost = inputs * (times * max(columns, read) + 40 * runs + 2000)
        return max(at_once(_NUMBERS_AT_ONCE) // cost, 1)


def _sharded(function: Callable, sharding: NamedSharding | None) -> Callable:
    if sharding is None:
        return function
    mesh, spec = sharding.mesh, sharding.spec
    return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)


@loop_jit
def over_inputs(
    function: Callable, outputs: Outputs, x: Array, size: int, sharding: NamedSharding | None
) -> Any:
    def local(rows: Array) -> Any:
        return in_batches(lambda batch: function(outputs, batch), rows, size)

    return _sharded(local, sharding)(x)


def _inputs(outputs: Outputs, x: Array) -> tuple[Array, Array]:
    return outputs._design.modelled(x), outputs._design.beyond(x).max(axis=1)


def mean(outputs: Outputs, x: Array) -> Array:
    model = outputs._model
    centre = scales.inverse(model.scale, model.centre(outputs._design.modelled(x)))
    return outputs._shaped(outputs._read_out(centre))


def moments(outputs: Outputs, x: Array) -> tuple[tuple, Array]:
    model = outputs._model
    margins = outputs._margins(*model.moments(*_inputs(outputs, x)), model.errors.dof)
    return margins, outputs._design.far(x)


def uncertainty(outputs: Outputs, x: Array) -> Array:
    return jnp.nanmean(moments(outputs, x)[0][1].reshape(len(x), -1) ** 2, axis=1)


def _noise_share(outputs: Outputs, x: Array) -> Array:
    model, (modelled, beyond) = outputs._model, _inputs(outputs, x)
    rows = model.row_variance
    least = model.errors.scale(jnp.full(len(x), rows.nugget), jnp.zeros(len(x)))
    return rows.stochastic * least / model.errors.scale(rows(modelled), beyond)


far = quick_jit(Design.far)


@quick_jit
def outside(design: Design, x: Array) -> Array:
    return design.far(x).any(axis=1)


@loop_jit
def under_each(outputs: Outputs, x: Array, series: Array) -> tuple:
    def of_run(row: Array) -> tuple:
        own = moments(outputs._under(series[row], None), x[row][None])
        return jax.tree.map(lambda part: part[0], own)

    return in_batches(jax.vmap(of_run), jnp.arange(len(x)), outputs._batch())


@loop_jit
def correlation(outputs: Outputs, a: Array, b: Array) -> Array:
    design = outputs._design
    return outputs._field.row_variance.correlation(design.modelled(a), design.modelled(b))


@loop_jit
def sample(
    outputs: Outputs,
    extremes: Extremes | None,
    key: PRNGKeyArray,
    x: Array,
    n: int,
    mesh: Mesh | None,
) -> tuple[Array, Array]:
    def local(numbers: Array) -> Array:
        if outputs._forced is None:
            return _joint_draws(outputs, extremes, key, x, numbers)
        own = lambda row: _joint_draws(
            outputs, extremes, jax.random.fold_in(key, row), x[row][None], numbers
        )
        draws = in_batches(jax.vmap(own), jnp.arange(len(x)), outputs._batch(4 * len(numbers)))
        return draws[:, :, 0].swapaxes(0, 1)

    sharding = None if mesh is None else NamedSharding(mesh, PartitionSpec("draws"))
    return _sharded(local, sharding)(jnp.arange(n)), outputs._design.far(x)


def _joint_draws(
    outputs: Outputs, extremes: Extremes | None, key: PRNGKeyArray, x: Array, numbers: Array
) -> Array:
    model, inputs = outputs._model, _inputs(outputs, x)
    # Under another series the runs' own extremes say nothing.
    kriged = extremes.at(inputs[0]) if extremes and _has_own_series(outputs) else None
    law = model.moments(*inputs), model.error_draws(*inputs), extremes, kriged
    return _draws(outputs, *law, key, numbers)


@loop_jit
def draws_of_run(
    outputs: Outputs, extremes: Extremes | None, x: Array, series: Array | None, row: Array, n: int
) -> Array:
    """At one row of `x`, under its own series if there are any."""
    own = outputs if series is None else outputs._under(series[row], None)
    key = jax.random.fold_in(jax.random.key(0), row)
    return _joint_draws(own, extremes, key, x[row][None], jnp.arange(n))[:, 0]


def _has_own_series(outputs: Outputs) -> bool:
    return (
        outputs._forced is None
        or outputs._forced.series is None
        and outputs._forced.response is not None
    )


@loop_jit
def left_out_draws(
    outputs: Outputs,
    validation: Validation,
    extremes: Extremes | None,
    x: Array,
    row: Array,
    n: int,
) -> Array:
    """Of a run, in the order given, with the mean and sd that it had when it was held out."""
    field = outputs._field
    k = jnp.argsort(validation.rows[validation.runs[: len(validation.y)]])[row]
    centre, std = (own[k][None] for own in validation.moments(field.scale))
    forecast = Forecast(jnp.ones(1), jnp.zeros(1), centre, [])
    assert field.draws is not None
    x = outputs._design.modelled(x[validation.runs[k]][None])
    draw = field.draws.at(x, jnp.ones((1, 1)), field.errors, forecast)

    def rescaled(key: PRNGKeyArray, further: int) -> tuple[Array, Array]:
        errors, more = draw(key, further)
        return errors * std / positive(field.errors.std(forecast)), more

    kriged = None
    if extremes is not None and validation.group is not None and _has_own_series(outputs):
        each = extremes.left_out(Folds(validation.group, validation.runs))
        kriged = tuple(own[k][None] for own in each)
    key = jax.random.fold_in(jax.random.key(0), k)
    return _draws(outputs, (centre, std), rescaled, extremes, kriged, key, jnp.arange(n))[:, 0]


def _draws(
    outputs: Outputs,
    moments: tuple,
    draw_errors: Draw,
    extremes: Extremes | None,
    kriged: Any,
    key: PRNGKeyArray,
    numbers: Array,
) -> Array:
    (centre, std), model, readout, scale = moments, outputs._field, outputs._readout, outputs._scale
    mean = outputs._read_out(scales.inverse(model.scale, centre))

    def draw(number: Array) -> Array:
        errors, normals = draw_errors(
            jax.random.fold_in(key, number), mean.shape[2] * bool(readout)
        )
        if extremes is not None:
            errors = extremes.adjusted(errors, centre, std, kriged)
        if readout is not None:
            errors = readout.errors(std, errors) + outputs._between(mean) * normals[:, None]
        return outputs._shaped(mean + errors if scale is None else scale.moved(mean, errors))

    assert model.draws is not None
    most = max(at_once(_NUMBERS_AT_ONCE) // (model.draws.working_space + 1), 1)
    return in_batches(jax.vmap(draw), numbers, min(outputs._batch(4 * len(mean)), most))


def _read_varying(outputs: Outputs, varies: Bool[Array, "T S"]) -> Array:
    readout = outputs._readout
    return varies if readout is None else readout.linear(varies[None].astype(float))[0] > 0


@quick_jit
def varying_cells(outputs: Outputs, y: Array) -> Array:
    """The cells that differ between the runs `y`; at any time, if they had another series."""
    varies = varying(y)
    if outputs._series is not None:
        later = jnp.tile(varies.any(axis=0, keepdims=True), (outputs.times - 1, 1))
        varies = jnp.vstack([varies[:1], later])
    return _read_varying(outputs, varies)[outputs._shown_times]


@quick_jit
def left_out(outputs: Outputs, validation: Validation) -> tuple:
    """The held-out runs' rows and outputs, their predicted margins, and the cells that vary."""
    (rows, *parts), field, first = validation.in_given_order(), outputs._field, validation.first
    truth, errors, std = (part[:, first:] for part in parts)
    margins = outputs._margins(scales.forward(field.scale, truth) - errors, std, field.errors.dof)
    varies = _read_varying(outputs, varying(validation.y)[first:])[outputs._shown_times]
    varies = varies.at[0].set(False) if first else varies
    return rows, outputs._shaped(outputs._read_out(truth)), margins, varies
