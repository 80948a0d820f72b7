"""The chance that a run fails: Gaussian-process classification, by Laplace's approximation.

See Rasmussen and Williams (2006), chapter 3. The kernel sees all the inputs, or one, or none, and
is the one with the greatest evidence.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.platforms import map_each

_RANGES, _SDS = (0.3, 1.0), (5.0, 20.0)  # in the unit cube, and of the log odds
_CONSTANT_SD, _NEWTON_STEPS = 2.0, 15


def _covariance(a: Array, b: Array, rates: Array, sd: Array) -> Array:
    squares = linalg.squared_distances(a * rates[None], b * rates[None])
    return _CONSTANT_SD**2 + sd**2 * jnp.exp(-squares / 2)


class Classifier(eqx.Module):
    """The log odds are a kernel's sum over the `points`. With an `sd` of zero they are constant."""

    points: Float[Array, "n d"]
    duals: Float[Array, " n"]
    rates: Float[Array, " d"]
    sd: Float[Array, ""]

    def __call__(self, points: Float[Array, "M d"]) -> Float[Array, " M"]:
        """The chance at each point; zero if the inputs have nothing to do with it."""
        log_odds = _covariance(points, self.points, self.rates, self.sd) @ self.duals
        return jax.nn.sigmoid(log_odds) * (self.sd > 0)


@quick_jit
def classify(points: Float[Array, "n d"], flags: Bool[Array | np.ndarray, " n"]) -> Classifier:
    """From points in about the unit cube, of which some are flagged."""
    count, d = points.shape
    views = [(np.ones(d) / d**0.5, 1.0), *((axis, 1 / d) for axis in np.eye(d))]
    kernels = [(view / r, sd, share) for view, share in views for r in _RANGES for sd in _SDS]
    # Beforehand, failures are as likely to come at random as from the inputs.
    kernels.append((np.zeros(d), 0.0, sum(kernel[2] for kernel in kernels)))

    def fitted(kernel: tuple) -> tuple[Classifier, Array]:
        rates, sd, share = kernel
        covariance = _covariance(points, points, rates, sd)

        def newton(duals: Array, _: None) -> tuple[Array, Array]:
            log_odds = covariance @ duals
            chance = jax.nn.sigmoid(log_odds)
            root = jnp.sqrt(chance * (1 - chance))
            system = jnp.eye(count) + jnp.outer(root, root) * covariance
            pull = root**2 * log_odds + flags - chance
            fit = jax.nn.log_sigmoid(jnp.where(flags, log_odds, -log_odds)).sum()
            evidence = fit - duals @ log_odds / 2 - linalg.log_det(lapack.cholesky(system))
            return pull - root * linalg.solve_positive(system, root * (covariance @ pull)), evidence

        duals, evidence = jax.lax.scan(newton, jnp.zeros(count), length=_NEWTON_STEPS)
        return Classifier(points, duals, rates, sd), evidence[-1] + jnp.log(share)

    each, evidence = map_each(fitted, tuple(map(np.array, zip(*kernels, strict=True))))
    return jax.tree.map(lambda leaf: leaf[jnp.nanargmax(evidence)], each)
