"""Calibration: the posterior of a simulator's inputs, given field data."""

from jaxmech.calibration.calibrate import calibrate, calibrate_jointly
from jaxmech.calibration.mcmc.kernels import NUTS, RandomWalk
from jaxmech.calibration.model.bias import Bias
from jaxmech.calibration.model.counts import Counts
from jaxmech.calibration.model.experiment import Experiment
from jaxmech.calibration.model.noise import KnownNoise, Noise
from jaxmech.calibration.results.posterior import Posterior
from jaxmech.calibration.results.summary import Summary

__all__ = [
    "NUTS",
    "Bias",
    "Counts",
    "Experiment",
    "KnownNoise",
    "Noise",
    "Posterior",
    "RandomWalk",
    "Summary",
    "calibrate",
    "calibrate_jointly",
]
