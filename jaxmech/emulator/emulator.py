"""The emulator that `fit` returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks, dlm
from jaxmech._numerics.compiling import loop_jit, quick_jit, remembered
from jaxmech.checks import KeyLike
from jaxmech.data.forcing import Forcing
from jaxmech.data.labels import Labels, describe_space, describe_times, shown
from jaxmech.data.sensors import Places, read_places, require_near
from jaxmech.emulator import outputs, published, report
from jaxmech.emulator.arguments import Settings
from jaxmech.emulator.candidates import Trainer
from jaxmech.emulator.design import Design
from jaxmech.emulator.error.draws import BlendedDraws
from jaxmech.emulator.error.validation import Validation
from jaxmech.emulator.failures import Failures
from jaxmech.emulator.field import Field
from jaxmech.emulator.lags.posterior import LagPosterior, fit_lags
from jaxmech.emulator.lags.space import interpolate
from jaxmech.emulator.models import memories
from jaxmech.emulator.models.fidelity import Correction
from jaxmech.emulator.outputs import Forced
from jaxmech.emulator.plan import Candidate, Plan
from jaxmech.emulator.planning.runs import require_domain
from jaxmech.emulator.planning.selection import select
from jaxmech.emulator.planning.updating import is_wave, plan_update
from jaxmech.emulator.predictor import Predictor, Sensors
from jaxmech.emulator.reading import Given, cell_shares, read_base, read_rows
from jaxmech.emulator.study import Runs, Study
from jaxmech.emulator.train import train
from jaxmech.surrogate import scales
from jaxmech.surrogate.prediction import Prediction
from jaxmech.surrogate.readout import Readout


class Emulator(Predictor):
    """A Bayesian emulator of a simulator's whole output. `jaxmech.fit` makes one.

    `inputs` (N, d) are the training inputs that were kept, `space` is the shape of one time's
    output, and `coordinates` (S, k) are its cells' places. `plan` is what `fit` decided.
    """

    inputs: Float[Array, "N d"]
    coordinates: Float[Array, "S k"]
    labels: Labels | None
    space: tuple[int, ...] = eqx.field(static=True)
    plan: Plan = eqx.field(static=True)
    _coordinate_names: tuple[str, ...] | None = eqx.field(static=True)
    _settings: Settings
    _design: Design
    _field: Field
    _readout: Readout | None
    _validation: Validation
    _forced: Forced | None = None
    _run_series: Float[Array, "series T channels"] | None = None  # in the order of `inputs`
    _lags: LagPosterior | None = None  # if it was made with the field
    _failures: Failures | None = None
    _first_only = False

    @property
    def _places(self) -> Float[Array, "S k"]:
        return self.coordinates

    @property
    def _place_names(self) -> tuple[str, ...] | None:
        return self._coordinate_names

    @property
    def _y(self) -> Float[Array, "N T modelled"]:
        return self._validation.y[jnp.argsort(self._validation.rows)]

    @property
    def outputs(self) -> Float[Array, "N *run"]:
        """The training outputs that were kept."""
        return shown(self._outputs, self.labels, 1)

    @property
    def _outputs(self) -> Float[Array, "N T *space"]:
        return self._shaped(
            jnp.where(self.plan.kept.masked[None], jnp.nan, self._read_out(self._y))
        )

    def __repr__(self) -> str:
        (runs, count), plan, forced = self.inputs.shape[-2:], self.plan, self._forced
        listed = lambda names: f" ({', '.join(names)})" if names else ""
        times = describe_times(self.labels, plan.kept.shape[2])
        lines = [
            f"Emulator of {runs} runs: {count} inputs{listed(self.input_names)}, "
            f"{times}{describe_space(self.labels, self.space)}"
        ]
        if forced is not None and self._run_series is not None:
            series, _, channels = self._run_series.shape[-3:]
            own = "one series" if series == 1 else "a series for each run"
            now = (
                "; call `under`" * (series > 1)
                if forced.series is None
                else f"; under one of {self.times} times"
            )
            lines.append(f"  forcing: {channels} channel(s){listed(forced.channels)}, {own}{now}")
        if self.inputs.ndim == 2 and not checks.is_traced(self):
            lines += report.describe(
                plan, self._settings, self._design, self._field, self._validation
            )
            lines += report.describe_failures(self._failures)
        return "\n".join(lines)

    def _with_lags(self) -> tuple[LagPosterior, Field]:
        """The lag model, and the field with its draws. `predict` needs neither."""
        if self._lags is not None:
            return self._lags, self._field
        if self.plan.kept.shape[2] == 1:
            raise ValueError(
                "This emulator's outputs have no times, so it has no lag model. Use `predict`, "
                "`sample` and `cross_validate`."
            )

        def make() -> tuple[LagPosterior, Field]:
            field, places = self._field, self.coordinates[self.plan.kept.modelled]
            kernel = field.row_variance.krigings[0]
            lags, paths = _fit_lags(self._settings, kernel, *self._lagged(), places)
            report.require_finite(paths.spread, paths.factor)
            return lags, dataclasses.replace(field, draws=field.draws or BlendedDraws(paths))

        return remembered(self, make)

    def _for_draws(self) -> Sensors:
        return self._bare(self._field if self._field.draws else self._with_lags()[1])

    def _lagged(self) -> tuple[Array, Array]:
        """What the lag model sees: the runs in the user's order, less any learnt dynamics."""
        field, series = (
            (self._field, None) if self.plan.candidates else (self._response, self._run_series)
        )
        return _lagged(field, self._design, self.inputs, self._y, series)

    @property
    def columns(self) -> dlm.Columns:
        """The posterior of the column covariance, on the scale that the filter works in."""
        return self._with_lags()[0].columns

    def filtered(self) -> dlm.Filtered:
        """The lag model's forward filter, for `dlm.smooth`, `dlm.sample` and the rest of the core.

        It has one step for each episode of each time after the start. After `fit`, its data are
        centred and scaled, and are what any learnt dynamics leave. With a forcing it is the filter
        of the fading memories instead, on the outputs' principal components.
        """
        if self._forced is None or self._run_series is None:
            return self._with_lags()[0].model.filter(self._lagged()[1])
        response: Any = self._response
        order = np.argsort(np.argsort(self.plan.kept.rows))
        x = self._design.modelled(self.inputs[order])
        u = self._run_series[order % len(self._run_series)]
        y = scales.forward(response.scale, self._validation.y)
        scaling, spread = response.members[0].trend.scaling, response.errors.spread
        return memories.filtered(*scaling.encoded(x, u, y, spread))

    def forecast_from_known_lags(self, x: Any, y: Any) -> Prediction:
        """The paper's one-step forecast: each time of new runs, given their true earlier times.

        It needs the simulator's own outputs `y`, so it says nothing of how good `predict` is.
        """
        if self._forced is not None:
            raise ValueError(
                "The one-step forecast takes no forcing. Fit without one, or use `score`."
            )
        x, y, *_ = self._read_runs(x, y, None)
        known = y.reshape(len(y), self.times, -1)[..., self.plan.kept.modelled]
        if checks.found(~jnp.isfinite(known)):
            raise ValueError("`y` holds NaN or inf, but every lag must be known. Drop those runs.")
        require_domain(self.plan, known)
        lags = self._with_lags()[0], self._lagged()[1]
        return self._prediction(*_one_step(self._bare(), *lags, x, known))

    def waic(self, key: KeyLike, draws: int = 20) -> dlm.WAIC:
        """WAIC of the training data under the linear-lag model, with one term an episode."""
        return self._criteria(key, draws)[0]

    def predictive_loss(self) -> dlm.PredictiveLoss:
        """Gelfand and Ghosh's G, P and D for the training data under the linear-lag model."""
        return self._criteria(jax.random.key(0), 2)[1]

    def _criteria(self, key: Any, draws: int) -> tuple[dlm.WAIC, dlm.PredictiveLoss]:
        checks.require_key(key)
        if self._has_dynamics:
            raise ValueError(
                "WAIC and the predictive loss judge one step ahead under linear lags, but this "
                "emulator has learnt dynamics. Use `cross_validate`, or `regressors=Lags()`."
            )
        draws = checks.require_count(draws, "draws", 2)
        return _criteria(self._with_lags()[0].model, key, self._lagged()[1], draws)

    @property
    def _has_dynamics(self) -> bool:
        return any(member.varies is not None for member in self._field.members)

    def update(
        self, x: Any, y: Any, *, trusted: Any = (), forcing: Any = None, plan: Any = None
    ) -> "Emulator":
        """An emulator of these runs as well.

        Runs that spread over the design keep the hyperparameters and the weights. Runs that gather
        in a part of it, as those proposed for a posterior do, are a wave: kriging is selected and
        tuned again, on top of any learnt dynamics, so that the emulator becomes exact there.

        `trusted` lists rows of `x` to keep even if their outputs look wild. The new runs ran under
        this emulator's series, if it has one, or under their own `forcing`. `plan` is that of an
        earlier result of such a call, to be repeated under `jit` or `vmap`.
        """
        x, y, series, emulator = self._read_runs(x, y, forcing)
        if emulator.times != self.plan.kept.shape[2]:
            raise ValueError(
                f"`y` has {emulator.times} times, but the runs so far have "
                f"{self.plan.kept.shape[2]}. Run the simulator under a series of that length."
            )
        trusted = [len(self.inputs) + row for row in read_rows(trusted, len(x))]
        given = self._followed_by(x, y, self._own_series if series is None else series)
        wave = plan is None and is_wave(self.plan, self._design, given.runs)
        old = self._for_waves() if wave or getattr(plan, "waves_from", None) else self
        planned = plan_update(old.plan, plan, given.runs, trusted, wave)
        return old._retrained(given, *planned, wave, series is None)

    def _retrained(
        self, given: Given, plan: Plan, study: Study, selects: bool, stays: bool
    ) -> "Emulator":
        """It `stays` under the series of the new runs."""
        lags = self._settings.lags.for_runs(len(study.runs.x), study.y.shape[2])
        settings = dataclasses.replace(self._settings, lags=lags)
        if self._failures is not None:
            failed = [self._failures.inputs, *([] if study.failed is None else [study.failed])]
            study = study._replace(failed=jnp.vstack(failed))
        if plan.request.published:
            return trained(given, plan, settings, study, None)
        members, weights = {}, (None, None)
        if plan.waves_from is None:
            members = dict(zip(self.plan.candidates, self._field.members, strict=False))
            weights = self._field.weights, self._response.weights
        trainer = Trainer(plan, study, settings, members)
        plan = select(plan, trainer, False) if selects else plan
        under = self._forced and self._forced.series
        if plan.forcing is not None and plan.forcing.own and stays:
            under = None
        return trained(given, plan, settings, study, trainer, weights, under)

    def _for_waves(self) -> "Emulator":
        """Ready for a wave. Learnt dynamics become a base, and are not learnt again."""
        plan, settings = self.plan, self._settings
        if plan.forcing is not None:
            return self
        plain = [own for own in plan.candidates if own.dynamics in (None, Correction())]
        candidates = Candidate(), *plain
        request = dataclasses.replace(plan.request, dynamics=(), pinned=False)
        if len(plain) < len(plan.candidates):
            given = self._followed_by(self.inputs[:0], self._outputs[:0], None)
            settings = dataclasses.replace(settings, base=read_base(self, given, False))
            request = dataclasses.replace(request, given=tuple(sorted({*request.given, "base"})))
            candidates = Candidate(), Candidate(Correction())
        plan = dataclasses.replace(
            plan, request=request, candidates=tuple(dict.fromkeys(candidates))
        )
        return dataclasses.replace(self, plan=plan, _settings=settings)

    def _after_wave(self, x: Array, y: Array, room: int) -> "Emulator":
        """Tuned again, but with the same models and padded to `room`, to reuse the programs."""
        if self._forced is not None and not len(x):
            return self
        given = self._followed_by(x, y, self._own_series)
        old = dataclasses.replace(
            self.plan, policy=dataclasses.replace(self.plan.policy, room=room)
        )
        new = self._retrained(given, *plan_update(old, None, given.runs, [], True), False, True)
        if new._field.draws or new.plan.kept.dropped != old.kept.dropped:
            return new
        # The lag model takes no padding, and only says how errors hang together.
        field = dataclasses.replace(new._field, draws=self._for_draws()._field.draws)
        return dataclasses.replace(new, _field=field)

    @property
    def _own_series(self) -> Array | None:
        """The series that it predicts under."""
        errors: Any = self._response.errors
        return self._forced and (errors.series if self._series is None else self._series)

    def _left_out(self) -> tuple[Array, Array, Array]:
        """The held-out runs' inputs, errors and predicted sds. Under another series, none."""
        if self._series is not None or (self._forced and not self.plan.candidates):
            nothing = jnp.zeros((1, *self._shape))
            return self.inputs[:1], nothing, nothing
        rows, truth, (mean, std, _), _ = outputs.left_out(self._bare(), self._validation)
        return (
            self.inputs[jnp.searchsorted(jnp.sort(self._validation.rows), rows)],
            truth - mean,
            std,
        )

    @property
    def _response(self) -> Field:
        """The field that serves under new series."""
        return (self._forced and self._forced.response) or self._field

    def _followed_by(self, x: Array, y: Array, series: Array | None) -> Given:
        """The runs so far and then these, which had the same series unless given their own."""
        old, forced, design = self._run_series, self._forced, self._design
        if old is not None and series is not None:
            parts = (old, len(self.inputs)), (series, len(x))
            old = jnp.concatenate([jnp.broadcast_to(u, (n, *old.shape[1:])) for u, n in parts])
        x, y = jnp.concatenate([self.inputs, x]), jnp.concatenate([self._outputs, y])
        shares = cell_shares(self.labels, self.space)
        runs = Runs(x, y.reshape(*y.shape[:2], -1), old, design.names, design.levels, shares)
        places = Places(self.coordinates, self._place_names, None)
        forcing = forced and Forcing(jnp.asarray(old), forced.time, forced.channels)
        return Given(runs, self.space, self.labels, places, forcing)

    def at_coordinates(self, points: Any) -> Sensors:
        """The emulator at locations (n, k) that need not have been simulated."""
        if self._settings.spatial is None:
            raise ValueError(
                "This emulator has no spatial kernel, so it knows only its own cells. Fit it with "
                "a kernel for `columns`, such as `columns=Matern()`, or use `at_cells`."
            )
        kernel: Any = self._with_lags()[0].spatial
        places = read_places(points, "points", self._place_names, self.coordinates.shape[1])
        kernel.require_points(places.points, "points")
        require_near(places, self.coordinates, "points")
        cells, weights, spread = _interpolate(
            kernel, self.coordinates, self._read_out(self._y), places.points
        )
        if self._forced is not None:  # whose times are those of any series
            spread = jnp.sqrt(jnp.mean(spread**2, axis=1, keepdims=True))
        readout = self._whole_readout.at(cells, weights, spread.T)
        sensors = self._sensors(
            readout, places.points, self.labels and self.labels.at_cells(None, self.space)
        )
        return sensors if checks.holds_tracer(cells) else self._narrowed(sensors, np.asarray(cells))

    def _at_cells(self, cells: np.ndarray) -> Sensors:
        return self._narrowed(super()._at_cells(cells), cells[:, None])

    def _narrowed(self, sensors: Sensors, cells: np.ndarray) -> Sensors:
        """At a cost in proportion to the `cells` that the sensors read."""
        columns = np.maximum(np.cumsum(self.plan.kept.modelled) - 1, 0)[cells]
        needed, among = np.unique(columns, return_inverse=True)
        return sensors._of_columns(needed, among.reshape(columns.shape))


