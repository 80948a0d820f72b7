"""An experiment, and its likelihood for use in a model or a sampler of one's own."""

import contextlib
import dataclasses
from collections import OrderedDict
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics.units import positive
from jaxmech.calibration.decisions import Policy
from jaxmech.calibration.joint import own_inputs
from jaxmech.calibration.likelihood.assembly import Matched, assemble
from jaxmech.calibration.likelihood.bias import AbstractBias
from jaxmech.calibration.likelihood.discrepancy import Discrepancy
from jaxmech.calibration.likelihood.noise import AbstractNoise, Noise
from jaxmech.calibration.likelihood.part import Part
from jaxmech.calibration.likelihood.unknowns import Likelihood, Unknowns
from jaxmech.calibration.plan import planned
from jaxmech.data.inputs import as_inputs, column_names
from jaxmech.data.observations import Observations
from jaxmech.priors import LogNormal, Normal, Prior
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.wrapping import as_emulator, knows_its_inputs

_ERROR_RANK = 32  # as in `calibrate`
_MOST_INPUTS = 64  # that are tried on a function, to find the shape of its outputs


class _Prepared(NamedTuple):
    source: AbstractEmulator
    part: Part
    unknowns: Unknowns
    prior: Prior | None
    names: tuple[str, ...] | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(init=False, eq=False, repr=False, frozen=True)
