"""`fit` and `fit_published`: the checks and tidying around `learning`."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmech import checks, dlm
from jaxmech.data.arrays import as_float_array
from jaxmech.data.labels import Labels
from jaxmech.data.tables import as_inputs, column_names
from jaxmech.emulator import learning, runs, settings
from jaxmech.emulator.design import Design
from jaxmech.emulator.emulator import Emulator
from jaxmech.emulator.lags.model import Lags
from jaxmech.emulator.trends.custom import Regressors
from jaxmech.kernels import Exponential, GraphKernel, Matern, SquaredExponential
from jaxmech.progress import progress as progress_bar

_VAGUE_SCALE = 0.01  # of the column covariance's prior, on data of unit variance


def fit(
    x: Any,
    y: Any,
    *,
    regressors: Any = None,
    kernel: Any = None,
    nugget: Any = None,
    warp: bool = True,
    columns: Any = dlm.InverseWishart,
    coordinates: Any = None,
    episodes: Any = None,
    G: Any = None,
    W: Any = None,
    M0: Any = 1.0,
    progress: bool | None = None,
) -> Emulator:
    """Build an emulator from simulator runs. Whatever is not pinned is learnt.

    It passes through `jit` and `vmap`, where the runs must be finite and nothing is dropped.

    Args:
        x: inputs (N, d), as an array or a frame whose column names are then kept.
        y: outputs (N, T, *space), the initial state first; an xarray's labels are kept.
        regressors: `Lags(order)`, `FlowMap()`, `RateLaw()`, `Fronts()`, or a function of
            (lags, x, t) or `Regressors` of your own. Those in a list compete with linear lags on
            left-out runs, and are stacked; by default all that suit the data compete.
        kernel: the lag model's kernel over the inputs; Matern 5/2 by default. A range, if it has
            one, is in the inputs' own units.
        nugget: added to that kernel's diagonal.
        warp: whether that kernel sees each input through a learnt monotone warp.
        columns: the covariance among an episode's locations. `dlm.InverseWishart`, `dlm.Diagonal`
            or `dlm.Known` (the identity) with a vague prior; an instance of one of these; or a
            spatial or graph kernel, for sigma^2 R.
        coordinates: the cells' places (S, k), for a spatial kernel; grid indices by default.
        episodes: (runs, locations) in one block of the filter; chosen by size by default.
        G, W, M0: the state's transition, innovation and prior covariance, as numbers or matrices.
            By default the state is static, since a moving one makes free-running paths explode.
        progress: show a bar; by default only in a terminal or a notebook.
    """
    kernel = Matern() if kernel is None else kernel
    state = {"G": G, "W": W, "M0": M0, "amplitude": 1.0}
    parts = regressors, columns, coordinates, episodes, progress
    return _fit(x, y, lambda _: kernel, nugget, state, *parts, warp=bool(warp), published=False)


def fit_published(
    x: Any,
    y: Any,
    *,
    regressors: Any = None,
    kernel: Any = None,
    columns: Any = dlm.InverseWishart,
    coordinates: Any = None,
    episodes: Any = None,
    progress: bool | None = None,
) -> Emulator:
    """The emulator with the published fixed settings, for comparison. It runs free poorly.

    Nothing is centred, scaled or calibrated; m0 = 0 and M0 = W = G = D0 = I. With beta = 3 /
    (half the greatest distance between runs), `kernel` is `Exponential()` for the 1.1 exp(-beta d)
    + 1e-4 I of the authors' program, the default, or `SquaredExponential()` for the text's
    exp(-beta d^2). `regressors` is `Lags(order)`; the other arguments are those of `fit`.
    """
    regressors = Lags(1) if regressors is None else regressors
    kernel = Exponential() if kernel is None else kernel
    if not isinstance(regressors, Lags):
        raise TypeError(f"`regressors` must be Lags(order) here, not {regressors!r}. See `fit`.")
    # The power of distance that beta multiplies, the amplitude and the nugget.
    forms = {SquaredExponential: (2, 1.0, 1e-8), Exponential: (1, 1.1, 1e-4)}
    if type(kernel) not in forms:
        raise TypeError("`kernel` must be SquaredExponential() or Exponential() here. See `fit`.")
    power, amplitude, nugget = forms[type(kernel)]

    def with_published_range(x: Any) -> Any:
        farthest = jnp.linalg.norm(x[:, None] - x[None], axis=-1).max()
        return kernel.with_range((farthest / 6) ** (1 / power)) if kernel.range is None else kernel

    state = {"G": None, "W": 1.0, "M0": 1.0, "amplitude": amplitude}
    parts = state, regressors, columns, coordinates, episodes, progress
    return _fit(x, y, with_published_range, nugget / amplitude, *parts, warp=False, published=True)


def _fit(
    x: Any,
    y: Any,
    kernel_for: Callable[[Any], Any],
    nugget: Any,
    state: dict[str, Any],
    regressors: Any,
    columns: Any,
    coordinates: Any,
    episodes: Any,
    progress: bool | None,
    *,
    warp: bool,
    published: bool,
) -> Emulator:
    checks.require_float64("fit")
    y = runs.named_axes_first(y)
    names, labels = column_names(x), Labels.of(y)
    one_input = names is None and as_float_array(x, "x").ndim == 1
    x = checks.gathered(as_inputs(x, "x", names, 1 if one_input else None))
    y = runs.read_outputs(y, x)
    space = y.shape[2:]
    lags, dynamics, pinned = settings.read_regressors(regressors, space)
    places = settings.read_coordinates(coordinates, space, labels)
    if isinstance(columns, GraphKernel):
        columns.require_nodes(math.prod(space), "columns")
        places = jnp.arange(math.prod(space), dtype=float)[:, None]

    # A user's own function, matrices or blocks are laid out for every input and cell.
    laid_out = isinstance(columns, dlm.Columns) or episodes is not None
    laid_out |= any(isinstance(item, Regressors) for item in dynamics or ())
    laid_out |= any(np.ndim(state[name]) for name in ("G", "W", "M0"))
    kept = runs.tidy(x, y, names, keep_all=laid_out)
    del y
    dynamics = settings.default_dynamics(kept.y.shape[2]) if dynamics is None else dynamics
    count, times, outputs = kept.y.shape
    inputs = len(kept.used_inputs)
    if pinned and dynamics and (reason := dynamics[0].obstacle(count, times, outputs, inputs)):
        raise ValueError(
            f"`regressors` is {dynamics[0]!r}, which cannot serve here: {reason}. Leave "
            "`regressors` out to have suitable ones chosen."
        )
    blocks = settings.read_episodes(episodes, kept.y.shape, space, columns)
    settings.require_room(blocks, lags, times, len(dynamics), state)
    prior, spatial = settings.read_columns(
        columns, blocks.columns, 1.0 if published else _VAGUE_SCALE
    )
    recipe = learning.Recipe(
        settings.read_lag_model(lags, prior, blocks, **state),
        dynamics,
        settings.read_kernel(kernel_for(kept.x), x.shape[1], kept.used_inputs),
        settings.read_nugget(nugget),
        spatial,
        pinned,
        warp,
        published,
    )
    design = Design.of(kept.x, names, kept.used_inputs)
    with progress_bar(len(dynamics) + 1, "fit", progress) as bar:
        modelled_places = places if kept.readout is None else places[kept.modelled]
        learnt = learning.learn(recipe, design.modelled(kept.x), kept.y, modelled_places, bar)
    return Emulator(  # pyright: ignore[reportCallIssue]  # `_field` is a property
        inputs=kept.x,
        coordinates=places,
        labels=labels,
        space=space,
        _design=design,
        _readout=kept.readout,
        _recipe=recipe,
        _learnt=learnt,
        _y=kept.y if learnt.field.members else None,
        _dropped_cells=tuple(np.flatnonzero(~kept.modelled).tolist()),
    )
