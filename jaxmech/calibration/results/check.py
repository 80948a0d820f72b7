"""Whether the model fits the data, and what limits the posterior."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy

from jaxmech.calibration.inference.conditional import Chain
from jaxmech.calibration.inference.problem import Problem
from jaxmech.calibration.inference.statistics import FitStatistics
from jaxmech.calibration.likelihood.gaussian_noise import GaussianNoise
from jaxmech.calibration.likelihood.layout import counts_by_time
from jaxmech.calibration.likelihood.links import IdentityLink
from jaxmech.calibration.likelihood.part import Part
from jaxmech.surrogate.matching import InputMap

# A misfit must be both unlikely and large, so that much data do not make a trifle of one count.
_UNLIKELY, _TOO_LARGE, _TOO_SMOOTH = 1e-3, 1.8, 0.4
_PILED, _NEAR_EDGE = 1.25, 0.1  # a mean distance in sds: 1 if exponential, 1.32 if half-normal
_CUT_OFF, _FAR_TAIL = 0.12, 3.5
_MOST_WIDENING = 2.0
_MOST_EXCESS = 20.0  # times the variance of the emulator's error: three sds of the doubt of that
_UNTAUGHT, _TAUGHT = 0.8, 0.6  # of the prior's sd
_UNLIKE_SPREADS, _UNLIKE_RESIDUALS = 30.0, 5.0


class Check(NamedTuple):
    """The verdict of `Posterior.check`: `ok`, the `problems` in words, and what was measured."""

    problems: tuple[str, ...]
    findings: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        count = len(self.problems)
        verdict = f"The check found {count} problem(s)." if count else "The model fits the data."
        return "\n".join(
            [verdict, *(f"- {p}" for p in self.problems), *(f"  {f}" for f in self.findings)]
        )


def _misfits(
    part: Part, names: list[str], squares: Any, products: Any
) -> tuple[list[str], list[str]]:
    model = part.models[-1]
    counts, problems, findings = np.asarray(counts_by_time(model.layout, 1))[0], [], []
    remedy = "allow a bias" if model.bias is None else "look for what the simulator leaves out"
    for name, count, square, product in zip(
        names, counts, np.asarray(squares), np.asarray(products), strict=True
    ):
        if not count:
            continue
        correlation, unlikely = product / max(square, 1e-300), _UNLIKELY / len(names)
        findings.append(
            f"{name}: {count:,.0f} residuals, {np.sqrt(square):.2f} times the size that the model "
            f"expects; each one's correlation with the next is {correlation:.2f}"
        )
        if (
            model.noise.is_gaussian
            and square > _TOO_LARGE
            and scipy.stats.chi2.sf(count * square, count) < unlikely
        ):
            how = (
                f"{np.sqrt(square):.3g} times as large as its noise, bias and emulator error allow"
            )
        elif (
            min(correlation, 2 * product) > _TOO_SMOOTH
            and scipy.stats.norm.sf(correlation * np.sqrt(count)) < unlikely
        ):
            how = f"a pattern in time and not noise: each has a correlation of {correlation:.2f}"
            how += " with the next"
        else:
            continue
        problems.append(
            f"The model cannot reproduce {name}: at the best inputs the residuals are {how}. The "
            f"intervals are then too narrow. Check the units, the noise and the prior, or {remedy}."
        )
    return problems[:3], findings if len(findings) <= 8 else [*findings[:8], "..."]


def _mixed_units(part: Part, mean: Any) -> bool:
    """Whether columns that share one learnt noise level differ widely in spread and in residual."""
    noise, layout = part.models[0].noise, part.models[0].layout
    learns = (
        isinstance(noise, GaussianNoise) and noise.learnt is not None and noise.error_bars is None
    )
    if (
        not learns
        or not isinstance(noise.link, IdentityLink)
        or layout.groups > 1
        or layout.site is not None
    ):
        return False
    observed = np.asarray(layout.observed)
    data = np.ma.array(part.data, mask=~observed)[:, observed.sum(axis=0) > 2]
    if data.shape[1] < 2:
        return False
    spreads = data.std(axis=0)
    residuals = (data - np.asarray(mean)[:, observed.sum(axis=0) > 2]).std(axis=0)
    small = spreads < spreads.max() / _UNLIKE_SPREADS
    large = spreads > spreads.max() / 3
    return bool(
        small.any()
        and np.ma.median(residuals[large]) > _UNLIKE_RESIDUALS * np.ma.median(residuals[small])
    )


def _edges(inputs: InputMap, positions: np.ndarray, x: np.ndarray) -> list[str]:
    places = []
    for w, index in zip(positions.T, inputs.free, strict=True):
        name, ends = inputs.prior.names[index], np.asarray(inputs.prior.marginals[index]._ends)
        side = int(np.median(w) > 0)
        distance, share = np.abs(x[:, index] - ends[side]), scipy.stats.norm.cdf(-np.abs(w)).mean()
        if (
            np.isfinite(ends[side])
            and share < _NEAR_EDGE
            and distance.mean() < _PILED * distance.std()
        ):
            places.append(f"{name} at {ends[side]:.4g}")
        elif abs(np.median(w)) > _FAR_TAIL:
            places.append(f"{name} near {np.median(x[:, index]):.4g}, far in its tail")
    if (
        any(c.function is not None for c in inputs.prior._constraints)
        and positions.std(axis=0).min() < 0.5
    ):
        # A Gaussian of the posterior's size would spill over an edge that it is pressed against.
        covariance = np.atleast_2d(np.cov(positions.T))
        like = np.random.default_rng(0).multivariate_normal(
            positions.mean(axis=0), covariance, 2000
        )
        if (
            1 - float(dataclasses.replace(inputs, copula=None).allows(jnp.asarray(like)).mean())
            > _CUT_OFF
        ):
            places.append("the constraint")
    return [
        f"The posterior piles against the edge of the prior: {'; '.join(places)}. The data ask for "
        "values beyond it, so the interval is too narrow. Widen the prior and the design, or look "
        "for what the simulator leaves out."
    ] * bool(places)


def _soaking(joint: Any, where: str) -> list[str]:
    """The data may ask for a larger error than the emulator's runs showed."""
    if joint is None or joint.state.log_error is None:
        return []
    excess = float(np.median(np.exp(joint.state.log_error) / np.asarray(joint.scale)))
    return [
        f"The emulator's error is standing in for a misfit{where}: the data ask for "
        f"{excess**0.5:.1f} times the error that it made on held-out runs. The inputs may then be "
        "wrong. Allow a bias, look for what the simulator leaves out, or add runs."
    ] * (excess > _MOST_EXCESS)


