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
from jaxmech.priors import from_draws
from jaxmech.priors.constraint import Constraint, allowed_normals
from jaxmech.priors.copula import Copula, read_correlation
from jaxmech.priors.discrete import Discrete
from jaxmech.priors.marginals import Marginal, from_normals, normal_quantile
from jaxmech.priors.tabulated import Tabulated


def _as_marginal(given: Any, name: str) -> Marginal:
    marginal = (
        given
        if isinstance(given, Marginal)
        else Discrete.of(given, name) or Tabulated.of(given, name)
    )
    if marginal is None:
        raise TypeError(
            f"The prior of `{name}` must be a Uniform, Normal or LogNormal, or a frozen "
            f"SciPy distribution such as scipy.stats.beta(2, 2), but is {given!r}."
        )
    return marginal


class Prior(eqx.Module):
    """Priors on named inputs, as in `Prior(rate=LogNormal(0, 1), gain=Uniform(0, 2))`.

    A marginal may also be a frozen SciPy distribution, continuous or discrete, such as
    `scipy.stats.beta(2, 2)`. The inputs are independent unless it is `correlated`.
    Arrays of inputs have their last axis in the order in which the inputs are named here.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    marginals: tuple[Marginal, ...]
    _constraints: tuple[Constraint, ...]
    _correlation: Float[Array, "d d"] | None = None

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
        return self._with(_constraints=(*self._constraints, Constraint.of(function, self.names)))

    def correlated(self, matrix: Any) -> "Prior":
        """The same marginals under a Gaussian copula.

        `matrix` has the correlations of the inputs' normal scores, which are near their rank
        correlations. It is in the prior's order, or is a frame that names some of the inputs.
        """
        return self._with(_correlation=read_correlation(matrix, self.names))

    @classmethod
    def from_draws(cls, draws: Any) -> "Prior":
        """Marginals and a Gaussian copula from a posterior, or from a table of named draws.

        Inputs that never vary are left out. A posterior's constraints stay, if its inputs all do.
        """
        marginals, correlation = from_draws.fitted(draws)
        prior, before = cls(**marginals), getattr(draws, "prior", None)
        if isinstance(before, Prior) and before.names == prior.names:
            prior = prior._with(_constraints=before._constraints)
        return prior._with(_correlation=correlation) if prior.size > 1 else prior

    def _with(self, **fields: Any) -> "Prior":
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    @property
    def _copula(self) -> Copula | None:
        if self._correlation is None:
            return None
        return Copula.given(self._correlation, range(self.size), jnp.zeros(self.size))

    @property
    def _independent(self) -> "Prior":
        return self._with(_correlation=None)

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
        """Draw `n` rows of inputs, each independent of the others."""
        require_key(key)
        if self._constraints:
            allows = lambda w: self._allows(self.from_normal(w))
            return self.from_normal(allowed_normals(key, allows, require_count(n, "n"), self.size))
        return self.from_normal(jax.random.normal(key, (require_count(n, "n"), self.size)))

    def log_density(self, x: Any) -> Float[Array, "..."]:
        """The joint log density of each row of `x`; minus infinity outside the support."""
        columns = self._columns(x, "x")
        log_density = jnp.stack([m.log_density(v) for m, v in columns]).sum(axis=0)
        if (copula := self._copula) is not None:
            if any(isinstance(marginal, Discrete) for marginal in self.marginals):
                raise ValueError(
                    "This prior correlates a discrete input, so its density has no closed form. "
                    "Use `sample`, or the prior without `correlated`."
                )
            scores = self._independent.to_normal(x)
            squares = jnp.sum(scores**2 - copula.inverse(scores) ** 2, axis=-1)
            log_density += squares / 2 - jnp.log(jnp.diag(copula.root)).sum()
        allowed = self._allows(jnp.stack([v for _, v in columns], axis=-1))
        return jnp.where(allowed, log_density, -jnp.inf)

    def from_unit(self, u: Any) -> Float[Array, "... d"]:
        """Map points of the unit cube to inputs, by each input's quantile function.

        Under a copula that is its quantile function given the inputs before it.
        """
        if self._correlation is not None:
            return self.from_normal(normal_quantile(self._matrix(u, "u")))
        return jnp.stack([m.from_unit(v) for m, v in self._columns(u, "u")], axis=-1)

    def to_unit(self, x: Any) -> Float[Array, "... d"]:
        """The inverse of `from_unit`."""
        if self._correlation is not None:
            return jax.scipy.special.ndtr(self.to_normal(x))
        return jnp.stack([m.to_unit(v) for m, v in self._columns(x, "x")], axis=-1)

    def from_normal(self, w: Any) -> Float[Array, "... d"]:
        """Map standard normal variates to inputs that follow this prior."""
        w, copula = self._matrix(w, "w"), self._copula
        return from_normals(self.marginals, w if copula is None else copula(w))

    def to_normal(self, x: Any) -> Float[Array, "... d"]:
        """The inverse of `from_normal`."""
        scores = jnp.stack([m.to_normal(v) for m, v in self._columns(x, "x")], axis=-1)
        return scores if (copula := self._copula) is None else copula.inverse(scores)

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
        where = ".correlated(...)" * (self._correlation is not None) + where
        return f"Prior({', '.join(f'{name}={marginal!r}' for name, marginal in pairs)}){where}"


def require_prior(prior: Any) -> None:
    """Stop, with an example, if `prior` is not a `Prior`."""
    if not isinstance(prior, Prior):
        raise TypeError(
            f"`prior` must be a Prior, such as Prior(rate=Uniform(0, 1)), but is a "
            f"{type(prior).__name__}."
        )