def trained(
    given: Given,
    plan: Plan,
    settings: Settings,
    study: Study,
    trainer: Trainer | None,
    weights: tuple[Any, Any] = (None, None),
    under: Array | None = None,
) -> Emulator:
    """The emulator that a plan gives. The published model needs no `trainer`."""
    places, lags, forced, series = given.places, None, None, study.runs.series
    rows, order = np.array(plan.kept.rows), np.argsort(plan.kept.rows)
    if trainer is None:
        runs, response = (study.x, study.y, rows, places.points[plan.kept.modelled]), None
        field, lags, validation = published.learn(settings, study.folds(plan), *runs)
        report.require_finite(validation.errors)
    else:
        field, response, validation = train(plan, trainer, weights)
    if given.forcing is not None and series is not None:
        known, forcing = study.forced(plan).known, given.forcing
        # Where no run has outputs there is nothing to krige, and the response must serve.
        own = plan.forcing.own if plan.forcing else ()
        if under is None and (own or len(series) == 1) and not (field and known.all()):
            under = series[own[0] if own else 0]
        beside = field and response
        forced = Forced(under, beside, jnp.asarray(known), forcing.time, forcing.channels)
        series = series if len(series) == 1 else series[order]
    field = field or response
    assert field is not None
    report.require_finite(field.row_variance, field.weights, field.errors.profile)
    shown = _rows(study.runs.x, order), places.points, given.labels, given.space, plan
    failures = (
        None if study.failed is None else Failures.of(study.design, study.runs.x, study.failed)
    )
    fitted = study.design, field, study.readout, validation, forced, series, lags, failures
    return Emulator(*shown, places.names, settings, *fitted)