class Experiment:
    """Field data, with what predicts them and their errors. The arguments are those of `calibrate`.

    `fixed` holds the inputs that this experiment controlled. For `calibrate_jointly`, its emulator
    may have only some of the prior's inputs, if it names them.
    """

    # It is no Equinox module, since `jax.jit` could not hash the methods of one.
    emulator: Any
    z: Any
    fixed: Any
    bias: AbstractBias | None
    noise: AbstractNoise
    coordinates: Any

    def __init__(
        self,
        emulator: Any,
        z: Any,
        *,
        fixed: Any = None,
        bias: Any = Discrepancy(),
        noise: Any = Noise(),
        coordinates: Any = None,
    ):
        if not isinstance(bias, AbstractBias | None):
            raise TypeError(
                f"`bias` must be a Bias(...), a Discrepancy(...) or None, but is {bias!r}."
            )
        if not isinstance(noise, AbstractNoise):
            raise TypeError(
                f"`noise` must be Noise(), KnownNoise(variance) or Counts(), but is {noise!r}."
            )
        if isinstance(z, Observations) and coordinates is not None:
            raise ValueError("`z` is a table, which holds its own places. Leave `coordinates` out.")
        # JAX would sort a plain dict, whose order may be that of a function's inputs.
        fixed = OrderedDict(fixed) if isinstance(fixed, dict) else fixed
        vars(self).update(
            emulator=emulator, z=z, fixed=fixed, bias=bias, noise=noise, coordinates=coordinates
        )

        vars(self)["_made"] = None if checks.is_traced(self) else {}

    @property
    def nuisance(self) -> Prior | None:
        """The prior of the unknowns of the noise and the bias; None if there are none."""
        return self._prepared(None).prior

    def log_likelihood(self, inputs: Any, nuisance: Any = None) -> Float[Array, "..."]:
        """The normalised log density of the data. It passes through `jit`, `vmap` and `grad`.

        The emulator's error and the bias are integrated out.

        Args:
            inputs: those that are not `fixed`, as a vector in the emulator's order, or by name if
                it has names. One that has none is given these and then the `fixed` ones. A matrix
                gives a value for each row.
            nuisance: values in the order of the prior `nuisance`, or by its names.
        """
        checks.require_float64("Experiment.log_likelihood")
        named = column_names(inputs)
        source, part, unknowns, prior, names = self._prepared(
            None if named else jnp.shape(jnp.asarray(inputs))[-1:]
        )
        if named and names is None:
            raise ValueError(
                "`inputs` has names, but `emulator` has none to match them to. Pass a vector in "
                "the order of its inputs."
            )
        x = as_inputs(inputs, "inputs", names, len(part.takes))
        if (prior is None) != (nuisance is None):
            wanted = "no unknowns" if prior is None else f"{prior.size}, such as `{prior.names[0]}`"
            raise ValueError(
                "`nuisance` must hold the unknowns of the noise and the bias, and these have "
                f"{wanted}. `experiment.nuisance` is their prior, and None if there are none."
            )
        values = (
            jnp.zeros((1, 0)) if prior is None else as_inputs(nuisance, "nuisance", prior.names)
        )
        each = _log_likelihoods(source, part, unknowns, x, values)
        given = jax.tree.leaves({n: inputs[n] for n in named}) if named else []
        is_one = all(np.ndim(own) == 0 for own in given) if named else jnp.asarray(inputs).ndim < 2
        return each[0] if is_one and len(each) == 1 else each

    def _prepared(self, shape: tuple[int, ...] | None) -> _Prepared:
        """Once, even if a `jit` asks first: else it would estimate the error at every call."""
        checks.require_float64("Experiment")
        count = None if shape is None or knows_its_inputs(self.emulator) else max((*shape, 1))
        if (made := vars(self)["_made"]) is None:
            return self._prepare(count)
        if count not in made:
            with jax.core.eval_context() if checks.is_traced() else contextlib.nullcontext():
                made[count] = self._prepare(count)
        return made[count]

    def _stand_in(self, count: int | None) -> tuple[Prior, tuple[str, ...] | None]:
        """A prior that says only where the model may be tried; and its names, if it has any."""
        held, own = dict(self.fixed or {}), getattr(self.emulator, "prior", None)
        if isinstance(own, Prior):  # a built-in simulator's
            return own, tuple(name for name in own.names if name not in held)
        if not knows_its_inputs(self.emulator):
            for size in [count] if count else range(1, _MOST_INPUTS + 1):
                names = tuple(f"input {j}" for j in range(size))
                with contextlib.suppress(*() if count or size == _MOST_INPUTS else (ValueError,)):
                    as_emulator(self.emulator, (*names, *held))
                    return Prior(**dict.fromkeys(names, LogNormal(0, 0.5))), None
        emulator = as_emulator(self.emulator)
        (low, high), names = emulator._extent, emulator.input_names
        every = names or [f"input {j}" for j in range(len(low) - len(held))]
        spans = zip(every, (low + high) / 2, positive(high - low) / 4, strict=False)
        free = {name: Normal(middle, sd) for name, middle, sd in spans if name not in held}
        return Prior(**free), names and tuple(free)

    def _prepare(self, count: int | None) -> _Prepared:
        prior, names = self._stand_in(count)
        emulator, inputs = own_inputs(self, prior, {}, learning=False)
        matched = Matched(self, emulator, inputs, tuple(range(len(inputs.free))), has_prior=False)
        plan, measured, _ = planned(matched, None, Policy(), differentiable=True)
        part = assemble(matched, measured, plan, _ERROR_RANK * (not emulator._is_exact))
        unknowns = Unknowns.of(part, self.noise, measured.reading)
        return _Prepared(measured.source, part, unknowns, unknowns.prior(), names)

    def __repr__(self) -> str:
        fixed = self.fixed and dict(self.fixed)
        return f"Experiment(fixed={fixed}, bias={'None' if self.bias is None else '...'})"


@eqx.filter_jit
def _log_likelihoods(
    source: AbstractEmulator, part: Part, unknowns: Unknowns, x: Array, values: Array
) -> Array:
    """Either the inputs or the nuisance values may be one row for all."""
    free, size = jnp.array(part.inputs.free), part.inputs.prior.size

    def emulated(row: Array) -> tuple[Array, Array]:
        arguments = part.inputs.completed(jnp.zeros(size).at[free].set(row))
        return part.mean(source, arguments), part.scale(source, arguments)

    at = lambda own: Likelihood.at(part, unknowns.state(part, own))
    if len(values) == 1:
        return jax.vmap(at(values[0]))(*jax.vmap(emulated)(x))
    x = jnp.broadcast_to(x, (len(values), x.shape[1]))
    return jax.vmap(lambda row, own: at(own)(*emulated(row)))(x, values)
