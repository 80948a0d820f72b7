"""A bias over many sites, in one orthonormal basis that serves every rho.

Each basis vector has its exact variance under U, and the covariances between them are dropped. With
one patch to a group, the basis is U's own at one rho, the `centre`. Otherwise each small patch
has a basis, and their smooth leading vectors are turned into eigenvectors of the whole.

Far from the centre the dropped covariances matter, so warm-up moves it to the data.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.compiling import loop_jit
from jaxmech.calibration.decisions import Policy, Solver
from jaxmech.calibration.likelihood.bias import AbstractBias

REACH = 6.0  # of rho's standard normal coordinate, from the centre
_TABLE = np.linspace(-REACH, REACH, 97)
_FEW_NODES = np.array([-REACH, -3, -1.2, -0.4, 0, 0.4, 1.2, 3, REACH])


class Stage(eqx.Module):
    """Turns each block of columns by an orthogonal matrix. Members beyond the sites are padding."""

    members: Int[Array, "blocks m"]
    vectors: Float[Array, "blocks m m"]
    # Where each column is among the turned ones and then the given; None if one block is all.
    source: Int[Array, " S"] | None

    @classmethod
    def of(cls, members: np.ndarray, vectors: Array, sites: int) -> "Stage":
        source = members.size + np.arange(sites + 1)
        source[members.ravel()] = np.arange(members.size)
        whole = np.array_equal(members, np.arange(sites)[None])
        return cls(jnp.asarray(members), vectors, None if whole else jnp.asarray(source[:-1]))

    def turn(self, x: Float[Array, "S T"], back: bool) -> Float[Array, "S T"]:
        """A site is a row here, so that gathering moves whole rows."""
        blocks = x[jnp.minimum(self.members, len(x) - 1)]  # the padding's vectors are zero
        turned = self.vectors @ blocks if back else linalg.inner(self.vectors, blocks)
        return jnp.vstack([turned.reshape(-1, x.shape[1]), x])[self.source]


class Spectrum(eqx.Module):
    """The basis, and a table over rho of each vector's log variance. Columns keep their groups."""

    stages: tuple[Stage, ...]
    log_variances: Float[Array, "rhos S"]
    centre: Float[Array, ""]

    def _turned(self, x: Float[Array, "T S"], back: bool) -> Float[Array, "T S"]:
        if (first := self.stages[0]).source is None:
            return x @ (first.vectors[0].T if back else first.vectors[0])
        x = x.T
        for stage in self.stages[::-1] if back else self.stages:
            x = stage.turn(x, back)
        return x.T

    def rotate(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return self._turned(x, back=False)

    def rotate_back(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        return self._turned(x, back=True)

    def variances(self, rho_position: Float[Array, ""]) -> Float[Array, " S"]:
        last = len(self.log_variances) - 1
        place = jnp.interp(rho_position - self.centre, _TABLE[[0, -1]], jnp.array([0.0, last]))
        below = place.astype(int)
        low, high = self.log_variances[below], self.log_variances[jnp.minimum(below + 1, last)]
        return jnp.exp(low + (place - below) * (high - low))


@loop_jit
def spectrum_at(
    bias: AbstractBias, places: Float[Array, "S k"], solver: Solver, centre: Float[Array, ""]
) -> Spectrum:
    """The basis on the solver's patches, at this standard normal coordinate of rho."""
    count, patches = len(places), [patch for group in solver.patches for patch in group]
    nodes = _FEW_NODES if count > Policy.most_factored else _TABLE[::4]
    nodes = np.zeros(1) if bias.rho is None else nodes
    members = _padded(patches, count)
    tags = np.repeat(np.arange(len(solver.patches)), list(map(len, solver.patches)))
    tags = np.where(members < count, tags[:, None], -1)
    sites = places[np.minimum(members, count - 1)], jnp.asarray(tags)

    def within(position: Array) -> Array:
        return jax.lax.map(lambda patch: bias.correlation(position, patch), sites)

    def variances(blocks: Callable, vectors: Array) -> Array:
        forms = lambda position: jnp.sum(vectors * (blocks(position) @ vectors), axis=1)
        return jax.lax.map(forms, centre + nodes)

    blocks = within(centre)
    if solver.is_patched:
        smooth_first = lambda patch: _smooth_first(solver.leading, *patch)
        blocks = jax.lax.map(smooth_first, (blocks, sites[0], tags >= 0))
    vectors = jax.vmap(_eigenvectors)(blocks, sites[1] >= 0)
    stages = [Stage.of(members, vectors, count)]
    table = jnp.zeros((len(nodes), count + 1)).at[:, members].set(variances(within, vectors))

    if solver.is_patched:
        columns, tags = (each[:, : solver.leading].ravel() for each in (members, tags))
        slots = _padded([np.flatnonzero(tags == k) for k in range(len(solver.patches))], -1)

        def between(position: Array) -> Array:
            whole = _between(bias, position, sites, vectors[:, :, : solver.leading])
            return whole[slots[:, :, None], slots[:, None]]

        members = np.where(slots < 0, count, columns[slots])
        joint = jax.vmap(_eigenvectors)(between(centre), jnp.asarray(slots >= 0))
        stages.append(Stage.of(members, joint, count))
        table = table.at[:, members].set(variances(between, joint))
    table = jnp.log(jnp.maximum(table[:, :-1], 1e-12))
    if len(nodes) > 1:
        table = scipy.interpolate.CubicSpline(nodes, np.eye(len(nodes)))(_TABLE) @ table
    return Spectrum(tuple(stages), table, centre)


def _padded(rows: list, filler: int) -> np.ndarray:
    width = max(map(len, rows))
    return np.stack([np.pad(row, (0, width - len(row)), constant_values=filler) for row in rows])


def _smooth_first(count: int, block: Array, places: Array, mask: Array) -> Array:
    """A matrix whose leading eigenvectors are nearly polynomials, and the rest U's beside those.

    A smooth field then lies in the leading vectors, whose joint law is kept. Else its slopes at the
    patches' edges would pass for independent evidence.
    """
    # The axes are weighed unequally, so that rounding does not choose between mirror images.
    gaps = (places[:, None] - places[None]) * (1 + np.arange(places.shape[1]) / 100)[None, None]
    squares = jnp.sum(gaps**2, axis=2) * jnp.outer(mask, mask)
    smooth = _eigenvectors(jnp.exp(-squares / (10 * squares.max() + 1e-300)), mask)[:, :count]
    beside = jnp.eye(len(block)) - smooth @ smooth.T
    return beside @ block @ beside + 2 * len(block) * smooth @ smooth.T


def _eigenvectors(block: Float[Array, "m m"], mask: Array) -> Float[Array, "m m"]:
    """Of the rows and columns under the mask, the leading first; zero in the padding."""
    both = jnp.outer(mask, mask)
    return lapack.eigh(jnp.where(both, block, -jnp.eye(len(block))))[1][:, ::-1] * both


def _between(
    bias: AbstractBias, position: Array, patches: tuple, leading: Array
) -> Float[Array, "n n"]:
    """The covariance of all the patches' leading vectors, one pair of patches at a time."""

    def row(one: tuple) -> Array:
        pair = lambda other: one[1].T @ bias.correlation(position, one[0], other[0]) @ other[1]
        return jnp.hstack(jax.lax.map(pair, (patches, leading)))

    return jnp.vstack(jax.lax.map(row, (patches, leading)))
