"""The form of each program that a GPU gets, run on the CPU beside the CPU's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmech as jm
from jaxmech import checks
from jaxmech._numerics import lapack, linalg, platforms, units
from jaxmech.calibration.decisions import Policy
from jaxmech.calibration.likelihood.filters import SpectralFilter
from jaxmech.calibration.likelihood.steps import Steps
from jaxmech.emulator.models import fronts
from jaxmech.simulators.compiled import default_chunk_size
from tests.calibration.reference import PRIOR, Linear
from tests.emulator import toy


def whitened(normals):
    """A fading bias over a long record with gaps, in tiny units."""
    steps, noise, value, seen = normals
    kalman = SpectralFilter(None, jnp.array([0.0, 1e-4, 3.0]), None)
    law = Steps(1e-12 * jnp.exp(3 * steps), -(value**2) / 100)
    gains, log_det = kalman.gains(law, 1e-12 * jnp.exp(noise), seen > -0.5)
    return kalman.whiten(gains, 1e-6 * value) + log_det + 1e6 * law.accumulate(1e-6 * noise)


RNG = np.random.default_rng(0)
ROOTS, RUNS = RNG.normal(size=(3, 100, 150)), RNG.normal(size=(9, 20, 1200))
CASES = {
    "solve": (linalg.inverse_factor, ROOTS[0] @ ROOTS[0].T),
    "batch": (jax.vmap(lapack.cholesky), ROOTS @ ROOTS.mT),
    "add": (lambda a: linalg.add(a, a.T), ROOTS[0].T @ ROOTS[1]),
    "spread": (lambda y: units.column_spread(y, jnp.arange(9) < 7), RUNS),
    "float32 mean": (lambda y: units.mean_over_runs(jnp.abs, y), RUNS.astype(np.float32)),
    "extremes": (units.extremes, RUNS),
    "bias filter": (whitened, RUNS[0, :, :600].reshape(4, 1000, 3)),
}


def both_forms(monkeypatch, compute):
    on_cpu, choose = compute(), jax.lax.platform_dependent
    swapped = lambda *given, cpu, default: choose(*given, cpu=default, default=cpu)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(jax.lax, "platform_dependent", swapped)
        jax.clear_caches()
        elsewhere = compute()
    jax.clear_caches()
    return on_cpu, elsewhere


@pytest.mark.slow
def test_both_forms_agree(monkeypatch):
    x, t = toy.design(9), np.arange(12)[None, :, None]
    y = jnp.asarray(1 / (1 + np.exp(np.arange(7) * x[:, :1, None] + x[:, 1:, None] - t)))
    monkeypatch.setattr(fronts, "_CELLS_AT_ONCE", 3)
    tuned = jm.Fronts().learn(toy.tuner(x), y)[0]

    def compute():
        found = {name: jax.jit(function)(given) for name, (function, given) in CASES.items()}
        return found | {"fronts": jm.Fronts().learn(toy.tuner(x), y, tuned)[1]}

    on_cpu, elsewhere = both_forms(monkeypatch, compute)
    for name in on_cpu:
        np.testing.assert_allclose(on_cpu[name], elsewhere[name], atol=1e-6, err_msg=name)


@pytest.mark.slow
def test_a_large_fields_chains_make_the_same_draws_in_turn_and_together(monkeypatch):
    model, settings = Linear(jnp.asarray(RUNS[:5, :3, :2])), dict(draws=50, warmup=50, search=8)
    settings["plan"] = Policy(large=10)

    def compute():
        with pytest.warns(jm.JaxmechWarning, match="have not mixed"):
            found = jm.calibrate(jax.random.key(0), model, RUNS[:5, :3, 2], PRIOR, **settings)
        assert found._problem.is_large
        return found.inputs

    np.testing.assert_allclose(*both_forms(monkeypatch, compute), atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_a_gpu_gets_no_loop_and_no_pieces(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    function, given = CASES[name]
    traced = jax.jit(lambda own: function(own)).trace(given)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" not in program and "dynamic_update_slice" not in program
    assert program.count("stablehlo.triangular_solve") <= 1


@pytest.mark.slow
def test_a_fit_in_the_forms_for_a_gpu_predicts_alike(monkeypatch):
    model = jm.simulators.LotkaVolterra(steps=6)
    x = jm.latin_hypercube(jax.random.key(0), model.prior, 34)
    y = jm.simulate(model, x)

    def compute():
        fits = [jm.fit(x[4:], y[4:], regressors=own) for own in ([], jm.RateLaw())]
        return [own.predict(x[:4]) for own in fits]

    for on_cpu, elsewhere in zip(*both_forms(monkeypatch, compute), strict=True):
        assert np.abs(on_cpu.mean - elsewhere.mean).max() < 0.2 * on_cpu.std.max()
        np.testing.assert_allclose(on_cpu.std, elsewhere.std, rtol=0.1)


def test_batches_and_the_check_on_memory_follow_the_device(monkeypatch):
    monkeypatch.setattr(checks, "device_memory", lambda: 80 * 10**9)
    assert platforms.at_once(10**7) == 5 * 10**7
    checks.require_memory(79e9, "It", "")
    with pytest.raises(MemoryError, match="may have 80.0 GB"):
        checks.require_memory(81e9, "It", "")


def test_a_gpu_solves_no_more_runs_than_it_is_given(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert [default_chunk_size(800, runs) for runs in (40, 5000)] == [40, 1024]
