"""Each picture draws without a warning, and shows the numbers that it claims to."""

import subprocess
import sys

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from jaxmech import plot
from jaxmech.analysis import history_match, sobol
from jaxmech.calibration import calibrate
from jaxmech.emulator import Lags, fit
from jaxmech.priors import Prior, Uniform
from jaxmech.simulators import NetworkSpread

pytestmark = pytest.mark.thorough

KEY, YEARS = jax.random.key(0), np.arange(2000, 2006)
PRIOR = Prior(rate=Uniform(0, 1), level=Uniform(1, 2))
X = np.random.default_rng(0).uniform([0, 1], [1, 2], (16, 2))
PATTERN = np.arange(1, 7).reshape(2, 3) * np.arange(6)[:, None, None] / 10
Y = xr.DataArray(
    X[:, 1, None, None, None] * np.cos(X[:, 0, None, None, None] * PATTERN),
    dims=("run", "year", "species", "depth"),
    coords={"year": YEARS, "species": ["cod", "ling"], "depth": [0.5, 1.5, 2.5]},
)


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def emulator():
    return fit(X[:14], Y[:14], regressors=Lags(1))


@pytest.fixture(scope="module")
def prediction(emulator):
    return jax.jit(lambda x: emulator.predict(x))(X[14:])


@pytest.fixture(scope="module")
def posterior():
    model = lambda x: x[1] * jax.numpy.cos(x[0] * PATTERN)
    z = Y[15] + np.random.default_rng(1).normal(0, 0.05, PATTERN.shape)
    return calibrate(KEY, model, z, PRIOR, chains=2, draws=3000)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_trajectories_use_the_axes_and_labels_given(prediction):
    given = plt.subplots()[1]
    assert plot.trajectories(prediction, Y[14:], run=1, cells=[(1, 2)], ax=given) is given
    line, points = given.lines
    np.testing.assert_allclose(line.get_data(), [YEARS, prediction.mean[1, :, 1, 2]])
    np.testing.assert_allclose(points.get_ydata(), Y[15, :, 1, 2])
    assert given.get_xlabel() == "year"
    assert legend(given) == ["ling, depth 2.5", "95% interval", "simulator"]


def test_heat_maps_share_scales_and_centre_the_error(prediction):
    axes = plot.heat_maps(prediction, Y[14].transpose("depth", ...), times=[1, 5])
    limits = np.array([[ax.collections[0].get_clim() for ax in row] for row in axes])
    assert (limits[:2] == limits[0, 0]).all() and (limits[2].sum(axis=1) == 0).all()
    error = np.asarray(prediction.mean[0, 5]) - Y.values[14, 5]
    np.testing.assert_allclose(axes[2, 1].collections[0].get_array(), error)
    assert axes[0, 1].get_title() == "year 2005"


def test_heat_maps_of_a_line_put_time_across(emulator):
    line = jax.jit(lambda x: emulator.at_cells(np.arange(3)).predict(x))(X[14])
    axes = plot.heat_maps(line, Y.values[14, :, 0])
    np.testing.assert_allclose(axes[0, 0].collections[0].get_array(), Y.values[14, :, 0].T)


def test_predicted_against_true_and_coverage_agree_with_the_scores(emulator, prediction):
    ax = plot.predicted_true(prediction, Y[14:])
    shown = np.concatenate([line.get_xdata() for line in ax.lines[:2]])
    np.testing.assert_allclose(
        np.sort(shown), np.sort(Y.values[14:], axis=None)
    )  # the start varies
    scores = emulator.cross_validate()
    curve, nominal = plot.coverage(scores).lines
    np.testing.assert_allclose(curve.get_ydata(), 100 * scores.by_time.coverage)
    assert nominal.get_ydata()[0] == 95


def test_waic_by_step(emulator):
    result = emulator.waic(KEY)
    ax = plot.waic({"lags": result})
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result.terms)
    assert legend(ax)[0].startswith("lags")


def test_inputs_of_a_posterior(posterior):
    axes = plot.prior_posterior(posterior, {"level": 1.5, "rate": 0.2})
    assert [ax.get_xlabel() for ax in axes] == ["rate", "level"]
    assert axes[1].lines[1].get_xdata()[0] == 1.5 and (axes[0].lines[0].get_ydata() == 1).all()
    sliver = eqx.tree_at(lambda p: p._draws.inputs, posterior, 1e-4 * posterior.inputs + 0.5)
    ax = plot.prior_posterior(sliver)[0]
    assert np.ptp(ax.get_xlim()) < 1e-3 and ax.get_title() == "prior: 0.01 to 0.99"
    cloud, star = plot.pairs(posterior, X[15])[0, 0].collections
    np.testing.assert_array_equal(cloud.get_offsets(), posterior.inputs.reshape(-1, 2)[::3])
    np.testing.assert_array_equal(star.get_offsets(), X[15:])
    chains = [line.get_ydata() for line in plot.traces(posterior)[1].lines]
    np.testing.assert_array_equal(chains, posterior.inputs[..., 1])


