"""Estimating the emulator's error once, at the inputs within its design that fit the data best.

No prior and no chain plays a part, so the likelihood is one fixed function.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics import lapack
from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import positive
from jaxmech.calibration.likelihood.emulator_error import EmulatorError
from jaxmech.calibration.likelihood.part import Part, flat_sample, map_in_batches, nearby, slopes
from jaxmech.surrogate.base import AbstractEmulator

_ANCHORS, _TRIALS, _ROUNDS = 16, 128, 10
_MOST_NUMBERS = 2**24


def error_paths(entries: int) -> int:
    """How many of the emulator's paths estimate its error, when each has so many entries."""
    return _ANCHORS * min(16, max(2, _MOST_NUMBERS // (_ANCHORS * entries)))


def compressed(errors: Float[Array, "paths T S"], weights: Array, rank: int) -> tuple[Array, Array]:
    """Loadings on the `rank` directions in which the `errors`, times the `weights`, vary most.

    Then the variance that they leave at each entry, so that none is lost.
    """
    errors = errors / len(errors) ** 0.5
    seen = (errors * weights[None]).reshape(len(errors), -1)
    leading = lapack.eigh(seen @ seen.T)[1][:, len(errors) - rank :]
    loadings = jnp.einsum("pts,pr->rts", errors, leading)
    return loadings, jnp.maximum(jnp.sum(errors**2, axis=0) - jnp.sum(loadings**2, axis=0), 0.0)


def jacobian_projection(
    errors: Float[Array, "paths T S"], slopes: Float[Array, "p T S"], weights: Float[Array, "T S"]
) -> Float[Array, "paths T S"]:
    """Each error's projection on the Jacobian: what the data cannot tell from other inputs."""
    seen = (slopes * weights[None]).reshape(len(slopes), -1)
    norms = jnp.linalg.norm(seen, axis=1, keepdims=True)
    norms = jnp.where(norms > 0, norms, 1.0)
    gram = (seen / norms) @ (seen / norms).T + 1e-10 * jnp.eye(len(slopes))
    shifts = (errors * weights[None]).reshape(len(errors), -1) @ (seen / norms).T
    return jnp.tensordot(shifts @ jnp.linalg.inv(gram) / norms.T, slopes, 1)


def _arguments(source: AbstractEmulator, part: Part, unit: Float[Array, " p"]) -> Array:
    """From a point of the unit cube, which stands for the free inputs' range in the runs.

    A function that is interpolated has an error but no runs, and so takes the prior's range.
    """
    (low, high), inputs = source._extent, part.inputs
    free = np.flatnonzero(np.isin(inputs.order, inputs.free))
    order = np.argsort(np.array(inputs.order)[free])
    x = inputs.arguments(jax.scipy.special.ndtri(jnp.clip(unit[order], 1e-6, 1 - 1e-6)))
    in_runs = low[free] + unit * (high - low)[free]
    return x.at[free].set(jnp.where(jnp.isfinite(high[free]), in_runs, x[free]))


def _beside_runs(source: AbstractEmulator, part: Part, runs: Array) -> Float[Array, "trials p"]:
    """Points of that cube, each on the way from a run to its nearest, where it has some error."""
    (low, high), free = source._extent, np.flatnonzero(np.isin(part.inputs.order, part.inputs.free))
    unit = ((runs - low[None]) / positive(high - low)[None])[:, free]
    chosen = unit[np.resize(spread_subset(len(runs), _TRIALS), _TRIALS)]
    gaps = jnp.sum((chosen[:, None] - unit[None]) ** 2, axis=2)
    return 0.6 * chosen + 0.4 * unit[jnp.argmin(jnp.where(gaps > 0, gaps, jnp.inf), axis=1)]


def _anchors(source: AbstractEmulator, part: Part) -> tuple[Float[Array, "anchors p"], Array]:
    """Least squares by differential evolution (Storn and Price, 1997); and noise variances."""
    model, p, rng = part.models[0], len(part.takes), np.random.default_rng(0)
    layout, noise = model.layout, model.noise.first(model.layout)
    variances = model.noise.variances(noise, layout)

    def judge(unit: Array) -> tuple[Array, Array]:
        residual = model.residual(part.data, part.mean(source, _arguments(source, part, unit)))
        residual = model.nearest(residual)
        cost, factor = model.profile(noise, jnp.where(model.covered, residual / variances**0.5, 0))
        return jnp.nan_to_num(cost, nan=jnp.inf), factor

    def evolve(best: tuple, now: tuple) -> tuple[tuple, None]:
        (base, plus, minus), fresh, is_first = best[0][now[0]], *now[1:]
        trials = base + 0.6 * (plus - minus) + 0.1 * best[0].std(axis=0)[None] * (fresh - 0.5)
        trials = jnp.where(is_first, fresh, 1 - jnp.abs(1 - jnp.abs(trials)))
        tried = trials, *map_in_batches(judge, trials, part.data.size)
        both = jax.tree.map(lambda old, new: jnp.concatenate([old, new]), best, tried)
        return jax.tree.map(lambda each: each[jax.lax.top_k(-both[1], _ANCHORS)[1]], both), None

    parents = rng.integers(_ANCHORS, size=(_ROUNDS, 3, _TRIALS))
    fresh = jnp.asarray(rng.random((_ROUNDS, _TRIALS, p)))
    if (runs := source._runs) is not None:  # waves gather where a search would not find
        fresh = fresh.at[1].set(_beside_runs(source, part, runs))
    rounds = parents, fresh, np.arange(_ROUNDS) < 2
    none = (
        jnp.full((_ANCHORS, p), 0.5),
        jnp.full(_ANCHORS, jnp.inf),
        jnp.ones((_ANCHORS, layout.groups)),
    )
    anchors, _, factors = jax.lax.scan(evolve, none, rounds)[0]
    return anchors, model.noise.variances(model.noise.rescaled(noise, factors[0]), layout)


@functools.partial(quick_jit, work=lambda _, part, *__: _TRIALS * _ROUNDS * part.data.size)
def estimate_error(source: AbstractEmulator, part: Part, rank: int) -> EmulatorError:
    """From paths that the emulator draws. The residuals choose where, and play no other part.

    The projection on the Jacobian is made independent of the rest. Otherwise the likelihood would
    infer it from the rest and remove it, trusting correlations that a few dozen runs cannot pin
    down, and the intervals would be too narrow.
    """
    (anchors, variances), layout = _anchors(source, part), part.models[0].layout
    paths = error_paths(part.data.size) // _ANCHORS

    def at_anchor(item: tuple[Array, Array]) -> tuple[Array, Array]:
        x = jax.vmap(lambda unit: _arguments(source, part, unit))(nearby(item[1]))
        means = jax.vmap(lambda x: part.mean(source, x))(x)
        errors = jax.vmap(part.link.forward)(flat_sample(item[0], source, x[0], paths)) - means[:1]
        return jnp.where(jnp.isfinite(errors), errors, 0.0), slopes(means)

    items = jax.random.split(jax.random.key(0), _ANCHORS), anchors
    cost = 4 * paths * part.data.size
    errors, jacobians = map_in_batches(at_anchor, items, cost)
    # Each group counts in units of its own noise and error, whatever it is measured in.
    own = layout.total(jnp.mean(errors**2, axis=(0, 1)))
    own /= jnp.maximum(layout.total(layout.observed), 1)
    weights = jnp.where(layout.observed, jax.lax.rsqrt(variances + own[layout.entry_group]), 0)
    # Far from any measurement, a projection could be far larger than the error itself.
    project = lambda pair: jacobian_projection(*pair, weights=weights) * layout.whole_rows[None]
    projected = map_in_batches(project, (errors, jacobians), cost)
    like_inputs = min(2 * len(part.takes), (rank + 1) // 2)
    first, second = (
        compressed(each.reshape(-1, *weights.shape), weights, count)
        for each, count in ((projected, like_inputs), (errors - projected, rank - like_inputs))
    )
    typical = jax.vmap(lambda unit: part.error_variance(source, _arguments(source, part, unit)))(
        anchors
    )
    in_doubt = source._error_is_in_doubt and rank > like_inputs
    loadings, remainder = jnp.concatenate([first[0], second[0]]), first[1] + second[1]
    return EmulatorError(loadings, remainder, typical.mean(), like_inputs, in_doubt)
