"""Named arrays as xarray and ArviZ objects. It knows arrays and labels only, and no result."""

import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxmech.data.axes import Axis
from jaxmech.data.labels import Labels, is_timeless, shown


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: Any
    attrs: dict | None = None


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
    if labels is not None and len(labels.dims) == ndim and not labels.variables:
        return labels.dims
    time = "time" if labels is None else labels.dims[0]
    return (time, "space") if ndim == 2 else (time, *(f"space_{k}" for k in range(ndim - 1)))[:ndim]


def field_variables(
    name: str, values: Any, lead: tuple[str, ...], labels: Labels | None
) -> dict[str, Variable]:
    """A field with `lead` axes before time; for a Dataset's outputs, `variable_name` for each."""
    if values is None:
        return {}
    if labels is None or not labels.variables:
        attrs = {} if labels is None else dict(labels.attrs)
        dims = field_dims(labels, values.ndim - len(lead))[is_timeless(labels) :]
        return {name: Variable((*lead, *dims), shown(values, labels, len(lead)), attrs)}
    found, space = {}, values.shape[-1:]
    for label, part in labels.parts(space).items():
        found |= field_variables(
            f"{label}_{name}" if name else label, part.of(values, space), lead, part.labels
        )
    return found


def to_dataset(
    variables: Mapping[str, Any],
    labels: Labels | None = None,
    *more: Axis | None,
    numbered: bool = True,
) -> Any:
    """An xarray Dataset of `name: (dims, array)`, leaving out any array that is None.

    Dimensions take their coordinates from `labels` and `more` axes, or else may be `numbered` from
    0.
    """
    xarray = _require("xarray")
    given = {name: Variable(*parts) for name, parts in variables.items() if parts[1] is not None}
    for name, (dims, _, _) in given.items():
        if len(set(dims)) < len(dims) or any(name in other.dims for other in given.values()):
            raise ValueError(
                f"Cannot export `{name}` with dimensions {dims}: one name stands for two things. "
                "Rename that input, or that dimension of the outputs."
            )
    sizes = {d: n for v in given.values() for d, n in zip(v.dims, np.shape(v.values), strict=True)}
    coords: dict[str, Any] = {dim: np.arange(n) for dim, n in sizes.items() if numbered}
    axes = [
        a for a in (*(labels.axes if labels else ()), *more) if a and a.values and a.name in sizes
    ]
    coords |= {axis.name: axis.index for axis in axes}
    for extra in labels.extras if labels else ():
        if set(extra.dims) <= set(sizes) and extra.values is not None and extra.name not in given:
            ticks = np.reshape(np.asarray(extra.values.ticks), extra.shape)
            coords[extra.name] = extra.dims, ticks, dict(extra.attrs)
    dataset = xarray.Dataset(
        {k: (v.dims, np.asarray(v.values), v.attrs) for k, v in given.items()}, coords
    )
    for axis in axes:
        dataset[axis.name].attrs.update(axis.attrs)
    return dataset


def to_xarray(runs: np.ndarray, labels: Labels, names: Axis | None) -> Any:
    """Runs as the DataArray, or the Dataset, that their labels describe."""
    dataset = to_dataset(field_variables("", runs, ("run",), labels), labels, names, numbered=False)
    return dataset.assign_attrs(labels.attrs) if labels.variables else dataset[""].rename(None)


def to_arviz(**groups: Any) -> Any:
    """Datasets as ArviZ's groups: an InferenceData for ArviZ 0.x, and a DataTree from 1.0 on."""
    arviz = _require("arviz")
    groups = {k: v.assign_attrs(inference_library="jaxmech") for k, v in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return _require("xarray").DataTree.from_dict(groups)
