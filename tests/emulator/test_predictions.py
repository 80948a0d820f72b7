import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.stats

import jaxmech as jm
from jaxmech._numerics.batches import in_batches
from jaxmech.surrogate.scores import student_crps
from tests.emulator import toy
from tests.emulator.toy import X_NEW, Y_NEW, X, Y

KEY = jax.random.key(0)


def test_it_predicts_new_runs_and_reproduces_old_ones():
    prediction = toy.clean().predict(X_NEW)
    assert prediction.mean.shape == prediction.std.shape == Y_NEW.shape
    assert toy.rmse(prediction.mean, Y_NEW) < 0.02 * Y.std(axis=0).mean()
    np.testing.assert_allclose(toy.clean().mean(X), Y, atol=1e-4)
    np.testing.assert_allclose(prediction.mean[:, 0], Y_NEW[:, 0], atol=1e-9)
    assert not prediction.std[:, 0].any()


def test_std_interval_and_sample_agree():
    x = np.vstack([X_NEW[:2], X_NEW[:1]])
    prediction, draws = toy.clean().predict(x), np.asarray(toy.clean().sample(KEY, x, 6000))
    np.testing.assert_allclose(draws.std(axis=0)[:, 1:], prediction.std[:, 1:], rtol=0.1)
    for level in 0.5, 0.95:
        low, high = np.asarray(prediction.interval(level))
        assert ((draws > low) & (draws < high))[:, :, 1:].mean() == pytest.approx(level, abs=0.015)
    np.testing.assert_allclose(draws[:, 0], draws[:, 2], atol=1e-6)
    errors = scipy.stats.zscore(draws[:, 0, 1:], axis=0)
    assert np.mean(errors[:, 1:] * errors[:, :-1]) > 0.5  # the correlation of neighbouring times


def test_an_input_far_outside_warns_and_is_less_sure():
    far = np.array([[1.5, 1.5], [3.0, 1.5], [1e6, -1e6]])
    with pytest.warns(jm.JaxmechWarning, match="2 of the 3 rows.*far outside"):
        prediction = toy.clean().predict(far)
    widths = prediction.std.mean(axis=(1, 2, 3))
    assert np.isfinite(prediction.mean).all() and 10 * widths[0] < widths[1] < widths[2]


def test_cross_validation_equals_leaving_each_run_out():
    settings = {"kernel": jm.SquaredExponential(0.8), "nugget": 1e-6}
    scores = toy.quick_fit(**settings).cross_validate()
    V = np.exp(-(((X[:, None] - X[None]) / 0.8) ** 2).sum(-1)) + 1e-6 * np.eye(len(X))
    for run in 0, 7:
        others = np.delete(np.arange(len(X)), run)
        weights = np.linalg.solve(V[np.ix_(others, others)] + 1e4, V[others, run] + 1e4)
        error = toy.rmse(np.tensordot(weights, Y[others], 1)[None], Y[run][None])
        assert scores.by_run.rmse[run] == pytest.approx(error, rel=2e-3)
    np.testing.assert_array_equal(scores.rows, np.arange(len(X)))


def test_scores_are_what_they_are_called():
    scores, prediction = toy.clean().score(X_NEW, Y_NEW, 0.9), toy.clean().predict(X_NEW)
    low, high = prediction.interval(0.9)
    inside = np.asarray((low <= Y_NEW) & (Y_NEW <= high))[:, 1:]
    assert scores.rmse == pytest.approx(toy.rmse(prediction.mean, Y_NEW))
    assert scores.width == pytest.approx((high - low)[:, 1:].mean())
    np.testing.assert_allclose(scores.by_time.coverage, inside.mean(axis=(0, 2, 3)))
    np.testing.assert_allclose(scores.by_run.coverage, inside.mean(axis=(1, 2, 3)))
    assert scores.coverage > 0.8 and "90% intervals" in repr(scores)


@pytest.mark.parametrize("error, dof", [(0.0, 5.0), (0.7, 5.0), (-3.0, 30.0), (200.0, 8.0)])
def test_crps_matches_quadrature(error, dof):
    law = scipy.stats.t(dof, scale=1.3 * np.sqrt(1 - 2 / dof))
    below = scipy.integrate.quad(lambda z: law.cdf(z) ** 2, -300, error, points=[-5, min(error, 5)])
    above = scipy.integrate.quad(lambda z: law.sf(z) ** 2, error, np.inf)
    found = jax.jit(student_crps)(jnp.asarray(error), jnp.asarray(1.3), jnp.asarray(dof))
    assert found == pytest.approx(below[0] + above[0], rel=1e-4)


