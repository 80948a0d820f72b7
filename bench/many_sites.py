"""The posterior under the approximate bias, beside the exact one: python -m bench.many_sites

The field is small enough for the exact filter, and its data hold a drifting, correlated bias. The
patches, which a field this small would not get, are like those over 10,000 cells: each has 100
cells and ten leading vectors.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

jax.config.update("jax_enable_x64", True)

import jaxmech as jm  # noqa: E402
from bench import report  # noqa: E402
from jaxmech.calibration.decisions import Policy  # noqa: E402

SIZE, TIMES, NOISE = 20, 8, 0.1
PLACES = np.indices((SIZE, SIZE)).reshape(2, -1).T
PRIOR = jm.Prior(height=jm.Uniform(0.5, 2), speed=jm.Uniform(0.5, 2), level=jm.Uniform(-1, 1))


def plume(x):
    """The inputs act on the middle scales, the small ones and the largest."""
    t, radius = jnp.arange(TIMES)[:, None], np.linalg.norm(PLACES - 4, axis=1)[None]
    field = x[0] * jax.nn.sigmoid(2 * (1.5 * x[1] * t - radius)) + x[2] * t / TIMES
    return field.reshape(TIMES, SIZE, SIZE)


def data(reach):
    rng, root = np.random.default_rng(0), np.linalg.cholesky(np.exp(-cdist(PLACES, PLACES) / reach))
    steps, noise = rng.normal(0, NOISE, (2, TIMES, SIZE**2))
    return plume([1.2, 1.1, 0.2]) + (np.cumsum(steps @ root.T, 0) + noise).reshape(-1, SIZE, SIZE)


def main():
    warnings.simplefilter("ignore", jm.JaxmechWarning)
    rows = []
    for reach in 1.5, 15:
        noise = jm.Noise(per_time=False)
        run = functools.partial(
            jm.calibrate, jax.random.key(0), plume, data(reach), PRIOR, noise=noise, draws=3000
        )
        exact = run(bias=jm.Bias(exact=True)).summary()
        found = {"one basis": run(bias=jm.Bias()).summary()}
        found["patches"] = run(bias=jm.Bias(), plan=Policy(most_factored=SIZE**2 // 10)).summary()
        for name, own in found.items():
            pairs = zip((own.mean - exact.mean) / exact.sd, own.sd / exact.sd, strict=True)
            rows.append([str(reach), name, *(f"{a:+.2f}, {b:.2f}" for a, b in pairs)])
    print(report.table(["true range, cells", "bias", *exact.names], rows))


if __name__ == "__main__":
    print(report.machine(), end="\n\n")
    main()
