"""Calibration: the posterior of a simulator's inputs, given field data."""

from jaxmech.calibration.calibrate import calibrate, calibrate_jointly
from jaxmech.calibration.experiment import Experiment
from jaxmech.calibration.inference.samplers import NUTS, SMC, RandomWalk
from jaxmech.calibration.likelihood.bias import Bias
from jaxmech.calibration.likelihood.counts import Counts
from jaxmech.calibration.likelihood.discrepancy import Discrepancy
from jaxmech.calibration.likelihood.noise import KnownNoise, Noise
from jaxmech.calibration.results.posterior import Posterior
from jaxmech.calibration.results.summary import Summary

__all__ = [
    "NUTS",
    "SMC",
    "Bias",
    "Counts",
    "Discrepancy",
    "Experiment",
    "KnownNoise",
    "Noise",
    "Posterior",
    "RandomWalk",
    "Summary",
    "calibrate",
    "calibrate_jointly",
]
