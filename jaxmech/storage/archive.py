"""The zip archive: written atomically, and read without believing any size that it declares."""

import contextlib
import json
import math
import os
import shutil
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from jaxmech import checks

_DESCRIPTION = "jaxmech.json"
# `write` compresses nothing. These leave room for a file that was zipped again by other means.
_MOST_INFLATION, _FREE_BYTES = 30, 2**24
_FAILURES = zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, RuntimeError


def damaged(path: Path, cause: Any) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause}). Copy it or save it again.")


def write(target: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    with _atomically(target) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DESCRIPTION, json.dumps(header, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: Path, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file whose format version is at most `newest`."""
    with path.open("rb") as file:
        start = file.read(64)
        # A zip's index comes last, so a cut file is known as ours only by its first member's name.
        is_ours = _DESCRIPTION.encode() in start or (len(start) < 64 and start[:2] in b"PK")
        try:
            with zipfile.ZipFile(file) as archive:
                is_ours |= _DESCRIPTION in archive.namelist()
                header = _read_header(archive, path)
                members = [m for m in archive.infolist() if m.filename.endswith(".npy")]
                readable = members if header["version"] <= newest else []
                arrays = {m.filename[:-4]: _read_array(archive, m) for m in readable}
        except (*_FAILURES, KeyError, SyntaxError, TypeError, ValueError) as error:
            if is_ours:
                raise damaged(path, error) from None
            raise ValueError(
                f"{path} is not a jaxmech file. `load` reads only what `jaxmech.save` wrote."
            ) from None
    if header["version"] > newest:
        raise ValueError(
            f"{path} has format version {header['version']}, from a newer jaxmech; this one reads "
            f"up to version {newest}. Upgrade jaxmech to load it."
        )
    return header, arrays


def _read_header(archive: zipfile.ZipFile, path: Path) -> dict[str, Any]:
    description, members = archive.getinfo(_DESCRIPTION), archive.infolist()
    # Python's other codecs inflate a piece with no bound on its size.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("it is compressed in a way that `save` does not use")
    inflated = sum(member.file_size for member in members)
    if inflated > _FREE_BYTES + _MOST_INFLATION * path.stat().st_size:
        raise ValueError(f"it would inflate to {inflated / 1e9:,.2f} GB")
    checks.require_memory(2 * inflated, f"Loading {path}", "Load it on a larger machine.")
    with archive.open(description) as member:
        header = json.loads(member.read(description.file_size))
    if type(header["version"]) is not int or header["version"] < 1:
        raise ValueError(f"its format version is {header['version']!r}")
    return header


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
        if dtype.kind not in "biuf":
            raise ValueError(f"{member.filename} holds {dtype}, not numbers")
        if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} does not hold the shape {shape} that it declares")
    with archive.open(member) as file:  # reading to the end checks the CRC
        return npy.read_array(file, allow_pickle=False)


@contextlib.contextmanager
def _atomically(target: Path) -> Iterator[Any]:
    """A new file that takes the target's place only once it is whole and on the disk."""
    partial = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:12]}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Windows and some network drives cannot sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
