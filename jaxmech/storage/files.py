"""`save` and `load`."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxmech import checks
from jaxmech.emulator import Regressors
from jaxmech.priors import Prior
from jaxmech.storage import archive, migrations
from jaxmech.storage.description import Malformed, Reader, Writer, require_shallow
from jaxmech.storage.schema import KINDS


def save(path: str | os.PathLike, obj: Any) -> None:
    """Write an emulator or a posterior to `path`, exactly as named.

    The write is atomic: if it is killed, a file already at `path` stays whole. A user's own
    regressor function or constraint is left out, and is passed again to `load`.
    """
    if type(obj) not in KINDS:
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
    writer = Writer()
    description = writer.describe(obj, KINDS[type(obj)])
    header = {"version": migrations.FORMAT_VERSION, "sha256": _digest(description)}
    archive.write(target, header | {"object": description}, writer.arrays)


def load(path: str | os.PathLike, *, regressors: Any = None, where: Any = None) -> Any:
    """Read what `save` wrote.

    An emulator that was fitted with a regressor function of your own needs that same function as
    `regressors`, since code is never stored. A posterior under a constrained prior opens without
    its constraint, but needs it as `where`, or a list of them in order, to resume or to draw from
    the prior.
    """
    where = [] if where is None else list(where) if isinstance(where, list | tuple) else [where]
    if not all(map(callable, where)):
        raise TypeError(f"`where` must be a function, or a list of them, but is {where!r}.")
    path = Path(path).expanduser()
    header, arrays = archive.read(path, migrations.FORMAT_VERSION)
    if any(array.dtype == np.float64 for array in arrays.values()):
        checks.require_float64(f"Loading {path}")
    if isinstance(regressors, Regressors):
        regressors = regressors.function
    if regressors is not None and not callable(regressors):
        raise TypeError(f"`regressors` must be a function, but is a {type(regressors).__name__}.")
    try:
        description = header.get("object")
        require_shallow(description)
        digest = _digest(description)
        description = migrations.migrate(header["version"], description, arrays)
        if not isinstance(description, dict) or "kind" not in description:
            raise Malformed(f"it describes {str(description)[:40]}, which is no jaxmech object")
        reader = Reader(path, arrays, regressors, where)
        obj = reader.build(description)
        if header.get("sha256", digest) != digest:
            raise Malformed("its description has been changed")
    except Malformed as error:
        raise archive.damaged(path, error) from None
    except (AttributeError, LookupError, TypeError) as error:
        raise archive.damaged(path, f"its description cannot be followed: {error!r}") from None
    if regressors is not None and not reader.used_function:
        checks.warn(f"`regressors` is ignored: {path} needs no function of yours.")
    prior = obj if isinstance(obj, Prior) else getattr(obj, "prior", None)
    names = [constraint.name for constraint in prior._constraints] if prior else []
    if where and len(where) != len(names):
        raise ValueError(
            f"`where` has {len(where)} functions, but {path} has the constraints {names}."
        )
    return obj


def _digest(description: Any) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()
