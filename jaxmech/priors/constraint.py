"""A condition on the inputs, and draws that meet it."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmech import checks

_BATCH, _MOST_BATCHES = 4096, 2000


class Constraint(eqx.Module):
    """A function of the input vector, or of the inputs `by_name`. A saved file leaves it out."""

    function: Callable | None = eqx.field(static=True)
    name: str = eqx.field(static=True)
    by_name: tuple[str, ...] | None = eqx.field(static=True)

    @classmethod
    def of(cls, function: Any, names: tuple[str, ...]) -> "Constraint":
        if not callable(function):
            raise TypeError(
                f"`function` must be callable, as in prior.where(lambda x: x[0] < x[1]), but is "
                f"{function!r}."
            )
        taken = tuple(n for n in inspect.signature(function).parameters if n in names)
        name, causes = getattr(function, "__name__", type(function).__name__), []
        for by_name in [None, taken] if taken else [None]:
            tried = cls(function, name, by_name)
            try:
                result = jax.eval_shape(lambda x, c=tried: c._at(x, names), np.zeros(len(names)))
            except (TypeError, ValueError, IndexError) as error:
                causes.append(f"it fails with: {str(error).splitlines()[0]}")
                continue
            if result.size == 1 and result.dtype == bool and (len(names) == 1 or not result.ndim):
                return tried
            causes.append(f"it gives {result.dtype} of shape {result.shape}")
        raise TypeError(
            f"`function` must be a JAX function from one vector of the inputs {list(names)}, or "
            f"from some of them by name, to one boolean; but {causes[-1]}. Join conditions with & "
            "and |."
        )

    def _at(self, x: Float[Array, " d"], names: tuple[str, ...]) -> Array:
        if self.function is None:
            raise ValueError(
                f"This prior has the constraint `{self.name}`, and code is not stored in a file. "
                f"Pass it again: load(path, where={self.name})."
            )
        if self.by_name is None:
            return jnp.asarray(self.function(x))
        return jnp.asarray(self.function(**{name: x[names.index(name)] for name in self.by_name}))

    def holds(self, x: Float[Array, "*batch d"], names: tuple[str, ...]) -> Bool[Array, "*batch"]:
        return jax.vmap(lambda row: self._at(row, names))(x.reshape(-1, len(names))).reshape(
            x.shape[:-1]
        )


def allowed_normals(
    key: PRNGKeyArray, allows: Callable[[Array], Array], n: int, d: int
) -> Float[Array, "n d"]:
    """Standard normal vectors that pass a test, by rejection; NaN under a trace if too few do."""

    def more(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, count, batch = state
        w = jax.random.normal(jax.random.fold_in(key, batch), (max(n, _BATCH), d))
        passes = allows(w)
        places = jnp.where(passes, count + jnp.cumsum(passes) - 1, n)
        return kept.at[places].set(w, mode="drop"), count + passes.sum(), batch + 1

    start = jnp.full((n, d), jnp.nan), jnp.zeros((), int), jnp.zeros((), int)
    kept, count, _ = jax.lax.while_loop(lambda s: (s[1] < n) & (s[2] < _MOST_BATCHES), more, start)
    if checks.found(count < n):
        raise ValueError(
            f"The prior's constraint holds for only {count} of {_MOST_BATCHES * max(n, _BATCH):,} "
            "draws. Check it, or narrow the marginals to the region where it holds."
        )
    return kept
