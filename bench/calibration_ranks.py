"""Proof that the sampler is right: simulation-based calibration, and quadrature.

python -m bench.calibration_ranks
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from bench.report import machine, table
from jaxmech.calibration import Bias, Noise, calibrate
from jaxmech.checks import JaxmechWarning
from jaxmech.priors import LogNormal, Prior, Uniform

PRIOR = Prior(height=Uniform(0.5, 3), speed=LogNormal(-0.7, 0.4))
RHO = LogNormal(-0.5, 0.7)
TIMES, LOCATIONS = 6, 8
DISTANCE = np.abs(np.subtract.outer(np.arange(LOCATIONS), np.arange(LOCATIONS)))
RANKS, THIN = 19, 200


def pulse(x):
    """A bump that travels along a line of locations."""
    height, speed = x
    gap = jnp.arange(LOCATIONS)[None] - 2 * speed * jnp.arange(TIMES)[:, None]
    return height * jnp.exp(-(gap**2) / 8)


def replicate(rng, noise, seen):
    """Draw every unknown from its prior, and field data given them, in plain NumPy."""
    x = np.array([rng.uniform(0.5, 3), rng.lognormal(-0.7, 0.4)])
    rho = rng.lognormal(-0.5, 0.7)
    weights = noise.discount ** np.arange(TIMES if noise.per_time else 1)
    variance = weights * noise.rate / rng.gamma(weights * noise.shape)
    sd = np.sqrt(variance)[:, None]
    steps = sd * rng.multivariate_normal(np.zeros(LOCATIONS), np.exp(-rho * DISTANCE), TIMES)
    z = pulse(x) + np.cumsum(steps, axis=0) + sd * rng.normal(size=steps.shape)
    return np.array([*x, rho, *variance]), np.where(seen, z, np.nan)


def ranks(noise, seen, replicates, batched, seed=0):
    """The rank of each true value among `RANKS` posterior draws: (replicates, unknowns)."""
    rng = np.random.default_rng(seed)
    cases = [replicate(rng, noise, seen) for _ in range(replicates)]
    truths, z = map(np.array, zip(*cases, strict=True))

    def thinned(key, z):
        sizes = dict(chains=1, draws=RANKS * THIN, warmup=600, search=128, keep=1)
        found = calibrate(key, pulse, z, PRIOR, bias=Bias(rho=RHO), noise=noise, **sizes)
        parts = found.inputs[0], found.rho[0, :, None], found.noise_variance[0]
        return jnp.concatenate(parts, axis=1)[THIN - 1 :: THIN]

    keys = jax.random.split(jax.random.key(seed), replicates)
    if batched:
        draws = jax.jit(jax.vmap(thinned))(keys, z)
    else:  # one at a time, the pattern of missing values picks the filter
        with warnings.catch_warnings(action="ignore", category=JaxmechWarning):
            draws = [thinned(*pair) for pair in zip(keys, z, strict=True)]
    return np.sum(np.asarray(draws) < truths[:, None], axis=1)


def uniformity(ranks):
    """The chi-squared p-value of each column of ranks, in ten bins."""
    return np.array([stats.chisquare(np.bincount(r // 2, minlength=10)).pvalue for r in ranks.T])


def quadrature(z, noise):
    """Means and sds of speed, rho and one variance, at height 2, from the dense likelihood."""
    seen = ~np.isnan(z).ravel()
    w = np.linspace(-5, 5, 401)
    speed, rho = np.exp(-0.7 + 0.4 * w), np.exp(-0.5 + 0.7 * w[::5])
    fields = np.asarray(jax.vmap(pulse)(np.stack([np.full_like(speed, 2.0), speed], axis=1)))
    residuals = (z[None] - fields).reshape(len(w), -1)[:, seen]
    walk = np.minimum.outer(np.arange(TIMES), np.arange(TIMES)) + 1
    variance = noise.rate / noise.shape * np.exp(np.linspace(-4, 4, 161))
    log_prior = stats.invgamma(noise.shape, scale=noise.rate).logpdf(variance) + np.log(variance)
    log_density = np.empty((len(speed), len(rho), len(variance)))
    for j, value in enumerate(rho):
        unit = (np.kron(walk, np.exp(-value * DISTANCE)) + np.eye(z.size))[np.ix_(seen, seen)]
        squares = np.sum(residuals * np.linalg.solve(unit, residuals.T).T, axis=1)
        log_det = np.linalg.slogdet(unit)[1] + seen.sum() * np.log(variance)
        log_density[:, j] = log_prior - (squares[:, None] / variance + log_det) / 2
    log_density -= (w[:, None, None] ** 2 + w[None, ::5, None] ** 2) / 2
    weights = np.exp(log_density - log_density.max()).ravel()
    grid = np.stack(np.meshgrid(speed, rho, variance, indexing="ij"), axis=-1).reshape(-1, 3)
    mean = np.average(grid, axis=0, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))


def patterns():
    """Masks of observed values that between them use every filter of the bias."""
    chance = np.random.default_rng(1).random((TIMES, LOCATIONS))
    holes = np.arange(TIMES * LOCATIONS).reshape(chance.shape) % 7 != 3
    holes[2] = False
    return {"a time and 1 in 7 missing": holes, "half missing": chance < 0.5}


def main():
    jax.config.update("jax_enable_x64", True)
    one, each = Noise(4.0, 0.12, per_time=False), Noise(6.0, 0.18, discount=0.9)
    holes, half = patterns().items()
    rows = []
    for label, noise, (pattern, seen), batched in [
        ("one for each time, b = 0.9", each, holes, False),
        ("one for each time, b = 0.9", each, half, True),
        ("one", one, half, True),
    ]:
        p = uniformity(ranks(noise, seen, 200, batched, seed=len(rows)))
        rows.append([label, pattern, *p[:3], ", ".join(f"{value:.2f}" for value in p[3:])])
    print(machine(), "\n\nUniformity of ranks over 200 replicates, as p-values:\n")
    print(table(["noise variance", "data", "height", "speed", "rho", "tau^2"], rows))

    rows = []
    for pattern, seen in patterns().items():
        _, z = replicate(np.random.default_rng(5), one, seen)
        settings = dict(bias=Bias(rho=RHO), noise=one, fixed={"height": 2.0}, draws=50_000)
        found = calibrate(jax.random.key(0), pulse, z, PRIOR, **settings)
        draws = found.inputs[..., 1], found.rho, found.noise_variance
        exact = zip(["speed", "rho", "tau^2"], draws, *quadrature(z, one), strict=True)
        rows += [[pattern, name, d.mean(), mean, d.std(), sd] for name, d, mean, sd in exact]
    print(table(["data", "unknown", "mean", "by quadrature", "sd", "by quadrature"], rows))


if __name__ == "__main__":
    main()
