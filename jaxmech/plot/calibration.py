"""Pictures of a posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmech.emulator.base import EmulatorLike, as_emulator
from jaxmech.plot import canvas
from jaxmech.plot.canvas import Axes
from jaxmech.plot.maps import Maps


def _sampled_inputs(posterior: Any) -> list[tuple[int, str, np.ndarray]]:
    """The column, name and (chains, draws) values of each input that was not held."""
    inputs = np.asarray(posterior.inputs)
    if inputs.ndim != 3:
        raise ValueError(
            "`posterior` holds a batch. Pick one with jax.tree.map(lambda a: a[i], posterior)."
        )
    columns = [(j, name, inputs[..., j]) for j, name in enumerate(posterior.input_names)]
    return [column for column in columns if np.ptp(column[2]) > 0] or columns


def _at(fields: Any, cell: int) -> np.ndarray:
    """One cell of (chains, kept, T, *space) draws."""
    return np.asarray(fields).reshape(*fields.shape[:3], -1)[..., cell]


def calibrated(
    posterior: Any,
    *,
    cells: Any = None,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    bias: bool = True,
    ax: Axes = None,
) -> Axes:
    """The field data as points, over the calibrated output and its interval, which has no noise.

    The bias is added if there is one, unless `bias=False`. `cells` lists locations as flat
    indices or index tuples (by default up to four observed ones), and `names` labels them.
    """
    data, biased = np.asarray(posterior.data), bias and posterior.bias is not None
    chosen = canvas.choose_cells(data, cells, names, posterior.labels)
    ax = canvas.one_axes(ax)
    times = canvas.time_axis(ax, posterior.labels, len(data))
    for cell, name in chosen:
        draws = _at(posterior.field, cell) + (_at(posterior.bias, cell) if biased else 0)
        colour = canvas.band(ax, times, *canvas.central(draws, level), label=name)
        ax.plot(times, data.reshape(len(data), -1)[:, cell], "o", color=colour, markersize=3.5)
    ax.set_ylabel("calibrated output" + " + bias" * biased)
    canvas.legend_above(ax, level, "field data")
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
    inputs, names = posterior._problem.inputs, [f"{100 * q:g}% quantiles" for q in quantiles]
    x = np.quantile(np.asarray(posterior.inputs), quantiles, axis=(0, 1))
    if (true := canvas.input_values(truth, posterior.input_names, "truth")) is not None:
        x, names = np.vstack([true, x]), ["truth", *names]
    emulator = as_emulator(emulator, inputs.names)
    maps = Maps.of(np.asarray(emulator.mean(inputs.completed(x))), emulator.labels, times)
    scale = {"vmin": np.nanmin(maps.frames), "vmax": np.nanmax(maps.frames), "cmap": "viridis"}
    axes, meshes = maps.draw([(*row, scale) for row in zip(names, maps.frames, strict=True)], axes)
    axes[0, 0].figure.colorbar(meshes[0], ax=axes, label=label, aspect=30, pad=0.02)
    return axes


def prior_posterior(posterior: Any, truth: Any = None, *, axes: Any = None) -> np.ndarray:
    """Each sampled input's posterior over its prior, with `truth` marked if it is known."""
    columns = _sampled_inputs(posterior)
    true = canvas.input_values(truth, posterior.input_names, "truth")
    axes = canvas.axes_list(axes, len(columns), 4, (2.6, 2.4))
    for ax, (j, name, draws) in zip(axes, columns, strict=True):
        marginal = posterior.prior.marginals[j]
        ends = [*np.asarray(marginal.from_unit([0.01, 0.99])), draws.min(), draws.max()]
        grid = np.linspace(min(ends), max(ends), 200)
        ax.hist(draws.ravel(), 30, density=True, histtype="stepfilled", label="posterior")
        ax.plot(grid, np.exp(np.asarray(marginal.log_density(grid))), color="C1", label="prior")
        if true is not None:
            ax.axvline(true[j], color="black", linestyle="--", linewidth=1, label="truth")
        ax.set(xlabel=name, yticks=[])
        ax.locator_params(axis="x", nbins=4)
    axes[0].set_ylabel("density")
    axes[0].legend(frameon=False, fontsize="small")
    return axes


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

    `cells` and `names` are as for `calibrated`.
    """
    data = np.asarray(posterior.data)
    chosen = canvas.choose_cells(data, cells, names, posterior.labels)
    axes = left, right = canvas.axes_grid(axes, 1, 2, (4.8, 3.3))[0]
    times = canvas.time_axis(left, posterior.labels, len(data))
    left.set_ylabel("bias (field − simulator)")
    if posterior.bias is None:
        left.text(0.5, 0.5, "this model has no bias", ha="center", transform=left.transAxes)
        left.set(xticks=[], yticks=[])
    else:
        left.axhline(0, color="0.3", linewidth=0.8)
        for cell, name in chosen:
            canvas.band(left, times, *canvas.central(_at(posterior.bias, cell), level), label=name)
        canvas.legend_above(left, level, columns=3)

    canvas.time_axis(right, posterior.labels, len(data))
    sd = np.broadcast_to(np.sqrt(canvas.central(posterior.noise_variance, level)), (3, len(data)))
    # With no measurement, as is usual at the start, the variance only repeats its prior.
    measured = np.isfinite(data).reshape(len(data), -1).sum(axis=1) > 0
    measured[0] &= not measured[1:].any()
    canvas.band(right, times[measured], *sd[:, measured], color="0.25", marker=".", label="median")
    right.set_ylabel("noise standard deviation")
    right.set_ylim(bottom=0)
    canvas.legend_above(right, level)
    return axes
