"""A rate law: a polynomial vector field, learnt through its own integration over each step."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks, linalg
from jaxmech.compiling import quick_jit
from jaxmech.emulator.dynamics import base
from jaxmech.emulator.kriging import Kriging, spread_subset
from jaxmech.emulator.scaling import column_scale
from jaxmech.emulator.warp import exprel

_MOST_OUTPUTS = 5
_MOST_COEFFICIENTS = 700
_MOST_TRANSITIONS = 1200
_ITERATIONS = 60
_MARGIN = 1.0
_LARGEST_EXPONENT = 8.0


def _powers(outputs: int, degree: int) -> list[tuple[int, ...]]:
    """Each monomial up to `degree`, as the outputs that it multiplies."""
    choose = itertools.combinations_with_replacement
    return [term for order in range(degree + 1) for term in choose(range(outputs), order)]


class LawTrend(base.Trend):
    """A learnt rate law, on outputs scaled to zero mean and unit spread."""

    coefficients: Float[Array, "affine terms k"]
    curvature: Float[Array, " k"]
    start: base.Start
    bounds: Float[Array, "2 k"]
    origin: Float[Array, " k"]
    scale: Float[Array, " k"]
    columns: Array
    kriging: Kriging
    degree: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    times: int = eqx.field(static=True)

    def affine(self, x: Float[Array, "M d"]) -> Float[Array, "M affine"]:
        """One and the centred inputs: every coefficient of the field is linear in these."""
        position = 2 * self.kriging.warp.position(x) - 1
        return jnp.concatenate([jnp.ones((len(x), 1)), position], axis=1)

    def step(self, field: Float[Array, "terms k"], curvature: Array, state: Array) -> Array:
        """The state one time later, by classical Runge-Kutta."""
        terms, h = _powers(len(state), self.degree), 1 / self.substeps
        padded = np.array([term + (len(state),) * (self.degree - len(term)) for term in terms])

        def rate(z: Array) -> Array:
            z = jnp.clip(z, self.bounds[0], self.bounds[1])
            amounts = z * exprel(jnp.minimum(curvature * z, _LARGEST_EXPONENT))
            factors = jnp.append(amounts, 1.0)[padded]
            monomials = factors[:, 0]
            for order in range(1, self.degree):
                monomials = monomials * factors[:, order]
            return jnp.sum(monomials[:, None] * field, axis=0)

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

    def run(self, coefficients: Array, curvature: Array, affine: Array, start: Array) -> Array:
        field = jnp.tensordot(affine, coefficients, axes=1)
        states = base.roll_out(
            lambda lags, _: self.step(field, curvature, lags[0]), start, self.bounds, self.times
        )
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
        per_output = len(_powers(outputs, self.degree)) * (inputs + 1)
        if per_output * outputs > _MOST_COEFFICIENTS:
            return f"it would have more than {_MOST_COEFFICIENTS} coefficients"
        if runs * (times - 1) < 2 * per_output:
            return f"it needs at least {2 * per_output} transitions"
        return None

    def learn(
        self, x: Float[Array, "N d"], y: Float[Array, "N T S"], tuned: base.Trend | None = None
    ) -> tuple[LawTrend, Float[Array, "n T S"]]:
        assert tuned is None or isinstance(tuned, LawTrend)
        return _learn(self, x, y, base.start_kriging(x, y, tuned and tuned.start), tuned)


def _blank(settings: RateLaw, x: Array, y: Array, start: Kriging) -> LawTrend:
    outputs = y.shape[2]
    terms = len(_powers(outputs, settings.degree))
    return LawTrend(
        jnp.zeros((x.shape[1] + 1, terms, outputs)),
        jnp.zeros(outputs),
        base.Start(start, y[:, 0]),
        jnp.zeros((2, outputs)),
        y.mean(axis=(0, 1)),
        column_scale(y),
        jnp.arange(outputs),
        base.plain_kriging(x),
        settings.degree,
        settings.substeps,
        y.shape[1],
    )


@quick_jit
def _learn(
    settings: RateLaw, x: Array, y: Array, start: Kriging, tuned: LawTrend | None
) -> tuple[LawTrend, Array]:
    runs, times, outputs = y.shape
    law = _blank(settings, x, y, start) if tuned is None else tuned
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

        def one(affine: Array, state: Array) -> tuple[Array, Array]:
            field = jnp.tensordot(affine, coefficients, axes=1)
            twice = lambda field, curvature: (law.step(field, curvature, state),) * 2  # noqa: E731
            (by_field, by_curve), ahead = jax.jacfwd(twice, (0, 1), has_aux=True)(field, curvature)
            by_coefficient = affine[None, :, None] * by_field.reshape(outputs, 1, -1)
            return ahead, jnp.concatenate([by_coefficient.reshape(outputs, -1), by_curve], axis=1)

        ahead, regressors = jax.vmap(one)(affine, before)
        return after - ahead, regressors

    flat = jnp.concatenate([law.coefficients.ravel(), law.curvature])
    flat, errors, regressors = _gauss_newton(linearise, flat)
    law = eqx.tree_at(lambda law: (law.coefficients, law.curvature), law, unpack(flat))

    def without(judged: Array) -> tuple[Array, Array]:
        kept = jnp.repeat(jnp.asarray(run) != judged, outputs)
        return unpack(flat + _newton_step(regressors * kept[:, None], errors, 1e-9))

    judged = base.judged_runs(runs)
    others = jax.lax.map(without, jnp.asarray(judged))
    return law, jax.vmap(law.run)(*others, law.affine(x)[judged], law.start.left_out())


def _newton_step(regressors: Array, errors: Array, damping: Array | float) -> Array:
    information = linalg.inner(regressors, regressors)
    ridge = damping * (
        linalg.diagonal(information) + 1e-3 * jnp.trace(information) / len(information)
    )
    factor = jax.scipy.linalg.cho_factor(linalg.plus(information, ridge + 1e-300))
    return jax.scipy.linalg.cho_solve(factor, errors @ regressors)


def _gauss_newton(linearise, flat: Array) -> tuple[Array, Array, Array]:
    """Levenberg-Marquardt under a Cauchy loss, which a few violent transitions cannot derail."""

    def turn(carry: tuple) -> tuple:
        count, flat, step, damping, squares, errors, regressors, _ = carry
        new_errors, new_regressors = linearise(flat + step)
        new_squares = jnp.sum(new_errors**2, axis=1)
        typical = 9 * jnp.median(jnp.where(count == 0, new_squares, squares)) + 1e-20
        gain = jnp.mean(jnp.log((typical + squares) / (typical + new_squares)))
        accepted = (gain > 0) & jnp.isfinite(new_regressors).all()
        weights = (1 + new_squares / typical) ** -0.5
        new_errors = (new_errors * weights[:, None]).ravel()
        new_regressors = (new_regressors * weights[:, None, None]).reshape(len(new_errors), -1)
        flat, squares, errors, regressors = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            (flat + step, new_squares, new_errors, new_regressors),
            (flat, squares, errors, regressors),
        )
        damping = jnp.clip(damping * jnp.where(accepted, 0.25, 6.0), 1e-12, 1e6)
        step = _newton_step(regressors, errors, damping)
        settled = accepted & (gain < 1e-3)
        return count + 1, flat, step, damping, squares, errors, regressors, settled

    errors, regressors = jax.eval_shape(linearise, flat)
    carry = (
        jnp.int32(0),
        flat,
        jnp.zeros_like(flat),
        jnp.asarray(0.1),
        jnp.full(len(errors), jnp.inf),
        jnp.zeros(errors.size),
        jnp.zeros((errors.size, len(flat))),
        jnp.asarray(False),
    )
    _, flat, _, _, _, errors, regressors, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < _ITERATIONS) & ~carry[-1], turn, carry
    )
    return flat, errors, regressors
