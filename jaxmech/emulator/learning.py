"""From clean runs to a fitted field. Everything here passes through `jit` and `vmap`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech import checks, dlm
from jaxmech._numerics.compiling import quick_jit
from jaxmech.emulator.error.left_out import LeftOutRuns
from jaxmech.emulator.error.model import ErrorModel, root
from jaxmech.emulator.field import Doubt, Field, blend
from jaxmech.emulator.kriging.weights import Kriging, gram, tune
from jaxmech.emulator.lags import space
from jaxmech.emulator.lags.model import LagModel, LagSettings
from jaxmech.emulator.lags.paths import LagPaths
from jaxmech.emulator.scaling import cell_range, column_scale, positive
from jaxmech.emulator.trends import stacking
from jaxmech.emulator.trends.base import Dynamics, judged_runs
from jaxmech.emulator.trends.stacking import Choice, Member
from jaxmech.kernels import Kernel, StationaryKernel

_REMAINDER_DOUBT = 1e-3  # the least share of the doubt that the remainder's kriging has
_SPREAD_CEILING = 10.0  # of the lags' paths, in ranges of the data


class Recipe(eqx.Module):
    """What the user pinned, and what `fit` is to try.

    Several `dynamics`, or none, compete with linear lags; if `pinned`, the one is used as it is.
    A `published` model has no centring, scaling or left-out calibration.
    """

    lags: LagSettings
    dynamics: tuple[Dynamics, ...]
    kernel: StationaryKernel
    nugget: Float[Array, ""] | None
    spatial: Kernel | None
    pinned: bool = eqx.field(static=True)
    warp: bool = eqx.field(static=True)
    published: bool = eqx.field(static=True)


class Learnt(eqx.Module):
    """A fitted field, and what judging, comparing and updating it need."""

    field: Field
    lags: LagModel
    columns: dlm.Columns
    spatial: Kernel | None
    choice: Choice | None
    left_out_std: Float[Array, "n T S"]  # single precision, in the error model's units


def learn(recipe: Recipe, x: Array, y: Array, coordinates: Array, bar: Any) -> Learnt:
    """Choose the trends, tune the kernel, and filter what the trends leave."""

    def tuned(values: Array) -> Kriging:
        kriging = tune(x, _products(values, y), recipe.kernel, recipe.nugget, recipe.warp)
        parts = kriging.warp, kriging.kernel, kriging.nugget, kriging.points, kriging.whitener
        return Kriging(*parts, centred=not recipe.published)

    members, choice, kriging = [], None, None
    if recipe.pinned and recipe.dynamics:
        trend, left_out = recipe.dynamics[0].learn(x, y)
        members = [(Member(recipe.dynamics[0], trend, jnp.ones(())), left_out)]
        bar.update(1)
    else:
        kriging = tuned(y)
    if not recipe.pinned:
        assert kriging is not None
        members, choice = stacking.compete(
            recipe.dynamics, repr(recipe.lags.lags), kriging, x, y, bar
        )
    remainder = _remainder([member for member, _ in members], x, y) if members else y
    if members or kriging is None:
        kriging = tuned(remainder)
    learnt = _assemble(recipe, members, choice, kriging, x, y, remainder, coordinates)
    bar.update(1)
    return learnt


def relearn(recipe: Recipe, old: Learnt, x: Array, y: Array, coordinates: Array) -> Learnt:
    """The same hyperparameters and weights on other runs. `recipe` has their episodes."""
    members = [stacking.relearn(member, x, y) for member in old.field.members]
    remainder = _remainder([member for member, _ in members], x, y) if members else y
    kriging = old.field.kriging.moved_to(x)
    recipe = dataclasses.replace(recipe, spatial=old.spatial)
    return _assemble(recipe, members, old.choice, kriging, x, y, remainder, coordinates)


@quick_jit
def _products(values: Array, y: Array) -> Array:
    return gram(values / column_scale(y)[None, None])


@quick_jit
def _varies(y: Array) -> Array:
    return cell_range(y) > 0


@quick_jit
def _remainder(members: list[Member], x: Array, y: Array) -> Array:
    paths = [member.trend.path(x) for member in members]
    return y - blend([member.weight for member in members], paths, _varies(y))[0]


def _assemble(
    recipe: Recipe,
    judged: list[tuple[Member, Array]],
    choice: Choice | None,
    kriging: Kriging,
    x: Array,
    y: Array,
    remainder: Array,
    coordinates: Array,
) -> Learnt:
    members = tuple(member for member, _ in judged)
    lags, columns, spatial, paths, drift = _filter(
        recipe.lags, kriging, remainder, recipe.spatial, coordinates
    )
    doubt = _doubt(tuple(m.trend.kriging for m in members), [m.weight for m in members], kriging, x)
    runs = LeftOutRuns([m.weight for m in members], [p for _, p in judged], kriging, doubt, drift)
    if recipe.published:
        error_model, left_out_std = runs.model_errors(y, paths, columns.entry_dof)
    else:
        error_model, left_out_std = runs.calibrated_errors(y, remainder)
    if not checks.is_traced(left_out_std) and not _is_finite(paths, error_model):
        raise ValueError(
            "The fit broke down, because the kernel matrix of the runs is singular or the outputs "
            "overflow. Give a larger `nugget` or leave it to be learnt, drop runs with nearly "
            "equal inputs, or rescale `y`."
        )
    varies = _varies(y) if members else None
    field = Field(members, varies, kriging, remainder, drift, paths, doubt, error_model)
    return Learnt(field, lags, columns, spatial, choice, left_out_std)


@quick_jit
def _is_finite(paths: LagPaths, errors: ErrorModel) -> Array:
    parts = paths.spread, paths.factor, errors.profile, errors.gains.pattern
    return jnp.stack([jnp.isfinite(part).all() for part in parts]).all()


@quick_jit
def _doubt(trends: tuple[Kriging, ...], weights: list[Array], kriging: Kriging, x: Array) -> Doubt:
    """Each trend's view of distance, in its share, scaled to one on a typical left-out run."""
    if not kriging.centred:
        return Doubt((kriging,), jnp.ones(1))
    # The remainder restores each training run, so a trend's nugget leaves no doubt there.
    sharp = [trend.interpolating(x) for trend in trends]
    shares = jnp.stack([jnp.maximum(1 - sum(weights), _REMAINDER_DOUBT), *weights])
    typical = [jnp.log(k.left_out(judged_runs(len(x)))[1]).mean() for k in (kriging, *sharp)]
    return Doubt((kriging, *sharp), shares / jnp.exp(jnp.stack(typical)))


