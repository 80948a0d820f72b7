"""Warnings about a finished run."""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.inference.chains import Tuning
from jaxmech.calibration.inference.conditional import Chain
from jaxmech.calibration.inference.problem import Problem
from jaxmech.calibration.likelihood.part import Part
from jaxmech.calibration.results.draws import Draws
from jaxmech.calibration.results.summary import Summary
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.matching import InputMap, warn_if_untried

_WORST_RHAT, _LEAST_ESS = 1.05, 100
_ENOUGH_ESS, _DRAWS_TO_AN_EFFECTIVE, _ENOUGH_RHAT = 400, 50, 1.02
# The noise and rho are updated less often, and need only be clear of a warning.
_OTHERS_ESS, _OTHERS_RHAT = 30, 1.15
_REAL_SHARE = 0.05
_EVIDENCE_SD = 0.6
_FAR_FROM_CENTRE = 1.0  # in log rho
_MARGIN = 0.1  # of an input's range in the design


def _describe(inputs: InputMap, position: np.ndarray) -> str:
    pairs = ((inputs.prior.names[i], inputs.prior.marginals[i]) for i in inputs.free)
    values = (
        f"{name}={float(marginal.from_normal(w)):.3g}"
        for (name, marginal), w in zip(pairs, inputs.scores(position), strict=True)
    )
    return f"({', '.join(values)})"


def _levels(inputs: InputMap, positions: np.ndarray) -> int:
    """How many different values the discrete inputs have among these positions."""
    x = np.asarray(inputs.in_prior_order(jnp.asarray(positions))) if inputs.discrete else positions
    return len(np.unique(x[:, [inputs.free[k] for k in inputs.discrete]], axis=0)) or 1


def _modes(inputs: InputMap, positions: np.ndarray, tuning: Tuning) -> str | None:
    """Look for two centres, among the search's modes and the chains', with a gap between them."""
    geometry, shares = tuning.geometry, np.asarray(tuning.mode_shares)
    found = np.asarray(geometry.modes)[: int(geometry.count)]
    centres = np.concatenate([found, np.median(positions, axis=1)])
    whiten = np.linalg.inv(np.asarray(geometry.scale)).T
    for i, j in itertools.combinations(range(len(centres)), 2):
        gap = (centres[j] - centres[i]) @ whiten
        if np.linalg.norm(gap) < 3:
            continue
        along = (positions - centres[i]) @ whiten @ gap / (gap @ gap)
        density = np.histogram(along, np.linspace(-0.125, 1.125, 6))[0] / along.size
        places = f"{_describe(inputs, centres[i])} and {_describe(inputs, centres[j])}"
        ends = min(density[0], density[-1])
        if ends > 0.01 and density[1:-1].min() < ends / 10:
            second = np.mean(along > 0.5, axis=1)
            if np.ptp(second) <= 0.5 and _levels(inputs, centres[[i, j]]) > 1:
                continue  # a discrete input's values are separate by nature
            if np.ptp(second) > 0.5:
                return (
                    f"The chains sit in different modes, near {places}, so the draws do not weigh "
                    "them rightly. Narrow the prior to one mode, or add data that tell them apart."
                )
            return (
                f"The posterior has several modes, and the chains move between them: {places} hold "
                f"{1 - second.mean():.0%} and {second.mean():.0%} of the draws. Look at the draws "
                "themselves, since a median or an interval hides this."
            )
        missed = j < len(found) and shares[j] > _REAL_SHARE and np.mean(along > 0.5) == 0
        if i == 0 and missed:
            return (
                f"The search found two modes, near {places}, and no chain visits the second. Run "
                "more `chains`, or narrow the prior to one mode."
            )
    return None


def _mixing(summary: Summary, inputs: int) -> str | None:
    """The rows after the inputs are updated less often, and matter only through the inputs."""
    leeway = np.where(np.arange(len(summary.names)) < inputs, 1, 4)
    ess = np.minimum(summary.ess, summary.ess_tail)
    fails = (summary.rhat - 1 > leeway * (_WORST_RHAT - 1)) | (ess < _LEAST_ESS / leeway)
    poor = [
        f"{summary.names[j]} (R-hat {summary.rhat[j]:.2f}, ESS {ess[j]:.0f})"
        for j in np.flatnonzero(fails)
    ]
    if not poor:
        return None
    return (
        f"The chains have not mixed: R-hat should be under {_WORST_RHAT} and ESS over "
        f"{_LEAST_ESS}, tails included, for {', '.join(poor)}. Go on with `posterior.resume`, "
        "raise `draws` or `warmup`, or try sampler=NUTS() or SMC()."
    )


