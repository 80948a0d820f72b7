"""Reading a user's runs, and setting aside what cannot or need not be modelled."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech.data.arrays import fill_values
from jaxmech.data.inputs import Levels
from jaxmech.data.wild_runs import wild_runs
from jaxmech.gp.folds import FEWEST_RUNS
from jaxmech.surrogate.readout import Readout

_RARE = 0.25  # of the runs


class Runs(NamedTuple):
    """Usable runs. `y` holds the modelled columns; `readout` turns them into the whole field."""

    x: Float[Array, "N d"]
    y: Float[Array, "N T S"]
    used_inputs: tuple[int, ...]
    modelled: np.ndarray
    readout: Readout | None
    rows: np.ndarray


def checked_outputs(
    y: Array, x: Array, shape: tuple[int, ...] | None = None
) -> Float[Array, "N T ..."]:
    """Outputs for the runs at `x`, of a given (T, *space) if there is one."""
    y = checks.gathered(y)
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


def scorable(y: Array) -> np.ndarray:
    """The rows of the test runs that did not fail."""
    usable = np.isfinite(np.asarray(y)).reshape(len(y), -1).any(axis=1)
    if not usable.any():
        raise ValueError("`y` holds no finite value. Give runs that did not fail.")
    if not usable.all():
        checks.warn(f"Dropped the failed runs {np.flatnonzero(~usable).tolist()} of `y`.")
    return np.flatnonzero(usable)


def read_rows(trusted: Any, count: int) -> list[int]:
    rows = np.atleast_1d(np.asarray(trusted))
    if rows.size and (
        rows.ndim > 1 or rows.dtype.kind not in "iu" or not np.isin(rows, range(count)).all()
    ):
        raise ValueError(
            f"`trusted` must list row numbers from 0 to {count - 1}, but is {trusted!r}."
        )
    return rows.tolist()


def _listed(items: Any) -> str:
    return ", ".join(map(str, items[:8])) + (", ..." if len(items) > 8 else "")


def _complete_runs(y: np.ndarray, first: int, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The runs that did not fail, and the values that they lack.

    A value that few runs have is masked, so that one long run does not make the rest count as
    short.
    """
    finite = np.isfinite(y)
    started = finite.any(axis=(1, 2))
    have = finite.sum(axis=0)
    masked = np.asarray(have < max(min(FEWEST_RUNS, started.sum() / 2), _RARE * started.sum(), 1))
    usable = np.asarray((finite | masked).all(axis=(1, 2)) & started & ~masked.all())
    if not usable.all():
        failed = np.flatnonzero(~usable) - first
        notes.append(f"{len(failed)} failed run(s) with NaN or inf in `y` (rows {_listed(failed)})")
    if (rare := masked & (have > 0)).any():
        odd = np.flatnonzero((finite & rare).any(axis=(1, 2))) - first
        notes.append(f"{rare.sum()} value(s) that only the run(s) in rows {_listed(odd)} have")
    if (empty := masked & (have == 0)).any() and not first:
        notes.append(f"{empty.sum()} of each run's {masked.size} values, masked in every run")
    return usable, masked


def _sound_runs(
    x: np.ndarray, y: np.ndarray, rows: np.ndarray, trusted: list[int], first: int, notes: list[str]
) -> np.ndarray:
    """Of complete runs from these `rows`, those that neither repeat an earlier one nor are wild."""
    earliest, repeats = {}, []
    for run in range(len(x)):
        earlier = earliest.setdefault(x[run].tobytes(), run)
        if earlier != run and np.array_equal(y[run], y[earlier]):
            repeats.append(run)
    # Replicates of a stochastic simulator may agree by chance, as when an epidemic never starts.
    differing = len(x) - len(earliest) - len(repeats)
    repeats = [] if differing else repeats
    if repeats:
        notes.append(f"{len(repeats)} repeated run(s) (rows {_listed(rows[repeats] - first)})")
    wild = {run: cause for run, cause in wild_runs(y).items() if rows[run] not in trusted}
    if wild:
        causes = _listed([f"row {rows[run] - first} has {cause}" for run, cause in wild.items()])
        notes.append(
            f"{len(wild)} wild run(s): {causes}. The emulator knows nothing of what happened "
            f"there; if the runs are right, pass trusted={(rows[list(wild)] - first).tolist()}"
        )
    return np.setdiff1d(np.arange(len(x)), [*repeats, *wild]).astype(int)


