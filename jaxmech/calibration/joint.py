"""Matching the inputs of several experiments to the one prior that they share."""

from typing import Any

import jax.numpy as jnp

from jaxmech.calibration.likelihood.assembly import Matched
from jaxmech.priors import Normal, Prior, require_prior
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.matching import InputMap, held_values, match_inputs
from jaxmech.surrogate.wrapping import as_emulator, knows_its_inputs


def own_inputs(
    experiment: Any, prior: Prior, shared: dict, learning: bool = True
) -> tuple[AbstractEmulator, InputMap]:
    """A model with no names takes the prior's inputs, and then any others that are held."""
    marginals = dict(zip(prior.names, prior.marginals, strict=True))
    known = as_emulator(experiment.emulator) if knows_its_inputs(experiment.emulator) else None
    names, fixed = getattr(known or experiment.emulator, "input_names", None), experiment.fixed
    fixed = dict(fixed) if hasattr(fixed, "keys") else held_values(fixed, {})
    names = names or tuple(dict.fromkeys([*prior.names, *fixed, *shared]))
    fixed = {name: value for name, value in shared.items() if name in names} | fixed
    kept = {name: marginals[name] for name in prior.names if name in names}
    if not (known and known.input_names):
        kept |= {name: Normal(0, 1) for name in fixed if name not in kept}  # held, so never drawn
    if not kept:
        raise ValueError(
            f"Its inputs, {list(names)}, include none of the prior's, {list(prior.names)}."
        )
    return match_inputs(experiment.emulator, Prior(**kept), fixed, learning=learning)


def _require_one_order(experiments: Any, prior: Prior) -> None:
    """A function's inputs have no names, so only the order of `fixed` says which is which."""
    orders: dict[Any, list[str]] = {}
    for own in experiments:
        if hasattr(own.fixed, "keys") and not getattr(own.emulator, "input_names", None):
            names = [name for name in own.fixed.keys() if name not in prior.names]
            if (first := orders.setdefault(frozenset(names), names)) != names:
                raise ValueError(
                    f"`fixed` lists {first} in one experiment and {names} in another, but their "
                    "`emulator` has no names, and takes them in the order given. List them in the "
                    "order of its inputs in both."
                )


def match_experiments(experiments: Any, prior: Any, fixed: Any) -> tuple[InputMap, list[Matched]]:
    """The inputs that some experiment leaves free, and which of them each experiment takes."""
    require_prior(prior)
    shared, matched = dict(fixed) if hasattr(fixed, "keys") else held_values(fixed, {}), []
    _require_one_order(experiments, prior)
    for number, experiment in enumerate(experiments):
        try:
            matched.append(own_inputs(experiment, prior, shared))
        except ValueError as error:
            raise ValueError(f"In experiment {number}: {error}") from None
    maps = [inputs for _, inputs in matched]
    if unused := [n for n in (*prior.names, *shared) if not any(n in own.names for own in maps)]:
        raise ValueError(
            f"`prior` or `fixed` has the inputs {unused}, which no experiment's emulator has. "
            "Check their names, or leave them out."
        )
    own_free = [[own.names[j] for j in own.free] for own in maps]
    free = [name for name in prior.names if any(name in names for names in own_free)]
    # An input that every experiment holds shows at the value of the first.
    values = [
        next(own.values[own.names.index(n)] for own in maps if n in own.names) for n in prior.names
    ]
    indices = tuple(map(prior.names.index, free)), tuple(range(prior.size))
    takes = [tuple(map(free.index, names)) for names in own_free]
    parts = [
        Matched(each, own[0], own[1], taken)
        for each, own, taken in zip(experiments, matched, takes, strict=True)
    ]
    return InputMap(prior, jnp.stack(values), *indices, prior.names, None).with_copula(), parts
