"""Where to run the simulator next."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmech import checks
from jaxmech._numerics.compiling import loop_jit
from jaxmech.analysis.history import HistoryMatch
from jaxmech.calibration import Posterior
from jaxmech.checks import KeyLike
from jaxmech.data import inputs as tables
from jaxmech.data import order
from jaxmech.emulator.predictor import Predictor
from jaxmech.priors import Prior
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.matching import (
    held_values,
    levels_by_name,
    match_inputs,
    warn_if_beyond,
)
from jaxmech.surrogate.wrapping import EmulatorLike, as_emulator

# A run is taken to leave this share of the error at its own input, which keeps the updates stable.
_NUGGET = 1e-4
_LIKELY, _RISKIER = 0.5, 0.2  # chances of failure; the second over the safest candidate's
_WIDE_SHARE = 0.02  # of the prior


def propose(
    key: KeyLike,
    emulator: EmulatorLike,
    over: Any,
    n: int,
    *,
    candidates: int = 1000,
    fixed: Any = None,
    by_name: bool = False,
) -> Any:
    """Choose `n` spread-out inputs whose runs would most reduce the emulator's uncertainty.

    Each is the candidate that removes the most predictive variance, averaged over all the other
    candidates, given those already chosen. So a doubtful but unlikely corner gets few runs, and
    inputs at which runs have failed get none. Over a posterior, up to a third go to any other mode
    that the emulator cannot yet rule out.

    Args:
        key: a JAX random key.
        emulator: the result of `fit`.
        over: where the emulator has to be good: a `Prior`, a `Posterior`, a `HistoryMatch`, or
            rows of inputs.
        n: how many inputs to choose.
        candidates: how many draws from `over` to choose among. Memory grows as its square.
        fixed: inputs to hold, as in `{"rate": 0.5}`.
        by_name: give a dict of named columns in place of an array.

    Returns:
        The inputs, most useful first, with columns in the emulator's order: ready for `simulate`
        and then `emulator.update`. A simulator that orders its inputs otherwise needs `by_name`.
    """
    checks.require_key(key)
    emulator = as_emulator(emulator)
    n = checks.require_count(n, "n")
    candidates = checks.require_count(candidates, "candidates", n)
    theirs = _names_of(over)

    def best_of(region: Any) -> Array:
        pool = _candidates(key, emulator, region, fixed, candidates)
        checks.require_memory(64 * len(pool) ** 2, "`propose`", "Lower `candidates`.")
        _require_distinct(pool, n)
        bare = emulator._bare() if isinstance(emulator, Predictor) else emulator
        return pool[_choose(bare, pool, _usable(emulator._chance_of_failure(pool), len(pool)), n)]

    chosen = _in_turns(*_regions(key, emulator, over, n), best_of)
    names = emulator.input_names or theirs
    if by_name:
        if names is None:
            raise ValueError("`by_name` needs names, but neither `emulator` nor `over` has any.")
        return tables.by_name(chosen, names, emulator._levels)
    if names and theirs and [n for n in names if n in theirs] != [n for n in theirs if n in names]:
        checks.warn(
            f"The columns of the proposed runs are in the emulator's order, {list(names)}, and "
            f"not in the order {list(theirs)} of `over`. Pass by_name=True to get them by name."
        )
    order.note(chosen, names, "propose(..., by_name=True)")
    return chosen


def _regions(key: Any, emulator: AbstractEmulator, over: Any, n: int) -> tuple[Any, Any, Any]:
    """Where most runs go, where some others may, and whether they do."""
    if isinstance(over, HistoryMatch) and isinstance(emulator, Predictor) and over._measured:
        # What is not ruled out is far wider than any posterior, and candidates soon miss it.
        main, rivals, is_open = over._guide(key, emulator)._where_to_run(key)
        return (
            (main, over, True)
            if not is_open and over.share > _WIDE_SHARE
            else (main, rivals, is_open)
        )
    return over._where_to_run(key) if isinstance(over, Posterior) else (over, None, False)


def _in_turns(main: Any, other: Any, both: Any, best_of: Callable) -> Array:
    """The best of the `main` region; and if of `both`, every third from the `other`."""
    chosen = best_of(main)
    if other is None or checks.found(~jnp.asarray(both)):
        return chosen
    turn = np.arange(len(chosen))
    mixed = jnp.where(
        (turn % 3 == 1)[:, None], best_of(other)[turn // 3], chosen[turn - (turn + 1) // 3]
    )
    return jnp.where(both, mixed, chosen)


def _usable(chance: Array | None, count: int) -> Float[Array, " C"]:
    """What each candidate's gain is worth, given its chance of failing."""
    if chance is None:
        return jnp.ones(count)
    if checks.found(chance.min() > _LIKELY):
        checks.warn(
            "Runs have failed all over `over`, so the proposed ones will probably fail too."
        )
    return (1 - chance) ** 2 * jnp.where(chance > chance.min() + _RISKIER, 1e-30, 1)


