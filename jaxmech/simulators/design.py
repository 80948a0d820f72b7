"""Space-filling designs: where to run a simulator first."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics.compiling import loop_jit
from jaxmech.checks import KeyLike, require_count, require_key
from jaxmech.data import inputs, order
from jaxmech.priors import Prior, require_prior
from jaxmech.priors.marginals import normal_quantile

_SWAPS_PER_STEP = 16
_POOL = 4096


def latin_hypercube(key: KeyLike, prior: Prior, n: int, *, by_name: bool = False) -> Any:
    """A maximin Latin hypercube of `n` inputs, with columns in the prior's order.

    Each input takes the median of each of `n` equally likely slices of its prior once, and the
    rows are arranged so that the closest ones are far apart. Works under `jit` and `vmap`.

    No hypercube fits a constrained prior. There the rows are the draws from it that stand best for
    the rest. Under a copula the slices are paired as its ranks are (Iman and Conover, 1982).
    `by_name` gives a dict of named columns in place of an array.
    """
    require_key(key)
    require_prior(prior)
    x = _design(key, prior, require_count(n, "n"))
    if not by_name:
        return x
    order.note(x, prior.names, "latin_hypercube(..., by_name=True)")
    return inputs.by_name(x, prior.names)


def _design(key: Any, prior: Prior, n: int) -> Float[Array, "n d"]:
    if prior._constraints:
        pool = prior.sample(key, max(10 * n, _POOL))
        return pool[_representatives(prior.to_unit(pool), n)]
    unit = _maximin_cube(key, n, prior.size)
    if (copula := prior._copula) is not None:
        unit = (copula(normal_quantile(unit)).argsort(axis=0).argsort(axis=0) + 0.5) / n
    return prior._independent.from_unit(unit)


@loop_jit
def _representatives(pool: Float[Array, "P d"], n: int) -> Array:
    """Greedily, the points whose energy distance from the whole pool is least."""

    def distances(point: Array) -> Array:
        return jnp.linalg.norm(pool - point[None], axis=1)

    to_pool = jax.lax.map(lambda point: distances(point).mean(), pool)

    def pick(to_chosen: Array, count: Array) -> tuple[Array, Array]:
        best = jnp.argmin(to_pool - to_chosen / count)
        return (to_chosen + distances(pool[best])).at[best].set(-jnp.inf), best

    return jax.lax.scan(pick, jnp.zeros(len(pool)), jnp.arange(1.0, n + 1))[1]


def _crowding(squared_distance: Array) -> Array:
    """A pair's term in the Morris-Mitchell criterion, in which the closest pairs dominate."""
    return jnp.maximum(squared_distance, 1.0) ** -8


@loop_jit
def _maximin_cube(key: PRNGKeyArray, n: int, d: int) -> Float[Array, "n d"]:
    """Improve a random hypercube by swaps within columns, each costing O(n d)."""
    start_key, search_key = jax.random.split(key)
    ranks = jnp.argsort(jax.random.uniform(start_key, (n, d)), axis=0).astype(float)
    steps = min(40 * n, 4000) if n > 2 and d > 1 else 0
    choices = jax.random.uniform(search_key, (steps, _SWAPS_PER_STEP, 3))
    swaps = (choices * jnp.array([[[n, n, d]]])).astype(int)
    rows = jnp.arange(n)

    def gain(ranks: Array, swap: Array) -> Array:
        pair, column = ranks[swap[:2]], ranks[:, swap[2]]
        before = ((pair[:, None] - ranks[None]) ** 2).sum(axis=-1)
        along = (column[swap[:2], None] - column[None]) ** 2
        change = _crowding(before) - _crowding(before - along + along[::-1])
        return jnp.where((rows != swap[0]) & (rows != swap[1]), change.sum(axis=0), 0).sum()

    def take_best(ranks: Array, swaps: Array) -> tuple[Array, None]:
        gains = jax.vmap(gain, (None, 0))(ranks, swaps)
        a, b, column = swaps[jnp.argmax(gains)]
        b = jnp.where(gains.max() > 0, b, a)
        return ranks.at[a, column].set(ranks[b, column]).at[b, column].set(ranks[a, column]), None

    return (jax.lax.scan(take_best, ranks, swaps)[0] + 0.5) / n
