"""`fit` and `fit_published`: the checks and tidying around a recipe."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmech import dlm
from jaxmech.emulator import report, runs, settings
from jaxmech.emulator.design import Design
from jaxmech.emulator.emulator import Emulator
from jaxmech.emulator.forced.emulator import ForcedEmulator
from jaxmech.emulator.forced.fit import fit_forced
from jaxmech.emulator.given import Given
from jaxmech.emulator.lags.model import Lags
from jaxmech.emulator.models.contest import default_dynamics
from jaxmech.emulator.models.custom import Regressors
from jaxmech.emulator.published import Published
from jaxmech.emulator.recipe import Recipe, Stacked
from jaxmech.emulator.settings import LagArguments
from jaxmech.emulator.study import Study
from jaxmech.gp.tuning import KernelSettings
from jaxmech.kernels import Exponential, Matern, SquaredExponential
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
    transform: Any = None,
    trusted: Any = (),
    forcing: Any = None,
    progress: bool | None = None,
) -> Emulator | ForcedEmulator:
    """Build an emulator from simulator runs. Whatever is not pinned is learnt.

    It passes through `jit` and `vmap`, where the runs must be finite and nothing is dropped.

    The lag order, `columns`, `episodes`, `G`, `W` and `M0` describe the lag model. Run free, its
    mean is kriging whatever they are, so they do not change `predict`. They change `filtered`,
    `forecast_from_known_lags`, `waic`, `predictive_loss`, and how the draws of `sample` hang
    together in time and space; a kernel for `columns` also gives `at_coordinates`.

    Args:
        x: inputs (N, d), as an array or a data frame of any library. A frame's names are kept, a
            column of words or booleans is a category, and its index or `run` column labels the
            runs.
        y: outputs (N, T, *space), the initial state first: an array, a DataArray, a Dataset of
            several variables, or a list of labelled runs. See `stack_runs` for runs on their own
            times.
        regressors: `Lags(order)`, `FlowMap()`, `RateLaw()`, `Fronts()`, or a function of
            (lags, x, t) or `Regressors` of your own. Those in a list compete with linear lags on
            left-out runs, and are stacked; by default all that suit the data compete.
        kernel: the lag model's kernel over the inputs; Matern 5/2 by default. A range, if it has
            one, is in the inputs' own units.
        nugget: added to that kernel's diagonal.
        warp: whether every kernel sees each input through a learnt monotone warp.
        columns: the covariance among an episode's locations. `dlm.InverseWishart`, `dlm.Diagonal`
            or `dlm.Known` (the identity) with a vague prior; an instance of one of these; or a
            spatial or graph kernel, for sigma^2 R.
        coordinates: the cells' places (S, k), for a spatial kernel; grid indices by default.
        episodes: (runs, locations) in one block of the filter; chosen by size by default.
        G, W, M0: the state's transition, innovation and prior covariance, as numbers or matrices.
            By default the state is static, since a moving one makes free-running paths explode.
        transform: `Log()`, `Sqrt()`, `Logit(low, high)` or `Identity()`, to pin the scale on which
            the outputs are modelled. By default it is learnt, and an output that no run has below
            zero stays at or above zero.
        trusted: rows to keep even if their outputs look wild.
        forcing: the series that drove the runs, (N, T, k), or (T, k) if they share it: an array,
            frame or xarray. The result then has `under`, to predict under other series. It has its
            own models, so of the arguments above only `coordinates`, `transform` and `trusted`
            apply.
        progress: show a bar; by default only in a terminal or a notebook.
    """
    given = Given.read(x, y, columns, coordinates)
    if forcing is not None:
        unset = dict(
            regressors=regressors, kernel=kernel, nugget=nugget, episodes=episodes, G=G, W=W
        )
        is_set = {name: value is not None for name, value in unset.items()}
        is_set |= dict(warp=not warp, columns=columns is not dlm.InverseWishart)
        is_set["M0"] = not isinstance(M0, int | float) or M0 != 1
        if names := [name for name in is_set if is_set[name]]:
            raise ValueError(f"{names} describe models that have no `forcing`. Leave them out.")
        return fit_forced(given, forcing, settings.read_transform(transform), trusted, progress)
    lags, dynamics, pinned = settings.read_regressors(regressors, given.space)
    arguments = LagArguments(lags, columns, episodes, G, W, M0, 1.0, _VAGUE_SCALE)
    # A user's own function is laid out for every input and cell.
    own = any(isinstance(item, Regressors) for item in dynamics or ())
    kept, design = given.tidy(trusted, keep_all=own or arguments.is_laid_out)
    dynamics = default_dynamics(kept.y.shape[2]) if dynamics is None else dynamics
    kernel = settings.read_kernel(
        Matern() if kernel is None else kernel, given.x.shape[1], design.sources
    )
    recipe = Stacked(
        *arguments.read(kept.y.shape, given.space, len(dynamics)),
        KernelSettings(kernel, settings.read_nugget(nugget), bool(warp)),
        dynamics,
        pinned,
        settings.read_transform(transform),
    )
    emulator = _emulator(given, recipe, kept, design, progress)
    report.warn_if_useless(emulator._learnt, emulator._y)
    return emulator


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

    `predict` holds Theta and Sigma at their posterior means. `sample` draws both for each path.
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

    given = Given.read(x, y, columns, coordinates)
    arguments = LagArguments(regressors, columns, episodes, None, 1.0, 1.0, amplitude, 1.0)
    kept, design = given.tidy((), keep_all=arguments.is_laid_out)
    if kernel.range is None:
        used = design.modelled(kept.x)
        farthest = jnp.linalg.norm(used[:, None] - used[None], axis=-1).max()
        kernel = kernel.with_range((farthest / 6) ** (1 / power))
    recipe = Published(
        *arguments.read(kept.y.shape, given.space, 0),
        settings.read_kernel(kernel, given.x.shape[1], design.sources),
        jnp.asarray(np.float64(nugget / amplitude)),
    )
    return _emulator(given, recipe, kept, design, progress)


def _emulator(
    given: Given, recipe: Recipe, kept: runs.Runs, design: Design, progress: bool | None
) -> Emulator:
    recipe.require_domain(kept.y)
    places = given.places.points if kept.readout is None else given.places.points[kept.modelled]
    study = Study.of(design.modelled(kept.x), kept.y, places)
    with progress_bar(recipe.stages, "fit", progress) as bar:
        learnt = recipe.learn(study, bar)
    return Emulator(
        inputs=kept.x,
        coordinates=given.places.points,
        _coordinate_names=given.places.names,
        labels=given.labels,
        space=given.space,
        _design=design,
        _readout=kept.readout,
        _recipe=recipe,
        _learnt=learnt,
        _y=study.y,
        _given_order=study.given_order,
        _rows=jnp.asarray(np.append(kept.rows, len(given.x))),
        _dropped_cells=tuple(np.flatnonzero(~kept.modelled).tolist()),
    )
