"""Emulators: from a few dozen runs to predictions of the whole output at any input."""

from jaxmech.emulator.comparison import Comparison, compare
from jaxmech.emulator.dynamics.custom import Regressors
from jaxmech.emulator.dynamics.flow_map import FlowMap
from jaxmech.emulator.dynamics.fronts import Fronts
from jaxmech.emulator.dynamics.rate_law import RateLaw
from jaxmech.emulator.fitting import fit, fit_published
from jaxmech.emulator.lags import Lags
from jaxmech.emulator.model import Emulator
from jaxmech.emulator.prediction import Prediction
from jaxmech.emulator.predictor import Sensors
from jaxmech.emulator.scores import Scores

__all__ = [
    "Comparison",
    "Emulator",
    "FlowMap",
    "Fronts",
    "Lags",
    "Prediction",
    "RateLaw",
    "Regressors",
    "Scores",
    "Sensors",
    "compare",
    "fit",
    "fit_published",
]
