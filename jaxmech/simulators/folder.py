"""A folder that keeps finished runs, one file each, so that a restart can skip them."""

import hashlib
import os
import uuid
import zipfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

from jaxmech.simulators.base import Simulator


def _settings(simulator: Callable) -> bytes:
    """What tells one `Simulator` from another. A plain callable's insides cannot be known."""
    if not isinstance(simulator, Simulator):
        return b""
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(simulator) if eqx.is_array(leaf)]
    return eqx.tree_pformat(simulator).encode() + b"".join(array.tobytes() for array in arrays)


class RunFolder:
    """A file is named by its run's inputs, so rows may be reordered, added or changed freely."""

    def __init__(self, folder: str | os.PathLike, simulator: Callable, x: np.ndarray):
        folder = Path(folder).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        settings, repeats = hashlib.sha256(_settings(simulator)).digest(), Counter()
        self.x, self.paths = x, []
        for row in x:
            digest = hashlib.sha256(settings + row.tobytes()).hexdigest()[:24]
            self.paths.append(folder / f"run-{digest}-{repeats[digest]}.npz")
            repeats[digest] += 1

    def read(self, row: int) -> np.ndarray | None:
        """The kept run, or None if there is none or its file is damaged."""
        try:
            with self.paths[row].open("rb") as file, np.load(file, allow_pickle=False) as kept:
                return kept["y"] if np.array_equal(kept["x"], self.x[row]) else None
        except (FileNotFoundError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None

    def write(self, row: int, y: np.ndarray) -> None:
        """Keep a run. A kill at any moment leaves its file whole or absent."""
        partial = self.paths[row].with_suffix(f".{uuid.uuid4().hex}.partial")
        try:
            with partial.open("wb") as file:
                np.savez(file, x=self.x[row], y=y)
            partial.replace(self.paths[row])
        finally:
            partial.unlink(missing_ok=True)
