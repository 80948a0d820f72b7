"""One model of the mean: a trend if there is one, and kriging of what it leaves."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech import checks
from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import at_columns, cell_range, column_spread
from jaxmech.emulator.error.row_variance import View
from jaxmech.emulator.models.base import Dynamics, Trend
from jaxmech.emulator.models.pilot import Pilot
from jaxmech.gp.components import ComponentKriging
from jaxmech.gp.kriging import AbstractKriging, OrdinaryKriging, krige
from jaxmech.gp.tuning import POOLED, Tuner, gram, refitted
from jaxmech.surrogate import scales
from jaxmech.surrogate.scales import Power

_UNPREDICTABLE, _CLEARLY_BETTER, _MUTED = 0.9, 3.0, 1e3
_LEAST_REMAINDER_SHARE = 1e-3
_PILOT_OUTPUTS = 256


class Member(Trend):
    """On its `scale`, a `trend` plus linear lags run free on the `values` that the trend leaves.

    Run free, the lags' mean is kriging. A cell on which all runs agree has no trend, so that
    kriging gives it exactly.
    """

    dynamics: Dynamics | None
    scale: Power | None
    trend: Trend | None
    varies: Bool[Array, "T S"] | None
    kriging: AbstractKriging
    values: Float[Array, "N T S"]

    @classmethod
    def kriged(
        cls, kriging: AbstractKriging, values: Array, scale: Power | None = None
    ) -> "Member":
        return cls(None, scale, None, None, kriging, values)

    def trend_path(self, x: Float[Array, "M d"]) -> Array:
        if self.trend is None:
            return jnp.zeros(())
        path = self.trend.path(x)
        return path if self.varies is None else jnp.where(self.varies[None], path, 0)

    def dynamic_path(self, x: Float[Array, "M d"]) -> Array:
        """What the lag model need not explain. A trend with no `varies` is the lags' own drift."""
        if self.varies is None:
            return jnp.zeros(())
        return jnp.where(self.varies[None], scales.inverse(self.scale, self.trend_path(x)), 0)

    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        return self.weighted_path(x, self.kriging.weights(x))

    def weighted_path(self, x: Float[Array, "M d"], weights: Float[Array, "M N"]) -> Array:
        return scales.inverse(self.scale, self.trend_path(x) + krige(weights, self.values))

    def select(self, columns: np.ndarray) -> "Member":
        parts = {name: getattr(self, name) for name in ("scale", "trend")}
        chosen = {name: part.select(columns) for name, part in parts.items() if part is not None}
        return dataclasses.replace(at_columns(self, columns, "varies", "values"), **chosen)


class Candidate(NamedTuple):
    """A member, with its errors on the judged runs in single precision and in each output's unit.

    `remainder_share` is the part of their variance that is in what the trend leaves of its own
    runs.
    """

    member: Member
    errors: Float[Array, "n T S"]
    remainder_share: Float[Array, ""]
    view: View


class Training(NamedTuple):
    """The runs that members are learnt from. `unit` makes their outputs comparable."""

    tuner: Tuner
    y: Float[Array, "N T S"]
    unit: Float[Array, " S"]
    muting: Float[Array, " S"]

    @classmethod
    def of(cls, tuner: Tuner, y: Float[Array, "N T S"]) -> "Training":
        return cls(tuner, y, *_units(tuner.unpinned(), y))

    def _on(self, scale: Power | None) -> Array:
        return self.y if scale is None else scales.compiled_forward(scale, self.y)

    def kriged(self, each: Sequence[Power | None]) -> list[Candidate]:
        """Linear lags on each of some scales."""
        values, settings = [self._on(scale) for scale in each], self.tuner.settings
        if settings.kernel.range is not None and settings.nugget is not None:
            krigings = [_pinned(self.tuner)] * len(each)
        else:
            products = [_products(self, own, own) for own in values]
            krigings = self.tuner.committees(products, [POOLED] * len(each))
        return list(map(self._judged, map(Member.kriged, krigings, values, each)))

    def by_component(self, scale: Power | None) -> Candidate:
        """The same with a kernel for each leading principal component."""
        values = self._on(scale)
        kriging = ComponentKriging.tuned(self.tuner, _products(self, values, values))
        return self._judged(Member.kriged(kriging, values, scale))

    def dynamic(
        self, dynamics: Dynamics, scale: Power | None, old: Member | None = None
    ) -> Candidate:
        """Learnt dynamics on a scale, with the hyperparameters of an `old` member if given."""
        tuner, outputs = self.tuner, self._on(scale)
        # One run stands for each group, or a run that is left out would still be there in its twin.
        x, own, folds = tuner.x, outputs, tuner.folds
        if not checks.is_traced(self):
            runs, folds = folds.leaders(dynamics.takes_fillers)
            if not np.array_equal(runs, np.arange(len(x))):
                x, own = jax.device_put((np.asarray(x)[runs], np.asarray(own)[runs]))
        leaders = Tuner(x, folds, tuner.settings).unpinned()
        trend, left_out = dynamics.learn(leaders, own, old and old.trend)
        varies, values, left_out = _remainder(trend, tuner, outputs, left_out)
        if old is None:
            kriging = tuner.committee(_products(self, values, outputs))
        else:
            kriging = refitted(old.kriging, tuner, values)
        return self._judged(Member(dynamics, scale, trend, varies, kriging, values), left_out)

    def again(self, old: Member) -> Candidate:
        """A member of other runs, with its hyperparameters kept."""
        scale = old.scale and scales.power_scale(self.y, old.scale.power.min())
        if old.dynamics is not None:
            return self.dynamic(old.dynamics, scale, old)
        values, kriging = self._on(scale), (old.trend or old).kriging
        kriging = refitted(kriging, self.tuner, _in_units(self, values, values))
        return self._judged(Member.kriged(kriging, values, scale))

    def pilot(self, lags: Member) -> Pilot:
        """The runs on the scale of some linear lags, beside what those predict for them."""
        real, judged = np.asarray(self.tuner.folds.group) >= 0, np.asarray(self.tuner.folds.judged)
        columns = spread_subset(self.y.shape[2], _PILOT_OUTPUTS)
        y = np.asarray(lags.values)[..., columns][real]
        spread = np.sqrt(y.var(axis=0).mean(axis=0))
        spread = np.maximum(spread, 1e-3 * y.std(axis=(0, 1))) * np.asarray(self.muting)[columns]
        y /= np.where(spread > 0, spread, 1)
        weights = np.asarray(View.of(lags.kriging, self.tuner.folds)[1])[real[judged]][:, real]
        positions = np.asarray(_positions(self.tuner))[real]
        group, kriged = np.asarray(self.tuner.folds.group)[real], np.tensordot(weights, y, 1)
        return Pilot(positions, y, group, judged[real[judged]], kriged)

    def _judged(self, member: Member, trend_paths: Array | None = None) -> Candidate:
        # Without the trend, so that members of every kind share one compiled program.
        view, weights = View.of(member.kriging, self.tuner.folds)
        errors, share = _errors(self, weights, member.values, member.scale, trend_paths)
        return Candidate(member, errors, share, view)


