"""The peaks and troughs of outputs that saturate.

Errors at many times give a draw as many chances to leave a floor or to overshoot a plateau. So each
such output's extremes get a law of their own, a censored regression (Tobin, 1958), and a draw is
cut or raised to meet them. A trough is the peak of minus the output, so arrays have both sides.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech._numerics.units import positive
from jaxmech.emulator.error.validation import Validation
from jaxmech.gp.committee import Committee
from jaxmech.gp.folds import Folds
from jaxmech.gp.tuning import ONE_COLUMN, KernelSettings, Tuner, gram
from jaxmech.kernels import Matern
from jaxmech.surrogate import scales

_KERNELS = 6  # among which the extremes are shared out
_TIED, _PAST = 1e-6, 1e-9  # of an output's range; the second makes a bound exact after rounding
_BLUR, _SMOOTHING, _IMPUTATIONS = 0.1, 1e-3, 300
_CALIBRATIONS, _RIDGE = 60, 0.05
_SIDES = np.array([1.0, -1.0])

Sides = Float[Array, "*runs 2 S"]


def _guess(mean: Float[Array, "M T S"], std: Array) -> tuple[Sides, Sides, Array]:
    """The mean's own extremes, and its sd at the times that are likeliest to hold them."""
    signed = _SIDES[None, :, None, None] * mean[:, None]
    when = jnp.argmax(signed + 2 * std[:, None], axis=2)
    return signed.max(axis=2), jnp.take_along_axis(std, when, axis=1), when


def _censored(mean: Array, sd: Array, edge: Array, side: Array) -> tuple[Array, Array, Array]:
    """Mean, variance and log chance of a normal on that `side` of an `edge`; zero is on it."""
    z = jnp.clip(side * (mean - edge) / sd, -30, 30)
    hazard = jnp.exp(norm.logpdf(z) - norm.logcdf(z))
    return (
        jnp.where(side == 0, edge, mean + side * sd * hazard),
        jnp.abs(side) * sd**2 * (1 - hazard * (z + hazard)),
        jnp.where(side == 0, norm.logpdf(edge, mean, sd), norm.logcdf(z)),
    )


def _terms(centre: Sides, sd: Sides, atoms: Array) -> Float[Array, "*runs 2 S 3"]:
    """A constant, and the nearness to the least and the greatest value that the runs pile on."""
    gaps = centre - atoms[0][None], atoms[1][None] - centre
    near = [1 / (1 + jnp.maximum(gap, 0) / positive(sd)) for gap in gaps]
    return jnp.stack([jnp.ones_like(centre), *near], axis=-1)


class _Law(NamedTuple):
    """How a guess errs, in its own sds: a `shift` along the `_terms`, and a `stretch`."""

    shift: Float[Array, "2 S 3"]
    stretch: Float[Array, "2 S"]
    log_likelihood: Float[Array, "2 S"]

    @classmethod
    def of(
        cls, centre: Sides, sd: Sides, peaks: Sides, side: Sides, atoms: Array, real: Array
    ) -> "_Law":
        """From held-out runs, by the EM algorithm."""
        used, unit = real[:, None, None] & (sd > 0), positive(sd)
        terms, edge = _terms(centre, sd, atoms) * used[..., None], (peaks - centre) / unit
        solver = jnp.linalg.inv(
            jnp.einsum("nasi,nasj->asij", terms, terms) + _RIDGE * jnp.eye(3)[None, None]
        )

        def step(_: Array, law: _Law) -> _Law:
            fitted = jnp.sum(terms * law.shift[None], axis=-1)
            mean, variance, logs = _censored(fitted, law.stretch[None], edge, side)
            squares = jnp.sum((mean - fitted) ** 2 + variance, axis=0, where=used)
            return cls(
                jnp.einsum("asij,nasj,nas->asi", solver, terms, mean),
                jnp.sqrt((squares + 1e-12) / jnp.maximum(used.sum(axis=0) - 1, 1)),
                jnp.sum(logs - (side == 0) * jnp.log(unit), axis=0, where=used),
            )

        first = cls(jnp.zeros(terms.shape[1:]), jnp.ones(sd.shape[1:]), jnp.zeros(sd.shape[1:]))
        law = jax.lax.fori_loop(0, _CALIBRATIONS, step, first)
        # As in any regression, a new run errs more than those that were fitted.
        exact = jnp.maximum(jnp.sum(used & (side == 0), axis=0), 5)
        return law._replace(stretch=law.stretch * jnp.sqrt((exact + 3) / (exact - 3)))

    def moments(self, guess: Any, atoms: Array) -> tuple[Sides, Sides]:
        centre, sd = guess
        shift = jnp.sum(_terms(centre, sd, atoms) * self.shift[None], axis=-1)
        return centre + sd * shift, sd * self.stretch[None]


