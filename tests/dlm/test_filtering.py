"""Transformations, views, types, hard numerical cases and errors."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmech import dlm
from tests.dlm.dense import CASES, Dense, assert_close, log_marginal, make_case

KEY = jax.random.key(0)


class Window(dlm.PerStep):
    """Step i is the slice `i + offset` of a series."""

    series: jax.Array
    offset: int

    def __len__(self):
        return len(self.series) - 1

    def at(self, i):
        return self.series[i + self.offset]


def test_views_equal_the_stacks_that_they_stand_for():
    series = np.random.default_rng(0).normal(size=(6, 3, 2))
    scales = np.linspace(0, 1, 6)
    shared = dict(V=0.5, m0=0, M0=1, columns=dlm.Diagonal(2, [1, 1]))
    F, Y, W = (Window(jnp.asarray(x), k) for x, k in [(series, 0), (series, 1), (scales, 0)])
    viewed = dlm.filter(dlm.Model(F=F, W=W, **shared), Y)
    W = scales[:-1, None, None] * np.eye(2)
    stacked = dlm.filter(dlm.Model(F=series[:-1], W=W, **shared), series[1:])
    assert_close(viewed.log_evidence, stacked.log_evidence)
    assert_close(dlm.smoothed_mean(viewed), dlm.smoothed_mean(stacked))


def test_plain_multiples_of_the_identity_take_the_cheap_path():
    case = make_case(**CASES["static"])
    filtered = dlm.filter(case.model(G=case.G, W=case.W[0]), case.Y)
    assert filtered.model.is_static
    assert_close(filtered.mean, Dense(case).mean[:3])
    assert dlm.filter(case.model(W=0.7 * np.eye(3)), case.Y).model.W == 0.7


@pytest.mark.parametrize("name", ["random walk, singular", "many rows, rows missing"])
def test_gradients_match_differences_under_jit_and_vmap(name):
    case = make_case(**CASES[name])
    F = np.where(np.isnan(case.Y[:, :, :1]), np.nan, case.given["F"])  # ignored where Y is missing
    columns = case.model().columns

    def evidence(scales):
        parts = case.given | dict(F=F, V=scales[0] * case.given["V"], W=scales[1] * case.given["W"])
        return dlm.filter(dlm.Model(**parts, columns=columns), case.Y).log_evidence

    def reference(scales):
        dense = Dense(dataclasses.replace(case, V=scales[0] * case.V, W=scales[1] * case.W))
        return log_marginal(columns, dense.residual, dense.data_cov)

    points = np.array([[1.0, 1.0], [0.5, 2.0]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(evidence)))(points)
    assert_close(values, [reference(x) for x in points])
    differences = [[reference(x + h) - reference(x - h) for h in 1e-5 * np.eye(2)] for x in points]
    assert_close(gradients, np.array(differences) / 2e-5, 1e-6)


def everything(model, Y, new):
    filtered = dlm.filter(model, Y)
    predicted = dlm.predict(filtered, **new)
    return (
        (filtered.log_evidence, filtered.columns, dlm.smooth(filtered), dlm.fitted(filtered).std),
        (dlm.forecast(filtered).interval(), predicted.interval(), predicted.std),
        (dlm.sample(KEY, filtered, 2), dlm.sample_predictive(KEY, filtered, 2, **new)),
        (dlm.waic(KEY, filtered, 2), dlm.replicated_loss(KEY, filtered, 2)),
        dlm.predictive_loss(filtered),
    )


def test_float32_stays_float32_and_everything_lowers_for_a_gpu_with_no_callback():
    case = make_case(**CASES["all vary, rows missing"])
    given, Y, new = jax.tree.map(np.float32, (case.given, case.Y, case.new))
    columns = dlm.ScaledCorrelation(3, 1.0, np.eye(2, dtype=np.float32))
    model = dlm.Model(**given | dict(m0=0), columns=columns)
    traced = jax.jit(everything).trace(model, Y, new)
    assert {x.dtype for x in jax.tree.leaves(traced.out_info)} == {np.dtype("float32")}
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert "callback" not in program and products
    assert not [line for line in products if "HIGHEST" not in line]
    exact = dlm.filter(dlm.Model(**case.given | dict(m0=0), columns=columns), case.Y)
    assert_close(dlm.filter(model, Y).mean, exact.mean, 1e-4)


def test_everything_can_be_vmapped_and_differentiated():
    case = make_case(**CASES["many rows, rows missing"])

    def total(Y):
        return sum(jnp.sum(x) for x in jax.tree.leaves(everything(case.model(), Y, case.new)))

    batch = np.stack([case.Y] * 3)
    assert jax.eval_shape(jax.vmap(jax.grad(total)), batch).shape == batch.shape


def test_no_stack_is_stored_when_only_the_last_step_is_read():
    def temporary_bytes(steps):
        def last(F, Y):
            model = dlm.Model(F=F, V=1, W=1, m0=0, M0=1, columns=dlm.Diagonal(1, np.ones(3)))
            return dlm.filter(model, Y).mean

        shapes = [jax.ShapeDtypeStruct((steps, 20, k), float) for k in (50, 3)]
        return jax.jit(last).lower(*shapes).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10_000) < 10_000 * 20 * 8


@pytest.mark.slow
@pytest.mark.parametrize("rows", [3, 8])
def test_covariances_stay_positive_definite_over_100_000_steps(rows, request):
    jax.config.update("jax_disable_most_optimizations", False)  # this one's time is in the running
    request.addfinalizer(lambda: jax.config.update("jax_disable_most_optimizations", True))
    rng = np.random.default_rng(0)
    F = rng.normal(size=(100_000, rows, 4)) * [1e-2, 1, 1, 1e2]
    rotation = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    columns = dlm.InverseWishart(3, np.eye(2))
    G = rotation if rows == 8 else None
    model = dlm.Model(F=F, G=G, V=1e-2, W=np.diag([1e-6, 0, 1, 0]), m0=0, M0=100, columns=columns)
    filtered = dlm.filter(model, rng.normal(size=(100_000, rows, 2)))
    for cov in map(
        np.asarray, (filtered.row_cov, filtered.columns.D, dlm.smooth(filtered).row_cov)
    ):
        assert (cov == cov.mT).all()
        assert np.linalg.eigvalsh(cov).min() > 0


def test_nearly_exact_regression_in_blocks_matches_least_squares():
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(300, 2))
    distance = np.sqrt(5) * np.linalg.norm(points[:, None] - points[None, :200], axis=-1)
    F, Y = (1 + distance + distance**2 / 3) * np.exp(-distance), np.sin(5 * points)
    model = dlm.Model(F=F.reshape(5, 60, -1), V=1e-8, m0=0, M0=1, columns=dlm.Known(np.eye(2)))
    filtered = dlm.filter(model, Y.reshape(5, 60, 2))
    left, values, right = np.linalg.svd(F, full_matrices=False)
    mean = right.T @ ((values / (values**2 + 1e-8))[:, None] * (left.T @ Y))
    variances = left**2 @ (1e-8 * values**2 / (values**2 + 1e-8))
    # The residual is V Q^-1 Y for Q = F F' + V. Rounding Q by a relative eps therefore moves it, to
    # first order, by at most eps times Q's condition number (4e12 here) times its own norm.
    condition = 1 + values[0] ** 2 / 1e-8
    bound = np.finfo(float).eps * condition * np.linalg.norm(Y - F @ mean, axis=0)
    assert (np.linalg.norm(F @ (np.asarray(filtered.mean) - mean), axis=0) < bound).all()
    found = np.diag(F @ np.asarray(filtered.row_cov) @ F.T)
    np.testing.assert_allclose(found, variances, rtol=1e-2)


def test_an_expanding_g_does_not_blow_up_rounding_errors():
    Y = np.random.default_rng(0).normal(size=(400, 1, 1))
    model = dlm.Model(F=[[1]], G=1.5, V=1, W=1, m0=0, M0=1, columns=dlm.Known([[1]]))
    increments = np.eye(401) - 1.5 * np.eye(401, k=-1)
    precision = increments.T @ increments + np.diag([0] + [1] * 400)
    expected = np.linalg.solve(precision, np.append(0, Y))
    smoothed = dlm.smooth(dlm.filter(model, Y))
    assert_close(np.ravel(smoothed.mean), expected)
    assert_close(np.ravel(smoothed.row_cov), np.diag(np.linalg.inv(precision)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(F=np.ones(3)), r"`F` must have shape \(N, p\)"),
        (dict(G=np.eye(2)), r"`G` must have shape \(3, 3\).*has \(2, 2\)"),
        (dict(G=np.nan), "`G` holds NaN"),
        (dict(V=np.ones(3)), r"`V` must have shape \(3, 3\)"),
        (dict(V=np.ones((3, 3))), "`V` is not positive definite"),
        (dict(V=0), "`V` is not positive definite"),
        (dict(W=-np.eye(3)), "`W` is not positive semi-definite"),
        (dict(M0=np.triu(np.ones((3, 3)))), "`M0` is not symmetric"),
        (dict(m0=np.zeros((3, 5))), r"`m0` must have shape \(3, 2\)"),
        (dict(W=np.zeros((5, 3, 3))), "`F` has 4.*`W` has 5"),
    ],
)
def test_a_bad_model_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        make_case(p=3).model(**changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dlm.InverseWishart(2, np.eye(3)), "`n0` must be greater than 2"),
        (lambda: dlm.ScaledCorrelation(1, 0, np.eye(2)), "`d0` must be greater than 0"),
        (lambda: dlm.Known(np.ones((2, 2))), "`Sigma` is not positive definite"),
        (lambda: dlm.Diagonal(1, 1.0), "`d0` must be a vector"),
    ],
)
def test_a_bad_column_covariance_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_bad_data_and_requests_are_refused():
    case = make_case(p=3)
    model, filtered, Y, F = case.model(), case.filtered(), case.Y.copy(), case.given["F"].copy()
    Y[2, 1, 0] = F[1, 2, 0] = np.nan
    with pytest.raises(ValueError, match=r"Row 1 of `Y\[2\]` is partly NaN"):
        dlm.filter(model, Y)
    with pytest.raises(ValueError, match=r"Row 2 of `F\[1\]` holds NaN"):
        dlm.filter(case.model(F=F), case.Y)
    with pytest.raises(ValueError, match=r"`Y` must have shape \(3, 2\), or \(T, 3, 2\)"):
        dlm.filter(model, case.Y.mT)
    with pytest.raises(ValueError, match="`Y` has 3"):
        dlm.filter(model, case.Y[1:])
    with pytest.raises(ValueError, match="not positive definite at step 1"):
        dlm.filter(case.model(V=Window(jnp.array([1.0, -99, 1, 1, 1]), 0)), case.Y)
    with pytest.raises(ValueError, match="not positive semi-definite"):
        dlm.predict(filtered, **case.new | dict(J=np.full((3, 2), 5)))
    with pytest.raises(MemoryError, match="dlm.sample needs about"):
        dlm.sample(KEY, filtered, 10**12)
    with pytest.raises(ValueError, match="`draws` must be at least 2"):
        dlm.waic(KEY, filtered, 1)
    with pytest.raises(TypeError, match="`columns` must be one of"):
        dlm.Model(**case.given, columns=np.eye(2))
