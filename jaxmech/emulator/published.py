"""The emulator with the paper's fixed settings: nothing is tuned, centred, scaled or calibrated."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import at_columns, column_scale, root
from jaxmech.emulator.error.draws import PosteriorDraws
from jaxmech.emulator.error.model import MOST_DOF, ErrorModel, Gains
from jaxmech.emulator.error.row_variance import RowVariance
from jaxmech.emulator.error.validation import Validation
from jaxmech.emulator.field import Field
from jaxmech.emulator.lags.model import LagSettings
from jaxmech.emulator.lags.posterior import fit_lags
from jaxmech.emulator.models.base import Trend
from jaxmech.emulator.models.member import Member
from jaxmech.emulator.recipe import Learnt, Recipe, require_finite
from jaxmech.emulator.study import Study, folds_of
from jaxmech.gp.kriging import Kriging, SimpleKriging, krige
from jaxmech.kernels import Kernel, StationaryKernel


class Drift(Trend):
    """Where kriging's weights do not sum to one, the rest follows a known start under the state."""

    kriging: Kriging
    course: Float[Array, "T S"]

    def given(self, weights: Float[Array, "M N"]) -> Float[Array, "M T S"]:
        return (1 - weights.sum(axis=1))[:, None, None] * self.course[None]

    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        return self.given(self.kriging.weights(x))

    def select(self, columns: np.ndarray) -> "Drift":
        return at_columns(self, columns, "course")


class Published(Recipe):
    """Linear lags under a given kernel, with the dynamic linear model's own error."""

    lags: LagSettings
    spatial: Kernel | None
    kernel: StationaryKernel
    nugget: Float[Array, ""]
    transform: None = None

    @property
    def intervals(self) -> str:
        return "the published model's own"

    def learn(self, study: Study, bar: Any) -> Learnt:
        learnt = _learn(self, study)
        require_finite(learnt.field.errors.profile, learnt.validation.errors)
        return learnt

    def relearn(self, study: Study, old: Learnt) -> Learnt:
        return dataclasses.replace(self, spatial=old.lags.spatial).learn(study, None)


@quick_jit
def _learn(recipe: Published, study: Study) -> Learnt:
    kriging, folds = SimpleKriging.pinned(study.x, recipe.kernel, recipe.nugget), folds_of(study)
    x, y = study.x[study.given_order], study.y[study.given_order]
    lags, paths = fit_lags(recipe.lags, kriging, x, y, recipe.spatial, study.coordinates)
    drift = Drift(
        kriging, paths.drift(lags.model.known_start(y)[recipe.lags.episodes.block_columns])
    )
    row_variance = RowVariance((kriging,), jnp.ones(1), kriging.nugget, jnp.asarray(False))

    (_, times, outputs), zero, one, unit = y.shape, jnp.zeros(()), jnp.ones(()), column_scale(y)
    dof = jnp.clip(jnp.floor(lags.columns.entry_dof), 3, MOST_DOF)
    gains, patterns = (
        Gains(jnp.ones(times), jnp.zeros(times), zero, one, dof),
        jnp.zeros((0, times, outputs)),
    )
    model = ErrorModel(gains, patterns, jnp.ones(0), unit, paths.field_spread**2, one, None, None)

    weights, variance = kriging.left_out(folds)
    errors = study.y[folds.judged] - krige(weights, study.y) - drift.given(weights)
    std = root(variance + kriging.nugget)[:, None, None] * paths.field_spread[None]
    errors, std = ((part / unit[None, None]).astype(jnp.float32) for part in (errors, std))

    member = Member(None, None, drift, None, kriging, study.y)
    draws = PosteriorDraws(lags.model, y, paths, jnp.arange(outputs))
    field = Field((member,), jnp.ones(1), None, row_variance, model, draws)
    return Learnt(field, lags, None, Validation(folds.judged, errors, std, unit), folds.group)
