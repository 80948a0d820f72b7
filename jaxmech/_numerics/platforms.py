"""The one place where a program differs between a CPU and an accelerator."""

from collections.abc import Callable
from typing import Any

import jax


def by_platform(*operands: Any, cpu: Callable, default: Callable) -> Any:
    """`cpu(*operands)` in a program for a CPU, and `default(*operands)` elsewhere."""
    return jax.lax.platform_dependent(*operands, cpu=cpu, default=default)
