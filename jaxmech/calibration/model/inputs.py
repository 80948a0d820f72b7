"""Matching the prior's inputs, the held ones and the emulator's."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxmech import checks
from jaxmech.calibration.model.problem import Inputs
from jaxmech.data.arrays import as_float_array
from jaxmech.emulator.base import AbstractEmulator, EmulatorLike, as_emulator
from jaxmech.priors import Prior, require_prior


def _held_values(fixed: Any) -> dict[str, Any]:
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f"`fixed` must be a dict such as {{'rate': 0.5}}, but is {fixed!r}.")
    held = {name: as_float_array(v, f"fixed[{name!r}]") for name, v in (fixed or {}).items()}
    for name, value in held.items():
        if value.ndim or not (checks.is_traced(value) or np.isfinite(value)):
            raise ValueError(f"`fixed[{name!r}]` must be one finite number, but is {value}.")
    return held


def _argument_names(
    emulator: AbstractEmulator, prior: Prior, held: dict[str, Any]
) -> tuple[str, ...]:
    """The name of each of the emulator's inputs, in its own order."""
    names = tuple(emulator.input_names or prior.names)
    if unknown := [name for name in held if name not in names]:
        raise ValueError(f"`fixed` names {unknown}, which are not among the inputs {list(names)}.")
    missing = [name for name in names if name not in prior.names and name not in held]
    extra = [name for name in prior.names if name not in names]
    if missing or extra:
        raise ValueError(
            f"`prior` does not match the emulator's inputs {list(names)}: missing {missing}, "
            f"unknown {extra}. Give each input a prior, or a value in `fixed`."
        )
    if emulator._extent.shape[1] != len(names):
        raise ValueError(
            f"`prior` has {prior.size} inputs {list(names)} but the emulator has "
            f"{emulator._extent.shape[1]}. Give one prior for each column of its inputs, in order; "
            "`fixed` can then hold any of them."
        )
    return names


def _hold_constant_inputs(design: np.ndarray, names: tuple[str, ...], held: dict[str, Any]) -> None:
    """An emulator knows nothing of an input that its runs did not vary."""
    constant = {
        name: float(column[0])
        for name, column in zip(names, design.T, strict=True)
        if np.ptp(column) <= 1e-12 * np.abs(column).max()
    }
    for name, value in constant.items():
        given = held.get(name, value)
        if not checks.is_traced(given) and not np.isclose(given, value, rtol=1e-6, atol=0):
            raise ValueError(
                f"`fixed` holds {name} at {float(given):g}, but it was {value:g} in every run, so "
                "the emulator knows no other value. Add runs that vary it, or hold it there."
            )
    if unlearnable := {name: value for name, value in constant.items() if name not in held}:
        checks.warn(
            f"{', '.join(unlearnable)} did not vary in the emulator's runs and cannot be learnt, "
            f"so calibration goes on with fixed={unlearnable}. Pass that to silence this warning."
        )
        held.update(unlearnable)


def match_inputs(emulator: EmulatorLike, prior: Any, fixed: Any) -> tuple[AbstractEmulator, Inputs]:
    """Work out which inputs are sampled, and where each goes among the emulator's."""
    require_prior(prior)
    held = _held_values(fixed)
    emulator = as_emulator(emulator, tuple(dict.fromkeys([*prior.names, *held])))
    names = _argument_names(emulator, prior, held)
    if not emulator._is_exact and not isinstance(emulator._extent, Tracer):
        _hold_constant_inputs(np.asarray(emulator._extent), names, held)
    free = tuple(j for j, name in enumerate(prior.names) if name not in held)
    if not free:
        raise ValueError("Every input is held, so nothing is left to learn. Free one from `fixed`.")
    everything = prior.names + tuple(name for name in names if name not in prior.names)
    values = jnp.array([held.get(name, 0.0) for name in everything], float)
    return emulator, Inputs(prior, values, free, tuple(everything.index(name) for name in names))
