"""What a posterior holds of one experiment, in the shape of its data."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech.calibration.likelihood.forms import AbstractForm
from jaxmech.calibration.likelihood.layout import counts_by_time
from jaxmech.calibration.likelihood.problem import Part
from jaxmech.calibration.results.draws import Draws, PartDraws
from jaxmech.data import export
from jaxmech.data.axes import Axis


class ExperimentResult(NamedTuple):
    part: Part
    form: AbstractForm
    own: PartDraws
    draws: Draws

    @property
    def _batch(self) -> int:
        """How many axes a vmap over calibrations has added."""
        return self.draws.inputs.ndim - 3

    def _at_each_draw(self, by_sweep: Array) -> Array:
        sweep = self.draws.sweep[(0,) * self._batch]
        return jnp.take(by_sweep, sweep, axis=self._batch + 1)

    def _shaped(self, flat: Array) -> Array:
        return flat.reshape(*flat.shape[:-2], *self.form.data.shape[self._batch :])

    @property
    def noise_variance(self) -> Array:
        variance = self.own.variance
        return self._at_each_draw(variance if self.form.variables else variance[..., 0])

    @property
    def rho(self) -> Array | None:
        return None if self.own.rho is None else self._at_each_draw(self.own.rho)

    @property
    def field(self) -> Array:
        return self._shaped(self.own.field)

    @property
    def bias(self) -> Array | None:
        return None if self.own.bias is None else self._shaped(self.own.bias)

    def predictive(self, key: Any, bias: bool) -> Array:
        """A variable that was never measured has no noise level, and so gets no noise."""
        law, (stored, group) = self.part.models[-1].noise, self.form.stored_and_group
        mean = self.own.field + (self.own.bias if bias and self.own.bias is not None else 0)
        variance = self.own.variance[:, self.draws.sweep[self.draws.kept]]
        variance = variance[:, :, jnp.minimum(stored, variance.shape[2] - 1), group]
        variance = variance * (group >= 0)[None, None]
        if law.error_bars is not None:
            bars = self.form.from_layout(law.error_bars)[None, None]
            variance = jnp.where(jnp.isnan(bars), variance, bars)
        return self._shaped(law.observe(key, mean, variance))

    def summarised(self) -> Iterator[tuple[str, str, np.ndarray, bool]]:
        """Each row's name, its variable if any, its draws, and whether it was held."""
        model, variance = self.part.models[-1], np.asarray(self.own.variance)
        layout, sweep = model.layout, np.asarray(self.draws.sweep)
        seen = np.asarray(counts_by_time(layout, variance.shape[2])) > 0
        seen |= ~seen.any(axis=0)
        name, values, known = model.noise.reported(
            np.exp(np.log(variance).mean(axis=2, where=seen))
        )
        for k, variable in enumerate(self.form.variables or [""]):
            yield name, variable, values[:, sweep, k], bool(known[k])
        if self.own.rho is not None:
            yield "bias_rho", "", np.asarray(self.own.rho)[:, sweep], False

    def datasets(self, free: Callable[[str], str]) -> tuple[Any, Any, Any]:
        """The noise and rho, the thinned fields, and the data; under names that are `free`."""
        form, each, variance = self.form, ("chain", "draw"), np.asarray(self.noise_variance)
        dims = (*each, export.field_dims(form.labels, 1)[0], "noise_level")[: variance.ndim]
        if variance.shape[2] == 1:
            dims, variance = dims[:2] + dims[3:], variance[:, :, 0]
        noise = {free("noise_variance"): (dims, variance), free("bias_rho"): (each, self.rho)}
        levels = Axis.of("noise_level", form.variables or None)
        kept = "chain", "kept_draw"
        fields = form.exported({free("field"): (kept, self.field), free("bias"): (kept, self.bias)})
        return (
            export.to_dataset(noise, form.labels, levels),
            fields.assign_coords(kept_draw=np.asarray(self.draws.kept)),
            form.exported({free("z"): ((), form.data)}),
        )
