"""Every public call that takes data, in every form, against its result for plain arrays."""

import functools
import inspect

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jaxmech as jm
from tests.emulator import toy
from tests.test_docs import PUBLIC

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxmech.JaxmechWarning")]

KEY, HOURS, OUTPUTS = jax.random.key(0), 0.5 * np.arange(toy.TIMES), ["u", "v"]
PRIOR = jm.Prior(a=jm.Uniform(1, 2), b=jm.Uniform(1, 2))
X, NEW = toy.X, toy.X_NEW[:3]
MODEL = {"bias": None, "noise": jm.KnownNoise(1e-3)}
CHAINS = {"chains": 2, "draws": 20, "warmup": 20, "search": 64, "keep": 2}


def run(x):
    return toy.wave(np.asarray(x)[None], [0, 3])[0]


Z = np.random.default_rng(0).normal(run([1.4, 1.6]), 0.03)


def columns(y):
    """In an order that is not the emulator's, as all the forms below are."""
    return {"v": y[::-1, 1], "time": HOURS[::-1], "u": y[::-1, 0]}


def data_array(y):
    return xr.DataArray(y, {"time": HOURS, "variable": OUTPUTS})


def named(x):
    return {"b": x[:, 1], "a": x[:, 0]}


# How inputs are given, how one run is, and how runs are put together.
FORMS = {
    "plain": (np.asarray, np.asarray, np.stack),
    "pandas": (lambda x: pd.DataFrame(named(x)), lambda y: pd.DataFrame(columns(y)), list),
    "polars": (lambda x: pl.DataFrame(named(x)), lambda y: pl.DataFrame(columns(y)), jm.stack_runs),
    "arrow": (lambda x: pa.table(named(x)), lambda y: pa.table(columns(y)), list),
    "xarray": (
        lambda x: xr.Dataset({name: ("run", own) for name, own in named(x).items()}),
        lambda y: data_array(y)[::-1, ::-1].T.drop_indexes(["time", "variable"]),
        list,
    ),
    "dataset": (
        named,
        lambda y: data_array(y)[:, ::-1].to_dataset("variable"),
        lambda runs: xr.concat(runs, "run"),
    ),
    "simulated": (
        named,
        lambda y: data_array(y)[:, ::-1],
        lambda runs: jm.simulate(lambda k: runs[int(k[0])], np.arange(len(runs))[:, None]),
    ),
}


@functools.cache
def emulator():
    return toy.quick_fit(dict(a=X[:, 0], b=X[:, 1]), [data_array(run(x)) for x in X])


@functools.cache
def posterior():
    z = np.where(HOURS[:, None] < 2, Z, np.nan)
    return jm.calibrate(KEY, emulator(), z, PRIOR, **MODEL, **CHAINS)


class Given:
    def __init__(self, form):
        self.inputs, self.one, self.together = FORMS[form]
        self.x, self.y, self.z = self.inputs(NEW), self.runs(NEW), self.one(Z)

    def runs(self, x):
        return self.together([self.one(run(row)) for row in x])

    def fitted(self, fit, **options):
        own = fit(self.inputs(X), self.runs(X), **options)
        by_name = lambda name: own[name].mean(self.x)
        return own.mean(self.x) if own.labels is None else np.stack(list(map(by_name, OUTPUTS)), -1)


def drawn(axes):
    ax = np.ravel(axes)[0]
    parts = [line.get_xydata() for line in ax.lines] + [own.get_offsets() for own in ax.collections]
    parts += [own.get_array() for own in ax.collections if own.get_array() is not None]
    plt.close("all")
    return np.concatenate(list(map(np.ravel, parts)))


class Named(jm.simulators.Simulator):
    prior: jm.Prior

    def run(self, x):
        return x


