"""Compilation for programs that are made of many small operations."""

import functools
import gc
import math
import os
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmech import checks


class _Options(dict):
    """Equinox hashes the arguments that it hands on to `jax.jit`."""

    def __hash__(self) -> int:
        return hash(tuple(self.items()))


_SPARE_MAPS = 20_000
_SMALL = 500_000  # numbers, up to which compiling outweighs running
_MOST_THREADS = 4
_REHEARSAL: ContextVar[Executor | None] = ContextVar("rehearsal", default=None)
_WAS_TRACED = ContextVar("was_traced", default=False)


@functools.cache
def _options(level: int) -> _Options:
    """On a CPU these compile two to four times faster than XLA's defaults."""
    if jax.default_backend() != "cpu":
        return _Options()
    level *= not jax.config.values["jax_disable_most_optimizations"]
    wanted: dict[str, Any] = {
        "xla_backend_optimization_level": level,
        "xla_cpu_use_fusion_emitters": False,
        # Each piece has a cost of its own, and XLA would make 32 however few the cores.
        "xla_cpu_parallel_codegen_split_count": _cores() if level else 1,
    }
    return _Options({name: value for name, value in wanted.items() if _is_known(name, value)})


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value})()
    except jax.errors.JaxRuntimeError:  # JAX 0.12 has no choice of fusion emitters
        return False
    return True


def make_room() -> None:
    """Forget compiled programs before Linux's limit on memory maps kills the process.

    Each program on a CPU holds hundreds of maps, and a first `fit` some thousands.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        held = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):  # another system
        return
    if held > max(limit - _SPARE_MAPS, limit // 2) and not checks.is_traced():
        jax.clear_caches()


def _numbers_in(*arguments: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf))


class _Compiled:
    """`eqx.filter_jit` that compiles faster when it is outermost; JAX allows options only there."""

    def __init__(self, function: Callable, work: Callable[..., float], settings: dict[str, Any]):
        functools.update_wrapper(self, function)
        self._work, self._plain = work, eqx.filter_jit(function, **settings)
        self._compiling: list[Future] = []
        self._at_level = functools.cache(
            lambda level: eqx.filter_jit(function, **settings, compiler_options=_options(level))  # pyright: ignore
        )

    def suiting(self, arguments: tuple) -> Any:
        if checks.is_traced(arguments):
            return self._plain
        return self._at_level(int(self._work(*arguments) > _SMALL))

    def __call__(self, *arguments: Any) -> Any:
        function = self.suiting(arguments)
        if function is self._plain:
            return function(*arguments)
        if (pool := _REHEARSAL.get()) is not None:
            return self._rehearse(pool, function, arguments)
        self.await_compiling()
        return function(*arguments)

    def await_compiling(self) -> None:
        wait(self._compiling)
        self._compiling = []

    def _rehearse(self, pool: Executor, function: Any, arguments: tuple) -> Any:
        program = function.lower(*arguments)
        self._compiling.append(pool.submit(program.compile))
        return program.postprocess(jax.tree.map(_blank, program.lowered.out_info))


def quick_jit(function: Callable, work: Callable = _numbers_in, **settings: Any) -> _Compiled:
    """For a program that handles `work(*arguments)` numbers. Small ones are not optimised."""
    return _Compiled(function, work, settings)


def loop_jit(function: Callable, **settings: Any) -> _Compiled:
    """For a program that may run long on small arguments."""
    return _Compiled(function, lambda *_: math.inf, settings)


def _cores() -> int:
    usable = getattr(os, "sched_getaffinity", None)  # a batch system may allow only some cores
    return len(usable(0)) if usable else os.cpu_count() or 1


def threads() -> int:
    """How many programs are worth running at once."""
    return min(_cores(), _MOST_THREADS)


def side_by_side(function: _Compiled, tasks: list[tuple]) -> list:
    """`function(*task)` for tasks of one shape. XLA would run such small work on one core."""
    plain = checks.is_traced(tasks) or jax.config.values["jax_disable_jit"]
    if plain or len(tasks) == 1:
        return [function(*task) for task in tasks]
    if is_rehearsing():
        return [function(*tasks[0])] * len(tasks)
    function.await_compiling()
    # Compiled here, since another thread does not see the caller's JAX settings.
    program = function.suiting(tasks[0]).lower(*tasks[0]).compile()

    def run(task: tuple) -> Any:
        with jax.enable_x64(True):
            return jax.block_until_ready(program(*task))

    with ThreadPoolExecutor(threads()) as pool:
        return list(pool.map(run, tasks))


def zeros(shape: tuple[int, ...], dtype: Any = float) -> jax.Array:
    """`jnp.zeros`, but outside a trace it compiles nothing."""
    return jnp.zeros(shape, dtype) if checks.is_traced() else jax.device_put(np.zeros(shape, dtype))


def _blank(leaf: Any) -> Any:
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = jax.eval_shape(jax.random.key_data, leaf)
        return jax.random.wrap_key_data(zeros(data.shape, data.dtype), dtype=leaf.dtype)
    return zeros(leaf.shape, leaf.dtype)


def is_rehearsing() -> bool:
    return _REHEARSAL.get() is not None


@eqx.filter_jit
def _note_if_new(_: Any) -> None:
    _WAS_TRACED.set(True)


def _is_new(arguments: Any) -> bool:
    """Whether JAX's cache has yet to see arguments of this form."""
    _WAS_TRACED.set(False)
    _note_if_new.lower(arguments)  # pyright: ignore[reportFunctionMemberAccess]
    return _WAS_TRACED.get()


def compile_ahead(work: Callable[[], Any], arguments: Any) -> None:
    """Rehearse `work`, so that other cores compile its programs while this one traces the next.

    In the rehearsal every `quick_jit` and `loop_jit` function gives zeros. There is none if
    `arguments`, which decide what is compiled, have a form that was rehearsed before.
    """
    if not _is_new(arguments):
        return
    pool = ThreadPoolExecutor(max(threads() - 1, 1))
    token, collects = _REHEARSAL.set(pool), gc.isenabled()
    gc.disable()  # tracing makes many objects and frees few, and the collector would take a tenth
    try:
        # Settings that hold in this thread alone would have everything compiled twice.
        settings = lambda: dict(jax.config.values)
        if (
            pool.submit(settings).result() == settings()
            and not jax.config.values["jax_disable_jit"]
        ):
            work()
    finally:
        if collects:
            gc.enable()
        _REHEARSAL.reset(token)
        pool.shutdown(wait=False)
