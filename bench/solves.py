"""Time, memory and accuracy of the SIR solves, beside a plain diffrax solve and SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from bench import reference, report
from jaxmech.simulators import SIRDiffusion, simulate

BASELINE_RUNS = 5  # the baselines solve this many runs, and their time is scaled up
TIMES = np.arange(51.0)


def rates(xp, state, x):
    """All three equations, written for NumPy or `jax.numpy`."""
    ghosts = xp.concatenate([-state[:, :1], state, -state[:, -1:]], axis=1)
    laplacian = ghosts[:, 2:] + ghosts[:, :-2] - 4 * state
    ghosts = xp.concatenate([-state[:, :, :1], state, -state[:, :, -1:]], axis=2)
    laplacian = laplacian + ghosts[:, :, 2:] + ghosts[:, :, :-2]
    infections, recoveries = x[0] * state[0] * state[1] / 1e4, x[1] * state[1]
    reactions = xp.stack([-infections, infections - recoveries, recoveries])
    return reactions + x[2:, None, None] * laplacian


def start() -> np.ndarray:
    state = np.zeros((3, 100, 100))
    state[0], state[1, 49, 49], state[1, 9, 9] = 1e4, 1, 500
    return state


@jax.jit
def plain_diffrax(x):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, state, x: rates(jnp, state, x)),
        diffrax.Tsit5(),
        *(0.0, 50.0, None, start(), x),
        saveat=diffrax.SaveAt(ts=TIMES, fn=lambda t, state, x: jnp.log1p(state[1])),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
    ).ys


def plain_scipy(x):
    def slope(t, flat):
        return rates(np, flat.reshape(3, 100, 100), x).ravel()

    solution = solve_ivp(slope, (0, 50), start().ravel(), t_eval=TIMES, rtol=1e-6, atol=1e-6)
    return np.log1p(solution.y.T.reshape(51, 3, 100, 100)[:, 1])


def accuracy() -> str:
    try:
        small, large = reference.authors("sir6"), reference.authors("sir100_run")
    except reference.MissingReference as absent:
        return f"No comparison with the authors' runs: {absent}"
    small_error = np.abs(simulate(SIRDiffusion(6, 25), small["x"]) - small["y"]).max()
    large_error = np.abs(simulate(SIRDiffusion(), large["x"])[0, large["times"]] - large["y"]).max()
    rows = [["6 x 6, 50 runs", small_error], ["100 x 100, three times of one run", large_error]]
    return report.table(["the authors' runs", "largest difference"], rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    x, simulator = np.concatenate(reference.design("sir100")), SIRDiffusion()
    first = report.seconds(lambda: simulate(simulator, x))[0]
    memory = report.own_peak_memory()
    again, y = report.seconds(lambda: simulate(simulator, x))
    rows = [["`simulate`", again, first, None]]
    for name, solve in [("diffrax, run by run", plain_diffrax), ("SciPy RK45", plain_scipy)]:
        warm_up = report.timed(lambda solve=solve: solve(x[0]), repeats=1).compile
        took, runs = report.seconds(lambda solve=solve: [solve(row) for row in x[:BASELINE_RUNS]])
        took *= len(x) / BASELINE_RUNS
        difference = np.abs(np.stack(runs) - y[:BASELINE_RUNS]).max()
        rows.append([f"{name} (scaled from {BASELINE_RUNS})", took, took + warm_up, difference])
    header = ["50 solves, 100 x 100", "seconds", "with compilation", "largest difference"]
    print(report.machine(), report.table(header, rows), sep="\n\n")
    print(f"Peak memory of `simulate`: {memory:.2f} GB, of which {y.nbytes / 1e9:.2f} is output.\n")
    print(accuracy())


if __name__ == "__main__":
    main()
