"""A field whose members' kernels are evaluated as one stack, for a caller that does so often.

It predicts what the field does, by a program that is a fraction as long.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech.emulator.error.row_variance import RowVariance
from jaxmech.emulator.field import Field
from jaxmech.emulator.kriging.committee import Committee, as_one_stack
from jaxmech.emulator.kriging.components import ComponentKriging
from jaxmech.emulator.kriging.weights import Kriging


class JoinedField(Field):
    """`krigings` holds those of every member, in turn."""

    krigings: Kriging

    def paths(self, x: Float[Array, "M d"]) -> list[Array]:
        owners: list[Any] = [member.kriging for member in self.members]
        weights = jax.vmap(lambda kriging: kriging.weights(x))(self.krigings)
        shares = jax.lax.split(weights, [len(owner.members.nugget) for owner in owners])
        triples = zip(self.members, owners, shares, strict=True)
        return [member.weighted_path(x, owner.pool(own)) for member, owner, own in triples]


def _alike(krigings: Any) -> bool:
    """Whether these are several stacks that can be made one."""
    if len(krigings) < 2 or not all(isinstance(k, Committee | ComponentKriging) for k in krigings):
        return False
    shapes = [jax.tree.map(lambda leaf: leaf.shape[1:], k.members) for k in krigings]
    return all(jax.tree.flatten(own) == jax.tree.flatten(shapes[0]) for own in shapes)


@quick_jit
def _as_one_committee(variance: RowVariance) -> RowVariance:
    committees: Any = variance.krigings
    counts = np.array([len(committee.amplitudes) for committee in committees])
    amplitudes = jnp.concatenate([committee.amplitudes for committee in committees])
    amplitudes *= (variance.weights * counts.sum() / counts)[np.arange(len(counts)).repeat(counts)]
    whole = Committee(as_one_stack([committee.members for committee in committees]), amplitudes)
    return dataclasses.replace(variance, krigings=(whole,), weights=jnp.ones(1))


def joined(tree: Any) -> Any:
    """With each field in it joined, as far as its kernels are alike."""

    def join(field: Any) -> Any:
        if type(field) is not Field:
            return field
        if _alike(field.row_variance.krigings):
            field = dataclasses.replace(field, row_variance=_as_one_committee(field.row_variance))
        owners: list[Any] = [member.kriging for member in field.members]
        if not _alike(owners):
            return field
        parts = (getattr(field, part.name) for part in dataclasses.fields(field))
        return JoinedField(*parts, as_one_stack([owner.members for owner in owners]))  # pyright: ignore

    return jax.tree.map(join, tree, is_leaf=lambda node: isinstance(node, Field))
