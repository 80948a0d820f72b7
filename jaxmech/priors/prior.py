"""The joint prior of a simulator's named inputs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech.checks import KeyLike, require_count, require_key
from jaxmech.data.arrays import as_float_array
from jaxmech.data.inputs import as_inputs, column_names
from jaxmech.priors.marginals import Marginal


class Prior(eqx.Module):
    """Independent priors on named inputs, as in `Prior(rate=LogNormal(0, 1), gain=Uniform(0, 2))`.

    Arrays of inputs have their last axis in the order in which the inputs are named here.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    marginals: tuple[Marginal, ...]

    def __init__(self, /, **marginals: Any):
        if not marginals:
            raise ValueError("A Prior needs at least one input, as in Prior(rate=Uniform(0, 1)).")
        for name, marginal in marginals.items():
            if not isinstance(marginal, Marginal):
                raise TypeError(
                    f"The prior of `{name}` must be a Uniform, Normal or LogNormal, but is "
                    f"{marginal!r}."
                )
        self.names, self.marginals = tuple(marginals), tuple(marginals.values())

    @property
    def size(self) -> int:
        """The number of inputs."""
        return len(self.names)

    def sample(self, key: KeyLike, n: int) -> Float[Array, "n d"]:
        """Draw `n` independent inputs."""
        require_key(key)
        return self.from_normal(jax.random.normal(key, (require_count(n, "n"), self.size)))

    def log_density(self, x: Any) -> Float[Array, "..."]:
        """The joint log density of each row of `x`; minus infinity outside the support."""
        return jnp.stack([m.log_density(v) for m, v in self._columns(x, "x")]).sum(axis=0)

    def from_unit(self, u: Any) -> Float[Array, "... d"]:
        """Map points of the unit cube to inputs, by each input's quantile function."""
        return jnp.stack([m.from_unit(v) for m, v in self._columns(u, "u")], axis=-1)

    def to_unit(self, x: Any) -> Float[Array, "... d"]:
        """The inverse of `from_unit`."""
        return jnp.stack([m.to_unit(v) for m, v in self._columns(x, "x")], axis=-1)

    def from_normal(self, w: Any) -> Float[Array, "... d"]:
        """Map standard normal variates to inputs that follow this prior."""
        return jnp.stack([m.from_normal(v) for m, v in self._columns(w, "w")], axis=-1)

    def to_normal(self, x: Any) -> Float[Array, "... d"]:
        """The inverse of `from_normal`."""
        return jnp.stack([m.to_normal(v) for m, v in self._columns(x, "x")], axis=-1)

    def _columns(self, x: Any, name: str) -> list[tuple[Marginal, Array]]:
        x = as_inputs(x, name, self.names) if column_names(x) else as_float_array(x, name)
        if x.shape[-1:] != (self.size,):
            raise ValueError(
                f"The last axis of `{name}` must hold the prior's {self.size} inputs "
                f"{list(self.names)}, but its shape is {x.shape}."
            )
        return list(zip(self.marginals, jnp.unstack(x, axis=-1), strict=True))

    def __repr__(self) -> str:
        pairs = zip(self.names, self.marginals, strict=True)
        return f"Prior({', '.join(f'{name}={marginal!r}' for name, marginal in pairs)})"


def require_prior(prior: Any) -> None:
    """Stop, with an example, if `prior` is not a `Prior`."""
    if not isinstance(prior, Prior):
        raise TypeError(
            f"`prior` must be a Prior, such as Prior(rate=Uniform(0, 1)), but is a "
            f"{type(prior).__name__}."
        )
