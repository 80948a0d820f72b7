"""Users' own equations."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmech.simulators import ODE, LotkaVolterra, simulate


def dosed(start, end):
    return lambda t, u, x: x[0] * ((t > start) & (t < end)) - 0.1 * u


def after_dose(t, start, end):
    return 10 * (1 - np.exp(-0.1 * (end - start))) * np.exp(-0.1 * (t - end))


@pytest.mark.parametrize(
    "start, end, settings",
    [(20, 23, {}), (20.4, 20.41, {"jumps": [20.4, 20.41]}), (20.4, 20.43, {"max_step": 0.02})],
)
def test_a_dose_is_not_stepped_over(start, end, settings):
    y = ODE(dosed(start, end), [0.0], np.arange(51.0), **settings)([1.0])
    np.testing.assert_allclose(y[23:, 0], after_dose(np.arange(23, 51), start, end), rtol=1e-4)


def test_float32_solves_at_late_times():
    with jax.enable_x64(False):
        y = ODE(lambda t, u, x: -x[0] * u, [1.0], np.arange(1900, 1911))([0.3])
    np.testing.assert_allclose(y[:, 0], np.exp(-0.3 * np.arange(11)), rtol=1e-4)


STALLS = pytest.mark.xfail(jax.__version_info__ >= (0, 12), reason="it stalls in Diffrax alone too")


@pytest.mark.parametrize(
    "solver", [diffrax.HalfSolver(diffrax.Heun()), pytest.param(diffrax.KenCarp4(), marks=STALLS)]
)
def test_wrapped_and_split_solvers(solver):
    y = ODE(lambda t, u, x: -x[0] * u, [1.0], [0, 1, 2], solver=solver)([0.3])
    np.testing.assert_allclose(y[:, 0], np.exp(-0.3 * np.arange(3)), rtol=1e-5)


def test_jumps_may_follow_the_inputs():
    def rates(t, u, x):
        return jnp.ones(1) * ((t > x[0]) & (t < x[0] + 1e-3))

    y = ODE(rates, [0.0], [0, 5, 10], jumps=lambda x: [x[0], x[0] + 1e-3])([6.3])
    np.testing.assert_allclose(y[:, 0], [0, 0, 1e-3], atol=1e-7)


def test_bad_steps_are_refused():
    with pytest.raises(ValueError, match="`max_step` must be one positive"):
        ODE(dosed(0, 1), [0.0], [0, 1], max_step=0)
    with pytest.raises(ValueError, match="`jumps` must hold finite"):
        ODE(dosed(0, 1), [0.0], [0, 1], jumps=[np.nan])


@pytest.mark.thorough
def test_a_series_drives_an_equation_and_each_run_has_its_own(tmp_path):
    times, rng = np.arange(9.0) / 2 + 1900, np.random.default_rng(0)
    ode = ODE(lambda t, state, x, u: u[0] - u[1] - x[0] * state, 1.0, times)
    x, u = rng.uniform(0.5, 2, (3, 1)), rng.random((3, 9, 2))

    def exact(x, u):
        kept, states = np.exp(-x[0] / 2), [1.0]
        for into, out in u[:-1]:
            states.append(kept * states[-1] + (1 - kept) * (into - out) / x[0])
        return np.array(states)

    expected = np.array(list(map(exact, x, u)))
    np.testing.assert_allclose(simulate(ode, x, forcing=u), expected, atol=1e-7)
    np.testing.assert_allclose(ode(x[1], u[1]), expected[1], atol=1e-7)
    np.testing.assert_array_equal(simulate(exact, x, forcing=u, folder=tmp_path), expected)
    shared = simulate(exact, x, forcing=u[1], folder=tmp_path)
    np.testing.assert_array_equal(shared, [exact(row, u[1]) for row in x])
    with pytest.raises(ValueError, match="has 8 times, but the ODE stores 9"):
        simulate(ode, x, forcing=u[:, 1:])
    with pytest.raises(TypeError, match="takes no `forcing`"):
        simulate(LotkaVolterra(), np.ones((3, 4)), forcing=u)


def test_an_equation_that_is_made_under_jit_may_take_as_many_steps():
    limit = lambda: ODE(dosed(0, 1), [0.0], np.arange(3.0), max_steps=10, max_step=0.125).max_steps
    assert limit() == jax.jit(limit)() == 26
