"""The printed form of an emulator."""

import numpy as np
from jaxtyping import Array

from jaxmech import checks
from jaxmech.emulator.design import Design
from jaxmech.emulator.learning import Learnt, Recipe


def regressors(recipe: Recipe, learnt: Learnt) -> str:
    """The regressors in use, in a few words."""
    lags = repr(recipe.lags.lags)
    names = [lags if m.dynamics is None else repr(m.dynamics) for m in learnt.field.members]
    return " + ".join(names) or lags


def _choice(learnt: Learnt) -> list[str]:
    choice = learnt.choice
    if choice is None:
        return []
    lines = ["  chosen by free-running error on left-out runs, in units of the outputs' spread:"]
    width = max(map(len, choice.names))
    for name, error, weight in zip(choice.names, choice.errors, choice.weights, strict=True):
        lines.append(f"    {name:<{width}}  error {float(error):<9.3g} weight {float(weight):.2f}")
    return lines + [f"    not tried: {reason}" for reason in choice.passed_over]


def describe(
    recipe: Recipe, learnt: Learnt, design: Design, inputs: Array, space: tuple[int, ...]
) -> str:
    """What was fitted, what was chosen and why."""
    kriging, episodes = learnt.field.kriging, recipe.lags.episodes
    runs, count = inputs.shape[-2:]
    names = f" ({', '.join(design.names)})" if design.names else ""
    where = f", space {space}" if space else ""
    times = learnt.field.remainder.shape[-2]
    lines = [f"Emulator of {runs} runs: {count} inputs{names}, {times} times{where}"]
    if checks.is_traced(inputs) or inputs.ndim > 2:
        return lines[0]
    kernel = type(kriging.kernel).__name__
    ranges = ", ".join(f"{value:.3g}" for value in np.atleast_1d(np.asarray(kriging.kernel.range)))
    role = f"{recipe.lags.lags!r} on what they leave" if learnt.field.members else "lag model"
    lines += [
        f"  regressors: {regressors(recipe, learnt)}",
        *_choice(learnt),
        f"  {role}: {kernel} kernel, nugget {float(kriging.nugget):.2g}, ranges {ranges} (in "
        "spans of the design)",
        f"  columns: {type(learnt.columns).__name__}; {episodes.count} episode(s) a time, of "
        f"{episodes.rows} runs by {episodes.columns} locations",
        "  intervals: the published model's own"
        if recipe.published
        else "  intervals: calibrated on left-out runs",
    ]
    return "\n".join(lines)
