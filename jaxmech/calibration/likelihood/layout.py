"""Measurements laid out in rows, one time each, which is the form that the filters take."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import by_platform

_FEW_TERMS, _FEW_SUMS = 20_000, 4


class ObservationLayout(eqx.Module):
    """Which entries are measurements, and when and where each was taken.

    A site is one variable at one place, and a group is the sites that share a noise level. Row 0 is
    the start. A later row lies within the step that ends at its `stored` time, a share `elapsed` of
    a step after the row before, so a repeat is a row in which no time has passed. `clock` is
    each row's real time, and `step` the median stored step in its units.
    """

    observed: Bool[Array, "T S"]
    stored: Int[Array, " T"]
    elapsed: Float[Array, " T"]
    site: Int[Array, "T S"] | None  # None if each column is one site
    coordinates: Float[Array, "sites k"]
    group: Int[Array, " sites"]
    times: int = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    clock: Float[Array, " T"] | None = None
    step: Float[Array, ""] | Any = 1.0

    @property
    def gaps(self) -> Float[Array, " T"]:
        """The time since the row before, in steps."""
        assert self.clock is not None
        return jnp.diff(self.clock, prepend=self.clock[:1]) / self.step

    @property
    def length(self) -> Float[Array, ""]:
        """Of the record, in steps, the start included."""
        return self.gaps.sum() + 1

    @property
    def entry_group(self) -> Int[Array, "T S"]:
        if self.site is None:
            return jnp.broadcast_to(self.group, self.observed.shape)
        return self.group[self.site]

    @property
    def whole_rows(self) -> Bool[Array, "T S"]:
        """The entries whose group has some measurement in their row."""
        return self.by_entry(self.by_group(self.observed)) > 0

    def at_entries(self, by_site: Float[Array, "T sites"]) -> Float[Array, "T S"]:
        return by_site if self.site is None else jnp.take_along_axis(by_site, self.site, axis=1)

    def at_sites(self, values: Float[Array, "T S"]) -> Float[Array, "T sites"]:
        """Each site's sum in each row: the transpose of `at_entries`."""
        return values if self.site is None else _row_sums(values, self.site, len(self.group))

    def by_row(self, by_time: Float[Array, "n G"]) -> Float[Array, "T G"]:
        """From values for each stored time, or for all at once."""
        return by_time[jnp.minimum(self.stored, len(by_time) - 1)]

    def by_entry(self, by_group: Float[Array, "T G"]) -> Float[Array, "T S"]:
        if self.groups == 1:
            return jnp.broadcast_to(by_group, self.observed.shape)
        return jnp.take_along_axis(by_group, self.entry_group, axis=1)

    def by_group(self, values: Array, of_sites: bool = False) -> Float[Array, "T G"]:
        """Each group's sum in each row, of values at the entries or at the sites."""
        group = jnp.broadcast_to(self.group, values.shape) if of_sites else self.entry_group
        return _row_sums(values.astype(float), group, self.groups)

    def by_time(self, by_row: Float[Array, "T G"], count: int) -> Float[Array, "n G"]:
        """The transpose of `by_row`."""
        return _row_sums(by_row.T, jnp.broadcast_to(self.stored, by_row.T.shape), count).T

    def total(self, values: Array) -> Float[Array, " G"]:
        """Each group's sum over its measurements."""
        return self.by_group(jnp.where(self.observed, values, 0)).sum(axis=0)

    def before(self, values: Float[Array, "T S"]) -> Float[Array, "T S"]:
        """The value at the last measurement above each entry; zero if there is none."""
        rows = jnp.where(self.observed, jnp.arange(1, len(values) + 1)[:, None], 0)
        last = jnp.pad(jax.lax.cummax(rows, axis=0), ((1, 0), (0, 0)))[:-1]
        return jnp.take_along_axis(jnp.pad(values, ((1, 0), (0, 0))), last, axis=0)


@quick_jit
def counts_by_time(layout: ObservationLayout, times: int) -> Float[Array, "times G"]:
    """How many measurements each group has at each stored time, or at all together."""
    return layout.by_time(layout.by_group(layout.observed), times)


def _row_sums(values: Float[Array, "T m"], index: Int[Array, "T m"], count: int) -> Array:
    if count == 1:
        return values.sum(axis=1, keepdims=True)

    def masked(values: Array, index: Array) -> Array:
        belongs = index[:, None] == jnp.arange(count)[None, :, None]
        return jnp.where(belongs, values[:, None], 0).sum(axis=2)

    # To XLA a scatter is a loop on a CPU, and on a GPU it adds in no fixed order.
    if count * values.size <= _FEW_TERMS or count <= _FEW_SUMS:
        return masked(values, index)
    scattered = jax.vmap(lambda row, own: jax.ops.segment_sum(row, own, count))
    return by_platform(values, index, cpu=scattered, default=masked)
