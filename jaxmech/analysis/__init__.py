"""What an emulator is for next: which inputs matter, which are ruled out, where to run again."""

from jaxmech.analysis.history import HistoryMatch, history_match, implausibility
from jaxmech.analysis.next_runs import propose
from jaxmech.analysis.refinement import refine_with_simulator
from jaxmech.analysis.sensitivity import SobolIndices, sobol
from jaxmech.analysis.waves import Refinement

__all__ = [
    "HistoryMatch",
    "Refinement",
    "SobolIndices",
    "history_match",
    "implausibility",
    "propose",
    "refine_with_simulator",
    "sobol",
]
