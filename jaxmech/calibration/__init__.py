"""Calibration: the posterior of a simulator's inputs, given field data."""

from jaxmech.calibration.calibrate import calibrate
from jaxmech.calibration.mcmc.kernels import NUTS, RandomWalk
from jaxmech.calibration.model.bias import Bias
from jaxmech.calibration.model.noise import KnownNoise, Noise
from jaxmech.calibration.results.posterior import Posterior
from jaxmech.calibration.results.summary import Summary

__all__ = ["NUTS", "Bias", "KnownNoise", "Noise", "Posterior", "RandomWalk", "Summary", "calibrate"]
