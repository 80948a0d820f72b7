"""Among many measurements a draw is costly, so the chains stop once they have mixed."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmech import checks
from jaxmech.calibration.mcmc.chains import Chain, Tuning
from jaxmech.calibration.model.problem import LARGE, MANY, Problem, Sources
from jaxmech.calibration.results.draws import Draws, Layouts, draw
from jaxmech.calibration.results.experiment import ExperimentResult
from jaxmech.calibration.results.summary import Summary
from jaxmech.surrogate.base import AbstractEmulator

_MOST_PIECES, _FEWEST_DRAWS = 16, 300
_LEAST_ESS, _DRAWS_TO_AN_EFFECTIVE, _WORST_RHAT = 400, 50, 1.02
# The noise and rho are updated less often, and need only be clear of a warning.
_OTHERS_ESS, _OTHERS_RHAT = 30, 1.15
_MOST_SHORTENING = 4  # of warm-up


def _has_mixed(problem: Problem, layouts: Layouts, drawn: Draws) -> bool:
    positions = np.asarray(drawn.positions)
    rows = list(np.moveaxis(positions, -1, 0))
    for each in zip(problem.parts, layouts, drawn.parts, strict=True):
        rows += [row for *_, row, held in ExperimentResult(*each, drawn).summarised() if not held]
    summary = Summary.of({str(j): row for j, row in enumerate(rows)}, set(), 0.95)
    is_input = np.arange(len(rows)) < positions.shape[-1]
    wanted = max(_LEAST_ESS, positions[..., 0].size / _DRAWS_TO_AN_EFFECTIVE)
    agree = summary.rhat <= np.where(is_input, _WORST_RHAT, _OTHERS_RHAT)
    return bool(np.all(agree & (summary.ess >= np.where(is_input, wanted, _OTHERS_ESS))))


def draw_until_mixed(
    key: PRNGKeyArray,
    emulators: tuple[AbstractEmulator, ...],
    sources: Sources,
    problem: Problem,
    layouts: Layouts,
    state: tuple[Chain, Tuning],
    *,
    warmup: int,
    draws: int,
    keep: int,
    **options: Any,
) -> tuple[Problem, Draws, tuple[Chain, Tuning]]:
    """`draw`, but with many measurements in pieces, and what was drawn is stretched to `draws`."""
    pieces = 1
    if problem.size > MANY and not checks.is_traced(key, sources, problem, state):
        pieces = min(draws // max(_FEWEST_DRAWS, keep * problem.sampler.steps), _MOST_PIECES)
        warmup = math.ceil(warmup / np.clip(problem.size / LARGE, 1, _MOST_SHORTENING))

    def piece(key: PRNGKeyArray, warmup: int, draws: int) -> tuple:
        given = key, emulators, sources, problem, layouts, state
        return draw(*given, warmup=warmup, draws=draws, keep=keep, **options)

    problem, made, state = piece(key, warmup, draws // max(pieces, 1))
    for number in range(1, pieces):
        if _has_mixed(problem, layouts, made.stretched(draws)):
            break
        problem, later, state = piece(jax.random.fold_in(key, number), 0, draws // pieces)
        made = made.then(later, keep)
    return problem, made.stretched(draws), state
