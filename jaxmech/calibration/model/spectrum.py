"""A bias over many sites, in one orthonormal basis that serves every rho.

Each basis vector has its exact variance under U, and the covariances between them are dropped. Up
to 1,024 sites, the basis is U's own at one rho, the `centre`. Beyond that each small patch
has a basis, and their smooth leading vectors are turned into eigenvectors of the whole.

Far from the centre the dropped covariances matter, so `mcmc/centring.py` moves it to the data.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

from jaxmech import checks
from jaxmech._numerics import linalg
from jaxmech._numerics.compiling import loop_jit
from jaxmech.calibration.model.bias import MOST_FACTORED, Bias
from jaxmech.calibration.model.sheet import Sheet
from jaxmech.kernels import GraphKernel

_MOST_FACTORED_FOR_EACH_RHO = 128  # sites
_PATCH, _LEAST_LEADING = 100, 8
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
    def of(cls, members: np.ndarray, vectors: np.ndarray, sites: int) -> "Stage":
        source = members.size + np.arange(sites + 1)
        source[members.ravel()] = np.arange(members.size)
        whole = np.array_equal(members, np.arange(sites)[None])
        return cls(*jax.device_put((members, vectors, None if whole else source[:-1])))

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

    @classmethod
    def of(
        cls, bias: Bias, coordinates: Any, group: Any, coarse: int, centre: float = 0.0
    ) -> "Spectrum":
        places, group = np.asarray(coordinates), np.asarray(group)
        count = len(group)
        nodes = _TABLE[::4] if count <= MOST_FACTORED else _FEW_NODES
        nodes = np.zeros(1) if bias.rho is None else nodes
        by_group = [np.flatnonzero(group == number) for number in np.unique(group)]
        size = count if count <= coarse else max(_PATCH, -(-count * _LEAST_LEADING // coarse))
        patches = [patch for own in by_group for patch in _halved(places, own, size)]
        members = _padded(patches, count)
        sites = np.vstack([places, places[:1]])[members], np.append(group, -1)[members]

        within = lambda node: np.asarray(_within(bias, np.array(centre + node), sites))
        blocks, leading = within(0.0), max(coarse // len(patches), 1)
        if len(patches) > len(by_group):
            blocks = _smooth_first(blocks, sites[0], members < count, leading)
        vectors = _eigenvectors(blocks, members < count)
        stages, table = [Stage.of(members, vectors, count)], np.zeros((len(nodes), count + 1))
        for row, node in zip(table, nodes, strict=True):
            row[members] = _quadratic_forms(within(node), vectors)

        if len(patches) > len(by_group):
            columns, lead = members[:, :leading].ravel(), vectors[:, :, :leading]
            tags = np.append(group, -1)[columns]
            slots = _padded([np.flatnonzero(tags == number) for number in np.unique(group)], -1)

            def between(node: float) -> np.ndarray:
                whole = np.asarray(_between(bias, np.array(centre + node), sites, lead))
                return whole[slots[:, :, None], slots[:, None]]

            members, central = np.where(slots < 0, count, columns[slots]), between(0.0)
            vectors = _eigenvectors(central, slots >= 0)
            stages.append(Stage.of(members, vectors, count))
            for row, node in zip(table, nodes, strict=True):
                row[members] = _quadratic_forms(between(node) if node else central, vectors)
        table = np.log(np.maximum(table[:, :-1], 1e-12))
        table = table if len(nodes) == 1 else CubicSpline(nodes, table)(_TABLE)
        return cls(tuple(stages), *jax.device_put((table, np.float64(centre))))


def spectrum_for(bias: Bias, sheet: Sheet, centre: float = 0.0) -> Spectrum | None:
    """One basis for all rho, if the sites are many and that is allowed."""
    sites = len(sheet.group)
    if sites <= max(_MOST_FACTORED_FOR_EACH_RHO, sheet.groups):
        return None
    if bias.exact and bias.rho is not None:
        return None
    # A graph's node numbers do not say which nodes make a patch.
    whole = bias.exact or isinstance(bias.kernel, GraphKernel)
    if whole:
        checks.require_memory(
            48 * sites**2,
            f"A bias over {sites:,} observed locations",
            "Pass bias=None, or set more locations of `z` to NaN.",
        )
    return Spectrum.of(
        bias, sheet.coordinates, sheet.group, sites if whole else MOST_FACTORED, centre
    )


def _halved(places: np.ndarray, sites: np.ndarray, most: int) -> list[np.ndarray]:
    """Compact patches of at most so many sites, by cutting across the longest side."""
    parts = -(-len(sites) // most)
    if parts == 1:
        return [sites]
    along = places[sites, np.argmax(np.ptp(places[sites], axis=0))]
    halves = np.split(sites[np.argsort(along, kind="stable")], [len(sites) * (parts // 2) // parts])
    return [patch for half in halves for patch in _halved(places, half, most)]


def _padded(rows: list[np.ndarray], filler: int) -> np.ndarray:
    width = max(map(len, rows))
    return np.stack([np.pad(row, (0, width - len(row)), constant_values=filler) for row in rows])


def _smooth_first(
    blocks: np.ndarray, places: np.ndarray, real: np.ndarray, count: int
) -> np.ndarray:
    """Matrices whose leading eigenvectors are nearly polynomials, and the rest U's beside those.

    A smooth field then lies in the leading vectors, whose joint law is kept. Else its slopes at the
    patches' edges would pass for independent evidence.
    """
    changed = blocks.copy()
    for block, own, size in zip(changed, places, real.sum(axis=1), strict=True):
        squares = cdist(own[:size], own[:size], "sqeuclidean")
        nearly_flat = np.exp(-squares / (10 * squares.max() + 1e-300))
        smooth = np.linalg.eigh(nearly_flat)[1][:, ::-1][:, :count]
        beside = np.eye(size) - smooth @ smooth.T
        block[:size, :size] = beside @ block[:size, :size] @ beside + 2 * size * smooth @ smooth.T
    return changed


def _eigenvectors(blocks: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Of each block's real rows and columns, the leading first; zero in the padding."""
    vectors = np.zeros_like(blocks)
    for own, block, size in zip(vectors, blocks, real.sum(axis=1), strict=True):
        own[:size, :size] = np.linalg.eigh(block[:size, :size])[1][:, ::-1]
    return vectors


def _quadratic_forms(blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.sum(vectors * (blocks @ vectors), axis=1)


@loop_jit
def _within(bias: Bias, position: Any, patches: tuple) -> Float[Array, "patches m m"]:
    return jax.lax.map(lambda sites: bias.correlation(position, sites), patches)


@loop_jit
def _between(bias: Bias, position: Any, patches: tuple, leading: Any) -> Float[Array, "n n"]:
    """The covariance of all the patches' leading vectors, one pair of patches at a time."""

    def row(one: tuple) -> Array:
        pair = lambda other: one[1].T @ bias.correlation(position, one[0], other[0]) @ other[1]
        return jnp.hstack(jax.lax.map(pair, (patches, leading)))

    return jnp.vstack(jax.lax.map(row, (patches, leading)))
