"""Learning a kernel's ranges, warps, directions and nugget, afresh in each fold."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.optimize import minimize, pooled_deviance
from jaxmech._numerics.platforms import map_each
from jaxmech.gp.committee import Committee
from jaxmech.gp.folds import Folds
from jaxmech.gp.kriging import (
    SMALLEST_NUGGET,
    AbstractKriging,
    Kriging,
    OrdinaryKriging,
    coordinates,
)
from jaxmech.gp.warp import Warp
from jaxmech.kernels import Matern, StationaryKernel

_MOST_TUNING_RUNS = 200
_DIRECTIONS = 2
_SAME_OUTPUTS = 1e-7  # of the variance; the smallest nugget cannot tell such near-duplicates apart


class Search(NamedTuple):
    """How many independent columns the values count as, the directions' prior sd, and a budget."""

    columns: Any
    directions: Any
    evaluations: Any


POOLED, ONE_COLUMN = Search(1.5, 1.0, 100.0), Search(1.0, 0.0, 50.0)


class KernelSettings(eqx.Module):
    """What the user pinned. A range is in the inputs' own units, so it rules out warps."""

    kernel: StationaryKernel
    nugget: Float[Array, ""] | None
    warp: bool = eqx.field(static=True)


class Tuner(eqx.Module):
    """Makes kriging over the runs at `x`."""

    x: Float[Array, "N d"]
    folds: Folds
    settings: KernelSettings

    def unpinned(self) -> "Tuner":
        """The same with the default kernel, for a part that the user's pins do not describe."""
        return Tuner(self.x, self.folds, KernelSettings(Matern(), None, self.settings.warp))

    def first_warp(self) -> Warp:
        return Warp.even(self.x, self.folds.real) if self.settings.warp else Warp.straight(self.x)

    def plain(self) -> Kriging:
        """A measure of distance from the runs, with nothing learnt."""
        return _plain(self)

    def committee(self, products: Float[Array, "..."], search: Search = POOLED) -> Committee:
        """Kriging for values with this `gram`, or with one such matrix for each fold."""
        return self.committees([products], [search])[0]

    def committees(self, products: Sequence[Array], search: Sequence[Search]) -> list[Committee]:
        """Several at once."""
        shape = self.folds.count, len(self.x), len(self.x)
        tasks = [
            (self, jnp.broadcast_to(own, shape), Search(*np.array(numbers, float)))
            for own, numbers in zip(products, search, strict=True)
        ]
        return _committee.side_by_side(tasks)


@quick_jit
def _plain(tuner: Tuner) -> Kriging:
    kernel = Matern().with_range(2.0)
    return OrdinaryKriging.over(tuner.x, tuner.first_warp(), kernel, 1e-8, None, tuner.folds.real)


def gram(values: Float[Array, "N *rest"]) -> Float[Array, "N N"]:
    """All that tuning needs of per-run values: their products, about the first run."""
    flat = values.reshape(len(values), -1)
    flat = flat - flat[:1]
    return flat @ flat.T


@quick_jit
def refitted(kriging: AbstractKriging, tuner: Tuner, values: Array) -> AbstractKriging:
    """The same hyperparameters over the tuner's runs."""
    return kriging.refitted(tuner.x, values, tuner.folds)


class _Free(NamedTuple):
    """The hyperparameters as they are searched: log ranges, and a third of the log nugget."""

    common_range: Array
    ranges: Array
    bends: Array
    directions: Array
    nugget: Array


_PRIOR_MEAN, _PRIOR_SD = _Free(0, 1, 0, 0, -8 / 3), _Free(1, 2, 1, 1, 2)  # pyright: ignore


