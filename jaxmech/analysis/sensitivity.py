"""Sobol indices: the share of the output's variance that each input accounts for."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech import checks
from jaxmech.analysis.chunks import chunk_rows, scan
from jaxmech.checks import KeyLike
from jaxmech.data import export
from jaxmech.data.axes import Axis
from jaxmech.data.labels import Labels, part_named, shown, with_time
from jaxmech.priors import Prior
from jaxmech.progress import progress as progress_bar
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.matching import InputMap, match_inputs, warn_if_beyond, warn_if_untried
from jaxmech.surrogate.wrapping import EmulatorLike

_REPLICATES = 8  # independent randomisations, whose spread gives the Monte Carlo error
_BITS = 30
_KINDS = "first", "total", "first_error", "total_error"


class SobolIndices(eqx.Module):
    """The result of `sobol`. The first axis of each index follows `input_names`.

    `first` is the share of a cell's variance that an input explains alone, and `total` the share
    in which it takes any part. A pooled index weights each output's times by their
    `variance`, and all outputs alike, so that units do not matter. Each `_error` is a Monte Carlo
    standard error.
    """

    first: Float[Array, "d *cells"]
    total: Float[Array, "d *cells"]
    first_error: Float[Array, "d *cells"]
    total_error: Float[Array, "d *cells"]
    pooled_first: Float[Array, " d"]
    pooled_total: Float[Array, " d"]
    pooled_first_error: Float[Array, " d"]
    pooled_total_error: Float[Array, " d"]
    variance: Float[Array, "*cells"]
    input_names: tuple[str, ...] = eqx.field(static=True)
    labels: Labels | None

    def __getitem__(self, name: str) -> "SobolIndices":
        """The indices of one variable, in its own shape, and pooled over it alone.

        Its pooled errors are upper bounds.
        """
        whole = with_time(self.variance, self.labels, 0)
        space = whole.shape[1:]
        part = part_named(self.labels, space, name)
        variance = part.of(whole, space)
        weights = variance / jnp.maximum(variance.sum(axis=0, keepdims=True), 1e-300)
        weights = weights / jnp.maximum(weights.sum(), 1e-300)
        cells = {
            kind: part.of(with_time(getattr(self, kind), self.labels, 1), space) for kind in _KINDS
        }
        pooled = {f"pooled_{k}": jnp.tensordot(v, weights, variance.ndim) for k, v in cells.items()}
        cells = {kind: shown(own, part.labels, 1) for kind, own in cells.items()}
        variance = shown(variance, part.labels, 0)
        return dataclasses.replace(self, **cells, **pooled, variance=variance, labels=part.labels)

    def to_xarray(self) -> Any:
        """A Dataset of every field, along `input` and the outputs' own dimensions."""
        found = export.field_variables(
            "variance", with_time(self.variance, self.labels, 0), (), self.labels
        )
        for kind in _KINDS:
            found |= export.field_variables(
                kind, with_time(getattr(self, kind), self.labels, 1), ("input",), self.labels
            )
            found[f"pooled_{kind}"] = export.Variable(("input",), getattr(self, f"pooled_{kind}"))
        unitless = {name: variable._replace(attrs=None) for name, variable in found.items()}
        return export.to_dataset(unitless, self.labels, Axis.of("input", self.input_names))

    @checks.printed
    def __repr__(self) -> str:
        if np.ndim(self.pooled_first) != 1:
            return f"SobolIndices of {', '.join(self.input_names)}"
        width = max(map(len, self.input_names))
        columns = [
            self.pooled_first,
            self.pooled_first_error,
            self.pooled_total,
            self.pooled_total_error,
        ]
        lines = [f"Sobol indices, pooled over outputs of shape {self.variance.shape}"]
        lines.append(f"{'':{width}}  {'first order':>15}  {'total':>15}")
        for name, row in zip(self.input_names, np.transpose(columns), strict=True):
            lines.append(f"{name:{width}}" + ("  {:6.3f} +- {:.3f}" * 2).format(*row))
        return "\n".join(lines)


