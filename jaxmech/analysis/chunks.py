"""The chunks in which the analyses work."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from jaxmech import checks

_CHUNK_NUMBERS = 2**23  # 64 MB of float64


def chunk_rows(numbers_per_row: int, most: int) -> int:
    """How many rows to work on at once in bounded memory: a power of two, up to `most`."""
    rows = min(max(_CHUNK_NUMBERS // numbers_per_row, 1), most)
    return 1 << (rows.bit_length() - 1)


def scan(step: Callable, carry: Any, chunks: Array, bar: tqdm) -> tuple[Any, Any]:
    """`jax.lax.scan`. Outside `jit` it loops in Python, to move the bar and heed an interrupt."""
    if checks.is_traced(chunks):
        return jax.lax.scan(step, carry, chunks)
    parts = []
    for chunk in np.asarray(chunks):
        carry, part = jax.block_until_ready(step(carry, jnp.asarray(chunk)))
        parts.append(part)
        bar.update(bar.total // len(chunks))
    return carry, jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)
