"""From clean runs to a fitted field. Everything here passes through `jit` and `vmap`."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.emulator.error.draws import BlendedDraws
from jaxmech.emulator.error.noise import Replicates
from jaxmech.emulator.error.row_variance import RowVariance, View
from jaxmech.emulator.error.validation import LeftOut, Validation, fit_errors
from jaxmech.emulator.field import Field
from jaxmech.emulator.lags.episodes import Episodes
from jaxmech.emulator.lags.model import LagSettings
from jaxmech.emulator.lags.posterior import LagPosterior, fit_lags
from jaxmech.emulator.models.base import Dynamics, Trend
from jaxmech.emulator.models.contest import compete
from jaxmech.emulator.models.member import Candidate, Member, Training
from jaxmech.emulator.models.stacking import Choice, Stack
from jaxmech.emulator.study import Study, first_runs, folds_of, without_fillers
from jaxmech.gp.folds import Folds
from jaxmech.gp.kriging import AbstractKriging
from jaxmech.gp.tuning import KernelSettings, Tuner
from jaxmech.kernels import Kernel
from jaxmech.surrogate import scales
from jaxmech.surrogate.scales import Bounded, Scale, Transform

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


class Learnt(eqx.Module):
    """A fitted field, and what judging, comparing and updating it need."""

    field: Field
    lags: LagPosterior
    choice: Choice | None
    validation: Validation
    groups: Int[Array, " N"]


class Recipe(eqx.Module):
    """What the user pinned, and how the rest is learnt."""

    lags: AbstractVar[LagSettings]
    spatial: AbstractVar[Kernel | None]
    transform: AbstractVar[Transform | None]

    @abc.abstractmethod
    def learn(self, study: Study, bar: Any) -> Learnt: ...

    @abc.abstractmethod
    def relearn(self, study: Study, old: Learnt) -> Learnt:
        """The same hyperparameters and weights on other runs."""

    @property
    @abc.abstractmethod
    def intervals(self) -> str:
        """Where the width of the intervals comes from."""

    @property
    def stages(self) -> int:
        return 1

    def require_domain(self, y: Float[Array, "N T S"]) -> None:
        """Refuse outputs that cannot be modelled."""
        if self.transform is not None:
            self.transform.require_domain(y)


class Stacked(Recipe):
    """Linear lags and the `dynamics` compete; if `pinned`, one kind of dynamics serves alone."""

    lags: LagSettings
    spatial: Kernel | None
    kernel: KernelSettings
    dynamics: tuple[Dynamics, ...]
    pinned: bool = eqx.field(static=True)
    transform: Transform | None

    @property
    def intervals(self) -> str:
        return "fitted to left-out runs"

    @property
    def stages(self) -> int:
        return len(self.dynamics) + 2

    def _filled(self, study: Study) -> Study:
        episodes = self.lags.episodes
        return study.filled() if episodes.rows == episodes.runs else study

    def _training(self, study: Study) -> tuple[Training, Scale | None]:
        if self.transform is None:
            scale, y = scales.floor_at_zero(study.y), study.y
            if not checks.is_traced(scale) and np.isinf(np.asarray(scale.low)).all():
                scale = None
        else:
            scale = self.transform.scale(study.y)
            y = study.y if scale is None else scales.compiled_forward(scale, study.y)
        return Training.of(Tuner(study.x, folds_of(study), self.kernel), y), scale

    def learn(self, study: Study, bar: Any) -> Learnt:
        study = self._filled(study)
        (runs, scale), name = self._training(study), repr(self.lags.lags)
        stack = compete(runs, name, self.dynamics, self.pinned, self.transform is None, bar)
        learnt = self._assemble(study, runs, scale, stack, stack.candidates[0].member.kriging)
        bar.update(1)
        return learnt

    def _lag_model(self, study: Study, runs: Training, moving: list, kernel: Any) -> tuple:
        x, y = _lagged_runs(moving, study._replace(y=runs.y))
        settings = self.lags if study.real is None else self.lags.for_runs(len(x))
        return fit_lags(settings, kernel, x, y, self.spatial, study.coordinates, study.real)

    def relearn(self, study: Study, old: Learnt) -> Learnt:
        study = self._filled(study)
        runs, scale = self._training(study)
        tried = {str(k): runs.again(member) for k, member in enumerate(old.field.members)}
        stack = Stack.of(tried, runs.tuner.folds)
        stack = Stack(stack.candidates, stack.weights.at[-1].set(old.field.weights), old.choice)
        recipe = dataclasses.replace(self, spatial=old.lags.spatial)
        return recipe._assemble(study, runs, scale, stack, old.lags.model.kriging)

    def _assemble(
        self, study: Study, runs: Training, scale: Any, stack: Stack, kernel: Any
    ) -> Learnt:
        folds, eager = runs.tuner.folds, not checks.is_traced(stack.weights)
        weights = (np.asarray(stack.weights) if eager else stack.weights)[-1]
        kept = np.flatnonzero(weights) if eager else np.arange(len(weights))
        chosen, weights = [stack.candidates[k] for k in kept], weights[kept]
        members = tuple(candidate.member for candidate in chosen)
        replicates = Replicates.among(runs.y, folds, runs.unit)
        row_variance, left_out_variance = RowVariance.of(
            *_views(chosen, weights, runs.tuner), folds, replicates is not None
        )
        every = [candidate.errors for candidate in stack.candidates]
        floor = scale if isinstance(scale, Bounded) else None
        misses, gaps = _stacked_errors(every, stack.weights, runs, floor)
        left_out = LeftOut(misses, gaps, left_out_variance)
        errors, validation = fit_errors(left_out, runs.y, runs.unit, folds, replicates)
        moving = [pair for pair in zip(members, weights, strict=True) if pair[0].trend is not None]
        lags, paths = self._lag_model(study, runs, moving, kernel)
        weights, draws = jax.device_put(weights), BlendedDraws(paths)
        require_finite(paths.spread, paths.factor, errors.profile, errors.gains.pattern)
        field = Field(members, weights, scale, row_variance, errors, draws)
        learnt = Learnt(field, lags, stack.choice, validation, folds.group)
        return learnt if study.real is None else _unfilled(learnt, folds, self.lags.episodes)


def _unfilled(learnt: Learnt, folds: Folds, episodes: Episodes) -> Learnt:
    groups = len(folds.leaders()[0])  # dynamics are learnt from one run of each
    members = tuple(
        dataclasses.replace(member, trend=without_fillers(member.trend, groups))
        for member in learnt.field.members
    )
    settings = dataclasses.replace(learnt.lags.model.settings, episodes=episodes)
    return eqx.tree_at(
        lambda learnt: (learnt.field.members, learnt.lags.model.settings, learnt.groups),
        without_fillers(learnt, episodes.runs),
        (without_fillers(members, episodes.runs), settings, first_runs(folds.group, episodes.runs)),
    )


def require_finite(*parts: Array) -> None:
    if not checks.is_traced(parts) and not all(np.isfinite(np.asarray(p)).all() for p in parts):
        raise ValueError(
            "The fit broke down, because the kernel matrix of the runs is singular or the outputs "
            "overflow. Give a larger `nugget` or leave it to be learnt, drop runs with nearly "
            "equal inputs, or rescale `y`."
        )


def _views(chosen: list[Candidate], weights: Any, tuner: Tuner) -> tuple[list[View], list]:
    """Each member's views of distance, and their shares."""
    views, shares = [], []
    for (member, _, share, view), weight in zip(chosen, weights, strict=True):
        share = share if checks.is_traced(share) else np.asarray(share)
        views.append(view)
        shares.append(weight * share)
        if member.trend is not None:
            views.append(View.of(_interpolating(member.trend, tuner), tuner.folds)[0])
            shares.append(weight * (1 - share))
    return views, shares


