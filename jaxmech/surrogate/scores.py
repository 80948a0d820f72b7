"""How good predictions are: RMSE, CRPS, coverage and width; overall, by time and by run."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, betaln
from jaxtyping import Array, Bool, Float, Int

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import positive
from jaxmech.surrogate.prediction import Curve, Prediction, over_student

_TABLE_SIZE, _TABLE_END = 4001, 40.0


class Breakdown(eqx.Module):
    """The four scores along one axis."""

    rmse: Float[Array, " n"]
    crps: Float[Array, " n"]
    coverage: Float[Array, " n"]
    width: Float[Array, " n"]


class Scores(eqx.Module):
    """Scores of every time but a start that all runs share. `by_time` is of times 1..T-1.

    `coverage` and `width` are those of the interval at `level`.
    Coverage counts only the cells that vary between the training runs. `rows` says which row of
    the runs, as they were given, each entry of `by_run` is. A posterior's scores are of one run,
    the later data, and `by_time` has the times at which those have a value.
    """

    rmse: Float[Array, ""]
    crps: Float[Array, ""]
    coverage: Float[Array, ""]
    width: Float[Array, ""]
    by_time: Breakdown
    by_run: Breakdown
    rows: Int[Array, " n"]
    level: float = eqx.field(static=True)
    _variables: dict[str, Any]
    _means: Float[Array, "2"] | None = None  # of a quantity, in the draws and in the runs

    def __getitem__(self, name: str) -> "Scores":
        """The scores of one of a Dataset's variables, in its own units."""
        if name not in self._variables:
            raise KeyError(f"There are no scores of {name!r}, only of {list(self._variables)}.")
        return self._variables[name]

    @checks.printed
    def __repr__(self) -> str:
        if self.rmse.ndim:
            return f"Scores(level={self.level}, batch={self.rmse.shape})"
        if self._variables:
            return "\n".join(f"{name}: {scores!r}" for name, scores in self._variables.items())
        runs = np.asarray(self.by_run.rmse)
        worst = f"worst {runs.max():.3g} in row {self.rows[runs.argmax()]}"
        on, each = f" on {len(runs)} runs", f" (median run {np.median(runs):.3g}, {worst})"
        on, each = (words * (len(runs) > 1) for words in (on, each))
        means = (
            ""
            if self._means is None
            else "; mean {:.3g}, for {:.3g} in the runs".format(*self._means)
        )
        return (
            f"Scores{on}: RMSE {self.rmse:.3g}{each}, CRPS {self.crps:.3g}; "
            f"{self.level:.0%} intervals cover {self.coverage:.1%} at a mean width of "
            f"{self.width:.3g}{means}"
        )


def student_crps(errors: Array, std: Array, dof: Float[Array, ""]) -> Array:
    """The continuous ranked probability score of a Student t with this standard deviation."""
    # The distribution function is too slow to call for every cell, so the score is tabulated.
    z = jnp.linspace(0, _TABLE_END, _TABLE_SIZE)
    inside = betainc(0.5, dof / 2, z**2 / (dof + z**2))
    density = jnp.exp(-betaln(0.5, dof / 2) - (dof + 1) / 2 * jnp.log1p(z**2 / dof)) / dof**0.5
    spread = 2 * dof**0.5 * jnp.exp(betaln(0.5, dof - 0.5) - 2 * betaln(0.5, dof / 2)) / (dof - 1)
    excess = z * (inside - 1) + 2 * density * (dof + z**2) / (dof - 1) - spread
    scale = std * jnp.sqrt(1 - 2 / dof)
    place = jnp.minimum(jnp.abs(errors) / positive(scale) / _TABLE_END, 1) * (_TABLE_SIZE - 1)
    knot = jnp.minimum(place.astype(jnp.int32), _TABLE_SIZE - 2)
    return jnp.abs(errors) + scale * (excess[knot] + (place - knot) * jnp.diff(excess)[knot])


def _curved_crps(truth: Array, prediction: Prediction, curve: Curve) -> Array:
    """The Student t's score, and by quadrature what the curve changes of its quantile losses."""
    mean, std = prediction.mean, prediction.std

    def change(z: Array, level: Array) -> Array:
        misses = truth - curve.quantile(mean, z), truth - mean - z * std
        bent, straight = (2 * miss * (level - (miss < 0)) for miss in misses)
        return bent - straight

    straight = student_crps(truth - mean, std, prediction.dof)
    return jnp.maximum(straight + over_student(change, prediction.dof), 0)


