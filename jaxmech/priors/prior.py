"""The joint prior of a simulator's named inputs."""

import copy
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmech.checks import KeyLike, require_count, require_key
from jaxmech.data.arrays import as_float_array
from jaxmech.data.inputs import as_inputs, column_names
from jaxmech.priors.constraint import Constraint, allowed_normals
from jaxmech.priors.marginals import Marginal, from_normals
from jaxmech.priors.tabulated import Tabulated


def _as_marginal(given: Any, name: str) -> Marginal:
    marginal = given if isinstance(given, Marginal) else Tabulated.of(given, name)
    if marginal is None:
        raise TypeError(
            f"The prior of `{name}` must be a Uniform, Normal or LogNormal, or a frozen continuous "
            f"SciPy distribution such as scipy.stats.beta(2, 2), but is {given!r}."
        )
    return marginal


class Prior(eqx.Module):
    """Independent priors on named inputs, as in `Prior(rate=LogNormal(0, 1), gain=Uniform(0, 2))`.

    A marginal may also be a frozen continuous SciPy distribution, such as `scipy.stats.beta(2, 2)`.
    Arrays of inputs have their last axis in the order in which the inputs are named here.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    marginals: tuple[Marginal, ...]
    _constraints: tuple[Constraint, ...]

    def __init__(self, /, **marginals: Any):
        if not marginals:
            raise ValueError("A Prior needs at least one input, as in Prior(rate=Uniform(0, 1)).")
        self.names, self._constraints = tuple(marginals), ()
        self.marginals = tuple(_as_marginal(given, name) for name, given in marginals.items())

    def where(self, function: Any) -> "Prior":
        """This prior, kept to the inputs for which a JAX `function` is true.

        It takes one input vector, as in `lambda x: x[0] < x[1]`, or some inputs by name, as in
        `lambda low, high: low < high`. `log_density` is not normalised again, and the maps to
        uniform and normal variates stay those of the marginals.
        """
        constrained = copy.copy(self)
        constraints = *self._constraints, Constraint.of(function, self.names)
        object.__setattr__(constrained, "_constraints", constraints)
        return constrained

    def _allows(self, x: Float[Array, "*batch d"]) -> Bool[Array, "*batch"]:
        allowed = jnp.ones(x.shape[:-1], bool)
        for constraint in self._constraints:
            allowed &= constraint.holds(x, self.names)
        return allowed

    @property
    def size(self) -> int:
        """The number of inputs."""
        return len(self.names)

    def sample(self, key: KeyLike, n: int) -> Float[Array, "n d"]:
        """Draw `n` independent inputs."""
        require_key(key)
        if self._constraints:
            allows = lambda w: self._allows(self.from_normal(w))
            return self.from_normal(allowed_normals(key, allows, require_count(n, "n"), self.size))
        return self.from_normal(jax.random.normal(key, (require_count(n, "n"), self.size)))

    def log_density(self, x: Any) -> Float[Array, "..."]:
        """The joint log density of each row of `x`; minus infinity outside the support."""
        columns = self._columns(x, "x")
        log_density = jnp.stack([m.log_density(v) for m, v in columns]).sum(axis=0)
        allowed = self._allows(jnp.stack([v for _, v in columns], axis=-1))
        return jnp.where(allowed, log_density, -jnp.inf)

    def from_unit(self, u: Any) -> Float[Array, "... d"]:
        """Map points of the unit cube to inputs, by each input's quantile function."""
        return jnp.stack([m.from_unit(v) for m, v in self._columns(u, "u")], axis=-1)

    def to_unit(self, x: Any) -> Float[Array, "... d"]:
        """The inverse of `from_unit`."""
        return jnp.stack([m.to_unit(v) for m, v in self._columns(x, "x")], axis=-1)

    def from_normal(self, w: Any) -> Float[Array, "... d"]:
        """Map standard normal variates to inputs that follow this prior."""
        return from_normals(self.marginals, self._matrix(w, "w"))

    def to_normal(self, x: Any) -> Float[Array, "... d"]:
        """The inverse of `from_normal`."""
        return jnp.stack([m.to_normal(v) for m, v in self._columns(x, "x")], axis=-1)

    def _matrix(self, x: Any, name: str) -> Array:
        x = as_inputs(x, name, self.names) if column_names(x) else as_float_array(x, name)
        if x.shape[-1:] != (self.size,):
            raise ValueError(
                f"The last axis of `{name}` must hold the prior's {self.size} inputs "
                f"{list(self.names)}, but its shape is {x.shape}."
            )
        return x

    def _columns(self, x: Any, name: str) -> list[tuple[Marginal, Array]]:
        return list(zip(self.marginals, jnp.unstack(self._matrix(x, name), axis=-1), strict=True))

    def __repr__(self) -> str:
        pairs = zip(self.names, self.marginals, strict=True)
        where = "".join(f".where({constraint.name})" for constraint in self._constraints)
        return f"Prior({', '.join(f'{name}={marginal!r}' for name, marginal in pairs)}){where}"


def require_prior(prior: Any) -> None:
    """Stop, with an example, if `prior` is not a `Prior`."""
    if not isinstance(prior, Prior):
        raise TypeError(
            f"`prior` must be a Prior, such as Prior(rate=Uniform(0, 1)), but is a "
            f"{type(prior).__name__}."
        )
