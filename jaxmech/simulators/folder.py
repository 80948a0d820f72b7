"""A folder that keeps finished runs, one file each, so that a restart can skip them."""

import contextlib
import hashlib
import io
import json
import os
import uuid
import zipfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxmech.data.axes import Axis
from jaxmech.data.labelled import Labelled
from jaxmech.data.labels import Labels, Variable
from jaxmech.simulators import fingerprint
from jaxmech.simulators.base import Simulator
from jaxmech.simulators.outcomes import Outcome

_LABEL_CLASSES = {cls.__name__: cls for cls in (Axis, Labels, Variable)}


def _paths(folder: Path, identity: bytes, x: np.ndarray) -> list[Path]:
    prefix, repeats, paths = hashlib.sha256(identity).digest(), Counter(), []
    for row in x:
        digest = hashlib.sha256(prefix + row.tobytes()).hexdigest()[:24]
        paths.append(folder / f"run-{digest}-{repeats[digest]}.npz")
        repeats[digest] += 1
    return paths


def _rebuilt(node: Any) -> Any:
    if isinstance(node, dict):
        name, fields = next(iter(node.items()))
        return _LABEL_CLASSES[name](**{key: _rebuilt(value) for key, value in fields.items()})
    return tuple(map(_rebuilt, node)) if isinstance(node, list) else node


def _loaded(path: Path) -> dict[str, np.ndarray]:
    """A file's arrays; none if it is absent or damaged."""
    try:
        with zipfile.ZipFile(path) as archive:  # whole members, so that their checksums are tested
            members = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
        return {name.removesuffix(".npy"): np.load(own) for name, own in members.items()}
    except PermissionError:
        raise
    except Exception:  # damage to a zip file can raise nearly anything
        return {}


def _read(path: Path, x: np.ndarray, version_1: bool = False) -> np.ndarray | Labelled | None:
    """The kept run, or None if there is none or its file is damaged."""
    kept = _loaded(path)
    # A damaged list of members could hide the labels, so none that is unknown may be there.
    if (
        set(kept) - {"labels"} != {"x", "y"}
        or not np.array_equal(kept["x"], x)
        or (version_1 and "labels" in kept)
    ):
        return None
    labels = _rebuilt(json.loads(str(kept["labels"]))) if "labels" in kept else None
    return kept["y"] if labels is None else Labelled(kept["y"], labels)


class RunFolder:
    """A file is named by its simulator and its inputs, so rows may be reordered, added or changed.

    Files of format version 1 have no `labels`, and were named by the simulator's settings alone.
    Those of version 2 were named by its plain numbers too. They go to the first that claims them.
    """

    def __init__(self, folder: str | os.PathLike, simulator: Callable, x: np.ndarray):
        folder = Path(folder).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        settings = fingerprint.settings(simulator)
        numbers, rest = fingerprint.insides(simulator, x[0])
        self.x, self.paths = x, _paths(folder, b"3" + settings + numbers + rest, x)
        for old, new in zip(_paths(folder, settings + numbers, x), self.paths, strict=True):
            with contextlib.suppress(FileNotFoundError):
                old.replace(new)
        self.older = _paths(folder, settings, x) if numbers else []
        if isinstance(simulator, Simulator) and not self._reproduces_older(simulator):
            self.older = []

    def _reproduces_older(self, simulator: Simulator) -> bool:
        for row, path in zip(self.x, self.older, strict=False):
            if isinstance(y := _read(path, row, version_1=True), np.ndarray):
                fresh, slack = np.asarray(simulator(row)), 1e-5 * np.nanmax(np.abs(y))
                return fresh.shape == y.shape and np.allclose(fresh, y, 0, slack, equal_nan=True)
        return False

    def read(self, row: int) -> np.ndarray | Labelled | None:
        run = _read(self.paths[row], self.x[row])
        if run is None and self.older:
            return _read(self.older[row], self.x[row], version_1=True)
        return run

    def write(self, row: int, run: Outcome) -> None:
        """Keep a run that has any value."""
        if isinstance(run, BaseException):
            return
        y, labels = (run.values, run.labels) if isinstance(run, Labelled) else (run, None)
        if not np.isfinite(y).any():
            return
        labels = json.dumps(labels, default=lambda part: {type(part).__name__: vars(part)})
        _write(self.paths[row], x=self.x[row], y=y, labels=labels)


def _write(path: Path, **arrays: Any) -> None:
    """A kill at any moment leaves the file whole or absent."""
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, **arrays)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class Journal:
    """The inputs of each wave of one study. Chosen again they might differ, by rounding alone."""

    def __init__(self, folder: str | os.PathLike | None, study: Any):
        self.folder = None if folder is None else Path(folder).expanduser()
        self.name = None if folder is None else fingerprint.of_data(study)[:24]

    def _path(self, wave: int) -> Path | None:
        return self.folder and self.folder / f"wave-{self.name}-{wave}.npz"

    def has(self, wave: int) -> bool:
        return (path := self._path(wave)) is not None and path.exists()

    def kept(self, wave: int, choose: Callable[[], Any]) -> np.ndarray:
        if (path := self._path(wave)) is None:
            return np.asarray(choose())
        if (x := _loaded(path).get("x")) is None:
            path.parent.mkdir(parents=True, exist_ok=True)
            _write(path, x=(x := np.asarray(choose())))
        return x
