"""Pictures of Sobol indices, history matches, proposed runs and waves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmech.data.labels import cell_name, is_timeless
from jaxmech.emulator import Emulator
from jaxmech.plot import canvas


def sobol(indices: Any, *, axes: Any = None) -> np.ndarray:
    """Pooled indices with two standard errors, and total indices by time, pooled over space.

    Named outputs with no time each get their totals; a lone one has only the first panel.
    """
    variance, names = np.asarray(indices.variance), indices.input_names
    axes = canvas.axes_grid(axes, 1, 2 if variance.ndim else 1, (4.6, 3.3))[0]
    bars = [
        (-0.2, indices.pooled_first, indices.pooled_first_error, "0.75", "first order (alone)"),
        (0.2, indices.pooled_total, indices.pooled_total_error, "0.4", "total (with interactions)"),
    ]
    for shift, values, errors, colour, label in bars:
        rows = np.arange(len(names)) + shift
        axes[0].barh(rows, values, 0.4, xerr=2 * np.asarray(errors), color=colour, label=label)
    axes[0].set_yticks(range(len(names)), names)
    axes[0].set(xlabel="share of the variance, all outputs pooled", ylim=(len(names) - 0.4, -0.6))
    canvas.legend_above(axes[0])
    if variance.ndim and is_timeless(indices.labels):
        totals = np.asarray(indices.total).reshape(len(names), -1)
        outputs = [cell_name(k, variance.shape, indices.labels) for k in range(variance.size)]
        for name, own in zip(names, totals, strict=True):
            axes[1].plot(outputs, own, "o", label=name)
        axes[1].set_ylabel("total index")
        canvas.legend_above(axes[1])
    elif variance.ndim:
        weights = variance.reshape(len(variance), -1)
        weights = weights / np.maximum(weights.sum(axis=0), 1e-300)  # all outputs alike
        explained = (np.asarray(indices.total).reshape(-1, *weights.shape) * weights).sum(axis=-1)
        whole = np.where(weights.any(axis=1), weights.sum(axis=1), np.nan)
        times = canvas.time_axis(axes[1], indices.labels, len(variance))
        for name, partial in zip(names, explained, strict=True):
            axes[1].plot(times, partial / whole, marker=".", markersize=4, label=name)
        axes[1].set_ylabel("total index, locations pooled")
        canvas.legend_above(axes[1])
    return axes


def history_match(match: Any, truth: Any = None, *, axes: Any = None) -> np.ndarray:
    """Every pair of inputs, with the candidates that are left over those that are ruled out."""
    distances = np.asarray(match.implausibility)
    points = np.column_stack([match.candidates, distances])
    left = distances <= float(match.threshold)
    true = canvas.input_values(truth, match.input_names, "truth")

    def draw(ax: Any, i: int, j: int) -> None:
        out, kept = points[~left][: canvas.MOST_POINTS], points[left][: canvas.MOST_POINTS]
        ax.scatter(out[:, i], out[:, j], 5, "0.8", linewidths=0, label="ruled out")
        label = f"not ruled out ({left.mean():.1%})"
        ax.scatter(kept[:, i], kept[:, j], 7, "C0", linewidths=0, label=label)
        canvas.mark_truth(ax, true, i, j)

    return canvas.triangle(axes, match.input_names, draw, "implausibility")


def proposals(
    emulator: Emulator, x: Any, *, names: Sequence[str] | None = None, axes: Any = None
) -> np.ndarray:
    """Every pair of inputs, with the proposed runs `x`, numbered in order, among the runs so far.

    `names` labels the inputs of an emulator that has no names of its own.
    """
    done, d = np.asarray(emulator.inputs), emulator.inputs.shape[1]
    new = np.asarray(emulator._read_inputs(x).x)
    names = list(names or emulator.input_names or (f"input {j}" for j in range(d)))
    if len(names) != d:
        raise ValueError(f"`names` has {len(names)} entries, but the emulator has {d} inputs.")
    if d == 1:
        done, new = (np.column_stack([rows, emulator.uncertainty(rows)]) for rows in (done, new))

    def draw(ax: Any, i: int, j: int) -> None:
        ax.scatter(done[:, i], done[:, j], 12, "0.6", linewidths=0, label="runs so far")
        ax.scatter(new[:, i], new[:, j], 95, "C3", linewidths=0, label="proposed, in order")
        for number, row in enumerate(new, 1):
            style = {"color": "white", "fontsize": 7, "ha": "center", "va": "center_baseline"}
            ax.text(row[i], row[j], str(number), **style)
        ax.margins(0.08)

    return canvas.triangle(axes, names, draw, "predictive variance")


def waves(refined: Any, truth: Any = None, *, axes: Any = None) -> np.ndarray:
    """By the runs spent: each input's 95% interval, and then what decides when to stop."""
    names, each = refined.posterior.input_names, refined.waves
    runs, true = [wave.runs for wave in each], canvas.input_values(truth, names, "truth")
    axes = canvas.axes_list(axes, len(names) + 1, 4, (2.7, 2.4))
    for j, (ax, name) in enumerate(zip(axes, names, strict=False)):
        ax.vlines(runs, *np.transpose([wave.interval[:, j] for wave in each]), linewidth=4)
        ax.set_ylabel(name)
        if true is not None:
            ax.axhline(true[j], color="C3", linestyle="--")
    axes[-1].plot(runs, [wave.share for wave in each], marker=".", label="emulator's share")
    axes[-1].plot(runs, [wave.held for wave in each], marker=".", label="as predicted")
    axes[-1].set_ylim(-0.05, 1.05)
    canvas.legend_above(axes[-1], columns=1)
    for ax in axes:
        canvas.name_time(ax, np.array(runs), "runs")
    return axes
