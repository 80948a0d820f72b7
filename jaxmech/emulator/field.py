"""The fitted model on a flat field of outputs: its mean, its spread and its draws."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import linalg
from jaxmech._numerics.units import root
from jaxmech.emulator.error.draws import Draw, ErrorDraws
from jaxmech.emulator.error.model import ErrorModel, Forecast
from jaxmech.emulator.error.row_variance import RowVariance
from jaxmech.emulator.error.series import SeriesError
from jaxmech.emulator.models.fidelity import BaseTrend
from jaxmech.emulator.models.member import Member
from jaxmech.emulator.models.response import ResponseTrend
from jaxmech.surrogate import scales
from jaxmech.surrogate.scales import Scale

Moments = tuple[Float[Array, "M T S"], Float[Array, "M T S"]]


class Field(eqx.Module):
    """A weighted stack of members and its error, both on the outputs' modelled `scale`.

    Inputs `x` are those that are modelled, and lie so many ranges `beyond` the design. `draws` is
    None until the lag model has been made.
    """

    members: tuple[Member, ...]
    weights: Float[Array, " members"]
    scale: Scale | None
    row_variance: RowVariance
    errors: ErrorModel | SeriesError
    draws: ErrorDraws | None

    def _stacked(self, paths: list[Array]) -> Array:
        return sum((w * path for w, path in zip(self.weights, paths, strict=True)), jnp.zeros(()))

    def paths(self, x: Float[Array, "M d"]) -> list[Array]:
        return [member.path(x) for member in self.members]

    def centre(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        return self._stacked(self.paths(x))

    def trend(self, x: Float[Array, "M d"]) -> Array:
        """The part of the centre that learnt dynamics give."""
        return self._stacked([member.dynamic_path(x) for member in self.members])

    def _forecast(self, x: Float[Array, "M d"], beyond: Float[Array, " M"]) -> Forecast:
        paths = self.paths(x)
        mean, gaps = self._stacked(paths), []
        if len(paths) > 1:
            gaps = [root(w) * (path - mean) for w, path in zip(self.weights, paths, strict=True)]
        for w, member in zip(self.weights, self.members, strict=True):
            if isinstance(member.trend, ResponseTrend if member.kriging is None else BaseTrend):
                gaps.append(root(w * member.trend.disagreement(x)))
        return Forecast(self.row_variance(x), beyond, scales.within_bounds(self.scale, mean), gaps)

    def moments(self, x: Float[Array, "M d"], beyond: Float[Array, " M"]) -> Moments:
        """The centre, within the scale's bounds, and the sd."""
        forecast = self._forecast(x, beyond)
        return forecast.mean, self.errors.std(forecast)

    def error_draws(self, x: Float[Array, "M d"], beyond: Float[Array, " M"]) -> Draw:
        assert self.draws is not None
        rows = self.row_variance.joint_correlation(x)
        rows = rows if len(x) == 1 else linalg.psd_factor(rows)
        rows /= jnp.linalg.norm(rows, axis=1, keepdims=True)
        return self.draws.at(x, rows, self.errors, self._forecast(x, beyond))

    def under(self, series: Float[Array, "T k"]) -> "Field":
        """A stack of responses under another series."""
        holders = lambda field: [*(member.trend for member in field.members), field.errors]
        return eqx.tree_at(
            lambda field: [own.series for own in holders(field)], self, replace_fn=lambda _: series
        )

    def select(self, columns: np.ndarray) -> "Field":
        """The model of some columns, at a cost in proportion to them."""
        parts = {name: getattr(self, name) for name in ("scale", "errors", "draws")}
        chosen = {name: part.select(columns) for name, part in parts.items() if part is not None}
        members = tuple(member.select(columns) for member in self.members)
        return dataclasses.replace(self, members=members, **chosen)


class Scenario(NamedTuple):
    """Runs that shared one series, under another.

    Their `own` field, in which kriging competes, is the better one. So it corrects the `response`
    for as long as the new `series` is like theirs, at the times at which it has `known` outputs.
    """

    own: Field
    response: Field
    series: Float[Array, "T k"]
    known: Bool[Array, " trained"]

    @property
    def _new(self) -> Field:
        return self.response.under(self.series)

    scale = property(lambda self: self.own.scale)
    row_variance = property(lambda self: self.own.row_variance)
    errors = property(lambda self: self._new.errors)
    draws = property(lambda self: self.own.draws)

    def _aligned(self, values: Float[Array, "M trained S"]) -> Float[Array, "M T S"]:
        values = values[:, : len(self.series)]
        return jnp.pad(values, ((0, 0), (0, len(self.series) - values.shape[1]), (0, 0)))

    @property
    def _alike(self) -> Float[Array, "1 T 1"]:
        errors: Any = self.response.errors
        new = (
            dataclasses.replace(errors.support, series=errors.series[None])
            .exposure(self.series)
            .new
        )
        return (1 - new)[None, :, None] * self._aligned(1.0 * self.known[None, :, None])

    def centre(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        correction = self._aligned(self.own.centre(x) - self.response.centre(x))
        return self._new.centre(x) + self._alike * correction

    def moments(self, x: Float[Array, "M d"], beyond: Float[Array, " M"]) -> Moments:
        own, new = self._aligned(self.own.moments(x, beyond)[1]), self._new.moments(x, beyond)[1]
        variance = (self._alike * own) ** 2 + (1 - self._alike**2) * new**2
        return scales.within_bounds(self.scale, self.centre(x)), root(variance)

    def error_draws(self, x: Float[Array, "M d"], beyond: Float[Array, " M"]) -> Draw:
        draw_own, draw_new = self.own.error_draws(x, beyond), self._new.error_draws(x, beyond)

        def draw(key: Array, further: int) -> tuple[Array, Array]:
            keys, alike = jax.random.split(key), self._alike
            (own, _), (new, more) = draw_own(keys[0], 0), draw_new(keys[1], further)
            return alike * self._aligned(own) + root(1 - alike**2) * new, more

        return draw
