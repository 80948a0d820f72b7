"""A learnt hidden state: a few stores, each of which relaxes to a target at a gated rate.

h_t = h_(t-1) + sigmoid(rate) (target - h_(t-1)). The target is bounded whatever h is, so no
roll-out blows up. It is trained running free, by Levenberg-Marquardt, which reaches in fifty steps
errors that a first-order method does not in thousands.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics import linalg
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech.emulator.models.response import Filter, Response, TrainingSet

_STORES, _GATES, _READERS, _MOST_COMPONENTS = 5, 10, 4, 8
_STEPS, _FURTHER_STEPS = 50, 15
_CURVATURE_ROWS, _CURVATURE_TIMES = 3000, 8000
_PRIOR = 20.0  # the weight of the parameters' squared moves, over the residuals' variance
_DAMPINGS = np.array([0.2, 1.0, 5.0])


class Stores(eqx.Module):
    """Each matrix acts on the arguments beside it in `step`; `x` ends in a one."""

    start: Array
    gates: Array
    rates: Array
    targets: Array

    def step(self, state: Array, drive: Array, x: Array) -> Array:
        gates = jnp.tanh(self.gates @ jnp.concatenate([state, drive, x]))
        rate = jax.nn.sigmoid(self.rates @ jnp.concatenate([gates, drive[-1:], x]))
        return state + rate * (self.targets @ jnp.concatenate([gates, drive]) - state)


class Reader(eqx.Module):
    """The outputs: linear in the state and the drive, with gains that follow x, and a few bends."""

    gains: Array
    bends: Array
    weights: Array

    def read(self, state: Array, drive: Array, x: Array) -> Array:
        seen = jnp.concatenate([state, drive])
        bent = jnp.tanh(self.bends @ jnp.concatenate([seen, x]))
        return self.weights @ jnp.concatenate([seen * jnp.exp(self.gains @ x[:-1]), bent, x])


def _rows(derivatives: Any) -> Array:
    return jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(derivatives)])


class HiddenState(Filter):
    """It gives the leading components, and zero for the rest of the `components`."""

    stores: Stores
    reader: Reader
    components: int = eqx.field(static=True)

    @classmethod
    def drawn(cls, rng: Any, inputs: int, drive: int, components: int) -> "HiddenState":
        """A start for training, whose stores have memories from one step to fifty."""

        def matrix(rows: int, *blocks: tuple[int, float | int]) -> np.ndarray:
            return np.hstack([sd / n**0.5 * rng.normal(size=(rows, n)) for n, sd in blocks])

        seen, x = _STORES + drive, inputs + 1
        rates = matrix(_STORES, (_GATES, 0.1), (1 + x, 0))
        rates[:, -1] = -np.log(np.geomspace(0.5, 50, _STORES))
        targets = matrix(_STORES, (_GATES, 0.3), (drive // 2, 1), (drive // 2 + 1, 0))
        stores = Stores(
            *map(
                jnp.asarray,
                (np.zeros((_STORES, x)), matrix(_GATES, (seen + x, 0.7)), rates, targets),
            )
        )
        weights = matrix(min(components, _MOST_COMPONENTS), (seen + _READERS, 0.1), (x, 0))
        reader = Reader(
            *map(
                jnp.asarray, (np.zeros((seen, inputs)), matrix(_READERS, (seen + x, 0.7)), weights)
            )
        )
        return cls(stores, reader, components)

    def run(self, x: Float[Array, " d"], drive: Float[Array, "T c"]) -> Float[Array, "T K"]:
        x, stores = jnp.append(x, 1), self.stores

        def step(state: Array, now: Array) -> tuple[Array, Array]:
            return (state := stores.step(state, now, x)), state

        states = jax.lax.scan(step, stores.start @ x, drive)
        leading = jax.vmap(self.reader.read, (0, 0, None))(states[1], drive, x)
        return jnp.pad(leading, ((0, 0), (0, self.components - leading.shape[1])))

    def jacobian(self, x: Array, drive: Array, times: Array) -> Float[Array, "times leading P"]:
        """Of the outputs at some times, by carrying the state's own forward."""
        x, stores = jnp.append(x, 1), self.stores

        def step(carry: tuple[Array, Array], now: Array) -> tuple[tuple, tuple]:
            state, carried = carry
            direct, through = jax.jacrev(Stores.step, (0, 1))(stores, state, now, x)
            carried = jnp.sum(through[..., None] * carried[None], axis=1) + _rows(direct)
            return (carry := (stores.step(state, now, x), carried)), carry

        def read(state: Array, carried: Array, now: Array) -> Array:
            direct, through = jax.jacrev(Reader.read, (0, 1))(self.reader, state, now, x)
            return jnp.hstack([through @ carried, _rows(direct)])

        start = stores.start @ x, _rows(jax.jacrev(lambda own: own.start @ x)(stores))
        states, carried = jax.lax.scan(step, start, drive)[1]
        return jax.vmap(read)(states[times], carried[times], drive[times])


