"""Inverse problems in NumPy, each with the posterior that long chains on its simulator give."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

NOISE = 0.03  # of the outputs' sd at the true inputs
BUDGETS = 8, 12, 20  # runs for each input


def _solved(rate, state, step, substeps, times):
    """Classical Runge-Kutta, for a state (N, k). The result is (N, times, k)."""
    path = [state]
    for count in range(substeps * (times - 1)):
        t, h = count * step / substeps, step / substeps
        a = rate(t, state)
        b = rate(t + h / 2, state + h / 2 * a)
        c = rate(t + h / 2, state + h / 2 * b)
        state = state + h / 6 * (a + 2 * b + 2 * c + rate(t + h, state + h * c))
        path += [state] * ((count + 1) % substeps == 0)
    return np.stack(path, axis=1)


def dose(x):
    """An oral dose. Absorption and elimination can swap, which gives two modes."""
    (absorption, elimination, size), t = np.exp(x.T)[..., None], np.linspace(0, 12, 25)
    gap = (absorption - elimination) * t
    rise = -np.expm1(-gap) / np.where(gap == 0, 1, gap) + (gap == 0)
    return (size * absorption * t * np.exp(-elimination * t) * rise)[..., None]


def predators(x):
    """Lotka and Volterra's log populations, over two cycles."""
    birth, predation, death, gain = x.T

    def rate(_, logs):
        prey, hunters = np.exp(logs.T)
        return np.stack([birth - predation * hunters, gain * prey - death], axis=1)

    return _solved(rate, np.tile(np.log([30.0, 4.0]), (len(x), 1)), 1.0, 3, 21)


def epidemic(x):
    """Roots of reported cases up to the peak. Growth fixes only a curved ridge of the rates."""
    contact, onset, recovery, reported, seeds = x.T

    def rate(_, state):
        susceptible, exposed, infected = state.T
        new = contact * susceptible * infected
        return np.stack([-new, new - onset * exposed, onset * exposed - recovery * infected], 1)

    start = np.stack([1 - 10**seeds, 10**seeds, 0 * seeds], axis=1)
    exposed = _solved(rate, start, 2.0, 3, 26)[..., 1]
    return np.sqrt(1e4 * (reported * onset)[:, None] * exposed)[..., None]


def spring(x):
    """A stiffening spring that is shaken: its place and its speed."""
    stiffness, damping, stiffening, force, start = x.T

    def rate(t, state):
        place, speed = state.T
        pull = force * np.cos(0.8 * t) - stiffness * place - stiffening * place**3
        return np.stack([speed, pull - damping * speed], axis=1)

    return _solved(rate, np.stack([start, 0 * start], axis=1), 0.4, 2, 26)


def plume(x):
    """A field: a cloud that drifts, spreads and decays over 8 x 8 cells."""
    east, north, spreading, mass, source, decay = x.T[..., None, None, None]
    t, cells = np.arange(8.0)[:, None, None], np.linspace(0, 7, 8)
    squares = (cells[:, None] - source - east * t) ** 2 + (cells - 2 - north * t) ** 2
    variance = 1 + spreading * t
    return mass / variance * np.exp(-squares / (2 * variance) - decay * t)


def enzymes(x):
    """Four saturating steps in a pathway, each with its top rate and its half-way amount."""

    def rate(_, amounts):
        out = x[:, :4] * amounts / (x[:, 4:] + amounts)
        return np.pad(out[:, :-1], ((0, 0), (1, 0))) - out

    return _solved(rate, np.tile([3.0, 0.5, 0.5, 0.5], (len(x), 1)), 0.5, 3, 21)


def tanks(x):
    """Five tanks in a row, each with a flow and a loss, and perhaps an unknown start."""

    def rate(_, level):
        out = x[:, :5] * level / (1 + 0.5 * level)
        return np.pad(out[:, :-1], ((0, 0), (1, 0))) - out - x[:, 5:10] * level

    start = x[:, 10:] if x.shape[1] > 10 else np.tile([2.0, 0, 1, 0, 0], (len(x), 1))
    return _solved(rate, start, 0.5, 2, 17)


