"""Saving and loading emulators and posteriors.

A file is a zip archive, as an .npz is: `jaxmech.json` holds the format version and describes the
object, and each array is an .npy member named after its place in the object. Nothing is pickled,
and loading builds only the classes that `stored_classes` lists.
"""

import contextlib
import dataclasses
import io
import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmech import checks
from jaxmech.stored_classes import CLASSES, USER_FUNCTION

FORMAT_VERSION = 1

# MIGRATIONS[n] turns the description and arrays of a version n file into those of version n + 1.
# Adding, renaming or reinterpreting a stored field needs a new version and an entry here.
MIGRATIONS: dict[int, Callable[[Any, dict[str, np.ndarray]], tuple[Any, dict]]] = {}

_DESCRIPTION = "jaxmech.json"
_NAMES = {cls: name for name, cls in CLASSES.items()}


def save(path: str | os.PathLike, obj: Any) -> None:
    """Write an emulator or a posterior to `path`, exactly as named.

    The write is atomic: if it is killed, a file already at `path` stays whole. A user's own
    regressor function is left out, and is passed again to `load`.
    """
    if type(obj) not in _NAMES:
        raise TypeError(
            f"`obj` must be an emulator or a posterior, but is a {type(obj).__name__}. "
            "The call is save(path, obj)."
        )
    if checks.is_traced(obj):
        raise ValueError("`save` cannot run under jit or vmap. Return the object, then save it.")
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of `path`, {target.parent}, does not exist. Make it.")
    if target.is_dir():
        raise IsADirectoryError(f"`path` is a folder: {target}. Add a file name.")
    writer = _Writer()
    description = {"version": FORMAT_VERSION, "object": writer.describe(obj, _NAMES[type(obj)])}
    with _atomically(target) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DESCRIPTION, json.dumps(description, allow_nan=False))
        for name, array in writer.arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(path: str | os.PathLike, *, regressors: Any = None) -> Any:
    """Read what `save` wrote.

    An emulator that was fitted with a regressor function of your own needs that same function as
    `regressors`, since code is never stored.
    """
    path = Path(path).expanduser()
    version, description, arrays = _read(path)
    if any(array.dtype == np.float64 for array in arrays.values()):
        checks.require_float64(f"Loading {path}")
    if isinstance(regressors, CLASSES[USER_FUNCTION[0]]):
        regressors = getattr(regressors, USER_FUNCTION[1])
    if regressors is not None and not callable(regressors):
        raise TypeError(f"`regressors` must be a function, but is a {type(regressors).__name__}.")
    try:
        for older in range(version, FORMAT_VERSION):
            description, arrays = MIGRATIONS[older](description, arrays)
        reader = _Reader(path, arrays, regressors)
        obj = reader.build(description)
    except (AttributeError, KeyError, TypeError) as error:
        raise _damaged(path, f"its description cannot be followed: {error!r}") from None
    if regressors is not None and not reader.used_function:
        checks.warn(f"`regressors` is ignored: {path} needs no function of yours.")
    return obj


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


def _damaged(path: Path, cause: Any) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause}). Copy it or save it again.")


def _foreign(path: Path) -> ValueError:
    return ValueError(f"{path} is not a jaxmech file. `load` reads only what `jaxmech.save` wrote.")


def _read(path: Path) -> tuple[int, Any, dict[str, np.ndarray]]:
    with path.open("rb") as file:
        start = file.read(64)
        # A zip's index comes last, so a cut file is known as ours only by its first member's name.
        is_ours = _DESCRIPTION.encode() in start or (len(start) < 64 and start[:2] in b"PK")
        with _reading(path, is_ours), zipfile.ZipFile(file) as archive:
            header = json.loads(archive.read(_DESCRIPTION))
            version, description = header["version"], header.get("object", {})
            if type(version) is not int or version < 1:
                raise ValueError(f"its format version is {version!r}")
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            readable = members if version <= FORMAT_VERSION else []
            arrays = {name.removesuffix(".npy"): _read_array(archive, name) for name in readable}
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer jaxmech; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade jaxmech to load it."
        )
    return version, description, arrays