def has_mixed(summary: Summary, inputs: int, asked: int) -> bool:
    """Whether chains that were `asked` for so many draws in all may stop. Held rows are NaN."""
    is_input = np.arange(len(summary.names)) < inputs
    wanted = max(_ENOUGH_ESS, asked / _DRAWS_TO_AN_EFFECTIVE)
    apart = summary.rhat > np.where(is_input, _ENOUGH_RHAT, _OTHERS_RHAT)
    ess = np.minimum(summary.ess, summary.ess_tail)
    return not np.any(apart | (ess < np.where(is_input, wanted, _OTHERS_ESS)))


@functools.partial(quick_jit, work=lambda *_: 0)
def _share_outside(emulator: AbstractEmulator, part: Part, positions: Any) -> Any:
    x = part.arguments(positions)
    low, high = emulator._extent[:, None]
    margin = _MARGIN * (high - low)
    beyond = (high > low) & ((x < low - margin) | (x > high + margin))
    return (beyond.any(axis=1) | emulator.outside(x)).mean()


def _most_outside(
    emulators: tuple[AbstractEmulator, ...], problem: Problem, positions: np.ndarray
) -> float:
    pooled = positions.reshape(-1, positions.shape[-1])
    spread = pooled[np.linspace(0, len(pooled) - 1, 256).astype(int)]
    pairs = zip(emulators, problem.parts, strict=True)
    shares = [float(_share_outside(e, part, spread)) for e, part in pairs if not e._is_exact]
    return max(shares, default=0.0)


def warn_of_sampling(
    emulators: tuple[AbstractEmulator, ...],
    problem: Problem,
    draws: Draws,
    state: tuple[Chain, Tuning],
    summary: Summary,
) -> None:
    """Warn of separate modes, poor mixing, divergences, and draws outside the design."""
    (chains, tuning), inputs = state, problem.inputs
    positions = np.asarray(draws.positions)
    modes = _modes(inputs, positions, tuning)
    messages = [modes, _mixing(summary, inputs.prior.size)]
    found = int(tuning.geometry.count)
    if inputs.discrete and found == len(tuning.mode_shares) and draws.log_evidences is None:
        if _levels(inputs, positions.reshape(-1, positions.shape[2])) <= found:
            messages.append(
                f"The chains visit only the {found} likeliest values of the discrete inputs, and "
                "others may matter too. Use sampler=SMC()."
            )
    if divergences := int(np.asarray(chains.divergences).sum()):
        messages.append(
            f"{divergences} NUTS trajectories diverged after warm-up, so part of the posterior may "
            "be missed. Raise `warmup`, or use the default sampler if the outputs are not smooth."
        )
    if (
        draws.log_evidences is not None
        and not np.std(each := np.asarray(draws.log_evidences)) < _EVIDENCE_SD
    ):
        messages.append(
            f"The chains' populations disagree on the log evidence, {each.round(1).tolist()}, so "
            "it and the weights of any modes are in doubt. Raise the `particles` of SMC."
        )
    for part, states in zip(problem.parts, chains.nuisance, strict=True):
        rho_position = float(np.median(np.asarray(states[-1].rho_position)))
        if part.models[-1].off_centre(rho_position) > _FAR_FROM_CENTRE:
            messages.append(
                "The chains ended far from the rho at which the bias over these many locations was "
                "approximated, so intervals may be off. Raise `warmup`, or pass Bias(exact=True)."
            )
    if (outside := _most_outside(emulators, problem, positions)) > _REAL_SHARE:
        messages.append(
            f"{outside:.0%} of the posterior lies outside the design, where the emulator only "
            "extrapolates. Add simulator runs near the posterior and calibrate again."
        )
    for emulator, part in zip(emulators, problem.parts, strict=True):
        if not emulator._is_exact:
            names, x = inputs.prior.names, np.asarray(draws.inputs).reshape(-1, inputs.prior.size)
            own = [names.index(name) if name in names else 0 for name in part.inputs.prior.names]
            warn_if_untried(emulator, part.inputs, x[:, own], "the posterior")
    for message in filter(None, messages):
        checks.warn(message)
