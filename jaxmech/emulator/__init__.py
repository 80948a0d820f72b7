"""Emulators: from a few dozen runs to predictions of the whole output at any input."""

from jaxmech.emulator.comparison import Comparison, compare
from jaxmech.emulator.emulator import Emulator
from jaxmech.emulator.fit import fit, fit_published
from jaxmech.emulator.lags.model import Lags
from jaxmech.emulator.models.custom import Regressors
from jaxmech.emulator.models.flow_map import FlowMap
from jaxmech.emulator.models.fronts import Fronts
from jaxmech.emulator.models.rate_law import RateLaw
from jaxmech.emulator.predictor import Sensors
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.prediction import Prediction
from jaxmech.surrogate.scales import Identity, Log, Logit, Sqrt
from jaxmech.surrogate.scores import Scores

ForcedEmulator = Emulator  # a released name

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
