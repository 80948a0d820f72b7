"""A posterior as xarray and ArviZ objects."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmech.calibration.inference.chains import STATISTICS
from jaxmech.calibration.results.experiment import ExperimentResult
from jaxmech.data import export


def _by_draw(names: tuple[str, ...], values: Any) -> Any:
    columns = zip(names, np.moveaxis(np.asarray(values), -1, 0), strict=True)
    return export.to_dataset({name: (("chain", "draw"), own) for name, own in columns})


class Export(NamedTuple):
    """The inputs' `names`, and each experiment. `free` keeps other names apart from the inputs'."""

    names: tuple[str, ...]
    results: list[ExperimentResult]
    is_joint: bool
    free: Callable[[str], str]

    def _merged(self, each: list[tuple]) -> list:
        """Of each kind of Dataset, one for all experiments. Each has its own times and places."""

        def numbered(k: int, dataset: Any) -> Any:
            own = {*dataset.variables, *dataset.dims} - {"chain", "draw", "kept_draw"}
            return dataset.rename({name: f"{name}_{k}" for name in own if self.is_joint})

        kinds = ([numbered(*pair) for pair in enumerate(kind)] for kind in zip(*each, strict=True))
        return [functools.reduce(lambda a, b: a.assign(b), kind) for kind in kinds]

    def _datasets(self) -> tuple[Any, Any, Any]:
        """The draws of every iteration, the thinned fields, and the data."""
        noise, fields, data = self._merged([own.datasets(self.free) for own in self.results])
        return _by_draw(self.names, self.results[0].draws.inputs).assign(noise), fields, data

    def to_xarray(self) -> Any:
        draws, fields, data = self._datasets()
        return draws.assign(fields).assign(data)

    def to_arviz(self) -> Any:
        (draws, fields, data), statistics = self._datasets(), self.results[0].draws.statistics
        thinned, groups = {"predictions": fields}, {"posterior": draws, "observed_data": data}
        if statistics is not None:  # which files of version 1 and 2 lack
            thinned["log_likelihood"], thinned["posterior_predictive"] = self._comparisons()
            each = _by_draw(STATISTICS, statistics)
            groups["sample_stats"] = each.assign(diverging=each["diverging"] > 0)
        groups |= {kind: own.rename(kept_draw="draw") for kind, own in thinned.items()}
        return export.to_arviz(**groups)

    def _comparisons(self) -> tuple[Any, Any]:
        name = self.free("z")
        each = [own.comparisons(jax.random.key(k), name) for k, own in enumerate(self.results)]
        pointwise, new_data = self._merged(each)
        if self.is_joint:  # ArviZ compares one variable at a time
            joined = np.concatenate([own.values for own in pointwise.values()], axis=-1)
            dataset = export.to_dataset({name: (("chain", "kept_draw", "measurement"), joined)})
            pointwise = dataset.assign_coords(kept_draw=pointwise["kept_draw"])
        return pointwise, new_data
