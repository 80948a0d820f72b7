"""A table of a posterior: quantiles and convergence diagnostics by name."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special, stats

from jaxmech._numerics.compiling import quick_jit

_COLUMNS = ("mean", "sd", "median", "low", "high", "rhat", "ess")


@quick_jit
def _of_scores(scores: Float[Array, "2 halves draws"]) -> tuple[Array, Array]:
    from blackjax import diagnostics  # late, for the reason given in `inference/samplers.py`

    rhats = diagnostics.potential_scale_reduction(scores, chain_axis=1, sample_axis=2)
    return rhats.max(), diagnostics.effective_sample_size(scores[0])


def _convergence(draws: Float[np.ndarray, "chains draws"]) -> tuple[Array, Array]:
    """Vehtari and others' R-hat and bulk ESS. SciPy ranks, since XLA is slow to compile a sort."""
    length = draws.shape[1] // 2
    halves = draws[:, : 2 * length].reshape(-1, length)
    both = np.stack([halves, np.abs(halves - np.median(halves))])
    ranks = stats.rankdata(both.reshape(2, -1), axis=1).reshape(both.shape)
    return _of_scores(jnp.asarray(special.ndtri((ranks - 3 / 8) / (halves.size + 1 / 4))))


class Summary(eqx.Module):
    """One row for each of `names`; `summary[name]` gives a row as a dict.

    `low` and `high` bound the central interval of probability `level`. `rhat` is the
    rank-normalised split R-hat and `ess` the bulk effective sample size of all chains together.
    Both are NaN for a quantity that was held fixed.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    level: float = eqx.field(static=True)
    mean: Float[np.ndarray, " rows"]
    sd: Float[np.ndarray, " rows"]
    median: Float[np.ndarray, " rows"]
    low: Float[np.ndarray, " rows"]
    high: Float[np.ndarray, " rows"]
    rhat: Float[np.ndarray, " rows"]
    ess: Float[np.ndarray, " rows"]

    @classmethod
    def of(cls, draws: dict[str, np.ndarray], held: set[str], level: float) -> "Summary":
        """Summarise (chains, draws) arrays."""
        if not 0 < level < 1:
            raise ValueError(f"`level` must be between 0 and 1, such as 0.95, but is {level}.")
        rows = []
        for name, values in draws.items():
            if name in held:
                rows.append([values[0, 0], 0.0, *[values[0, 0]] * 3, np.nan, np.nan])
                continue
            quantiles = np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2])
            stuck = values.shape[1] < 4 or np.ptp(values) == 0
            convergence = (np.inf, 0.0) if stuck else _convergence(values)
            rows.append([values.mean(), values.std(), *quantiles, *convergence])
        return cls(tuple(draws), float(level), *np.array(rows, float).T)

    def __getitem__(self, name: str) -> dict[str, float]:
        if name not in self.names:
            raise KeyError(f"The summary has no row {name!r}. Its rows are {list(self.names)}.")
        return {column: float(getattr(self, column)[self.names.index(name)]) for column in _COLUMNS}

    def __repr__(self) -> str:
        tail = 50 * (1 - self.level)
        table = [["", "mean", "sd", "median", f"{tail:g}%", f"{100 - tail:g}%", "R-hat", "ESS"]]
        for name in self.names:
            row = self[name]
            # Enough digits to show the spread, however far from zero the values lie.
            ratio = abs(row["median"]) / row["sd"] if row["sd"] > 0 else 1.0
            digits = max(4, 2 + int(np.log10(max(ratio, 1.0))))
            cells = [f"{row[c]:.{3 if c == 'sd' else digits}g}" for c in _COLUMNS[:5]]
            held = np.isnan(row["ess"])
            cells += ["fixed", ""] if held else [f"{row['rhat']:.3f}", f"{row['ess']:,.0f}"]
            table.append([name, *cells])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in table
        )
