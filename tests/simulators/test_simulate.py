import hashlib
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy.interpolate import CubicSpline

from jaxmech.checks import JaxmechWarning
from jaxmech.simulators import ODE, NetworkSpread, Simulator, SIRDiffusion, simulate
from jaxmech.simulators.fingerprint import settings
from jaxmech.simulators.folder import _paths

X = np.random.default_rng(0).uniform(size=(8, 2))
NETWORK = NetworkSpread(start=np.linspace(0.1, 1, 20))  # not exact in float32
BLOW_UP = ODE(lambda t, u, x: x[0] * u**2, [1.0], [0, 0.5, 1], max_steps=200)


@pytest.fixture(scope="module")
def expected():
    return np.stack([NETWORK(row) for row in X])


class Recorder:
    """A black box that could be traced, but whose side effects tracing would lose."""

    def __init__(self, stop_after=None):
        self.calls, self.stop_after = [], stop_after

    def __call__(self, x):
        if len(self.calls) == self.stop_after:
            raise KeyboardInterrupt
        self.calls.append(x)
        return x * 2


@pytest.mark.parametrize("chunk_size", [None, 1, 3])
def test_chunks_do_not_change_the_runs(chunk_size, expected):
    np.testing.assert_allclose(simulate(NETWORK, X, chunk_size=chunk_size), expected, rtol=1e-13)


def test_a_frame_is_matched_by_name(expected):
    frame = pd.DataFrame({"decay": X[:, 1], "retention": X[:, 0]})
    np.testing.assert_allclose(simulate(NETWORK, frame), expected, rtol=1e-13)


def test_a_plain_callable_runs_once_a_row_and_cannot_spoil_the_design():
    recorder = Recorder()
    np.testing.assert_array_equal(simulate(recorder, X), 2 * X)
    np.testing.assert_array_equal(recorder.calls, X)
    np.testing.assert_array_equal(simulate(lambda x: np.add(x, 1, out=x).tolist(), X), X + 1)


def test_each_kind_of_failure_costs_one_run_and_one_warning_in_all():
    outcomes = [lambda: 1 / 0, lambda: [1], lambda: [1, np.inf], lambda: None, sys.exit]
    outcomes += [lambda: [1, 2]] * 2
    with pytest.warns(JaxmechWarning, match=r"5 of 7.*rows 0, 1, 2, 3, 4\).*ZeroDivision") as seen:
        y = simulate(lambda x: outcomes[int(x[0])](), np.arange(7)[:, None])
    assert len(seen) == 1 and seen[0].filename == __file__
    np.testing.assert_array_equal(y, [[np.nan] * 2] * 5 + [[1, 2]] * 2)


def test_cells_masked_in_every_run_are_no_failure():
    y = simulate(lambda x: np.ma.array(x, mask=[False, True]), X)
    np.testing.assert_array_equal(y, X * [1, np.nan])
    with pytest.warns(JaxmechWarning, match="inf or NaN in every run"):
        simulate(lambda x: x * [1, np.inf], X)


def test_when_every_run_raises_the_cause_is_shown():
    with pytest.raises(RuntimeError, match="Every run.*IndexError") as error:
        simulate(lambda x: x[5], X)
    assert isinstance(error.value.__cause__, IndexError)


def test_a_failed_solve_spares_its_chunk():
    x = jnp.array([[0.5], [3.0], [-1.0]])
    exact = [[1, 4 / 3, 2], [np.nan] * 3, [1, 2 / 3, 0.5]]
    with pytest.warns(JaxmechWarning, match=r"1 of 3 runs failed.*rows 1\)"):
        np.testing.assert_allclose(simulate(BLOW_UP, x)[..., 0], exact, rtol=1e-6)
    traced = jax.jit(lambda x: simulate(BLOW_UP, x, chunk_size=2))(x)
    np.testing.assert_allclose(traced[..., 0], exact, rtol=1e-6)


def test_under_jit_and_vmap_without_retracing(expected):
    @jax.jit
    @jax.vmap
    @eqx.debug.assert_max_traces(max_traces=1)
    def batch(x):
        return simulate(NETWORK, x)

    batch(X.reshape(2, 4, 2) / 2)
    np.testing.assert_allclose(batch(X.reshape(2, 4, 2)).reshape(expected.shape), expected)
    np.testing.assert_allclose(jax.jit(lambda x: simulate(jnp.sin, x))(X), np.sin(X))


