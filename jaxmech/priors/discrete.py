"""Any discrete SciPy distribution as a prior. Each value has an interval of the normal variates."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxmech.data.arrays import as_float_array
from jaxmech.priors.marginals import Marginal
from jaxmech.priors.tabulated import name_of

_TAIL, _MOST_VALUES = 1e-12, 100_000


class Discrete(Marginal):
    """`edges` holds the variate at the start and at the median of each value's interval.

    A search may want a slope, and so have it `relaxed` to the line between those medians.
    """

    values: Float[Array, " k"]
    edges: Float[Array, "2 k"]
    log_masses: Float[Array, " k"]
    name: str = eqx.field(static=True)
    relaxed: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, law: Any, argument: str) -> "Discrete | None":
        """None unless `law` has masses and quantiles, in either of SciPy's styles."""
        quantile = getattr(law, "ppf", getattr(law, "icdf", None))
        unfrozen = isinstance(law, scipy.stats.rv_discrete) and law.numargs
        if quantile is None or unfrozen or not hasattr(law, "pmf"):
            return None
        if np.ndim(middle := quantile(0.5)) or not np.isfinite(middle):
            raise ValueError(
                f"The prior of `{argument}` has the median {middle}. Give it valid parameters, one "
                "number each."
            )
        if not law.pmf(middle) > 0:
            return None
        low, high = quantile(_TAIL), quantile(1 - _TAIL)
        listed = getattr(getattr(law, "dist", law), "xk", None)
        if listed is None and not high - low < _MOST_VALUES:
            raise ValueError(
                f"The prior of `{argument}` has over {_MOST_VALUES:,} values. Cut its tail short, "
                "or give a continuous one and round it in the simulator."
            )
        values = (
            np.arange(low, high + 1) if listed is None else listed + (law.support()[0] - listed[0])
        )
        return cls.over(values, law.pmf(values), name_of(law))

    @classmethod
    def over(cls, values: np.ndarray, masses: np.ndarray, name: str) -> "Discrete":
        values, masses = values[masses > 0], masses[masses > 0] / masses.sum()
        chances = np.cumsum(masses) - np.outer([1, 0.5], masses)
        parts = values, ndtri(np.clip(chances, 1e-16, 1 - 1e-16)), np.log(masses)
        return cls(*(jnp.asarray(part, float) for part in parts), name=name)

    def _index(self, starts: Array, at: Array) -> Array:
        return jnp.searchsorted(starts[1:], at, side="right", method="scan_unrolled")

    def _nearest(self, x: Array) -> Array:
        return self._index((self.values + jnp.roll(self.values, 1)) / 2, x)

    def from_normal(self, w: Any) -> Float[Array, "..."]:
        w = as_float_array(w, "w")
        if self.relaxed:
            return jnp.interp(w, self.edges[1], self.values)
        return jnp.where(jnp.isnan(w), w, self.values[self._index(self.edges[0], w)])

    def to_normal(self, x: Any) -> Float[Array, "..."]:
        return self.edges[1, self._nearest(as_float_array(x, "x"))]

    def log_density(self, x: Any) -> Float[Array, "..."]:
        """The log of the mass."""
        index = self._nearest(x := as_float_array(x, "x"))
        return jnp.where(self.values[index] == x, self.log_masses[index], -jnp.inf)

    def _interval(self, w: Array) -> tuple[Array, Array]:
        """The median of the interval about `w`, and the width that gives its mass there."""
        index = self._index(self.edges[0], w)
        return self.edges[1, index], jnp.exp(self.log_masses[index]) / norm.pdf(
            self.edges[1, index]
        )

    def __repr__(self) -> str:
        return self.name


def relaxed(tree: Any) -> Any:
    is_discrete = lambda node: isinstance(node, Discrete)
    relax = lambda node: dataclasses.replace(node, relaxed=True) if is_discrete(node) else node
    return jax.tree.map(relax, tree, is_leaf=is_discrete)