def _tuning_runs(products: Array, folds: Folds, fold: Array) -> tuple[Array, Bool[Array, " m"]]:
    """As many runs as a fold usually leaves, and which of them can be used."""
    count, leader, own = len(products), folds.leader, jnp.diag(products)
    gaps = own + own[leader] - 2 * products[jnp.arange(count), leader]
    share = folds.real / folds.real.sum()
    variance = share @ own - share @ products @ share
    # Counted as data, a copy would pass for proof of a small variance, and so of short ranges.
    copies = (leader != jnp.arange(count)) & (gaps <= _SAME_OUTPUTS * variance)
    usable = folds.training[fold] & ~copies
    size = min(count - count // folds.count, _MOST_TUNING_RUNS)
    # Whole groups are taken, since replicates tell the nugget best.
    preferred = np.isin(np.arange(count), spread_subset(count, _MOST_TUNING_RUNS))
    runs = jnp.lexsort((folds.group, ~jnp.asarray(preferred)[leader], ~usable))[:size]
    return runs, usable[runs]


@functools.partial(quick_jit, work=lambda _, products, *__: 40 * products.size)
def _committee(tuner: Tuner, products: Float[Array, "folds N N"], search: Search) -> Committee:
    x, folds, settings = tuner.x, tuner.folds, tuner.settings
    straight, d, kernel = Warp.straight(x), x.shape[1], settings.kernel
    pinned = None if kernel.range is None else jnp.broadcast_to(kernel.range, (d,)) / straight.span
    bends = settings.warp and pinned is None
    first_bend = straight.evening_bend(x, folds.real) if bends else jnp.zeros(d)

    noise = jnp.asarray(np.random.default_rng(0).normal(size=(folds.count * len(x), _DIRECTIONS)))

    def hyperparameters(free: _Free) -> tuple[Warp, StationaryKernel, Array, Array | None]:
        warp = straight.bent(free.bends) if bends else straight
        nugget = SMALLEST_NUGGET + jnp.exp(3 * free.nugget)
        nugget = nugget if settings.nugget is None else settings.nugget
        if pinned is not None:
            return warp, kernel.with_range(pinned), nugget, None
        ranges = jnp.append(jnp.exp(free.common_range + free.ranges), jnp.ones(_DIRECTIONS))
        return warp, kernel.with_range(ranges), nugget, search.directions * free.directions

    def tune(task: tuple[Array, Array]) -> tuple[Kriging, Array]:
        fold, products = task
        runs, used = _tuning_runs(products, folds, fold)
        centring = (jnp.eye(len(runs)) - (used / used.sum())[None]) * used[:, None]
        products = centring @ products[jnp.ix_(runs, runs)] @ centring.T
        values, vectors = lapack.eigh(products / (jnp.trace(products) + 1e-300))
        # A trace of every direction keeps the likelihood bounded where the values are constant.
        columns = vectors * jnp.sqrt(jnp.maximum(values, 0) + 1e-15)[None]

        def objective(free: _Free) -> Array:
            warp, kernel, nugget, directions = hyperparameters(free)
            points = coordinates(warp, directions, x[runs]) / jnp.asarray(kernel.range)[None]
            squares = linalg.squared_distances(points, points) * (1 - jnp.eye(len(runs)))
            covariance = linalg.plus(kernel.correlation(squares), nugget)
            scores = jax.tree.map(lambda v, m, sd: (v - m) / sd, free, _PRIOR_MEAN, _PRIOR_SD)
            prior = sum(jnp.sum(score**2) for score in scores) / 2
            return search.columns * pooled_deviance(covariance, columns, used) + prior

        # Zero is a saddle. Noise that is seen through the design follows any reordering of inputs.
        rows, count = fold * folds.real.sum() + jnp.arange(len(x)), folds.real.sum()
        directions = (
            (straight.position(x) - 0.5).T @ (noise[rows] * folds.real[:, None]) / count**0.5
        )
        start = _Free(jnp.zeros(()), jnp.full(d, 0.7), first_bend, directions, jnp.asarray(-2.0))
        best = minimize(objective, start, search.evaluations)[0]
        member = OrdinaryKriging.over(x, *hyperparameters(best), folds.real)
        logs = jnp.log(member.left_out(folds)[1] + member.nugget + 1e-300)
        return member, jnp.exp(-logs.mean(where=folds.real[folds.held_out]))

    return Committee(*map_each(tune, (jnp.arange(len(products)), products)))
