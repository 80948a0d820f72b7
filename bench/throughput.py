"""Effective draws a second once compiled, alone and in batches, and batches of fits.

Usage: python -m bench.throughput [--against FOLDER | --cpu] [--peers] [case ...]

The second column is of FOLDER, another checkout of jaxmech, or of this one on the CPU beside a GPU.
The peers sample jaxmech's own log likelihood, with no bias and the noise held at its median.
An ESS is the least over the inputs, and a time counts warm-up and the search for modes.
"""

import argparse
import functools
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

import jaxmech as jm  # noqa: E402
from bench import cold_start, reference, report  # noqa: E402

KEYS = jax.random.split(jax.random.key(0), 256)
PLAIN = {"bias": None, "noise": jm.Noise(per_time=False)}
HAS_PLANS = "plan" in inspect.signature(jm.fit).parameters  # older checkouts have none


def _citycovid():
    runs = reference.ensemble("citycovid")
    x, y = runs["x"].astype(float), runs["y"].astype(float)
    prior = jm.Prior(**{f"x{j}": jm.Uniform(x[:, j].min(), x[:, j].max()) for j in range(4)})
    return x[:60], y[:60], runs["z"], prior


STUDIES = {
    "citycovid": _citycovid,
    "epidemic": lambda: (*cold_start.epidemic(6, 12), cold_start.EPIDEMIC),
    "field": lambda: (*cold_start.epidemic(20, 12), cold_start.EPIDEMIC),
}


def _least_ess(draws):
    """Of (chains, draws, inputs)."""
    from blackjax.diagnostics import effective_sample_size

    return float(effective_sample_size(jnp.asarray(draws)).min())


def _warmed(sample, warm_up=None):
    jax.block_until_ready((warm_up or sample)(KEYS[0]))
    return sample


def _rate(sample):
    seconds, draws = report.seconds(lambda: sample(KEYS[1]))
    return _least_ess(draws) / seconds


