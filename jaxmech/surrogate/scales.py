"""The scale on which outputs are modelled: what a user pins, and its form once fitted to runs."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import cell_range, extremes, positive, root

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

_ROUNDING = 1e-9  # of an output's largest size; a solver's overshoot of a bound by this is none
_MARGIN = 0.01  # of an output's largest value, or of its interval, where the runs touch a bound
_TOUCHING = 1e-6
_STRAIGHT_FROM = 2.0  # times an output's largest value


class Scale(eqx.Module):
    """A rising map of each output, along the last axis, and the bounds that the output keeps to."""

    low: AbstractVar[Float[Array, " S"]]
    high: AbstractVar[Float[Array, " S"]]

    @abc.abstractmethod
    def forward(self, y: Float[Array, "*batch S"]) -> Float[Array, "*batch S"]: ...

    @abc.abstractmethod
    def inverse(self, z: Float[Array, "*batch S"]) -> Float[Array, "*batch S"]: ...

    def select(self, columns: Any) -> "Scale":
        return jax.tree.map(lambda part: part[columns], self)

    def confine(self, y: Float[Array, "*batch S"]) -> Float[Array, "*batch S"]:
        low, high = _like(y, self.low, self.high)
        return jnp.where(y < low, low, jnp.where(y > high, high, y))

    def moved(self, y: Array, error: Array) -> Array:
        """The outputs that lie `error` from `y` on this scale."""
        return jnp.where(error == 0, y, self.inverse(self.forward(y) + error))


def _like(values: Array, *columns: Array) -> tuple[Array, ...]:
    return tuple(jnp.expand_dims(part, tuple(range(values.ndim - 1))) for part in columns)


class Bounded(Scale):
    """The outputs as they are, cut off at their bounds."""

    low: Float[Array, " S"]
    high: Float[Array, " S"]

    def forward(self, y: Float[Array, "*batch S"]) -> Float[Array, "*batch S"]:
        return y

    def inverse(self, z: Float[Array, "*batch S"]) -> Float[Array, "*batch S"]:
        return self.confine(z)


class Power(Scale):
    """Box-Cox's curve of u = (y + offset) / top, of power 1, 1/2 or 0, and u - 1 from u = 1 on.

    Going on straight keeps a Student t on this scale from giving astronomic draws.
    """

    power: Float[Array, " S"]
    offset: Float[Array, " S"]
    top: Float[Array, " S"]
    low: Float[Array, " S"]
    high: Float[Array, " S"]

    def forward(self, y: Float[Array, "*batch S"]) -> Float[Array, "*batch S"]:
        power, offset, top = _like(y, self.power, self.offset, self.top)
        u = (self.confine(y) + offset) / top
        curved = jnp.where(power == 0, jnp.log(jnp.maximum(u, 1e-300)), 2 * root(u) - 2)
        return jnp.where((power == 1) | ~(u < 1), u - 1, curved)

    def inverse(self, z: Float[Array, "*batch S"]) -> Float[Array, "*batch S"]:
        power, offset, top = _like(z, self.power, self.offset, self.top)
        curved = jnp.where(power == 0, jnp.exp(jnp.minimum(z, 0)), jnp.maximum(1 + z / 2, 0) ** 2)
        y = jnp.where((power == 1) | (z > 0), 1 + z, curved) * top - offset
        # Runs that are all zero must give zero, which rounding on the curve would not.
        rounding = jnp.where(power == 0.5, _ROUNDING**2 * top, 100 * _ROUNDING * offset)
        return self.confine(jnp.where(jnp.abs(y) < rounding, 0, y))


class Logistic(Scale):
    """The logit of the place within an interval that is widened by `margin` at each end."""

    low: Float[Array, " S"]
    high: Float[Array, " S"]
    margin: Float[Array, " S"]

    def forward(self, y: Float[Array, "*batch S"]) -> Float[Array, "*batch S"]:
        low, high, margin = _like(y, self.low, self.high, self.margin)
        below, above = (
            jnp.maximum(gap + margin, 1e-16 * (high - low)) for gap in (y - low, high - y)
        )
        return jnp.log(below / above)

    def inverse(self, z: Float[Array, "*batch S"]) -> Float[Array, "*batch S"]:
        low, high, margin = _like(z, self.low, self.high, self.margin)
        return self.confine(low - margin + (high - low + 2 * margin) * jax.nn.sigmoid(z))


def _ends(y: Float[Array, "N T S"]) -> tuple[Array, Array]:
    low, high = extremes(y)
    return low.min(axis=0), high.max(axis=0)


def never_negative(y: Float[Array, "N T S"]) -> Bool[Array, " S"]:
    least, most = _ends(y)
    return least >= -_ROUNDING * jnp.abs(most)


@quick_jit
def floor_at_zero(y: Float[Array, "N T S"]) -> Bounded:
    """Zero bounds each output that no run has below it."""
    return Bounded(jnp.where(never_negative(y), 0, -jnp.inf), jnp.full(y.shape[2], jnp.inf))


def _ceiling(y: Float[Array, "N T S"]) -> Float[Array, " S"]:
    """The greatest value, if several runs pile up on it. Counts tie too, but at every value."""
    (least, most), varies = _ends(y), cell_range(y) > 0
    near = lambda top: (
        varies[None] & (jnp.abs(y - top[None, None]) <= (_TOUCHING * (most - least))[None, None])
    )
    on_top = near(most)
    beneath = near(jnp.max(y, axis=(0, 1), where=varies[None] & ~on_top, initial=-jnp.inf))
    piles = (on_top.any(axis=1).sum(axis=0) > 2) & (on_top.sum((0, 1)) > 2 * beneath.sum((0, 1)))
    return jnp.where(piles, most, jnp.inf)


@quick_jit
def bounds(y: Float[Array, "N T S"], saturating: Bool[Array | np.ndarray, " S"]) -> Bounded:
    """That, and any other floor or ceiling of the outputs that are `saturating`."""
    zero, (low, high) = floor_at_zero(y), (-_ceiling(-y), _ceiling(y))
    lies_above = saturating & (jnp.abs(low) > _TOUCHING * jnp.abs(y).max(axis=(0, 1)))
    return Bounded(
        jnp.where(lies_above, jnp.maximum(low, zero.low), zero.low),
        jnp.where(saturating, high, zero.high),
    )


@quick_jit
def power_scale(y: Float[Array, "N T S"], power: Float[Array, ""]) -> Power:
    """That power of each output that is never negative. The others stay as they are."""
    (least, most), floor = _ends(y), floor_at_zero(y)
    power, size = jnp.where(floor.low == 0, power, 1.0), positive(jnp.maximum(most, -least))
    offset = jnp.where((power == 0) & (least < _TOUCHING * size), _MARGIN * size, 0)
    return Power(power, offset, _STRAIGHT_FROM * size, floor.low, floor.high)


class Transform(eqx.Module):
    """A scale that the user pins."""

    @abc.abstractmethod
    def scale(self, y: Float[Array, "N T S"]) -> Scale | None:
        """Its form for these runs; None if it leaves them as they are."""

    def domain(self) -> tuple[float, float]:
        return 0.0, np.inf

    def require_domain(self, y: Any) -> None:
        """Refuse runs (N, T, S) that lie outside the domain."""
        (low, high), values = self.domain(), np.asarray(y)
        slack = _ROUNDING * np.fmax.reduce(np.abs(values), axis=(0, 1))
        outside = (values < low - slack) | (values > high + slack)
        if outside.any():
            raise ValueError(
                f"`transform` is {self!r}, for outputs from {low:g} to {high:g}, but `y` holds "
                f"{values[outside][0]:.4g}. Choose another, or leave `transform` out to have the "
                "scale learnt."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Identity(Transform):
    """Model the outputs as they are, and let them be negative even where no run is."""

    def scale(self, y: Float[Array, "N T S"]) -> None:
        return None

    def domain(self) -> tuple[float, float]:
        return -np.inf, np.inf


class Log(Transform):
    """Model log(y). An output that reaches zero first has 1% of its largest value added."""

    def scale(self, y: Float[Array, "N T S"]) -> Scale:
        return _log_scale(y)


@quick_jit
def _log_scale(y: Float[Array, "N T S"]) -> Power:
    learnt = power_scale(y, jnp.zeros(()))
    return eqx.tree_at(lambda s: s.offset, learnt, jnp.where(_ends(y)[0] > 0, 0, learnt.offset))


class Sqrt(Transform):
    """Model the square root of the outputs, as suits counts."""

    def scale(self, y: Float[Array, "N T S"]) -> Scale:
        return power_scale(y, jnp.asarray(np.float64(0.5)))


class Logit(Transform):
    """Model the logit of outputs that lie between `low` and `high`.

    For an output that reaches either, the logit is that of an interval 1% wider at each end.
    """

    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    def __init__(self, low: Any = 0.0, high: Any = 1.0):
        if np.ndim(low) or np.ndim(high) or not -np.inf < low < high < np.inf:
            raise ValueError(
                f"`low` and `high` must be finite numbers with `low` the lower, but are {low} and "
                f"{high}. For outputs with no upper bound, use Log()."
            )
        self.low, self.high = float(low), float(high)

    def domain(self) -> tuple[float, float]:
        return self.low, self.high

    def scale(self, y: Float[Array, "N T S"]) -> Scale:
        least, most = _ends(y)
        touches = (least <= self.low) | (most >= self.high)
        low, high = (jnp.full(y.shape[2], end, float) for end in self.domain())
        return Logistic(low, high, touches * _MARGIN * (high - low))

    def __repr__(self) -> str:
        return f"Logit({self.low:g}, {self.high:g})"


def forward(scale: Scale | None, y: Array) -> Array:
    return y if scale is None else scale.forward(y)


def inverse(scale: Scale | None, z: Array) -> Array:
    return z if scale is None else scale.inverse(z)


def within_bounds(scale: Scale | None, z: Array) -> Array:
    """The nearest values on the scale that stand for possible outputs."""
    return forward(scale, inverse(scale, z))


compiled_forward = quick_jit(forward)
