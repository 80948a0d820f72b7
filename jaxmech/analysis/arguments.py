"""What the analyses share: matching named inputs to an emulator's, and sizing chunks."""

import numpy as np

from jaxmech.emulator.base import AbstractEmulator

_CHUNK_NUMBERS = 2**23  # 64 MB of float64


def column_order(emulator: AbstractEmulator, names: tuple[str, ...], argument: str) -> np.ndarray:
    """For each input of an emulator, its place in `names`: by name, else by order."""
    own, count = emulator.input_names, emulator._extent.shape[1]
    if own is not None:
        if set(own) != set(names):
            raise ValueError(
                f"`{argument}` has the inputs {list(names)}, but they must be {list(own)}. Rename, "
                "add or drop inputs so that the two agree."
            )
        return np.array([names.index(name) for name in own])
    if count != len(names):
        raise ValueError(
            f"`{argument}` has {len(names)} inputs {list(names)}, but the emulator has {count}. "
            "Give one for each column of its inputs, in order."
        )
    return np.arange(len(names))


def chunk_rows(numbers_per_row: int, most: int) -> int:
    """How many rows to work on at once in bounded memory: a power of two, up to `most`."""
    rows = min(max(_CHUNK_NUMBERS // numbers_per_row, 1), most)
    return 1 << (rows.bit_length() - 1)