def _peers(emulator, z, prior):
    """Each starts at a draw from the posterior, on the priors' standard normal scale."""
    import surmise
    from numpyro.infer import MCMC, NUTS

    posterior = jm.calibrate(KEYS[0], emulator, z, prior, draws=500, **PLAIN)
    starts = np.asarray(prior.to_normal(posterior.inputs)).reshape(-1, prior.size)
    noise = jm.KnownNoise(float(np.median(posterior.noise_variance)))
    experiment = jm.Experiment(emulator, z, bias=None, noise=noise)

    def log_density(w):
        return experiment.log_likelihood(prior.from_normal(w)) - w @ w / 2

    kernel = NUTS(potential_fn=lambda w: -log_density(w), dense_mass=True)

    @jax.jit  # or NumPyro would compile at every run
    def nuts(key):
        chain = MCMC(kernel, num_warmup=300, num_samples=500, progress_bar=False)
        chain.run(key, init_params=jnp.asarray(starts[-1]))
        return chain.get_samples()[None]

    rng, batch = np.random.default_rng(0), jax.jit(jax.vmap(log_density))
    density = lambda w, **_: np.asarray(batch(np.atleast_2d(w)))[:, None]

    def metropolis(_, draws=10_000):
        settings = {"nSamples": draws, "nBurnSamples": draws // 10, "theta0": starts[-1:]}
        settings |= {"stepType": "normal", "stepParam": starts.std(axis=0) / 2, "verbose": False}
        sampler = surmise.create_sampler("metropolis_hastings", expert_mode=False)
        return sampler(density, None, rng, settings)["theta"][None]

    def tempered(_, draws=1000):
        settings = {"nSamples": 8, "nChains": 4, "samplesPerChain": draws, "theta0": starts[::20]}
        settings |= {"nTemperatures": 4, "maxTemperature": 30, "verbose": False}
        sampler = surmise.create_sampler("PTLMC", expert_mode=False)
        return sampler(density, None, rng, settings)["theta_from_chain"]

    return {
        "NumPyro's NUTS": _warmed(nuts),
        "surmise's Metropolis": _warmed(metropolis, functools.partial(metropolis, draws=10)),
        "surmise's PTLMC": _warmed(tempered, functools.partial(tempered, draws=10)),
    }


def single(name, peers):
    x, y, z, prior = STUDIES[name]()
    emulator, models = jm.fit(x, y), {"no bias": PLAIN, "`Bias()`": {"bias": jm.Bias()}}
    if jax.default_backend() != "cpu":
        models["`Bias()`, 256 chains"] = {"bias": jm.Bias(), "chains": 256, "draws": 500}
    samplers = {
        label: _warmed(lambda key, own=own: jm.calibrate(key, emulator, z, prior, **own).inputs)
        for label, own in models.items()
    }
    samplers |= _peers(emulator, z, prior) if peers else {}
    report.wait_for_quiet()
    return {label: _rate(sample) for label, sample in samplers.items()}


def _small():
    simulator = jm.simulators.NetworkSpread(np.eye(3, k=1) + np.eye(3, k=-1), steps=7)
    x = jm.latin_hypercube(KEYS[0], simulator.prior, 23)
    return simulator, x, jm.simulate(simulator, x)


def calibrations(count):
    """To 8 times at 3 places, with `Bias()` and 1,000 draws."""
    simulator, x, y = _small()
    emulator, settings = jm.fit(x, y), {"bias": jm.Bias(), "draws": 1000, "keep": 1}
    z = simulator([0.6, 0.3]) + 0.05 * np.random.default_rng(0).normal(size=(count, 8, 3))
    one = functools.partial(jm.calibrate, emulator=emulator, prior=simulator.prior, **settings)
    plan = {"plan": one(KEYS[0], z=z[0]).plan} if HAS_PLANS else {}
    batch = jax.jit(jax.vmap(lambda key, z: one(key, z=z, **plan).inputs))
    batch = batch.lower(KEYS[:count], z).compile()
    report.wait_for_quiet()
    seconds, draws = report.seconds(lambda: batch(KEYS[:count], z))
    return {"`Bias()`": sum(map(_least_ess, draws)) / seconds}


def fits(count=32):
    _, x, y = _small()
    ys = y[None] * np.linspace(1, 2, count)[:, None, None, None]
    first = jm.fit(x, y)
    plan = {"plan": first.plan} if HAS_PLANS else {}
    batch = jax.jit(jax.vmap(lambda y: jm.fit(x, y, **plan).mean(x))).lower(ys).compile()
    jax.block_until_ready(first.mean(x))
    report.wait_for_quiet()
    eager = report.seconds(lambda: jm.fit(x, ys[1]).mean(x))[0]
    each = report.seconds(lambda: batch(ys))[0] / count
    return {"s for each": each, "over a second eager `fit`": each / eager}


def _call(case, peers, **where):
    if case in STUDIES:
        return report.Call("bench.throughput", "single", (case, peers), **where)
    function, arguments = ("calibrations", (int(case),)) if case.isdigit() else ("fits", ())
    return report.Call("bench.throughput", function, arguments, **where)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*STUDIES, "32", "256", "fits"])
    parser.add_argument("--against", type=lambda folder: Path(folder).resolve())
    parser.add_argument("--cpu", action="store_true")
    parser.add_argument("--peers", action="store_true")
    options = parser.parse_args()
    header = ["case", "measure", "this checkout", "on the CPU" if options.cpu else "the other"]
    print(report.machine(), report.table(header, []), sep="\n\n", end="")
    paired, calls = options.against or options.cpu, []
    for case in options.cases:
        calls.append(_call(case, options.peers))
        calls += [_call(case, False, package=options.against, on_cpu=options.cpu)] * bool(paired)
    results = report.timed_in_turn(calls)
    for case in options.cases:
        ours, theirs = next(results), next(results) if paired else {}
        for measure, value in ours.items():
            print(report.row([case, measure, value, theirs.get(measure)]), flush=True)


if __name__ == "__main__":
    main()