def score(
    truth: Float[Array, "M T *space"],
    prediction: Prediction,
    varying: Bool[Array, "T S"],
    rows: Int[Array | np.ndarray, " M"],
    level: Any,
) -> Scores:
    """Score a prediction of the runs in these `rows`, skipping NaN."""
    labels, space = prediction.labels, truth.shape[2:]
    mean, std = prediction.mean.reshape(truth.shape), prediction.std.reshape(truth.shape)
    plain = Prediction(mean, std, prediction.dof, None, prediction._curve)  # labels would recompile
    scores = _score(truth, plain, plain.interval(level), varying, jnp.asarray(rows), float(level))
    if labels is None or not labels.variables:
        return scores
    variables = {}
    for name, part in labels.parts(space).items():
        own = part.of(truth, space)
        varies = varying[: own.shape[1], part.cells.ravel()]
        variables[name] = score(own, prediction[name], varies, rows, level)
    return dataclasses.replace(scores, _variables=variables)


def of_draws(
    truth: np.ndarray, draws: np.ndarray, time: np.ndarray, variables: dict, level: float
) -> Scores:
    """Score draws of some values, each at a numbered time. `variables` has a mask for each name."""
    draws, count = np.sort(draws, axis=0), len(draws)
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    # Half the mean gap between two different draws, from their order.
    spread = (2 * np.arange(count) - count + 1) @ draws / (count * (count - 1))
    crps, covered = np.abs(draws - truth).mean(axis=0) - spread, (low <= truth) & (truth <= high)
    terms = (truth - draws.mean(axis=0)) ** 2, crps, covered, high - low

    def over(chosen: Any, index: np.ndarray) -> list[Array]:
        index = np.unique(index[chosen], return_inverse=True)[1]
        squares, *rest = (np.bincount(index, term[chosen]) / np.bincount(index) for term in terms)
        return [jnp.asarray(part) for part in (np.sqrt(squares), *rest)]

    def scored(chosen: Any, parts: dict) -> Scores:
        whole = over(chosen, 0 * time)
        rmse, crps, coverage, width = (part[0] for part in whole)
        by_time, by_run, rows = Breakdown(*over(chosen, time)), Breakdown(*whole), jnp.zeros(1, int)
        return Scores(rmse, crps, coverage, width, by_time, by_run, rows, float(level), parts)

    return scored(
        slice(None), {name: scored(own, {}) for name, own in variables.items() if own.any()}
    )


@quick_jit
def _score(
    truth: Array, prediction: Prediction, ends: tuple, varying: Array, rows: Array, level: float
) -> Scores:
    errors = truth - prediction.mean
    if prediction._curve is None:
        crps = student_crps(errors, prediction.std, prediction.dof)
    else:
        crps = _curved_crps(truth, prediction, prediction._curve)
    parts = errors, crps, ends[1] - ends[0], (truth < ends[0]) | (truth > ends[1])
    errors, crps, widths, missed = (p.reshape(*truth.shape[:2], -1) for p in parts)
    first = int(len(varying) > 1)
    seen = jnp.isfinite(errors) & (varying | (np.arange(len(varying)) >= first)[:, None])[None]
    counted = seen & varying[None]
    squares, crps, widths, missed, seen, counted = (
        jnp.sum(part, axis=2, dtype=float, where=seen)
        for part in (errors**2, crps, widths, counted & missed, seen, counted)
    )

    def over(axis: int | None) -> tuple[Array, Array, Array, Array]:
        cells = jnp.maximum(seen.sum(axis), 1)
        coverage = 1 - missed.sum(axis) / jnp.maximum(counted.sum(axis), 1)
        return (
            jnp.sqrt(squares.sum(axis) / cells),
            crps.sum(axis) / cells,
            coverage,
            widths.sum(axis) / cells,
        )

    by_time = Breakdown(*(own[first:] for own in over(0)))
    return Scores(*over(None), by_time, Breakdown(*over(1)), rows, level, {})