def test_what_tracing_cannot_do_is_explained(tmp_path):
    with pytest.raises(TypeError, match="written in JAX"):
        jax.jit(lambda x: simulate(np.sin, x))(X)
    with pytest.raises(ValueError, match="outside them"):
        jax.jit(lambda x: simulate(NETWORK, x, folder=tmp_path))(X)


def test_solves_lower_for_cuda_with_no_host_callback():
    solve = jax.jit(lambda x: simulate(SIRDiffusion(6, 3), x))
    lowered = solve.trace(jnp.ones((4, 5))).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.thorough
def test_sharded_inputs_give_sharded_runs(axis_type):
    sharding = NamedSharding(
        jax.make_mesh((4,), ("runs",), (axis_type,), devices=jax.devices("cpu")),
        PartitionSpec("runs"),
    )
    x = jax.device_put(X[:, :1] / 2, sharding)
    exact = 1 / (1 - X[:, :1] / 2 * [0, 0.5, 1])
    for y in simulate(BLOW_UP, x), jax.jit(lambda x: simulate(BLOW_UP, x))(x):
        np.testing.assert_allclose(np.asarray(y)[..., 0], exact, rtol=1e-6)
    for y in simulate(BLOW_UP, x), simulate(Recorder(), x):
        assert y.sharding.is_equivalent_to(sharding, y.ndim)


def test_an_output_that_cannot_fit_is_refused_before_any_run():
    with pytest.raises(MemoryError, match="100000 runs.*GB.*fewer rows"):
        simulate(SIRDiffusion(1000, 100), np.ones((100_000, 5)))


def test_progress_can_be_asked_for(capsys):
    simulate(Recorder(), X, progress=True)
    assert "Simulating" in capsys.readouterr().err


def check_workers(executor, expected):
    class Unpicklable(Exception):
        def __init__(self, code, text):
            super().__init__(text)

    network, last = NETWORK, X[-1, 0]

    def fragile(x):
        if x[0] == last:
            raise Unpicklable(1, "diverged")
        return network(x)

    with pytest.warns(JaxmechWarning, match=r"1 of 8 runs.*rows 7\).*diverged"):
        y = simulate(fragile, X, executor=executor)
    np.testing.assert_allclose(y[:-1], expected[:-1], rtol=1e-13)  # float32 would miss by 1e-7
    assert np.isnan(y[-1]).all()
    noise = simulate(lambda x: np.random.default_rng().random(1), X * 0, executor=executor)
    assert len(np.unique(noise)) == len(X)


def test_a_thread_pool(expected):
    with ThreadPoolExecutor(2) as executor:
        check_workers(executor, expected)


@pytest.mark.slow
def test_a_process_pool_and_the_death_of_its_worker(expected, monkeypatch):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        with monkeypatch.context() as patch:  # as for a user who has only the standard pickle
            patch.setitem(sys.modules, "cloudpickle", None)
            y = simulate(NETWORK, X, executor=executor)
        np.testing.assert_allclose(y, expected, rtol=1e-13)
        pytest.importorskip("cloudpickle")
        check_workers(executor, expected)
        with pytest.warns(JaxmechWarning, match="2 of 4 runs.*BrokenProcessPool"):
            y = simulate(
                lambda x: os._exit(1) if x[0] == 2 else x, [[0], [1], [2], [3]], executor=executor
            )
    np.testing.assert_array_equal(y[:, 0], [0, 1, np.nan, np.nan])


@pytest.mark.slow
def test_a_dask_cluster(expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    )
    with cluster, distributed.Client(cluster) as client:
        check_workers(client.get_executor(), expected)
        with pytest.raises(TypeError, match="executor"):
            simulate(NETWORK, X, executor=client)


