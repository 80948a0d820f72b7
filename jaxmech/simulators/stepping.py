"""The built-in simulators' solves: Tsit5 under diffrax's controller, without `diffeqsolve`.

That function checks its times through a host callback, which keeps a program out of JAX's
compilation cache and ties an accelerator to the host. This loop suits only smooth, autonomous
equations, since it may step over a stored time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech.simulators.derivatives import differentiable

_MOST_STEPS = 16_384


class _Position(NamedTuple):
    t: Any
    t_next: Any  # where the next step will try to end
    state: Any
    solver_state: Any
    controller_state: Any
    steps: Any
    t_before: Any  # the last step began here, and `dense` interpolates across it
    dense: Any


def integrate(
    rates: Callable,
    observe: Callable,
    start: Any,
    x: Float[Array, " d"],
    steps: int,
    tolerance: float,
) -> Float[Array, "T ..."]:
    """`observe(state)` at times 0 to `steps`, under `rates(state, x)`; NaN if the solve fails."""

    def solve(start: Any, x: Array) -> Array:
        rtol = max(tolerance, 10 * float(jnp.finfo(x.dtype).eps))
        controller = diffrax.PIDController(rtol=rtol, atol=tolerance)
        term = diffrax.ODETerm(lambda t, state, _: rates(state, x))
        return _integrate(term, observe, start, jnp.arange(steps + 1.0), controller)

    return differentiable((start, x), function=solve)


def _integrate(
    term: diffrax.ODETerm,
    observe: Callable,
    start: Any,
    times: Float[Array, " T"],
    controller: diffrax.PIDController,
) -> Float[Array, "T ..."]:
    method = diffrax.Tsit5(scan_kind="lax")  # a stage loop that allows forward mode
    order, t0, end = method.error_order(term), times[0], times[-1]
    assert order is not None

    def attempt(at: _Position) -> _Position:
        t_next = jnp.minimum(at.t_next, end)
        state, error, dense, solver_state, _ = method.step(
            term, at.t, t_next, at.state, None, at.solver_state, False
        )
        error = jax.tree.map(lambda e: jnp.where(jnp.isnan(e), jnp.inf, e), error)
        keep, _, proposed, _, controller_state, _ = controller.adapt_step_size(
            at.t, t_next, at.state, state, None, error, order, at.controller_state
        )
        t, state, solver_state = jax.tree.map(
            lambda new, old: jnp.where(keep, new, old),
            (t_next, state, solver_state),
            (at.t, at.state, at.solver_state),
        )
        steps = at.steps + 1
        return _Position(t, proposed, state, solver_state, controller_state, steps, at.t, dense)

    def advance(at: _Position, t: Array) -> tuple[_Position, Array]:
        # A step that is refused does not move, so the last one before `t` was always kept.
        at = jax.lax.while_loop(
            lambda at: (at.t < t) & (at.steps < _MOST_STEPS) & (at.t_next > at.t), attempt, at
        )
        state = method.interpolation_cls(t0=at.t_before, t1=at.t, **at.dense).evaluate(t)
        return at, observe(state)

    t_next, controller_state = controller.init(term, t0, end, start, None, None, method.func, order)
    solver_state = method.init(term, t0, t_next, start, None)
    first = _Position(t0, t_next, start, solver_state, controller_state, 0, t0, None)
    dense = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, first).dense)
    last, stored = jax.lax.scan(advance, first._replace(dense=dense), times[1:])
    return jnp.where(last.t >= end, jnp.concatenate([observe(start)[None], stored]), jnp.nan)
