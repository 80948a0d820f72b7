"""A bias that fades, with a learnt time scale and size."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech.calibration.likelihood.bias import AbstractBias, read_correlation
from jaxmech.calibration.likelihood.layout import ObservationLayout
from jaxmech.calibration.likelihood.noise import Number
from jaxmech.calibration.likelihood.steps import Steps
from jaxmech.kernels import Kernel
from jaxmech.priors import Marginal

LONGEST = 10  # records, which bounds the time scale
TYPICAL_SIZE = 0.4  # the median of the bias' sd over the noise's

# For each group, or for all: the logs of the time scale in steps, and of the ratio.
Fading = Float[Array, "*tried laws 2"]


class Discrepancy(AbstractBias):
    """The bias u_t = phi u_(t-1) + N(0, ratio tau_t^2 U), with phi = exp(-1 / time_scale).

    It is the discrepancy of Kennedy and O'Hagan (2001), as an Ornstein-Uhlenbeck process in time.
    It starts with its stationary variance, or with that of as many steps as the record has if that
    is less. Each variable has its own, and it shrinks to nothing where the simulator is right.

    Args:
        kernel, rho: the correlation U between locations, as for `Bias`.
        time_scale: in the units of the outputs' time axis; in days if that has dates, and in
            stored steps if there is none. By default it is learnt, under a log-uniform prior from
            one step to ten records.
        ratio: the variance of one stored step over the noise's. By default it is learnt, under a
            half-Cauchy prior (Gelman, 2006) on the bias' sd over the noise's.
    """

    kernel: Kernel
    rho: Marginal | None
    time_scale: Number | None
    ratio: Number | None
    modular = exact = False

    def __init__(
        self, kernel: Any = None, rho: Any = None, *, time_scale: Any = None, ratio: Any = None
    ):
        self.kernel, self.rho = read_correlation(kernel, rho)
        self.time_scale, self.ratio = (
            None if value is None else checks.require_positive(value, name)
            for name, value in (("time_scale", time_scale), ("ratio", ratio))
        )

    @property
    def learnt(self) -> tuple[bool, bool]:
        return self.time_scale is None, self.ratio is None

    def fading(self, layout: ObservationLayout, log_scale: Array, log_size: Array) -> Fading:
        """From logs of time scales in steps, and of sds over the noise's. What is given stays."""
        if self.time_scale is not None:
            log_scale = jnp.full_like(log_scale, jnp.log(self.time_scale / layout.step))
        log_ratio = 2 * log_size - jnp.log(_steps_worth(jnp.exp(log_scale), layout))
        if self.ratio is not None:
            log_ratio = jnp.full_like(log_ratio, jnp.log(self.ratio))
        return jnp.stack([log_scale, log_ratio], axis=-1)

    def log_prior(self, fading: Fading, layout: ObservationLayout) -> Float[Array, ""]:
        (log_scale, log_ratio), total = fading.T, jnp.zeros(len(fading))
        if self.ratio is None:
            log_size = (log_ratio + jnp.log(_steps_worth(jnp.exp(log_scale), layout))) / 2
            total -= jnp.log(jnp.cosh(log_size - np.log(TYPICAL_SIZE)))
        if self.time_scale is None:
            allowed = (0 <= log_scale) & (log_scale <= jnp.log(LONGEST * layout.length))
            total = jnp.where(allowed, total, -jnp.inf)
        return total.sum()

    def over(self, gaps: Array, fading: Any) -> Steps:
        scale, ratio = jnp.exp(fading[..., 0]), jnp.exp(fading[..., 1])
        return Steps(ratio * jnp.expm1(-2 * gaps / scale) / jnp.expm1(-2 / scale), -gaps / scale)

    def in_time(self, variance: Array, layout: ObservationLayout, fading: Any) -> Steps:
        fading = jnp.broadcast_to(fading, (layout.groups, 2))
        unit, log_decay = self.over(layout.gaps[:, None], fading[None])
        start = jnp.exp(fading[:, 1]) * _steps_worth(jnp.exp(fading[:, 0]), layout)
        return Steps(layout.by_row(variance) * unit.at[0].set(start), log_decay)


def _steps_worth(scale: Array, layout: ObservationLayout) -> Array:
    """The variance at the start, over that of one step."""
    return jnp.minimum(-1 / jnp.expm1(-2 / scale), layout.length)


def learns_fading(bias: AbstractBias | None) -> bool:
    return isinstance(bias, Discrepancy) and any(bias.learnt)
