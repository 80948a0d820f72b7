"""The matrix-variate dynamic linear model, and the checks of its parts."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech import checks
from jaxmech._numerics import linalg
from jaxmech.data.arrays import on_host
from jaxmech.distributions import arguments
from jaxmech.dlm.columns import Columns
from jaxmech.dlm.steps import (
    Index,
    Matrices,
    PerStep,
    Step,
    mask_covariance,
    matrix_at,
    step_count,
    step_shape,
)


class Model(eqx.Module):
    """A dynamic linear model for N x S matrices Y_t with p x S states, for t = 1..T:

        Y_t     = F_t Theta_t + E_t,          E_t     ~ MN(0, V_t, Sigma)
        Theta_t = G_t Theta_(t-1) + Gamma_t,  Gamma_t ~ MN(0, W_t, Sigma)
        Theta_0 ~ MN(m0, M0, Sigma),          Sigma   ~ columns

    Each of F, G, V and W is one matrix, a stack with one per step, or a `PerStep`. A number for G,
    V, W or M0 is that multiple of the identity, and a number for m0 fills it. `G=None` is the
    identity and `W=None` is zero. V must be positive definite; W and M0 may be singular.
    """

    F: Matrices
    G: Matrices | None
    V: Matrices
    W: Matrices | None
    m0: Array
    M0: Array
    columns: Columns

    def __init__(
        self, *, F: Any, G: Any = None, V: Any, W: Any = None, m0: Any, M0: Any, columns: Any
    ):
        if not isinstance(columns, Columns):
            raise TypeError(
                "`columns` must be one of dlm.InverseWishart, dlm.ScaledCorrelation, dlm.Known and "
                f"dlm.Diagonal, but is a {type(columns).__module__}.{type(columns).__name__}."
            )
        self.columns = columns
        self.F = as_matrices(F, "F", ("N", "p"))
        rows, size = step_shape(self.F)
        self.G = None if G is None else as_matrices(G, "G", (size, size), number=True)
        self.V = as_covariances(V, "V", rows, semi=False)
        self.W = None if W is None else as_covariances(W, "W", size, semi=True)
        self.m0 = _as_start(m0, "m0", (size, columns.size))
        self.M0 = _as_start(M0, "M0", (size, size))
        as_covariances(self.M0, "M0", size, semi=True)
        if isinstance(self.G, Array):
            arguments.require_finite(self.G, "G")
        require_same_steps(F=self.F, G=self.G, V=self.V, W=self.W)

    @property
    def is_static(self) -> bool:
        """Whether the state is the same at every step."""
        return self.G is None and self.W is None


def as_matrices(
    value: Any, name: str, shape: tuple[int | str, int | str], *, number: bool = False
) -> Matrices:
    """One matrix, a stack or a `PerStep` of the given shape, in which a letter is any size."""
    matrices = value if isinstance(value, PerStep) else arguments.real(value, name)
    found = step_shape(matrices)
    fits = len(found) == 2 and all(
        isinstance(want, str) or want == got for want, got in zip(shape, found, strict=True)
    )
    if not (fits or (number and found == ())) or 0 in (*found, step_count(matrices)):
        a, b = shape
        got = f"steps of shape {found}" if isinstance(matrices, PerStep) else matrices.shape
        raise ValueError(
            f"`{name}` must have shape ({a}, {b}), or (T, {a}, {b}) for one matrix per step"
            f"{', or be one number' if number else ''}, but has {got}."
        )
    return matrices


def as_covariances(value: Any, name: str, size: int, *, semi: bool) -> Matrices:
    """Like `as_matrices`, for covariances. The values of a `PerStep` cannot be checked here."""
    matrices = as_matrices(value, name, (size, size), number=True)
    known = np.asarray(float(value)) if isinstance(value, int | float) else matrices
    if not isinstance(known, PerStep):
        square = on_host(known).reshape(known.shape or (1, 1))
        checks.require_positive_definite(square, name, semi=semi)
    return matrices


def _as_start(value: Any, name: str, shape: tuple[int, int]) -> Array:
    array = arguments.real(value, name)
    if array.shape not in (shape, ()):
        raise ValueError(
            f"`{name}` must have shape {shape} or be one number, but has shape {array.shape}. "
            "The state has a row for each column of `F`, and a column for each of `columns`."
        )
    arguments.require_finite(array, name)
    return array


def require_same_steps(**parts: Matrices | None) -> int:
    """The number of steps on which the named parts agree; 1 if none varies by step."""
    counts = {name: n for name, part in parts.items() if (n := step_count(part)) is not None}
    if len(set(counts.values())) > 1:
        found = ", ".join(f"`{name}` has {count}" for name, count in counts.items())
        raise ValueError(
            f"The numbers of steps disagree: {found}. Give each one matrix for every step t = "
            "1..T (none for t = 0), or a single matrix."
        )
    return next(iter(counts.values()), 1)


def simplified(model: Model) -> Model:
    """The same model, with a G or W that is plainly a multiple of the identity made cheap."""

    def simplify(part: Any, neutral: int) -> Any:
        if not isinstance(part, Array) or checks.holds_tracer(part):
            return part
        values = np.asarray(part)
        first = values.flat[0]
        if values.ndim and not (values == first * np.eye(values.shape[-1])).all():
            return part
        if first == neutral:
            return None
        return jnp.asarray(first) if values.ndim else part

    parts = simplify(model.G, 1), simplify(model.W, 0)
    return eqx.tree_at(lambda m: (m.G, m.W), model, parts, is_leaf=lambda x: x is None)


class Steps:
    """A model and its data in one floating type, served a step at a time. Made inside `jit`."""

    def __init__(self, model: Model, Y: Matrices):
        leaves = [x for x in jax.tree.leaves((model, Y)) if eqx.is_inexact_array(x)]
        self.dtype = jnp.result_type(*leaves)
        self.model, self.Y = jax.tree.map(
            lambda x: x.astype(self.dtype) if eqx.is_inexact_array(x) else x, (model, Y)
        )
        self.count = require_same_steps(F=model.F, G=model.G, V=model.V, W=model.W, Y=Y)
        self.indices = jnp.arange(self.count)
        size = step_shape(model.F)[1]
        self.m0 = jnp.broadcast_to(self.model.m0, (size, model.columns.size))
        self.M0 = linalg.symmetrize(linalg.dense(self.model.M0, size))
        V = self.model.V
        is_one_matrix = isinstance(V, Array) and V.ndim == 2
        self._whitener = linalg.inverse_factor(V) if is_one_matrix else None

    def cut(self, matrices: Matrices, i: Index) -> Array:
        """Step `i` of any sequence of matrices, in the model's type."""
        return matrix_at(matrices, i).astype(self.dtype)

    def at(self, i: Index) -> Step:
        """Step `i`, counted from 0."""
        model = self.model
        Y = self.cut(self.Y, i)
        observed = ~jnp.isnan(Y).all(axis=1)
        V = mask_covariance(self.cut(model.V, i), observed)
        if self._whitener is None:
            whitener = linalg.inverse_factor(V)
        else:
            whitener = jax.lax.cond(
                observed.all(), lambda: self._whitener, lambda: linalg.inverse_factor(V)
            )
        return Step(
            F=jnp.where(observed[:, None], self.cut(model.F, i), 0),
            G=None if model.G is None else self.cut(model.G, i),
            V=V,
            W=None if model.W is None else self.cut(model.W, i),
            Y=jnp.where(observed[:, None], Y, 0),
            observed=observed,
            noise_whitener=whitener,
        )
