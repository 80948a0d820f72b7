"""The runs of `simulate` as an array that remembers their labels."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmech.data.labels import Labels, is_timeless, part_named, shown, with_time


class LabelledArray(np.ndarray):
    """Runs, or one run, whose `labels` outlast arithmetic and the choice of runs, and nothing else.

    As an array, a frame keeps its times in the `time_column`. They are no output.
    """

    labels: Labels | None = None
    time_column: int | None = None

    @classmethod
    def of(cls, values: Any, labels: Labels | None, time_column: int | None) -> "LabelledArray":
        array = np.asarray(values).view(cls)
        array.labels, array.time_column = labels, time_column
        return array

    def _like(self, values: Any) -> Any:
        return self.of(values, self.labels, self.time_column)

    @property
    def outputs(self) -> np.ndarray:
        plain = np.asarray(self)
        return plain if self.time_column is None else np.delete(plain, self.time_column, axis=-1)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            return self._variable(index)
        chosen = np.asarray(self)[index]
        first, *rest = index if type(index) is tuple and index else [index]
        whole = all(own is ... or (isinstance(own, slice) and own == slice(None)) for own in rest)
        keeps = self._holds_runs and whole and first is not None and np.ndim(first) < 2
        return self._like(chosen) if keeps and isinstance(chosen, np.ndarray) else chosen

    def _variable(self, name: str) -> np.ndarray:
        labels = self.labels
        axes = 0 if labels is None else 1 if labels.variables else len(labels.axes) - 1
        lead = self.ndim - axes - (not is_timeless(labels))
        values = with_time(self.outputs, labels, lead)
        part = part_named(labels, values.shape[lead + 1 :], name)
        return shown(part.of(values, values.shape[lead + 1 :]), part.labels, lead)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        result = super().__array_function__(function, types, arguments, options)
        joins = function in (np.concatenate, np.vstack) and result.shape[1:] == self.shape[1:]
        alike = joins and all(getattr(own, "labels", None) == self.labels for own in arguments[0])
        return self._like(result) if alike and self._holds_runs else result

    @property
    def _holds_runs(self) -> bool:
        return self.labels is not None and self.ndim > len(self.labels.axes)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return (
            self._like(plain)
            if context and plain.shape == self.shape and context[0].signature is None
            else plain[()]
        )

    def __reduce__(self) -> tuple:
        return self.of, (np.array(self), self.labels, self.time_column)

    def copy(self, order: Any = "C") -> Any:
        return self._like(np.array(self, order=order))

    def __getattr__(self, name: str) -> Any:
        if name not in ("at", "block_until_ready", "devices", "sharding"):  # as a JAX array has
            raise AttributeError(name)
        return getattr(jnp.asarray(np.asarray(self)), name)
