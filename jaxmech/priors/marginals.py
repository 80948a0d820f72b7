"""The prior of one input, and its maps to uniform and normal variates."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array, Float

from jaxmech._numerics.batches import in_order
from jaxmech.checks import KeyLike, found, printed, require_count, require_key
from jaxmech.data.arrays import as_float_array, not_finite, on_host


@jax.jit
def normal_quantile(u: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The standard normal quantile, finite at 0 and 1."""
    margin = jnp.finfo(u.dtype).epsneg
    return special.ndtri(jnp.clip(u, margin, 1 - margin))


_normal_cdf = jax.jit(special.ndtr)


def _parameter(value: Any, name: str, positive: bool = False) -> Float[Array, ""]:
    number = as_float_array(value, name)
    if number.ndim != 0:
        raise ValueError(
            f"`{name}` must be one number, but has shape {number.shape}. Give each input its own "
            "entry in the Prior."
        )
    if found(not_finite(number) | (positive & (on_host(number) <= 0))):
        raise ValueError(f"`{name}` must be finite{' and positive' * positive}, but is {value}.")
    return number


@printed
def _describe(marginal: "Marginal") -> str:
    numbers = (
        f"{float(leaf):g}" if isinstance(leaf, jax.Array) else "..."
        for leaf in jax.tree.leaves(marginal)
    )
    return f"{type(marginal).__name__}({', '.join(numbers)})"


class Marginal(eqx.Module):
    """The prior of one input. Every method acts element by element."""

    @abc.abstractmethod
    def log_density(self, x: Any) -> Float[Array, "..."]:
        """The log density at `x`; minus infinity outside the support."""

    @abc.abstractmethod
    def from_normal(self, w: Any) -> Float[Array, "..."]:
        """The input at the same quantile as the standard normal variate `w`."""

    @abc.abstractmethod
    def to_normal(self, x: Any) -> Float[Array, "..."]:
        """The inverse of `from_normal`; finite on and beyond the edge of the support."""

    @property
    def _ends(self) -> tuple[Any, Any]:
        """The edges that a posterior can pile against."""
        return -jnp.inf, jnp.inf

    def from_unit(self, u: Any) -> Float[Array, "..."]:
        """The quantile function; finite at 0 and 1."""
        return self.from_normal(normal_quantile(as_float_array(u, "u")))

    def to_unit(self, x: Any) -> Float[Array, "..."]:
        """The distribution function."""
        return _normal_cdf(self.to_normal(x))

    def sample(self, key: KeyLike, n: int) -> Float[Array, " n"]:
        """Draw `n` independent values."""
        require_key(key)
        return self.from_normal(jax.random.normal(key, (require_count(n, "n"),)))


class Uniform(Marginal):
    """An input that is uniform between `low` and `high`."""

    low: Float[Array, ""]
    high: Float[Array, ""]

    def __init__(self, low: Any, high: Any):
        self.low, self.high = _parameter(low, "low"), _parameter(high, "high")
        if found(on_host(self.low) >= on_host(self.high)):
            raise ValueError(
                f"`low` must be below `high`, but they are {low} and {high}. To hold an input "
                "fixed, leave it out of the prior."
            )

    @property
    def _ends(self) -> tuple[Any, Any]:
        return self.low, self.high

    def log_density(self, x: Any) -> Float[Array, "..."]:
        x = as_float_array(x, "x")
        inside = (x >= self.low) & (x <= self.high)
        return jnp.where(inside, -jnp.log(self.high - self.low), -jnp.inf)

    def from_normal(self, w: Any) -> Float[Array, "..."]:
        return self.from_unit(_normal_cdf(as_float_array(w, "w")))

    def to_normal(self, x: Any) -> Float[Array, "..."]:
        return normal_quantile(self.to_unit(x))

    def from_unit(self, u: Any) -> Float[Array, "..."]:
        x = self.low + (self.high - self.low) * as_float_array(u, "u")
        return jnp.where(x > self.high, self.high, x)  # rounding can overshoot

    def to_unit(self, x: Any) -> Float[Array, "..."]:
        return jnp.clip((as_float_array(x, "x") - self.low) / (self.high - self.low), 0, 1)

    def __repr__(self) -> str:
        return _describe(self)


class Normal(Marginal):
    """A normal input with the given mean and standard deviation."""

    mean: Float[Array, ""]
    sd: Float[Array, ""]

    def __init__(self, mean: Any, sd: Any):
        self.mean, self.sd = _parameter(mean, "mean"), _parameter(sd, "sd", positive=True)

    def log_density(self, x: Any) -> Float[Array, "..."]:
        return stats.norm.logpdf(as_float_array(x, "x"), self.mean, self.sd)

    def from_normal(self, w: Any) -> Float[Array, "..."]:
        return self.mean + self.sd * as_float_array(w, "w")

    def to_normal(self, x: Any) -> Float[Array, "..."]:
        return (as_float_array(x, "x") - self.mean) / self.sd

    def __repr__(self) -> str:
        return _describe(self)


class LogNormal(Marginal):
    """A positive input whose logarithm has the given mean and standard deviation."""

    mean: Float[Array, ""]
    sd: Float[Array, ""]

    def __init__(self, mean: Any, sd: Any):
        self.mean, self.sd = _parameter(mean, "mean"), _parameter(sd, "sd", positive=True)

    def log_density(self, x: Any) -> Float[Array, "..."]:
        x = as_float_array(x, "x")
        log_x = jnp.log(jnp.where(x > 0, x, 1.0))
        return jnp.where(x > 0, stats.norm.logpdf(log_x, self.mean, self.sd) - log_x, -jnp.inf)

    def from_normal(self, w: Any) -> Float[Array, "..."]:
        return jnp.exp(self.mean + self.sd * as_float_array(w, "w"))

    def to_normal(self, x: Any) -> Float[Array, "..."]:
        x = as_float_array(x, "x")
        return (jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny)) - self.mean) / self.sd

    def __repr__(self) -> str:
        return _describe(self)


def from_normals(marginals: Sequence[Marginal], w: Float[Array, "*batch d"]) -> Array:
    """Each marginal's `from_normal` of its own column."""
    # Those of one kind share a formula, since each copy of it is slow to compile.
    kinds: dict[Any, list[int]] = {}
    for j, marginal in enumerate(marginals):
        leaves, structure = jax.tree.flatten(marginal)
        kind = (
            (structure, *(leaf.shape for leaf in leaves)) if all(map(eqx.is_array, leaves)) else j
        )
        kinds.setdefault(kind, []).append(j)

    def of_kind(columns: list[int]) -> Array:
        if len(columns) == 1:
            return marginals[columns[0]].from_normal(w[..., columns[0]])[..., None]
        stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(marginals[j] for j in columns))
        return jax.vmap(lambda m, own: m.from_normal(own), (0, -1), -1)(stack, in_order(w, columns))

    order = np.argsort(np.concatenate(list(kinds.values())))
    return in_order(jnp.concatenate(list(map(of_kind, kinds.values())), axis=-1), order)
