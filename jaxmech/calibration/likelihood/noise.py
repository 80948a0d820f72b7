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
from jaxmech._numerics import linalg
from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.likelihood.gaussian_noise import GaussianNoise
from jaxmech.calibration.likelihood.layout import ObservationLayout, counts_by_time
from jaxmech.calibration.likelihood.links import IdentityLink, LogLink
from jaxmech.calibration.likelihood.noise_law import AbstractNoiseLaw, Measured
from jaxmech.checks import require_positive
from jaxmech.data.arrays import as_float_array, as_numpy
from jaxmech.data.tables import as_table, is_xarray

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

Number = Float[Array | np.ndarray, ""]

_LEVEL_SD = 4.0  # of the logarithm of a variance
_ENOUGH_SPARE = 6  # measurements beyond the number of inputs; fewer say little of the noise
_RELATIVE_VARIANCE = 0.01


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
        self.dof = None if dof is None else require_positive(dof, "dof")
        self.shape = require_positive(shape, "shape")
        self.rate = None if rate is None else require_positive(rate, "rate")
        self.per_time = bool(per_time)
        self.discount = require_positive(discount, "discount")
        if isinstance(self.discount, np.ndarray) and self.discount != 1:
            if self.discount > 1:
                raise ValueError(f"`discount` must be in (0, 1], but is {discount}.")
            if not per_time:
                raise ValueError(
                    "`discount` weakens the prior of later times, so it needs a variance for each "
                    "time. Set per_time=True, or leave `discount` out."
                )

    def for_data(self, measured: Measured) -> AbstractNoiseLaw:
        # It reads no variance, and each new closure would have it compiled again.
        return _learnt_law(
            self, measured._replace(read_variance=jnp.asarray, read_covariance=jnp.asarray)
        )


@quick_jit
def _learnt_law(noise: Noise, measured: Measured) -> GaussianNoise:
    layout, values, bars = measured.layout, measured.values, measured.error_bars
    link, typical = IdentityLink(), measured.spread / 200
    if noise.relative:
        link, typical = LogLink.below(values), jnp.full(layout.groups, _RELATIVE_VARIANCE)
        bars = None if bars is None else bars / values**2
    weights = jnp.asarray(noise.discount) ** jnp.arange(layout.times if noise.per_time else 1)
    shape = jnp.maximum(weights, 1e-100)[:, None] * noise.shape
    spare = (layout.observed.sum() - measured.unknowns) / _ENOUGH_SPARE
    level_sd = _LEVEL_SD * jnp.clip(spare, 0.25, 1)
    if noise.rate is not None:
        typical, level_sd = jnp.full(layout.groups, noise.rate / noise.shape), None
    variance, learnt, scale = typical[None], jnp.ones(layout.groups, bool), None
    if bars is not None:
        learnt = layout.total(jnp.isnan(bars)) > 0
        known, scale = _bias_steps(layout, bars, len(shape))
        variance = jnp.where(learnt[None], variance, known)
        scale = jnp.where(learnt[layout.group], 1, scale)
    dof = None if noise.dof is None else jnp.asarray(noise.dof)
    return GaussianNoise(link, shape, shape * variance, level_sd, learnt, bars, scale, dof)


