"""The spatial correlation R of sigma^2 R: learning its range, and kriging between locations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmech import dlm
from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.units import positive
from jaxmech.kernels import Kernel

_NUGGET = 1e-8
_NEIGHBOURS = 36
_CHECKED_NEIGHBOURS = 4


def learn_correlation(
    kernel: Kernel, blocks: Float[Array, "K c k"], prior: dlm.Columns, scatter: Array, rows: Array
) -> tuple[Kernel, dlm.Columns]:
    """The kernel, with the range of greatest evidence if it had none, and the prior with its R.

    All column blocks share one R: their average, which on a regular grid is each one's own.
    """
    assert isinstance(prior, dlm.ScaledCorrelation)

    def columns(kernel: Kernel) -> dlm.Columns:
        R = linalg.plus(jax.vmap(kernel.matrix)(blocks).mean(axis=0), jnp.asarray(_NUGGET))
        return dlm.ScaledCorrelation(prior.n, prior.d, R)

    if kernel.range is None:
        extent = positive(jnp.ptp(blocks, axis=(0, 1)).max())
        ranges = extent * jnp.geomspace(0.1 / blocks[..., 0].size, 10, 100)
        evidence = jax.lax.map(
            lambda tried: columns(kernel.with_range(tried)).log_marginal(scatter, rows), ranges
        )
        kernel = kernel.with_range(ranges[jnp.nanargmax(evidence)])
    return kernel, columns(kernel)


def interpolate(
    kernel: Kernel,
    coordinates: Float[Array, "S k"],
    usable: Bool[Array, " S"],
    outputs: Float[Array, "N T S"],
    point: Float[Array, " k"],
) -> tuple[Array, Float[Array, " neighbours"], Float[Array, " T"]]:
    """Ordinary kriging at a point: its neighbours, their weights, and the error's spread.

    The spread comes from how well the nearest neighbours are themselves kriged in the `outputs`.
    """
    closeness = kernel.matrix(point[None], coordinates)[0]
    # Distance breaks the ties where the correlation has underflowed.
    distance = jnp.linalg.norm(coordinates - point[None], axis=1)
    count = min(_NEIGHBOURS, len(coordinates))
    near = jnp.lexsort((distance, -closeness, ~usable))[:count]
    real = usable[near]
    among = jnp.where(jnp.outer(real, real), kernel.matrix(coordinates[near]), jnp.eye(count))
    border = real.astype(float)[None]
    system = jnp.block([[among + _NUGGET * jnp.eye(count), border.T], [border, jnp.zeros((1, 1))]])
    inverse = lapack.solve(system, jnp.eye(count + 1))
    same = distance[near] == 0
    target = jnp.append(real * (closeness[near] + _NUGGET * same), 1.0)
    solution = inverse @ target
    variance = jnp.where((same & real).any(), 0, jnp.maximum(1 + _NUGGET - solution @ target, 0))

    checked = inverse[: min(_CHECKED_NEIGHBOURS, count), :count]
    misses = jnp.where(real[None, None], outputs[:, :, near], 0) @ checked.T
    local = jnp.mean(misses**2 / positive(jnp.diagonal(checked))[None, None], axis=(0, 2))
    return near, solution[:count] * real, jnp.sqrt(variance * local)