@quick_jit
def _interpolating(trend: Trend, tuner: Tuner) -> AbstractKriging:
    """The remainder restores each training run, so a trend's nugget leaves no error there."""
    return trend.kriging.interpolating(tuner.x, tuner.folds.real)


@quick_jit
def _stacked_errors(
    errors: list[Array], weights: Array, runs: Training, floor: Bounded | None
) -> tuple[Array, Array]:
    """The stack's errors and its members' squared gaps, each run under its own fold's weights."""
    folds = runs.tuner.folds
    weights = weights[folds.fold(folds.count)[folds.judged]].T[:, :, None, None]
    total = sum(w * error for w, error in zip(weights, errors, strict=True))
    gaps = sum(w * (error - total) ** 2 for w, error in zip(weights, errors, strict=True))
    if floor is not None:
        room = (runs.y[folds.judged] - floor.low[None, None]) / runs.unit[None, None]
        total = jnp.minimum(total, jnp.maximum(room, 0))
    return jnp.asarray(total, jnp.float32), jnp.asarray(gaps, jnp.float32)


@quick_jit
def _lagged_runs(moving: list[tuple[Member, Any]], study: Study) -> tuple[Array, Array]:
    """What the lag model sees: the runs in the user's order, less any learnt dynamics."""
    x, y = study.x[study.given_order], study.y[study.given_order]
    for member, weight in moving:
        y -= weight * member.dynamic_path(x)
    return x, y
