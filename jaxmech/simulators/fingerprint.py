"""What tells one simulator from another, alike in every process."""

import dis
import functools
import hashlib
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmech.simulators.base import Simulator

_DEEPEST = 6


def settings(simulator: Callable) -> bytes:
    """A `Simulator`'s own fields; nothing for a plain callable."""
    if not isinstance(simulator, Simulator):
        return b""
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(simulator) if eqx.is_array(leaf)]
    return eqx.tree_pformat(simulator).encode() + b"".join(array.tobytes() for array in arrays)


def insides(simulator: Callable, row: np.ndarray) -> bytes:
    """What the settings leave out: a `Simulator`'s program, or a callable's closed-over numbers.

    A plain callable may start a program or write files, so it is never traced.
    """
    parts = _closed_over(simulator, 0)
    if isinstance(simulator, Simulator):
        if simulator._is_its_settings:
            return b""
        try:
            # A new function each time, or JAX would hand back a trace with the old constants.
            parts = _program(jax.make_jaxpr(lambda x: simulator.run(x))(row))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # it can run on an executor
            pass
    return b"".join(hashlib.sha256(part).digest() for part in parts)


def of_data(tree: Any) -> str:
    """A digest of the numbers in a tree of arrays, frames and xarrays."""
    parts = (part for leaf in jax.tree.leaves(tree) for part in _closed_over(leaf, 0))
    return hashlib.sha256(b"".join(parts)).hexdigest()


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


def _read_by(function: types.FunctionType) -> list[Any]:
    """The values that a function reads from outside itself. What it assigns is only its state."""
    codes, read, assigned = [function.__code__], {}, set()
    for code in codes:
        codes += [const for const in code.co_consts if isinstance(const, types.CodeType)]
        for step in dis.get_instructions(code):
            if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
                read[step.argval] = function.__globals__[step.argval]
            elif step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
                assigned.add(step.argval)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():
            read[name] = cell.cell_contents
    values = [read[name] for name in sorted(read.keys() - assigned)]
    # A library's functions are not followed, nor their modules' constants.
    own = (v for v in values if getattr(v, "__globals__", None) in (None, function.__globals__))
    return [*own, function.__defaults__, function.__kwdefaults__]


def _closed_over(value: Any, depth: int, counts: bool = True) -> Iterator[bytes]:
    """Numbers within reach. Lists, and integers in dicts and objects, are mostly counters."""
    items: Any = ()
    if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        yield _numbers(value)
    elif isinstance(value, float | np.floating) or (counts and type(value) is int):
        yield repr(float(value)).encode()
    elif isinstance(value, tuple):
        items = value
    elif isinstance(value, list):
        items = value if value and all(type(item) is float for item in value) else ()
    elif isinstance(value, Mapping):
        items, counts = [value[name] for name in sorted(value, key=str)], False
    elif isinstance(value, functools.partial):
        items = value.func, value.args, *(value.keywords[k] for k in sorted(value.keywords))
    elif isinstance(value, types.FunctionType):
        items = _read_by(value)
    elif isinstance(value, types.MethodType):
        items = value.__self__, value.__func__
    elif (wrapped := getattr(value, "__wrapped__", None)) is not None:
        items = (wrapped,)
    elif hasattr(value, "to_numpy"):
        items = (np.asarray(value),)
    elif not isinstance(value, type | types.ModuleType):
        items = (getattr(value, "__dict__", None),)
    for item in items if depth < _DEEPEST else ():
        if item is not None:
            yield from _closed_over(item, depth + 1, counts)
