"""Ordinary differential equations as simulators, solved by diffrax."""

from collections.abc import Callable
from typing import Any, ClassVar, get_origin

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech.data.arrays import as_float_array, not_finite, on_host
from jaxmech.priors import Prior
from jaxmech.simulators.base import Simulator
from jaxmech.simulators.derivatives import differentiable


def _whole_state(t: Array, state: Any, x: Array) -> Array:
    return jnp.stack(state) if isinstance(state, tuple) else state


def _as_state(value: Any, name: str) -> Any:
    """A list or tuple of numbers is a vector; a dict or tuple of fields keeps its structure."""
    if isinstance(value, dict):
        return {label: as_float_array(part, name) for label, part in value.items()}
    if isinstance(value, tuple) and any(getattr(part, "ndim", 0) for part in value):
        return tuple(as_float_array(part, name) for part in value)
    return as_float_array(value, name)


def _as_jumps(value: Any, name: str) -> Float[Array, " n"]:
    jumps = as_float_array(value, name).ravel()
    if checks.found(not_finite(jumps)):
        raise ValueError(f"`{name}` must hold finite times, but is {value}.")
    return jumps


def _innermost(solver: Any) -> Any:
    return (
        _innermost(solver.solver) if isinstance(solver, diffrax.AbstractWrappedSolver) else solver
    )


class _Halved(diffrax.HalfSolver):
    """diffrax 0.7 takes a HalfSolver for the Runge-Kutta method inside it, and asks for this."""

    scan_kind: ClassVar[str] = "lax"