class KnownNoise(AbstractNoise):
    """A known noise variance (not a standard deviation), or a known covariance.

    Give one number, one for each time, one for each entry of `z`, or a dict by variable; labelled
    variances are matched by label. For `Observations`, a vector has one for each row.

    `covariance` is a matrix over the measurements in their order, with a grid's flattened. It has
    either a row for each entry of `z`, or one for each that is not NaN.
    """

    variance: Any
    covariance: Float[Array | np.ndarray, "n n"] | None = None
    per_output = relative = False

    def __init__(self, variance: Any = None, *, covariance: Any = None):
        if (variance is None) == (covariance is None):
            raise TypeError("KnownNoise takes a `variance` or a `covariance`. Give one of them.")
        if covariance is not None:
            covariance = _numbers(covariance, "covariance")
            if covariance.ndim != 2:
                raise ValueError(
                    f"`covariance` must be a matrix, but has shape {covariance.shape}."
                )
            checks.require_positive_definite(covariance, "covariance")
        elif not is_xarray(variance) and as_table(variance) is None:
            message = f"`variance` must be finite and positive, but is {variance!r:.60}."
            variance = _numbers(variance, "variance")
            # NaN may stand where nothing is observed.
            absent = (variance != variance) & (variance.size > 1)
            checks.refuse(~(absent | (0 < variance) & (variance < np.inf)), message)
        self.variance, self.covariance = variance, covariance

    def log_density(self, variance: Any) -> Float[Array, ""]:
        """Zero, since a known variance has no prior."""
        return jnp.zeros(())

    def for_data(self, measured: Measured) -> AbstractNoiseLaw:
        layout, bars = measured.layout, measured.error_bars
        if self.covariance is None:
            return _known_law(layout, measured.read_variance(self.variance), bars)
        if bars is not None:
            raise ValueError("`noise` has a `covariance`, so `z` needs no `sd`. Drop that column.")
        return _correlated_law(layout, measured.read_covariance(jnp.asarray(self.covariance)))


def _numbers(value: Any, name: str) -> Any:
    """They stay in NumPy if they can, so that they can be given before float64 is on."""
    in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    return (as_float_array if in_jax else as_numpy)(value, name).astype(float)


@quick_jit
def _correlated_law(layout: ObservationLayout, covariance: Array) -> GaussianNoise:
    seen, variances = layout.observed.ravel(), jnp.diag(covariance).reshape(layout.observed.shape)
    root = linalg.cholesky(jnp.where(jnp.outer(seen, seen), covariance, jnp.eye(len(seen))))
    return dataclasses.replace(_known_law(layout, variances, None), root=root)


@quick_jit
def _known_law(layout: ObservationLayout, given: Array, bars: Array | None) -> GaussianNoise:
    """From variances that are `given` for each time, or for each entry."""
    variance, scale = given, None
    if given.ndim == 1:
        variance = jnp.tile(given[:, None], layout.groups)
        given = layout.by_entry(layout.by_row(variance))
    if bars is None and variance is not given:
        # A time with no measurement may lack a variance, but its bias still takes a step.
        unseen = counts_by_time(layout, len(variance)).sum(axis=1, keepdims=True) == 0
        variance = jnp.where(jnp.isnan(variance) & unseen, jnp.nanmean(variance), variance)
    else:
        given = given if bars is None else jnp.where(jnp.isnan(bars), given, bars)
        bars = jnp.where(layout.observed, given, jnp.nan)
        variance, scale = _bias_steps(layout, bars, layout.times)
    shape = jnp.ones((len(variance), 1))
    return GaussianNoise(IdentityLink(), shape, variance, None, None, bars, scale, None)


def _bias_steps(layout: ObservationLayout, bars: Array, times: int) -> tuple[Array, Array]:
    """Error bars as a variance for each time and group, times the square of each site's scale."""
    given = layout.observed & ~jnp.isnan(bars)
    bars, given = jnp.where(given, bars, 0), given.astype(float)

    def mean(total: Array, count: Array, otherwise: Any) -> Array:
        return jnp.where(count > 0, total / jnp.maximum(count, 1), otherwise)

    overall = mean(layout.total(bars), layout.total(given), 1)
    own = mean(layout.at_sites(bars).sum(0), layout.at_sites(given).sum(0), overall[layout.group])
    own /= overall[layout.group]
    relative = bars / (own[None] if layout.site is None else own[layout.site])
    total, count = (layout.by_time(layout.by_group(part), times) for part in (relative, given))
    return mean(total, count, overall[None]), jnp.sqrt(own)
