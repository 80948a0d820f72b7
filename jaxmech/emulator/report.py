"""What is said of an emulator: its printed form, and a warning if it is of no use."""

import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech.emulator.design import Design
from jaxmech.emulator.models.stacking import Choice
from jaxmech.emulator.recipe import Learnt, Recipe
from jaxmech.surrogate import scales

_USELESS = 0.95  # of the average run's error


def regressors(recipe: Recipe, learnt: Learnt) -> str:
    """The regressors in use, in a few words."""
    lags = repr(recipe.lags.lags)
    names = [lags if m.dynamics is None else repr(m.dynamics) for m in learnt.field.members]
    return " + ".join(dict.fromkeys(names))


def warn_if_useless(learnt: Learnt, y: Float[Array, "N T S"]) -> None:
    """Say so if, on runs that were left out, the average of the other runs does as well."""
    if checks.is_traced(learnt, y):
        return
    validation, groups = learnt.validation, np.asarray(learnt.groups)
    values = np.asarray(scales.compiled_forward(learnt.field.scale, y)) / np.asarray(
        validation.unit
    )
    judged = np.asarray(validation.runs)
    others = groups[judged, None] != groups[None]
    misses = values[judged] - np.tensordot(others / others.sum(axis=1, keepdims=True), values, 1)
    baseline = np.linalg.norm(misses)
    if baseline > 1e-6:
        warn_of_error(float(np.linalg.norm(validation.errors) / baseline))


def warn_of_error(ratio: float) -> None:
    if ratio > _USELESS:
        checks.warn(
            f"This emulator is no better than the average run: on runs that it had not seen, its "
            f"error is {ratio:.2f} times the average's. Its intervals allow for that. Add runs, "
            "narrow the inputs' ranges, or check that `x` and `y` list the runs in the same order."
        )


def choice_lines(choice: Choice | None) -> list[str]:
    if choice is None:
        return []
    lines = ["  chosen by free-running error on left-out runs, in units of the outputs' spread:"]
    width = max(map(len, choice.names))
    for name, error, weight in zip(choice.names, choice.errors, choice.weights, strict=True):
        lines.append(f"    {name:<{width}}  error {float(error):<9.3g} weight {float(weight):.2f}")
    return lines + [f"    not tried: {reason}" for reason in choice.passed_over]


def _noise(learnt: Learnt) -> list[str]:
    noise, rows, validation = (
        learnt.field.errors.noise,
        learnt.field.row_variance,
        learnt.validation,
    )
    if noise is not None:
        variance = np.asarray(noise.variance(noise.level.typical[None]))[0, 1:].mean(axis=0)
        source = "from replicates" + ", growing with the level" * bool(np.any(noise.level.power))
    elif rows.stochastic:
        errors = np.asarray(validation.errors, float)[:, 1:] * np.asarray(validation.unit)
        variance = min(float(rows.nugget), 1) * np.mean(errors**2, axis=(0, 1))
        source = "or detail that the runs do not resolve; replicates would tell"
    else:
        return []
    sd = np.sqrt(variance)
    sizes = (
        ", ".join(f"{v:.2g}" for v in sd) if len(sd) <= 4 else f"{sd.min():.2g} to {sd.max():.2g}"
    )
    return [f"  run-to-run noise: sd {sizes} ({source})"]


def _scale(recipe: Recipe, learnt: Learnt) -> list[str]:
    scale = learnt.field.scale
    if isinstance(scale, scales.Bounded):
        count = int(np.sum(np.asarray(scale.low) == 0))
        return [f"  outputs: {count} of {len(scale.low)} are never negative"] * bool(count)
    return [] if scale is None else [f"  outputs: modelled under {recipe.transform!r}"]


def describe(recipe: Recipe, learnt: Learnt, design: Design, inputs: Array, where: str) -> str:
    """What was fitted, what was chosen and why."""
    kriging, episodes = learnt.lags.model.kriging, recipe.lags.episodes
    runs, count = inputs.shape[-2:]
    names = f" ({', '.join(design.names)})" if design.names else ""
    times = learnt.field.errors.profile.shape[-2]
    lines = [f"Emulator of {runs} runs: {count} inputs{names}, {times} times{where}"]
    if checks.is_traced(inputs) or inputs.ndim > 2:
        return lines[0]
    # The range along each input, which its part in the learnt directions shortens.
    rates = np.atleast_1d(np.asarray(kriging.kernel.range))[: len(design.sources)] ** -2.0
    if kriging.directions is not None:
        rates = rates + np.sum(np.asarray(kriging.directions) ** 2, axis=1)
    ranges = ", ".join(
        f"{value:.3g}"
        for value in [rates[np.equal(design.sources, j)].max() ** -0.5 for j in sorted(design.used)]
    )
    lines += [
        f"  regressors: {regressors(recipe, learnt)}",
        *choice_lines(learnt.choice),
        *_scale(recipe, learnt),
        *_noise(learnt),
        f"  lag model: {type(kriging.kernel).__name__} kernel, nugget {float(kriging.nugget):.2g}, "
        f"ranges {ranges} (in spans of the design)",
        f"  columns: {type(learnt.lags.columns).__name__}; {episodes.count} episode(s) a time, of "
        f"{episodes.rows} runs by {episodes.columns} locations",
        f"  intervals: {recipe.intervals}",
    ]
    return "\n".join(lines)
