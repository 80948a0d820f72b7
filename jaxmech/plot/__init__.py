"""Pictures of results. Each function draws on the Matplotlib axes given, or on new ones, and
returns them. Matplotlib is imported only when a picture is drawn."""

from jaxmech.plot.analysis import history_match, proposals, sobol, waves
from jaxmech.plot.calibration import (
    bias_and_noise,
    calibrated,
    calibrated_fields,
    pairs,
    prior_posterior,
    traces,
)
from jaxmech.plot.emulation import coverage, heat_maps, predicted_true, trajectories, waic
from jaxmech.plot.graph import network

__all__ = [
    "bias_and_noise",
    "calibrated",
    "calibrated_fields",
    "coverage",
    "heat_maps",
    "history_match",
    "network",
    "pairs",
    "predicted_true",
    "prior_posterior",
    "proposals",
    "sobol",
    "traces",
    "trajectories",
    "waic",
    "waves",
]
