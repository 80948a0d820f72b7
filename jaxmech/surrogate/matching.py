"""Matching a prior's inputs, the held ones and an emulator's."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech import checks
from jaxmech._numerics.batches import in_order
from jaxmech._numerics.compiling import quick_jit
from jaxmech.data.inputs import Levels, as_codes, by_name
from jaxmech.priors import Prior, require_prior
from jaxmech.priors.constraint import allowed_normals
from jaxmech.priors.copula import Copula
from jaxmech.priors.discrete import Discrete
from jaxmech.priors.marginals import from_normals
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.wrapping import EmulatorLike, as_emulator

_BEYOND, _MUCH = 0.25, 0.1  # of an input's range in the design, and of its prior's mass

_TRIED, _LIKELY, _DECADES = 256, 0.5, 50
_normals = quick_jit(lambda key, shape: jax.random.normal(key, shape))


class InputMap(eqx.Module):
    """The map from the free inputs to an emulator's arguments.

    `names` and `values` have the prior's inputs and then any others that are held. `free` says
    which of them vary, and `order` which of them each argument of the emulator is. A
    `copula` is that of the free inputs, given the held ones.
    """

    prior: Prior
    values: Float[Array, " all"]
    free: tuple[int, ...] = eqx.field(static=True)
    order: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    levels: Levels | None = eqx.field(static=True)
    copula: Copula | None = None

    def with_copula(self) -> "InputMap":
        prior = self.prior
        if prior._correlation is None:
            return self
        scores = prior._independent.to_normal(self.values[: prior.size])
        return dataclasses.replace(self, copula=Copula.given(prior._correlation, self.free, scores))

    def scores(self, position: Any) -> Any:
        """The free inputs' own normal scores."""
        return position if self.copula is None else self.copula(jnp.asarray(position))

    @property
    def discrete(self) -> dict[int, Discrete]:
        """The free inputs that take separate values, by their place in a position."""
        each = enumerate(self.prior.marginals[j] for j in self.free)
        return {k: own for k, own in each if isinstance(own, Discrete) and not own.relaxed}

    def on_levels(self, position: Float[Array, " p"], moves: Any = 0.0) -> tuple[Array, Array]:
        """With each discrete input in the middle of its interval, after some `moves` of that width.

        Then the curvature of a Gaussian that stands for those intervals.
        """
        scores, weights = self.scores(position), jnp.zeros(len(position))
        for k, marginal in self.discrete.items():
            moved = scores[k] + (moves + weights * 0)[k] * marginal._interval(scores[k])[1]
            middle, width = marginal._interval(moved)
            scores, weights = scores.at[k].set(middle), weights.at[k].set(4 / width**2)
        if self.copula is None:
            return scores, jnp.diag(weights)
        return self.copula.inverse(scores), (self.copula.root.T * weights[None]) @ self.copula.root

    def in_prior_order(self, position: Float[Array, "*batch p"]) -> Float[Array, "*batch d"]:
        """The prior's inputs, from the free ones' standard normal coordinates."""
        if not self.free:
            return jnp.broadcast_to(
                self.values[: self.prior.size], (*position.shape[:-1], self.prior.size)
            )
        free = from_normals([self.prior.marginals[j] for j in self.free], self.scores(position))
        place = [self.free.index(j) if j in self.free else 0 for j in range(self.prior.size)]
        return self.held(in_order(free, place))

    def held(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """Inputs in the prior's order, with the held ones at their values."""
        is_free = np.isin(np.arange(self.prior.size), self.free)
        if is_free.all():
            return x
        return jnp.where(*jnp.broadcast_arrays(is_free, x, self.values[: self.prior.size]))

    def allows(self, position: Float[Array, "*batch p"]) -> Array:
        """Whether the prior's constraints hold, at the held values."""
        if not self.prior._constraints:
            return jnp.ones(position.shape[:-1], bool)
        return self.prior._allows(self.in_prior_order(position))

    def positions(self, key: PRNGKeyArray, n: int) -> Float[Array, "n p"]:
        """Draws from the prior, given the held values."""
        if not self.prior._constraints:
            return _normals(key, (n, len(self.free)))
        return allowed_normals(key, self.allows, n, len(self.free))

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """The same as inputs in the prior's order."""
        if not self.prior._constraints and self.copula is None:
            return self.held(self.prior.sample(key, n))
        return self.in_prior_order(self.positions(key, n))

    def _with_others(self, x: Any) -> Array:
        others = self.values[self.prior.size :]
        others = jnp.broadcast_to(others, (*x.shape[:-1], len(others)))
        return jnp.concatenate([self.held(jnp.asarray(x)), others], axis=-1)

    def completed(self, x: Any) -> Float[Array, "*batch all"]:
        """The emulator's arguments, from inputs in the prior's order."""
        return in_order(self._with_others(x), self.order)

    def arguments(self, position: Float[Array, "*batch p"]) -> Float[Array, "*batch all"]:
        return self.completed(self.in_prior_order(position))

    @checks.on_values
    def warn_if_reordered(self, array: str, remedy: str) -> None:
        """Warn if an `array` in the prior's order would be misread by the emulator."""
        theirs = [self.names[j] for j in self.order if j < self.prior.size]
        if theirs != list(self.prior.names):
            checks.warn(
                f"The columns of `{array}` are in the prior's order, {list(self.prior.names)}, and "
                f"not in the emulator's, {theirs}. Pass them on by name, with `{remedy}`."
            )

    def by_name(self, x: Any) -> dict[str, np.ndarray]:
        """Inputs in the prior's order as named columns, the held ones too."""
        columns = by_name(self._with_others(x), self.names, self.levels)
        return {name: column for name, column in columns.items() if name}


def held_values(fixed: Any, levels: Mapping[str, Any]) -> dict[str, Array]:
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f"`fixed` must be a dict such as {{'rate': 0.5}}, but is {fixed!r}.")
    held = {n: as_codes(v, levels.get(n), f"fixed[{n!r}]") for n, v in (fixed or {}).items()}
    for name, value in held.items():
        if value.ndim or checks.found(~jnp.isfinite(value)):
            raise ValueError(f"`fixed[{name!r}]` must be one finite number, but is {value}.")
    return held


