"""Making the basis of a bias over many sites anew, at the rho that the data ask for."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from jaxmech import checks
from jaxmech.calibration.mcmc.chains import Chain
from jaxmech.calibration.mcmc.modes import Optimum, likeliest_rho
from jaxmech.calibration.model.emulator_error import EmulatorError
from jaxmech.calibration.model.likelihood import ResidualModel
from jaxmech.calibration.model.problem import Problem
from jaxmech.calibration.model.spectrum import REACH, spectrum_for

_NEAR_CENTRE = 0.25  # in log rho
_MOST_SEARCHES = 3


def _at(model: ResidualModel, centre: float) -> ResidualModel:
    if model.bias is None or model.off_centre(centre) <= _NEAR_CENTRE:
        return model
    return dataclasses.replace(model, spectrum=spectrum_for(model.bias, model.sheet, centre))


def _each_basis(problem: Problem, move: Callable[[int, ResidualModel], ResidualModel]) -> Problem:
    """Only a part's last model can have a bias."""
    parts = list(problem.parts)
    for k, part in enumerate(parts):
        *others, model = part.models
        if model.spectrum is not None and model.samples_rho:
            parts[k] = dataclasses.replace(part, models=(*others, move(k, model)))
    return dataclasses.replace(problem, parts=tuple(parts))


def centred_on_optimum(
    problem: Problem, optima: Optimum, region: Array, errors: tuple[EmulatorError, ...]
) -> Problem:
    """Else the chains spend their warm-up on the way, and learn a proposal for another rho."""

    def move(k: int, model: ResidualModel) -> ResidualModel:
        for _ in range(_MOST_SEARCHES):
            part = dataclasses.replace(problem.parts[k], models=(model,))
            best = optima.means[k], optima.noises[k], region
            centre = float(likeliest_rho(part, best, errors[k]))
            far, model = abs(centre - float(model.first_rho)) > REACH / 2, _at(model, centre)
            if not far:
                break
        return model

    return _each_basis(problem, move)


def centred_on_chains(problem: Problem, chains: Chain) -> Problem:
    def move(k: int, model: ResidualModel) -> ResidualModel:
        positions = checks.gathered(chains.nuisance[k][-1].rho_position)
        return _at(model, float(np.median(np.asarray(positions))))

    return _each_basis(problem, move)