def sobol(
    key: KeyLike,
    emulator: EmulatorLike,
    prior: Prior,
    *,
    samples: int | None = None,
    fixed: Any = None,
    progress: bool | None = None,
) -> SobolIndices:
    """First-order and total Sobol indices of every time and location, under `prior`.

    They are the indices of the emulator's mean, so their error bars leave out its own error. A
    cell that never varies, or that is masked, gets zero.

    Args:
        key: a JAX random key.
        emulator: the result of `fit`, or a JAX function of one input vector.
        prior: the inputs' distribution, matched to the emulator's inputs by name, else by order.
        samples: quasi-random points, rounded up to a power of two; each costs d + 2 evaluations.
            By default 8,192, and fewer for a large field, down to 512.
        fixed: inputs to hold, as in `{"rate": 0.5}`. One that is in the prior gets indices of zero.
        progress: whether to show a bar; by default only in a terminal or notebook.
    """
    checks.require_key(key)
    emulator, inputs = match_inputs(emulator, prior, fixed)
    if prior._constraints:
        raise ValueError(
            "`prior` has a constraint, which makes the inputs depend on one another, and Sobol "
            "indices are defined only for independent ones. Use the prior without it, over ranges "
            "where it holds, or emulate in new inputs such as a ratio."
        )
    if prior._correlation is not None:
        raise ValueError(
            "`prior` is correlated, and Sobol indices are defined only for independent inputs: "
            "among dependent ones a share of the variance belongs to none alone. Use "
            "Prior(**dict(zip(prior.names, prior.marginals))) for its marginals."
        )
    d = prior.size
    warn_if_beyond(emulator, inputs, "these indices may be far off, whatever their error bars")
    shape = emulator._shape
    cells = math.prod(shape)
    if samples is None:
        samples = min(max(2**26 // cells, 512), 8192)
    samples = checks.require_count(samples, "samples", 4 * _REPLICATES)
    size = (1 << (samples - 1).bit_length()) // _REPLICATES
    remedy = "Pass emulator.at_cells(...) for the locations that matter."
    checks.require_memory(160 * (d + 2) * cells, f"`sobol` on {cells:,} outputs", remedy)

    rows = chunk_rows((d + 2) * cells, min(size, 64))
    chunks = _points(key, prior, size).reshape(_REPLICATES, -1, rows, 2, d)
    warn_if_untried(emulator, inputs, chunks.reshape(-1, d), "the prior")
    # Sums about a point near the mean lose no precision to a large offset.
    centre = _evaluate(emulator, chunks[0, 0], inputs).mean(axis=(0, 1))
    shares = _pooling(_sums(emulator, chunks[0], inputs, centre)[1], centre, shape)
    add = lambda so_far, points: (so_far.add(_sums(emulator, points, inputs, centre), shares), None)
    with progress_bar(_REPLICATES * size, "Sobol indices", progress) as bar:
        moments = scan(add, _Moments.zeros(d, cells), chunks, bar)[0]
    _require_finite(moments)
    return _indices(moments, centre, shape, prior.names, emulator.labels)


@eqx.filter_jit
def _points(key: PRNGKeyArray, prior: Prior, size: int) -> Float[Array, "R size 2 d"]:
    """Pairs of inputs from fixed scrambled Sobol nets, each given a random digital shift."""
    width = 2 * prior.size
    nets = [
        scipy.stats.qmc.Sobol(width, bits=_BITS, rng=seed).random(size)
        for seed in range(_REPLICATES)
    ]
    shifts = jax.random.bits(key, (_REPLICATES, 1, width), jnp.uint32) >> (32 - _BITS)
    digits = jnp.asarray((np.stack(nets) * 2**_BITS).astype(np.uint32)) ^ shifts
    unit = (digits.astype(float) + 0.5) / 2**_BITS
    return prior.from_unit(unit.reshape(_REPLICATES, size, 2, prior.size))


@eqx.filter_jit
def _evaluate(
    model: AbstractEmulator, pairs: Float[Array, "n 2 d"], inputs: InputMap
) -> Float[Array, "k n cells"]:
    """The outputs at A, at B, and at A with each input in turn taken from B."""
    n, _, d = pairs.shape
    from_b = np.concatenate([np.zeros((1, d)), np.ones((1, d)), np.eye(d)]).astype(bool)
    x = jnp.where(from_b[:, None], pairs[None, :, 1], pairs[None, :, 0])
    return model.mean(inputs.completed(x.reshape(-1, d))).reshape(d + 2, n, -1)


@eqx.filter_jit
def _sums(
    model: AbstractEmulator,
    chunks: Float[Array, "chunks n 2 d"],
    inputs: InputMap,
    centre: Float[Array, " cells"],
) -> tuple[Array, Array, Array]:
    """One replicate's partial variances (Saltelli's and Jansen's estimators) and variance.

    Also the share of evaluations at which each cell was finite.
    """

    def add(sums: Any, pairs: Array) -> tuple[Any, None]:
        outputs = _evaluate(model, pairs, inputs)
        finite = jnp.isfinite(outputs)
        y = jnp.where(finite, outputs - centre[None, None], 0)
        change = y[2:] - y[:1]
        new = (
            (y[1:2] * change).mean(axis=1),
            (change**2).mean(axis=1) / 2,
            y[:2].mean(axis=(0, 1)),
            (y[:2] ** 2).mean(axis=(0, 1)),
            finite.mean(axis=(0, 1), dtype=float),
        )
        return jax.tree.map(lambda old, more: old + more / len(chunks), sums, new), None

    each, one = jnp.zeros((chunks.shape[-1], len(centre))), jnp.zeros(len(centre))
    (first, total, mean, square, finite), _ = jax.lax.scan(add, (each, each, one, one, one), chunks)
    return jnp.stack([first, total]), square - mean**2, finite


def _varies(variance: Array, centre: Array, shape: tuple[int, ...]) -> Array:
    """False where a cell moves by rounding alone, or is masked."""
    by_time, eps = variance.reshape(*shape[:1], -1), jnp.finfo(centre.dtype).eps
    # On a curved scale, rounding follows the output's size at other times too.
    visible = by_time > eps**1.25 * jnp.nanmax(by_time, axis=0, keepdims=True)
    return visible.ravel() & (variance > (100 * eps * centre) ** 2)


@eqx.filter_jit
def _pooling(variance: Array, centre: Array, shape: tuple[int, ...]) -> Float[Array, " cells"]:
    """Each cell's weight in the pooled indices: one over its output's variance at all times."""
    variance = jnp.where(_varies(variance, centre, shape), variance, 0).reshape(*shape[:1], -1)
    whole = variance.sum(axis=0, keepdims=True)
    return jnp.where(variance > 0, 1 / jnp.where(whole > 0, whole, 1), 0).ravel()


class _Moments(eqx.Module):
    """Means over replicates of partial variances p and variances v. The last cell pools them."""

    p: Array
    v: Array
    pp: Array
    pv: Array
    vv: Array
    finite: Array

    @classmethod
    def zeros(cls, d: int, cells: int) -> "_Moments":
        p, v = jnp.zeros((2, d, cells + 1)), jnp.zeros((1, 1, cells + 1))
        return cls(p, v, p, p, v, jnp.zeros(cells))

    @eqx.filter_jit
    def add(self, replicate: tuple[Array, Array, Array], shares: Array) -> "_Moments":
        p, v, finite = replicate
        p, v = (jnp.append(a, (a @ shares)[..., None], axis=-1) for a in (p, v[None, None]))
        new = _Moments(p, v, p * p, p * v, v * v, finite)
        return jax.tree.map(lambda old, more: old + more / _REPLICATES, self, new)


@checks.on_values
def _require_finite(moments: _Moments) -> None:
    finite = np.asarray(moments.finite)
    if not finite.any() or ((finite > 0) & (finite < 1 - 1e-7)).any():
        raise ValueError(
            "`emulator` gave NaN or inf at some of the inputs drawn from `prior`. Narrow the prior "
            "to inputs at which it works."
        )


@eqx.filter_jit
def _indices(
    m: _Moments, centre: Array, shape: tuple[int, ...], names: tuple[str, ...], labels: Any
) -> SobolIndices:
    varies = _varies(m.v[0, 0, :-1], centre, shape)
    varies = jnp.append(varies, varies.any())[None, None]
    variance = jnp.where(varies, m.v, 1)
    index = jnp.where(varies, m.p / variance, 0)
    # The standard error of a ratio of means, by the delta method.
    spread = jnp.maximum(m.pp - 2 * index * m.pv + index**2 * m.vv, 0)
    error = jnp.where(varies, jnp.sqrt(spread / (_REPLICATES - 1)) / variance, 0)
    four = jnp.concatenate([index, error])
    first, total, first_error, total_error = shown(
        four[..., :-1].reshape(4, len(names), *shape), labels, 2
    )
    return SobolIndices(
        first=first,
        total=total,
        first_error=first_error,
        total_error=total_error,
        pooled_first=index[0, :, -1],
        pooled_total=index[1, :, -1],
        pooled_first_error=error[0, :, -1],
        pooled_total_error=error[1, :, -1],
        variance=shown(jnp.where(varies, m.v, 0)[0, 0, :-1].reshape(shape), labels, 0),
        input_names=names,
        labels=labels,
    )