class Problem(NamedTuple):
    """`run` maps (N, d) to (N, T, *space). The prior is uniform between the `ends`."""

    run: Callable[[np.ndarray], np.ndarray]
    ends: list[tuple[float, float]]

    def inputs(self, unit):
        low, high = np.array(self.ends).T
        return low + (high - low) * unit

    def measured(self, seed):
        """Data with no initial time, and the sd of their noise."""
        rng = np.random.default_rng(seed)
        unit = rng.uniform(0.2, 0.8, len(self.ends))
        if self.run is dose:  # so that the two modes lie apart, and both within the prior
            unit = np.array([0.7, 0.3, 0.4]) + (unit - 0.5) / 5
        truth = self.run(self.inputs(unit)[None])[0]
        z = rng.normal(truth, sd := NOISE * truth.std())
        z[0] = np.nan
        return z, sd

    def log_likelihood(self, unit, z, sd):
        misses = (self.run(self.inputs(unit)) - z)[:, 1:] / sd
        return -np.sum(misses.reshape(len(unit), -1) ** 2, axis=1) / 2

    def sampled(self, seed, chains=1000, steps=600):
        """Draws in the unit cube: annealed chains, which then move by differential evolution."""
        (z, sd), rng, d = self.measured(seed), np.random.default_rng(0), len(self.ends)
        unit, heat, draws = rng.random((chains, d)), 0.0, []
        log = self.log_likelihood(unit, z, sd)

        def move():
            for own, others in np.arange(chains).reshape(2, -1)[[[0, 1], [1, 0]]]:
                plus, minus = unit[rng.choice(others, (2, len(own)))]
                length = np.minimum(10 ** rng.uniform(-1.3, 0.2, (len(own), 1)), 1)
                trial = unit[own] + length * (plus - minus)
                new = self.log_likelihood(np.clip(trial, 0, 1), z, sd)
                taken = np.log(rng.random(len(own))) < heat * (new - log[own])
                taken &= np.all((trial > 0) & (trial < 1), axis=1)
                unit[own[taken]], log[own[taken]] = trial[taken], new[taken]

        while heat < 1:
            rise = min(0.7 / log.std(), 1 - heat)
            weights, heat = np.exp(rise * (log - log.max())), heat + rise
            chosen = rng.choice(chains, chains, p=weights / weights.sum())
            unit, log = unit[chosen], log[chosen]
            for _ in range(3 * d):
                move()
        for _ in range(steps):
            move()
            draws.append(unit.copy())
        return np.concatenate(draws[steps // 3 :: 10])


PROBLEMS = {
    "dose": Problem(dose, [(-2.5, 1), (-2.5, 1), (-1.5, 1.5)]),
    "predators": Problem(predators, [(0.4, 0.8), (0.02, 0.04), (0.6, 1.1), (0.018, 0.035)]),
    "epidemic": Problem(epidemic, [(0.5, 1.2), (0.15, 0.6), (0.1, 0.35), (0.2, 0.9), (-3.5, -2)]),
    "spring": Problem(spring, [(0.8, 2.5), (0.1, 0.6), (0, 0.8), (0.2, 1.2), (0.3, 1.5)]),
    "plume": Problem(plume, [(0.1, 0.7), (0, 0.6), (0.05, 0.6), (1, 4), (0.5, 3), (0, 0.2)]),
    "enzymes": Problem(enzymes, [(0.4, 1.6)] * 4 + [(0.3, 2)] * 4),
    "tanks": Problem(tanks, [(0.5, 2)] * 5 + [(0, 0.3)] * 5),
    "filled tanks": Problem(tanks, [(0.5, 2)] * 5 + [(0, 0.3)] * 5 + [(0.2, 2)] * 5),
}


def reference(name, seed):
    """The simulator's own posterior. It takes up to half a minute, and so is kept on disk."""
    path = Path(tempfile.gettempdir()) / f"jaxmech-posterior-{name}-{seed}.npy"
    if not path.exists():
        np.save(path, PROBLEMS[name].sampled(seed))
    return np.load(path)


def nats_lost(reference, draws):
    """KL(reference || draws), between Gaussians of the same moments."""
    gap, (own, other) = reference.mean(0) - draws.mean(0), (np.cov(a.T) for a in (reference, draws))
    ratio = np.linalg.solve(other, own)
    spread = np.trace(ratio) - len(gap) - np.linalg.slogdet(ratio)[1]
    return float(spread + gap @ np.linalg.solve(other, gap)) / 2
