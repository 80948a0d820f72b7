"""The forward filter."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics import linalg
from jaxmech._numerics.platforms import precise_jit
from jaxmech.dlm.columns import Columns, Known
from jaxmech.dlm.gains import Gain, cheaper_gain
from jaxmech.dlm.model import Model, Steps, as_matrices, require_same_steps, simplified
from jaxmech.dlm.steps import Matrices, Step, step_shape


class Filtered(eqx.Module):
    """The posterior at the last step, and what the backward passes need of the earlier ones.

    Theta_T is MN(`mean`, `row_cov`, Sigma), Sigma follows `columns`, and `log_evidence` is
    log p(Y_1..T). Under `jit`, the per-step `gains` and `innovations` are stored only if used.
    """

    log_evidence: Float[Array, ""]
    mean: Float[Array, "p S"]
    row_cov: Float[Array, "p p"]
    columns: Columns
    gains: Gain
    innovations: Float[Array, "T N S"]
    model: Model
    Y: Matrices


def filter(model: Model, Y: Any) -> Filtered:
    """Condition a model on data Y of shape (T, N, S).

    A row of Y that is all NaN is missing at that step, and the same row of F is ignored. Outside
    `jit`, data or covariances that cannot be filtered raise an error; inside, they give NaN.
    """
    Y = as_matrices(Y, "Y", (step_shape(model.F)[0], model.columns.size))
    count = require_same_steps(F=model.F, G=model.G, V=model.V, W=model.W, Y=Y)
    model = simplified(model)
    _require_room(model, Y, count)
    filtered = Filtered(*_filter(model, Y), model, Y)
    _require_success(filtered)
    return filtered


@checks.on_values
def _require_room(model: Model, Y: Matrices, count: int) -> None:
    """Only an eager call stores every step, whatever is read afterwards."""
    rows, size = step_shape(model.F)
    numbers = count * rows * (size + model.columns.size + min(rows, 2 * size)) + 3 * size**2
    remedy = "Call it under jax.jit and return only what you need, or use fewer regressors."
    checks.require_memory(8 * numbers, "dlm.filter", remedy)


def advance(step: Step, gain: Gain, mean: Array, data: Array) -> tuple[Array, Array]:
    """The filtered mean after a step, and its innovation, for any data with these gains."""
    prior = linalg.times(step.G, mean)
    innovation = gain.innovate(data - step.F @ prior)
    return prior + gain.shift(innovation), innovation


def replay(step: Step, gain: Gain, mean: Array, cov: Array) -> tuple[Array, Array]:
    """The filtered moments after a step, rebuilt from its gain and the moments before it."""
    prior = step.evolve(cov)
    # A stored gain does not correct rounding errors in `cov`, and a G that expands would grow them.
    cov = (gain if step.G is None else cheaper_gain(step, prior)).posterior(prior)
    return advance(step, gain, mean, step.Y)[0], cov


@precise_jit
def _filter(model: Model, Y: Matrices) -> tuple[Array, Array, Array, Columns, Gain, Array]:
    steps = Steps(model, Y)
    columns = steps.model.columns

    def forward(carry: tuple, i: Array) -> tuple:
        mean, cov, scatter, rows, log_det = carry
        step = steps.at(i)
        prior = step.evolve(cov)
        gain = cheaper_gain(step, prior)
        mean, innovation = advance(step, gain, mean, step.Y)
        scatter += gain.scatter(step, innovation, columns)
        rows += jnp.sum(step.observed)
        carry = mean, gain.posterior(prior), scatter, rows, log_det + gain.log_det
        return carry, (gain, innovation)

    nothing = jnp.zeros((1, columns.size), steps.dtype)
    start = steps.m0, steps.M0, columns.scatter(nothing, nothing), 0, nothing[0, 0]
    (mean, cov, scatter, rows, log_det), stacks = jax.lax.scan(forward, start, steps.indices)
    rows = jnp.asarray(rows, steps.dtype)
    log_evidence = columns.log_marginal(scatter, rows) - columns.size * log_det / 2
    return log_evidence, mean, linalg.symmetrize(cov), columns.update(scatter, rows), *stacks


def scatter_by_part(model: Model, Y: Matrices, part: Array, count: int) -> tuple[Array, Array]:
    """The innovations' scatter matrix and the count of rows, for the steps in each `part`."""
    steps, size = Steps(model, Y), model.columns.size
    whole = Known(jnp.eye(size, dtype=steps.dtype))

    def forward(carry: tuple, i: Array) -> tuple:
        mean, cov, scatter, rows = carry
        step, own = steps.at(i), part[i].astype(int)
        prior = step.evolve(cov)
        gain = cheaper_gain(step, prior)
        mean, innovation = advance(step, gain, mean, step.Y)
        scatter = scatter.at[own].add(gain.scatter(step, innovation, whole))
        return (mean, gain.posterior(prior), scatter, rows.at[own].add(step.rows)), None

    sums = jnp.zeros((count, size, size), steps.dtype), jnp.zeros(count, steps.dtype)
    return jax.lax.scan(forward, (steps.m0, steps.M0, *sums), steps.indices)[0][2:]


@precise_jit
def _bad_rows(model: Model, Y: Matrices) -> tuple[Array, Array]:
    steps = Steps(model, Y)

    def look(i: Array) -> tuple[Array, Array]:
        step = steps.at(i)
        return ~jnp.isfinite(step.Y).all(axis=1), ~jnp.isfinite(step.F).all(axis=1)

    return jax.lax.map(look, steps.indices)


@checks.on_values
def _require_success(filtered: Filtered) -> None:
    if jnp.isfinite(filtered.log_evidence):
        return
    bad_data, bad_regressors = _bad_rows(filtered.model, filtered.Y)
    if bad_data.any():
        i, row = jnp.argwhere(bad_data)[0]
        raise ValueError(
            f"Row {row} of `Y[{i}]` is partly NaN or holds inf. The columns share one filter, so "
            "only whole rows can be missing: set the whole row to NaN, or fill it in."
        )
    if bad_regressors.any():
        i, row = jnp.argwhere(bad_regressors)[0]
        raise ValueError(
            f"Row {row} of `F[{i}]` holds NaN or inf, but that row of `Y` is observed. Fill it "
            "in, or set the row of `Y` to NaN to leave it out."
        )
    failed = ~jnp.isfinite(filtered.gains.log_det)
    if failed.any():
        raise ValueError(
            f"The forecast covariance F A F' + V is not positive definite at step "
            f"{jnp.argmax(failed)} (counted from 0) in {filtered.mean.dtype}. Check that `V` and "
            "`W` are covariances there; if they are, `V` is too small beside F A F': add to its "
            "diagonal, make `M0` smaller, rescale `F`, or use float64."
        )
    raise ValueError(
        f"The sum of squares of `Y` overflows or swamps the prior of `columns` in "
        f"{filtered.mean.dtype}. Rescale `Y`, or make that prior's scale larger."
    )
