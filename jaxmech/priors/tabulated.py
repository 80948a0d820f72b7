"""Any continuous SciPy distribution as a prior, by a table of its quantiles."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxmech.data.arrays import as_float_array
from jaxmech.priors.marginals import Marginal

# Standard normal variates. Beyond them lies 1e-15 of the mass.
KNOTS = np.linspace(-8, 8, 2049)
_STEP = KNOTS[1] - KNOTS[0]


def _hermite(values: Array, slopes: Array, w: Array) -> Array:
    """The cubic through values and slopes at the knots, held at its ends."""
    place = (jnp.clip(w, KNOTS[0], KNOTS[-1]) - KNOTS[0]) / _STEP
    k = jnp.clip(jnp.floor(place).astype(int), 0, len(KNOTS) - 2)
    t, rise = place - k, values[k + 1] - values[k]
    first, last = _STEP * slopes[k] - rise, _STEP * slopes[k + 1] - rise
    return values[k] + t * (rise + (1 - t) * ((1 - t) * first - t * last))


def name_of(law: Any) -> str:
    """A SciPy distribution with its parameters."""
    settings = [*map("{:g}".format, getattr(law, "args", ()))]
    settings += [f"{name}={value:g}" for name, value in getattr(law, "kwds", {}).items()]
    family = getattr(law, "dist", None)
    return type(law).__name__ if family is None else f"{family.name}({', '.join(settings)})"


class Tabulated(Marginal):
    """Quantiles at standard normal knots, with their slopes, so that it traces and saves."""

    quantiles: Float[Array, " knots"]
    slopes: Float[Array, " knots"]
    log_slopes: Float[Array, " knots"]  # uncapped; a cap on `slopes` keeps the cubic rising
    ends: Float[Array, " 2"]
    name: str = eqx.field(static=True)

    @classmethod
    def of(cls, law: Any, argument: str) -> "Tabulated | None":
        """None unless `law` has a density and quantiles, in either of SciPy's styles."""
        lower, upper = (
            getattr(law, a, getattr(law, b, None)) for a, b in [("ppf", "icdf"), ("isf", "iccdf")]
        )
        unfrozen = isinstance(law, scipy.stats.rv_continuous) and law.numargs
        if lower is None or upper is None or unfrozen or not hasattr(law, "logpdf"):
            return None
        tails = scipy.stats.norm.cdf(-np.abs(KNOTS))
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            if np.ndim(middle := lower(0.5)) or not np.isfinite(middle):
                raise ValueError(
                    f"The prior of `{argument}` has the median {middle}. Give it valid parameters, "
                    "one number each."
                )
            x = np.concatenate([lower(tails[KNOTS <= 0]), upper(tails[KNOTS > 0])])
            log_slopes = scipy.stats.norm.logpdf(KNOTS) - law.logpdf(x)
        if not np.isfinite(log_slopes).any():
            return None
        # Far in a tail SciPy may give up, or round to the end of the support.
        x, log_slopes = (
            np.interp(KNOTS, KNOTS[np.isfinite(v)], v[np.isfinite(v)]) for v in (x, log_slopes)
        )
        return cls.through(x, log_slopes, law.support(), name_of(law))

    @classmethod
    def through(cls, x: np.ndarray, log_slopes: np.ndarray, ends: Any, name: str) -> "Tabulated":
        x = np.maximum.accumulate(x)
        secants = np.pad(np.diff(x), 1, "edge") / _STEP
        slopes = np.minimum(np.exp(log_slopes), 3 * np.minimum(secants[:-1], secants[1:]))
        return cls(*(jnp.asarray(part, float) for part in (x, slopes, log_slopes, ends)), name=name)

    @property
    def _ends(self) -> tuple[Any, Any]:
        return self.ends[0], self.ends[1]

    def from_normal(self, w: Any) -> Float[Array, "..."]:
        return _hermite(self.quantiles, self.slopes, as_float_array(w, "w"))

    def to_normal(self, x: Any) -> Float[Array, "..."]:
        return _to_normal(self, as_float_array(x, "x"))

    def log_density(self, x: Any) -> Float[Array, "..."]:
        x = as_float_array(x, "x")
        w = self.to_normal(x)
        log_slope = _hermite(self.log_slopes, jnp.asarray(jnp.gradient(self.log_slopes)) / _STEP, w)
        inside = (self.ends[0] <= x) & (x <= self.ends[1])
        return jnp.where(inside, jax.scipy.stats.norm.logpdf(w) - log_slope, -jnp.inf)

    def __repr__(self) -> str:
        return self.name


@jax.jit
def _to_normal(law: Tabulated, x: Array) -> Array:
    k = jnp.clip(jnp.searchsorted(law.quantiles, x) - 1, 0, len(KNOTS) - 2)
    rise, low = law.quantiles[k + 1] - law.quantiles[k], KNOTS[0] + _STEP * k
    secant, w = jnp.where(rise > 0, rise, 1) / _STEP, low
    for _ in range(5):  # within a step the cubic is so nearly straight that each gains two digits
        w = jnp.clip(w + (x - law.from_normal(w)) / secant, low, low + _STEP)
    return w
