"""Predictions and draws in bounded memory, on one device or over a mesh."""

import abc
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
from jaxmech._numerics import linalg
from jaxmech._numerics.batches import in_batches
from jaxmech._numerics.compiling import loop_jit
from jaxmech.checks import KeyLike
from jaxmech.data.axes import Axis
from jaxmech.data.inputs import Levels, NamedInputs
from jaxmech.data.labels import Labels, part_named
from jaxmech.emulator.design import Design
from jaxmech.emulator.error.model import Forecast
from jaxmech.emulator.field import Field
from jaxmech.simulators.compiled import run_sharding
from jaxmech.surrogate import scales
from jaxmech.surrogate.base import AbstractEmulator, read_cells
from jaxmech.surrogate.prediction import Curve, Prediction
from jaxmech.surrogate.readout import Readout
from jaxmech.surrogate.scales import Scale

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

_NUMBERS_AT_ONCE = 10_000_000


class Predictor(AbstractEmulator):
    """What an emulator and a set of its sensors have in common.

    Inputs `x` have shape (M, d), or are a frame or dict matched by name; a vector counts as M = 1.
    Rows that are sharded over a mesh give results sharded alike.
    """

    _design: AbstractVar[Design]
    _field: AbstractVar[Field]
    _readout: AbstractVar[Readout | None]

    @property
    def times(self) -> int:
        """The number of stored times, the initial state included."""
        return self._field.errors.profile.shape[-2]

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
        mean, std, spread, far = self._over_inputs(_moments, given.x)
        self._design.warn_if_far(given.x, far)
        return self._prediction(mean, std, spread, self._field.errors.gains.dof, given.runs)

    def sample(
        self, key: KeyLike, x: Any, n: Any, *, mesh: Mesh | None = None
    ) -> Float[Array, "n M T *space"]:
        """`n` draws of the whole output, coherent in time, in space and across the inputs.

        With a `mesh`, its devices share the draws.
        """
        checks.require_key(key)
        n = checks.require_count(n, "n")
        x = self._read(x, arrays=n + 8).x
        checks.require_memory(32 * len(x) ** 2, "A joint draw at all of `x`", "Split up `x`.")
        x = checks.gathered(x)  # every draw needs all the inputs
        if mesh is not None and n % mesh.size:
            raise ValueError(
                f"`n` is {n}, which the {mesh.size} devices of `mesh` cannot share evenly. Use a "
                f"multiple of {mesh.size}."
            )
        devices = None if mesh is None else Mesh(mesh.devices.reshape(-1), ("draws",))
        draws, far = _sample(self, key, x, n, devices)
        self._design.warn_if_far(x, far)
        return draws

    def uncertainty(self, x: Any) -> Float[Array, " M"]:
        """The predictive variance at each input, averaged over times and locations."""
        return self._over_inputs(_uncertainty, self._read_inputs(x).x)

    def error_correlation(self, a: Any, b: Any) -> Float[Array, "M L"]:
        """The correlation between the emulator's errors at the inputs `a` and the inputs `b`."""
        return _correlation(self, self._read_inputs(a, "a").x, self._read_inputs(b, "b").x)

    def outside(self, x: Any) -> Bool[Array, " M"]:
        """Whether each input is far outside the design: by half its range or more."""
        return self._over_inputs(_outside, self._read_inputs(x).x)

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
        return _over_inputs(function, self, x, self._batch(), run_sharding(x))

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

    def _prediction(
        self, mean: Array, std: Array, spread: Array | None, dof: Array, runs: Axis | None = None
    ) -> Prediction:
        scale = self._scale
        curve = None if scale is None or spread is None else Curve(scale, spread)
        return Prediction(mean, std, dof, self.labels, curve, runs)

    def at_cells(self, cells: Any) -> "Sensors":
        """The emulator at some cells only, given as indices into the flattened field."""
        return self._at_cells(read_cells(cells, self.space))

    @abc.abstractmethod
    def _at_cells(self, cells: np.ndarray) -> "Sensors": ...

    def _shaped(self, flat: Float[Array, "M T S"]) -> Float[Array, "M T *space"]:
        return flat.reshape(*flat.shape[:2], *self.space)

    def _batch(self, inputs: int = 1) -> int:
        runs, times, columns = self._field.members[0].values.shape
        read = 0 if self._readout is None else self._readout.columns.size
        # A flow map's basis is the widest thing that a small field computes for each input.
        return max(
            _NUMBERS_AT_ONCE // (inputs * (times * max(columns, read) + 40 * runs + 2000)), 1
        )


