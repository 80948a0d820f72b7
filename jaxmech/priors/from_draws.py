"""Marginals and a Gaussian copula that stand for some draws."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from jaxmech import checks
from jaxmech.data.inputs import read_design
from jaxmech.priors.discrete import Discrete
from jaxmech.priors.marginals import LogNormal, Marginal, Normal
from jaxmech.priors.tabulated import KNOTS, Tabulated

_FEWEST_DRAWS, _IN_A_TAIL, _SPACING = 20, 10, 0.25
_CURVED = 0.6  # an input's sd about a curve in the others, over that about a plane


def _continuous(draws: np.ndarray, before: Marginal | None) -> Tabulated:
    """Smooth quantiles with normal tails, on a scale that keeps the support from `before`."""
    if before is None:
        nears_zero = 0 < draws.min() < 6 * draws.std()
        before = LogNormal(0, 1) if nears_zero else Normal(0, 1)
    scores = np.asarray(before.to_normal(draws))
    reach = -scipy.special.ndtri(min(_IN_A_TAIL / len(draws), 0.1))
    knots = np.linspace(-reach, reach, 2 * int(reach / _SPACING) + 1)
    known = np.quantile(scores, scipy.special.ndtr(knots)) + 1e-9 * scores.std() * knots
    inside = np.clip(KNOTS, -reach, reach)
    tails = np.where(KNOTS < 0, known[3] - known[0], known[-1] - known[-4]) / (knots[3] - knots[0])
    scores = scipy.interpolate.PchipInterpolator(knots, known)(inside) + tails * (KNOTS - inside)
    x = np.asarray(before.from_normal(scores))
    log_slopes = np.log(np.maximum(np.gradient(x, KNOTS), 1e-12 * draws.std()))
    return Tabulated.through(
        x, log_slopes, before._ends, f"from draws({draws.mean():.3g} +- {draws.std():.2g})"
    )


def _marginal(draws: np.ndarray, before: Marginal | None) -> Marginal:
    values, counts = np.unique(draws, return_counts=True)
    is_whole = (
        before is None and np.array_equal(values, values.round()) and 2 * len(values) < len(draws)
    )
    if not (is_whole or isinstance(before, Discrete)):
        return _continuous(draws, before)
    return Discrete.over(values, counts, f"from draws({values[0]:g} to {values[-1]:g})")


def _warn_if_curved(scores: np.ndarray, names: list[str]) -> None:
    for j, name in enumerate(names):
        others = np.column_stack([np.ones(len(scores)), np.delete(scores, j, axis=1)])
        rows, columns = np.triu_indices(others.shape[1])
        if len(scores) < 10 * len(rows):
            return
        flat, curved = (
            np.std(scores[:, j] - terms @ np.linalg.lstsq(terms, scores[:, j])[0])
            for terms in (others, others[:, rows] * others[:, columns])
        )
        if curved < _CURVED * flat:
            return checks.warn(
                f"In `draws`, {name} follows the other inputs along a curve, which a Gaussian "
                "copula cannot hold, so this prior is looser than they are. To lose nothing, pass "
                "both studies to `calibrate_jointly`."
            )


def fitted(draws: Any) -> tuple[dict[str, Marginal], Any]:
    """The marginals of the inputs that vary, and the correlation of their normal scores."""
    prior, columns = getattr(draws, "prior", None), draws
    if hasattr(draws, "by_name"):
        columns = {name: own for name, own in draws.by_name().items() if name in draws.input_names}
    given = read_design(columns, "run")
    if given.names is None or given.levels or len(given.x) < _FEWEST_DRAWS:
        raise ValueError(
            f"`draws` must be a posterior, or a frame or dict with {_FEWEST_DRAWS} numbers or more "
            "for each named input. Name the columns, and drop any categories."
        )
    before = (
        dict(zip(prior.names, prior.marginals, strict=True))
        if hasattr(draws, "by_name") and prior
        else {}
    )
    columns = {
        name: own
        for name, own in zip(given.names, np.asarray(given.x).T, strict=True)
        if np.ptp(own) or isinstance(before.get(name), Discrete)
    }
    if not columns:
        raise ValueError("No input varies in `draws`. Hold such inputs with `fixed`.")
    # A chain that stays where it is repeats a draw, so ties share their rank.
    scores = scipy.special.ndtri(
        scipy.stats.rankdata(np.transpose([*columns.values()]), axis=0) / (len(given.x) + 1)
    )
    scores = (scores - scores.mean(axis=0)) / (scores.std(axis=0) + 1e-9)
    _warn_if_curved(scores, list(columns))
    correlation = (1 - 1e-9) * scores.T @ scores / len(scores)
    np.fill_diagonal(correlation, 1)
    return {n: _marginal(own, before.get(n)) for n, own in columns.items()}, jnp.asarray(
        correlation
    )
