"""The variance of the field data's noise: learnt under an inverse-gamma prior, or known."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks

Number = Float[Array | np.ndarray, ""]

# A discounted prior can have so heavy a tail that a draw overflows where nothing is observed.
_LARGEST_MULTIPLE = 1e12
_TRIES = 10
GAMMA_NORMALS = 2 * _TRIES + 1


def positive(value: Any, name: str, *, ndim: int = 0, zero: bool = False) -> Array | np.ndarray:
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
    if number.ndim > ndim:
        allowed = "one number, or one for each time" if ndim else "one number"
        raise ValueError(f"`{name}` must be {allowed}, but has shape {number.shape}.")
    return number


def gamma(normals: Float[Array, "n g"], shape: Float[Array, " n"]) -> Float[Array, " n"]:
    """Gamma variates by Marsaglia and Tsang's method, each from `GAMMA_NORMALS` normal ones.

    `jax.random.gamma` takes a third of the chains' compile time. Each of the ten tries here passes
    over 95% of the time, so all fail less than once in 1e13.
    """
    log_uniforms = jnp.log(jax.lax.erfc(normals[:, _TRIES:] / 2**0.5) / 2)
    x, small = normals[:, :_TRIES], shape < 1
    d = (shape + small)[:, None] - 1 / 3
    cube = jnp.maximum(1 + x / jnp.sqrt(9 * d), 0.0) ** 3
    passes = log_uniforms[:, 1:] < x**2 / 2 + d * (1 - cube + jnp.log(cube))
    first = jnp.argmax(passes, axis=1, keepdims=True)
    draws = jnp.take_along_axis(d * cube, first, axis=1)[:, 0]
    return draws * jnp.exp(small * log_uniforms[:, 0] / shape)


class AbstractNoise(eqx.Module):
    """How tau^2 is modelled. A `variance` holds one value for each time, or one for all."""

    @abc.abstractmethod
    def for_data(self, times: int, spread: Float[Array, ""]) -> "AbstractNoise":
        """This model with its defaults filled in, for data whose variance is `spread`."""

    @abc.abstractmethod
    def pooled(self, times: int) -> tuple[Float[Array, " n"], Float[Array, ""]]:
        """A typical variance, and the k for which a common factor on it is about IG(k, k)."""

    @abc.abstractmethod
    def log_density(self, variance: Float[Array, " n"]) -> Float[Array, ""]:
        """The prior density of log(variance), up to a constant."""

    @abc.abstractmethod
    def draw(
        self, normals: Float[Array, "T g"], counts: Float[Array, " T"], squares: Float[Array, " T"]
    ) -> Float[Array, " n"]:
        """The variance, given how many normal terms each time has and their sum of squares."""

    @property
    @abc.abstractmethod
    def is_one_unknown(self) -> bool:
        """Whether a single variance is learnt for all times."""


class Noise(AbstractNoise):
    """A noise variance to be learnt: tau_t^2 ~ InverseGamma(b^t shape, b^t rate).

    Args:
        shape: the prior's shape, n_0 in the paper.
        rate: its rate d_0, in squared output units. By default `shape / 200` times the variance of
            the field data, which puts the noise near a tenth of their standard deviation.
        per_time: one variance for each time t = 0, 1, ..., as in the paper, or one for all times.
        discount: b, in (0, 1]. Below 1, the prior grows vaguer with time.
    """

    shape: Number
    rate: Number | None
    per_time: bool = eqx.field(static=True)
    discount: Number

    def __init__(
        self, shape: Any = 2.0, rate: Any = None, *, per_time: bool = True, discount: Any = 1.0
    ):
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

    def _prior(self, times: int) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        assert self.rate is not None
        weights = jnp.asarray(self.discount) ** jnp.arange(times if self.per_time else 1)
        weights = jnp.maximum(weights, 1e-100)
        return weights * self.shape, weights * self.rate

    def for_data(self, times: int, spread: Float[Array, ""]) -> "AbstractNoise":
        rate = spread * self.shape / 200 if self.rate is None else self.rate
        return eqx.tree_at(lambda noise: noise.rate, self, rate, is_leaf=lambda v: v is None)

    def pooled(self, times: int) -> tuple[Float[Array, " n"], Float[Array, ""]]:
        shape, rate = self._prior(times)
        return rate / shape, shape.sum()

    def log_density(self, variance: Float[Array, " n"]) -> Float[Array, ""]:
        shape, rate = self._prior(len(variance))
        return -jnp.sum(shape * jnp.log(variance) + rate / variance)

    def draw(
        self, normals: Float[Array, "T g"], counts: Float[Array, " T"], squares: Float[Array, " T"]
    ) -> Float[Array, " n"]:
        shape, rate = self._prior(len(counts))
        if not self.per_time:
            counts, squares = counts.sum(keepdims=True), squares.sum(keepdims=True)
        variance = (rate + squares / 2) / gamma(normals[: len(shape)], shape + counts / 2)
        ceiling = _LARGEST_MULTIPLE * rate / shape
        return jnp.where(shape + counts / 2 < 0.5, jnp.minimum(variance, ceiling), variance)

    @property
    def is_one_unknown(self) -> bool:
        return not self.per_time


class KnownNoise(AbstractNoise):
    """A known noise variance (not a standard deviation): one number, or one for each time."""

    variance: Float[Array | np.ndarray, "*times"]

    def __init__(self, variance: Any):
        self.variance = positive(variance, "variance", ndim=1)

    def for_data(self, times: int, spread: Float[Array, ""]) -> "AbstractNoise":
        if self.variance.size not in (1, times):
            raise ValueError(
                f"`noise` holds {self.variance.size} variances but `z` has {times} times. Give one "
                "variance, or one for each time, the initial state included."
            )
        return self

    def pooled(self, times: int) -> tuple[Float[Array, " n"], Float[Array, ""]]:
        return jnp.atleast_1d(self.variance), jnp.asarray(1e30)

    def log_density(self, variance: Float[Array, " n"]) -> Float[Array, ""]:
        return jnp.zeros(())

    def draw(
        self, normals: Float[Array, "T g"], counts: Float[Array, " T"], squares: Float[Array, " T"]
    ) -> Float[Array, " n"]:
        return jnp.atleast_1d(self.variance)

    @property
    def is_one_unknown(self) -> bool:
        return False
