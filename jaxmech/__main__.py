"""`python -m jaxmech demo`: from 50 simulator runs to a posterior for the lynx and hare record."""

import argparse
import importlib.util
import time
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxmech as jm


def demo(figure: Path) -> None:
    """Design, simulate, emulate, score and calibrate; draw the result if Matplotlib is there."""
    jax.config.update("jax_enable_x64", True)
    started = time.perf_counter()
    design_key, test_key, chain_key = jax.random.split(jax.random.key(0), 3)
    simulator = jm.simulators.LotkaVolterra()
    prior = simulator.prior

    print("Solving Lotka-Volterra at 50 designed inputs, and at 50 more to test on.", flush=True)
    x, x_test = jm.latin_hypercube(design_key, prior, 50), prior.sample(test_key, 50)
    y, y_test = jm.simulate(simulator, x), jm.simulate(simulator, x_test)

    emulator = jm.fit(x, y)
    print(f"\n{emulator}\n\nHeld out, in log populations:\n{emulator.score(x_test, y_test)}")

    print("\nCalibrating to the Hudson's Bay pelts of 1901-1920.", flush=True)
    pelts = jnp.log(jm.datasets.lynx_hare()).at[0].set(jnp.nan)  # 1900 is the known start
    noise = jm.Noise(2.0, 0.1, per_time=False)
    posterior = jm.calibrate(chain_key, emulator, pelts, prior, bias=None, noise=noise)
    print(posterior.summary())

    if importlib.util.find_spec("matplotlib") is None:
        print("\nInstall matplotlib for a figure of the fit and the posterior.")
    else:
        _draw(posterior, figure)
        print(f"\nWrote {figure}.")
    print(f"Done in {time.perf_counter() - started:.0f} s, compilation included.")


def _draw(posterior: jm.Posterior, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 5.5), layout="constrained")
    grid = figure.add_gridspec(2, 4, height_ratios=(3, 2))
    fit = jm.plot.calibrated(posterior, names=("hare", "lynx"), ax=figure.add_subplot(grid[0, :]))
    fit.set(xlabel="years since 1900", ylabel="log pelts (thousands)")
    jm.plot.prior_posterior(posterior, axes=[figure.add_subplot(grid[1, j]) for j in range(4)])
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxmech")
    command = parser.add_subparsers(dest="command", required=True)
    arguments = command.add_parser("demo", help="emulate and calibrate a predator-prey model")
    arguments.add_argument(
        "--figure", type=Path, default=Path("jaxmech-demo.png"), help="where to write the figure"
    )
    figure = parser.parse_args().figure
    if not figure.resolve().parent.is_dir():
        parser.error(f"--figure: the folder {figure.parent} does not exist. Make it first.")
    demo(figure)


if __name__ == "__main__":
    main()
