"""What a posterior holds of one experiment, in the shape of its data."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.inference.chains import JointDraw
from jaxmech.calibration.likelihood.discrepancy import Discrepancy
from jaxmech.calibration.likelihood.forms import AbstractForm
from jaxmech.calibration.likelihood.grid import Grid
from jaxmech.calibration.likelihood.layout import counts_by_time
from jaxmech.calibration.likelihood.links import LogLink
from jaxmech.calibration.likelihood.part import Part
from jaxmech.calibration.results.draws import Draws, PartDraws
from jaxmech.calibration.results.pointwise import log_likelihoods
from jaxmech.data import export
from jaxmech.data.axes import Axis
from jaxmech.data.labels import shown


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

    def shown(self, values: Any, lead: int) -> Any:
        """With no time axis if the data have none."""
        on_grid = values is not None and isinstance(self.form, Grid)
        return shown(values, self.form.labels, self._batch + lead) if on_grid else values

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

    @property
    def kept(self) -> JointDraw:
        if self.own.joint is None:
            raise ValueError(
                "This posterior is from a file of version 1 or 2, which holds too little for this. "
                "Call `calibrate` again."
            )
        return self.own.joint

    @property
    def is_relative(self) -> bool:
        return isinstance(self.part.link, LogLink)

    def fitted(self, bias: bool) -> Array:
        """Flat: `field`, but with the emulator's error that the data ask for; and any bias."""
        field, joint = self.own.field, self.own.joint
        if joint is not None and joint.error is not None:
            field = _fitted(self.part, self.form, field, joint.output)
        return field + (self.own.bias if bias and self.own.bias is not None else 0)

    @property
    def floors(self) -> Array:
        """For each group, zero if no output or measurement is below that; else minus infinity."""
        return _floors(self.part, self.form, self.own.field)

    def predictive(self, key: Any, bias: bool) -> Array:
        """A variable that was never measured has no noise level, and so gets no noise."""
        law, (stored, group) = self.part.models[-1].noise, self.form.stored_and_group
        variance = self.own.variance[:, self.draws.sweep[self.draws.kept]]
        variance = variance[:, :, jnp.minimum(stored, variance.shape[2] - 1), group]
        variance, mean = variance * (group >= 0)[None, None], self.fitted(bias)
        if law.error_bars is not None:
            bars = self.form.from_layout(law.error_bars)[None, None]
            variance = jnp.where(jnp.isnan(bars), variance, bars)
        drawn = law.observe(key, mean, variance)
        if law.root is not None:
            layout, shape = self.part.models[-1].layout, (*mean.shape[:2], *self.part.data.shape)
            noise = lambda w: self.form.from_layout(
                jnp.where(layout.observed, law.scaled(w, w), jnp.nan)
            )
            noise = jax.vmap(jax.vmap(noise))(jax.random.normal(jax.random.fold_in(key, 1), shape))
            drawn = jnp.where(jnp.isnan(noise), drawn, mean + noise)
        floors = jnp.where(group < 0, -jnp.inf, self.floors[group])
        return self._shaped(jnp.maximum(drawn, floors[None, None]))

    def fading(self) -> dict[str, np.ndarray]:
        """At every draw, and for each law, what a `Discrepancy` has learnt."""
        model = self.part.models[-1]
        if self.own.fading is None or not isinstance(model.bias, Discrepancy):
            return {}
        scale, ratio = np.moveaxis(np.exp(self.own.fading)[:, np.asarray(self.draws.sweep)], -1, 0)
        both = {"bias_time_scale": scale * np.asarray(model.layout.step), "bias_ratio": ratio}
        return dict(itertools.compress(both.items(), model.bias.learnt))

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
        for name, values in self.fading().items():
            for k, variable in enumerate(self.form.variables if model.laws > 1 else [""]):
                yield name, variable, values[..., k], False

    def datasets(self, free: Callable[[str], str]) -> tuple[Any, Any, Any]:
        """The noise and rho, the thinned fields, and the data; under names that are `free`."""
        form, each, variance = self.form, ("chain", "draw"), np.asarray(self.noise_variance)
        dims = (*each, export.field_dims(form.labels, 1)[0], "noise_level")[: variance.ndim]
        if variance.shape[2] == 1:
            dims, variance = dims[:2] + dims[3:], variance[:, :, 0]
        noise = {free("noise_variance"): (dims, variance), free("bias_rho"): (each, self.rho)}
        for name, values in self.fading().items():
            by_level = values.shape[-1] > 1
            noise[free(name)] = (
                ((*each, "noise_level"), values) if by_level else (each, values[..., 0])
            )
        levels = Axis.of("noise_level", form.variables or None)
        kept = "chain", "kept_draw"
        fields = form.exported({free("field"): (kept, self.field), free("bias"): (kept, self.bias)})
        return (
            export.to_dataset(noise, form.labels, levels),
            fields.assign_coords(kept_draw=np.asarray(self.draws.kept)),
            form.exported({free("z"): ((), form.data)}),
        )

    def comparisons(self, key: Any, name: str) -> tuple[Any, Any]:
        """At the kept draws: each measurement's log density given the others, and new data."""
        draws, lead = self.kept, ("chain", "kept_draw")
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws)
        each, measured = map(np.asarray, log_likelihoods(self.part, self.form, flat))
        each = each[:, measured].reshape(*draws.scale.shape, -1)
        pointwise = export.to_dataset({name: ((*lead, "measurement"), each)})
        pointwise = pointwise.assign_coords(measurement=np.flatnonzero(measured))
        new_data = self.form.exported({name: (lead, self.predictive(key, True))})
        return tuple(
            own.assign_coords(kept_draw=np.asarray(self.draws.kept))
            for own in (pointwise, new_data)
        )


@quick_jit
def _fitted(part: Part, form: AbstractForm, field: Array, output: Array) -> Array:
    fitted = jax.vmap(jax.vmap(lambda own: form.from_layout(part.link.inverse(own))))(output)
    return jnp.where(jnp.isnan(fitted), field, fitted)


@quick_jit
def _floors(part: Part, form: AbstractForm, field: Array) -> Array:
    negative = (field < 0).any(axis=(0, 1)) | (form.data.reshape(field.shape[2:]) < 0)
    groups = jnp.arange(part.models[-1].layout.groups)[:, None, None]
    signed = (negative[None] & (form.stored_and_group[1][None] == groups)).any(axis=(1, 2))
    return jnp.where(signed, -jnp.inf, 0.0)
