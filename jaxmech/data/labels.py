"""The dimension names and coordinates of xarray outputs, kept so that results can carry them."""

from typing import Any

import equinox as eqx
import numpy as np


def _is_labelled(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords") and hasattr(value, "transpose")


class Labels(eqx.Module):
    """Names and coordinates of the time axis and then of each space axis.

    Coordinates may be strings or dates, which JAX cannot trace, so they are held as static Python
    values with their NumPy type beside them.
    """

    dims: tuple[str, ...] = eqx.field(static=True)
    values: tuple[tuple[Any, ...] | None, ...] = eqx.field(static=True)
    dtypes: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, array: Any, *, leading: int = 1) -> "Labels | None":
        """The labels of an xarray DataArray after its `leading` axes; None for any other array."""
        if not _is_labelled(array):
            return None
        dims = array.dims[leading:]
        values, dtypes = [], []
        for dim in dims:
            coordinate = np.asarray(array.coords[dim]) if dim in array.coords else np.empty(0)
            if coordinate.dtype.kind not in "biufmM":
                coordinate = np.array([str(item) for item in coordinate])
            dtypes.append(coordinate.dtype.str)
            plain = coordinate.astype(np.int64) if coordinate.dtype.kind in "mM" else coordinate
            values.append(tuple(plain.tolist()) if dim in array.coords else None)
        return cls(tuple(str(dim) for dim in dims), tuple(values), tuple(dtypes))

    @property
    def coords(self) -> tuple[np.ndarray | None, ...]:
        """One NumPy array per dimension, or None where it had no coordinate."""
        return tuple(
            None if values is None else np.array(values).astype(dtype)
            for values, dtype in zip(self.values, self.dtypes, strict=True)
        )

    def align(self, array: Any, name: str, *, leading: int = 0) -> Any:
        """Put a labelled array in these labels' order, with NaN at coordinates that it lacks.

        Any other array is returned as it is. Its first `leading` axes are not among the labels.
        """
        if not _is_labelled(array):
            return array
        others = [dim for dim in array.dims if dim not in self.dims]
        if len(others) != leading or len(array.dims) != leading + len(self.dims):
            raise ValueError(
                f"`{name}` has dimensions {tuple(array.dims)} but the emulator's outputs have "
                f"{self.dims}. Rename them to match, or pass `{name}.values` to go by position."
            )
        array = array.transpose(*others, *self.dims)
        for dim, known in zip(self.dims, self.coords, strict=True):
            if known is None or dim not in array.coords:
                continue
            given = np.asarray(array.coords[dim])
            if known.dtype.kind == "U":
                given = np.array([str(item) for item in given])
            if np.array_equal(given, known):
                continue
            unknown = given[~np.isin(given, known)]
            if unknown.size:
                raise ValueError(
                    f"`{name}` has {dim} = {unknown[:3].tolist()}, which the emulator's outputs do "
                    f"not. Select or interpolate `{name}` at the simulated coordinates."
                )
            array = array.assign_coords({dim: given}).reindex({dim: known})
        return array
