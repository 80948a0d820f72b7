"""Work that is split over a mesh gives what one device gives, in one process or in two.

Run as a script, this file is one of the two processes.
"""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxmech as jm

pytestmark = pytest.mark.slow

X = np.random.default_rng(0).uniform(size=(16, 2))
X_NEW = np.random.default_rng(1).uniform(0.2, 0.8, (8, 2))
MESHES = {"default": None, "auto": (AxisType.Auto,)}


def network():
    return jm.simulators.NetworkSpread(np.eye(3, k=1) + np.eye(3, k=-1), steps=4)


def by_rows(rows, mesh):
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    return jax.make_array_from_callback(rows.shape, sharding, lambda index: rows[index])


def fit(x, y):
    # Pinned, because where tuning stops depends on the last bits, in which two solves may differ.
    return jm.fit(x, y, regressors=jm.Lags(1), kernel=jm.Matern(1.5), nugget=1e-6)


def sample(emulator, x, mesh=None):
    return emulator.sample(jax.random.key(0), x, 8, mesh=mesh)


def calibrate(emulator, mesh=None):
    z = network()([0.6, 0.3]) + 0.05 * np.random.default_rng(2).normal(size=(5, 3))
    settings = dict(bias=None, noise=jm.KnownNoise(0.05**2), draws=1000, search=64, mesh=mesh)
    return jm.calibrate(jax.random.key(1), emulator, z, network().prior, **settings).inputs


@pytest.fixture(scope="module")
def emulator():
    return fit(X, jm.simulate(network(), X))


@pytest.fixture(scope="module")
def one_device(emulator):
    prediction = emulator.predict(X_NEW)
    return {
        "runs": emulator.outputs,
        "mean": prediction.mean,
        "std": prediction.std,
        "draws": sample(emulator, X_NEW),
        "chains": calibrate(emulator),
    }


@pytest.fixture(params=MESHES)
def mesh(request):
    return jax.make_mesh((4,), ("devices",), MESHES[request.param])


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def assert_split(array, ways):
    assert {len(shard.data) for shard in array.addressable_shards} == {len(array) // ways}


def test_fit_takes_sharded_runs(mesh, one_device):
    x = by_rows(X, mesh)
    y = jm.simulate(network(), x)
    assert_split(y, 4)
    assert_same(y, one_device["runs"])
    assert_same(fit(x, y).predict(X_NEW).mean, one_device["mean"])


def test_new_inputs_are_split(mesh, emulator, one_device):
    x = by_rows(X_NEW, mesh)
    for prediction in emulator.predict(x), jax.jit(lambda x: emulator.predict(x))(x):
        assert_split(prediction.mean, 4)
        assert_same(prediction.mean, one_device["mean"])
        assert_same(prediction.std, one_device["std"])
        assert_same(prediction.interval(0.9), emulator.predict(X_NEW).interval(0.9))


def test_draws_are_split(mesh, emulator, one_device):
    for x in X_NEW, by_rows(X_NEW, mesh):
        draws = sample(emulator, x, mesh)
        assert_split(draws, 4)
        assert_same(draws, one_device["draws"])
    with pytest.raises(ValueError, match="multiple of 4"):
        emulator.sample(jax.random.key(0), X_NEW, 6, mesh=mesh)


def test_chains_on_an_emulator_are_split(mesh, emulator, one_device):
    chains = calibrate(emulator, mesh)
    assert len(chains.sharding.device_set) == 4
    assert_same(chains, one_device["chains"])


def test_a_mesh_that_is_also_the_callers_changes_nothing(mesh, emulator, one_device):
    with jax.set_mesh(mesh):
        assert_same(sample(emulator, X_NEW, mesh), one_device["draws"])
        assert_same(calibrate(emulator, mesh), one_device["chains"])


def test_two_processes_agree_with_one_device(one_device, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    checkout = str(Path(__file__).parents[1])
    environment = os.environ | dict(JAX_PLATFORMS="cpu", PYTHONPATH=checkout, no_proxy="127.0.0.1")
    logs, workers = [tmp_path / f"{rank}.log" for rank in range(2)], []
    try:
        for rank, log in enumerate(logs):
            command = [sys.executable, __file__, address, str(rank), tmp_path / f"{rank}.npz"]
            with log.open("w") as file:
                workers.append(subprocess.Popen(command, env=environment, stdout=file, stderr=file))
        for worker, log in zip(workers, logs, strict=True):
            assert worker.wait(timeout=600) == 0, log.read_text()
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    for rank in range(2):
        with np.load(tmp_path / f"{rank}.npz") as found:
            for name, expected in one_device.items():
                assert_same(found[name], expected)


def work(address, rank, path):
    from jax.experimental.multihost_utils import process_allgather

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    mesh = jax.make_mesh((2,), ("devices",))
    x = by_rows(X, mesh)
    y = jm.simulate(network(), x)
    emulator = fit(x, y)
    x_new = by_rows(X_NEW, mesh)
    prediction = emulator.predict(x_new)
    results = {
        "runs": y,
        "mean": prediction.mean,
        "std": prediction.std,
        "draws": sample(emulator, x_new, mesh),
        "chains": calibrate(emulator, mesh),
    }
    assert not any(result.is_fully_addressable for result in results.values())
    np.savez(path, **process_allgather(results, tiled=True))
    jax.distributed.shutdown()


if __name__ == "__main__":
    work(sys.argv[1], int(sys.argv[2]), sys.argv[3])
