"""Calibration: the posterior of a simulator's inputs, given field data."""

from jaxmech.calibration.calibrate import calibrate, calibrate_jointly
from jaxmech.calibration.inference.samplers import NUTS, RandomWalk
from jaxmech.calibration.likelihood.bias import Bias
from jaxmech.calibration.likelihood.counts import Counts
from jaxmech.calibration.likelihood.experiment import Experiment
from jaxmech.calibration.likelihood.noise import KnownNoise, Noise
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
