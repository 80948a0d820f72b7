"""Drives a diffrax solver and step-size controller from one stored time to the next.

`diffrax.diffeqsolve` checks its times through a host callback, which keeps a program out of JAX's
compilation cache and ties an accelerator to the host. Its solvers are free of callbacks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float


class _Position(NamedTuple):
    t: Any
    t_next: Any  # where the next step will try to end
    state: Any
    solver_state: Any
    controller_state: Any
    steps: Any
    t_before: Any  # the last step began here, and `dense` interpolates across it
    dense: Any


def _prepared(solver: diffrax.AbstractSolver, controller: diffrax.PIDController) -> Any:
    if isinstance(solver, diffrax.AbstractRungeKutta):  # a stage loop that allows forward mode
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda v: v is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        solver = eqx.tree_at(
            lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
            solver,
            (controller.rtol, controller.atol, controller.norm),
        )
    return solver


def integrate(
    slope: Callable,
    observe: Callable,
    start: Any,
    times: Float[Array, " T"],
    solver: diffrax.AbstractSolver,
    controller: diffrax.PIDController,
    max_steps: int,
) -> Float[Array, "T ..."]:
    """`observe(t, state)` at each time; all NaN if the end is not reached in `max_steps`."""
    term, method = (
        diffrax.ODETerm(lambda t, state, _: slope(t, state)),
        _prepared(solver, controller),
    )
    order, t0, end = method.error_order(term), times[0], times[-1]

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
            lambda at: (at.t < t) & (at.steps < max_steps) & (at.t_next > at.t), attempt, at
        )
        state = method.interpolation_cls(t0=at.t_before, t1=at.t, **at.dense).evaluate(t)
        return at, observe(t, state)

    t_next, controller_state = controller.init(term, t0, end, start, None, None, method.func, order)
    solver_state = method.init(term, t0, t_next, start, None)
    first = _Position(t0, t_next, start, solver_state, controller_state, 0, t0, None)
    dense = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, first).dense)
    last, stored = jax.lax.scan(advance, first._replace(dense=dense), times[1:])
    return jnp.where(last.t >= end, jnp.concatenate([observe(t0, start)[None], stored]), jnp.nan)


@eqx.filter_custom_jvp
def differentiable(arguments: Any, *, function: Callable) -> Array:
    """`function(*arguments)`, whose loops of unknown length now allow reverse mode too."""
    return function(*arguments)


@differentiable.def_jvp
def _through_jacobian(primals: tuple, tangents: tuple, *, function: Callable) -> tuple:
    # A simulator has few inputs, so its whole Jacobian is cheap, and JAX can transpose a product.
    (arguments,), (tangent,) = primals, tangents
    moves = jax.tree.map(lambda _, t: t is not None, arguments, tangent)
    moving, fixed = eqx.partition(arguments, moves)
    flat, unravel = ravel_pytree(moving)

    def value_twice(flat: Array) -> tuple[Array, Array]:
        value = function(*eqx.combine(unravel(flat), fixed))
        return value, value

    jacobian, value = jax.jacfwd(value_twice, has_aux=True)(flat)
    return value, jacobian @ ravel_pytree(tangent)[0]
