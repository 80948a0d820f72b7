"""Runs as they arrive: which of them failed and why, and their stack."""

import dataclasses
import importlib.util
import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmech.checks import warn
from jaxmech.data import export, stacking
from jaxmech.data.arrays import as_numpy
from jaxmech.data.axes import Axis
from jaxmech.data.labelled import Labelled
from jaxmech.data.labelled_array import LabelledArray
from jaxmech.data.labels import Labels
from jaxmech.data.tables import as_frame
from jaxmech.simulators.compiled import require_room

Outcome = np.ndarray | Labelled | BaseException

NOT_FINITE = "its solver failed, or its output holds NaN or inf"
_TIME_COLUMN = "jaxmech: time column"


def read_outcome(output: Any) -> np.ndarray | Labelled:
    """What a simulator returned, in NumPy, so that a worker need not start JAX."""
    if not stacking.is_labelled(output) or not (isinstance(output, Mapping) or np.ndim(output)):
        return as_numpy(output, "simulator(x)")
    run, frame = stacking.read_run(output, "simulator(x)"), as_frame(output)
    names = [] if frame is None else list(map(str, frame.names))
    if run.values.ndim == 2 and run.labels.time.name in names and run.labels.time.kind in "iuf":
        attrs = ((_TIME_COLUMN, names.index(run.labels.time.name)),)
        return run._replace(labels=dataclasses.replace(run.labels, attrs=attrs))
    return run


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX can adopt without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)


