"""`python -m jaxmech demo`: a simulator's own posterior for lynx and hare, from 80 runs or less."""

import argparse
import importlib.util
import time
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxmech as jm
from jaxmech.analysis import Refinement


def demo(figure: Path) -> None:
    """Spend runs in waves, compare with chains on the simulator itself, and draw the result."""
    jax.config.update("jax_enable_x64", True)
    started, key, simulator = time.perf_counter(), jax.random.key(0), jm.simulators.LotkaVolterra()
    pelts = jnp.log(jm.datasets.lynx_hare()).at[0].set(jnp.nan)  # 1900 is the known start
    model: dict = {"bias": None, "noise": jm.Noise(2.0, 0.1, per_time=False), "draws": 1000}

    print("Calibrating Lotka-Volterra to the Hudson's Bay pelts of 1901-1920.", flush=True)
    refined = jm.refine_with_simulator(
        key, None, pelts, simulator.prior, simulator, budget=80, batch=8, **model
    )
    print(f"\n{refined}")

    print("\nThis simulator is quick, so chains on it can check that, with over 10,000 runs.\n")
    own = jm.calibrate(key, simulator, pelts, simulator.prior, **model)
    print(own.summary())

    if importlib.util.find_spec("matplotlib") is None:
        print("\nInstall matplotlib for a figure of the fit and the posterior.")
    else:
        _draw(refined, own, figure)
        print(f"\nWrote {figure}.")
    print(f"Done in {time.perf_counter() - started:.0f} s, compilation included.")


def _draw(refined: Refinement, own: jm.Posterior, path: Path) -> None:
    from matplotlib.figure import Figure

    figure, posterior = Figure(figsize=(10, 5.5), layout="constrained"), refined.posterior
    grid = figure.add_gridspec(2, 4, height_ratios=(3, 2))
    fit = jm.plot.calibrated(posterior, names=("hare", "lynx"), ax=figure.add_subplot(grid[0, :]))
    fit.set(xlabel="years since 1900", ylabel="log pelts (thousands)")
    for j, (name, exact) in enumerate(own.by_name().items()):
        ax, draws = figure.add_subplot(grid[1, j], xlabel=name, yticks=[]), posterior.by_name()
        ax.hist(draws[name], 30, density=True, alpha=0.5, label=f"from {len(refined.inputs)} runs")
        ax.hist(exact, 30, density=True, histtype="step", color="k", label="the simulator's own")
    figure.legend(*figure.axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=2)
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