def levels_by_name(emulator: AbstractEmulator) -> dict[str, Any]:
    pairs = zip(emulator.input_names or (), emulator._levels or (), strict=False)
    return {name: levels for name, levels in pairs if levels is not None}


def _argument_names(
    emulator: AbstractEmulator, prior: Prior, held: dict[str, Any], argument: str
) -> tuple[str, ...]:
    """The name of each of the emulator's inputs, in its own order."""
    names = tuple(emulator.input_names or prior.names)
    if unknown := [name for name in held if name not in names]:
        raise ValueError(f"`fixed` names {unknown}, which are not among the inputs {list(names)}.")
    for name, levels in levels_by_name(emulator).items():
        if name not in held:
            raise ValueError(
                f"The input {name!r} is a category, with the levels {list(levels)}, so it cannot "
                f"have a prior. Hold it, as with fixed={{{name!r}: {levels[0]!r}}}."
            )
    missing = [name for name in names if name not in prior.names and name not in held]
    extra = [name for name in prior.names if name not in names]
    if missing or extra:
        raise ValueError(
            f"`{argument}` has the inputs {list(prior.names)} but the emulator has {list(names)}: "
            f"missing {missing}, unknown {extra}. Give each input a prior, or a value in `fixed`."
        )
    if (count := emulator._extent.shape[1]) != len(names):
        raise ValueError(
            f"`{argument}` has {prior.size} inputs {list(names)} but the emulator has {count}. "
            "Give one prior for each column of its inputs, in order; `fixed` can then hold any of "
            "them."
        )
    return names


def _hold_constant_inputs(extent: np.ndarray, names: tuple[str, ...], held: dict[str, Any]) -> None:
    """An emulator knows nothing of an input that its runs did not vary."""
    constant = {
        name: float(ends[0])
        for name, ends in zip(names, extent.T, strict=True)
        if np.ptp(ends) <= 1e-12 * np.abs(ends).max()
    }
    for name, value in constant.items():
        given = held.get(name, value)
        if checks.found(~jnp.isclose(given, value, rtol=1e-6, atol=0)):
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


