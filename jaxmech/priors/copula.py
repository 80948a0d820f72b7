"""A Gaussian copula: the inputs' normal scores are correlated, whatever their marginals."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics import lapack, linalg
from jaxmech.data.arrays import as_float_array, on_host
from jaxmech.data.axes import Axis
from jaxmech.data.tables import as_frame


class Copula(eqx.Module):
    """The map from independent normal variates to the scores, `centre` + `root` w."""

    centre: Float[Array, " p"]
    root: Float[Array, "p p"]

    @classmethod
    def given(cls, correlation: Array, free: Any, scores: Float[Array, " d"]) -> "Copula":
        """Of the `free` inputs, when the others have these scores."""
        held = np.setdiff1d(np.arange(len(scores)), free).astype(int)
        order, count = np.concatenate([held, free]).astype(int), len(held)
        root = lapack.cholesky(correlation[np.ix_(order, order)])
        known = (
            linalg.whiten(root[:count, :count], scores[held, None])[:, 0] if count else scores[:0]
        )
        return cls(root[count:, :count] @ known, root[count:, count:])

    def __call__(self, w: Float[Array, "*batch p"]) -> Float[Array, "*batch p"]:
        return jnp.broadcast_to(self.centre, w.shape) + w @ self.root.T

    def inverse(self, scores: Float[Array, "*batch p"]) -> Float[Array, "*batch p"]:
        inverse = linalg.whiten(self.root, jnp.eye(len(self.root)))
        return (scores - jnp.broadcast_to(self.centre, scores.shape)) @ inverse.T


def read_correlation(matrix: Any, names: tuple[str, ...]) -> Float[Array, "d d"]:
    """A frame goes by its names, and the inputs that it leaves out stay independent."""
    values, table = as_float_array(matrix, "matrix"), as_frame(matrix)
    own = list(map(str, table.names)) if table is not None and table.is_named else list(names)
    if values.shape != (len(own),) * 2 or not set(own) <= set(names) or len(set(own)) < len(own):
        raise ValueError(
            f"`matrix` has shape {values.shape}, for {own}. Give a row and a column for each of "
            f"the inputs {list(names)}, or a frame that names some of them."
        )
    if table is not None and table.is_named and table.index is not None:
        if ((rows := table.index.find(Axis.of("", own))) < 0).any():
            raise ValueError(
                f"`matrix` has the columns {own}, but the rows {table.index.shown()}. Name both "
                "alike."
            )
        values = values[rows]
    checks.require_positive_definite(values, "matrix")
    checks.refuse(
        abs(on_host(jnp.diag(values)) - 1) > 1e-6,
        "`matrix` must hold correlations, with ones on its diagonal. Divide a covariance by the "
        "outer product of its sds.",
    )
    places = np.array([names.index(name) for name in own])
    return jnp.eye(len(names)).at[np.ix_(places, places)].set(values)
