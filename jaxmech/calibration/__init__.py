"""Calibration: the posterior of a simulator's inputs, given field data."""

from jaxmech.calibration.bias import Bias
from jaxmech.calibration.noise import KnownNoise, Noise
from jaxmech.calibration.posterior import Posterior
from jaxmech.calibration.samplers import NUTS, RandomWalk
from jaxmech.calibration.shell import calibrate
from jaxmech.calibration.summary import Summary

__all__ = ["NUTS", "Bias", "KnownNoise", "Noise", "Posterior", "RandomWalk", "Summary", "calibrate"]