def _require_enough(x: np.ndarray, notes: list[str]) -> None:
    if len(x) >= FEWEST_RUNS and not np.ptp(x, axis=0).any():
        raise ValueError("Every column of `x` is constant. Run the simulator at different inputs.")
    if (distinct := len(np.unique(x, axis=0))) < FEWEST_RUNS:
        at = " distinct inputs" * (distinct < len(x))
        dropped = f", after dropping {' and '.join(notes)}" if notes else ""
        raise ValueError(_too_few(distinct, at + dropped))


def _canonical_inputs(x: np.ndarray, columns: np.ndarray) -> tuple[int, ...]:
    """These columns in an order that the order of the rows or of the columns does not change."""
    u = (x[:, columns] - x[:, columns].min(axis=0)) / np.ptp(x[:, columns], axis=0)
    key = np.round(np.exp(u).T @ np.sin(7 * np.exp(u).sum(axis=1)), 8)
    return tuple(columns[np.argsort(key, kind="stable")].tolist())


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
    trusted: list[int],
    *,
    keep_all: bool = False,
    like: tuple[tuple[int, ...], np.ndarray] | None = None,
    first: int = 0,
) -> Runs:
    """Drop failed, repeated and wild runs, constant inputs, and constant and masked cells.

    One warning lists what was lost, counting rows from the `first`. With `keep_all` no input or
    cell is dropped, and with `like` the given ones are used. Under `jit` nothing is dropped.
    """
    runs, times, everything = len(y), y.shape[1], tuple(range(x.shape[1]))
    if checks.is_traced(x, y):
        if runs < FEWEST_RUNS:
            raise ValueError(_too_few(runs))
        flat = y.reshape(runs, times, -1)
        return Runs(x, flat, everything, np.ones(flat.shape[2], bool), None, np.arange(runs))

    notes: list[str] = []
    inputs, flat = np.asarray(x), np.asarray(y).reshape(runs, times, -1)
    # A fill value in every run marks a mask, such as land on a sea grid.
    if (filled := np.asarray(fill_values(flat).all(axis=0))).any():
        flat = np.where(filled[None], np.nan, flat)
    usable, masked = _complete_runs(flat, first, notes)
    rows = np.flatnonzero(usable)
    _require_enough(inputs[rows], notes)
    if not usable.all():
        flat = flat[rows]
    if masked.any():
        flat = _fill_masked_times(flat, masked)
    sound = _sound_runs(inputs[rows], flat, rows, trusted, first, notes)
    if len(sound) < len(rows):
        rows, flat = rows[sound], flat[sound]
    inputs = inputs[rows]
    _require_enough(inputs, notes)

    varying, modelled = np.ptp(inputs, axis=0) > 0, np.ptp(flat, axis=(0, 1)) > 0
    if not varying.all() and like is None:
        which = [names[j] if names else j for j in np.flatnonzero(~varying)]
        notes.append(f"the constant column(s) {_listed(which)} of `x`, whose effect is unknown")
    used = _canonical_inputs(inputs, np.flatnonzero(varying))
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
    return Runs(jnp.asarray(inputs), jnp.asarray(flat), used, modelled, readout, rows)


def seen_levels(x: Array, levels: Levels | None) -> tuple[Array, Levels | None]:
    """Without the levels of a category whose runs were all dropped."""
    if levels is None or checks.is_traced(x):
        return x, levels
    inputs, kept = np.array(x), list(levels)
    for j, own in enumerate(levels):
        if own is not None:
            codes, inputs[:, j] = np.unique(inputs[:, j].astype(int), return_inverse=True)
            kept[j] = tuple(own[code] for code in codes)
    return jnp.asarray(inputs), tuple(kept)