@contextlib.contextmanager
def _reading(path: Path, is_ours: bool) -> Iterator[None]:
    failures = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError
    try:
        yield
    except (*failures, KeyError, TypeError, ValueError) as error:
        raise (_damaged(path, error) if is_ours else _foreign(path)) from None


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Reading the whole member first checks its CRC before any of it is believed.
    return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)


class _Writer:
    """Turns an object into a JSON description, and collects its arrays by name."""

    def __init__(self):
        self.arrays: dict[str, np.ndarray] = {}
        self._described: dict[int, dict] = {}  # an array that is held twice is stored once
        self._function = None

    def describe(self, value: Any, name: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if type(value) is tuple:
            return [self.describe(item, f"{name}.{k}") for k, item in enumerate(value)]
        if isinstance(value, jax.Array | np.ndarray):
            if id(value) not in self._described:
                self._described[id(value)] = self._describe_array(value, name)
            return self._described[id(value)]
        if type(value) in _NAMES:
            return self._describe_module(value, name)
        raise TypeError(
            f"Cannot save {name}, a {type(value).__module__}.{type(value).__name__}: files hold "
            "arrays and jaxmech's own classes, never code. Use a built-in class in its place."
        )

    def _describe_array(self, array: Any, name: str) -> dict:
        description: dict[str, Any] = {"array": name}
        if isinstance(array, np.ndarray):
            description["numpy"] = True
        elif jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            description["key"] = str(jax.random.key_impl(array))
            array = jax.random.key_data(array)
        elif array.weak_type and array.ndim == 0:
            description["weak"] = True
        self.arrays[name] = np.asarray(array)
        return description

    def _describe_module(self, module: Any, name: str) -> dict:
        stored_name, fields = _NAMES[type(module)], {}
        for field in dataclasses.fields(module):
            value = getattr(module, field.name)
            if (stored_name, field.name) == USER_FUNCTION:
                fields[field.name] = self._describe_function(value)
            else:
                fields[field.name] = self.describe(value, f"{name}.{field.name}")
        return {"class": stored_name, "fields": fields}

    def _describe_function(self, function: Any) -> dict:
        if self._function is not None and self._function is not function:
            raise ValueError(
                "Cannot save an emulator with two different regressor functions of your own, as "
                "`load` puts back one. Join their columns in a single function."
            )
        self._function = function
        return {"function": getattr(function, "__name__", type(function).__name__)}


class _Reader:
    """Builds the object that a description stands for."""

    def __init__(self, path: Path, arrays: dict[str, np.ndarray], function: Any):
        self.path, self.arrays, self.function = path, arrays, function
        self.used_function = False
        self._built: dict[str, Any] = {}

    def build(self, description: Any) -> Any:
        if isinstance(description, list):
            return tuple(self.build(item) for item in description)
        if not isinstance(description, dict):
            return description
        if "float" in description:
            return float(description["float"])
        if "function" in description:
            return self._user_function(description["function"])
        if "array" in description:
            if description["array"] not in self._built:
                self._built[description["array"]] = self._build_array(description)
            return self._built[description["array"]]
        return self._build_module(description["class"], description["fields"])

    def _user_function(self, name: str) -> Any:
        if self.function is None:
            raise ValueError(
                f"{self.path} holds an emulator with your own regressor function, `{name}`, and "
                f"code is not stored. Pass it again: load(path, regressors={name})."
            )
        self.used_function = True
        return self.function

    def _build_array(self, description: dict) -> Any:
        array = self.arrays.pop(description["array"])
        if "numpy" in description:
            return array
        if "key" in description:
            return jax.random.wrap_key_data(jnp.asarray(array), impl=description["key"])
        return jnp.asarray(array.item() if "weak" in description else array)

    def _build_module(self, name: str, fields: dict) -> Any:
        if name not in CLASSES:
            raise ValueError(
                f"{self.path} holds a {name!r}, which this jaxmech does not know. Upgrade jaxmech."
            )
        cls = CLASSES[name]
        if differing := set(fields) ^ {field.name for field in dataclasses.fields(cls)}:
            raise _damaged(self.path, f"its {name} lacks or adds the fields {sorted(differing)}")
        # As when JAX rebuilds a tree, the fields are set as they were and no constructor runs.
        module = object.__new__(cls)
        for field, description in fields.items():
            object.__setattr__(module, field, self.build(description))
        return module