def _untaught(
    inputs: InputMap, positions: np.ndarray, curvatures: Any
) -> tuple[list[str], list[str]]:
    """The inputs that are much as the prior had them, and why. It is a problem if all are."""
    causes: dict[str, list[str]] = {}
    idle = (positions.std(axis=0) > _UNTAUGHT) & (np.abs(positions.mean(axis=0)) < _TAUGHT)
    for j in np.flatnonzero(idle) if curvatures is not None else ():
        sd, without_error, without_bias = np.asarray(curvatures)[:, j, j] ** -0.5
        if sd < _TAUGHT:
            cause = "other inputs can undo the effect, so the data fix only a combination of them"
        elif without_bias > _TAUGHT * sd:
            cause = "the effect on what was measured is small beside the noise; see `sobol`"
        elif sd / without_error > without_error / without_bias:
            cause = "the emulator's error hides the effect; add runs near the posterior"
        else:
            cause = "the bias can stand in for the effect; pass bias=None if you trust the model"
        causes.setdefault(cause, []).append(inputs.prior.names[inputs.free[j]])
    said = [
        f"data taught nearly nothing of {', '.join(names)}: {cause}"
        for cause, names in causes.items()
    ]
    if said and idle.all() and np.linalg.eigvalsh(np.asarray(curvatures)[0])[-1] ** -0.5 > _TAUGHT:
        return [f"The {words}." for words in said], []
    return [], [f"the {words}" for words in said]


def verdict(
    problem: Problem,
    variables: list[tuple[str, ...]],
    chains: Chain,
    statistics: FitStatistics,
    draws: Any,
) -> Check:
    """`variables` names each part's groups."""
    problems, findings, inputs = [], [], problem.inputs
    for k, part in enumerate(problem.parts):
        where = f" of experiment {k}" * (len(problem.parts) > 1)
        names = [f"the data{f' on {name}' * bool(name)}{where}" for name in variables[k] or [""]]
        found = _misfits(part, names, statistics.squares[k], statistics.products[k])
        problems, findings = problems + found[0], findings + found[1]
        problems += _soaking(draws.parts[k].joint, where)
        if _mixed_units(part, np.asarray(chains.means[k])[0]):
            problems.append(
                f"The columns of the data{where} differ widely in scale, but share one noise "
                "level, so the small ones count for almost nothing. Pass "
                "noise=Noise(per_output=True) or Noise(relative=True), or fit the emulator to a "
                "Dataset."
            )
    positions, x = (np.asarray(a).reshape(-1, a.shape[-1]) for a in (draws.positions, draws.inputs))
    positions = np.asarray(inputs.scores(positions))
    found = _untaught(inputs, positions, statistics.curvatures)
    problems, findings = problems + _edges(inputs, positions, x) + found[0], findings + found[1]
    if statistics.widening is not None:
        widening = dict(
            zip(
                (inputs.prior.names[j] for j in inputs.free),
                np.asarray(statistics.widening),
                strict=True,
            )
        )
        findings.append(
            f"the emulator's error widens the intervals by at most {max(widening.values()):.2f} "
            "times"
        )
        if wide := [
            f"{name} {ratio:.1f}" for name, ratio in widening.items() if ratio > _MOST_WIDENING
        ]:
            problems.append(
                "The emulator's error, and not the data, limits the posterior. It makes intervals "
                f"so many times wider: {', '.join(wide)}. More runs near the posterior would help "
                "(see `propose`), unless that error is a stochastic simulator's own noise, or "
                "comes of interpolating between stored times."
            )
    return Check(tuple(problems), tuple(findings))
