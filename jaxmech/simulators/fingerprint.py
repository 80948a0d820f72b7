"""What tells one simulator from another, alike in every process."""

import dis
import functools
import hashlib
import io
import logging
import os
import pickle
import random
import threading
import types
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmech import checks
from jaxmech.data.tables import is_xarray
from jaxmech.simulators.base import Simulator

_DEEPEST = 6
_CHANGING = {
    "append",
    "appendleft",
    "extend",
    "add",
    "update",
    "pop",
    "insert",
    "setdefault",
    "clear",
}
# What a simulator works with, and what says nothing of its results.
_TOOLS = (
    *(np.random.Generator, np.random.RandomState, random.Random, logging.Logger, io.IOBase),
    *(os.PathLike, Executor, Iterator, type(threading.Lock()), type(threading.RLock())),
    *(type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType, np.ufunc, weakref.ref),
)


def settings(simulator: Callable) -> bytes:
    """A `Simulator`'s own fields; nothing for a plain callable."""
    if not isinstance(simulator, Simulator):
        return b""
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(simulator) if eqx.is_array(leaf)]
    return eqx.tree_pformat(simulator).encode() + b"".join(array.tobytes() for array in arrays)


def insides(simulator: Callable, row: np.ndarray) -> tuple[bytes, bytes]:
    """What the settings leave out: a `Simulator`'s program, or a callable's closed-over values.

    A plain callable may start a program or write files, so it is never traced. The first digest is
    of the plain numbers, by which files of format version 2 were named; the second is of the rest.
    """
    parts: Any = _closed_over(simulator, 0)
    if isinstance(simulator, Simulator):
        if simulator._is_its_settings:
            return b"", b""
        try:
            # A new function each time, or JAX would hand back a trace with the old constants.
            parts = _program(jax.make_jaxpr(lambda x: simulator.run(x))(row))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # it can run on an executor
            pass
    parts = list(parts)
    numbers = (hashlib.sha256(part).digest() for part in parts if isinstance(part, bytes))
    return b"".join(numbers), "".join(part for part in parts if isinstance(part, str)).encode()


def of_data(tree: Any) -> str:
    """A digest of the numbers in a tree of arrays, frames and xarrays."""
    parts = (part for leaf in jax.tree.leaves(tree) for part in _closed_over(leaf, 0))
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()


def _numbers(array: Any) -> bytes:
    if isinstance(array, jax.Array) and jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return repr(array.shape).encode() + array.tobytes()


def _program(part: Any) -> Iterator[bytes]:
    """A jaxpr's operations, wiring and constants. Its printed form holds addresses, not arrays."""
    if isinstance(part, ClosedJaxpr):
        yield from map(_numbers, part.consts)
        part = part.jaxpr
    if isinstance(part, Jaxpr):
        known = {id(v): n for n, v in enumerate([*part.constvars, *part.invars])}

        def operands(variables: Any) -> Iterator[bytes]:
            for v in variables:
                yield _numbers(v.val) if isinstance(v, Literal) else b"%d" % known[id(v)]

        for equation in part.eqns:
            yield equation.primitive.name.encode()
            yield from operands(equation.invars)
            yield from _program([equation.params[name] for name in sorted(equation.params)])
            known |= {id(v): len(known) + n for n, v in enumerate(equation.outvars)}
        yield from operands(part.outvars)
    elif isinstance(part, list | tuple):
        for item in part:
            yield from _program(item)
    elif isinstance(part, np.ndarray | jax.Array):
        yield _numbers(part)
    elif isinstance(part, int | float | str | np.dtype):
        yield repr(part).encode()


