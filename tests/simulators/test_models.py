import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.integrate import solve_ivp

from bench import reference
from jaxmech.simulators import ODE, LotkaVolterra, NetworkSpread, SIRDiffusion, simulate


def scipy_solve(rates, start, times, method="DOP853"):
    span = (times[0], times[-1])
    return solve_ivp(rates, span, start, method, times, rtol=1e-12, atol=1e-13).y.T


def authors(name):
    try:
        return reference.authors(name)
    except reference.MissingReference as absent:
        pytest.skip(str(absent))


def test_lotka_volterra_is_accurate_far_into_the_priors_tails():
    simulator = LotkaVolterra()
    w = np.array([[0, 0, 0, 0], [4, -4, 4, -4], [-4, 4, -4, 4], [4, 4, -4, 4], [4, -4, -4, -4]])
    for x in np.asarray(simulator.prior.from_normal(w)):
        expected = scipy_solve(
            lambda t, u, x=x: [x[0] - x[1] * np.exp(u[1]), x[3] * np.exp(u[0]) - x[2]],
            np.log([30, 4]),
            np.arange(21),
        )
        np.testing.assert_allclose(simulator(x), expected, rtol=1e-7, atol=1e-7)


def test_a_simulator_takes_one_input_by_position_or_by_name():
    simulator = NetworkSpread()
    np.testing.assert_array_equal(
        simulator({"decay": 0.1, "retention": 0.5}), simulator([0.5, 0.1])
    )
    with pytest.raises(ValueError, match="use simulate"):
        simulator(np.ones((3, 2)))


def test_sir_matches_the_three_equations_in_scipy():
    n, x = 6, np.array([3.1, 0.25, 0.15, 0.08, 0.2])

    def laplacian(u):
        ghosts = 2 * np.pad(u, 1) - np.pad(u, 1, mode="edge")
        return ghosts[2:, 1:-1] + ghosts[:-2, 1:-1] + ghosts[1:-1, 2:] + ghosts[1:-1, :-2] - 4 * u

    def rates(t, state):
        s, i, r = state.reshape(3, n, n)
        new, recovered = x[0] * s * i / 1e4, x[1] * i
        spread = [alpha * laplacian(u) for alpha, u in zip(x[2:], (s, i, r), strict=True)]
        return (np.array([-new, new - recovered, recovered]) + spread).ravel()

    start = np.zeros((3, n, n))
    start[0], start[1, 2, 2], start[1, 0, 0] = 1e4, 1, 500
    infected = scipy_solve(rates, start.ravel(), np.arange(26)).reshape(26, 3, n, n)[:, 1]
    np.testing.assert_allclose(simulate(SIRDiffusion(6, 25), x)[0], np.log1p(infected), atol=2e-4)


def test_sir_matches_the_authors_small_runs():
    runs = authors("sir6")
    np.testing.assert_allclose(simulate(SIRDiffusion(6, 25), runs["x"]), runs["y"], atol=2e-3)


def test_sir_matches_the_authors_large_run():
    run = authors("sir100_run")
    np.testing.assert_allclose(SIRDiffusion()(run["x"])[run["times"]], run["y"], atol=0.02)


def test_network_follows_the_papers_rule_node_by_node():
    retention, decay, simulator = 0.3, 0.2, NetworkSpread()
    neighbours = [np.flatnonzero(row) for row in np.asarray(simulator.adjacency)]
    assert [list(neighbours[node]) for node in (0, 1, 19)] == [[1, 2], [0, 3, 4], [9]]
    inflow = [[10.0] + [0.0] * 19]
    for _ in range(10):
        last = inflow[-1]
        out = [(1 - decay) * (1 - retention) * last[n] / len(neighbours[n]) for n in range(20)]
        inflow.append([retention * last[n] + sum(out[i] for i in neighbours[n]) for n in range(20)])
    np.testing.assert_allclose(simulator([retention, decay]), inflow, rtol=1e-12)


def test_a_sparse_network_with_a_lone_node_conserves_activation_without_decay():
    adjacency = scipy.sparse.csr_array([[0, 2, 0], [1, 0, 0], [0, 0, 0]])
    y = NetworkSpread(adjacency, start=[1, 2, 4], steps=3)([0.4, 0])
    np.testing.assert_allclose(y.sum(axis=1), 7)
    np.testing.assert_allclose(y[:, 2], 4)


def test_own_ode_has_the_right_values_and_gradient():
    times = np.array([0, 0.5, 2])
    decay = ODE(
        lambda t, state, x: {"mass": -x[0] * state["mass"]},
        lambda x: {"mass": x[1]},
        times,
        observe=lambda t, state, x: state["mass"] + t,
    )
    x = jnp.array([0.7, 3.0])
    np.testing.assert_allclose(decay(x), 3 * np.exp(-0.7 * times) + times, rtol=1e-7)
    gradient = jax.grad(lambda x: decay(x)[-1])(x)
    np.testing.assert_allclose(gradient, np.exp(-1.4) * np.array([-6, 1]), rtol=1e-6)


def test_a_run_is_differentiable_in_its_settings_and_in_forward_mode():
    def end(start, rate):
        return ODE(lambda t, u, x: -x[0] * u, start, [0, 1])([rate])[-1]

    slopes = jax.jit(jax.jacfwd(end, (0, 1)))(2.0, 0.5)
    np.testing.assert_allclose(slopes, np.exp(-0.5) * np.array([1, -2]), rtol=1e-6)


def test_a_stiff_ode_needs_and_takes_an_implicit_solver():
    def rates(t, u, x):
        return [-x[0] * (u[0] - jnp.cos(t)) - jnp.sin(t)]

    times = np.arange(4)
    assert np.isnan(ODE(rates, [1], times, max_steps=500)([1e6])).all()
    y = ODE(rates, [1], times, solver=diffrax.Kvaerno5(), max_steps=500)([1e6])
    np.testing.assert_allclose(y[-1], np.cos([3]), atol=1e-5)


def test_new_settings_do_not_retrace():
    run = eqx.filter_jit(eqx.debug.assert_max_traces(lambda s, x: s(x), max_traces=1))
    x = jnp.array([0.5, 0.1])
    small, large = (run(NetworkSpread(start=np.full(20, level)), x) for level in (1.0, 2.0))
    np.testing.assert_allclose(2 * small, large)


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: ODE(lambda t, u, x: u, [1], 20), "`times` must list"),
        (lambda: ODE(lambda t, u, x: u, [1], [0, 2, 1]), "`times` must be finite and increase"),
        (lambda: ODE(lambda t, u, x: u[:1], [1, 2], [0, 1])([1]), "`vector_field` returns shape"),
        (lambda: ODE(lambda t, u, x: u, [1], [0, 1], solver=diffrax.Euler()), "adaptive"),
        (lambda: LotkaVolterra(start=(0, 4)), "`start` must be two positive"),
        (lambda: SIRDiffusion(size=2), "`size` must be at least"),
        (lambda: NetworkSpread(-np.ones((2, 2))), "`adjacency` holds negative"),
        (lambda: NetworkSpread(start=[1, 2]), "`start` must give one"),
    ],
)
def test_bad_settings_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_network_takes_a_retention_for_each_node():
    pair = NetworkSpread([[0, 1], [1, 0]], [8.0, 4.0], steps=1, per_node=True)
    assert pair.input_names == ("retention_0", "retention_1", "decay")
    np.testing.assert_allclose(pair([0.75, 0.5, 0.1])[1], [6 + 0.9 * 2, 2 + 0.9 * 2])
