"""What the chains' states show of the fit, and of the posterior's shape."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each
from jaxmech.calibration.inference.conditional import Chain, Conditional, Held
from jaxmech.calibration.inference.curved import Chart, bend
from jaxmech.calibration.inference.problem import Problem, Sources
from jaxmech.calibration.likelihood.emulator_error import EmulatorError
from jaxmech.calibration.likelihood.part import Part, nearby, slopes
from jaxmech.calibration.likelihood.precision import Precision
from jaxmech.calibration.likelihood.residuals import Nuisance, ResidualModel


class FitStatistics(eqx.Module):
    """Medians over the chains. Under the model, whitened residuals are standard normal.

    `squares` and `products` are their means by part and group, alone and with the one before.
    `widening` is each input's sd over what it would be if the emulator had no error. `curvatures`
    are Gauss and Newton's, in the prior's normal coordinates: of the posterior, then without the
    emulator's error, and then without the bias too.
    """

    squares: tuple[Array, ...]
    products: tuple[Array, ...]
    widening: Float[Array, " p"] | None
    curvatures: Float[Array, "3 p p"] | None = None
    bend: Float[Array, ""] | None = None


def _precision(
    model: ResidualModel, state: Nuisance, error: EmulatorError, scale: Any
) -> Precision:
    return model.precision(model.basis(state.rho_position, error), state, error, scale)


def _white_residuals(part: Part, held: Held, mean: Array) -> tuple[Array, Array]:
    state, precision, model = held.state, held.precision, part.models[-1]
    residual = model.residual(part.data, mean, state.imputed)
    residual = model.uncensored(residual, precision.factors, state)[0]
    if model.noise.is_gaussian:
        white = precision.whiten(residual)
    else:
        if state.normals is not None:
            residual = model.split(state.normals, residual, precision, state, part.error).sums.noise
        white = model.noise.standardised(state.noise, model.layout, residual)
    layout = model.layout
    count = jnp.maximum(layout.total(layout.observed), 1)
    return layout.total(white**2) / count, layout.total(white * layout.before(white)) / count


def _curvatures(part: Part, held: Held, means: Array) -> Float[Array, "3 p p"]:
    state, precision, model = held.state, held.precision, part.models[0]
    residuals = jax.vmap(lambda mean: model.residual(part.data, mean, state.imputed))(means)
    fields = slopes(jax.vmap(lambda r: model.uncensored(r, precision.factors, state)[0])(residuals))
    exact = _precision(model, state, EmulatorError.zero(part.data.shape), 1.0)
    weights = jax.lax.rsqrt(model.noise.variances(state.noise, model.layout))
    weights = jnp.where(model.layout.observed, weights, 0)
    white = *(jax.vmap(own.whiten)(fields) for own in (precision, exact)), fields * weights[None]
    return jnp.einsum("kits,kjts->kij", jnp.stack(white), jnp.stack(white))


@functools.partial(quick_jit, work=lambda _, problem, *__: 32 * problem.size)
def fit_statistics(sources: Sources | None, problem: Problem, chains: Chain) -> FitStatistics:
    """With no `sources`, those of the residuals alone."""

    def of_chain(item: tuple[Chain, Array]) -> FitStatistics:
        (chain, key), helds, sums = item, [], []
        for part, states, mean, scale in zip(
            problem.parts, chain.nuisance, chain.means, chain.scales, strict=True
        ):
            pairs = zip(part.models, states, strict=True)
            own = [
                Held(state, _precision(model, state, part.error, scale)) for model, state in pairs
            ]
            helds.append(own[0])
            sums.append(_white_residuals(part, own[-1], mean))
        squares, products = zip(*sums, strict=True)
        if sources is None:
            return FitStatistics(squares, products, None)
        target = Conditional(sources, problem, tuple(helds))
        means = jax.vmap(target.predicted)(nearby(chain.position))
        curvatures = sum(
            map(_curvatures, problem.parts, helds, means), jnp.eye(len(chain.position))[None]
        )
        variances = jax.vmap(lambda own: jnp.diag(jnp.linalg.inv(own)))(curvatures)
        widening = jnp.sqrt(variances[0] / variances[1])
        widening = widening if any(part.error.rank for part in problem.parts) else None
        chart = Chart.of(target, chain.position, means)
        return FitStatistics(squares, products, widening, curvatures, bend(key, target, chart))

    each = map_each(of_chain, (chains, jax.random.split(jax.random.key(0), len(chains.position))))
    medians = jax.tree.map(lambda leaf: jnp.median(leaf, axis=0), each)
    if each.curvatures is None:
        return medians
    # A median of each entry need not be positive definite.
    return eqx.tree_at(lambda own: own.curvatures, medians, each.curvatures.mean(axis=0))
