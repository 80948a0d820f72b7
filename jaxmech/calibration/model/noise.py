"""The noise of the field data, as a user describes it: to be learnt, or known."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.model.gaussian_noise import GaussianNoise
from jaxmech.calibration.model.links import IdentityLink, LogLink
from jaxmech.calibration.model.noise_law import AbstractNoiseLaw, Measured
from jaxmech.calibration.model.sheet import Sheet
from jaxmech.data.arrays import as_numpy
from jaxmech.data.tables import as_table, is_xarray

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

Number = Float[Array | np.ndarray, ""]

_LEVEL_SD = 4.0  # of the logarithm of a variance
_ENOUGH_SPARE = 6  # measurements beyond the number of inputs; fewer say little of the noise
_RELATIVE_VARIANCE = 0.01


def positive(value: Any, name: str, *, zero: bool = False) -> Array | np.ndarray:
    """A checked setting. It stays in NumPy so that it can be made before float64 is on."""
    number = jnp.asarray(value, float) if isinstance(value, jax.Array) else None
    if number is None or not checks.is_traced(number):
        try:
            number = np.asarray(value, float)
        except (TypeError, ValueError):
            raise TypeError(f"`{name}` must be a number, but is {value!r}.") from None
        if not np.all(np.isfinite(number) & ((number >= 0) if zero else (number > 0))):
            sign = "zero or positive" if zero else "positive"
            raise ValueError(f"`{name}` must be finite and {sign}, but is {value!r}.")
    if number.ndim:
        raise ValueError(f"`{name}` must be one number, but has shape {number.shape}.")
    return number


class AbstractNoise(eqx.Module):
    per_output: AbstractVar[bool]
    relative: AbstractVar[bool]

    @abc.abstractmethod
    def for_data(self, measured: Measured) -> AbstractNoiseLaw:
        """The law that the chains work with, with the defaults that follow the data."""


class Noise(AbstractNoise):
    """A noise variance to be learnt: tau_t^2 ~ InverseGamma(b^t shape, b^t rate).

    Each of a Dataset's variables has its own. A measurement with an `sd` has that error bar
    instead.

    Args:
        shape: the prior's shape, n_0 in the paper. The larger it is, the more alike the times are.
        rate: its rate d_0, in squared output units. By default it is learnt from the data, so that
            the times share a level.
        per_time: one variance for each time t = 0, 1, ..., as in the paper, or one for all times.
        discount: b, in (0, 1]. Below 1, the prior grows vaguer with time.
        per_output: give each column of the data a noise level, and a bias, of its own.
        relative: make noise and bias factors on the output. Variances are then of logarithms, so
            that a `noise_sd` of 0.1 is an error of about 10%. No measurement may be zero.
        dof: degrees of freedom of Student t errors, for data with outliers; tau is their scale.
    """

    shape: Number
    rate: Number | None
    per_time: bool = eqx.field(static=True)
    discount: Number
    per_output: bool = eqx.field(static=True)
    relative: bool = eqx.field(static=True)
    dof: Number | None

    def __init__(
        self,
        shape: Any = 2.0,
        rate: Any = None,
        *,
        per_time: bool = True,
        discount: Any = 1.0,
        per_output: bool = False,
        relative: bool = False,
        dof: Any = None,
    ):
        self.per_output, self.relative = bool(per_output), bool(relative)
        self.dof = None if dof is None else positive(dof, "dof")
        self.shape = positive(shape, "shape")
        self.rate = None if rate is None else positive(rate, "rate")
        self.per_time = bool(per_time)
        self.discount = positive(discount, "discount")
        if isinstance(self.discount, np.ndarray) and self.discount != 1:
            if self.discount > 1:
                raise ValueError(f"`discount` must be in (0, 1], but is {discount}.")
            if not per_time:
                raise ValueError(
                    "`discount` weakens the prior of later times, so it needs a variance for each "
                    "time. Set per_time=True, or leave `discount` out."
                )

    def for_data(self, measured: Measured) -> AbstractNoiseLaw:
        values = measured.values
        checked = self.relative and not checks.is_traced(values)
        if checked and (zeros := int(np.sum(np.asarray(values) == 0))):
            raise ValueError(
                f"`noise` is relative, but {zeros} measurement(s) are zero, which no factor on "
                "the output can give. Drop them, give error bars instead, or use Counts()."
            )
        # It reads no variance, and each new closure would have it compiled again.
        law = _learnt_law(self, measured._replace(read_variance=jnp.asarray))
        if checks.is_traced(law) or np.asarray(law.learnt).any():
            return law
        return dataclasses.replace(law, learnt=None)


@quick_jit
def _learnt_law(noise: Noise, measured: Measured) -> GaussianNoise:
    sheet, values, bars = measured.sheet, measured.values, measured.error_bars
    link, typical = IdentityLink(), measured.spread / 200
    if noise.relative:
        link, typical = LogLink.below(values), jnp.full(sheet.groups, _RELATIVE_VARIANCE)
        bars = None if bars is None else bars / values**2
    weights = jnp.asarray(noise.discount) ** jnp.arange(sheet.times if noise.per_time else 1)
    shape = jnp.maximum(weights, 1e-100)[:, None] * noise.shape
    spare = (sheet.observed.sum() - measured.unknowns) / _ENOUGH_SPARE
    level_sd = _LEVEL_SD * jnp.clip(spare, 0.25, 1)
    if noise.rate is not None:
        typical, level_sd = jnp.full(sheet.groups, noise.rate / noise.shape), None
    variance, learnt, scale = typical[None], jnp.ones(sheet.groups, bool), None
    if bars is not None:
        learnt = sheet.total(jnp.isnan(bars)) > 0
        known, scale = _bias_steps(sheet, bars, len(shape))
        variance = jnp.where(learnt[None], variance, known)
        scale = jnp.where(learnt[sheet.group], 1, scale)
    dof = None if noise.dof is None else jnp.asarray(noise.dof)
    return GaussianNoise(link, shape, shape * variance, level_sd, learnt, bars, scale, dof)


class KnownNoise(AbstractNoise):
    """A known noise variance (not a standard deviation).

    Give one number, one for each time, one for each entry of `z`, or a dict by variable; labelled
    variances are matched by label. For `Observations`, a vector has one for each row.
    """

    variance: Any
    per_output = relative = False

    def __init__(self, variance: Any):
        if not (
            is_xarray(variance) or as_table(variance) is not None or checks.holds_tracer(variance)
        ):
            given, variance = variance, as_numpy(variance, "variance").astype(float)
            # NaN may stand where nothing is observed.
            if not np.all(
                np.isnan(variance) & (variance.size > 1) | (0 < variance) & (variance < np.inf)
            ):
                raise ValueError(f"`variance` must be finite and positive, but is {given!r:.60}.")
        self.variance = variance

    def log_density(self, variance: Any) -> Float[Array, ""]:
        """Zero, since a known variance has no prior."""
        return jnp.zeros(())

    def for_data(self, measured: Measured) -> AbstractNoiseLaw:
        sheet, bars, scale = measured.sheet, measured.error_bars, None
        variance = measured.read_variance(self.variance)
        if variance.ndim == 2 or bars is not None:
            if variance.ndim == 1:
                variance = sheet.by_entry(sheet.by_row(jnp.tile(variance[:, None], sheet.groups)))
            bars = variance if bars is None else jnp.where(jnp.isnan(bars), variance, bars)
            bars = jnp.where(sheet.observed, bars, jnp.nan)
            _require_variances(jnp.where(sheet.observed, bars, 1))
            variance, scale = _bias_steps(sheet, bars, sheet.times)
            if not checks.is_traced(bars):  # the fast filter serves where each row has one variance
                shared = sheet.by_entry(sheet.by_row(variance))
                if np.allclose(np.where(sheet.observed, bars / shared, 1), 1, 1e-12, 0):
                    bars = scale = None
        else:
            variance = jnp.tile(variance[:, None], sheet.groups)
            _require_variances(jnp.where(sheet.observed, sheet.by_entry(sheet.by_row(variance)), 1))
            variance = jnp.where(jnp.isnan(variance), jnp.nanmean(variance), variance)
        shape = jnp.ones((len(variance), 1))
        return GaussianNoise(IdentityLink(), shape, variance, None, None, bars, scale, None)


def _require_variances(variances: Array) -> None:
    if not checks.is_traced(variances) and not ((0 < variances) & (variances < np.inf)).all():
        raise ValueError(
            "`noise` must hold a finite and positive variance wherever `z` is observed. Fill it "
            "in, or put NaN in `z` there."
        )


@quick_jit
def _bias_steps(sheet: Sheet, bars: Array, times: int) -> tuple[Array, Array]:
    """Error bars as a variance for each time and group, times the square of each site's scale."""
    given = sheet.observed & ~jnp.isnan(bars)
    bars, given = jnp.where(given, bars, 0), given.astype(float)

    def mean(total: Array, count: Array, otherwise: Any) -> Array:
        return jnp.where(count > 0, total / jnp.maximum(count, 1), otherwise)

    overall = mean(sheet.total(bars), sheet.total(given), 1)
    own = mean(sheet.at_sites(bars).sum(0), sheet.at_sites(given).sum(0), overall[sheet.group])
    own /= overall[sheet.group]
    relative = bars / (own[None] if sheet.site is None else own[sheet.site])
    total, count = (sheet.by_time(sheet.by_group(part), times) for part in (relative, given))
    return mean(total, count, overall[None]), jnp.sqrt(own)