def _for_forward_mode(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    if not (type(solver) is diffrax.HalfSolver and hasattr(solver.solver, "scan_kind")):
        return solver
    return _Halved(
        eqx.tree_at(lambda s: s.scan_kind, solver.solver, "lax", is_leaf=lambda v: v is None)
    )


def _terms(slope: Callable, solver: diffrax.AbstractSolver) -> Any:
    """A solver that splits the equation, such as KenCarp4, takes all of it as the stiff part."""
    term = diffrax.ODETerm(slope)
    if get_origin(_innermost(solver).term_structure) is not diffrax.MultiTerm:
        return term
    nothing = diffrax.ODETerm(lambda t, state, _: jax.tree.map(jnp.zeros_like, state))
    return diffrax.MultiTerm(nothing, term)


class ODE(Simulator):
    """Your own differential equation, d state / dt = vector_field(t, state, x), as a simulator.

    No step crosses a stored time. A pulse that is briefer than the gap between two of them can
    still be missed, unless its ends are in `jumps` or it outlasts `max_step`.

    Under a `forcing` with a row for each stored time, the equation is vector_field(t, state, x, u),
    where u is the row of the last stored time: it holds until the next one.

    Args:
        vector_field: a JAX function of the time, the state and the input vector.
        start: the state at `times[0]` (an array, or a tuple or dict of arrays), or a function of
            the input vector that gives it.
        times: the increasing times at which the state is stored.
        observe: a function `(t, state, x)` that gives what is stored; by default the whole state.
        prior: names the inputs, so that frames and dicts are matched by name.
        solver: an adaptive diffrax solver. For a stiff system, pass `diffrax.Kvaerno5()`.
        rtol, atol: the solver's relative and absolute tolerances.
        max_steps: a run fails, and is all NaN, if it needs more steps than this beyond those that
            the stored times, `jumps` and `max_step` force.
        jumps: times at which the vector field jumps, or a function of the inputs that gives them.
        max_step: the longest step that the solver may take.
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
    # Left out of the printed form, by which a folder finds the runs of format version 1.
    jumps: Any = eqx.field(repr=False)
    max_step: Float[Array, ""] | None = eqx.field(repr=False)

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
        jumps: Any = None,
        max_step: Any = None,
    ):
        with jax.ensure_compile_time_eval():  # under jit too, constants set the limit on steps
            times = as_float_array(times, "times")
            max_step = None if max_step is None else as_float_array(max_step, "max_step")
        if times.ndim != 1 or times.size < 2:
            raise ValueError(
                f"`times` must list at least two times, but has shape {times.shape}. For 20 unit "
                "steps, pass numpy.arange(21)."
            )
        if checks.found((jnp.diff(times) <= 0).any() | not_finite(times).any()):
            raise ValueError("`times` must be finite and increase. Sort them and drop repeats.")
        if not (solver is None or isinstance(solver, diffrax.AbstractAdaptiveSolver)):
            raise ValueError(
                f"`solver` must estimate its own error, which {type(solver).__name__} does not. "
                "Pass an adaptive one, such as diffrax.Tsit5() or diffrax.Kvaerno5()."
            )
        if (
            solver is not None
            and get_origin(_innermost(solver).term_structure) is diffrax.MultiTerm
        ):
            if not isinstance(solver, diffrax.AbstractImplicitSolver):
                raise ValueError(
                    f"`solver` is {type(solver).__name__}, which needs an equation of several "
                    "terms. Pass diffrax.Tsit5(), or diffrax.Kvaerno5() for a stiff system."
                )
        self.vector_field, self.times, self.prior = vector_field, times, prior
        self.start = start if callable(start) else _as_state(start, "start")
        self.observe = _whole_state if observe is None else observe
        self.solver = diffrax.Tsit5() if solver is None else solver
        self.rtol, self.atol = as_float_array(rtol, "rtol"), as_float_array(atol, "atol")
        self.max_steps = checks.require_count(max_steps, "max_steps")
        self.jumps = jumps if jumps is None or callable(jumps) else _as_jumps(jumps, "jumps")
        self.max_step = max_step
        if max_step is not None and (max_step.ndim or checks.found(~(on_host(max_step) > 0))):
            raise ValueError(f"`max_step` must be one positive number, but is {max_step}.")
        if max_step is not None and not checks.holds_tracer((max_step, times)):
            self.max_steps += int(np.ptp(np.asarray(times)) / np.asarray(max_step))

    def run(self, x: Float[Array, " d"], forcing: Array | None = None) -> Float[Array, "..."]:
        if forcing is not None and len(forcing) != len(self.times):
            raise ValueError(
                f"`forcing` has {len(forcing)} times, but the ODE stores {len(self.times)}. Give "
                "(times, channels), with a row for each stored time."
            )
        return differentiable((self, x, forcing), function=ODE._solve)

    def _solve(self, x: Float[Array, " d"], forcing: Array | None) -> Float[Array, "..."]:
        start = _as_state(self.start(x), "start(x)") if callable(self.start) else self.start
        if isinstance(start, dict) and self.observe is _whole_state:
            raise ValueError("`start` is a dict, so `observe` must say which array to store.")
        shapes = jax.tree.map(jnp.shape, start)

        origin = self.times[0]  # float32 cannot take small steps from a time such as 1900

        def slope(t: Any, state: Any, _: Any) -> Any:
            held = () if forcing is None else (forcing[jnp.sum(times[1:-1] <= t)],)
            rates = self.vector_field(origin + t, state, x, *held)
            rates = _as_state(rates, "vector_field(t, state, x)")
            if jax.tree.map(jnp.shape, rates) != shapes:
                raise ValueError(
                    f"`vector_field` returns shape {jax.tree.map(jnp.shape, rates)}, but `start` "
                    f"has shape {shapes}. Return one rate for each part of the state."
                )
            return rates

        def observe(t: Any, state: Any) -> Array:
            return as_float_array(self.observe(t, state, x), "observe(t, state, x)")

        times = self.times - origin
        jumps = _as_jumps(self.jumps(x), "jumps(x)") if callable(self.jumps) else self.jumps
        jumps = None if jumps is None or not jumps.size else jax.lax.stop_gradient(jumps - origin)
        steps = jax.lax.stop_gradient(times)
        if forcing is not None and len(times) > 2:
            steps, jumps = None, steps[1:-1] if jumps is None else jnp.append(jumps, steps[1:-1])
        # float32 cannot meet a tolerance that suits float64.
        rtol = jnp.maximum(self.rtol, 10 * jnp.finfo(x.dtype).eps)
        controller = diffrax.PIDController(rtol=rtol, atol=self.atol, dtmax=self.max_step)
        solution = diffrax.diffeqsolve(
            _terms(slope, self.solver),
            _for_forward_mode(self.solver),
            *(times[0], times[-1], None, start),
            saveat=diffrax.SaveAt(ts=times, fn=lambda t, state, _: observe(origin + t, state)),
            stepsize_controller=diffrax.ClipStepSizeController(controller, steps, jumps),
            adjoint=diffrax.ForwardMode(),
            max_steps=self.max_steps + len(times) + (0 if jumps is None else 2 * len(jumps)),
            throw=False,
        )
        assert solution.ys is not None
        return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.nan)
