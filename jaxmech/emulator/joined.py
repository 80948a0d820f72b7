"""A field whose members' kernels are evaluated as one stack, for a caller that does so often.

It predicts what the field does, by a program that is a fraction as long.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics.batches import concatenated
from jaxmech.emulator.error.row_variance import RowVariance
from jaxmech.emulator.field import Field
from jaxmech.emulator.predictor import Predictor
from jaxmech.gp.committee import Committee
from jaxmech.gp.components import ComponentKriging
from jaxmech.gp.kriging import Kriging, OrdinaryKriging, coordinates


class _Weighting(NamedTuple):
    """Each member's weights over the runs, as an affine map of the kernels' correlations.

    The first kernels are whitened and then `spread`. The whitener is not multiplied in, since the
    inverse covariance would magnify rounding. A component's kernel gives only a score, by its dual.
    """

    offsets: Float[Array, "members N"]
    whiteners: Float[Array, "pooled N N"]  # transposed here, or XLA would do it at every call
    spread: Float[Array, "members folds_by_N N"]
    duals: Float[Array, "components N"]
    blends: Float[Array, "members components N"]

    def __call__(self, correlations: Float[Array, "kernels M N"]) -> Float[Array, "members M N"]:
        pooled, own = jnp.split(correlations, [len(self.whiteners)])
        white = (pooled @ self.whiteners).swapaxes(0, 1)
        white = white.reshape(len(white), *self.spread.shape[:2])
        weights = self.offsets[:, None] + jnp.einsum("mak,akn->amn", white, self.spread)
        scores = jnp.sum(own * self.duals[:, None], axis=2)
        return weights + jnp.einsum("cm,acn->amn", scores, self.blends)


class JoinedField(Field):
    """`kernels` holds those of every member, without their whiteners."""

    kernels: Kriging
    weighting: _Weighting

    def paths(self, x: Float[Array, "M d"]) -> list[Array]:
        def correlations(own: Kriging) -> Array:
            return own.kernel.matrix(coordinates(own.warp, own.directions, x), own.points)

        weights = self.weighting(jax.vmap(correlations)(self.kernels))
        return [member.weighted_path(x, weights[k]) for k, member in enumerate(self.members)]


def _folds(owner: Any) -> int:
    return len(owner.amplitudes if isinstance(owner, Committee) else owner.scores)


def _alike(owners: Any) -> bool:
    """Whether these are stacks of kernels that can be made one."""
    if not all(isinstance(owner, Committee | ComponentKriging) for owner in owners):
        return False
    shapes = [(jax.tree.map(lambda leaf: leaf.shape[1:], k.members), _folds(k)) for k in owners]
    return all(jax.tree.flatten(own) == jax.tree.flatten(shapes[0]) for own in shapes)


def _terms(xp: Any, owner: Any) -> tuple[Any, Any, Any, Any]:
    """One member's offset, spread, duals and blends."""
    whiteners, folds = owner.members.whitener, _folds(owner)
    ones, runs = whiteners.sum(axis=2, keepdims=True), whiteners.shape[2]
    offsets = ones.mT @ whiteners / (ones.mT @ ones)
    # A kernel's weights are its whitened correlations times all rows but the last, plus that.
    maps = xp.concatenate([whiteners - ones @ offsets, offsets], axis=1)
    pooled, duals, blends = maps[:folds], xp.zeros((0, runs)), xp.zeros((0, runs))
    offset = xp.zeros(runs)
    if isinstance(owner, ComponentKriging):
        scores, blends = (a.swapaxes(0, 1).reshape(-1, runs) for a in (owner.scores, owner.blends))
        own = xp.einsum("cin,cn->ci", maps[folds:], scores)
        duals, offset = xp.einsum("ci,cin->cn", own[:, :-1], whiteners[folds:]), own[:, -1] @ blends
        pooled = pooled - pooled @ owner.scores.mT @ owner.blends
    offset = offset + pooled[:, -1].sum(axis=0)
    return offset / folds, pooled[:, :-1].reshape(-1, runs) / folds, duals, blends / folds


def _joined_kernels(xp: Any, owners: list) -> tuple[Kriging, _Weighting]:
    folds, stacks = _folds(owners[0]), [owner.members for owner in owners]
    pooled = [jax.tree.map(lambda leaf: leaf[:folds], stack) for stack in stacks]
    own = [jax.tree.map(lambda leaf: leaf[folds:], stack) for stack in stacks]
    kernels = concatenated(xp, pooled + own)
    offsets, spread, duals, blends = zip(*(_terms(xp, owner) for owner in owners), strict=True)
    whose = np.eye(len(owners)).repeat(list(map(len, blends)), axis=1)
    weighting = _Weighting(
        xp.stack(offsets),
        kernels.whitener[: folds * len(owners)].mT,
        xp.stack(spread),
        xp.concatenate(duals),
        whose[:, :, None] * xp.concatenate(blends)[None],
    )
    return eqx.tree_at(lambda k: k.whitener, kernels, kernels.whitener[:, :0, :0]), weighting


def _as_one_committee(xp: Any, variance: RowVariance) -> RowVariance:
    committees: Any = variance.krigings
    whole = concatenated(xp, committees)
    shares = xp.repeat(len(committees) * variance.weights, _folds(committees[0]))
    whole = eqx.tree_at(lambda c: c.amplitudes, whole, whole.amplitudes * shares)
    return eqx.tree_at(lambda v: (v.krigings, v.weights), variance, ((whole,), xp.ones(1)))


def _outside_jax(function: Callable, tree: Any) -> Any:
    """`function(xp, tree)` in NumPy where the values are known, which compiles nothing."""
    if checks.is_traced(tree):
        return function(jnp, tree)
    return jax.device_put(function(np, jax.device_get(tree)))


def joined(tree: Any) -> Any:
    """With each field in it joined, as far as its kernels are alike."""

    def join(field: Any) -> Any:
        if isinstance(field, Predictor):
            sensors = field._for_draws()
            return dataclasses.replace(sensors, _field=join(sensors._field))
        if type(field) is not Field:
            return field
        variance = field.row_variance
        field = dataclasses.replace(field, members=joined(field.members))
        owners: list[Any] = [member.kriging for member in field.members]
        if len(variance.krigings) > 1 and _alike(variance.krigings):
            variance = _outside_jax(_as_one_committee, variance)
        field = dataclasses.replace(field, row_variance=variance)
        if not (_alike(owners) and isinstance(owners[0].members, OrdinaryKriging)):
            return field
        parts = (getattr(field, part.name) for part in dataclasses.fields(field))
        return JoinedField(*parts, *_outside_jax(_joined_kernels, owners))  # pyright: ignore

    return jax.tree.map(join, tree, is_leaf=lambda node: isinstance(node, Field | Predictor))
