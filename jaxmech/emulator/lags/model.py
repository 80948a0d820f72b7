"""The paper's emulator: a dynamic linear model that regresses each time on the times before."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech import checks, dlm
from jaxmech._numerics import linalg
from jaxmech.dlm.criteria import waic_terms
from jaxmech.emulator.lags import overlap
from jaxmech.emulator.lags.episodes import Episodes, KernelBlocks, LagBlocks, OutputBlocks
from jaxmech.gp.kriging import Kriging


class Lags(eqx.Module):
    """Linear lags: F_t = [Y_(t-1), ..., Y_(t-order)], the initial state standing in before that."""

    order: int = eqx.field(static=True)

    def __init__(self, order: int = 1):
        self.order = checks.require_count(order, "order")

    def __repr__(self) -> str:
        return f"Lags({self.order})"


class LagSettings(eqx.Module):
    """The fixed parts of the dynamic linear model. V is `amplitude` times a kernel matrix."""

    lags: Lags
    columns: dlm.Columns
    G: Array | None
    W: Array | None
    M0: Array
    amplitude: Float[Array, ""]
    episodes: Episodes

    def for_runs(self, runs: int, locations: int) -> "LagSettings":
        """The same settings for more runs. A single row block grows as far as is cheap."""
        old = self.episodes
        rows = max(old.rows, Episodes.choose(runs, 1, 1).rows) if old.row_blocks == 1 else old.rows
        return dataclasses.replace(self, episodes=Episodes(runs, locations, rows, old.columns))


class LagModel(eqx.Module):
    """Linear lags on data that are centred and scaled in each time and location."""

    settings: LagSettings
    kriging: Kriging
    centre: Float[Array, "T S"]
    scale: Float[Array, "T S"]

    def standardised(self, y: Float[Array, "n times S"]) -> Float[Array, "n times S"]:
        """Outputs at the first so many times, as the filter sees them."""
        return (y - self.centre[None, : y.shape[1]]) / self.scale[None, : y.shape[1]]

    def known_start(self, y: Float[Array, "N T S"]) -> Float[Array, " S"]:
        """The standardised start where all runs share it, and zero elsewhere."""
        start = self.standardised(y[:, :1])[:, 0]
        return jnp.where(jnp.ptp(start, axis=0) == 0, start[0], 0)

    def filter(self, y: Float[Array, "N T S"]) -> dlm.Filtered:
        """Walk the episodes of the training data."""
        settings, kriging, data = self.settings, self.kriging, self.standardised(y)
        model = dlm.Model(
            F=LagBlocks(settings.episodes, data, settings.lags.order),
            G=settings.G,
            V=KernelBlocks.of(settings.episodes, kriging, settings.amplitude, y.shape[1]),
            W=settings.W,
            m0=0.0,
            M0=settings.M0,
            columns=settings.columns,
        )
        filtered = dlm.filter(model, OutputBlocks(settings.episodes, data))
        if not settings.episodes.overlap:
            return filtered
        columns = overlap.columns_posterior(filtered, settings.episodes)
        return dataclasses.replace(filtered, columns=columns)

    def states(self, filtered: dlm.Filtered) -> Float[Array, "#steps #blocks p c"]:
        """The posterior mean of the state in each time and column block, after all its rows."""
        if filtered.model.is_static:
            return filtered.mean[None, None]
        return self.by_block(dlm.smoothed_mean(filtered))

    def by_block(self, states: Float[Array, "all p c"]) -> Float[Array, "steps blocks p c"]:
        """Of Theta_0 and the states of all steps, the last in each time and column block."""
        episodes = self.settings.episodes
        states = states[episodes.row_blocks :: episodes.row_blocks]
        return states.reshape(-1, episodes.column_blocks, *states.shape[1:])

    def forecast(
        self, y: Float[Array, "N T S"], x: Float[Array, "M d"], known: Float[Array, "M T S"]
    ) -> tuple[Float[Array, "M T S"], Float[Array, "M T S"], Array]:
        """The mean, standard deviation and degrees of freedom of each time, given `known` lags."""
        settings, filtered, count = self.settings, self.filter(y), len(x)
        episodes = settings.episodes
        kriged = jnp.tensordot(self.kriging.weights(x), self.standardised(y), axes=1)
        # A new row's regressors less the kriged ones are all that the state still has to act on.
        new = Episodes(count, episodes.locations, count, episodes.columns)
        gaps = LagBlocks(new, self.standardised(known) - kriged, settings.lags.order)
        noise = jnp.diag(settings.amplitude * (self.kriging.variance(x) + self.kriging.nugget))
        rows = dlm.predict(filtered, F=_Repeated(gaps, episodes.row_blocks), V=noise)

        def as_field(blocks: Array) -> Array:
            blocks = blocks[episodes.row_blocks - 1 :: episodes.row_blocks]
            blocks = blocks.reshape(-1, episodes.column_blocks, count, episodes.columns)
            later = jnp.moveaxis(blocks, 2, 0).reshape(count, len(blocks), -1)[..., episodes.places]
            return jnp.pad(later, ((0, 0), (1, 0), (0, 0)))

        mean = self.centre[None] + self.scale[None] * (kriged + as_field(rows.mean))
        std = self.scale[None] * as_field(rows.std)
        return mean.at[:, 0].set(known[:, 0]), std, filtered.columns.entry_dof

    def criteria(self, key: Array, y: Array, draws: int) -> tuple[dlm.WAIC, dlm.PredictiveLoss]:
        """WAIC and the Gelfand-Ghosh loss of each value once, in the outputs' own units."""
        filtered, episodes = self.filter(y), self.settings.episodes
        steps = jnp.arange(len(filtered.innovations))
        times, blocks, row_blocks = episodes.locate(steps)
        scales = self.scale[times[:, None], jnp.asarray(episodes.block_columns)[blocks]]
        own_rows = jax.vmap(episodes.rows_of)(row_blocks)[1]

        last = overlap.in_last_block(episodes, len(steps))
        own_columns = ~last[:, None] | (jnp.arange(episodes.columns) >= episodes.overlap)[None]

        terms = waic_terms(key, filtered, draws)
        if episodes.overlap:
            alone = waic_terms(key, overlap.own_columns(filtered, episodes), draws)
            terms = jax.tree.map(lambda own, whole: jnp.where(last, own, whole), alone, terms)
        stretch = own_rows.sum(axis=1) * jnp.log(scales).sum(axis=1, where=own_columns)
        terms = terms._replace(lppd=terms.lppd - stretch, sampled_lppd=terms.sampled_lppd - stretch)

        fitted, scales = dlm.fitted(filtered), scales * own_columns
        misfit = (jax.vmap(filtered.Y.at)(steps) - fitted.mean) * scales[:, None]  # pyright: ignore
        noise = self.settings.amplitude * (1 + self.kriging.nugget)
        rows = jnp.sum(linalg.diagonal(fitted.row_cov) + noise, axis=1, where=own_rows)
        G, P = jnp.nansum(misfit**2), rows @ scales**2 @ filtered.columns.entry_variance
        return terms.total(), dlm.PredictiveLoss(G, P, G + P)


class _Repeated(dlm.PerStep):
    """Each matrix of another sequence, several times in a row."""

    matrices: dlm.PerStep
    repeats: int = eqx.field(static=True)

    def __len__(self) -> int:
        return len(self.matrices) * self.repeats

    def at(self, i: Array | int) -> Array:
        return self.matrices.at(i // self.repeats)
