"""Bayesian emulation and calibration of slow space-time simulators, in JAX."""

from importlib.metadata import PackageNotFoundError, version

from jaxmech import datasets, distributions, dlm, plot, simulators
from jaxmech.analysis import history_match, implausibility, propose, refine_with_simulator, sobol
from jaxmech.caching import keep_compiled
from jaxmech.calibration import (
    NUTS,
    SMC,
    Bias,
    Counts,
    Discrepancy,
    Experiment,
    KnownNoise,
    Noise,
    Posterior,
    RandomWalk,
    calibrate,
    calibrate_jointly,
)
from jaxmech.checks import JaxmechWarning
from jaxmech.data.observations import Observations
from jaxmech.data.stacking import stack_runs
from jaxmech.emulator import (
    Emulator,
    FlowMap,
    Fronts,
    Identity,
    Lags,
    Log,
    Logit,
    Prediction,
    RateLaw,
    Regressors,
    Sqrt,
    compare,
    fit,
    fit_published,
)
from jaxmech.kernels import Exponential, GraphKernel, Matern, SquaredExponential
from jaxmech.priors import LogNormal, Normal, Prior, Uniform
from jaxmech.simulators import simulate
from jaxmech.simulators.design import latin_hypercube
from jaxmech.storage import load, save
from jaxmech.surrogate.own import Surrogate

try:
    __version__ = version("jaxmech")
except PackageNotFoundError:  # imported from a checkout that is not installed
    __version__ = "unknown"

__all__ = [
    "Bias",
    "Counts",
    "Discrepancy",
    "Emulator",
    "Experiment",
    "Exponential",
    "FlowMap",
    "Fronts",
    "GraphKernel",
    "Identity",
    "JaxmechWarning",
    "KnownNoise",
    "Lags",
    "Log",
    "LogNormal",
    "Logit",
    "Matern",
    "NUTS",
    "Noise",
    "Normal",
    "Observations",
    "Posterior",
    "Prediction",
    "Prior",
    "RandomWalk",
    "RateLaw",
    "Regressors",
    "SMC",
    "Sqrt",
    "SquaredExponential",
    "Surrogate",
    "Uniform",
    "calibrate",
    "calibrate_jointly",
    "compare",
    "datasets",
    "distributions",
    "dlm",
    "fit",
    "fit_published",
    "history_match",
    "implausibility",
    "keep_compiled",
    "latin_hypercube",
    "load",
    "plot",
    "propose",
    "refine_with_simulator",
    "save",
    "simulate",
    "simulators",
    "sobol",
    "stack_runs",
]
