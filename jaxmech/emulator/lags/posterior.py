"""The lag model, conditioned on the runs."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech import dlm
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import cell_range, positive, root
from jaxmech.emulator.lags import space
from jaxmech.emulator.lags.model import LagModel, LagSettings
from jaxmech.emulator.lags.paths import LagPaths
from jaxmech.gp.kriging import AbstractKriging
from jaxmech.kernels import Kernel

_SPREAD_CEILING = 10.0  # of the lags' paths, in ranges of the data


class LagPosterior(eqx.Module):
    """The model, the posterior of its column covariance, and the kernel of R if it has one."""

    model: LagModel
    columns: dlm.Columns
    spatial: Kernel | None


@quick_jit
def fit_lags(
    settings: LagSettings,
    kernel: AbstractKriging,
    x: Float[Array, "N d"],
    y: Float[Array, "N T S"],
    spatial: Kernel | None,
    coordinates: Float[Array, "S k"],
) -> tuple[LagPosterior, LagPaths]:
    """Filter the runs under the hyperparameters of `kernel`, and carry the paths' spread on."""
    episodes, kriging = settings.episodes, kernel.single().moved_to(x)
    lags = LagModel(settings, kriging, *kriging.standardising(y))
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

    unknown = kriging.whitener @ (lags.standardised(y[:, :1])[:, 0] - lags.known_start(y)[None])
    ceiling = _SPREAD_CEILING * positive(jnp.max(cell_range(y) / lags.scale))
    paths = LagPaths.of(
        lags.states(filtered),
        settings.amplitude * columns.mean(),
        root(jnp.mean(unknown**2)),
        jnp.maximum(ceiling, _SPREAD_CEILING),
        episodes,
        y.shape[1],
    )
    return LagPosterior(lags, columns, spatial), paths
