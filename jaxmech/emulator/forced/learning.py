"""From clean forced runs to a fitted model and its validation."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import cell_range, column_scale, positive
from jaxmech.emulator.error.row_variance import RowVariance, View
from jaxmech.emulator.forced import flow, hidden_state, memories
from jaxmech.emulator.forced.errors import ErrorLaw, LeftOut, fit_laws, with_shape
from jaxmech.emulator.forced.experience import Experience
from jaxmech.emulator.forced.model import ForcedModel, setting_of
from jaxmech.emulator.forced.response import Lessons
from jaxmech.emulator.forced.scaling import Scaling
from jaxmech.emulator.forced.splits import Split
from jaxmech.emulator.models.stacking import Choice, weigh
from jaxmech.emulator.study import Study
from jaxmech.gp.tuning import KernelSettings, Tuner
from jaxmech.kernels import Matern
from jaxmech.surrogate.scales import Scale

STAGES = 7
_NAMES = (
    *(f"fading memories, ridge {ridge:g}" for ridge in memories.RIDGES),
    *(f"flow map, ridge {ridge:g}" for ridge in flow.RIDGES),
    "hidden state",
)


class ForcedValidation(eqx.Module):
    """Left-out predictions of some `runs`, on the outputs' scale, scored after time `first`."""

    runs: Int[Array, " n"]
    centre: Float[Array, "n T S"]
    std: Float[Array, "n T S"]
    first: int = eqx.field(static=True)
    choice: Choice


def learn(
    study: Study, u: Array, scale: Scale | None, known: np.ndarray, shares: np.ndarray, bar: Any
) -> tuple[ForcedModel, ForcedValidation]:
    """`study` is on the `scale`, `known` picks its times, and `shares` weigh its outputs."""
    split = Split.of(study, u)
    scaling, components = Scaling.of(study.x, u, study.y, jnp.asarray(shares))
    lessons = _lessons(study.x, u, scaling, components, split, known)
    kinds = [memories.learn(lessons), flow.learn(lessons)]
    bar.update(1)
    kinds.append(hidden_state.learn(lessons, split.later is not None, bar))
    tested = known & (np.arange(len(known)) >= (split.later or 0))
    paths, weights, sizes = _stack(lessons, [kind.left_out for kind in kinds], split, tested)

    members = [(kind.committee, k) for kind in kinds for k in range(len(kind.left_out))]
    kept = np.arange(len(members)) if checks.is_traced(weights) else np.flatnonzero(weights)
    committees = tuple(_pick(members[j][0], jnp.asarray(members[j][1])) for j in kept)
    model, centre, std = _with_errors(study, u, scaling, scale, split, paths, known, tested)
    bar.update(1)
    first, choice = (split.later or 1) - 1, Choice(_NAMES, sizes, weights, ())
    model = dataclasses.replace(model, committees=committees, weights=weights[kept])
    return model, ForcedValidation(split.folds.judged, centre, std, first, choice)


@quick_jit
def _pick(stacked: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], stacked)


@quick_jit
def _lessons(x: Array, u: Array, scaling: Scaling, y: Array, split: Split, known: Any) -> Lessons:
    folds, drive = split.folds, jax.vmap(scaling.drive)(u)
    drive, fold = jnp.broadcast_to(drive, (len(x), *drive.shape[1:])), folds.fold(folds.count)
    weights = split.weights(known)
    return Lessons(scaling.inputs(x), drive, y, weights, folds.judged, fold[folds.judged])


@quick_jit
def _stack(lessons: Lessons, left_out: list[Array], split: Split, tested: Any) -> tuple[Array, ...]:
    """Each judged run's path under its own fold's weights; the weights; each candidate's error."""
    paths, truth = jnp.concatenate(left_out), lessons.y[lessons.judged]
    spread = jnp.mean((lessons.y - lessons.y.mean(axis=0)[None]) ** 2 * tested[None, :, None])
    errors = (paths - truth[None]) * tested[None, None, :, None] / positive(jnp.sqrt(spread))
    errors = jnp.clip(jnp.nan_to_num(errors, nan=1e6), -1e6, 1e6)
    weights, _, sizes = weigh(
        list(errors), np.zeros(len(paths), bool), jnp.array(False), split.folds
    )
    return (
        jnp.einsum("nc,cntk->ntk", weights[lessons.fold], jnp.nan_to_num(paths)),
        weights[-1],
        sizes,
    )


@quick_jit
def _with_errors(
    study: Study,
    u: Array,
    scaling: Scaling,
    scale: Scale | None,
    split: Split,
    paths: Array,
    known: Any,
    tested: Any,
) -> tuple[ForcedModel, Array, Array]:
    """The model but for its committees, and the centres and sds of the judged runs."""
    (x, y), folds, judged = study[:2], split.folds, split.folds.judged
    kriging = Tuner(x, folds, KernelSettings(Matern(), None, True)).plain()
    row_variance, distances = RowVariance.of([View.of(kriging, folds)[0]], [1.0], folds, False)
    experience, varies = Experience.of(u, split.series), jnp.ptp(y, axis=(0, 1)) > 0
    outputs = y[0, 0], cell_range(y)[0] == 0, column_scale(y) * varies
    parts = scaling, scale, *outputs, row_variance, experience, ErrorLaw.flat(y)
    model = ForcedModel((), jnp.zeros(0), *parts)

    def setting(distance: Array, series: Array) -> Any:
        exposure = experience.exposure(series)._replace(new=1.0 * tested)
        return setting_of(distance, exposure, experience)

    centre = jax.vmap(model.outputs)(paths)
    settings = jax.vmap(setting)(distances, u[jnp.minimum(judged, len(u) - 1)])
    counted = model.at_start(known[:, None] & varies[None], False)
    left_out = LeftOut(centre, y[judged] - centre, settings, counted, tested)
    laws = fit_laws(model.errors, left_out, model.spread, folds.training[:, judged])
    std = jax.vmap(lambda fold, *run: model.at_start(_pick(laws, fold).std(*run), 0))(
        folds.fold(folds.count)[judged], centre, settings
    )
    law = with_shape(_pick(laws, jnp.array(-1)), counted[None] * left_out.errors / positive(std))
    return dataclasses.replace(model, errors=law), centre, std
