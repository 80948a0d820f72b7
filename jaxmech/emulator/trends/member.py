"""One model of the mean: a trend if there is one, and kriging of what it leaves."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.emulator import scales
from jaxmech.emulator.kriging.components import ComponentKriging
from jaxmech.emulator.kriging.tuning import Tuner, gram, refitted
from jaxmech.emulator.kriging.weights import AbstractKriging, OrdinaryKriging, krige
from jaxmech.emulator.scales import Power
from jaxmech.emulator.trends.base import Dynamics, Trend
from jaxmech.emulator.units import at_columns, cell_range, column_spread

_UNPREDICTABLE, _CLEARLY_BETTER, _MUTED = 0.9, 3.0, 1e3
_LEAST_REMAINDER_SHARE = 1e-3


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
        kriged = krige(self.kriging.weights(x), self.values)
        return scales.inverse(self.scale, self.trend_path(x) + kriged)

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

    def kriged(self, scale: Power | None) -> Candidate:
        """Linear lags on a scale."""
        values, settings = self._on(scale), self.tuner.settings
        if settings.kernel.range is not None and settings.nugget is not None:
            return self._judged(
                Member.kriged(
                    _pinned(self.tuner.x, settings.kernel, settings.nugget), values, scale
                )
            )
        kriging = self.tuner.committee(_products(values, values, self.muting))
        return self._judged(Member.kriged(kriging, values, scale))

    def by_component(self, scale: Power | None) -> Candidate:
        """The same with a kernel for each leading principal component."""
        values = self._on(scale)
        kriging = ComponentKriging.tuned(self.tuner, _products(values, values, self.muting))
        return self._judged(Member.kriged(kriging, values, scale))

    def dynamic(
        self, dynamics: Dynamics, scale: Power | None, old: Member | None = None
    ) -> Candidate:
        """Learnt dynamics on a scale, with the hyperparameters of an `old` member if given."""
        tuner, outputs = self.tuner, self._on(scale)
        # One run stands for each group, or a run that is left out would still be there in its twin.
        runs, folds = (
            (slice(None), tuner.folds) if checks.is_traced(self) else tuner.folds.leaders()
        )
        leaders = Tuner(tuner.x[runs], folds, tuner.settings).unpinned()
        trend, left_out = dynamics.learn(leaders, outputs[runs], old and old.trend)
        varies, values, left_out = _remainder(trend, tuner, outputs, left_out)
        if old is None:
            kriging = tuner.committee(_products(values, outputs, self.muting))
        else:
            kriging = refitted(old.kriging, tuner, values)
        return self._judged(Member(dynamics, scale, trend, varies, kriging, values), left_out)

    def again(self, old: Member) -> Candidate:
        """A member of other runs, with its hyperparameters kept."""
        scale = old.scale and scales.power_scale(self.y, old.scale.power.min())
        if old.dynamics is not None:
            return self.dynamic(old.dynamics, scale, old)
        values, kriging = self._on(scale), (old.trend or old).kriging
        kriging = refitted(kriging, self.tuner, _in_units(values, values, self.muting))
        return self._judged(Member.kriged(kriging, values, scale))

    def _judged(self, member: Member, trend_paths: Array | None = None) -> Candidate:
        # Without the trend, so that members of every kind share one compiled program.
        parts = member.kriging, member.values, member.scale
        return Candidate(member, *_errors(self, *parts, trend_paths))


@quick_jit
def _units(tuner: Tuner, y: Array) -> tuple[Array, Array]:
    """Each output's spread between runs, and a factor that mutes those that are only noise.

    In its own units, a solver's rounding in a quiet cell would count as much as the signal.
    """
    spread, weights = column_spread(y), tuner.plain().left_out(tuner.folds)[0]
    errors = (y[tuner.folds.judged] - krige(weights, y)) / spread[None, None]
    errors = jnp.sqrt(jnp.mean(errors**2, axis=(0, 1)))
    best = jnp.min(errors, where=errors > 1e-5, initial=jnp.inf)
    muting = jnp.where((errors > _UNPREDICTABLE) & (errors > _CLEARLY_BETTER * best), _MUTED, 1.0)
    return spread * muting, muting


@quick_jit
def _in_units(values: Array, outputs: Array, muting: Array) -> Array:
    return values / (column_spread(outputs) * muting)[None, None]


@quick_jit
def _products(values: Array, outputs: Array, muting: Array) -> Array:
    return gram(_in_units(values, outputs, muting))


_pinned = quick_jit(OrdinaryKriging.pinned)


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
    kriging: AbstractKriging,
    values: Array,
    scale: Power | None,
    trend: Array | None,
) -> tuple[Array, Array]:
    folds = runs.tuner.folds
    mean = krige(kriging.left_out(folds)[0], values) + (0 if trend is None else trend)
    errors = (runs.y[folds.judged] - scales.inverse(scale, mean)) / runs.unit[None, None]
    errors = jnp.where(
        cell_range(runs.y)[None] > 0, jnp.clip(jnp.nan_to_num(errors, nan=1e6), -1e6, 1e6), 0
    )
    share = jnp.ones(())
    if trend is not None:
        outputs = scales.forward(scale, runs.y)
        unit = (column_spread(outputs) * runs.muting)[None, None]
        left = jnp.mean(jnp.var(values / unit, axis=0))
        share = left / (jnp.mean(((outputs[folds.judged] - mean) / unit) ** 2) + 1e-300)
    return errors.astype(jnp.float32), jnp.clip(jnp.nan_to_num(share), _LEAST_REMAINDER_SHARE, 1)
