"""Warnings, and checks of settings. Checks of values are skipped on traced arrays."""

import contextlib
import functools
import operator
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import psutil
from jax.experimental.multihost_utils import process_allgather
from jaxtyping import Array, PRNGKeyArray

# A key as a public call takes it: anything else must reach `require_key`, to be told the remedy.
if TYPE_CHECKING:
    KeyLike = Any
else:
    KeyLike = PRNGKeyArray | object

_NOT_THE_USER = {"jaxmech", "jax", "equinox", "jaxtyping", "beartype", "contextlib", "functools"}
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class JaxmechWarning(UserWarning):
    """The call went ahead, but something was dropped or a result deserves doubt."""


def warn(message: str) -> None:
    """Issue a `JaxmechWarning` that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxmechWarning, stacklevel=level)


def holds_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_traced(*trees: Any) -> bool:
    """Whether values cannot be read: a leaf is a tracer, or a `jit` is tracing the caller."""
    # Inside `jit`, even arithmetic on constants gives a tracer.
    return holds_tracer(trees) or isinstance(jax.lax.neg(np.int32(0)), jax.core.Tracer)


def found(flags: Any) -> bool:
    """Whether any flag is known to be set. It guards an error or a warning, and nothing else."""
    return not holds_tracer(flags) and bool(np.any(np.asarray(flags)))


def on_values(check: Callable[..., None]) -> Callable[..., None]:
    """A check that runs only where its arguments can be read. It returns nothing."""

    @functools.wraps(check)
    def if_readable(*arguments: Any) -> None:
        if not is_traced(arguments):
            check(*arguments)

    return if_readable


def printed(describe: Callable[[Any], str]) -> Callable[[Any], str]:
    """A `__repr__` that shows numbers. Where they cannot be read, it gives the class alone."""
    return lambda self: f"{type(self).__name__}(...)" if is_traced(self) else describe(self)


def gathered(array: Array) -> Array:
    """The whole of a sharded array on this process's own device. Every process must call this."""
    if holds_tracer(array) or len(array.sharding.device_set) == 1:
        return array
    whole = array if array.is_fully_addressable else process_allgather(array, tiled=True)
    return jnp.asarray(np.asarray(whole))


def float64_enabled() -> bool:
    """Whether JAX's default floating type is float64."""
    return bool(jnp.result_type(float) == jnp.float64)


def require_float64(caller: str) -> None:
    """Stop, with the line that turns float64 on, if it is off."""
    if not float64_enabled():
        raise RuntimeError(
            f"{caller} needs float64, which is off in JAX by default. Put this line at the top of "
            'your program, before any array is made:\n    jax.config.update("jax_enable_x64", True)'
        )


def device_memory() -> int | None:
    """Bytes that JAX may use on an accelerator; None on a CPU."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def _memory_limit() -> float:
    """Bytes of memory that this machine has, or less if a container or a batch job has less."""
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    own = [Path(line.split(":", 2)[2].lstrip("/")) for line in lines]
    # A limit may be on the process' own control group, or on any above it.
    groups = {group for path in own for group in (path, *path.parents)}
    files = [_GROUPS / group / "memory.max" for group in groups]
    files += [_GROUPS / "memory" / group / "memory.limit_in_bytes" for group in groups]
    limits = [psutil.virtual_memory().total]
    for path in files:
        with contextlib.suppress(OSError, ValueError):  # no such group, or one with no limit
            limits.append(int(path.read_text()))
    return float(min(limits))


def require_memory(n_bytes: int | float, what: str, remedy: str) -> None:
    """Refuse at once a request for more memory than the device has."""
    limit = device_memory() or _memory_limit()
    if n_bytes > limit:
        raise MemoryError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, and this process may have "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def require_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as an `int`, if it is a whole number of at least `minimum`."""
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None:
        hint = " Under jit, make it a static argument." if isinstance(value, jax.Array) else ""
        raise TypeError(f"`{name}` must be a whole number (an int), but is {value!r}.{hint}")
    if count < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but is {count}.")
    return count


def refuse(flags: Any, message: str) -> None:
    """Stop if any flag is known to be set."""
    if found(flags):
        raise ValueError(message)


def require_positive(value: Any, name: str, *, zero: bool = False) -> Array | np.ndarray:
    """One checked number. It stays in NumPy so that it can be made before float64 is on."""
    try:
        number = jnp.asarray(value, float) if holds_tracer(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must be a number, but is {value!r}.") from None
    allowed = (number < np.inf) & ((number >= 0) if zero else (number > 0))
    sign = "zero or positive" if zero else "positive"
    refuse(~allowed, f"`{name}` must be finite and {sign}, but is {value!r}.")
    if number.ndim:
        raise ValueError(f"`{name}` must be one number, but has shape {number.shape}.")
    return number


def require_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, such as 0.95, but is {level}.")


def require_key(key: Any) -> None:
    """Stop, with the line that mends it, unless `key` is a JAX random key of either style."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and (
        jnp.issubdtype(dtype, jax.dtypes.prng_key) or (dtype == np.uint32 and shape)
    ):
        return
    seed = key if isinstance(key, int | np.integer) else 0
    raise TypeError(
        f"`key` must be a JAX random key, but is {key!r:.40}. Pass jax.random.key({seed})."
    )


def require_positive_definite(matrix: Any, name: str, *, semi: bool = False) -> None:
    """Check that a matrix, or each of a stack, is symmetric and positive (semi-)definite."""
    shape = np.shape(matrix)
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"`{name}` must be a square matrix, but has shape {shape}.")
    if 0 not in shape:
        with jax.ensure_compile_time_eval():  # a constant can be checked under jit too
            _require_definite(matrix, name, semi)


@on_values
def _require_definite(matrix: Any, name: str, semi: bool) -> None:
    values, size = np.asarray(matrix), np.shape(matrix)[-1]
    eps = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
    if not np.isfinite(values).all():
        raise ValueError(f"`{name}` holds NaN or inf. A covariance must be finite.")
    # Judge the correlation matrix, so that the units of each coordinate do not matter.
    scale = np.sqrt(np.abs(np.diagonal(values, axis1=-2, axis2=-1)).astype(float))
    scale = np.where(scale > 0, scale, np.where(scale.any(), scale.max(), 1.0))
    values = values / scale[..., :, None] / scale[..., None, :]
    if np.abs(values - values.mT).max() > np.sqrt(eps):
        raise ValueError(f"`{name}` is not symmetric. If by rounding alone, pass (A + A.T) / 2.")
    slack = 100 * size * eps if semi else 0.0
    try:
        np.linalg.cholesky(values + slack * np.eye(size))
    except np.linalg.LinAlgError:
        raise ValueError(
            f"`{name}` is not positive {'semi-' if semi else ''}definite: scaled to a unit "
            f"diagonal, its smallest eigenvalue is {np.linalg.eigvalsh(values).min():.3g}. Look "
            "for repeated rows or wrong signs, or add a small amount to its diagonal."
        ) from None