class Sensors(Predictor):
    """An emulator cut down to some locations, at a cost in proportion to them."""

    _design: Design
    _field: Field
    _readout: Readout
    space: tuple[int, ...] = eqx.field(static=True)
    labels: Labels | None
    _coordinates: Float[Array, "n k"] | None

    @property
    def _places(self) -> Float[Array, "S k"]:
        return super()._places if self._coordinates is None else self._coordinates

    def _at_cells(self, cells: np.ndarray) -> "Sensors":
        readout, labels = self._readout.rows(cells), self.labels and self.labels.at_cells(cells)
        return Sensors(
            self._design, self._field, readout, (len(cells),), labels, self._places[cells]
        )

    def __repr__(self) -> str:
        return f"Sensors({math.prod(self.space)} locations, {self.times} times)"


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


def _forecast(predictor: Predictor, x: Array) -> Forecast:
    design, field = predictor._design, predictor._field
    used = design.modelled(x)
    return field.forecast(used, design.widen(field.row_variance(used), x))


def _mean(predictor: Predictor, x: Array) -> Array:
    mean = predictor._field.mean(predictor._design.modelled(x))
    return predictor._shaped(predictor._read_out(mean))


def _moments(predictor: Predictor, x: Array) -> tuple[Array, Array, Array | None, Array]:
    forecast, errors = _forecast(predictor, x), predictor._field.errors
    margins = predictor._margins(forecast.mean, errors.std(forecast), errors.gains.dof)
    return *margins, predictor._design.far(x)


def _uncertainty(predictor: Predictor, x: Array) -> Array:
    return jnp.nanmean(_moments(predictor, x)[1].reshape(len(x), -1) ** 2, axis=1)


def _outside(predictor: Predictor, x: Array) -> Array:
    return predictor._design.far(x).any(axis=1)


@eqx.filter_jit
def _correlation(predictor: Predictor, a: Array, b: Array) -> Array:
    design = predictor._design
    return predictor._field.row_variance.correlation(design.modelled(a), design.modelled(b))


@loop_jit
def _sample(
    predictor: Predictor, key: PRNGKeyArray, x: Array, n: int, mesh: Mesh | None
) -> tuple[Array, Array]:
    field, readout, forecast = predictor._field, predictor._readout, _forecast(predictor, x)
    used, scale = predictor._design.modelled(x), predictor._scale
    rows = field.row_variance.joint_correlation(used)
    rows = rows if len(x) == 1 else linalg.psd_factor(rows)
    rows /= jnp.linalg.norm(rows, axis=1, keepdims=True)
    mean = predictor._read_out(scales.inverse(field.scale, forecast.mean))
    draw_errors = field.draws.at(used, rows, field.errors, forecast)

    def draw(number: Array) -> Array:
        errors, normals = draw_errors(
            jax.random.fold_in(key, number), mean.shape[2] * bool(readout)
        )
        if readout is not None:
            errors = readout.errors(field.errors.std(forecast), errors)
            errors += predictor._between(mean) * normals[:, None]
        return predictor._shaped(mean + errors if scale is None else scale.moved(mean, errors))

    def local(numbers: Array) -> Array:
        most = max(_NUMBERS_AT_ONCE // (field.draws.working_space + 1), 1)
        return in_batches(jax.vmap(draw), numbers, min(predictor._batch(4 * len(x)), most))

    sharding = None if mesh is None else NamedSharding(mesh, PartitionSpec("draws"))
    return _sharded(local, sharding)(jnp.arange(n)), predictor._design.far(x)
