"""Emulators: from a few dozen runs to predictions of the whole output at any input."""

from jaxmech.emulator.base import AbstractEmulator
from jaxmech.emulator.comparison import Comparison, compare
from jaxmech.emulator.emulator import Emulator
from jaxmech.emulator.fit import fit, fit_published
from jaxmech.emulator.forced.emulator import ForcedEmulator
from jaxmech.emulator.lags.model import Lags
from jaxmech.emulator.predictor import Sensors
from jaxmech.emulator.results.prediction import Prediction
from jaxmech.emulator.results.scores import Scores
from jaxmech.emulator.scales import Identity, Log, Logit, Sqrt
from jaxmech.emulator.trends.custom import Regressors
from jaxmech.emulator.trends.flow_map import FlowMap
from jaxmech.emulator.trends.fronts import Fronts
from jaxmech.emulator.trends.rate_law import RateLaw

__all__ = [
    "AbstractEmulator",
    "Comparison",
    "Emulator",
    "FlowMap",
    "ForcedEmulator",
    "Fronts",
    "Identity",
    "Lags",
    "Log",
    "Logit",
    "Prediction",
    "RateLaw",
    "Regressors",
    "Scores",
    "Sensors",
    "Sqrt",
    "compare",
    "fit",
    "fit_published",
]
