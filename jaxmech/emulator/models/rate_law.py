"""A rate law: a polynomial vector field, learnt through its own integration over each step."""

import functools
import itertools
import math
import operator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import loop_jit
from jaxmech._numerics.platforms import by_platform, map_each
from jaxmech._numerics.units import column_scale
from jaxmech.emulator.models import base
from jaxmech.emulator.models.gauss_newton import best_fit, newton_step
from jaxmech.gp.kriging import AbstractKriging, Kriging
from jaxmech.gp.tuning import Tuner
from jaxmech.gp.warp import exprel

_MOST_OUTPUTS = 5
_MOST_COEFFICIENTS = 700
_MOST_TRANSITIONS = 500
_MARGIN = 1.0
_MOST_UNROLLED = 72  # coefficients times substeps; more would take long to compile
_LARGEST_EXPONENT = 8.0


def monomials_of(outputs: int, degree: int) -> list[tuple[int, ...]]:
    """Each monomial up to `degree`, as the outputs that it multiplies."""
    choose = itertools.combinations_with_replacement
    return [term for order in range(degree + 1) for term in choose(range(outputs), order)]


def _amount(z: Array, curvature: Array) -> Array:
    return z * exprel(jnp.minimum(curvature * z, _LARGEST_EXPONENT))


class LawTrend(base.Trend):
    """A learnt rate law, on outputs scaled to zero mean and unit spread."""

    kriging: Kriging
    coefficients: Float[Array, "affine terms k"]
    curvature: Float[Array, " k"]
    start: base.Start
    bounds: Float[Array, "2 k"]
    origin: Float[Array, " k"]
    scale: Float[Array, " k"]
    columns: Array
    degree: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    times: int = eqx.field(static=True)

    def affine(self, x: Float[Array, "M d"]) -> Float[Array, "M affine"]:
        """One and the centred inputs: every coefficient of the field is linear in these."""
        position = 2 * self.kriging.warp.position(x) - 1
        return jnp.concatenate([jnp.ones((len(x), 1)), position], axis=1)

    def step(
        self,
        field: Float[Array, "terms k *batch"],
        curvature: Float[Array, "k *batch"],
        state: Float[Array, "k *batch"],
    ) -> Float[Array, "k *batch"]:
        """The state one time later, by classical Runge-Kutta."""
        terms, h = monomials_of(len(state), self.degree), 1 / self.substeps
        rows = list(zip(terms, jnp.unstack(field), strict=True))
        low, high = jnp.expand_dims(self.bounds, range(2, state.ndim + 1))

        def rate(z: Array) -> Array:
            amounts = jnp.split(_amount(jnp.clip(z, low, high), curvature), len(z))
            # Term by term: a CPU is several times slower to gather the factors and reduce.
            parts = (math.prod(amounts[i] for i in term) * row for term, row in rows)
            return functools.reduce(operator.add, parts)

        def stage(carry: tuple[Array, Array, Array], weights: Array) -> tuple[tuple, None]:
            # The four stages share one loop body, which compiles four times faster.
            z, total, probe = carry
            ahead, share, last = weights
            slope = h * rate(probe)
            total = total + share * slope
            z = jnp.where(last > 0, z + total, z)
            return (z, total * (1 - last), z + ahead * slope), None

        tableau = [[0.5, 1 / 6, 0], [0.5, 1 / 3, 0], [1, 1 / 3, 0], [0, 1 / 6, 1]]
        stages = jnp.asarray(tableau * self.substeps)
        return jax.lax.scan(stage, (state, jnp.zeros_like(state), state), stages)[0][0]

    def fused_step(self, field: Float[Array, "terms k"], curvature: Array, state: Array) -> Array:
        """The same in scalars, of which XLA makes one GPU kernel where `step` has dozens."""
        terms, h, outputs = monomials_of(len(state), self.degree), 1 / self.substeps, len(state)

        def rate(z: list[Array], slope: list[Any], ahead: float) -> list[Any]:
            z = [jnp.clip(z[i] + ahead * slope[i], *self.bounds[:, i]) for i in range(outputs)]
            amounts = list(map(_amount, z, curvature))
            monomials = [math.prod(amounts[i] for i in term) for term in terms]
            return [h * sum(map(operator.mul, monomials, own)) for own in field.T]

        def substep(z: list[Array], _: None) -> tuple[list[Array], None]:
            slopes = [rate(z, [0] * outputs, 0.0)]
            for ahead in 0.5, 0.5, 1.0:
                slopes.append(rate(z, slopes[-1], ahead))
            each = zip(z, *slopes, strict=True)
            return [own + (a + 2 * b + 2 * c + d) / 6 for own, a, b, c, d in each], None

        unroll = max(_MOST_UNROLLED // field.size, 1)
        return jnp.stack(jax.lax.scan(substep, list(state), None, self.substeps, unroll=unroll)[0])

    def run(self, coefficients: Array, curvature: Array, affine: Array, start: Array) -> Array:
        field = jnp.tensordot(affine, coefficients, axes=1)
        forms: dict = {"cpu": self.step, "default": self.fused_step}
        advance = lambda lags, _: by_platform(field, curvature, lags[0], **forms)
        states = base.roll_out(advance, start, self.bounds, self.times)
        return (states * self.scale[None] + self.origin[None])[:, self.columns]

    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        run = jax.vmap(self.run, in_axes=(None, None, 0, 0))
        return run(self.coefficients, self.curvature, self.affine(x), self.start(x))

    def select(self, columns: np.ndarray) -> "LawTrend":
        return eqx.tree_at(lambda trend: trend.columns, self, self.columns[columns])


class RateLaw(base.Dynamics):
    """Learn a differential equation for a few outputs that make up the simulator's whole state.

    Each rate is a polynomial of the given `degree` in the outputs, with coefficients linear in the
    inputs. Each output first passes through a learnt curve from linear to exponential, so outputs
    on a log scale do as well. One time is integrated in `substeps` Runge-Kutta steps.
    """

    takes_any_scale: ClassVar[bool] = False  # it learns a curve of its own for each output
    degree: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    def __init__(self, degree: int = 2, *, substeps: int = 12):
        self.degree = checks.require_count(degree, "degree")
        self.substeps = checks.require_count(substeps, "substeps")

    def __repr__(self) -> str:
        return f"RateLaw({self.degree})"

    def obstacle(self, runs: int, times: int, outputs: int, inputs: int) -> str | None:
        if outputs > _MOST_OUTPUTS:
            return f"it takes at most {_MOST_OUTPUTS} outputs"
        per_output = len(monomials_of(outputs, self.degree)) * (inputs + 1)
        if per_output * outputs > _MOST_COEFFICIENTS:
            return f"it would have more than {_MOST_COEFFICIENTS} coefficients"
        if runs * (times - 1) < 2 * per_output:
            return f"it needs at least {2 * per_output} transitions"
        return None

    def learn(
        self,
        tuner: Tuner,
        y: Float[Array, "N T S"],
        tuned: base.Trend | None = None,
        varying_start: bool = True,
    ) -> tuple[LawTrend, Float[Array, "n T S"]]:
        assert tuned is None or isinstance(tuned, LawTrend)
        start = base.start_kriging(tuner, y, tuned and tuned.start, varying_start)
        return _learn(self, tuner, y, start, tuned)


def _blank(settings: RateLaw, tuner: Tuner, y: Array, start: AbstractKriging) -> LawTrend:
    outputs = y.shape[2]
    terms = len(monomials_of(outputs, settings.degree))
    return LawTrend(
        tuner.plain(),
        jnp.zeros((tuner.x.shape[1] + 1, terms, outputs)),
        jnp.zeros(outputs),
        base.Start(start, y[:, 0]),
        jnp.zeros((2, outputs)),
        y.mean(axis=(0, 1)),
        column_scale(y),
        jnp.arange(outputs),
        settings.degree,
        settings.substeps,
        y.shape[1],
    )


def _starts(law: LawTrend, tuned: bool) -> tuple[Array, Array]:
    """Parameters to search from, and which of them move in each search's first stage.

    Curvature and high powers can stand in for each other, which traps a search that frees both at
    once. So one search begins as a linear law of natural logarithms, and one as a plain polynomial.
    """
    outputs, shape = len(law.curvature), law.coefficients.shape
    if tuned:
        start = jnp.concatenate([law.coefficients.ravel(), law.curvature])
        return start[None], jnp.ones((1, len(start)), bool)
    linear = np.broadcast_to((np.arange(shape[1]) <= outputs)[:, None], shape).ravel()
    free = [np.append(linear, [True] * outputs), np.append(linear | True, [False] * outputs)]
    starts = jnp.zeros((2, len(free[0]))).at[0, -outputs:].set(jnp.clip(law.scale, 0.3, 3.0))
    return starts, jnp.asarray(np.stack(free))


@loop_jit
def _learn(
    settings: RateLaw, tuner: Tuner, y: Array, start: AbstractKriging, tuned: LawTrend | None
) -> tuple[LawTrend, Array]:
    (runs, times, outputs), x = y.shape, tuner.x
    law = _blank(settings, tuner, y, start) if tuned is None else tuned
    states = (y - law.origin[None, None]) / law.scale[None, None]
    law = eqx.tree_at(
        lambda law: (law.start, law.bounds, law.kriging),
        law,
        (
            base.Start(start, states[:, 0]),
            base.state_bounds(states, _MARGIN),
            law.kriging.moved_to(x),
        ),
    )
    run, step = np.divmod(spread_subset(runs * (times - 1), _MOST_TRANSITIONS), times - 1)
    affine, before, after = law.affine(x)[run], states[run, step], states[run, step + 1]

    def unpack(flat: Array) -> tuple[Array, Array]:
        return flat[:-outputs].reshape(law.coefficients.shape), flat[-outputs:]

    def linearise(flat: Array) -> tuple[Array, Array]:
        """The one-step errors, and the sensitivities that are their regressors."""
        coefficients, curvature = unpack(flat)
        # The transitions go last, since a CPU is slow to sum along a short last axis.
        fields = jnp.einsum("na,atk->tkn", affine, coefficients)
        curvatures = jnp.broadcast_to(curvature[:, None], before.T.shape)
        ahead, back = jax.vjp(functools.partial(law.step, state=before.T), fields, curvatures)
        seeds = jnp.broadcast_to(jnp.eye(outputs)[:, :, None], (outputs, *ahead.shape))
        by_field, by_curve = (jnp.moveaxis(own, -1, 0) for own in jax.vmap(back)(seeds))
        by_coefficient = affine[:, None, :, None] * by_field.reshape(len(run), outputs, 1, -1)
        by_coefficient = by_coefficient.reshape(len(run), outputs, -1)
        return after - ahead.T, jnp.concatenate([by_coefficient, by_curve], axis=2)

    starts, free_first = _starts(law, tuned is not None)
    flat, errors, regressors = best_fit(linearise, starts, free_first)
    law = eqx.tree_at(lambda law: (law.coefficients, law.curvature), law, unpack(flat))

    def without(held_out: Array) -> tuple[Array, Array]:
        kept = jnp.repeat(jnp.asarray(run) != held_out, outputs)
        return unpack(flat + newton_step(regressors * kept[:, None], errors, 1e-9))

    held_out = tuner.folds.held_out
    others = map_each(without, held_out)
    return law, jax.vmap(law.run)(*others, law.affine(x)[held_out], law.start.left_out(tuner.folds))