def test_a_restart_skips_finished_runs_whatever_their_order(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        simulate(Recorder(stop_after=3), X, folder=tmp_path)
    recorder, other = Recorder(), np.concatenate([X[::-1], X[:1], X[:1] + 1])
    np.testing.assert_array_equal(simulate(recorder, other, folder=tmp_path), 2 * other)
    np.testing.assert_array_equal(recorder.calls, np.delete(other, [5, 6, 7], axis=0))


def test_a_restart_redoes_failed_runs_and_damaged_files(tmp_path):
    with pytest.warns(JaxmechWarning, match="1 of 3"):
        simulate(lambda x: x * (2 if x[0] else np.nan), [[0], [1], [2]], folder=tmp_path)
    damaged = next(tmp_path.iterdir())
    damaged.write_bytes(damaged.read_bytes()[:100])
    recorder = Recorder()
    y = simulate(recorder, [[0], [1], [2]], folder=tmp_path)
    assert y.tolist() == [[0], [2], [4]] and len(recorder.calls) == 2


def test_a_folder_tells_simulators_with_other_settings_apart(tmp_path, expected):
    simulate(NetworkSpread(), X, folder=tmp_path)
    for _ in range(2):
        np.testing.assert_allclose(simulate(NETWORK, X, folder=tmp_path), expected, rtol=1e-13)
        assert len(list(tmp_path.iterdir())) == 2 * len(X)


def tank(inflow):
    inflow = np.array([inflow])
    return ODE(lambda t, level, x: jax.jit(lambda: inflow + 0 * t)() - x[0] * level, [0.0], [0, 40])


def test_a_folder_tells_closed_over_values_apart(tmp_path):
    def scaling(factor):
        return lambda x: factor * x

    for value in 1, 2, 1:
        np.testing.assert_allclose(simulate(tank(value), [[0.5]], folder=tmp_path)[0, 1], 2 * value)
        assert simulate(scaling(value), [[0.5]], folder=tmp_path) == value / 2
    assert len(list(tmp_path.iterdir())) == 4


def test_a_folder_of_format_version_1_serves_only_the_equation_that_it_fits(tmp_path):
    rows = np.array([[0.5], [1.0]])
    kept = np.array([[[0.0], [2.0]], [[0.0], [-7.0]]])  # a value that no solve would give
    for path, x, y in zip(_paths(tmp_path, settings(tank(1)), rows), rows, kept, strict=True):
        np.savez(path, x=x, y=y)
    np.testing.assert_array_equal(simulate(tank(1), rows, folder=tmp_path), kept)
    np.testing.assert_allclose(simulate(tank(2), rows, folder=tmp_path)[:, 1, 0], [4, 2])


@pytest.mark.parametrize("cut", [lambda x: x[:1], lambda x: x * [1, np.nan]])
def test_a_truncated_run_is_run_again(cut, tmp_path):
    simulate(Recorder(), X[1:], folder=tmp_path)
    simulate(cut, X[:1], folder=tmp_path)
    recorder = Recorder()
    np.testing.assert_array_equal(simulate(recorder, X, folder=tmp_path), 2 * X)
    np.testing.assert_array_equal(recorder.calls, X[:1])


def test_every_distinct_cause_is_reported():
    def fragile(x):
        if x[0] < 4:
            raise [MemoryError("mesh too big"), ValueError(f"step {x[0]} too long")][int(x[0] > 0)]
        return x

    with pytest.warns(JaxmechWarning, match="rows 0: .*too big. In rows 1, 2, 3: .*too long"):
        simulate(fragile, np.arange(6)[:, None])


def test_runs_on_their_own_times_are_interpolated_and_keep_their_labels(tmp_path):
    def simulator(x):
        times = np.linspace(0, 1 + x[0] / 100, 5)
        return pd.DataFrame({"time": times, "u": x[1] * times})

    for _ in range(2):
        with pytest.warns(JaxmechWarning, match="different times"):
            y = simulate(simulator, X, folder=tmp_path)
        np.testing.assert_allclose(y.sel(variable="u"), np.outer(X[:, 1], y.time))


def test_frames_on_shared_times_stay_an_array_with_all_their_columns():
    y = simulate(lambda x: pd.DataFrame({"u": x, "time": [0, 7]}), X)
    np.testing.assert_array_equal(y, np.stack([X, 0 * X + [0, 7]], axis=-1))


@pytest.mark.slow
def test_a_worker_with_a_numpy_simulator_does_not_start_jax(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "absent")  # so that starting it is an error
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        np.testing.assert_array_equal(simulate(np.square, X, executor=executor), X**2)


def test_runs_keep_their_labels_through_arithmetic_and_joining():
    y = simulate(lambda x: pd.DataFrame({"Time (h)": [0, 0.5], "u": x}), X)
    for own in y, np.log1p(y), y[2:], np.concatenate([y, y]):
        assert own.labels.time.values == (0, 0.5)
    np.testing.assert_array_equal(y["u"], X)
    assert getattr(y[:, ::2], "labels", None) is None
    np.testing.assert_array_equal(y.at[0].set(0)[1:], y[1:])


def with_frame(size):
    weather = pd.DataFrame({"date": pd.date_range("2020", periods=2), "rain": size})
    return lambda x: x * weather["rain"].to_numpy()


def with_spline(size):
    curve = CubicSpline([0, 1, 2], [size] * 3)
    return lambda x: x * curve(0.5)


def with_settings(size):
    chosen = {"size": int(size)}
    return lambda x: x * chosen["size"]


def with_words(size):
    words = ["a"] * int(size)
    return lambda x: x * len(words)


@pytest.mark.parametrize("make", [with_frame, with_spline, with_settings, with_words])
def test_a_folder_follows_whatever_is_closed_over(make, tmp_path):
    for size in 1.0, 5.0, 1.0:
        np.testing.assert_allclose(simulate(make(size), X[:1], folder=tmp_path), size * X[:1])
    assert len(list(tmp_path.iterdir())) == 2


def test_a_folder_warns_of_what_it_cannot_follow_and_ignores_a_count_of_calls(tmp_path):
    view, calls, rng = memoryview(b"ab"), {"count": 0}, np.random.default_rng()

    def simulator(x):
        calls["count"] += 1
        return x + rng.random() + view[0]

    for _ in range(2):
        with pytest.warns(JaxmechWarning, match="memoryview that cannot be hashed"):
            simulate(simulator, X, folder=tmp_path)
    assert calls["count"] == len(X)


def test_a_folder_of_format_version_2_is_found(tmp_path):
    name = hashlib.sha256(b"3.0").digest()  # as 5d98c00 named a closure over that number
    np.savez(_paths(tmp_path, name, X[:1])[0], x=X[0], y=[7.0, 7.0], labels="null")
    closure = (lambda gain, word: lambda x: gain * x * len(word))(3.0, "a")
    for _ in range(2):
        assert simulate(closure, X[:1], folder=tmp_path).tolist() == [[7, 7]]


def test_damage_to_any_byte_of_a_kept_run_gives_that_run(tmp_path):
    simulate(np.square, X[:1], folder=tmp_path)
    whole = (path := next(tmp_path.iterdir())).read_bytes()
    for k in range(0, len(whole), 7):
        path.write_bytes(whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :])
        np.testing.assert_array_equal(simulate(np.square, X[:1], folder=tmp_path), X[:1] ** 2)


def test_the_callers_precision_reaches_every_thread():
    class Probe(Simulator):
        prior: None = None

        def run(self, x):
            return x * (jax.config.jax_default_matmul_precision == "highest")

    with jax.default_matmul_precision("highest"), ThreadPoolExecutor(1) as pool:
        for executor in None, pool:
            np.testing.assert_array_equal(simulate(Probe(), X, executor=executor), X)


@pytest.mark.slow
def test_a_pools_initializer_counts_and_its_workers_reserve_no_gpu(tmp_path):
    (script := tmp_path / "study.py").write_text("""
import multiprocessing, os
from concurrent.futures import ProcessPoolExecutor
GAIN, RESERVES = 1, os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") != "false"
def set_up(gain):
    global GAIN
    GAIN = gain
def simulator(x):
    return [GAIN * x[0], RESERVES]
if __name__ == "__main__":
    import jaxmech as jm
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), set_up, (10,)) as pool:
        print(jm.simulate(simulator, [[2]], executor=pool).tolist())
""")
    assert subprocess.check_output([sys.executable, script], text=True) == "[[20.0, 0.0]]\n"