def test_batches_that_do_not_divide_the_rows():
    rows = jnp.arange(11.0)
    doubled, large = in_batches(lambda r: (2 * r, r > 4), rows, 4)
    np.testing.assert_array_equal([doubled, large], [2 * rows, rows > 4])
    np.testing.assert_array_equal(in_batches(jnp.square, rows, 4, onto=rows), rows**2 + rows)


def test_the_mean_has_a_gradient():
    gradient = eqx.filter_jit(jax.grad(lambda x, e: e.mean(x)[0, 4, 0, 1]))(X_NEW[0], toy.clean())
    steps = X_NEW[0] + 1e-6 * np.eye(2)
    expected = (toy.wave(steps)[:, 4, 0, 1] - Y_NEW[0, 4, 0, 1]) / 1e-6
    np.testing.assert_allclose(gradient, expected, atol=0.02)


def test_update_adds_runs_and_keeps_the_kernel():
    fewer = toy.clean()
    more = fewer.update(X_NEW[:1], Y_NEW[0])
    assert more.inputs.shape == (21, 2) and more.outputs.shape == (21, 8, 2, 3)
    np.testing.assert_array_equal(more._field.weights, fewer._field.weights)
    ranges = (e._field.members[0].kriging.members.kernel.range for e in (more, fewer))
    np.testing.assert_array_equal(*ranges)
    # Each run stays in the fold whose hyperparameters never saw it.
    groups = [e.plan.given_groups for e in (more, fewer)]
    np.testing.assert_array_equal(groups[0], np.append(groups[1], 20))
    errors = [toy.rmse(e.mean(X_NEW)[:1], Y_NEW[:1]) for e in (fewer, more)]
    assert errors[1] < errors[0] / 20


@pytest.fixture(scope="module")
def spatial():
    return toy.quick_fit(columns=jm.Matern(), coordinates=np.arange(6), episodes=(20, 4))


def test_sensors_at_cells_are_slices_of_the_field(spatial):
    sensors, whole = spatial.at_cells([5, 4]), spatial.predict(X_NEW)
    part = sensors.predict(X_NEW)
    for ours, theirs in (part.mean, whole.mean), (part.std, whole.std):
        np.testing.assert_allclose(ours, theirs.reshape(30, 8, 6)[..., [5, 4]], atol=1e-12)
    assert sensors._field.members[0].values.shape[2] == 2 and sensors._field.draws.paths.blocks == 1


def test_locations_that_were_never_simulated(spatial):
    sensors, truth = spatial.at_coordinates([2.5, 3.0]), toy.wave(X_NEW, [2.5, 3.0])
    prediction = sensors.predict(X_NEW)
    assert toy.rmse(prediction.mean, truth) < 3e-3
    assert (np.abs(prediction.mean - truth) < 3 * prediction.std)[:, 1:].mean() > 0.9
    np.testing.assert_allclose(prediction.mean[..., 1], spatial.mean(X_NEW)[:, :, 1, 0], atol=1e-6)
    draws = sensors.sample(KEY, X_NEW[:1], 4000)
    np.testing.assert_allclose(draws.std(axis=0)[0, 1:], prediction.std[0, 1:], rtol=0.1)
    with pytest.raises(ValueError, match="no spatial kernel"):
        toy.clean().at_coordinates([[0.5, 0.5]])


def test_compare_is_in_the_outputs_units_and_prefers_the_full_covariance():
    ring = scipy.sparse.csr_array(np.eye(6, k=1) + np.eye(6, k=-1))
    emulators = {
        "full": toy.clean(),
        "scaled": toy.quick_fit(y=10 * Y),
        "graph": toy.quick_fit(columns=jm.GraphKernel(ring)),
    }
    table = jm.compare(emulators)
    full, scaled, graph = table.waic
    assert full.value < graph.value
    assert full.lppd - scaled.lppd == pytest.approx(Y[:, 1:].size * np.log(10), rel=0.02)
    assert table.loss[1].D == pytest.approx(100 * float(table.loss[0].D), rel=0.05)
    assert [line.split()[0] for line in repr(table).splitlines()[1:4]] == list(emulators)


@pytest.mark.slow
def test_compare_scores_each_value_once_whatever_the_blocks():
    for episodes in (20, 4), (8, 5):
        table = jm.compare([toy.quick_fit(y=unit * Y, episodes=episodes) for unit in (1, 1024)])
        scored = (table.waic[0].lppd - table.waic[1].lppd) / np.log(1024)
        assert scored == pytest.approx(Y[:, 1:].size, rel=1e-6)
    with pytest.raises(ValueError, match="same runs"):
        jm.compare([toy.clean(), toy.quick_fit(x=X + 1)])
