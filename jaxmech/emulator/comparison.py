"""One table for several emulators."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmech import checks, dlm
from jaxmech.checks import KeyLike
from jaxmech.emulator.emulator import Emulator
from jaxmech.surrogate.scales import Bounded
from jaxmech.surrogate.scores import Scores

_HEADER = "emulator", "RMSE", "CRPS", "coverage", "WAIC", "se", "lppd", "p_WAIC", "G", "P", "D"


class Comparison(eqx.Module):
    """Cross-validation `scores`, `waic` and predictive `loss`, in the order of `names`.

    The last two are None for an emulator with learnt dynamics or a curved `transform`, whose
    figures would not be those of the same values. Lower is better for all three.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    scores: tuple[Scores, ...]
    waic: tuple[dlm.WAIC | None, ...]
    loss: tuple[dlm.PredictiveLoss | None, ...]

    def __repr__(self) -> str:
        rows: list[tuple[str, ...]] = [_HEADER]
        for name, cv, waic, loss in zip(self.names, self.scores, self.waic, self.loss, strict=True):
            criteria = ["-"] * 7
            if waic is not None and loss is not None:
                values = waic.value, waic.standard_error, waic.lppd, waic.penalty
                criteria = [f"{float(value):.4g}" for value in (*values, loss.G, loss.P, loss.D)]
            rows.append((name, f"{cv.rmse:.3g}", f"{cv.crps:.3g}", f"{cv.coverage:.1%}", *criteria))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        note = "RMSE, CRPS, 95% coverage: left-out runs, run free. The rest: linear lags, one step."
        return "\n".join([*lines, note])


def compare(
    emulators: Mapping[str, Emulator] | list[Emulator] | tuple[Emulator, ...] | Any,
    *,
    key: KeyLike = None,
    draws: int = 20,
) -> Comparison:
    """Compare emulators of the same runs, given as a dict by name or as a list. Print the result.

    `key` and `draws` are for WAIC's penalty, the one figure that is sampled.
    """
    models = list(emulators.values()) if isinstance(emulators, Mapping) else emulators
    if not isinstance(models, list | tuple) or not all(isinstance(m, Emulator) for m in models):
        raise TypeError("`emulators` must be a dict or a list of results of `fit`.")
    _require_same_runs(models)
    names = [f"{m.plan.regressors}, {type(m._settings.lags.columns).__name__}" for m in models]
    key = jax.random.key(0) if key is None else key
    alike = _score_alike(models)
    criteria = [
        m._criteria(key, draws) if ok else (None, None) for m, ok in zip(models, alike, strict=True)
    ]
    return Comparison(
        tuple(map(str, emulators if isinstance(emulators, Mapping) else names)),
        tuple(model.cross_validate() for model in models),
        tuple(waic for waic, _ in criteria),
        tuple(loss for _, loss in criteria),
    )


def _require_same_runs(models: Any) -> None:
    shapes = {(m.inputs.shape, m.plan.kept.shape[2], m.space) for m in models}
    designs = [jnp.sort(m.inputs, axis=None) for m in models]
    if len(shapes) != 1 or checks.found([~jnp.isclose(designs[0], x, 1e-6, 0) for x in designs]):
        raise ValueError(
            "`emulators` must hold one or more emulators of the same runs, or their criteria "
            "cannot be compared. Score emulators of different runs on one test set with `score`."
        )


def _score_alike(models: Any) -> list[bool]:
    """Which models' one-step criteria are of the same values, in the same units."""
    linear = [
        not m._has_dynamics
        and m.plan.kept.shape[2] > 1
        and isinstance(m._field.scale, Bounded | None)
        for m in models
    ]
    fewest = max(
        (len(m.plan.kept.dropped) for m, ok in zip(models, linear, strict=True) if ok), default=0
    )
    alike = [
        ok and len(m.plan.kept.dropped) == fewest for m, ok in zip(models, linear, strict=True)
    ]
    if alike != linear:
        checks.warn(
            "Some of `emulators` have no WAIC here, since their own `episodes` or matrices make "
            "them model constant or masked cells that the others leave out. Drop those cells from "
            "`y`."
        )
    return alike
