"""Named arrays as xarray and ArviZ objects. It knows arrays and labels only, and no result."""

import importlib
from types import ModuleType
from typing import Any

import numpy as np

from jaxmech.data.labels import Labels

Variable = tuple[tuple[str, ...], Any]


def _require(package: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"This export needs {package}, which could not be imported ({error}). Install it with "
            f"`pip install {package}`, or install jaxmech with its `arviz` extra."
        ) from error


def field_dims(labels: Labels | None, ndim: int) -> tuple[str, ...]:
    """Names for the `ndim` axes of a field, time first: the user's own, or else plain ones."""
    if labels is not None and len(labels.dims) == ndim:
        return labels.dims
    time = "time" if labels is None else labels.dims[0]
    return (time, "space") if ndim == 2 else (time, *(f"space_{k}" for k in range(ndim - 1)))


def to_dataset(variables: dict[str, Variable], labels: Labels | None = None) -> Any:
    """An xarray Dataset of `name: (dims, array)`, leaving out any array that is None.

    Dimensions take their coordinates from `labels`, or else are numbered from 0.
    """
    xarray = _require("xarray")
    present = {k: (dims, np.asarray(x)) for k, (dims, x) in variables.items() if x is not None}
    for name, (dims, _) in present.items():
        if len(set(dims)) < len(dims) or any(name in other for other, _ in present.values()):
            raise ValueError(
                f"Cannot export `{name}` with dimensions {dims}: one name stands for two things. "
                "Rename that input, or that dimension of the outputs."
            )
    sizes = {dim: n for dims, x in present.values() for dim, n in zip(dims, x.shape, strict=True)}
    known = {} if labels is None else dict(zip(labels.dims, labels.coords, strict=True))
    coords = {
        dim: np.arange(n) if known.get(dim) is None else known[dim] for dim, n in sizes.items()
    }
    return xarray.Dataset(present, coords)


def to_arviz(**groups: Any) -> Any:
    """Datasets as ArviZ's groups: an InferenceData for ArviZ 0.x, and a DataTree from 1.0 on."""
    arviz = _require("arviz")
    groups = {k: v.assign_attrs(inference_library="jaxmech") for k, v in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return _require("xarray").DataTree.from_dict(groups)