class Extremes(NamedTuple):
    """Each extreme follows the emulator's own, or kriging of its `latent` values if that is better.

    Those go on beyond the `atoms`, the values that several runs share, as if nothing held them.
    """

    saturating: Bool[Array, " S"]
    atoms: Float[Array, "2 2 S"]
    own: _Law
    kriged: _Law
    kernels: Committee
    shares: Float[Array, "kernels 2 S"]
    latent: Float[Array, "N 2 S"]

    def _kriging(self, weights: Array, variance: Array) -> tuple[Sides, Sides]:
        spread = positive(self.latent.std(axis=0))
        return (
            jnp.einsum("kmn,nas,kas->mas", weights, self.latent, self.shares),
            jnp.einsum("km,kas->mas", jnp.sqrt(variance), self.shares) * spread[None],
        )

    def at(self, x: Float[Array, "M d"]) -> tuple[Sides, Sides]:
        each = jax.vmap(lambda own: (own.weights(x), own.variance(x) + own.nugget))(self.kernels)
        return self._kriging(*each)

    def left_out(self, folds: Folds) -> tuple[Sides, Sides]:
        weights, variance = map_each(lambda own: own.left_out(folds), self.kernels)
        return self._kriging(
            weights, variance + jax.vmap(lambda own: own.nugget)(self.kernels)[:, None]
        )

    def adjusted(self, errors: Array, mean: Array, std: Array, kriging: tuple | None) -> Array:
        """The `errors` of a draw about a `mean`. Its extremes keep the rank that they had."""
        *guess, when = _guess(mean, std)
        centre, sd = self.own.moments(guess, self.atoms)
        if kriging is not None:
            better = (self.kriged.log_likelihood > self.own.log_likelihood)[None]
            pairs = zip(self.kriged.moments(kriging, self.atoms), (centre, sd), strict=True)
            centre, sd = (jnp.where(better, *pair) for pair in pairs)
        scores = _SIDES[None, :, None] * jnp.take_along_axis(errors / positive(std), when, axis=1)
        peaks, path = jnp.clip(centre + sd * scores, *self.atoms[:, None]), mean + errors
        for k, sign in enumerate(_SIDES):
            room = peaks[:, k, None] - sign * path
            # Only the times on this side may move, or they would undo the other extreme.
            middle = (mean.min(axis=1, keepdims=True) + mean.max(axis=1, keepdims=True)) / 2
            reach = std * (sign * (mean - middle) >= 0)
            rise = jnp.min(room / positive(reach), 1, keepdims=True, where=reach > 0, initial=1e6)
            movable = (self.saturating[None] & (guess[1][:, k] > 0))[:, None] & (std > 0)
            # What is cut off a plateau fills its dips, or totals would come out too low.
            dips = jnp.where((room > 0) & (room < 2 * reach), room, 0)
            filled = jnp.maximum(-room, 0).sum(1, keepdims=True) / positive(
                dips.sum(1, keepdims=True)
            )
            raised = jnp.maximum(rise, 0) * reach + jnp.minimum(filled, 1) * dips
            path += sign * movable * jnp.minimum(room, raised)
        return path - mean


