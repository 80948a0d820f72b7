"""Where to run the simulator next."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmech import checks
from jaxmech.analysis.arguments import column_order
from jaxmech.emulator.base import AbstractEmulator, EmulatorLike, as_emulator
from jaxmech.priors import Prior

# A run is taken to leave this share of the error at its own input, which keeps the updates stable.
_NUGGET = 1e-4


def propose(
    key: PRNGKeyArray, emulator: EmulatorLike, over: Any, n: int, *, candidates: int = 1000
) -> Float[Array, "n d"]:
    """Choose `n` spread-out inputs whose runs would most reduce the emulator's uncertainty.

    Each is the candidate that removes the most predictive variance, averaged over all the other
    candidates, given those already chosen. So a doubtful but unlikely corner gets few runs.

    Args:
        key: a JAX random key.
        emulator: the result of `fit`.
        over: where the emulator has to be good: a `Prior`, a `Posterior`, a `HistoryMatch`, or
            rows of inputs.
        n: how many inputs to choose.
        candidates: how many draws from `over` to choose among. Memory grows as its square.

    Returns:
        The inputs, most useful first, with columns in the emulator's order: ready for `simulate`
        and then `emulator.update`.
    """
    emulator = as_emulator(emulator)
    n = checks.require_count(n, "n")
    candidates = checks.require_count(candidates, "candidates", n)
    pool = _candidates(key, emulator, over, candidates)
    checks.require_memory(64 * len(pool) ** 2, "`propose`", "Lower `candidates`.")
    distinct = len(pool) if checks.is_traced(pool) else len(set(map(tuple, pool.tolist())))
    if distinct < n:
        raise ValueError(
            f"`over` holds only {distinct} distinct inputs, too few to choose {n} from. Give it "
            "more draws, or lower `n`."
        )
    return pool[_choose(emulator, pool, n)]


def _candidates(
    key: PRNGKeyArray, emulator: AbstractEmulator, over: Any, count: int
) -> Float[Array, "C d"]:
    if isinstance(over, Prior):
        return over.sample(key, count)[:, column_order(emulator, over.names, "over")]
    if isinstance(over, eqx.Module) and hasattr(over, "prior"):
        result: Any = over
        order = column_order(emulator, result.input_names, "over")
        draws = result.inputs.reshape(-1, len(order))[:, order]
    else:
        draws = emulator._read_inputs(over, "over")
    return draws if len(draws) <= count else jax.random.choice(key, draws, (count,), replace=False)


def _nearness(pool: Float[Array, "C d"], n: int) -> Float[Array, "C C"]:
    """1 for equal inputs, falling to 0 at about the spacing of `n` points spread over the pool."""
    spread = pool.std(axis=0, keepdims=True)
    varies = jnp.ptp(pool, axis=0, keepdims=True) > 0
    scaled = pool / jnp.where(varies, spread, jnp.inf)
    spacing = 1.5 * n ** (-1 / jnp.maximum(varies.sum(), 1))
    return jnp.exp(-(((scaled[:, None] - scaled[None]) / spacing) ** 2).sum(axis=-1))


@eqx.filter_jit
def _choose(emulator: AbstractEmulator, pool: Float[Array, "C d"], n: int) -> Int[Array, " n"]:
    variance = emulator.uncertainty(pool)
    variance = variance / jnp.maximum(variance.max(), jnp.finfo(variance.dtype).tiny) + 1e-12
    covariance = jnp.sqrt(jnp.outer(variance, variance)) * emulator.error_correlation(pool, pool)
    others, nearness = 1 - jnp.eye(len(pool)), _nearness(pool, n)

    def pick(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        covariance, room = state
        own = jnp.maximum(jnp.diagonal(covariance), 0) + _NUGGET * variance
        # A candidate's own variance all but drops out, or the most extreme would always win. What
        # is kept of it decides when errors are uncorrelated.
        gain = (others * covariance**2).sum(axis=0) / own + 1e-3 * own
        best = jnp.argmax(gain * room)
        covariance -= jnp.outer(covariance[best], covariance[best]) / own[best]
        return (covariance, room * (1 - nearness[best])), best

    return jax.lax.scan(pick, (covariance, jnp.ones(len(pool))), length=n)[1]