@quick_jit
def _filter(
    settings: LagSettings, kriging: Kriging, y: Array, spatial: Kernel | None, coordinates: Array
) -> tuple[LagModel, dlm.Columns, Kernel | None, LagPaths, Array | None]:
    episodes = settings.episodes
    lags = LagModel.of(settings, kriging, y)
    if spatial is not None:
        # The states do not depend on the columns' law, so one pass serves for every range.
        prior = dlm.InverseWishart(episodes.columns + 2.0, jnp.eye(episodes.columns))
        filtered = eqx.tree_at(lambda lags: lags.settings.columns, lags, prior).filter(y)
        assert isinstance(filtered.columns, dlm.InverseWishart)
        scatter, rows = filtered.columns.D - prior.D, filtered.columns.n - prior.n
        blocks = coordinates[episodes.block_columns]
        spatial, prior = space.learn_correlation(spatial, blocks, settings.columns, scatter, rows)
        lags = eqx.tree_at(lambda lags: lags.settings.columns, lags, prior)
        columns = prior.update(scatter, rows)
    else:
        filtered = lags.filter(y)
        columns = filtered.columns

    start = lags.standardised(y[:, :1])[:, 0]
    known = jnp.where(jnp.ptp(start, axis=0) == 0, start[0], 0)
    unknown = kriging.whitener @ (start - known[None])
    ceiling = _SPREAD_CEILING * positive(jnp.max(cell_range(y) / lags.scale))
    paths = LagPaths.of(
        lags.states(filtered),
        settings.amplitude * columns.mean(),
        root(jnp.mean(unknown**2)),
        jnp.maximum(ceiling, _SPREAD_CEILING),
        episodes,
        y.shape[1],
    )
    drift = None if kriging.centred else paths.drift(known[episodes.block_columns])
    return lags, columns, spatial, paths, drift
