import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import jaxmech as jm
from jaxmech.emulator.models import regression
from jaxmech.emulator.models.stacking import weigh
from tests.emulator import toy

RUNS, TIMES = 24, 16
X, X_NEW = toy.design(RUNS), toy.design(30, seed=1)


def competition(x):
    """Two species with mass-action rates, from a start that depends on the inputs."""

    def solve(a, b):
        def rates(t, z):
            return [a * z[0] - z[0] * z[1], z[0] * z[1] - b * z[1]]

        times = 0.5 * np.arange(TIMES)
        return scipy.integrate.odeint(rates, [a, 0.5], times, tfirst=True, rtol=1e-10).tolist()

    return np.array([solve(*row) for row in x])


def front(x):
    """A sharp pulse whose speed and onset are the inputs; slow runs do not cross all 30 cells."""
    arrival = np.arange(30) / 3.5 * x[:, :1, None] + 2 * x[:, 1:, None] ** 2
    since = np.arange(TIMES)[None, :, None] - arrival
    return np.exp(-0.1 * x[:, 1:, None] * np.logaddexp(0, since)) / (1 + np.exp(-3 * since))


@pytest.mark.parametrize("size", [4, 12])  # fewer and more regressors than a run has steps
def test_pooled_regression_and_its_downdate_match_ridge_regression(size):
    rng = np.random.default_rng(0)
    F, y, noise = rng.normal(size=(150, size)), rng.normal(size=(150, 2)), rng.uniform(0.1, 1, 150)

    @jax.jit
    def ours(F, y, noise):
        def rows(numbers):
            return F[numbers], noise[numbers]

        mean, without = regression.regress(rows, y.reshape(15, 10, 2))
        return mean, without(jnp.asarray(3))

    for found, kept in zip(ours(F, y, noise), (np.r_[:150], np.r_[:30, 40:150]), strict=True):
        weighted = F[kept].T / noise[kept]
        expected = np.linalg.solve(np.eye(size) + weighted @ F[kept], weighted @ y[kept])
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.thorough
def test_a_flow_maps_left_out_path_is_that_of_a_fit_without_the_run():
    # A step in the inputs drives the learnt noise to its floor, where rounding matters most.
    x, t = jnp.asarray(X), np.arange(TIMES)[None]
    y = jnp.stack([t * (X[:, :1] > 1.5) * X[:, 1:], np.sin(t * X[:, 1:] / 5)], axis=-1)
    trend, left_out = jm.FlowMap().learn(toy.tuner(x), y)
    for run in range(3):
        others = jm.FlowMap().learn(toy.tuner(jnp.delete(x, run, 0)), jnp.delete(y, run, 0), trend)
        path = others[0].trends[run % 2].path(x[run : run + 1])[0]
        assert np.abs(left_out[run] - path).max() < 0.05 * np.abs(y[run] - path).max()


def stack(errors, dynamic=(False, True, True), unfair=False):
    return weigh(
        errors, np.array(dynamic), jnp.asarray(unfair), toy.tuner(X[:20]).folds, 0.1, 0.05, False
    )[0]


def test_stacking_averages_equals_and_keeps_linear_lags_against_a_slight_gain():
    a, b, c = jnp.asarray(np.random.default_rng(0).normal(size=(3, 20, 100, 5)))
    np.testing.assert_allclose(stack([10 * a, b, c])[-1], [0, 0.5, 0.5], atol=0.03)
    np.testing.assert_array_equal(stack([a, 0.97 * a, 50 * c])[-1], [1, 0, 0])
    np.testing.assert_array_equal(stack([10 * a, b, c], unfair=True)[-1], [1, 0, 0])


def test_the_weights_that_serve_a_fold_have_not_seen_it():
    a, b, c = jnp.asarray(np.random.default_rng(0).normal(size=(3, 20, 100, 5)))
    before, after = stack([a, b, c]), stack([a, b.at[2::5].multiply(9), c])
    np.testing.assert_array_equal(before[2], after[2])
    assert (np.delete(after[:, 1], 2) < 0.5 * np.delete(before[:, 1], 2)).all()


