"""Import, first `fit` and `predict` on the published ensembles, beside AutoEmulate and surmise.

Usage: python -m bench.first_fit [--against FOLDER] [--peers PYTHON] [ensemble ...]

Each figure is a whole new process with no cache of compiled programs. FOLDER is another checkout of
jaxmech, and PYTHON an interpreter that has `autoemulate` and `surmise`. Each library is imported
inside its own function, so that a process pays for that one alone.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np


def with_jaxmech(x, y, x_new):
    import jax

    import jaxmech as jm

    jax.config.update("jax_enable_x64", True)
    return jm.fit(x, y).predict(x_new).mean


def with_surmise(x, y, x_new):
    from bench.baselines import pcgp

    return pcgp(x, y, x_new).mean


def with_autoemulate(x, y, x_new):
    """One Matern GP on ten principal components, with no search over models."""
    import torch
    from autoemulate.emulators import GaussianProcessMatern32, TransformedEmulator
    from autoemulate.transforms import PCATransform, StandardizeTransform

    torch.manual_seed(0)
    flat = y.reshape(len(y), -1)
    varies, mean = np.ptp(flat, axis=0) > 0, np.tile(flat[0], (len(x_new), 1))
    x, runs, x_new = (torch.tensor(a, dtype=torch.float32) for a in (x, flat[:, varies], x_new))
    outputs = [StandardizeTransform(), PCATransform(min(10, int(varies.sum())))]
    emulator = TransformedEmulator(
        x, runs, [StandardizeTransform()], outputs, GaussianProcessMatern32
    )
    emulator.fit(x, runs)
    mean[:, varies] = emulator.predict_mean_and_variance(x_new)[0].numpy()
    return mean.reshape(len(x_new), *y.shape[1:])


def in_new_process(function, data, python=sys.executable, package=None):
    """The seconds, and the error as `bench.emulation` has it."""
    from bench import baselines, report

    here = Path(__file__).resolve().parents[1]
    code = (
        f"import sys, numpy as np; sys.path.append({str(here)!r}); import runpy;"
        f"fitted = runpy.run_path({__file__!r})[{function.__name__!r}];"
        "np.save('mean', fitted(*np.load('runs.npz').values()))"
    )
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "0", "PYTHONPATH": str(package or here)}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "runs", *data[:3])
        command = [python, "-W", "ignore", "-c", code]
        run = lambda: subprocess.check_call(command, cwd=folder, env=os.environ | settings)
        seconds, misses = report.seconds(run)[0], np.load(Path(folder) / "mean.npy") - data.y_test
    error = np.sqrt(np.mean((misses[:, 1:] / baselines.spread(data.y_train)) ** 2))
    return f"{seconds:.1f} s, {error:.2g}"


def main():
    from bench import reference, report

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ensembles", nargs="*", default=reference.ENSEMBLES)
    parser.add_argument("--against", type=lambda folder: Path(folder).resolve())
    parser.add_argument("--peers")
    options = parser.parse_args()
    columns = {"jaxmech": (with_jaxmech, {})}
    if options.against:
        columns["the other checkout"] = with_jaxmech, {"package": options.against}
    if options.peers:
        columns["AutoEmulate"] = with_autoemulate, {"python": options.peers}
        columns["surmise"] = with_surmise, {"python": options.peers}
    print(report.machine(), report.table(["ensemble", *columns], []), sep="\n\n", end="")
    for name in options.ensembles:
        data = reference.permuted(reference.ensemble(name), 6)
        cells = [in_new_process(function, data, **how) for function, how in columns.values()]
        print(report.row([name, *cells]), flush=True)


if __name__ == "__main__":
    main()
