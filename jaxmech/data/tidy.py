"""Deciding which runs, inputs and cells are modelled, and taking those."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech import checks
from jaxmech.data.arrays import fill_values
from jaxmech.data.inputs import Names
from jaxmech.data.wild_runs import wild_runs

FEWEST_RUNS = 4
_RARE = 0.25  # of the runs


def indices(flags: Any) -> tuple[int, ...]:
    return tuple(np.flatnonzero(flags).tolist())


@dataclasses.dataclass(frozen=True)
class Kept:
    """What is modelled of given runs, whose `shape` is (runs, inputs, times, cells).

    `rows` and `inputs` are in an order of their own, so that the user's changes no result. A
    dropped cell is constant or, if it is `empty`, masked. `gaps` are other masked values, as flat
    indices of (times, cells). The `failed` rows gave no outputs, or wild ones.
    """

    shape: tuple[int, ...]
    rows: tuple[int, ...]
    inputs: tuple[int, ...]
    dropped: tuple[int, ...] = ()
    empty: tuple[int, ...] = ()
    gaps: tuple[int, ...] = ()
    failed: tuple[int, ...] = ()

    @classmethod
    def everything(cls, x: Array, y: Float[Array, "N T S"]) -> "Kept":
        if len(x) < FEWEST_RUNS:
            raise ValueError(_too_few(len(x)))
        return cls((*x.shape, *y.shape[1:]), tuple(range(len(x))), tuple(range(x.shape[1])))

    @property
    def modelled(self) -> Bool[np.ndarray, " S"]:
        return ~np.isin(np.arange(self.shape[3]), self.dropped)

    @property
    def masked(self) -> Bool[np.ndarray, "T S"]:
        masked = np.zeros(self.shape[2:], bool)
        masked[:, list(self.empty)] = masked.flat[list(self.gaps)] = True
        return masked

    def take(self, y: Float[Array, "N T S"]) -> tuple[Array, Array | None]:
        """The kept runs' modelled cells; and each other's constant, with NaN where masked."""
        masked, modelled = self.masked, self.modelled
        if not masked.any() and modelled.all():
            return y, None
        y = _fill_masked_times(y, masked)
        return y[..., modelled], jnp.where(masked, jnp.nan, jnp.where(modelled[None], 0, y[0]))

    def suits(self, x: Array, y: Float[Array, "given T S"]) -> Bool[Array, ""]:
        """Whether these runs are whole, and constant in all that is left out."""
        x, y = x[np.array(self.rows)], _fill_masked_times(y[np.array(self.rows)], self.masked)
        unused = np.setdiff1d(np.arange(x.shape[1]), self.inputs)
        varies = jnp.ptp(x, axis=0)[unused].any() | jnp.ptp(y, axis=(0, 1))[~self.modelled].any()
        return jnp.isfinite(y).all() & ~fill_values(y).any() & ~varies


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


def _unsound_runs(
    x: np.ndarray, y: np.ndarray, rows: np.ndarray, trusted: list[int], first: int, notes: list[str]
) -> tuple[list[int], list[int]]:
    """Of complete runs from these `rows`, those that repeat an earlier one, and the wild ones."""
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
    return repeats, list(wild)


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


def _canonical_rows(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """An order of the runs that the order of their rows, inputs or outputs does not change."""
    span, size = np.ptp(x, axis=0), np.abs(y).max(axis=(0, 1))
    # Rounding must not decide between runs whose inputs are each other's in another order.
    by_inputs = np.round(np.exp((x - x.min(axis=0)) / np.where(span > 0, span, 1)).sum(axis=1), 9)
    return np.lexsort((np.sum(y / np.where(size > 0, size, 1), axis=(1, 2)), by_inputs))


def _fill_masked_times(y: Any, masked: np.ndarray) -> Any:
    """Hold the nearest earlier value (else the first) at times that every run lacks."""
    if not masked.any():
        return y
    times = np.arange(len(masked))[:, None]
    source = np.maximum.accumulate(np.where(masked, np.argmin(masked, axis=0)[None], times), axis=0)
    held: Any = y[:, source, np.arange(masked.shape[1])[None]]
    return y.__array_namespace__().where(np.asarray(masked.all(axis=0))[None, None], 0, held)


def tidy(
    x: np.ndarray,
    y: Float[np.ndarray, "N T S"],
    names: Names | None,
    trusted: list[int],
    *,
    series: np.ndarray | None = None,
    keep_all: bool = False,
    like: Kept | None = None,
    widens: bool = False,
) -> tuple[Kept, list[str]]:
    """Drop failed, repeated and wild runs, constant inputs, and constant and masked cells.

    Notes list what was lost, and so does one warning. Runs under different `series`, which are
    numbers, are no repeats. With `keep_all` no input or cell is dropped. If the first runs were
    kept as `like` says, the same inputs and cells are, and rows are counted from the next run.
    If it `widens`, so are any cells that have begun to vary.
    """
    shape, first, notes = (*x.shape, *y.shape[1:]), len(like.rows) if like else 0, []
    causes = x if series is None else np.column_stack([x, series])
    # A fill value in every run marks a mask, such as land on a sea grid.
    if (filled := np.asarray(fill_values(y).all(axis=0))).any():
        y = np.where(filled[None], np.nan, y)
    usable, masked = _complete_runs(y, first, notes)
    rows = np.flatnonzero(usable)
    _require_enough(causes[rows], notes)
    y = _fill_masked_times(y if usable.all() else y[rows], masked)
    repeats, wild = _unsound_runs(causes[rows], y, rows, trusted, first, notes)
    sound = np.setdiff1d(np.arange(len(rows)), [*repeats, *wild]).astype(int)
    failed = (*indices(~usable), *rows[wild].tolist())
    if len(sound) < len(rows):
        rows, y = rows[sound], y[sound]
    _require_enough(causes[rows], notes)

    varying, modelled = np.ptp(x[rows], axis=0) > 0, np.ptp(y, axis=(0, 1)) > 0
    if not varying.all() and like is None:
        which = [names[j] if names else j for j in np.flatnonzero(~varying)]
        notes.append(f"the constant column(s) {_listed(which)} of `x`, whose effect is unknown")
    used = _canonical_inputs(x[rows], np.flatnonzero(varying)) or (0,)
    if like is not None:
        used, modelled = like.inputs, like.modelled | (modelled & widens)
    elif keep_all or not modelled.any():
        used, modelled = tuple(range(x.shape[1])), np.ones_like(modelled)
    if notes:
        checks.warn(f"Dropped {'; '.join(notes)}.")
    rows, empty = rows[_canonical_rows(x[rows], y)], masked.all(axis=0)
    cells = map(indices, (~modelled, empty, masked & ~empty))
    return Kept(shape, tuple(rows.tolist()), used, *cells, failed=failed), notes