def _imputed(tuner: Tuner, peaks: Sides, side: Sides) -> Sides:
    """Censored values as a smooth function would have them, by the EM algorithm."""
    real, kriging = tuner.folds.real, tuner.plain()
    covariance = (kriging.kernel.matrix(kriging.points) + 1) * jnp.outer(real, real)
    smoother = lapack.solve(linalg.plus(covariance, jnp.asarray(_SMOOTHING)), covariance)
    level, blur = peaks.mean(axis=0, keepdims=True), _BLUR * positive(peaks.std(axis=0))[None]

    def step(_: Array, latent: Array) -> Array:
        smooth = level + jnp.tensordot(smoother, latent - level, 1)
        return _censored(smooth, blur, peaks, side)[0]

    return jax.lax.fori_loop(0, _IMPUTATIONS, step, peaks)


@quick_jit
def _prepared(tuner: Tuner, validation: Validation, scale: scales.Scale | None) -> tuple:
    y, real = scales.forward(scale, validation.y), tuner.folds.real
    peaks, span = jnp.stack([y.max(axis=1), -y.min(axis=1)], axis=1), jnp.ptp(y, axis=(0, 1))[None]
    ends = jnp.stack([peaks.min(axis=0), peaks.max(axis=0)])
    on_end = jnp.abs(peaks[None] - ends[:, None]) <= _TIED * span[None, None]
    piled = on_end.sum(axis=1) > 1
    atoms = jnp.where(
        piled, ends - _SIDES[:, None, None] * _PAST * span[None], -_SIDES[:, None, None] * jnp.inf
    )
    atoms = jnp.where(on_end[0].all(axis=0)[None], atoms[1:], atoms)  # one that every run has
    side = jnp.tensordot(-_SIDES, on_end & piled[:, None], 1)
    peaks, side = (own[np.pad(np.arange(len(y)), (0, len(real) - len(y)))] for own in (peaks, side))
    latent = _imputed(tuner, peaks, side)
    varies = (ends[1] - ends[0] > _TIED * span) & validation.saturating[None]  # pyright: ignore
    count = min(_KERNELS, varies.size)
    rank = jnp.cumsum(varies).reshape(varies.shape) - varies
    shares = jax.nn.one_hot(
        jnp.minimum(rank * count // jnp.maximum(varies.sum(), 1), count - 1), count, axis=0
    )
    scaled = varies[None] * latent / positive(latent.std(axis=0))[None]
    return peaks, side, atoms, shares, latent, [gram(scaled * own[None]) for own in shares]


@quick_jit
def _calibrated(
    folds: Folds, validation: Validation, scale: scales.Scale | None, kernels: list, prepared: tuple
) -> Extremes:
    (peaks, side, atoms, shares, latent), runs = prepared, validation.runs
    blank: Any = None
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *kernels)
    assert validation.saturating is not None
    extremes = Extremes(validation.saturating, atoms, blank, blank, stacked, shares, latent)
    guesses = _guess(*validation.moments(scale))[:2], extremes.left_out(folds)
    own, kriged = (
        _Law.of(*guess, peaks[runs], side[runs], atoms, folds.real[runs]) for guess in guesses
    )
    return extremes._replace(own=own, kriged=kriged)


def fit_extremes(x: Array, validation: Validation, scale: scales.Scale | None) -> Extremes:
    """From the runs at the modelled inputs `x`, and the emulator's held-out predictions."""
    assert validation.group is not None
    tuner = Tuner(x, Folds(validation.group, validation.runs), KernelSettings(Matern(), None, True))
    *prepared, products = _prepared(tuner, validation, scale)
    kernels = tuner.committees(products, [ONE_COLUMN._replace(directions=1.0)] * len(products))
    return _calibrated(tuner.folds, validation, scale, kernels, tuple(prepared))