def match_inputs(
    model: EmulatorLike, prior: Any, fixed: Any, *, learning: bool = False, argument: str = "prior"
) -> tuple[AbstractEmulator, InputMap]:
    """The emulator, and where each input goes among its own. `learning` holds its constant ones."""
    require_prior(prior)
    emulator = as_emulator(model, prior.names)
    levels = levels_by_name(emulator)
    held = held_values(fixed, levels)
    names = _argument_names(emulator, prior, held, argument)
    if learning and not emulator._is_exact and not checks.holds_tracer(emulator._extent):
        _hold_constant_inputs(np.asarray(emulator._extent), names, held)
    free = tuple(j for j, name in enumerate(prior.names) if name not in held)
    if not free:
        raise ValueError("Every input is held, so nothing is left to vary. Free one from `fixed`.")
    everything = prior.names + tuple(name for name in names if name not in prior.names)
    values = jnp.array([held.get(name, 0.0) for name in everything], float)
    order = tuple(everything.index(name) for name in names)
    own = tuple(levels.get(name) for name in everything) if levels else None
    return emulator, InputMap(prior, values, free, order, everything, own).with_copula()


def _spread_arguments(inputs: InputMap, x: Any) -> Array:
    return inputs.completed(np.asarray(x)[np.linspace(0, len(x) - 1, _TRIED).astype(int)])


def failing_share(emulator: AbstractEmulator, inputs: InputMap, x: Any) -> float:
    """Of some inputs in the prior's order, the share at which a run would fail."""
    chance = emulator._chance_of_failure(_spread_arguments(inputs, x))
    return 0.0 if chance is None else float(np.mean(np.asarray(chance) > _LIKELY))


@checks.on_values
def warn_if_untried(emulator: AbstractEmulator, inputs: InputMap, x: Any, what: str) -> None:
    """Warn if these inputs lie in a gap of the design, or where its runs failed."""
    if not len(x) or emulator._is_exact:
        return
    gaps = emulator._gaps(_spread_arguments(inputs, x))
    if much := [
        f"{own.mean():.0%} lies {words}" for words, own in gaps.items() if own.mean() > _MUCH
    ]:
        checks.warn(
            f"Of {what}, {'; '.join(much)}. No held-out run tests the emulator there, so it may be "
            "wrong by far more than it allows. Add runs there, or keep the prior to where they are."
        )
    if (share := failing_share(emulator, inputs, x)) > _MUCH / 2:
        checks.warn(
            f"{share:.0%} of {what} lies where the simulator's runs failed, so the emulator only "
            "guesses there. Mend the simulator there, or rule the region out with `prior.where`."
        )


@checks.on_values
def warn_if_beyond(emulator: AbstractEmulator, inputs: InputMap, result: str) -> None:
    """Warn where the prior, or a held value, reaches far beyond the emulator's runs."""
    if emulator._is_exact:
        return
    beyond = []
    for index, (low, high) in zip(inputs.order, np.asarray(emulator._extent).T, strict=True):
        reach = _BEYOND * (high - low) + 1e-6 * abs(high)
        ends, name = np.array([low - reach, high + reach]), inputs.names[index]
        if (
            index in inputs.free and 0 < _DECADES * low < high
        ):  # the runs may be even in the logarithm
            is_even = (
                inputs.prior.marginals[index].from_unit(0.5)
                < np.sqrt(low * high) * (high / low) ** 0.15
            )
            ends[0] = low * (low / high) ** _BEYOND if is_even else ends[0]
        if index in inputs.free:
            share = 1 - float(np.diff(inputs.prior.marginals[index].to_unit(ends))[0])
            what = f"{share:.0%} of the prior of {name}"
        else:
            value = float(inputs.values[index])
            share, what = float(not ends[0] <= value <= ends[1]), f"{name} = {value:g}"
        if share > _MUCH:
            beyond.append(f"{what} lies far beyond the runs, which go from {low:.3g} to {high:.3g}")
    if beyond:
        checks.warn(
            f"{'; '.join(beyond)}. There the emulator only extrapolates, so {result}. Narrow the "
            "prior, hold that input with `fixed`, or add runs."
        )
