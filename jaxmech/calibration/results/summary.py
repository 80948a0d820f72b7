"""A table of a posterior: quantiles and convergence diagnostics by name."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit

_COLUMNS = ("mean", "sd", "median", "low", "high", "rhat", "ess", "ess_tail", "of_prior")


@quick_jit
def _convergence(draws: Float[Array, "chains draws"]) -> tuple[Array, Array, Array]:
    """R-hat, bulk and tail ESS (Vehtari and others, 2021)."""
    from blackjax import diagnostics  # late, for the reason given in `inference/samplers.py`

    return diagnostics.rhat(draws), diagnostics.ess_bulk(draws), diagnostics.ess_tail(draws)


class Summary(eqx.Module):
    """One row for each of `names`; `summary[name]` gives a row as a dict.

    `low` and `high` bound the central interval of probability `level`. `rhat` is the
    rank-normalised split R-hat and `ess` and `ess_tail` are the effective sample sizes of all
    chains together, in the bulk and at the 5% tails. They are NaN for what was held fixed.
    `of_prior` is the width of an input's interval over its marginal prior's; else it is NaN.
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
    ess_tail: Float[np.ndarray, " rows"]
    of_prior: Float[np.ndarray, " rows"]

    @classmethod
    def of(
        cls, draws: dict[str, np.ndarray], held: set[str], level: float, priors: dict, latent: dict
    ) -> "Summary":
        """Summarise (chains, draws) arrays. `priors` has the widths of some rows' priors.

        A discrete input's mixing is judged by the `latent` variate, since one value may be certain.
        """
        checks.require_level(level)
        rows, ends = [], [(1 - level) / 2, (1 + level) / 2]
        for name, values in draws.items():
            if name in held:
                rows.append([values[0, 0], 0.0, *[values[0, 0]] * 3, *[np.nan] * 4])
                continue
            quantiles = np.quantile(values, [0.5, *ends])
            moving = latent.get(name, values)
            stuck = values.shape[1] < 4 or np.ptp(moving) == 0
            convergence = (np.inf, 0.0, 0.0) if stuck else _convergence(moving)
            before = priors.get(name) or np.nan
            rows.append(
                [values.mean(), values.std(), *quantiles, *convergence, np.ptp(quantiles) / before]
            )
        return cls(tuple(draws), float(level), *np.array(rows, float).T)

    def __getitem__(self, name: str) -> dict[str, float]:
        if name not in self.names:
            raise KeyError(f"The summary has no row {name!r}. Its rows are {list(self.names)}.")
        return {column: float(getattr(self, column)[self.names.index(name)]) for column in _COLUMNS}

    def __repr__(self) -> str:
        tail = 50 * (1 - self.level)
        table = [["", "mean", "sd", "median", f"{tail:g}%", f"{100 - tail:g}%", "R-hat", "ESS"]]
        table[0] += ["tail ESS", "of prior"]
        for name in self.names:
            row = self[name]
            # Enough digits to show the spread, however far from zero the values lie.
            ratio = abs(row["median"]) / row["sd"] if row["sd"] > 0 else 1.0
            digits = max(4, 2 + int(np.log10(max(ratio, 1.0))))
            cells = [f"{row[c]:.{3 if c == 'sd' else digits}g}" for c in _COLUMNS[:5]]
            held = np.isnan(row["ess"])
            mixing = f"{row['rhat']:.3f}", f"{row['ess']:,.0f}", f"{row['ess_tail']:,.0f}"
            cells += ("fixed", "", "") if held else mixing
            share = row["of_prior"]
            table.append(
                [
                    name,
                    *cells,
                    "" if np.isnan(share) else f"{100 * share:.{3 if share > 0.1 else 2}g}%",
                ]
            )
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in table
        )
