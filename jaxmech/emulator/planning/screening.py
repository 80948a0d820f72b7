"""Screening: quick looks that tell whether a kind of dynamics is worth compiling and training."""

import numpy as np

from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech.emulator.candidates import Training
from jaxmech.emulator.error.row_variance import View
from jaxmech.emulator.models.alignment import share_rising_once
from jaxmech.emulator.models.base import Dynamics
from jaxmech.emulator.models.flow_map import FlowMap
from jaxmech.emulator.models.fronts import Fronts
from jaxmech.emulator.models.member import Member
from jaxmech.emulator.models.rate_law import RateLaw, monomials_of
from jaxmech.emulator.plan import Policy
from jaxmech.emulator.planning.pilot import Flow, Pilot

_PILOT_OUTPUTS = 256

_positions = quick_jit(lambda tuner: tuner.first_warp()(tuner.x))


def has_shape(kind: Dynamics, runs: Training, policy: Policy) -> bool:
    if not isinstance(kind, Fronts):
        return True
    real = np.asarray(runs.tuner.folds.group) >= 0
    return float(share_rising_once(runs.y, real)) > policy.rising_share


def pilot_beside(rival: Member, runs: Training) -> Pilot:
    """The runs on the scale of some kriging, beside what that predicts for them."""
    assert rival.kriging is not None
    folds, columns = runs.tuner.folds, spread_subset(runs.y.shape[2], _PILOT_OUTPUTS)
    group, held_out = np.asarray(folds.group), np.asarray(folds.held_out)
    real = group >= 0
    y = np.asarray(rival.values)[..., columns][real]
    spread = np.sqrt(y.var(axis=0).mean(axis=0))
    spread = np.maximum(spread, 1e-3 * y.std(axis=(0, 1))) * np.asarray(runs.muting)[columns]
    y /= np.where(spread > 0, spread, 1)
    weights = np.asarray(View.of(rival.kriging, folds)[1])[real[held_out]][:, real]
    positions = np.asarray(_positions(runs.tuner))[real]
    return Pilot(positions, y, group[real], held_out[real[held_out]], np.tensordot(weights, y, 1))


def promises(kind: Dynamics, pilot: Pilot, allowance: float, policy: Policy) -> bool:
    """Judged by a trial in miniature, which may err by an `allowance` times as much as kriging."""
    if isinstance(kind, FlowMap):
        costly = len(pilot.y) * pilot.y.shape[1] > policy.many_transitions
        return _passes(pilot.flow(kind.order, timed=True), allowance / (1 + costly), policy)
    if not isinstance(kind, RateLaw):
        return True
    # A law can be exact where both trials are rough, so both must fail badly.
    terms = monomials_of(pilot.y.shape[2], kind.degree)
    if pilot.unexplained_rates(terms) < policy.unexplained_rates:
        return True
    flow = pilot.flow(1, timed=False)
    return flow.error <= policy.rough_pilot or _passes(flow, allowance, policy)


def _passes(flow: Flow, allowance: float, policy: Policy) -> bool:
    if flow.unexplained >= policy.nearly_exact:  # noise limits the full map as it does this one
        allowance = min(allowance, policy.noisy_pilot_over_kriging)
    elif allowance * flow.error / flow.ratio > policy.much_to_gain:
        return True  # so small a map can stray when run free, though its steps are right
    return flow.ratio <= allowance and flow.gain >= policy.pilot_gain
