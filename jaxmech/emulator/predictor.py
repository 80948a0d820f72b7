"""Predictions and draws in bounded memory, on one device or over a mesh."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmech import checks
from jaxmech._numerics import linalg
from jaxmech._numerics.batches import in_batches
from jaxmech._numerics.compiling import quick_jit
from jaxmech.data.labels import Labels
from jaxmech.emulator.design import Design
from jaxmech.emulator.error.model import MOST_DOF
from jaxmech.emulator.field import Field
from jaxmech.emulator.readout import Readout
from jaxmech.emulator.results.prediction import Prediction
from jaxmech.simulators.compiled import run_sharding

_NUMBERS_AT_ONCE = 10_000_000
_KRIGED_BATCHES = 6  # kriging needs no working space, and is quicker on many inputs at once


class Predictor(eqx.Module):
    """What an emulator and a set of its sensors have in common.

    Inputs `x` have shape (M, d), or are a frame or dict matched by name; a vector counts as M = 1.
    Rows that are sharded over a mesh give results sharded alike.
    """

    _design: eqx.AbstractVar[Design]
    _field: eqx.AbstractVar[Field]
    _readout: eqx.AbstractVar[Readout | None]
    space: eqx.AbstractVar[tuple[int, ...]]
    labels: eqx.AbstractVar[Labels | None]

    @property
    def times(self) -> int:
        """The number of stored times, the initial state included."""
        return self._field.remainder.shape[1]

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The names of the inputs, if the training inputs had any."""
        return self._design.names

    def mean(self, x: Any) -> Float[Array, "M T *space"]:
        """The predictive mean alone, which is the cheapest call. It never warns."""
        return self._over_inputs(_mean, self._read(x, arrays=1), _KRIGED_BATCHES)

    def predict(self, x: Any) -> Prediction:
        """The outputs at new inputs, run free from the inputs alone."""
        x = self._read(x, arrays=2)
        mean, std, far = self._over_inputs(_moments, x)
        self._design.warn_if_far(x, far)
        return Prediction(mean, std, self._field.errors.gains.dof, self.labels)

    def sample(
        self, key: PRNGKeyArray, x: Any, n: Any, *, mesh: Mesh | None = None
    ) -> Float[Array, "n M T *space"]:
        """`n` draws of the whole output, coherent in time, in space and across the inputs.

        With a `mesh`, its devices share the draws.
        """
        n = checks.require_count(n, "n")
        x = self._read(x, arrays=n + 8)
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
        return self._over_inputs(_uncertainty, self._design.read(x))

    def error_correlation(self, a: Any, b: Any) -> Float[Array, "M L"]:
        """The correlation between the emulator's errors at the inputs `a` and the inputs `b`."""
        return _correlation(self, self._design.read(a, "a"), self._design.read(b, "b"))

    def outside(self, x: Any) -> Bool[Array, " M"]:
        """Whether each input is far outside the design: by half its range or more."""
        return self._over_inputs(_outside, self._design.read(x))

    def _read(self, x: Any, arrays: int) -> Float[Array, "M d"]:
        x = self._design.read(x)
        checks.require_memory(
            8 * arrays * len(x) * self.times * math.prod(self.space),
            f"The result for the {len(x):,} rows of `x`",
            "Ask for fewer rows or draws at a time, or for fewer locations with `at_cells`.",
        )
        return x

    def _over_inputs(self, function: Callable, x: Array, batches: int = 1) -> Any:
        return _over_inputs(function, self, x, batches * self._batch(), run_sharding(x))

    def _shaped(self, flat: Float[Array, "M T S"]) -> Float[Array, "M T *space"]:
        return flat.reshape(*flat.shape[:2], *self.space)

    def _batch(self, inputs: int = 1) -> int:
        runs, times, columns = self._field.remainder.shape
        read = 0 if self._readout is None else self._readout.columns.size
        # A flow map's basis is the widest thing that a small field computes for each input.
        return max(_NUMBERS_AT_ONCE // (inputs * (times * max(columns, read) + runs + 2000)), 1)


class Sensors(Predictor):
    """An emulator cut down to some locations, at a cost in proportion to them."""

    _design: Design
    _field: Field
    _readout: Readout
    space: tuple[int, ...] = eqx.field(static=True)
    labels: None = None

    def __repr__(self) -> str:
        return f"Sensors({self.space[0]} locations, {self.times} times)"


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


def _state(predictor: Predictor, x: Array) -> tuple[Array, Array, list[Array]]:
    """The doubt, the mean and the trends' gaps, on the modelled columns."""
    design, field = predictor._design, predictor._field
    used = design.modelled(x)
    return design.widen(field.doubt(used), x), *field.mean(used)


def _mean(predictor: Predictor, x: Array) -> Array:
    field, readout, used = predictor._field, predictor._readout, predictor._design.modelled(x)
    mean = field.kriged(used)
    if field.members:
        mean = in_batches(lambda rows: field.trend(rows)[0], used, predictor._batch(), onto=mean)
    return predictor._shaped(mean if readout is None else readout.mean(mean))


def _moments(predictor: Predictor, x: Array) -> tuple[Array, Array, Array]:
    state, readout = _state(predictor, x), predictor._readout
    mean, std = state[1], predictor._field.errors.std(*state)
    if readout is not None:
        mean, std = readout.mean(mean), readout.std(std)
    return predictor._shaped(mean), predictor._shaped(std), predictor._design.far(x)


def _uncertainty(predictor: Predictor, x: Array) -> Array:
    return jnp.nanmean(_moments(predictor, x)[1].reshape(len(x), -1) ** 2, axis=1)


def _outside(predictor: Predictor, x: Array) -> Array:
    return predictor._design.far(x).any(axis=1)


@eqx.filter_jit
def _correlation(predictor: Predictor, a: Array, b: Array) -> Array:
    design = predictor._design
    return predictor._field.doubt.correlation(design.modelled(a), design.modelled(b))


@quick_jit
def _sample(
    predictor: Predictor, key: PRNGKeyArray, x: Array, n: int, mesh: Mesh | None
) -> tuple[Array, Array]:
    field, readout, state = predictor._field, predictor._readout, _state(predictor, x)
    std, rows = field.errors.std(*state), linalg.psd_factor(_correlation(predictor, x, x))
    rows /= jnp.linalg.norm(rows, axis=1, keepdims=True)
    mean = state[1] if readout is None else readout.mean(state[1])

    smooth_parts = len(field.errors.sizes) + 1 + len(state[2])
    ends = np.cumsum([field.paths.normals, smooth_parts, MOST_DOF, mean.shape[2] * bool(readout)])

    def draw(number: Array) -> Array:
        # One call for all the normals, since each call is slow to compile.
        normals = rows @ jax.random.normal(jax.random.fold_in(key, number), (len(x), int(ends[-1])))
        rough, smooth, tails, between = jnp.split(normals, ends[:-1], axis=1)
        errors = field.errors.sample(smooth, field.paths.sample(rough), *state)
        errors = errors * std if readout is None else readout.errors(std, errors, between)
        return predictor._shaped(mean + field.errors.tails(tails)[:, None, None] * errors)

    def local(numbers: Array) -> Array:
        return in_batches(jax.vmap(draw), numbers, predictor._batch(4 * len(x)))

    sharding = None if mesh is None else NamedSharding(mesh, PartitionSpec("draws"))
    return _sharded(local, sharding)(jnp.arange(n)), predictor._design.far(x)
