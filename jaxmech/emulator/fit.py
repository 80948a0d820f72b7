"""`fit` and `fit_published`: the checks and tidying around a recipe."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech import checks, dlm
from jaxmech.data.inputs import Levels, Names, read_design
from jaxmech.data.labels import Labels
from jaxmech.data.runs import read_outputs, unpack_runs
from jaxmech.data.sensors import Places
from jaxmech.emulator import runs, settings
from jaxmech.emulator.design import Design
from jaxmech.emulator.emulator import Emulator
from jaxmech.emulator.kriging.tuning import KernelSettings
from jaxmech.emulator.lags.model import Lags
from jaxmech.emulator.published import Published
from jaxmech.emulator.recipe import Recipe, Stacked, Study
from jaxmech.emulator.results import report
from jaxmech.emulator.settings import LagArguments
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
    transform: Any = None,
    trusted: Any = (),
    progress: bool | None = None,
) -> Emulator:
    """Build an emulator from simulator runs. Whatever is not pinned is learnt.

    It passes through `jit` and `vmap`, where the runs must be finite and nothing is dropped.

    The lag order, `columns`, `episodes`, `G`, `W` and `M0` describe the lag model. Run free, its
    mean is kriging whatever they are, so they do not change `predict`. They change `filtered`,
    `forecast_from_known_lags`, `waic`, `predictive_loss`, and how the draws of `sample` hang together
    in time and space; a kernel for `columns` also gives `at_coordinates`.

    Args:
        x: inputs (N, d), as an array or a data frame of any library. A frame's names are kept, a
            column of words or booleans is a category, and its index or `run` column labels the runs.
        y: outputs (N, T, *space), the initial state first: an array, a DataArray, a Dataset of
            several variables, or a list of labelled runs. See `stack_runs` for runs on their own times.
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
        progress: show a bar; by default only in a terminal or a notebook.
    """
    given = _Given.read(x, y, columns, coordinates)
    lags, dynamics, pinned = settings.read_regressors(regressors, given.space)
    arguments = LagArguments(lags, columns, episodes, G, W, M0, 1.0, _VAGUE_SCALE)
    # A user's own function is laid out for every input and cell.
    own = any(isinstance(item, Regressors) for item in dynamics or ())
    kept, design = given.tidy(trusted, keep_all=own or arguments.is_laid_out)
    dynamics = settings.default_dynamics(kept.y.shape[2]) if dynamics is None else dynamics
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
    emulator = given.emulator(recipe, kept, design, progress)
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

    given = _Given.read(x, y, columns, coordinates)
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
    return given.emulator(recipe, kept, design, progress)


class _Given(NamedTuple):
    """The runs as the user gave them, as arrays with their names and places."""

    x: Array
    y: Array
    names: Names | None
    levels: Levels | None
    labels: Labels | None
    places: Places

    @classmethod
    def read(cls, x: Any, y: Any, columns: Any, coordinates: Any) -> "_Given":
        checks.require_float64("fit")
        labelled = unpack_runs(y)
        inputs = read_design(x, labelled.runs.name if labelled and labelled.runs else "run")
        y, labels = read_outputs(y, labelled, inputs)
        x = checks.gathered(inputs.x)
        y = runs.checked_outputs(y, x)
        places = settings.read_coordinates(coordinates, y.shape[2:], labels)
        if isinstance(columns, GraphKernel):
            columns.require_nodes(len(places.points), "columns")
            places = Places(jnp.arange(len(places.points), dtype=float)[:, None], None, None)
        return cls(x, y, inputs.names, inputs.levels, labels, places)

    @property
    def space(self) -> tuple[int, ...]:
        return self.y.shape[2:]

    def tidy(self, trusted: Any, keep_all: bool) -> tuple[runs.Runs, Design]:
        trusted = runs.read_rows(trusted, len(self.x))
        kept = runs.tidy(self.x, self.y, self.names, trusted, keep_all=keep_all)
        x, levels = runs.seen_levels(kept.x, self.levels)
        return kept._replace(x=x), Design.of(x, self.names, kept.used_inputs, levels)

    def emulator(
        self, recipe: Recipe, kept: runs.Runs, design: Design, progress: bool | None
    ) -> Emulator:
        recipe.require_domain(kept.y)
        places = self.places.points if kept.readout is None else self.places.points[kept.modelled]
        study = Study.of(design.modelled(kept.x), kept.y, places)
        with progress_bar(recipe.stages, "fit", progress) as bar:
            learnt = recipe.learn(study, bar)
        return Emulator(  # pyright: ignore[reportCallIssue]  # `_field` is a property
            inputs=kept.x,
            coordinates=self.places.points,
            _coordinate_names=self.places.names,
            labels=self.labels,
            space=self.space,
            _design=design,
            _readout=kept.readout,
            _recipe=recipe,
            _learnt=learnt,
            _y=study.y,
            _given_order=study.given_order,
            _rows=jnp.asarray(np.append(kept.rows, len(self.x))),
            _dropped_cells=tuple(np.flatnonzero(~kept.modelled).tolist()),
        )
