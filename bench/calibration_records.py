"""Four real records, each from its files, with no setting but the bias.

python -m bench.calibration_records [name ...]
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd
import xarray as xr

import jaxmech as jm
from bench.reference import MissingReference, data_file, ensemble
from bench.report import machine, seconds, table

SANDIA = {"infection": (0.0548, 0.0006), "seeding": (43.9, 7.5), "isolation": (0.9614, 0.0028)}
SANDIA["protection"] = (0.446, 0.022)
COPPER = "theta0 p s0 sinf y0 yinf y1 y2 beta kappa gamma vel".split()


def uniform(x, names):
    return jm.Prior(**dict(zip(names, map(jm.Uniform, x.min(0), x.max(0)), strict=True)))


def citycovid():
    runs = ensemble("citycovid")

    def series(y):
        dims = ("run", "time")[3 - y.ndim :]
        return xr.Dataset({"hospital": (dims, y[..., 0]), "deaths": (dims, y[..., 1])})

    emulator = jm.fit(runs["x"][:60], series(runs["y"][:60]))
    return emulator, series(runs["z"]), uniform(runs["x"], SANDIA)


def jetscape():
    runs = ensemble("jetscape")
    time, cell = np.indices(runs["z"].shape).reshape(2, -1)
    rows = {"time": time, "cell": cell, "value": runs["z"].ravel(), "sd": runs["z_sd"].ravel()}
    names = [f"x{j}" for j in range(5)]
    return jm.fit(runs["x"][:50], runs["y"][:50]), jm.Observations(rows), uniform(runs["x"], names)


def copper():
    runs, measured = ensemble("cu_flyer"), pd.read_csv(data_file("ensembles/cu_flyer_measured.csv"))
    y = xr.DataArray(runs["y"].reshape(-1, 101), {"time": runs["t"]}, ("run", "time"))
    return jm.fit(runs["x"][:100], y[:100]), jm.Observations(measured), uniform(runs["x"], COPPER)


def warming():
    """The record is of the past, which the two scenarios share."""
    runs = ensemble("fair")
    names = "response", "realised", "aerosol", "volcanic", "r0", "rT"
    z = np.stack([runs["z"], np.nan * runs["z"]], axis=1)
    return jm.fit(runs["x"], runs["y"]), z, uniform(np.stack([runs["low"], runs["high"]]), names)


RECORDS = {"citycovid": citycovid, "jetscape": jetscape, "copper": copper, "warming": warming}


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jm.JaxmechWarning)  # the check is printed instead
    print(machine())
    for name in sys.argv[1:] or RECORDS:
        try:
            emulator, z, prior = RECORDS[name]()
        except MissingReference as error:
            print(f"Skipped {name}: {error}")
            continue
        for bias in jm.Discrepancy(), jm.Bias(), None:
            spent, found = seconds(
                lambda: jm.calibrate(jax.random.key(0), emulator, z, prior, bias=bias)  # noqa: B023
            )
            print(f"\n{name}, {type(bias).__name__}, {spent:.0f} s\n{found}")
            print(found.check(), flush=True)
        if name == "citycovid":
            print(table(["Sandia's", "mean", "sd"], [[k, *v] for k, v in SANDIA.items()]))
        jax.clear_caches()


if __name__ == "__main__":
    main()
