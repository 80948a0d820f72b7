"""Making the basis of a bias over many sites anew, at the rho that the data ask for."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech import checks
from jaxmech.calibration.inference.conditional import Chain
from jaxmech.calibration.inference.modes import Optimum, likeliest_rho
from jaxmech.calibration.inference.problem import Problem
from jaxmech.calibration.inference.runners import Runner
from jaxmech.calibration.likelihood.residuals import ResidualModel
from jaxmech.calibration.likelihood.spectrum import REACH

_NEAR_CENTRE = 0.25  # in log rho
_MOST_SEARCHES = 3


def _at(model: ResidualModel, centre: Array, runner: Runner) -> ResidualModel:
    return runner.when(model.off_centre(centre) > _NEAR_CENTRE, lambda m: m.centred(centre), model)


def _each_basis(problem: Problem, move: Callable[[int, ResidualModel], ResidualModel]) -> Problem:
    """Only a part's last model can have a bias."""
    parts = list(problem.parts)
    for k, part in enumerate(parts):
        *others, model = part.models
        if model.spectrum is not None and model.samples_rho:
            parts[k] = dataclasses.replace(part, models=(*others, move(k, model)))
    return dataclasses.replace(problem, parts=tuple(parts))


def centred_on_optimum(problem: Problem, optima: Optimum, runner: Runner) -> Problem:
    """Else the chains spend their warm-up on the way, and learn a proposal for another rho."""

    def move(k: int, model: ResidualModel) -> ResidualModel:
        def search(state: tuple) -> tuple:
            part = dataclasses.replace(problem.parts[k], models=state[:1])
            centre, before = likeliest_rho(part, optima.means[k], optima.states[k])
            return _at(state[0], centre, runner), abs(centre - before) > REACH / 2

        while_far = lambda state, _: runner.when(state[1], search, state)
        return runner.each(while_far, (model, np.array(True)), np.arange(_MOST_SEARCHES))[0]

    return _each_basis(problem, move)


def centred_on_chains(problem: Problem, chains: Chain, runner: Runner) -> Problem:
    def move(k: int, model: ResidualModel) -> ResidualModel:
        positions = checks.gathered(chains.nuisance[k][-1].rho_position)
        return _at(model, jnp.median(positions), runner)

    return _each_basis(problem, move)
