"""Ordinary differential equations as simulators, solved by diffrax."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech.checks import is_traced, require_count
from jaxmech.data.arrays import as_float_array
from jaxmech.priors import Prior
from jaxmech.simulators.base import Simulator
from jaxmech.simulators.stepping import differentiable, integrate


def _whole_state(t: Array, state: Any, x: Array) -> Array:
    return jnp.stack(state) if isinstance(state, tuple) else state


def _as_state(value: Any, name: str) -> Any:
    """A list or tuple of numbers is a vector; a dict or tuple of fields keeps its structure."""
    if isinstance(value, dict):
        return {label: as_float_array(part, name) for label, part in value.items()}
    if isinstance(value, tuple) and any(getattr(part, "ndim", 0) for part in value):
        return tuple(as_float_array(part, name) for part in value)
    return as_float_array(value, name)


class ODE(Simulator):
    """Your own differential equation, d state / dt = vector_field(t, state, x), as a simulator.

    Args:
        vector_field: a JAX function of the time, the state and the input vector.
        start: the state at `times[0]` (an array, or a tuple or dict of arrays), or a function of
            the input vector that gives it.
        times: the increasing times at which the state is stored.
        observe: a function `(t, state, x)` that gives what is stored; by default the whole state.
        prior: names the inputs, so that frames and dicts are matched by name.
        solver: an adaptive diffrax solver. For a stiff system, pass `diffrax.Kvaerno5()`.
        rtol, atol: the solver's relative and absolute tolerances.
        max_steps: a run that needs more steps fails, and is all NaN.
    """

    vector_field: Callable
    start: Any
    times: Float[Array, " T"]
    observe: Callable
    prior: Prior | None
    solver: diffrax.AbstractSolver
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        vector_field: Callable,
        start: Any,
        times: Any,
        *,
        observe: Callable | None = None,
        prior: Prior | None = None,
        solver: diffrax.AbstractSolver | None = None,
        rtol: Any = 1e-8,
        atol: Any = 1e-8,
        max_steps: int = 16_384,
    ):
        times = as_float_array(times, "times")
        if times.ndim != 1 or times.size < 2:
            raise ValueError(
                f"`times` must list at least two times, but has shape {times.shape}. For 20 unit "
                "steps, pass numpy.arange(21)."
            )
        if not is_traced(times) and not ((jnp.diff(times) > 0).all() and jnp.isfinite(times).all()):
            raise ValueError("`times` must be finite and increase. Sort them and drop repeats.")
        if not (solver is None or isinstance(solver, diffrax.AbstractAdaptiveSolver)):
            raise ValueError(
                f"`solver` must estimate its own error, which {type(solver).__name__} does not. "
                "Pass an adaptive one, such as diffrax.Tsit5() or diffrax.Kvaerno5()."
            )
        self.vector_field, self.times, self.prior = vector_field, times, prior
        self.start = start if callable(start) else _as_state(start, "start")
        self.observe = _whole_state if observe is None else observe
        self.solver = diffrax.Tsit5() if solver is None else solver
        self.rtol, self.atol = as_float_array(rtol, "rtol"), as_float_array(atol, "atol")
        self.max_steps = require_count(max_steps, "max_steps")

    def run(self, x: Float[Array, " d"]) -> Float[Array, "..."]:
        return differentiable((self, x), function=ODE._solve)

    def _solve(self, x: Float[Array, " d"]) -> Float[Array, "..."]:
        start = _as_state(self.start(x), "start(x)") if callable(self.start) else self.start
        if isinstance(start, dict) and self.observe is _whole_state:
            raise ValueError("`start` is a dict, so `observe` must say which array to store.")
        shapes = jax.tree.map(jnp.shape, start)

        def slope(t: Any, state: Any) -> Any:
            rates = _as_state(self.vector_field(t, state, x), "vector_field(t, state, x)")
            if jax.tree.map(jnp.shape, rates) != shapes:
                raise ValueError(
                    f"`vector_field` returns shape {jax.tree.map(jnp.shape, rates)}, but `start` "
                    f"has shape {shapes}. Return one rate for each part of the state."
                )
            return rates

        def observe(t: Any, state: Any) -> Array:
            return as_float_array(self.observe(t, state, x), "observe(t, state, x)")

        # float32 cannot meet a tolerance that suits float64.
        rtol = jnp.maximum(self.rtol, 10 * jnp.finfo(x.dtype).eps)
        controller = diffrax.PIDController(rtol=rtol, atol=self.atol)
        return integrate(slope, observe, start, self.times, self.solver, controller, self.max_steps)
