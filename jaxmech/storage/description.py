"""Objects as JSON descriptions with named arrays, and back."""

import dataclasses
import itertools
import math
import types
import typing
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np

from jaxmech.storage.schema import CONSTRAINT, KINDS, RECORDS, REGRESSORS

_DEEPEST = 64  # the deepest object that is stored has under 30 levels
_NOT_FINITE = {"inf": math.inf, "-inf": -math.inf, "nan": math.nan}


class Malformed(Exception):
    """A description that `save` cannot have written."""


def require_shallow(description: Any) -> None:
    """Refuse nesting that would exhaust the stack."""
    level = [description]
    for _ in range(_DEEPEST):
        nested = (list(item.values()) if isinstance(item, dict) else item for item in level)
        level = [part for item in nested if isinstance(item, list) for part in item]
    if level:
        raise Malformed(f"its description is nested over {_DEEPEST} deep")


def _conforms(value: Any, hint: Any) -> bool:
    """Whether a value is of the kind that a field is annotated with. Shapes may be batched."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(_conforms(value, part) for part in parts)
    if hint is None:
        return value is None
    if origin is tuple:
        if not isinstance(value, tuple):
            return False
        hints = parts[:1] * len(value) if parts[-1] is Ellipsis else parts
        return len(hints) == len(value) and all(map(_conforms, value, hints))
    if hint is Any or not isinstance(hint, type):
        return hint is Any or value is not None
    if hint is jax.Array or issubclass(hint, jaxtyping.AbstractArray):
        return isinstance(value, jax.Array | np.ndarray)
    return isinstance(value, hint)


class Writer:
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
        if type(value) in KINDS:
            return self._describe_record(value, name)
        raise TypeError(
            f"Cannot save {name}, a {type(value).__module__}.{type(value).__name__}: files hold "
            "arrays and jaxmech's own classes, never code. Use a built-in class in its place."
        )

    def _describe_array(self, array: Any, name: str) -> dict:
        description: dict[str, Any] = {"array": name}
        if isinstance(array, np.ndarray):
            description["numpy"] = True
        elif array.weak_type and array.ndim == 0:
            description["weak"] = True
        self.arrays[name] = np.asarray(array)
        return description

    def _describe_record(self, module: Any, name: str) -> dict:
        kind, values = KINDS[type(module)], {}
        for key, attribute in RECORDS[kind].attributes.items():
            value = getattr(module, attribute)
            if (kind, key) == (REGRESSORS, "function"):
                values[key] = self._describe_function(value)
            else:
                values[key] = self.describe(value, f"{name}.{key}")
        return {"kind": kind, "values": values}

    def _describe_function(self, function: Any) -> dict:
        if self._function is not None and self._function is not function:
            raise ValueError(
                "Cannot save an emulator with two different regressor functions of your own, as "
                "`load` puts back one. Join their columns in a single function."
            )
        self._function = function
        return {"function": getattr(function, "__name__", type(function).__name__)}


class Reader:
    """Builds the object that a description stands for."""

    def __init__(self, path: Path, arrays: dict[str, np.ndarray], function: Any, where: list):
        self._constraints = itertools.cycle(where or [None])
        self.path, self.arrays, self.function = path, arrays, function
        self.used_function = False
        self._built: dict[str, Any] = {}

    def build(self, description: Any) -> Any:
        if isinstance(description, list):
            return tuple(self.build(item) for item in description)
        if not isinstance(description, dict):
            return description
        if "float" in description:
            return _NOT_FINITE[description["float"]]
        if "function" in description:
            return self._user_function(description["function"])
        if "array" in description:
            if description["array"] not in self._built:
                self._built[description["array"]] = self._build_array(description)
            return self._built[description["array"]]
        return self._build_record(description["kind"], description["values"])

    def _user_function(self, name: str) -> Any:
        if self.function is None:
            raise ValueError(
                f"{self.path} holds an emulator with your own regressor function, `{name}`, and "
                f"code is not stored. Pass it again: load(path, regressors={name})."
            )
        self.used_function = True
        return self.function

    def _build_array(self, description: dict) -> Any:
        array = self.arrays[description["array"]]
        if "numpy" in description:
            return array
        return jnp.asarray(array.item() if "weak" in description and not array.ndim else array)

    def _build_record(self, kind: str, values: dict) -> Any:
        if kind not in RECORDS:
            raise ValueError(
                f"{self.path} holds a {kind!r}, which this jaxmech does not know. Upgrade jaxmech."
            )
        (cls, attributes), built = RECORDS[kind], {}
        fields = {field.name: field for field in dataclasses.fields(cls)}
        needed = {
            k for k, name in attributes.items() if fields[name].default is dataclasses.MISSING
        }
        if differing := (needed - set(values)) | (set(values) - set(attributes)):
            raise Malformed(f"its {kind} lacks or adds the keys {sorted(differing)}")
        for key, description in values.items():
            built[attributes[key]] = value = self.build(description)
            if not _conforms(value, fields[attributes[key]].type):
                raise Malformed(f"the `{key}` of its {kind} is {str(value)[:40]}")
        if kind == CONSTRAINT:
            # A posterior holds its prior more than once, so the functions are dealt out in turn.
            built["function"] = next(self._constraints)
        # As when JAX rebuilds a tree, the fields are set as they were and no constructor runs.
        module = object.__new__(cls)
        for name, field in fields.items():
            object.__setattr__(module, name, built.get(name, field.default))
        return module
