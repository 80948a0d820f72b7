"""Reading a user's runs, and setting aside what cannot or need not be modelled."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech.data.arrays import as_float_array
from jaxmech.data.labels import Labels
from jaxmech.emulator.readout import Readout

FEWEST_RUNS = 4


class Runs(NamedTuple):
    """Usable runs. `y` holds the modelled columns; `readout` turns them into the whole field."""

    x: Float[Array, "N d"]
    y: Float[Array, "N T S"]
    used_inputs: tuple[int, ...]
    modelled: np.ndarray
    readout: Readout | None


def named_axes_first(y: Any) -> Any:
    """An xarray's dimensions called "run" and "time" go first and second, wherever they were."""
    if Labels.of(y) is None:
        return y
    dims = [dim for dim in y.dims if dim not in ("run", "time")]
    for position, name in enumerate(("run", "time")):
        if name in y.dims:
            dims.insert(position, name)
    return y.transpose(*dims)


def read_outputs(y: Any, x: Array, shape: tuple[int, ...] | None = None) -> Float[Array, "N T ..."]:
    """Outputs for the runs at `x`, of a given (T, *space) if there is one."""
    y = checks.gathered(as_float_array(y, "y"))
    if shape is not None and len(x) == 1 and y.shape == shape:
        y = y[None]
    if y.ndim < 2 or y.shape[1] < 2 or y.size == 0:
        raise ValueError(
            f"`y` has shape {y.shape}, but must be (runs, times, *space) with at least two times, "
            "the initial state first. For an output with no time, put a constant time 0 before it."
        )
    if len(y) != len(x):
        raise ValueError(
            f"`x` has {len(x)} runs (shape {x.shape}) but `y` has {len(y)} (shape {y.shape}). "
            "Both need one run per row, along their first axis."
        )
    if shape is not None and y.shape[1:] != shape:
        raise ValueError(
            f"`y` has runs of shape {y.shape[1:]}, but the emulator's have shape {shape}. Give "
            "the same times and locations."
        )
    return y


def _listed(items: Any) -> str:
    return ", ".join(map(str, items[:8])) + (", ..." if len(items) > 8 else "")


def _usable_runs(x: np.ndarray, y: np.ndarray, finite: np.ndarray, notes: list[str]) -> np.ndarray:
    """The runs that neither failed nor repeat an earlier one."""
    usable = np.asarray((finite | ~finite.any(axis=0)).all(axis=(1, 2)) & finite.any())
    if not usable.all():
        failed = np.flatnonzero(~usable)
        notes.append(f"{len(failed)} failed run(s) with NaN or inf in `y` (rows {_listed(failed)})")
    first, repeats = {}, []
    for run in np.flatnonzero(usable):
        earlier = first.setdefault(x[run].tobytes(), run)
        if earlier != run and np.array_equal(y[run], y[earlier], equal_nan=True):
            repeats.append(run)
    if repeats:
        usable[repeats] = False
        notes.append(f"{len(repeats)} repeated run(s) (rows {_listed(repeats)})")
    if usable.sum() < FEWEST_RUNS:
        dropped = f", after dropping {' and '.join(notes)}" if notes else ""
        raise ValueError(_too_few(int(usable.sum()), dropped))
    return usable


def _too_few(count: int, dropped: str = "") -> str:
    return (
        f"`x` and `y` hold too few runs: {count}{dropped}. At least {FEWEST_RUNS} are needed, and "
        "about ten for each input is a good start. Run the simulator at more inputs."
    )


def _fill_masked_times(y: np.ndarray, masked: np.ndarray) -> np.ndarray:
    """Hold the nearest earlier value (else the first) at times that every run lacks."""
    times = np.arange(len(masked))[:, None]
    source = np.maximum.accumulate(np.where(masked, np.argmin(masked, axis=0)[None], times), axis=0)
    return np.where(masked.all(axis=0), 0, np.take_along_axis(y, source[None], axis=1))


def tidy(
    x: Array,
    y: Array,
    names: tuple[str, ...] | None,
    *,
    keep_all: bool = False,
    like: tuple[tuple[int, ...], np.ndarray] | None = None,
) -> Runs:
    """Drop failed and repeated runs, constant inputs, and constant and masked cells.

    One warning lists what was lost. With `keep_all` no input or cell is dropped, and with `like`
    the given ones are used. Under `jit`, where values are unknown, nothing is dropped.
    """
    runs, times, everything = len(y), y.shape[1], tuple(range(x.shape[1]))
    if checks.is_traced(x, y):
        if runs < FEWEST_RUNS:
            raise ValueError(_too_few(runs))
        flat = y.reshape(runs, times, -1)
        return Runs(x, flat, everything, np.ones(flat.shape[2], bool), None)

    notes: list[str] = []
    inputs, flat = np.asarray(x), np.asarray(y).reshape(runs, times, -1)
    finite = np.isfinite(flat)
    usable = _usable_runs(inputs, flat, finite, notes)
    if not usable.all():
        inputs, flat = inputs[usable], flat[usable]
    masked = np.asarray(~finite.any(axis=0))
    if masked.any():
        flat = _fill_masked_times(flat, masked)
    if masked.any() and like is None:
        notes.append(f"{masked.sum()} of each run's {masked.size} values, masked in every run")

    varying = np.ptp(inputs, axis=0) > 0
    if not varying.any():
        raise ValueError("Every column of `x` is constant. Run the simulator at different inputs.")
    modelled = np.ptp(flat, axis=(0, 1)) > 0
    if not varying.all() and like is None:
        which = [names[j] if names else j for j in np.flatnonzero(~varying)]
        notes.append(f"the constant column(s) {_listed(which)} of `x`, whose effect is unknown")
    used = tuple(np.flatnonzero(varying).tolist())
    if like is not None:
        used, modelled = like
    elif keep_all or not modelled.any():
        used, modelled = everything, np.ones_like(modelled)
    if notes:
        checks.warn(f"Dropped {'; '.join(notes)}.")

    readout = None
    if masked.any() or not modelled.all():
        readout = Readout.of(modelled, np.where(masked, np.nan, np.where(modelled, 0, flat[0])))
        flat = flat[:, :, modelled]
    return Runs(jnp.asarray(inputs), jnp.array(flat), used, modelled, readout)