class Outcomes:
    """The shape, or the labels, that most runs have are taken to be the right ones."""

    def __init__(self, count: int):
        self.count = count
        self.errors: dict[int, BaseException] = {}
        self.labelled: dict[int, Labelled] = {}
        self.shapes: dict[int, tuple[int, ...]] = {}
        self.stacks: dict[tuple[int, ...], np.ndarray] = {}  # unwritten rows cost no memory

    def add(self, row: int, y: Outcome) -> None:
        for earlier in self.errors, self.labelled, self.shapes:
            earlier.pop(row, None)
        if isinstance(y, BaseException):
            # A traceback keeps its run's variables alive, so only the first is kept.
            self.errors[row] = y.with_traceback(None) if self.errors else y
        elif isinstance(y, Labelled):
            if y.values.size:
                self.labelled[row] = y
            else:
                self.errors[row] = ValueError("it is empty")
        else:
            if y.shape not in self.stacks:
                require_room(self.count, y.nbytes)
                shape = self.count, *y.shape
                self.stacks[y.shape] = _aligned_empty(shape, jnp.result_type(float))
            self.stacks[y.shape][row], self.shapes[row] = y, y.shape

    def _stacked_arrays(self) -> tuple[np.ndarray, dict[int, str]]:
        # In a tie the longer wins, since a solver that gives up returns a short run.
        counts = Counter(self.shapes.values())
        shape = max(counts, key=lambda shape: (counts[shape], math.prod(shape)))
        return self.stacks[shape], {
            row: f"its shape is {own}, where most runs have {shape}"
            for row, own in self.shapes.items()
            if own != shape
        }

    def _stacked_labelled(self, known: Labels | None) -> tuple[Labelled, bool]:
        """The runs matched by label, and whether they had to be interpolated."""
        each = [self.labelled.get(row) for row in range(self.count)]
        lengths = Counter(len(run.values) for run in self.labelled.values())
        usual = max(lengths, key=lambda length: (lengths[length], length))
        model = next(run for run in each if run is not None and len(run.values) == usual)
        for row, shape in self.shapes.items():  # kept without labels, by format version 1
            if shape == _with_time_column(model).shape:
                values, column = self.stacks[shape][row], _time_column(model)
                values = values if column is None else np.delete(values, column, axis=-1)
                each[row] = model._replace(values=values)
        wanted = (
            known.time if known and known.time.is_ordered and model.labels.time.is_ordered else None
        )
        if (wanted is None or wanted.values == model.labels.time.values) and all(
            run is None or (run.labels, len(run.values)) == (model.labels, usual) for run in each
        ):
            blank = np.full_like(model.values, np.nan)
            values = np.stack([blank if run is None else run.values for run in each])
            return Labelled(values, model.labels, Axis("run")), False
        if wanted is not None:
            return stacking.stack(each, Axis("run"), wanted.index)[0], False
        shared, time = stacking.share_times(each), model.labels.time
        times = np.unique(time.index) if time.is_ordered else np.arange(usual)
        return stacking.stack(each, Axis("run"), times if shared else None)[0], not shared

    @property
    def has_any(self) -> bool:
        return bool(self.shapes or self.labelled)

    def _judged(self, known: Labels | None) -> tuple[np.ndarray | Labelled, bool, dict[int, str]]:
        causes = {row: f"{type(error).__name__}: {error}" for row, error in self.errors.items()}
        if not self.has_any:
            return np.zeros(0), False, causes
        interpolated, incomplete = False, NOT_FINITE
        if self.labelled:
            stacked, interpolated = self._stacked_labelled(known)
            y, incomplete = stacked.values, "it lacks times or outputs that the others have"
        else:
            stacked, odd = self._stacked_arrays()
            y, causes = stacked, causes | odd
        rows = [row for row in range(self.count) if row not in causes]
        # Cells that no run fills are a mask, such as the land in an ocean model, and no failure.
        filled = np.zeros(y.shape[1:], bool)
        for row in rows:
            filled |= np.isfinite(y[row])
        for row in rows:
            if not filled.any() or (filled & ~np.isfinite(y[row])).any():
                causes[row] = incomplete
        return stacked, interpolated, causes

    def failures(self) -> dict[int, str]:
        """The cause of each run that has failed."""
        return self._judged(None)[2]

    def finish(self, known: Labels | None = None) -> tuple[Any, dict[int, str]]:
        """The stacked runs, on any `known` times; and why each that is NaN failed."""
        stacked, interpolated, causes = self._judged(known)
        if not self.has_any:
            raise RuntimeError(
                f"Every run of `simulator` failed. {_by_cause(causes)} Call it on one row of `x` "
                "to find out why."
            ) from next(iter(self.errors.values()))
        y = stacked.values if isinstance(stacked, Labelled) else stacked
        y[sorted(causes)] = np.nan
        if not causes and np.isinf(y[0]).any():
            warn("Some outputs are inf or NaN in every run. Look for an overflow or a log of zero.")
        if not isinstance(stacked, Labelled):
            return y, causes
        if interpolated:
            time = stacked.labels.time
            warn(
                f"The runs have different times, so they were interpolated to {len(y[0])} that all "
                f"cover, from {time.shown([0])} to {time.shown([-1])}. To choose the grid, have "
                "`simulator` return fixed times, or use jm.stack_runs(runs, times)."
            )
        attrs = tuple(item for item in stacked.labels.attrs if item[0] != _TIME_COLUMN)
        labels = dataclasses.replace(stacked.labels, attrs=attrs)
        if interpolated and importlib.util.find_spec("xarray") is None:
            return LabelledArray.of(y, labels, None), causes
        if interpolated or labels.variables:
            return export.to_xarray(y, labels, None), causes
        y = _with_time_column(stacked).astype(jnp.result_type(float))
        y[sorted(causes)] = np.nan
        return LabelledArray.of(y, labels, _time_column(stacked)), causes


def _time_column(run: Labelled) -> int | None:
    return dict(run.labels.attrs).get(_TIME_COLUMN)


def _with_time_column(run: Labelled) -> np.ndarray:
    """As a plain array, a frame keeps its column of times."""
    column = _time_column(run)
    if column is None:
        return run.values
    return np.insert(run.values, column, run.labels.time.numbers(), axis=-1)


def _rows(rows: list[int]) -> str:
    return f"rows {str(rows[:10])[1:-1]}{', ...' * (len(rows) > 10)}"


def _by_cause(causes: dict[int, str]) -> str:
    """Each distinct cause with its rows. Messages that differ only in decimals count as one."""
    groups: dict[str, list[int]] = {}
    for row in sorted(causes):
        groups.setdefault(re.sub(r"-?\d+\.\d+(e[-+]?\d+)?", "", causes[row]), []).append(row)
    return " ".join(
        f"In {_rows(rows)}: {causes[rows[0]][:300].rstrip('.')}." for rows in groups.values()
    )


def warn_of_failures(causes: dict[int, str], total: int) -> None:
    warn(
        f"{len(causes)} of {total} runs failed and are NaN ({_rows(sorted(causes))}). "
        + _by_cause(causes)
    )
