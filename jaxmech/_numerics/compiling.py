"""The one wrapper of `jax.jit`. How a program is compiled never changes what it computes."""

import dataclasses
import functools
import math
import operator
import os
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmech import checks
from jaxmech._numerics import platforms

_SPARE_MAPS = 20_000
_SMALL = 500_000  # numbers, up to which compiling outweighs running
_MOST_THREADS = 4
_PROGRAMS: list[Any] = []
_REMEMBERED: dict[int, Any] = {}


@functools.cache
def _options(level: int) -> dict[str, Any]:
    """On a CPU these compile two to four times faster than XLA's defaults."""
    if platforms.has_accelerator():
        return {}
    wanted = {
        "xla_backend_optimization_level": level,
        "xla_cpu_use_fusion_emitters": False,
        # Each piece has a cost of its own, and XLA would make 32 however few the cores. The count
        # is part of the key in the cache on disk, and so must not follow the machine.
        "xla_cpu_parallel_codegen_split_count": _MOST_THREADS if level else 1,
    }
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value})()
    except jax.errors.JaxRuntimeError:  # JAX 0.12 has no choice of fusion emitters
        return False
    return True


def _make_room() -> None:
    """Drop jaxmech's own programs before Linux's limit on memory maps kills the process.

    Each program on a CPU holds hundreds of maps, and a first `fit` some thousands.
    """
    limit, held = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
    if limit.exists():
        most = int(limit.read_text())
        if held.read_bytes().count(b"\n") > max(most - _SPARE_MAPS, most // 2):
            for program in _PROGRAMS:
                program.clear_cache()


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _Arrays:
    """The arrays of a tree. All else in it is static."""

    arrays: list
    rest: tuple = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "_Arrays":
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return cls(list(filter(eqx.is_array, leaves)), (structure, others))

    @property
    def tree(self) -> Any:
        (structure, others), arrays = self.rest, iter(self.arrays)
        return structure.unflatten([next(arrays) if leaf is None else leaf for leaf in others])


class _Compiled:
    """Like `eqx.filter_jit`, but it returns before the program has run, and takes XLA's options."""

    def __init__(self, function: Callable, work: Callable[..., float], donates: bool):
        functools.update_wrapper(self, function)
        self._function, self._work, self._donates = function, work, donates
        self._at_level = functools.cache(self._jitted)

    def _jitted(self, level: int | None) -> Any:
        def program(given: _Arrays, last: _Arrays) -> _Arrays:
            if level is not None:
                _make_room()
            return _Arrays.of(self._function(*given.tree, last.tree))

        program.__name__ = self._function.__name__
        options = None if level is None else _options(level)
        _PROGRAMS.append(
            jax.jit(program, donate_argnums=(1,) * self._donates, compiler_options=options)
        )
        return _PROGRAMS[-1]

    def _suiting(self, arguments: tuple) -> Any:
        if checks.is_traced(arguments):  # JAX takes options only for the outermost program
            return self._at_level(None)
        optimises = not jax.config.values["jax_disable_most_optimizations"]
        return self._at_level(int(optimises and self._work(*arguments) > _SMALL))

    def __call__(self, *arguments: Any) -> Any:
        return self._suiting(arguments)(_Arrays.of(arguments[:-1]), _Arrays.of(arguments[-1])).tree

    def side_by_side(self, tasks: list[tuple]) -> list:
        """The result for each of some tasks of one shape. XLA runs small programs on one core."""
        if platforms.has_accelerator() and len(tasks) > 1:
            return _as_one_batch(self._function, tasks)
        function = self._suiting(tasks[0])
        if (
            function is self._at_level(None)
            or len(tasks) == 1
            or jax.config.values["jax_disable_jit"]
        ):
            return [self(*task) for task in tasks]
        # Compiled here, since another thread does not see the caller's JAX settings.
        split = [(_Arrays.of(task[:-1]), _Arrays.of(task[-1])) for task in tasks]
        program = function.lower(*split[0]).compile()

        def run(task: tuple) -> Any:
            with jax.enable_x64(True):
                return jax.block_until_ready(program(*task)).tree

        with ThreadPoolExecutor(threads()) as pool:
            return list(pool.map(run, split))


def _numbers_in(*arguments: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf))


def quick_jit(function: Callable, work: Callable = _numbers_in) -> _Compiled:
    """For a program that handles `work(*arguments)` numbers. Small ones are not optimised."""
    return _Compiled(function, work, False)


def loop_jit(function: Callable, donates_last: bool = False) -> _Compiled:
    """For a program that may run long on small arguments."""
    return _Compiled(function, lambda *_: math.inf, donates_last)


@loop_jit
def _as_one_batch(function: Callable, tasks: list[tuple]) -> list:
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(_Arrays.of, tasks))
    results = platforms.map_each(lambda task: _Arrays.of(function(*task.tree)), stacked)
    return [jax.tree.map(operator.itemgetter(k), results).tree for k in range(len(tasks))]


def remembered(owner: eqx.Module, make: Callable[[], Any]) -> Any:
    """What follows from the fields of `owner`, made once. An attribute would change its pytree."""
    if id(owner) in _REMEMBERED:
        return _REMEMBERED[id(owner)]
    if not checks.holds_tracer(made := make()):
        _REMEMBERED[id(owner)] = made
        weakref.finalize(owner, _REMEMBERED.pop, id(owner), None)
    return made


def cores() -> int:
    usable = getattr(os, "sched_getaffinity", None)  # a batch system may allow only some cores
    return len(usable(0)) if usable else os.cpu_count() or 1


def threads() -> int:
    """How many programs are worth running at once."""
    return min(cores(), _MOST_THREADS)
