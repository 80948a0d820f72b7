"""What is said of an emulator: its printed form, and warnings where it is not to be trusted."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxmech import checks
from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech.emulator.arguments import Settings
from jaxmech.emulator.design import Design
from jaxmech.emulator.error.support import Support
from jaxmech.emulator.error.validation import Validation
from jaxmech.emulator.failures import Failures
from jaxmech.emulator.field import Field
from jaxmech.emulator.gaps import few_levels
from jaxmech.emulator.plan import Plan
from jaxmech.surrogate import scales

_ROWS_CHECKED = 2000
_USELESS = 0.95  # of the average run's error
_STRONGER = 0.25  # ranges beyond the runs' series, from which there is a warning


@checks.on_values
def require_finite(*parts: object) -> None:
    if any(np.isnan(np.asarray(leaf)).any() for leaf in jax.tree.leaves(parts)):
        raise ValueError(
            "The fit broke down, because the kernel matrix of the runs is singular or the outputs "
            "overflow. Give a larger `nugget` or leave it to be learnt, drop runs with nearly "
            "equal inputs, or rescale `y`."
        )


@checks.on_values
def warn_if_useless(plan: Plan, field: Field, validation: Validation) -> None:
    """Say so if, on runs that were left out, the average of the other runs does as well."""
    first, groups = validation.first, np.array(plan.groups or range(len(validation.y)))
    values = np.asarray(scales.compiled_forward(field.scale, validation.y))[:, first:]
    held_out = np.asarray(validation.runs)[: len(values)]
    others = groups[held_out, None] != groups[None]
    misses = values[held_out] - np.tensordot(others / others.sum(axis=1, keepdims=True), values, 1)
    baseline = np.linalg.norm(misses / np.asarray(validation.unit))
    error = np.linalg.norm(np.nan_to_num(np.asarray(validation.errors)[:, first:]))
    if baseline > 1e-6 and error > _USELESS * baseline:
        checks.warn(
            f"This emulator is no better than the average run: on runs that it had not seen, its "
            f"error is {error / baseline:.2f} times the average's. Its intervals allow for that. "
            "Add runs, narrow the inputs' ranges, or check that `x` and `y` list the runs in the "
            "same order."
        )


@checks.on_values
def warn_if_far(emulator: Any, x: Array, far: Array) -> None:
    """Of inputs beyond the design, or else of those in a gap of it."""
    names = emulator.input_names
    if not far.is_fully_addressable:
        return
    if not np.any(np.asarray(far)):
        found = emulator._gaps(np.asarray(x)[rows := spread_subset(len(x), _ROWS_CHECKED)])
        if where := [f"row {rows[own.argmax()]} lies {words}" for words, own in found.items()]:
            checks.warn(
                f"Of `x`, {'; '.join(where)}. No held-out run tests the emulator there, so neither "
                "its intervals nor `cross_validate` can be trusted. Add runs there, as `propose` "
                "does."
            )
    else:
        rows, columns = np.nonzero(np.asarray(far))
        which = names[columns[0]] if names else f"input {columns[0]}"
        checks.warn(
            f"{len(set(rows))} of the {len(x)} rows of `x` lie far outside the design, first "
            f"row {rows[0]} with {which} = {np.asarray(x)[rows[0], columns[0]]:.4g}. Their "
            "intervals are widened, but only more runs there can make them trustworthy."
        )


@checks.on_values
def warn_of_levels(design: Design) -> None:
    """Whole numbers may be all that an input takes."""
    few = {} if design.runs is None else few_levels(np.asarray(design.runs), design.levels)
    names = [
        design.names[j] if design.names else f"input {j}"
        for j, own in few.items()
        if (own % 1).any()
    ]
    if names:
        checks.warn(
            f"The runs have only a few levels of {', '.join(names)}, and a held-out run shares "
            "them "
            "with others. These scores say nothing of the values between. Score some runs there."
        )


_compared = quick_jit(lambda support, u: (support.most_beyond(u), support.is_untested(u)))


@checks.on_values
def warn_if_unsupported(support: Support, u: Array, names: tuple[str, ...] | None) -> None:
    (beyond, untested), causes = jax.device_get(_compared(support, u)), []
    if beyond.max() > _STRONGER:
        which = names[beyond.argmax()] if names else f"channel {beyond.argmax()}"
        causes.append(f"is stronger than any that the runs had ({which}, or an average of it)")
    if untested:
        causes.append("departs from the runs' series, which were too few to test on a held-out one")
    if u.shape[1] > support.times:
        causes.append(f"has {u.shape[1]} times, where the runs had {support.times}")
    if causes:
        checks.warn(
            f"`forcing` {' and '.join(causes)}. The intervals allow for what the runs show of "
            "that, but only runs like it can make them trustworthy."
        )


def _noise(field: Field, validation: Validation) -> list[str]:
    noise, rows = getattr(field.errors, "noise", None), field.row_variance
    later = slice(int(validation.y.shape[1] > 1), None)
    if noise is not None:
        variance = np.asarray(noise.variance(noise.level.typical[None]))[0, later].mean(axis=0)
        source = "from replicates" + ", growing with the level" * bool(np.any(noise.level.power))
    elif rows.stochastic:
        errors = np.asarray(validation.errors, float)[: len(validation.y), later] * np.asarray(
            validation.unit
        )
        variance = min(float(rows.nugget), 1) * np.nanmean(errors**2, axis=(0, 1))
        source = "or detail that the runs do not resolve; replicates would tell"
    else:
        return []
    sd = np.sqrt(variance)
    sizes = (
        ", ".join(f"{v:.2g}" for v in sd) if len(sd) <= 4 else f"{sd.min():.2g} to {sd.max():.2g}"
    )
    return [f"  run-to-run noise: sd {sizes} ({source})"]


def _scale(plan: Plan, field: Field) -> list[str]:
    scale = field.scale
    if isinstance(scale, scales.Bounded):
        low, high = np.asarray(scale.low), np.asarray(scale.high)
        kinds = {
            "are never negative": low == 0,
            "have another floor": np.isfinite(low) & (low != 0),
            "have a ceiling": np.isfinite(high),
        }
        return [f"  outputs: {n.sum()} of {len(n)} {kind}" for kind, n in kinds.items() if n.any()]
    return [] if scale is None else [f"  outputs: modelled under {plan.request.transform!r}"]


def describe_failures(failures: Failures | None) -> list[str]:
    if failures is None:
        return []
    where = "in a region that proposals avoid" if failures.classifier.sd else "in no clear region"
    return [f"  failures: {len(failures.inputs)} run(s), {where}"]


def describe(
    plan: Plan, settings: Settings, design: Design, field: Field, validation: Validation
) -> list[str]:
    """What was fitted, what was chosen and why."""
    kriging, episodes = field.row_variance.krigings[0].single(), settings.lags.episodes
    # The range along each input, which its part in the learnt directions shortens.
    rates = np.resize(np.asarray(kriging.kernel.range), len(design.sources)) ** -2.0
    if kriging.directions is not None:
        rates = rates + np.sum(np.asarray(kriging.directions) ** 2, axis=1)
    ranges = ", ".join(
        f"{value:.3g}"
        for value in [rates[np.equal(design.sources, j)].max() ** -0.5 for j in sorted(design.used)]
    )
    later = f" after time {validation.first}" if validation.first else ""
    intervals = (
        "the published model's own" if plan.request.published else f"fitted to left-out runs{later}"
    )
    return [
        f"  regressors: {plan.regressors}",
        *(f"  {line}" for line in plan.reasons),
        *_scale(plan, field),
        *_noise(field, validation),
        f"  lag model: {type(kriging.kernel).__name__} kernel, nugget {float(kriging.nugget):.2g}, "
        f"ranges {ranges} (in spans of the design)",
        f"  columns: {type(settings.lags.columns).__name__}; {episodes.count} episode(s) a time, "
        f"of {episodes.rows} runs by {episodes.columns} locations",
        f"  intervals: {intervals}",
    ]
