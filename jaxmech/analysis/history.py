"""History matching: ruling out the inputs whose outputs lie too far from the field data."""

import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics.compiling import loop_jit
from jaxmech.analysis.chunks import chunk_rows, scan
from jaxmech.calibration import KnownNoise, Posterior, calibrate
from jaxmech.checks import KeyLike
from jaxmech.data import export, order
from jaxmech.data.arrays import as_float_array
from jaxmech.data.fields import fitted_to, read_field, read_measured
from jaxmech.data.observations import Observations
from jaxmech.priors import Prior
from jaxmech.progress import progress as progress_bar
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.carried import Stencil, locate_in
from jaxmech.surrogate.matching import InputMap, match_inputs, warn_if_beyond, warn_if_untried
from jaxmech.surrogate.wrapping import EmulatorLike, as_emulator


class HistoryMatch(eqx.Module):
    """The result of `history_match`: draws from the prior, each with its implausibility."""

    candidates: Float[Array, "n d"]
    implausibility: Float[Array, " n"]
    threshold: Float[Array, ""]
    _inputs: InputMap
    _measured: tuple[Any, Array] | None = None  # the data, and their variance

    @property
    def prior(self) -> Prior:
        return self._inputs.prior

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the columns of `candidates` and `inputs`."""
        return self.prior.names

    @property
    def share(self) -> Float[Array, "..."]:
        """The share of the prior that is not ruled out."""
        return (self.implausibility <= self.threshold[..., None]).mean(axis=-1, dtype=float)

    @property
    def share_error(self) -> Float[Array, "..."]:
        """The Monte Carlo standard error of `share`."""
        return jnp.sqrt(self.share * (1 - self.share) / self.implausibility.shape[-1])

    @property
    def inputs(self) -> Float[Array, "kept d"]:
        """Independent draws from the part of the prior that is not ruled out. Not under `jit`."""
        kept = self.candidates[self.implausibility <= self.threshold]
        order.note(kept, self.input_names, "match.by_name()")
        return kept

    def by_name(self) -> dict[str, np.ndarray]:
        """The same as named columns, with the held inputs too."""
        return self._inputs.by_name(self.inputs)

    def _guide(self, key: Any, emulator: AbstractEmulator) -> Posterior:
        """The posterior under the same variances, which lies at the heart of what is left."""
        assert self._measured is not None
        (z, variance), inputs = self._measured, self._inputs
        held = {
            name: own[0]
            for j, (name, own) in enumerate(inputs.by_name(self.candidates[:1]).items())
            if j not in inputs.free
        }
        noise = KnownNoise(variance + 1e-12 * jnp.nanvar(getattr(z, "_filled", z)) + 1e-100)
        with warnings.catch_warnings(action="ignore", category=checks.JaxmechWarning):
            return calibrate(
                key,
                emulator,
                z,
                self.prior,
                bias=None,
                noise=noise,
                fixed=held,
                draws=1000,
                progress=False,
            )

    def to_xarray(self) -> Any:
        """A Dataset of each input, `implausibility` and `ruled_out`, for every `candidate`."""
        columns = self._inputs.by_name(self.candidates) | {"implausibility": self.implausibility}
        columns["ruled_out"] = self.implausibility > self.threshold
        dataset = export.to_dataset({name: (("candidate",), v) for name, v in columns.items()})
        return dataset.assign_attrs(threshold=float(self.threshold), share=float(self.share))

    @checks.printed
    def __repr__(self) -> str:
        if np.ndim(self.implausibility) != 1:
            return f"HistoryMatch of {', '.join(self.input_names)}"
        kept, width = np.asarray(self.inputs), max(map(len, self.input_names))
        lines = [
            f"History match: {self.share:.2%} +- {self.share_error:.2%} of the prior is not ruled "
            f"out at threshold {self.threshold:g} ({len(kept):,} of {len(self.candidates):,} draws)"
        ]
        for name, column in zip(self.input_names, kept.T, strict=True) if len(kept) else ():
            lines.append(f"{name:{width}}  from {column.min():.4g} to {column.max():.4g}")
        return "\n".join(lines)


def history_match(
    key: KeyLike,
    emulator: EmulatorLike,
    z: Any,
    prior: Prior,
    *,
    noise_variance: Any = None,
    discrepancy_variance: Any = 0.0,
    quantile: float | None = None,
    threshold: Any = 3.0,
    candidates: int = 5000,
    fixed: Any = None,
    progress: bool | None = None,
) -> HistoryMatch:
    """Draw `candidates` inputs from `prior`, and rule out those with implausibility > `threshold`.

    The result has the `share` of the prior that is left, and the `inputs` drawn from that part.
    `fixed` holds inputs, as in `{"rate": 0.5}`. The other arguments are those of `implausibility`.
    """
    checks.require_key(key)
    emulator, inputs = match_inputs(as_emulator(emulator), prior, fixed)
    threshold = as_float_array(threshold, "threshold")
    if threshold.ndim or checks.found(~(threshold > 0)):
        raise ValueError(f"`threshold` must be one positive number, but is {threshold}.")
    x = inputs.sample(key, checks.require_count(candidates, "candidates"))
    distances = implausibility(
        emulator,
        inputs.completed(x),
        z,
        noise_variance=noise_variance,
        discrepancy_variance=discrepancy_variance,
        quantile=quantile,
        progress=progress,
    )
    warn_if_beyond(emulator, inputs, "what it keeps or rules out there is a guess")
    table = isinstance(z, Observations)
    _, values, *variances = (_on_table if table else _on_grid)(
        emulator, z, noise_variance, discrepancy_variance
    )
    measured = (
        eqx.tree_at(lambda own: own.sd, z, None, is_leaf=lambda v: v is None) if table else values
    )
    match = HistoryMatch(x, distances, threshold, inputs, (measured, variances[0] + variances[1]))
    _warn_of_failures(emulator, match)
    if checks.found(match.share == 0):
        checks.warn(
            f"All {candidates:,} candidates are ruled out; the least implausibility is "
            f"{distances.min().item():.3g}. Either what is left is too small to hit, so raise "
            "`candidates`, or the simulator cannot match `z`, so raise `discrepancy_variance`."
        )
    return match


@checks.on_values
def _warn_of_failures(emulator: AbstractEmulator, match: HistoryMatch) -> None:
    left = np.asarray(match.candidates)[np.asarray(match.implausibility <= match.threshold)]
    warn_if_untried(emulator, match._inputs, left, "what is not ruled out")


def implausibility(
    emulator: EmulatorLike,
    x: Any,
    z: Any,
    *,
    noise_variance: Any = None,
    discrepancy_variance: Any = 0.0,
    quantile: float | None = None,
    progress: bool | None = None,
) -> Float[Array, " M"]:
    """How far the emulated output at each row of `x` lies from `z`, in standard deviations.

    Each observation's distance is `|z - mean| / sqrt(emulator + noise + discrepancy variance)`.
    For a reading that has only `lower` or `upper`, z is the nearest value within those limits.

    Args:
        emulator: the result of `fit`.
        x: the inputs to judge, (M, d).
        z: field data, `(T, *space)`, NaN where not observed, or `Observations`. Labelled data are
            matched by label.
        noise_variance: of the measurements that have no `sd`. A number, a dict by variable, or an
            array that broadcasts against `z`.
        discrepancy_variance: of the gap between simulator and reality, in the same form.
        quantile: how the distances become one number. By default their root mean square, which is
            about 1 at the true input however many they are and however correlated. A quantile
            such as 0.95 rules out more; 1.0, their maximum, suits only a handful of observations.
        progress: whether to show a bar; by default only in a terminal or notebook.
    """
    emulator = as_emulator(emulator)
    x = emulator._read_inputs(x).x
    if quantile is not None and not 0 < quantile <= 1:
        raise ValueError(f"`quantile` must be above 0 and at most 1, but is {quantile}.")
    read = _on_table if isinstance(z, Observations) else _on_grid
    limits = z._limits if isinstance(z, Observations) else None
    source, z, *variances = read(emulator, z, noise_variance, discrepancy_variance)
    for name, variance in zip(("noise_variance", "discrepancy_variance"), variances, strict=True):
        if checks.found(~jnp.isnan(z) & ((variance < 0) | ~jnp.isfinite(variance))):
            raise ValueError(
                f"`{name}` must be given, finite and at least 0 wherever `z` is observed."
            )
    variance = variances[0] + variances[1]
    z, variance = z.reshape(len(z), -1), variance.reshape(len(z), -1)
    if not checks.holds_tracer(z):  # let the cost follow the observed locations
        cells = np.flatnonzero(~np.isnan(z).all(axis=0))
        if len(cells) < z.shape[1]:
            source, z, variance = source.at_cells(cells), z[:, cells], variance[:, cells]

    rows = chunk_rows(2 * z.size, min(len(x), 128))
    chunks = x[np.minimum(np.arange(len(x) + -len(x) % rows), len(x) - 1).reshape(-1, rows)]
    judge = lambda _, chunk: (None, _distances(source, chunk, z, limits, variance, quantile))
    with progress_bar(len(chunks) * rows, "History matching", progress) as bar:
        distances = scan(judge, None, chunks, bar)[1].reshape(-1)[: len(x)]
    if checks.found(jnp.isnan(distances)):
        raise ValueError(
            "`z` is observed only where the emulator's runs were masked, so there is nothing to "
            "compare it with."
        )
    return distances


def _on_grid(emulator: AbstractEmulator, z: Any, noise: Any, discrepancy: Any) -> tuple:
    """The emulator, the data and the two variances, in one shape."""
    z = read_measured(z, emulator.labels, emulator._shape)

    def read(value: Any, name: str) -> Array:
        variance = read_field(value, emulator.labels, z.shape, name, broadcast=True)
        return fitted_to(variance, z.shape, name, broadcast=True)

    noise = read(np.nan if noise is None else noise, "noise_variance")
    return emulator, z, noise, read(discrepancy, "discrepancy_variance")


def _on_table(emulator: AbstractEmulator, z: Observations, noise: Any, discrepancy: Any) -> tuple:
    noise = z._by_row(np.nan if noise is None else noise, "noise_variance")
    noise = noise if z.sd is None else jnp.where(jnp.isnan(z.sd), noise, z.sd**2)
    carried = Stencil.of(locate_in(emulator, z), np.arange(len(noise))[:, None]).carry(emulator)
    return carried, jnp.asarray(z._filled), noise, z._by_row(discrepancy, "discrepancy_variance")


@loop_jit
def _distances(
    emulator: AbstractEmulator,
    x: Any,
    z: Float[Array, "T S"],
    limits: tuple[Any, Any] | None,
    variance: Array,
    quantile: float | None,
) -> Float[Array, " M"]:
    prediction = emulator.predict(x)
    mean, std = (part.reshape(len(x), -1) for part in (prediction.mean, prediction.std))
    z, variance = z.reshape(1, -1), variance.reshape(1, -1)
    if limits is not None:
        lower, upper = (limit[None] for limit in limits)
        z = jnp.where(jnp.isnan(lower), z, jnp.clip(mean, lower, upper))
    # Where no variance is left, as in a start that every run shares, rounding is no mismatch.
    rounding = 1e-14 * z**2 + jnp.finfo(z.dtype).tiny
    distance = jnp.abs(z - mean) / jnp.sqrt(std**2 + variance + rounding)
    if quantile is None:
        return jnp.sqrt(jnp.nanmean(distance**2, axis=1))
    return jnp.nanquantile(distance, quantile, axis=1, method="higher")
