"""The runs that a user hands to `fit`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxmech import checks
from jaxmech.data.inputs import Levels, NamedInputs, Names, read_design
from jaxmech.data.labels import Labels
from jaxmech.data.runs import read_outputs, unpack_runs
from jaxmech.data.sensors import Places
from jaxmech.emulator import runs, settings
from jaxmech.emulator.design import Design
from jaxmech.kernels import GraphKernel


class Given(NamedTuple):
    """The runs as the user gave them, as arrays with their names and places."""

    x: Array
    y: Array
    names: Names | None
    levels: Levels | None
    labels: Labels | None
    places: Places
    inputs: NamedInputs  # with the run labels of `y`, if `x` has none

    @classmethod
    def read(cls, x: Any, y: Any, columns: Any, coordinates: Any) -> "Given":
        checks.require_float64("fit")
        labelled = unpack_runs(y)
        inputs = read_design(x, labelled.runs.name if labelled and labelled.runs else "run")
        y, labels = read_outputs(y, labelled, inputs)
        if inputs.runs is None and labelled is not None and labelled.runs is not None:
            inputs = inputs._replace(runs=labelled.runs if labelled.runs.values else None)
        x = checks.gathered(inputs.x)
        y = runs.checked_outputs(y, x)
        places = settings.read_coordinates(coordinates, y.shape[2:], labels)
        if isinstance(columns, GraphKernel):
            columns.require_nodes(len(places.points), "columns")
            places = Places(jnp.arange(len(places.points), dtype=float)[:, None], None, None)
        return cls(x, y, inputs.names, inputs.levels, labels, places, inputs)

    @property
    def space(self) -> tuple[int, ...]:
        return self.y.shape[2:]

    def tidy(self, trusted: Any, keep_all: bool) -> tuple[runs.Runs, Design]:
        trusted = runs.read_rows(trusted, len(self.x))
        kept = runs.tidy(self.x, self.y, self.names, trusted, keep_all=keep_all)
        x, levels = runs.seen_levels(kept.x, self.levels)
        return kept._replace(x=x), Design.of(x, self.names, kept.used_inputs, levels)
