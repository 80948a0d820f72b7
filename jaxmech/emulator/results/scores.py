"""How good predictions are: RMSE, CRPS, coverage and width; overall, by time and by run."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, betaln
from jaxtyping import Array, Bool, Float

from jaxmech import checks
from jaxmech.emulator.error.model import half_width
from jaxmech.emulator.scaling import positive

_TABLE_SIZE, _TABLE_END = 4001, 40.0


class Breakdown(eqx.Module):
    """The four scores along one axis."""

    rmse: Float[Array, " n"]
    crps: Float[Array, " n"]
    coverage: Float[Array, " n"]
    width: Float[Array, " n"]


class Scores(eqx.Module):
    """Scores over times 1..T-1. `coverage` and `width` are those of the interval at `level`.

    Coverage counts only the cells that vary between the training runs.
    """

    rmse: Float[Array, ""]
    crps: Float[Array, ""]
    coverage: Float[Array, ""]
    width: Float[Array, ""]
    by_time: Breakdown
    by_run: Breakdown
    level: float = eqx.field(static=True)

    def __repr__(self) -> str:
        if checks.is_traced(self) or self.rmse.ndim:
            return f"Scores(level={self.level}, batch={self.rmse.shape})"
        runs = np.asarray(self.by_run.rmse)
        return (
            f"Scores on {len(runs)} runs: RMSE {self.rmse:.3g} (median run {np.median(runs):.3g}, "
            f"worst {runs.max():.3g}), CRPS {self.crps:.3g}; {self.level:.0%} intervals cover "
            f"{self.coverage:.1%} at a mean width of {self.width:.3g}"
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


def score(
    errors: Float[Array, "M T S"],
    std: Float[Array, "M T S"],
    dof: Float[Array, ""],
    lively: Bool[Array, "T S"],
    level: Any,
) -> Scores:
    """Score errors against their predicted spread, skipping NaN."""
    return _score(errors, std, dof, lively, half_width(level, dof), float(level))


@eqx.filter_jit
def _score(
    errors: Array, std: Array, dof: Array, lively: Array, half: Array, level: float
) -> Scores:
    errors, std = errors[:, 1:], std[:, 1:]
    seen = jnp.isfinite(errors)
    counted = seen & lively[None, 1:]
    errors, std = jnp.where(seen, errors, 0), jnp.where(seen, std, 0)
    squares, crps, widths, missed, seen, counted = (
        jnp.sum(part, axis=2, dtype=float)
        for part in (
            errors**2,
            student_crps(errors, std, dof),
            2 * half * std,
            counted & (jnp.abs(errors) > half * std),
            seen,
            counted,
        )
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

    return Scores(*over(None), Breakdown(*over(0)), Breakdown(*over(1)), level)