_rows = quick_jit(lambda x, rows: x[rows])
_criteria = loop_jit(lambda model, *arguments: model.criteria(*arguments))


def _fit_lags(settings: Settings, kernel: Any, x: Array, y: Array, places: Array) -> tuple:
    return fit_lags(settings.lags, kernel, x, y, settings.spatial, places)


@quick_jit
def _lagged(field: Field, design: Design, x: Array, y: Array, series: Array | None) -> tuple:
    x, y = design.modelled(x), scales.forward(field.scale, y)
    if series is None:
        return x, y - field.trend(x)
    series = jnp.broadcast_to(series, (len(x), *series.shape[1:]))
    return x, y - jax.vmap(lambda x, u: field.under(u).trend(x[None])[0])(x, series)


@loop_jit
def _one_step(predictor: Predictor, lags: LagPosterior, y: Array, x: Array, known: Array) -> tuple:
    field, x = predictor._field, predictor._design.modelled(x)
    trend = field.trend(x)
    mean, std, dof = lags.model.forecast(y, x, scales.forward(field.scale, known) - trend)
    centre = scales.within_bounds(field.scale, mean + trend)
    return predictor._margins(centre, std, jnp.clip(dof, 3, 1e4)), dof


@loop_jit
def _interpolate(kernel: Any, coordinates: Array, outputs: Array, points: Array) -> tuple:
    usable = jnp.isfinite(outputs[0]).all(axis=0)
    return jax.lax.map(lambda at: interpolate(kernel, coordinates, usable, outputs, at), points)
