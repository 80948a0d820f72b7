"""Pictures of a posterior."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmech.calibration.likelihood.links import LogLink
from jaxmech.plot import canvas
from jaxmech.plot.canvas import Axes
from jaxmech.plot.maps import Maps
from jaxmech.plot.series import Panel, panels, require_single
from jaxmech.priors.discrete import Discrete
from jaxmech.surrogate.wrapping import EmulatorLike, as_emulator

_SLIVER = 0.15  # of the prior's width, below which the picture closes in on the posterior


def _sampled_inputs(posterior: Any) -> list[tuple[int, str, np.ndarray]]:
    """The column, name and (chains, draws) values of each input that was not held."""
    require_single(posterior)
    inputs = np.asarray(posterior.inputs)
    columns = [(j, name, inputs[..., j]) for j, name in enumerate(posterior.input_names)]
    return [column for column in columns if np.ptp(column[2]) > 0] or columns


def calibrated(
    posterior: Any,
    *,
    cells: Any = None,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    bias: bool = True,
    new_data: bool = False,
    ax: Axes = None,
) -> Axes:
    """The field data as points, over the calibrated output and its interval, which has no noise.

    With `new_data` the interval has the noise too, and so should hold most of the points. The bias
    is added if there is one, unless `bias=False`. `cells` lists locations as flat indices or index
    tuples (by default up to four observed ones), and `names` labels them.

    Experiments, and variables with their own noise levels, get a panel each and so an array of
    axes, unless `ax` is a single one.
    """
    shown = panels(posterior, cells, names)
    several = len(shown) > 1 and (ax is None or np.ndim(ax) > 0)
    ax = canvas.axes_list(ax, len(shown), 2, (5.2, 3.3)) if several else canvas.one_axes(ax)
    for own, panel in zip(ax if several else [ax] * len(shown), shown, strict=True):
        found, biased = panel.posterior, bias and panel.posterior.bias is not None
        draws = np.reshape(
            found._results()[0].fitted(True) if biased else found.field, found.field.shape
        )
        draws = found.predictive(jax.random.key(0), bias) if new_data else draws
        for series in panel.series:
            interval = canvas.central(series.of(draws), level)
            colour = canvas.band(own, series.times, *interval, label=series.name)
            own.plot(series.times, series.of(found.data, 0), "o", color=colour, markersize=3.5)
        canvas.name_time(own, panel.series[0].times, panel.time_name)
        what = "calibrated output" + " + bias" * biased + " + noise" * new_data
        own.set_ylabel(f"{panel.title}\n{what}" if several else what)
        band = "for new data" if new_data else "for the output, without noise"
        canvas.legend_above(own, level, "field data", 3, band)
    return ax


def calibrated_fields(
    posterior: Any,
    emulator: EmulatorLike,
    truth: Any = None,
    *,
    quantiles: Sequence[float] = (0.025, 0.975),
    times: Sequence[int] | None = None,
    label: str = "output",
    axes: Any = None,
) -> np.ndarray:
    """The paper's figure: a row of heat maps with every input at each of its posterior `quantiles`.

    The first row has the inputs at `truth`, if that is given. `emulator` may be the simulator
    itself, if JAX can trace it. `times` and `label` are as for `heat_maps`.
    """
    _sampled_inputs(posterior)
    if not len(quantiles) or not all(0 <= q <= 1 for q in quantiles):
        raise ValueError(f"`quantiles` must list numbers from 0 to 1, but is {quantiles!r}.")
    if posterior._shown is None:
        raise ValueError("`posterior` has several experiments. Pass posterior.experiments[k].")
    inputs = posterior._problem.parts[posterior._shown].inputs
    names = [f"{100 * q:g}% quantiles" for q in quantiles]
    x = np.quantile(np.asarray(posterior.inputs), quantiles, axis=(0, 1))
    if (true := canvas.input_values(truth, posterior.input_names, "truth")) is not None:
        x, names = np.vstack([true, x]), ["truth", *names]
    emulator, x = as_emulator(emulator, inputs.names), posterior._own_columns(x)
    fields = np.asarray(emulator.mean(inputs.completed(x))).reshape(-1, *emulator._shape)
    maps = Maps.of(fields, emulator.labels, times)
    scale = {"vmin": np.nanmin(maps.frames), "vmax": np.nanmax(maps.frames), "cmap": "viridis"}
    axes, meshes = maps.draw([(*row, scale) for row in zip(names, maps.frames, strict=True)], axes)
    axes[0, 0].figure.colorbar(meshes[0], ax=axes, label=label, aspect=30, pad=0.02)
    return axes


def prior_posterior(posterior: Any, truth: Any = None, *, axes: Any = None) -> np.ndarray:
    """Each sampled input's posterior over its prior, with `truth` marked if it is known.

    A panel closes in on a posterior that is a sliver of the prior, and gives the prior's range.
    """
    columns = _sampled_inputs(posterior)
    true = canvas.input_values(truth, posterior.input_names, "truth")
    axes = canvas.axes_list(axes, len(columns), 4, (2.6, 2.4))
    for ax, (j, name, draws) in zip(axes, columns, strict=True):
        marginal = posterior.prior.marginals[j]
        ends = np.asarray(marginal.from_unit([0.01, 0.99]))
        if 0 < np.ptp(draws) < _SLIVER * np.ptp(ends):
            ax.set_title(f"prior: {ends[0]:.3g} to {ends[1]:.3g}", fontsize="small", color="C1")
            ends = draws.min() - np.ptp(draws) / 4, draws.max() + np.ptp(draws) / 4
        grid = np.linspace(min(ends[0], draws.min()), max(ends[1], draws.max()), 200)
        if isinstance(marginal, Discrete):
            grid = np.unique(np.append(marginal.from_unit(np.linspace(0.01, 0.99, 200)), draws))
            shares = [np.mean(draws == value) for value in grid]
            ax.vlines(grid, 0, shares, linewidth=6, label="posterior")
        else:
            ax.hist(draws.ravel(), 30, density=True, histtype="stepfilled", label="posterior")
        density = np.exp(np.asarray(marginal.log_density(grid)))
        style = "-o"[isinstance(marginal, Discrete)]
        ax.plot(grid, density, style, color="C1", label="prior")
        if true is not None:
            ax.axvline(true[j], color="black", linestyle="--", linewidth=1, label="truth")
        ax.set(xlabel=name, yticks=[])
        ax.locator_params(axis="x", nbins=4)
        ax.ticklabel_format(axis="x", useOffset=False)
    axes[0].set_ylabel("density")
    axes[0].legend(frameon=False, fontsize="small")
    return axes


def pairs(posterior: Any, truth: Any = None, *, axes: Any = None) -> np.ndarray:
    """Draws of every pair of sampled inputs, which show what the data cannot tell apart."""
    index, names, draws = zip(*_sampled_inputs(posterior), strict=True)
    true = canvas.input_values(truth, posterior.input_names, "truth")
    points = np.stack([*draws, np.broadcast_to(np.arange(draws[0].shape[1]), draws[0].shape)], -1)
    points = points.reshape(-1, len(names) + 1)[:: 1 + draws[0].size // canvas.MOST_POINTS]

    def draw(ax: Axes, i: int, j: int) -> None:
        ax.scatter(points[:, i], points[:, j], 5, "C0", alpha=0.3, linewidths=0, label="posterior")
        canvas.mark_truth(ax, None if true is None else true[list(index)], i, j)

    return canvas.triangle(axes, names, draw, "draw")


def traces(posterior: Any, *, axes: Any = None) -> np.ndarray:
    """Each sampled input by draw, one colour a chain. Chains that mix well overlap."""
    columns = _sampled_inputs(posterior)
    axes = canvas.axes_grid(axes, len(columns), 1, (6.5, 1.3))[:, 0]
    for ax, (_, name, draws) in zip(axes, columns, strict=True):
        for chain, path in enumerate(draws):
            ax.plot(path, linewidth=0.5, alpha=0.7, label=f"chain {chain}")
        ax.set_ylabel(name)
        ax.margins(x=0)
        ax.tick_params(labelbottom=ax is axes[-1])
    axes[-1].set_xlabel("draw")
    canvas.legend_above(axes[0], columns=6)
    for key in axes[0].get_legend().get_lines():
        key.set_linewidth(2)
    return axes


def bias_and_noise(
    posterior: Any,
    *,
    cells: Any = None,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    axes: Any = None,
) -> np.ndarray:
    """Two panels through time: the bias at a few locations, and the noise's standard deviation.

    `cells` and `names` are as for `calibrated`, and there is a row for each of its panels.
    """
    shown = panels(posterior, cells, names)
    axes = canvas.axes_grid(axes, len(shown), 2, (4.8, 3.3))
    for (left, right), panel in zip(axes, shown, strict=True):
        _draw_bias(left, panel, level)
        _draw_noise(right, panel, level)
    return axes[0] if len(shown) == 1 else axes


def _draw_bias(ax: Axes, panel: Panel, level: float) -> None:
    canvas.name_time(ax, panel.series[0].times, panel.time_name)
    ax.set_ylabel(f"{panel.title}\nbias (field − simulator)".strip())
    if (bias := panel.posterior.bias) is None:
        ax.text(0.5, 0.5, "this model has no bias", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return
    ax.axhline(0, color="0.3", linewidth=0.8)
    for series in panel.series:
        canvas.band(ax, series.times, *canvas.central(series.of(bias), level), label=series.name)
    canvas.legend_above(ax, level, columns=3)


def _draw_noise(ax: Axes, panel: Panel, level: float) -> None:
    (result,), group = panel.posterior._results(), panel.series[0].group
    if group < 0:  # never measured
        return ax.set_axis_off()
    law, sheet = result.part.models[-1].noise, result.part.models[-1].layout
    times = canvas.time_axis(ax, result.form.labels, sheet.times)
    variance = np.asarray(result.noise_variance)
    variance = variance[..., group] if result.form.variables else variance
    name, values, _ = law.reported(canvas.central(variance, level))
    # With no measurement, as is usual at the start, the variance only repeats its prior.
    measured = np.array(sheet.by_time(sheet.by_group(sheet.observed), sheet.times))[:, group] > 0
    measured[0] &= not measured[1:].any()
    values = np.broadcast_to(values, (3, sheet.times))[:, measured]
    canvas.band(ax, times[measured], *values, color="0.25", marker=".", label="median")
    relative = ", relative" * isinstance(law.link, LogLink)
    ax.set_ylabel(f"noise standard deviation{relative}" if name == "noise_sd" else name)
    ax.set_ylim(bottom=0)
    canvas.legend_above(ax, level)