@pytest.mark.slow
def test_the_default_finds_a_rate_law_and_says_so():
    emulator = jm.fit(X, competition(X))
    assert emulator.score(X_NEW, competition(X_NEW)).rmse < 2e-3
    assert "regressors: RateLaw(2)" in repr(emulator) and "not tried: FlowMap" in repr(emulator)
    with pytest.warns(jm.JaxmechWarning, match="far outside"):
        wild = emulator.predict(np.resize([[1e3, -1e3], [-40.0, 1e9]], X_NEW.shape))
    assert np.isfinite(wild.mean).all() and np.isfinite(wild.std).all()
    assert np.abs(wild.mean[:, 1:]).max() < 100
    with pytest.raises(ValueError, match="learnt dynamics"):
        emulator.waic(jax.random.key(0))


@pytest.mark.slow
def test_a_flow_map_with_a_bounded_basis_beats_kriging():
    y = competition(X)
    emulator = jm.fit(X, y, regressors=[jm.FlowMap(basis_size=200)])
    tried = toy.tried(emulator)
    lags, maps = tried["Lags(2)"][0], np.array([tried[n] for n in tried if n.startswith("FlowMap")])
    assert maps[:, 0].min() < lags / 2 and maps[:, 1].sum() > 0.5
    assert emulator._field.members[-1].trend.trends[0].centres.shape[0] == 200
    error = emulator.score(X_NEW, competition(X_NEW)).rmse
    assert error < lags * np.sqrt(y.var(axis=0).mean()) / 2


@pytest.mark.slow
def test_aligned_fronts_beat_kriging_and_serve_the_whole_face():
    y, y_new = front(X), front(X_NEW)
    emulator = jm.fit(X, y, regressors=[jm.Fronts()])
    (lags, *_, fronts), scores = toy.tried(emulator).values(), emulator.score(X_NEW, y_new)
    assert fronts[0] < lags[0] / 3
    assert scores.rmse < 0.01 and scores.coverage > 0.85
    cut = emulator.at_cells([29, 3]).mean(X_NEW)
    np.testing.assert_allclose(cut, emulator.predict(X_NEW).mean[..., [29, 3]], atol=1e-10)


@pytest.mark.slow
def test_fronts_align_runs_whose_peaks_differ_widely():
    def pulses(x):
        return x[:, :1, None] ** 4 / 16 * front(x[:, ::-1])

    emulator = jm.fit(X, pulses(X), regressors=[jm.Fronts()])
    lags, *_, fronts = toy.tried(emulator).values()
    assert fronts[0] < lags[0] / 2


def forced(x):
    y = np.ones((len(x), TIMES, 2))
    for t in range(1, TIMES):
        y[:, t] = 0.8 * y[:, t - 1, ::-1] + np.sin(3 * t * x)
    return y


@pytest.mark.thorough
def test_a_users_own_regressors_recover_a_forced_map_and_survive_saving(tmp_path):
    def regressors(lags, x, t):
        return jnp.concatenate([lags[0], jnp.sin(3 * t * x)])

    emulator = jm.fit(X, forced(X), regressors=regressors)
    mean = emulator.predict(X_NEW).mean
    assert toy.rmse(mean, forced(X_NEW)) < 1e-6
    jm.save(tmp_path / "own.npz", emulator)
    loaded = jm.load(tmp_path / "own.npz", regressors=regressors)
    np.testing.assert_array_equal(loaded.predict(X_NEW).mean, mean)
    with pytest.raises(ValueError, match="`regressors` gave NaN"):
        jm.fit(X, forced(X), regressors=lambda lags, x, t: jnp.log(lags[0] - 5))


@pytest.mark.thorough
def test_where_a_flow_map_fails_linear_lags_are_kept():
    def hidden(x):
        return x[:, None] * np.random.default_rng(0).normal(size=(1, TIMES, 2))

    emulator = jm.fit(X, hidden(X), regressors=[jm.FlowMap(basis_size=200)])
    assert "regressors: Lags(2)\n" in repr(emulator)
    pinned = jm.fit(X, hidden(X), regressors=jm.Lags(2))
    np.testing.assert_allclose(emulator.mean(X_NEW), pinned.mean(X_NEW), atol=1e-12)
