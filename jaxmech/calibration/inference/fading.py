"""Proposals for the time scale and the ratio of a `Discrepancy`.

The data tie the two to each other and to the noise level, along a curve. So a step follows their
Fisher information at the current point, by Whittle's approximation (1953), and the level moves
with them so that the variance of the filter's innovations stays as it was.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech.calibration.likelihood.discrepancy import Discrepancy
from jaxmech.calibration.likelihood.residuals import Nuisance, ResidualModel

_FREQUENCIES = 16
_PRIOR_PRECISIONS = np.array([0.3, 0.15])  # roughly, of the log time scale and the log ratio


def _local(model: ResidualModel, fading: Float[Array, " 2"], groups: Array) -> tuple[Array, Array]:
    """The log of the innovations' variance over the noise's, and a root of the precision."""
    bias, layout = model.bias, model.layout
    assert isinstance(bias, Discrepancy)
    counts = layout.by_group(layout.observed) @ groups
    times = jnp.maximum(jnp.sum((counts > 0) & (layout.elapsed > 0)), 2)
    frequencies = np.pi * times ** -((np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES)
    weights = frequencies / frequencies.sum()

    def log_spectrum(fading: Array) -> Array:
        variance, log_decay = bias.over(layout.length / times, fading)
        assert log_decay is not None
        damping = jnp.expm1(log_decay) ** 2 + 4 * jnp.exp(log_decay) * jnp.sin(frequencies / 2) ** 2
        return jnp.log1p(variance / damping)

    slopes = jax.jacfwd(log_spectrum)(fading) * np.array([bias.learnt])
    slopes -= model.noise.has_level * (weights @ slopes)[None]
    (a, b), (_, c) = counts.sum() / 2 * (weights[None] * slopes.T) @ slopes + np.diag(
        _PRIOR_PRECISIONS
    )
    root = jnp.array([[a, b], [0, jnp.sqrt(a * c - b**2)]]) / jnp.sqrt(a)
    return weights @ log_spectrum(fading), root


def faded(
    model: ResidualModel, state: Nuisance, law: Array, length: Array, normals: Array
) -> tuple[Nuisance, Array]:
    """The state after a step of one law, and Hastings' term. A `length` of zero stands still."""
    assert state.fading is not None and isinstance(model.bias, Discrepancy)
    groups = 1.0 * ((jnp.arange(model.layout.groups) == law) | (model.laws == 1))
    normals *= np.array(model.bias.learnt)
    before, root = _local(model, state.fading[law], groups)
    second = normals[1] / root[1, 1]
    step = jnp.array([(normals[0] - root[0, 1] * second) / root[0, 0], second])
    fading = state.fading.at[law].add(length * step)
    after, back = _local(model, fading[law], groups)
    log_ratio = jnp.log(jnp.diag(back) / jnp.diag(root)).sum()
    log_ratio += (normals @ normals - jnp.sum((back @ step) ** 2)) / 2
    noise = model.noise.shifted(state.noise, model.noise.has_level * (before - after) * groups)
    return dataclasses.replace(state, noise=noise, fading=fading), log_ratio
