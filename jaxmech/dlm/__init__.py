"""Exact Bayesian inference in the matrix-variate dynamic linear model."""

from jaxmech.dlm.columns import Columns, Diagonal, InverseWishart, Known, ScaledCorrelation
from jaxmech.dlm.criteria import WAIC, PredictiveLoss, predictive_loss, replicated_loss, waic
from jaxmech.dlm.filtering import Filtered, filter
from jaxmech.dlm.model import Model
from jaxmech.dlm.prediction import forecast, predict
from jaxmech.dlm.rows import Forecast, Rows
from jaxmech.dlm.sampling import Draws, sample, sample_predictive
from jaxmech.dlm.smoothing import Smoothed, fitted, smooth, smoothed_mean
from jaxmech.dlm.steps import PerStep

__all__ = [
    "WAIC",
    "Columns",
    "Diagonal",
    "Draws",
    "Filtered",
    "Forecast",
    "InverseWishart",
    "Known",
    "Model",
    "PerStep",
    "PredictiveLoss",
    "Rows",
    "ScaledCorrelation",
    "Smoothed",
    "filter",
    "fitted",
    "forecast",
    "predict",
    "predictive_loss",
    "replicated_loss",
    "sample",
    "sample_predictive",
    "smooth",
    "smoothed_mean",
    "waic",
]
