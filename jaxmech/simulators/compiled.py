"""Compiled runs of a JAX simulator: in chunks, inside a trace, or over a mesh of devices."""

from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import cores
from jaxmech._numerics.platforms import has_accelerator
from jaxmech.checks import float64_enabled, require_memory


def require_room(runs: int, run_bytes: int) -> None:
    """Refuse a batch whose outputs alone cannot fit in memory."""
    remedy = "Pass fewer rows of `x` at a time, or store fewer times or locations."
    require_memory(runs * run_bytes, f"The output of {runs} runs", remedy)


def run_bytes(simulator: Callable, x: Any) -> int:
    """The size of one run's output, found without running it."""
    run = eqx.filter_eval_shape(simulator, jax.ShapeDtypeStruct(x.shape[1:], x.dtype))
    return run.size * run.dtype.itemsize


def default_chunk_size(run_bytes: int, runs: int) -> int:
    """A CPU is fastest on what stays in its cache; an accelerator needs many runs at once."""
    budget, most = (2**28, min(max(runs, 1), 1024)) if has_accelerator() else (2**18, 32)
    return min(max(budget // max(run_bytes, 1), 1), most)


@eqx.filter_jit
def map_runs(simulator: Callable, x: Float[Array, "N d"], chunk_size: int) -> Array:
    """Every run, `chunk_size` at a time, as one compiled loop."""
    if chunk_size == 1:
        return jax.lax.map(lambda row: simulator(row), x)
    # Padding to whole chunks compiles the solver once, where a remainder would compile it twice.
    runs, width = len(x), min(chunk_size, len(x))
    chunks = x[np.minimum(np.arange(runs + -runs % width), runs - 1).reshape(-1, width)]
    y = jax.lax.map(jax.vmap(lambda row: simulator(row)), chunks)
    return y.reshape(-1, *y.shape[2:])[:runs]


def run_sharding(x: Array) -> NamedSharding | None:
    """How the rows of `x` are spread over a mesh; None if they are not, or if `jit` hides it."""
    sharding = getattr(x, "sharding", None) or jax.typeof(x).sharding
    if not isinstance(sharding, NamedSharding) or not sharding.spec or sharding.spec[0] is None:
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))


@eqx.filter_jit
def map_shards(
    simulator: Callable, x: Float[Array, "N d"], chunk_size: int, sharding: NamedSharding
) -> Array:
    """Each device solves its own rows, so that no solver waits for one on another device."""
    return jax.shard_map(
        lambda rows: map_runs(simulator, rows, chunk_size),
        mesh=sharding.mesh,
        in_specs=sharding.spec,
        out_specs=sharding.spec,
        check_vma=False,
    )(x)


def run_chunks(
    simulator: Callable, x: np.ndarray, rows: list[int], chunk_size: int
) -> Generator[tuple[int, np.ndarray], None, None]:
    """Yield each of `rows` with its run. Chunks share the cores, which one solve cannot fill."""
    chunks = [rows[i : i + chunk_size] for i in range(0, len(rows), chunk_size)]
    if not chunks:
        return
    # Compiled here, since another thread does not see the caller's JAX settings.
    first, float64 = jnp.asarray(x[[0] * chunk_size]), float64_enabled()
    program = map_runs.lower(simulator, first, chunk_size).compile()  # pyright: ignore[reportFunctionMemberAccess]

    def solve(chunk: list[int]) -> list[tuple[int, np.ndarray]]:
        padded = chunk + chunk[-1:] * (chunk_size - len(chunk))  # one shape, compiled once
        with jax.enable_x64(float64):
            y = np.asarray(
                program(simulator, jax.device_put(x[padded], first.sharding), chunk_size)
            )
        return list(zip(chunk, y, strict=False))

    on_cpu = all(device.platform == "cpu" for device in first.devices())
    pool = ThreadPoolExecutor(min(cores(), 16) if on_cpu else 1)
    try:
        for solved in pool.map(solve, chunks):
            yield from solved
    finally:
        pool.shutdown(cancel_futures=True)
