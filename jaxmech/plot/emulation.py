"""Pictures of an emulator's predictions and scores."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmech.data.inputs import NamedInputs
from jaxmech.data.labels import with_time
from jaxmech.data.runs import read_more_outputs
from jaxmech.plot import canvas
from jaxmech.plot.canvas import Axes
from jaxmech.plot.maps import Maps


def _in_time(prediction: Any) -> Any:
    """With a time axis, of one time if the outputs have none."""
    mean, std = (with_time(own, prediction.labels, 1) for own in (prediction.mean, prediction.std))
    return dataclasses.replace(prediction, mean=mean, std=std)


def _truth(prediction: Any, truth: Any, run: int | None = None) -> np.ndarray:
    """All true runs, or with `run` that one, which may also be given alone."""
    shape = prediction.mean.shape
    inputs = NamedInputs(jnp.zeros((shape[0], 1)), None, None, prediction._runs)
    truth = np.asarray(read_more_outputs(truth, inputs, prediction.labels, shape[1:], "truth"))
    if truth.shape == shape:
        return truth if run is None else truth[run]
    if truth.shape in (shape[1:], (1, *shape[1:])) and (run is not None or shape[0] == 1):
        return truth.reshape(shape[1:])
    raise ValueError(
        f"`truth` has shape {truth.shape}, but the prediction has shape {shape}. Pass the "
        "simulator's runs at the same inputs."
    )


def _mean(prediction: Any, run: int) -> np.ndarray:
    if not -len(prediction.mean) <= run < len(prediction.mean):
        raise ValueError(f"`run` is {run}, but the prediction has {len(prediction.mean)} runs.")
    return np.asarray(prediction.mean[run])


def trajectories(
    prediction: Any,
    truth: Any = None,
    *,
    run: int = 0,
    cells: Any = None,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """One predicted run through time, with its interval, and the true run as points.

    `cells` lists locations as flat indices or index tuples (by default up to four), and `names`
    labels them.
    """
    mean = _mean(prediction := _in_time(prediction), run)
    chosen = canvas.choose_cells(mean, cells, names, prediction.labels)
    true = None if truth is None else _truth(prediction, truth, run).reshape(len(mean), -1)
    low, high = (np.asarray(end[run]) for end in prediction.interval(level))
    curves = np.stack([low, mean, high]).reshape(3, len(mean), -1)
    ax = canvas.one_axes(ax)
    times = canvas.time_axis(ax, prediction.labels, len(mean))
    for k, (cell, name) in enumerate(chosen):
        times = times if len(mean) > 1 else np.array([k])
        colour = canvas.band(ax, times, *curves[..., cell], label=name)
        if true is not None:
            ax.plot(times, true[:, cell], "o", color=colour, markersize=3.5)
    ax.set_ylabel("emulated output")
    canvas.legend_above(ax, level, None if truth is None else "simulator")
    return ax


def heat_maps(
    prediction: Any,
    truth: Any,
    *,
    run: int = 0,
    times: Sequence[int] | None = None,
    label: str = "output",
    axes: Any = None,
) -> np.ndarray:
    """Rows of truth, emulation and error for one run; returns the (3, columns) axes.

    A field on a plane has a column for each index in `times` (by default four). A field on a line
    has one column, of location against time. Truth and emulation share a colour scale, `label`.
    """
    prediction = _in_time(prediction)
    mean, true, labels = _mean(prediction, run), _truth(prediction, truth, run), prediction.labels
    maps = Maps.of(np.stack([true, mean]), labels, times)
    frames = maps.frames
    errors = frames[1] - frames[0]
    most = float(np.nanmax(np.abs(errors))) or 1.0
    values = {"vmin": np.nanmin(frames), "vmax": np.nanmax(frames), "cmap": "viridis"}
    rows = [
        ("simulator", frames[0], values),
        ("emulator", frames[1], values),
        ("error", errors, {"vmin": -most, "vmax": most, "cmap": "RdBu_r"}),
    ]
    axes, meshes = maps.draw(rows, axes)
    figure = axes[0, 0].figure
    figure.colorbar(meshes[0], ax=axes[:2], label=label, aspect=30, pad=0.02)
    figure.colorbar(meshes[-1], ax=axes[2], label="emulator − simulator", aspect=14, pad=0.02)
    return axes


def predicted_true(
    prediction: Any, truth: Any, *, level: float = 0.95, points: int = 1000, ax: Axes = None
) -> Axes:
    """Predicted against true values, bar a known start, at up to `points` random places.

    Those whose interval misses the truth stand out; the legend's shares count every value.
    """
    prediction = _in_time(prediction)
    true = _truth(prediction, truth).reshape(prediction.mean.shape)
    parts = (true, prediction.mean, *prediction.interval(level))
    first = int(true.shape[1] > 1 and not np.any(np.ptp(true[:, 0], axis=0) > 0))
    true, mean, low, high = (np.asarray(part)[:, first:].ravel() for part in parts)
    known = np.flatnonzero(np.isfinite(true) & np.isfinite(mean))
    inside = (low <= true) & (true <= high)
    shown = np.random.default_rng(0).choice(known, min(points, len(known)), replace=False)
    ax = canvas.one_axes(ax, (5.0, 5.0))
    for group, word, colour in [(inside, "inside", "C0"), (~inside, "outside", "C3")]:
        some = shown[group[shown]]
        ax.vlines(true[some], low[some], high[some], color=colour, alpha=0.2, linewidth=0.8)
        label = f"{word} its {100 * level:g}% interval ({group[known].mean():.0%})"
        ax.plot(true[some], mean[some], ".", color=colour, markersize=4, label=label)
    ends = np.array([f(np.concatenate([true[shown], mean[shown]])) for f in (np.min, np.max)])
    ends += np.array([-1, 1]) * (0.05 * np.ptp(ends) or 1.0)
    ax.plot(ends, ends, color="0.3", linewidth=0.8, zorder=1)
    ax.set(xlim=ends, ylim=ends, xlabel="simulator", ylabel="emulator", aspect="equal")
    canvas.legend_above(ax, columns=1)
    return ax


def _named(results: Any, default: str) -> Mapping[str, Any]:
    return results if isinstance(results, Mapping) else {default: results}


def coverage(scores: Any, *, ax: Axes = None) -> Axes:
    """The share of true values inside their intervals at each time, beside the nominal level.

    `scores` comes from `emulator.score` or `emulator.cross_validate`, or is a dict of several.
    """
    ax, named = canvas.one_axes(ax), _named(scores, "emulator")
    for name, one in named.items():
        shares = 100 * np.asarray(one.by_time.coverage)
        label = f"{name} ({float(one.coverage):.0%} overall)"
        ax.plot(np.arange(1, len(shares) + 1), shares, "o-", markersize=3, label=label)
    for level in sorted({100 * float(one.level) for one in named.values()}):
        ax.axhline(level, color="0.3", linestyle="--", linewidth=1, label=f"nominal {level:g}%")
    canvas.time_axis(ax, None, 0)
    ax.set(ylabel="true values inside the interval (%)", ylim=(0, 102))
    canvas.legend_above(ax)
    return ax


def waic(results: Any, *, ax: Axes = None) -> Axes:
    """Each filter step's term of the WAIC, from `emulator.waic(key)` or a dict of several."""
    ax = canvas.one_axes(ax)
    for name, result in _named(results, "WAIC").items():
        terms = np.asarray(result.terms)
        label = f"{name}: {float(result.value):,.0f} ± {float(result.standard_error):,.0f}"
        ax.plot(np.arange(1, len(terms) + 1), terms, linewidth=1.2, label=label)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="filter step", ylabel="WAIC term (lower is better)")
    canvas.legend_above(ax, columns=2)
    return ax