@checks.on_values
def _require_distinct(pool: Float[Array, "C d"], n: int) -> None:
    if (distinct := len(set(map(tuple, pool.tolist())))) < n:
        raise ValueError(
            f"`over` holds only {distinct} distinct inputs, too few to choose {n} from. Give it "
            "more draws, or lower `n`."
        )


def _names_of(over: Any) -> tuple[str, ...] | None:
    if isinstance(over, Prior):
        return over.names
    return over.input_names if hasattr(over, "by_name") else tables.column_names(over)


def _candidates(
    key: Any, emulator: AbstractEmulator, over: Any, fixed: Any, count: int
) -> Float[Array, "C d"]:
    if isinstance(over, Prior):
        inputs = match_inputs(emulator, over, fixed, argument="over")[1]
        warn_if_beyond(emulator, inputs, "the proposals go there first")
        return inputs.completed(inputs.sample(key, count))
    names = emulator.input_names or _names_of(over) or ()
    if hasattr(over, "by_name"):  # a posterior or a history match
        over = (
            over.by_name() | dict(fixed or {})
            if emulator.input_names
            else over.inputs.reshape(-1, len(names))
        )
        if not len(next(iter(over.values())) if isinstance(over, dict) else over):
            raise ValueError("`over` has no inputs left. Raise its `candidates`, or its variances.")
    draws = emulator._read_inputs(over, "over").x
    for name, value in held_values(fixed, levels_by_name(emulator)).items():
        if name not in names:
            raise ValueError(
                f"`fixed` names {name!r}, which is not among the inputs {list(names)}."
            )
        draws = draws.at[:, names.index(name)].set(value)
    return draws if len(draws) <= count else jax.random.choice(key, draws, (count,), replace=False)


def _nearness(pool: Float[Array, "C d"], n: int) -> Float[Array, "C C"]:
    """1 for equal inputs, falling to 0 at about the spacing of `n` points spread over the pool."""
    spread = pool.std(axis=0, keepdims=True)
    varies = jnp.ptp(pool, axis=0, keepdims=True) > 0
    scaled = pool / jnp.where(varies, spread, jnp.inf)
    spacing = 1.5 * n ** (-1 / jnp.maximum(varies.sum(), 1))
    return jnp.exp(-(((scaled[:, None] - scaled[None]) / spacing) ** 2).sum(axis=-1))


@loop_jit
def _choose(
    emulator: AbstractEmulator, pool: Float[Array, "C d"], usable: Array, n: int
) -> Int[Array, " n"]:
    variance = emulator.uncertainty(pool)
    variance = variance / jnp.maximum(variance.max(), jnp.finfo(variance.dtype).tiny) + 1e-12
    covariance = jnp.sqrt(jnp.outer(variance, variance)) * emulator.error_correlation(pool, pool)
    others = (1 - jnp.eye(len(pool))) * (usable / usable.max())[:, None]
    nearness = _nearness(pool, n)

    def pick(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        covariance, room = state
        own = jnp.maximum(jnp.diagonal(covariance), 0) + _NUGGET * variance
        # A candidate's own variance all but drops out, or the most extreme would always win. What
        # is kept of it decides when errors are uncorrelated.
        gain = (others * covariance**2).sum(axis=0) / own + 1e-3 * own
        best = jnp.argmax(gain * room)
        covariance -= jnp.outer(covariance[best], covariance[best]) / own[best]
        return (covariance, room * (1 - nearness[best])), best

    return jax.lax.scan(pick, (covariance, usable), length=n)[1]