def test_fields_of_a_posterior(posterior):
    median = lambda draws: np.median(draws, axis=(0, 1))
    line, points = plot.calibrated(posterior, cells=[4]).lines
    np.testing.assert_allclose(line.get_ydata(), median(posterior.field + posterior.bias)[:, 1, 1])
    np.testing.assert_allclose(points.get_ydata(), posterior.data[:, 1, 1])
    assert "95% interval for the output, without noise" in legend(line.axes)
    assert "95% interval for new data" in legend(plot.calibrated(posterior, new_data=True))
    model = lambda x: x[1] * jax.numpy.cos(x[0] * PATTERN)
    upper = plot.calibrated_fields(posterior, model, X[15], times=[5])[2, 0].collections[0]
    np.testing.assert_allclose(
        upper.get_array(), model(np.quantile(posterior.inputs, 0.975, (0, 1)))[5]
    )
    bias, noise = plot.bias_and_noise(posterior, cells=[4])
    np.testing.assert_allclose(bias.lines[1].get_ydata(), median(posterior.bias)[:, 1, 1])
    np.testing.assert_allclose(
        noise.lines[0].get_ydata() ** 2, median(posterior.noise_variance)[1:]
    )


def test_a_networks_neighbours_are_drawn_close():
    adjacency, values = np.asarray(NetworkSpread().adjacency), np.arange(20.0)
    nodes = plot.network(adjacency, values, limits=(0, 50)).collections[0]
    np.testing.assert_array_equal(nodes.get_array(), values)
    xy = np.asarray(nodes.get_offsets())
    distance = np.linalg.norm(xy[:, None] - xy[None], axis=-1) + 9 * np.eye(20)
    assert distance[adjacency > 0].max() < 1.5 and distance.min() > 0.5
    assert nodes.get_clim() == (0, 50)
    assert len(plot.network(np.zeros((2, 2)), [1, np.nan]).texts) == 2


def test_analyses(emulator):
    indices = sobol(KEY, emulator, PRIOR, samples=64)
    pooled, by_time = plot.sobol(indices)
    widths = [bar.get_width() for bar in pooled.patches]
    np.testing.assert_allclose(widths, np.append(indices.pooled_first, indices.pooled_total))
    np.testing.assert_allclose(by_time.lines[1].get_ydata()[0], 1, atol=0.2)  # the start is `level`

    match = history_match(KEY, emulator, Y[15], PRIOR, noise_variance=0.01, candidates=128)
    ax = plot.history_match(match, X[15])[0, 0]
    np.testing.assert_allclose(ax.collections[1].get_offsets(), match.inputs)
    assert (ax.get_xlabel(), ax.get_ylabel()) == PRIOR.names

    ax = plot.proposals(emulator, X[14:], names=PRIOR.names)[0, 0]
    assert [text.get_position() for text in ax.texts] == [tuple(row) for row in X[14:]]


@pytest.mark.parametrize(
    "picture, cause",
    [
        (lambda p: plot.trajectories(p, Y.values), "`truth` has shape"),
        (lambda p: plot.trajectories(p, run=2), "`run` is 2"),
        (lambda p: plot.trajectories(p, cells=[6]), "`cells` must list"),
        (lambda p: plot.trajectories(p, names=["one"]), "`names` has 1"),
        (lambda p: plot.heat_maps(p, Y[14], times=[6]), "`times` must list"),
        (lambda p: plot.heat_maps(p, Y[14], axes=plt.subplots(2)[1]), "`axes` holds 2"),
        (lambda p: plot.network(np.eye(3), [1, 2]), "`values` must give"),
    ],
)
def test_bad_arguments_are_named(prediction, picture, cause):
    with pytest.raises(ValueError, match=cause):
        picture(prediction)


@pytest.mark.slow
def test_matplotlib_is_needed_only_to_draw():
    code = "import sys; sys.modules['matplotlib'] = None\n"
    code += "from jaxmech import plot; plot.network([[0]], [1])"
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "jaxmech.plot needs Matplotlib" in ended.stderr.splitlines()[-1]