CALLS = {
    "fit": lambda g: g.fitted(toy.quick_fit),
    "fit_published": lambda g: g.fitted(jm.fit_published),
    "simulate": lambda g: jm.simulate(Named(PRIOR), g.x),
    "implausibility": lambda g: jm.implausibility(emulator(), g.x, g.z, noise_variance=0.01),
    "history_match": lambda g: (
        jm.history_match(
            KEY, emulator(), g.z, PRIOR, noise_variance=0.01, candidates=128
        ).implausibility
    ),
    "propose": lambda g: jm.propose(KEY, emulator(), g.inputs(toy.X_NEW), 2),
    "calibrate": lambda g: jm.calibrate(KEY, emulator(), g.z, PRIOR, **MODEL, **CHAINS).inputs,
    "refine_with_simulator": lambda g: (
        jm.refine_with_simulator(
            KEY,
            emulator(),
            g.z,
            PRIOR,
            lambda x: g.one(run(x)),
            budget=2,
            batch=2,
            **MODEL,
            **CHAINS,
        ).outputs
    ),
    "Experiment": lambda g: jm.Experiment(emulator(), g.z, **MODEL).log_likelihood(g.x),
    "plot.trajectories": lambda g: drawn(jm.plot.trajectories(emulator().predict(NEW), g.y)),
    "plot.heat_maps": lambda g: drawn(jm.plot.heat_maps(emulator().predict(NEW), g.y)),
    "plot.predicted_true": lambda g: drawn(jm.plot.predicted_true(emulator().predict(NEW), g.y)),
    "plot.proposals": lambda g: drawn(jm.plot.proposals(emulator(), g.x)),
    "plot.pairs": lambda g: drawn(jm.plot.pairs(posterior(), g.inputs(NEW[:1]))),
    "Emulator.mean": lambda g: emulator().mean(g.x),
    "Emulator.predict": lambda g: emulator().predict(g.x).std,
    "Emulator.sample": lambda g: emulator().sample(KEY, g.x, 2),
    "Emulator.uncertainty": lambda g: emulator().uncertainty(g.x),
    "Emulator.outside": lambda g: emulator().outside(g.inputs(NEW * [1, 3])),
    "Emulator.error_correlation": lambda g: emulator().error_correlation(g.x, g.inputs(NEW[::-1])),
    "Emulator.score": lambda g: emulator().score(g.x, g.y).by_run.rmse,
    "Emulator.update": lambda g: emulator().update(g.x, g.y).outputs,
    "Emulator.forecast_from_known_lags": lambda g: (
        emulator().forecast_from_known_lags(g.x, g.y).mean
    ),
    "Posterior.score": lambda g: posterior().score(KEY, emulator(), g.z).crps,
    "Prior.log_density": lambda g: jm.Prior(a=jm.Normal(0, 1), b=jm.Normal(1, 2)).log_density(g.x),
    "Prior.to_unit": lambda g: PRIOR.to_unit(g.x),
    "Prior.to_normal": lambda g: PRIOR.to_normal(g.x),
}
# These mark one input vector, which they read as `plot.pairs` does.
MARKING = {
    f"plot.{name}" for name in ("calibrated_fields", "prior_posterior", "history_match", "waves")
}


@pytest.mark.parametrize("call", CALLS)
def test_every_form_gives_the_plain_arrays_result(call):
    expected = CALLS[call](Given("plain"))
    # A fit is tuned again for each order of the columns, and the search stops at rounding.
    slack = 1e-5 if call == "fit" else 1e-9
    for form in list(FORMS)[1:]:
        np.testing.assert_allclose(CALLS[call](Given(form)), expected, 0, slack, err_msg=form)


def test_no_public_call_that_takes_data_is_left_out():
    members = {
        f"{cls.__name__}.{name}": own
        for cls in (jm.Emulator, jm.Posterior, jm.Prior)
        for name, own in inspect.getmembers(cls, inspect.isfunction)
        if name[0] != "_"
    }
    data = {"x", "y", "z", "a", "truth", "later_z", "over"}
    calls = {name: own for name, own in (PUBLIC | members).items() if callable(own)}
    calls = {name: own.__init__ if inspect.isclass(own) else own for name, own in calls.items()}
    taking = {name for name, own in calls.items() if data & set(inspect.signature(own).parameters)}
    assert taking == set(CALLS) | MARKING