@quick_jit
def _units(tuner: Tuner, y: Array) -> tuple[Array, Array]:
    """Each output's spread between runs, and a factor that mutes those that are only noise.

    In its own units, a solver's rounding in a quiet cell would count as much as the signal.
    """
    folds = tuner.folds
    spread, weights = column_spread(y, folds.real), tuner.plain().left_out(folds)[0]
    errors = (y[folds.judged] - krige(weights, y)) / spread[None, None]
    errors = jnp.sqrt(jnp.mean(errors**2, axis=(0, 1), where=folds.real[folds.judged, None, None]))
    best = jnp.min(errors, where=errors > 1e-5, initial=jnp.inf)
    muting = jnp.where((errors > _UNPREDICTABLE) & (errors > _CLEARLY_BETTER * best), _MUTED, 1.0)
    return spread * muting, muting


@quick_jit
def _positions(tuner: Tuner) -> Array:
    return tuner.first_warp()(tuner.x)


@quick_jit
def _in_units(runs: Training, values: Array, outputs: Array) -> Array:
    return values / (column_spread(outputs, runs.tuner.folds.real) * runs.muting)[None, None]


@quick_jit
def _products(runs: Training, values: Array, outputs: Array) -> Array:
    return gram(_in_units(runs, values, outputs))


@quick_jit
def _pinned(tuner: Tuner) -> AbstractKriging:
    settings = tuner.settings
    return OrdinaryKriging.pinned(tuner.x, settings.kernel, settings.nugget, tuner.folds.real)


@quick_jit
def _remainder(trend: Trend, tuner: Tuner, y: Array, left_out: Array) -> tuple[Array, Array, Array]:
    """Where the runs vary, what the trend leaves, and its left-out paths moved to each twin."""
    varies, judged = cell_range(y) > 0, tuner.folds.judged
    paths = jnp.where(varies[None], trend.path(tuner.x), 0)
    left_out += paths[judged] - paths[tuner.folds.leader[judged]]
    return varies, y - paths, jnp.where(varies[None], left_out, 0)


@quick_jit
def _errors(
    runs: Training,
    weights: Float[Array, "n N"],
    values: Array,
    scale: Power | None,
    trend: Array | None,
) -> tuple[Array, Array]:
    folds = runs.tuner.folds
    real = folds.real[folds.judged, None, None]
    mean = krige(weights, values) + (0 if trend is None else trend)
    errors = (runs.y[folds.judged] - scales.inverse(scale, mean)) / runs.unit[None, None]
    errors = jnp.clip(jnp.nan_to_num(errors, nan=1e6), -1e6, 1e6)
    errors = jnp.where(real & (cell_range(runs.y)[None] > 0), errors, 0)
    share = jnp.ones(())
    if trend is not None:
        outputs = scales.forward(scale, runs.y)
        unit = (column_spread(outputs, folds.real) * runs.muting)[None, None]
        left = jnp.mean(jnp.var(values / unit, axis=0, where=folds.real[:, None, None]))
        share = left / (jnp.mean(((outputs[folds.judged] - mean) / unit) ** 2, where=real) + 1e-300)
    return errors.astype(jnp.float32), jnp.clip(jnp.nan_to_num(share), _LEAST_REMAINDER_SHARE, 1)