def _read_by(function: types.FunctionType) -> list[tuple[Any, bool]]:
    """The values that a function reads from outside itself, and whether it leaves each as it is.

    What it assigns is only its state.
    """
    codes, read, assigned, changed = [function.__code__], {}, set(), set()
    for code in codes:
        codes += [const for const in code.co_consts if isinstance(const, types.CodeType)]
        steps = list(dis.get_instructions(code))
        for k, step in enumerate(steps):
            if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
                read[step.argval] = function.__globals__[step.argval]
            elif step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
                assigned.add(step.argval)
            if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
                sets = {own.opname for own in steps[k + 1 : k + 3]} & {"STORE_SUBSCR", "COPY"}
                changed |= {step.argval} if sets or str(steps[k + 1].argval) in _CHANGING else set()
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():
            read[name] = cell.cell_contents
    values = [(read[name], name not in changed) for name in sorted(read.keys() - assigned)]
    # A library's functions are not followed, nor their modules' constants.
    own = (v for v in values if getattr(v[0], "__globals__", None) in (None, function.__globals__))
    return [*own, (function.__defaults__, True), (function.__kwdefaults__, True)]


class _Pickler(pickle.Pickler):
    def persistent_id(self, obj: Any) -> Any:
        if isinstance(obj, set | frozenset):  # whose order differs between processes
            return repr(sorted(map(repr, obj)))
        return getattr(obj, "__name__", "") if isinstance(obj, _TOOLS) else None


def _pickled(value: Any) -> str:
    pickler = _Pickler(file := io.BytesIO(), protocol=5)
    pickler.fast = True  # so that equal values are written alike, whether or not they are one
    try:
        pickler.dump(value.to_dict(data="array") if is_xarray(value) else value)
    except Exception as error:  # a class may refuse in any way
        checks.warn(
            f"`simulator` holds a {type(value).__name__} that cannot be hashed ({error}), so "
            "`folder` will not notice if that changes. Use a new folder whenever it does."
        )
        return ""
    return hashlib.sha256(file.getvalue()).hexdigest()


def _closed_over(
    value: Any, depth: int, counts: bool = True, settled: bool = True
) -> Iterator[bytes | str]:
    """The numbers within reach as bytes, and a digest of each other value as text.

    Lists, words and whole numbers in dicts count only where they are `settled`: in an object, or
    where a function changes them, they are mostly a record of the calls.
    """
    items: Any = ()
    if is_xarray(value) or hasattr(value, "to_numpy"):
        yield _pickled(value)
    if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        yield _numbers(value)
    elif isinstance(value, float | np.floating) or (counts and type(value) is int):
        yield repr(float(value)).encode()
    elif isinstance(value, tuple) or (isinstance(value, list) and {*map(type, value)} == {float}):
        items = value
    elif isinstance(value, list):
        own = (part for item in value for part in _closed_over(item, depth + 1))
        yield from map(str, own if settled and depth < _DEEPEST else ())
    elif isinstance(value, int | str | bytes | set | deque):
        is_folder = isinstance(value, str) and os.path.isdir(value)  # such as one for scratch
        yield from [_pickled(value)] if settled and not is_folder else ()
    elif isinstance(value, Mapping):
        items, counts = [value[name] for name in sorted(value, key=str)], False
    elif isinstance(value, functools.partial):
        items = value.func, value.args, *(value.keywords[k] for k in sorted(value.keywords))
    elif isinstance(value, types.FunctionType):
        for item, is_left in _read_by(value) if depth < _DEEPEST else ():
            yield from _closed_over(item, depth + 1, counts, is_left)
    elif isinstance(value, types.MethodType):
        items = value.__self__, value.__func__
    elif (wrapped := getattr(value, "__wrapped__", None)) is not None:
        items = (wrapped,)
    elif hasattr(value, "to_numpy"):
        items = (np.asarray(value),) if np.asarray(value).dtype != object else ()
    elif value is not None and not isinstance(value, type | types.ModuleType):
        held = getattr(value, "__dict__", None)
        if (not held or getattr(value, "__slots__", ())) and not isinstance(value, _TOOLS):
            yield _pickled(value)
        parts = _closed_over(held, depth + 1, counts, False) if depth < _DEEPEST else ()
        yield from (own for own in parts if isinstance(own, bytes) or not isinstance(value, _TOOLS))
    for item in items if depth < _DEEPEST else ():
        yield from _closed_over(item, depth + 1, counts, settled)
