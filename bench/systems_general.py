"""Simulators in NumPy that are stochastic, skewed, in mixed units, wide, or moving."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmech.priors import Prior, Uniform


class System(NamedTuple):
    """`run(x, rng)` gives (N, T, *space). Each of `runs` training inputs is run `repeats` times."""

    run: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    prior: Prior
    runs: int
    repeats: int = 1


def _uniform(**ends: tuple[float, float]) -> Prior:
    return Prior(**{name: Uniform(*pair) for name, pair in ends.items()})


def outbreak(x, rng):
    """New cases a day in a chain-binomial epidemic among 5,000."""
    contact, recovery, seeds = x.T
    infected, susceptible, cases = np.round(seeds).astype(int), np.full(len(x), 5000), []
    for _ in range(30):
        cases.append(rng.binomial(susceptible, 1 - np.exp(-contact * infected / 5000)))
        susceptible = susceptible - cases[-1]
        infected = infected + cases[-1] - rng.binomial(infected, recovery)
    return np.stack(cases, axis=1).astype(float)


def bloom(x, rng=None, xp=np):
    """Skewed: a growth that is capped, and the toxin that it leaves; they span five decades."""
    rate, start, cap, decay = (column[:, None] for column in x.T)
    t = np.linspace(0, 8, 17)[None]
    cells = 1 / (10.0**-cap + 10.0**-start * xp.exp(-rate * t))
    return xp.stack([cells, 1e-3 * cells**0.7 * xp.exp(-decay * t)], axis=-1)


def soil(x, rng=None, xp=np):
    """Mixed units: temperature in kelvin and humidity in kg/kg, at 12 depths each."""
    swing, diffusivity, wetness, drying = (column[:, None, None] for column in x.T)
    t, depth = np.linspace(0, 2, 17)[None, :, None], np.linspace(0, 1, 12)[None, None]
    lag = depth / xp.sqrt(diffusivity)
    temperature = 285 + swing * xp.exp(-lag) * xp.sin(2 * np.pi * t - lag)
    humidity = 1e-3 * wetness * xp.exp(-drying * t / (1 + 3 * depth))
    return xp.stack([temperature, humidity], axis=-1)


def cascade(x, rng=None):
    """Eighteen inputs: a pulse through six tanks, each with a flow, a loss and a start."""
    flows, losses, level = x[:, :6], x[:, 6:12], x[:, 12:].copy()
    stored = []
    for step in range(200):
        if step % 10 == 0:
            stored.append(level[:, [2, 5]].copy())
        out = flows * level / (1 + 0.5 * level)
        level += 0.05 * (np.pad(out[:, :-1], ((0, 0), (1, 0))) - out - losses * level)
    return np.stack(stored, axis=1)


def puff(x, rng=None):
    """A moving feature: a cloud that drifts and spreads along a line of 40 sensors."""
    speed, spreading, mass, source = (column[:, None, None] for column in x.T)
    t, place = np.arange(20.0)[None, :, None], np.linspace(0, 20, 40)[None, None]
    variance = 0.5 + spreading * t
    return mass / np.sqrt(variance) * np.exp(-((place - source - speed * t) ** 2) / (2 * variance))


def blended(inputs: int, seed: int) -> Callable:
    """A smooth simulator whose three rates are each a blend of all the inputs."""
    weights, t = (
        np.random.default_rng(seed).dirichlet(np.full(inputs, 0.5), 3),
        np.arange(12.0)[None],
    )

    def run(x, rng=None):
        a, b, c = (np.array([0.5, 0.1, 0.1]) + np.array([1, 0.5, 0.5]) * (x @ weights.T)).T[
            ..., None
        ]
        return np.stack([a * (1 - np.exp(-b * t)), np.exp(-c * t) + 0.3 * a * np.sin(0.4 * t)], -1)

    return run


def unit_cube(inputs: int) -> Prior:
    return _uniform(**{f"x{j}": (0, 1) for j in range(inputs)})


_OUTBREAK = _uniform(contact=(0.4, 0.9), recovery=(0.1, 0.3), seeds=(10, 40))
_TANKS = {"flow": (0.5, 2), "loss": (0, 0.2), "start": (0, 2)}

# Turn float64 on before importing this module, which makes arrays.
GENERAL = {
    "outbreak": System(outbreak, _OUTBREAK, 60),
    "outbreak, replicated": System(outbreak, _OUTBREAK, 20, 3),
    "bloom": System(bloom, _uniform(rate=(0.3, 1.5), start=(0, 1), cap=(3, 5), decay=(0, 0.3)), 40),
    "soil": System(
        soil, _uniform(swing=(4, 12), diffusivity=(0.05, 0.5), wetness=(5, 15), drying=(0.2, 2)), 30
    ),
    "cascade": System(
        cascade, _uniform(**{f"{k}{j}": v for k, v in _TANKS.items() for j in range(6)}), 60
    ),
    "puff": System(
        puff, _uniform(speed=(0.4, 1), spreading=(0.02, 0.2), mass=(1, 3), source=(1, 3)), 40
    ),
}
