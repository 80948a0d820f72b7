"""Simulators in NumPy that a series drives, each with a way to draw such series."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal


class Forced(NamedTuple):
    """`run(x, u)` gives (N, T, *space), and `series(rng, N, T)` gives u as (N, T, k)."""

    run: Callable
    series: Callable
    ends: dict[str, tuple[float, float]]


def _red_noise(rng, shape, memory):
    noise = rng.normal(size=(shape[0], shape[1] + 100))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[:, 100:]


def weather(rng, runs, times):
    """Rain, which falls on two days in five, and the demand for evaporation."""
    wet = _red_noise(rng, (runs, times), 0.5) > 0.25
    season = np.sin(np.arange(times) / 15 + rng.uniform(0, 7, (runs, 1)))
    return np.stack([wet * rng.gamma(1.5, 6, wet.shape), 2.5 + 1.5 * season], axis=-1)


def catchment(x, u):
    """A threshold: rain runs off only as the soil fills, through a quick and a slow store."""
    capacity, sharpness, quick_share, quick_rate, slow_rate = x.T
    soil, quick, slow, flows = 0.5 * capacity, 0.0, 10.0, []
    for rain, demand in u.transpose(1, 2, 0):
        runoff = rain * (soil / capacity) ** sharpness
        soil = soil + rain - runoff - demand * soil / capacity
        runoff, soil = runoff + np.maximum(soil - capacity, 0), np.minimum(soil, capacity)
        quick, slow = quick + quick_share * runoff, slow + (1 - quick_share) * runoff
        flows.append(quick_rate * quick + slow_rate * slow)
        quick, slow = quick * (1 - quick_rate), slow * (1 - slow_rate)
    return np.stack(flows, axis=1)


def emissions(rng, runs, times):
    """Carbon that rises and wanders, and the cooling from volcanoes."""
    ramp = rng.uniform(2, 12, (runs, 1)) * -np.expm1(-np.arange(times) / 50)
    carbon = ramp * (1 + 0.4 * _red_noise(rng, (runs, times), 0.97))
    return np.stack([carbon, (rng.random(ramp.shape) < 0.04) * rng.gamma(2, 1, ramp.shape)], -1)


def climate(x, u):
    """A long memory: carbon stays in the air for centuries, and the deep ocean warms slowly."""
    feedback, surface, uptake, airborne = x.T
    lasting = passing = top = deep = 0.0
    warming = []
    for carbon, cooling in u.transpose(1, 2, 0):
        lasting, passing = 0.998 * lasting + airborne * carbon, 0.93 * passing + 0.4 * carbon
        heating = 5.35 * np.log1p((lasting + passing) / 590) - cooling
        down = uptake * (top - deep)
        top, deep = top + (heating - feedback * top - down) / surface, deep + down / 100
        warming.append(top)
    return np.stack(warming, axis=1)


def discharges(rng, runs, times):
    return np.maximum(0.5 + _red_noise(rng, (runs, times), 0.85), 0)[..., None]


def river(x, u):
    """A field: a pollutant is carried and mixed along 30 reaches, and its decay saturates."""
    speed, mixing, decay, half = (column[:, None] for column in x.T)
    level, stored = np.zeros((len(x), 30)), []
    for source in u[..., 0].T:
        for _ in range(5):
            above = np.hstack([source[:, None], level[:, :-1]])
            below = np.hstack([level[:, 1:], level[:, -1:]])
            change = speed * (above - level) + mixing * (above - 2 * level + below)
            level = level + (change - decay * level / (half + level)) / 5
        stored.append(level)
    return np.stack(stored, axis=1)


def doses(rng, runs, times):
    return ((rng.random((runs, times)) < 0.2) * rng.uniform(1, 5, (runs, times)))[..., None]


def patient(x, u):
    """A saturation, whose one output is its whole state: a drug that is cleared by an enzyme."""
    volume, clearance, half = x.T
    level, stored = np.zeros(len(x)), []
    for dose in u[..., 0].T:
        level = level + dose / volume
        for _ in range(5):
            level = level - clearance * level / (half + level) / 5
        stored.append(level)
    return np.stack(stored, axis=1)


_SOIL = {"capacity": (40, 150), "sharpness": (1, 4), "quick_share": (0.3, 0.8)}
_OCEAN = {"feedback": (0.7, 1.8), "surface": (5, 12), "uptake": (0.4, 1), "airborne": (0.25, 0.5)}
_REACH = {"speed": (1, 2), "mixing": (0.1, 0.8), "decay": (0.01, 0.08), "half": (0.3, 1.5)}
FORCED = {
    "catchment": Forced(
        catchment, weather, _SOIL | {"quick_rate": (0.2, 0.6), "slow_rate": (0.01, 0.08)}
    ),
    "climate": Forced(climate, emissions, _OCEAN),
    "river": Forced(river, discharges, _REACH),
    "patient": Forced(patient, doses, {"volume": (1, 2), "clearance": (0.7, 1.5), "half": (1, 4)}),
}
