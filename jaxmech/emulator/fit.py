"""`fit` and `fit_published`: the shell that reads the arguments, plans, and trains."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmech import checks, dlm
from jaxmech._numerics.meshes import off_mesh
from jaxmech.emulator import arguments, report
from jaxmech.emulator.arguments import LagArguments, Settings
from jaxmech.emulator.candidates import Trainer
from jaxmech.emulator.emulator import Emulator, trained
from jaxmech.emulator.lags.model import Lags
from jaxmech.emulator.models.custom import Regressors
from jaxmech.emulator.plan import Plan, Policy, Request
from jaxmech.emulator.planning import selection
from jaxmech.emulator.planning.runs import following, plan_study
from jaxmech.emulator.reading import Given, read_base, read_rows
from jaxmech.emulator.study import Study
from jaxmech.gp.tuning import KernelSettings
from jaxmech.kernels import Exponential, Matern, SquaredExponential
from jaxmech.surrogate.scales import Identity

_VAGUE_SCALE = 0.01  # of the column covariance's prior, on data of unit variance


@off_mesh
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
    base: Any = None,
    plan: Any = None,
    progress: bool | None = None,
) -> Emulator:
    """Build an emulator from simulator runs. Whatever is not pinned is learnt.

    It looks at the runs, makes a plan, and trains. `fit(x, y, plan=emulator.plan)` only trains, and
    means the same under `jit` and `vmap`. There, with no plan, nothing is dropped or screened.

    The lag order, `columns`, `episodes`, `G`, `W` and `M0` describe the lag model. Run free, its
    mean is kriging whatever they are, so they do not change `predict`. They change `filtered`,
    `forecast_from_known_lags`, `waic`, `predictive_loss`, and how the draws of `sample` hang
    together in time and space; a kernel for `columns` also gives `at_coordinates`.

    Args:
        x: inputs (N, d), as an array or a data frame of any library. A frame's names are kept, a
            column of words or booleans is a category, and its index or `run` column labels the
            runs.
        y: outputs `(N, T, *space)`, the initial state first: an array, a DataArray, a Dataset of
            several variables, or a list of labelled runs. See `stack_runs` for runs on their own
            times. Outputs with no time are (N,), a frame with a named column for each, or a
            Dataset's variables that lack that dimension.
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
            frame or xarray. The result then has `under`, to predict under other series. Of the
            arguments above, only `columns`, `coordinates`, `transform` and `trusted` then apply.
        base: the emulator of a cheaper version of the simulator, which these runs then correct. It
            may have another grid, and only some of the inputs. If it is no help it is not used.
        plan: an earlier emulator's `plan`, to follow on runs of the same shape. It brings its
            `regressors`, `warp` and `transform`; pass any other settings again. Or a changed
            `plan.policy`, to plan afresh by other thresholds.
        progress: show a bar; by default only in a terminal or a notebook.
    """
    listed = regressors if isinstance(regressors, list | tuple) else [regressors]
    timed = forcing is not None or not all(isinstance(own, Lags | None) for own in listed)
    given = Given.read(x, y, columns, coordinates, forcing, timed)
    values = dict(
        kernel=kernel, nugget=nugget, episodes=episodes, G=G, W=W, forcing=forcing, base=base
    )
    named = {name for name, value in values.items() if value is not None}
    named |= {"columns"} if columns is not dlm.InverseWishart else set()
    named |= {"M0"} if not isinstance(M0, int | float) or M0 != 1 else set()
    if forcing is not None:
        others = [*["regressors"] * (regressors is not None), *["warp"] * (not warp)]
        if names := others + sorted(named - {"forcing", "columns"}):
            raise ValueError(f"{names} describe models that have no `forcing`. Leave them out.")
    lags, dynamics, pinned = arguments.read_regressors(regressors, given.space)
    dynamics = dynamics if given.runs.y.shape[1] > 1 else ()
    transform, kernel = arguments.read_transform(transform), Matern() if kernel is None else kernel
    lag_arguments = LagArguments(columns, episodes, G, W, M0, 1.0, _VAGUE_SCALE)
    learns = getattr(kernel, "range", None) is None
    request = Request(lags, dynamics, pinned, learns, bool(warp), transform, tuple(sorted(named)))
    if isinstance(plan, Plan):
        _require_same_request(plan.request, request, regressors is not None)
    # A user's own function is laid out for every input and cell.
    keep_all = lag_arguments.is_laid_out or any(isinstance(d, Regressors) for d in dynamics or ())
    plan, study, selects = _planned(given, plan, request, (kernel, nugget), trusted, keep_all)
    selection.require_pinned(plan, study)
    kernel = arguments.read_kernel(kernel, given.runs.x.shape[1], study.design.sources)
    models = (
        len(plan.forcing.responses) if plan.forcing else 4 if dynamics is None else len(dynamics)
    )
    settings = Settings(
        *lag_arguments.read(plan.request.lags, study.runs.y.shape, given.space, models),
        KernelSettings(kernel, arguments.read_nugget(nugget), plan.request.warp),
        None if base is None else read_base(base, given, coordinates is not None),
    )
    trainer = Trainer(plan, study, settings, {})
    plan = selection.select(plan, trainer, progress) if selects else plan
    emulator = trained(given, plan, settings, study, trainer)
    report.warn_if_useless(plan, emulator._field, emulator._validation)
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
    plan: Any = None,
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

    given = Given.read(x, y, columns, coordinates, None, True)
    lag_arguments = LagArguments(columns, episodes, None, 1.0, 1.0, amplitude, 1.0)
    request = Request(regressors, transform=Identity(), published=True)
    if isinstance(plan, Plan):
        _require_same_request(plan.request, request, True)
    plan, study, _ = _planned(given, plan, request, kernel, (), lag_arguments.is_laid_out)
    if kernel.range is None:
        farthest = jnp.linalg.norm(study.x[:, None] - study.x[None], axis=-1).max()
        kernel = kernel.with_range((farthest / 6) ** (1 / power))
    kernel = arguments.read_kernel(kernel, given.runs.x.shape[1], study.design.sources)
    settings = Settings(
        *lag_arguments.read(regressors, study.y.shape, given.space, 0),
        KernelSettings(kernel, jnp.asarray(np.float64(nugget / amplitude)), False),
    )
    return trained(given, plan, settings, study, None)


def _planned(
    given: Given, plan: Any, request: Request, pins: Any, trusted: Any, keep_all: bool
) -> tuple[Plan, Study, bool]:
    """The plan so far, the runs as it lays them out, and whether models are yet to be selected."""
    runs, trusted = given.runs, read_rows(trusted, len(given.runs.x))
    if isinstance(plan, Plan):
        return plan, following(plan, runs), False
    if not isinstance(plan, Policy | None):
        raise TypeError(f"`plan` must be an emulator's `plan`, but is a {type(plan).__name__}.")
    plan = selection.by_shape(request, plan or Policy(), runs)
    if checks.is_traced(runs, pins):
        return plan, Study.of(plan, runs), False
    return *plan_study(plan, runs, trusted, keep_all), True


def _require_same_request(planned: Request, asked: Request, has_regressors: bool) -> None:
    """What a call asks for must be what its plan was made for, or else be left to the plan."""
    if planned.published != asked.published:
        maker = "fit_published" if planned.published else "fit"
        raise ValueError(f"`plan` was made by `{maker}`. Pass it to that.")
    models = [(own.lags, own.dynamics, own.pinned) for own in (planned, asked)]
    differs = dict.fromkeys(set(planned.given) - set(asked.given), True) | {
        **{name: (name in planned.given) != (name in asked.given) for name in ("forcing", "base")},
        "transform": asked.transform not in (None, planned.transform),
        "warp": planned.warp and not asked.warp,
        "regressors": has_regressors and models[0] != models[1],
    }
    if names := sorted(name for name in differs if differs[name]):
        raise ValueError(
            f"`plan` was made with other {names}. Pass what the call that made it was given, or "
            "leave `plan` out."
        )
