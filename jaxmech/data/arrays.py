"""Users' arrays, of whatever library, as JAX arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech.data import clocks

# Codes of netCDF, CMIP, GIS rasters, short integers and station records.
_FILL_CODES = np.array(
    [9.969209968386869e36, 1e20, -1e20, 1e30, -1e30, 1e35, 1e36, -9.99e8, -9.99e33, -32767, -32768]
    + [-2147483647, -99999, -9999, -9999.9, -999, -999.9, -999.99, -99.9, -99.99, 9999, 9999.9]
    + [999.9, 99999, np.finfo(np.float32).max, np.finfo(np.float32).min],
    np.float32,
)


def as_float_array(value: Any, name: str) -> Float[Array, "..."]:
    """Convert lists and NumPy, JAX, pandas or xarray data to JAX's default floating type.

    Masked entries, `None` and pandas' missing values become NaN.
    """
    if isinstance(value, list | tuple) and checks.holds_tracer(value):
        _require_rectangular(value, name)
        value = jnp.asarray(value)
    if not isinstance(value, jax.Array):
        value = as_numpy(value, name)
    _require_real(value, name)
    return jnp.asarray(value, dtype=float)


def on_host(array: Array | np.ndarray) -> Any:
    """In NumPy if its values can be read, where arithmetic compiles nothing; otherwise as it is."""
    return array if checks.holds_tracer(array) else np.asarray(array)


def not_finite(array: Array | np.ndarray) -> Any:
    """Flags of NaN and inf, for `checks.found`."""
    array = on_host(array)
    return ~array.__array_namespace__().isfinite(array)


def _require_real(value: Any, name: str) -> None:
    if value.dtype.kind == "c":
        raise TypeError(f"`{name}` is complex. Pass its real and imaginary parts as real numbers.")


def _require_rectangular(items: list | tuple, name: str) -> None:
    try:
        shapes = [item.shape if hasattr(item, "shape") else np.shape(item) for item in items]
    except ValueError:
        raise ValueError(
            f"`{name}` has rows of unequal length. Cut or interpolate them to one length."
        ) from None
    except TypeError:  # nested lists of tracers, which JAX checks itself
        return
    for index, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ValueError(
                f"`{name}` has entries of unequal length: entry 0 has shape {shapes[0]} and entry "
                f"{index} has shape {shape}. Cut or interpolate them to one shape."
            )


def as_numpy(value: Any, name: str) -> np.ndarray:
    """The same as a NumPy array of floats. It does not start JAX."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        value = value.tolist()  # how NumPy holds runs that may differ in length
    if isinstance(value, list | tuple):
        _require_rectangular(value, name)
    array = _converted(value, name)
    _require_real(array, name)
    return array


def _converted(value: Any, name: str) -> np.ndarray:
    if value is None:
        raise TypeError(f"`{name}` must be an array of numbers, but is None.")
    if hasattr(value, "data_vars"):
        raise TypeError(
            f"`{name}` is an xarray Dataset. Pass one variable, such as {name}['variable'], or "
            f"stack them with {name}.to_dataarray().transpose(..., 'variable')."
        )
    try:
        if hasattr(value, "iloc"):
            kinds = {dtype.kind for dtype in np.atleast_1d(np.asarray(value.dtypes, dtype=object))}
            if kinds & set("mMc"):
                raise TypeError("it holds dates or complex numbers")
            return value.to_numpy(dtype=float, na_value=np.nan)
        array = np.ma.asarray(value if isinstance(value, list | tuple) else np.asanyarray(value))
        if array.dtype.kind in "mMSUV":
            raise TypeError(f"its type is {array.dtype}")
        if array.dtype.kind not in "fc":
            array = array.astype(float)
        return np.asarray(np.ma.filled(array, np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must hold only real numbers ({_first_odd(value) or error}). Drop or convert "
            "the other entries."
        ) from None


def _first_odd(value: Any) -> str | None:
    """Where a column or a table first holds text that is no number."""
    columns = list(getattr(value, "columns", ()))
    for place, item in np.ndenumerate(np.asarray(value, object)):
        if isinstance(item, str) and place and clocks.parsed([item]) is None:
            column = f" of {columns[place[1]]!r}" if columns else ""
            return f"row {place[0]}{column} has {item!r}"
    return None


def as_adjacency(adjacency: Any) -> Float[Array, "nodes nodes"]:
    """Tidy a dense or SciPy sparse matrix of edge weights into a dense one."""
    if hasattr(adjacency, "toarray"):
        remedy = "Leave out the nodes that are not needed."
        checks.require_memory(
            32 * adjacency.shape[0] ** 2, "A network as large as `adjacency`", remedy
        )
        adjacency = adjacency.toarray()
    weights = as_float_array(adjacency, "adjacency")
    if weights.ndim != 2 or weights.shape[0] != weights.shape[1]:
        raise ValueError(
            f"`adjacency` has shape {weights.shape}. Give a square matrix with one row and one "
            "column per node."
        )
    if checks.found(not_finite(weights) | (on_host(weights) < 0)):
        raise ValueError(
            "`adjacency` holds negative or non-finite weights. Give 0 where there is no edge and a "
            "positive weight where there is one."
        )
    return weights


def fill_values(values: Array | np.ndarray, axis: int | tuple[int, ...] | None = None) -> Any:
    """Which entries are a file's code for a missing value, and stand well apart along `axis`."""
    xp: Any = values.__array_namespace__()
    with np.errstate(over="ignore"):
        coded = xp.isin(values.astype(np.float32), _FILL_CODES)
    coded |= (9.9e36 < values) & (values < 1e37)  # netCDF's, as text files round it
    coded &= xp.isfinite(values)
    if xp is np and not coded.any():  # spares copies of a large field
        return coded
    others = ~coded & xp.isfinite(values)
    low = xp.where(others, values, np.inf).min(axis, keepdims=True)
    high = xp.where(others, values, -np.inf).max(axis, keepdims=True)
    # A code within reach of the other values may be a true one, unless it alone is negative.
    apart = (values < low - (high - low)) | (values > high + (high - low))
    return coded & (apart | ((values < 0) & (low >= 0)))
