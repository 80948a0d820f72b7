"""Whether the model fits the data, and what limits the posterior."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import stats

from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.inference.chains import Chain, Tuning
from jaxmech.calibration.likelihood.emulator_error import EmulatorError
from jaxmech.calibration.likelihood.gaussian_noise import GaussianNoise
from jaxmech.calibration.likelihood.layout import counts_by_time
from jaxmech.calibration.likelihood.links import IdentityLink
from jaxmech.calibration.likelihood.problem import Part, Problem, Sources
from jaxmech.calibration.likelihood.residuals import Basis, of_mode
from jaxmech.surrogate.matching import InputMap

# A misfit must be both unlikely and large, so that much data do not make a trifle of one count.
_UNLIKELY, _TOO_LARGE, _TOO_SMOOTH = 1e-3, 1.8, 0.4
_PILED, _NEAR_EDGE = 1.25, 0.1  # a mean distance in sds: 1 if exponential, 1.32 if half-normal
_CUT_OFF, _FAR_TAIL = 0.12, 3.5
_MOST_WIDENING = 2.0
_UNLIKE_SPREADS, _UNLIKE_RESIDUALS = 30.0, 5.0


class FitStatistics(eqx.Module):
    """What the chains' last states show. Under the model, whitened residuals are standard normal.

    `squares` and `products` are their means by part and group, alone and with the one before.
    `widening` is each input's sd over what it would be if the emulator had no error.
    """

    squares: tuple[Array, ...]
    products: tuple[Array, ...]
    widening: Float[Array, " p"] | None


@functools.partial(quick_jit, work=lambda _, problem, *__: 32 * problem.size)
def fit_statistics(
    sources: Sources | None, problem: Problem, chains: Chain, tuning: Tuning
) -> FitStatistics:
    whitener = tuning.geometry.whitener
    widens = sources is not None and problem.has_error

    def of_chain(chain: Chain) -> FitStatistics:
        mode, p = tuning.geometry.nearest(chain.position, whitener), len(chain.position)
        squares, products, curvatures = [], [], jnp.stack([jnp.eye(p)] * 2)
        for k, part in enumerate(problem.parts):
            error, model, state = (
                of_mode(tuning.errors[k], mode),
                part.models[-1],
                chain.nuisance[k][-1],
            )
            kalman, layout = model.filter(state.rho_position), model.layout
            residual = model.residual(part.data, chain.means[k], state.imputed)
            fields = residual[None]
            if sources is not None and widens:
                slopes = part.emulate_nearby(sources[k], chain.position)[1]
                fields = jnp.concatenate(
                    [fields, jax.vmap(model.residual, (0, None))(slopes, 0 * part.data)]
                )

            def whitened(
                share: Array, model=model, state=state, kalman=kalman, error=error, fields=fields
            ) -> Array:
                error = EmulatorError(share * error.loadings, share * error.remainder)
                basis = Basis(kalman, jax.vmap(kalman.rotate)(error.loadings))
                precision = model.precision(basis, state.noise, error)
                white = jax.vmap(precision.whiten)(fields)
                if model.noise.is_gaussian:
                    return white
                noise = fields[0]
                if state.normals is not None:
                    noise = model.split(
                        state.normals, noise, precision, state.noise, error
                    ).sums.noise
                return white.at[0].set(model.noise.standardised(state.noise, model.layout, noise))

            white = jax.lax.map(whitened, jnp.array([1.0, 0.0][: 1 + widens]))
            count, first = jnp.maximum(layout.total(layout.observed), 1), white[0, 0]
            squares.append(layout.total(first**2) / count)
            products.append(layout.total(first * layout.before(first)) / count)
            if widens:
                curvatures += jnp.einsum("kits,kjts->kij", white[:, 1:], white[:, 1:])
        variances = jax.vmap(lambda c: jnp.diag(jnp.linalg.inv(c)))(curvatures)
        return FitStatistics(
            tuple(squares),
            tuple(products),
            jnp.sqrt(variances[0] / variances[1]) if widens else None,
        )

    return jax.tree.map(lambda leaf: jnp.median(leaf, axis=0), jax.lax.map(of_chain, chains))


class Check(NamedTuple):
    """The verdict of `Posterior.check`: `ok`, the `problems` in words, and what was measured."""

    problems: tuple[str, ...]
    findings: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        count = len(self.problems)
        verdict = f"The check found {count} problem(s)." if count else "The model fits the data."
        return "\n".join(
            [verdict, *(f"- {p}" for p in self.problems), *(f"  {f}" for f in self.findings)]
        )


def _misfits(
    part: Part, names: list[str], squares: Any, products: Any
) -> tuple[list[str], list[str]]:
    model = part.models[-1]
    counts, problems, findings = np.asarray(counts_by_time(model.layout, 1))[0], [], []
    remedy = "allow a bias" if model.bias is None else "look for what the simulator leaves out"
    for name, count, square, product in zip(
        names, counts, np.asarray(squares), np.asarray(products), strict=True
    ):
        if not count:
            continue
        correlation, unlikely = product / max(square, 1e-300), _UNLIKELY / len(names)
        findings.append(
            f"{name}: {count:,.0f} residuals, {np.sqrt(square):.2f} times the size that the model "
            f"expects; each one's correlation with the next is {correlation:.2f}"
        )
        if (
            model.noise.is_gaussian
            and square > _TOO_LARGE
            and stats.chi2.sf(count * square, count) < unlikely
        ):
            how = (
                f"{np.sqrt(square):.3g} times as large as its noise, bias and emulator error allow"
            )
        elif correlation > _TOO_SMOOTH and stats.norm.sf(correlation * np.sqrt(count)) < unlikely:
            how = f"a pattern in time and not noise: each has a correlation of {correlation:.2f}"
            how += " with the next"
        else:
            continue
        problems.append(
            f"The model cannot reproduce {name}: at the best inputs the residuals are {how}. The "
            f"intervals are then too narrow. Check the units, the noise and the prior, or {remedy}."
        )
    return problems[:3], findings if len(findings) <= 8 else [*findings[:8], "..."]


def _mixed_units(part: Part, mean: Any) -> bool:
    """Whether columns that share one learnt noise level differ widely in spread and in residual."""
    noise, layout = part.models[0].noise, part.models[0].layout
    learns = (
        isinstance(noise, GaussianNoise) and noise.learnt is not None and noise.error_bars is None
    )
    if (
        not learns
        or not isinstance(noise.link, IdentityLink)
        or layout.groups > 1
        or layout.site is not None
    ):
        return False
    observed = np.asarray(layout.observed)
    data = np.ma.array(part.data, mask=~observed)[:, observed.sum(axis=0) > 2]
    if data.shape[1] < 2:
        return False
    spreads, residuals = (
        data.std(axis=0),
        (data - np.asarray(mean)[:, observed.sum(axis=0) > 2]).std(axis=0),
    )
    small = spreads < spreads.max() / _UNLIKE_SPREADS
    large = spreads > spreads.max() / 3
    return bool(
        small.any()
        and np.ma.median(residuals[large]) > _UNLIKE_RESIDUALS * np.ma.median(residuals[small])
    )


def _edges(inputs: InputMap, positions: np.ndarray, x: np.ndarray) -> list[str]:
    places = []
    for w, index in zip(positions.T, inputs.free, strict=True):
        name, ends = inputs.prior.names[index], np.asarray(inputs.prior.marginals[index]._ends)
        side = int(np.median(w) > 0)
        distance, share = np.abs(x[:, index] - ends[side]), stats.norm.cdf(-np.abs(w)).mean()
        if (
            np.isfinite(ends[side])
            and share < _NEAR_EDGE
            and distance.mean() < _PILED * distance.std()
        ):
            places.append(f"{name} at {ends[side]:.4g}")
        elif abs(np.median(w)) > _FAR_TAIL:
            places.append(f"{name} near {np.median(x[:, index]):.4g}, far in its tail")
    if (
        any(c.function is not None for c in inputs.prior._constraints)
        and positions.std(axis=0).min() < 0.5
    ):
        # A Gaussian of the posterior's size would spill over an edge that it is pressed against.
        covariance = np.atleast_2d(np.cov(positions.T))
        like = np.random.default_rng(0).multivariate_normal(
            positions.mean(axis=0), covariance, 2000
        )
        if 1 - float(inputs.allows(jnp.asarray(like)).mean()) > _CUT_OFF:
            places.append("the constraint")
    return [
        f"The posterior piles against the edge of the prior: {'; '.join(places)}. The data ask for "
        "values beyond it, so the interval is too narrow. Widen the prior and the design, or look "
        "for what the simulator leaves out."
    ] * bool(places)


def verdict(
    problem: Problem,
    variables: list[tuple[str, ...]],
    chains: Chain,
    statistics: FitStatistics,
    draws: Any,
) -> Check:
    """`variables` names each part's groups."""
    problems, findings, inputs = [], [], problem.inputs
    for k, part in enumerate(problem.parts):
        where = f" of experiment {k}" * (len(problem.parts) > 1)
        names = [f"the data{f' on {name}' * bool(name)}{where}" for name in variables[k] or [""]]
        found = _misfits(part, names, statistics.squares[k], statistics.products[k])
        problems, findings = problems + found[0], findings + found[1]
        if _mixed_units(part, np.asarray(chains.means[k])[0]):
            problems.append(
                f"The columns of the data{where} differ widely in scale, but share one noise "
                "level, so the small ones count for almost nothing. Pass "
                "noise=Noise(per_output=True) or Noise(relative=True), or fit the emulator to a "
                "Dataset."
            )
    positions, x = (np.asarray(a).reshape(-1, a.shape[-1]) for a in (draws.positions, draws.inputs))
    problems += _edges(inputs, positions, x)
    if statistics.widening is not None:
        widening = dict(
            zip(
                (inputs.prior.names[j] for j in inputs.free),
                np.asarray(statistics.widening),
                strict=True,
            )
        )
        findings.append(
            f"the emulator's error widens the intervals by at most {max(widening.values()):.2f} "
            "times"
        )
        if wide := [
            f"{name} {ratio:.1f}" for name, ratio in widening.items() if ratio > _MOST_WIDENING
        ]:
            problems.append(
                "The emulator's error, and not the data, limits the posterior. It makes intervals "
                f"so many times wider: {', '.join(wide)}. More runs near the posterior would help "
                "(see `propose`), unless that error is a stochastic simulator's own noise, or "
                "comes of interpolating between stored times."
            )
    return Check(tuple(problems), tuple(findings))