def _curvature(key: PRNGKeyArray, model: HiddenState, data: TrainingSet, weights: Array) -> Array:
    """Gauss-Newton's, from some runs and times in single precision: it only shapes the steps."""
    (count, length), leading = weights.shape, len(model.reader.weights)
    runs = min(count - count // 5, max(_CURVATURE_TIMES // length, 8))
    each = min(max(_CURVATURE_ROWS // (runs * leading), 8), length)
    chance = jax.random.uniform(key, (count, 2))
    chosen = jnp.argsort(chance[:, 0] - weights.any(axis=1))[:runs]
    times = ((jnp.arange(each)[None] + chance[chosen, 1:]) * length / each).astype(int)
    taken = jnp.take_along_axis(weights[chosen], times, axis=1)
    model, x, drive, taken = jax.tree.map(
        jnp.float32, (model, data.x[chosen], data.drive[chosen], taken)
    )
    rows = jax.vmap(model.jacobian)(x, drive, times) * taken[..., None, None]
    rows = rows.reshape(-1, rows.shape[-1])
    products = jnp.matmul(rows.T, rows, precision="highest").astype(float)
    return products * weights.sum() / jnp.maximum(taken.sum(), 1)


@eqx.filter_jit
def _train(
    start: HiddenState, origin: HiddenState, data: TrainingSet, weights: Array, steps: Array
) -> HiddenState:
    """From `start`, under a prior that is centred on `origin`."""
    (first, rebuild), centre = ravel_pytree(start), ravel_pytree(origin)[0]
    leading = len(start.reader.weights)

    def misfit(parameters: Array) -> Array:
        paths = jax.vmap(rebuild(parameters).run)(data.x, data.drive)
        return jnp.sum(weights[..., None] * (paths - data.y)[..., :leading] ** 2) / 2

    def step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        parameters, damping = state
        (squares, gradient), key = jax.value_and_grad(misfit)(parameters), jax.random.key(number)
        curvature = _curvature(key, rebuild(parameters), data, weights)
        prior = _PRIOR * 2 * squares / weights.sum()
        gradient += prior * (parameters - centre)

        def trial(damping: Array) -> Array:
            damped = linalg.plus(curvature, prior + damping)
            return parameters - linalg.solve_positive(damped, gradient)

        trials = map_each(trial, damping * _DAMPINGS)
        costs = jax.vmap(misfit)(trials) + prior * jnp.sum((trials - centre[None]) ** 2, 1) / 2
        best = jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf))
        better = costs[best] < squares + prior * jnp.sum((parameters - centre) ** 2) / 2
        damping *= jnp.where(better, jnp.asarray(_DAMPINGS)[best], _DAMPINGS[-1] ** 2)
        return jnp.where(better, trials[best], parameters), jnp.clip(damping, 1e-9, 1e9)

    return rebuild(jax.lax.fori_loop(0, steps, step, (first, weights.sum() / 60))[0])


@quick_jit
def _stacked(data: TrainingSet, by_fold: list, final: list) -> tuple[Filter, Array]:
    folds, whole = (jax.tree.map(lambda *a: jnp.stack(a), *each) for each in (by_fold, final))
    return whole, data.left_out(lambda fold: jax.tree.map(lambda leaf: leaf[fold], folds))


class HiddenStates(Response):
    """One from a cold start in each fold."""

    def __repr__(self) -> str:
        return "hidden state"

    def learn(self, runs: TrainingSet, goes_on: bool) -> tuple[Filter, Array]:
        sizes, by_fold, final = [part.shape[-1] for part in runs[:3]], [], []
        for fold, weights in enumerate(runs.weights[:-1]):
            origin = HiddenState.drawn(np.random.default_rng(fold), *sizes)
            by_fold.append(model := _train(origin, origin, runs, weights, jnp.array(_STEPS)))
            if goes_on:
                model = _train(model, origin, runs, runs.weights[-1], jnp.array(_FURTHER_STEPS))
            final.append(model)
        return _stacked(runs, by_fold, final)
