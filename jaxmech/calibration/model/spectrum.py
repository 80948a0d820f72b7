"""A bias over many sites, in one orthonormal basis that serves every rho.

Each basis vector has its exact variance under U, and the covariances between them are dropped. Up
to 1,024 sites, the basis is U's own at the median rho. Beyond that it is the eigenvectors of
small patches, whose leading ones are then turned into eigenvectors of the whole.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.interpolate import CubicSpline

from jaxmech._numerics.compiling import loop_jit
from jaxmech.calibration.model.bias import MOST_FACTORED, Bias

_PATCH, _LEAST_LEADING = 100, 8
_NODES = np.linspace(-6, 6, 13)  # of rho's standard normal coordinate
_TABLE = np.linspace(-6, 6, 97)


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

    def turn(self, x: Float[Array, "T S"], back: bool) -> Float[Array, "T S"]:
        if self.source is None:
            return x @ (self.vectors[0].T if back else self.vectors[0])
        blocks = jnp.take(x, self.members, axis=1, mode="fill", fill_value=0)
        turned = jnp.einsum("tbm,bkm->tbk" if back else "tbm,bmk->tbk", blocks, self.vectors)
        return jnp.hstack([turned.reshape(len(x), -1), x])[:, self.source]


class Spectrum(eqx.Module):
    """The basis, and a table over rho of each vector's log variance. Columns keep their groups."""

    stages: tuple[Stage, ...]
    log_variances: Float[Array, "rhos S"]

    def rotate(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        for stage in self.stages:
            x = stage.turn(x, back=False)
        return x

    def rotate_back(self, x: Float[Array, "T S"]) -> Float[Array, "T S"]:
        for stage in reversed(self.stages):
            x = stage.turn(x, back=True)
        return x

    def variances(self, rho_position: Float[Array, ""]) -> Float[Array, " S"]:
        last = len(self.log_variances) - 1
        place = jnp.interp(rho_position, _TABLE[[0, -1]], jnp.array([0.0, last]))
        below = place.astype(int)
        low, high = self.log_variances[below], self.log_variances[jnp.minimum(below + 1, last)]
        return jnp.exp(low + (place - below) * (high - low))

    @classmethod
    def of(
        cls, bias: Bias, coordinates: Any, group: Any, coarse: int = MOST_FACTORED
    ) -> "Spectrum":
        places, group = np.asarray(coordinates), np.asarray(group)
        count, nodes = len(group), np.zeros(1) if bias.rho is None else _NODES
        by_group = [np.flatnonzero(group == number) for number in np.unique(group)]
        size = count if count <= coarse else max(_PATCH, -(-count * _LEAST_LEADING // coarse))
        patches = [patch for own in by_group for patch in _halved(places, own, size)]
        members = _padded(patches, count)
        sites = np.vstack([places, places[:1]])[members], np.append(group, -1)[members]

        within = lambda node: np.asarray(_within(bias, jnp.asarray(node), sites))
        vectors = _eigenvectors(within(0.0), members < count)
        stages, table = [Stage.of(members, vectors, count)], np.zeros((len(nodes), count + 1))
        for row, node in zip(table, nodes, strict=True):
            row[members] = _quadratic_forms(within(node), vectors)

        if len(patches) > len(by_group):
            leading = max(coarse // len(patches), 1)
            columns, lead = members[:, :leading].ravel(), vectors[:, :, :leading]
            tags = np.append(group, -1)[columns]
            slots = _padded([np.flatnonzero(tags == number) for number in np.unique(group)], -1)

            def between(node: float) -> np.ndarray:
                whole = np.asarray(_between(bias, jnp.asarray(node), sites, lead))
                return whole[slots[:, :, None], slots[:, None]]

            members, central = np.where(slots < 0, count, columns[slots]), between(0.0)
            vectors = _eigenvectors(central, slots >= 0)
            stages.append(Stage.of(members, vectors, count))
            for row, node in zip(table, nodes, strict=True):
                row[members] = _quadratic_forms(between(node) if node else central, vectors)
        table = np.log(np.maximum(table[:, :-1], 1e-12))
        table = table if len(nodes) == 1 else CubicSpline(nodes, table)(_TABLE)
        return cls(tuple(stages), jax.device_put(table))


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


def _eigenvectors(blocks: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Of each block's real rows and columns, the leading first; zero in the padding."""
    vectors = np.zeros_like(blocks)
    for own, block, size in zip(vectors, blocks, real.sum(axis=1), strict=True):
        own[:size, :size] = np.linalg.eigh(block[:size, :size])[1][:, ::-1]
    return vectors


def _quadratic_forms(blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.sum(vectors * (blocks @ vectors), axis=1)


@loop_jit
def _within(bias: Bias, position: Array, patches: tuple) -> Float[Array, "patches m m"]:
    return jax.lax.map(lambda sites: bias.correlation(position, sites), patches)


@loop_jit
def _between(bias: Bias, position: Array, patches: tuple, leading: Any) -> Float[Array, "n n"]:
    """The covariance of all the patches' leading vectors, one pair of patches at a time."""

    def row(one: tuple) -> Array:
        pair = lambda other: one[1].T @ bias.correlation(position, one[0], other[0]) @ other[1]
        return jnp.hstack(jax.lax.map(pair, (patches, leading)))

    return jnp.vstack(jax.lax.map(row, (patches, leading)))
