"""The emulator with the paper's fixed settings: nothing is tuned, centred, scaled or calibrated."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import at_columns, column_scale, root
from jaxmech.emulator.arguments import Settings
from jaxmech.emulator.error.draws import PosteriorDraws
from jaxmech.emulator.error.model import MOST_DOF, ErrorModel, Gains
from jaxmech.emulator.error.row_variance import RowVariance
from jaxmech.emulator.error.validation import Validation
from jaxmech.emulator.field import Field
from jaxmech.emulator.lags.posterior import LagPosterior, fit_lags
from jaxmech.emulator.models.base import Trend
from jaxmech.emulator.models.member import Member
from jaxmech.gp.folds import Folds
from jaxmech.gp.kriging import Kriging, SimpleKriging, krige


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


@quick_jit
def learn(
    settings: Settings, folds: Folds, inputs: Array, outputs: Array, rows: Any, places: Array
) -> tuple[Field, LagPosterior, Validation]:
    """Linear lags under a given kernel, with the dynamic linear model's own error."""
    kriging = SimpleKriging.pinned(inputs, settings.kernel.kernel, settings.kernel.nugget)
    x, y = inputs[jnp.argsort(rows)], outputs[jnp.argsort(rows)]
    lags, paths = fit_lags(settings.lags, kriging, x, y, settings.spatial, places)
    drift = Drift(
        kriging, paths.drift(lags.model.known_start(y)[settings.lags.episodes.block_columns])
    )
    row_variance = RowVariance((kriging,), jnp.ones(1), kriging.nugget, jnp.asarray(False))

    (_, times, width), zero, one, unit = y.shape, jnp.zeros(()), jnp.ones(()), column_scale(y)
    dof = jnp.clip(jnp.floor(lags.columns.entry_dof), 3, MOST_DOF)
    gains = Gains(jnp.ones(times), jnp.zeros(times), zero, one, dof)
    patterns = jnp.zeros((0, times, width))
    model = ErrorModel(gains, patterns, jnp.ones(0), unit, paths.field_spread**2, one, None, None)

    weights, variance = kriging.left_out(folds)
    errors = outputs[folds.held_out] - krige(weights, outputs) - drift.given(weights)
    std = root(variance + kriging.nugget)[:, None, None] * paths.field_spread[None]
    errors, std = ((part / unit[None, None]).astype(jnp.float32) for part in (errors, std))

    member = Member(None, None, drift, None, kriging, outputs)
    draws = PosteriorDraws(lags.model, y, paths, jnp.arange(width))
    field = Field((member,), jnp.ones(1), None, row_variance, model, draws)
    return field, lags, Validation(outputs, jnp.asarray(rows), folds.held_out, errors, std, unit)
