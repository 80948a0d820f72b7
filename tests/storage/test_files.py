"""Saved files: round trips, old versions, killed saves and files that cannot be read."""

import dataclasses
import inspect
import json
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmech import dlm, storage
from jaxmech.calibration.inference.samplers import AbstractSampler
from jaxmech.calibration.likelihood.noise import AbstractNoise
from jaxmech.checks import JaxmechWarning
from jaxmech.emulator import Regressors
from jaxmech.emulator.models.base import Dynamics, Trend
from jaxmech.kernels import Kernel
from jaxmech.priors import Marginal, Normal, Prior
from jaxmech.storage import migrations, schema
from tests.fixtures.make_fixtures import HERE, NEW_INPUTS

ROOT = Path(__file__).parents[2]
EMULATOR, POSTERIOR = HERE / "emulator_v1.npz", HERE / "posterior_v1.npz"


def python(code, *arguments):
    command = [
        sys.executable,
        "-c",
        f"import jax; jax.config.update('jax_enable_x64', True)\n{code}",
    ]
    return subprocess.run(
        [*command, *map(str, arguments)], cwd=ROOT, capture_output=True, text=True
    )


def rewritten(tmp_path, change, source=POSTERIOR):
    """A copy of a file, after `change` has edited its description."""
    path = tmp_path / "edited.npz"
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        header = json.loads(old.read("jaxmech.json"))
        change(header)
        new.writestr("jaxmech.json", json.dumps(header))
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))
    return path


@pytest.mark.parametrize("source", [EMULATOR, POSTERIOR], ids=["emulator", "posterior"])
def test_a_round_trip_changes_nothing_and_the_arrays_have_names(tmp_path, source):
    original, path = storage.load(source), tmp_path / "work"
    storage.save(path, original)
    loaded = storage.load(str(path))
    assert jax.tree.structure(loaded) == jax.tree.structure(original)
    for a, b in zip(jax.tree.leaves(loaded), jax.tree.leaves(original), strict=True):
        assert type(a) is type(b) and jax.typeof(a) == jax.typeof(b)
        np.testing.assert_array_equal(a, b)
    assert repr(loaded) == repr(original)
    assert list(tmp_path.iterdir()) == [path]
    with np.load(path, allow_pickle=False) as arrays:
        assert {"emulator.inputs", "posterior.draws.inputs"} & set(arrays)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_new_process_predicts_identically_and_its_killed_save_leaves_the_old_file(tmp_path):
    emulator, path, output = storage.load(EMULATOR), tmp_path / "work.npz", tmp_path / "out.npy"
    storage.save(path, emulator)
    before = path.read_bytes()
    code = f"""
import os, signal, sys, numpy as np
from jaxmech import storage
prediction = storage.load(sys.argv[1]).predict(np.array({NEW_INPUTS.tolist()}))
np.save(sys.argv[2], [prediction.mean, prediction.std])
posterior, write, written = storage.load(sys.argv[3]), np.save, []

def die_at_the_fifth_array(*arguments, **options):
    written.append(write(*arguments, **options))
    if len(written) == 5:
        os.kill(os.getpid(), signal.SIGKILL)

np.save = die_at_the_fifth_array
storage.save(sys.argv[1], posterior)
"""
    finished = python(code, path, output, POSTERIOR)
    assert finished.returncode == -signal.SIGKILL, finished.stderr
    assert path.read_bytes() == before
    prediction = emulator.predict(NEW_INPUTS)
    np.testing.assert_array_equal(np.load(output), [prediction.mean, prediction.std])


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def disk_full(*arguments, **options):
        raise OSError("No space left on device")

    path = tmp_path / "work.npz"
    path.write_text("old")
    monkeypatch.setattr(np, "save", disk_full)
    with pytest.raises(OSError, match="No space"):
        storage.save(path, storage.load(POSTERIOR))
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_users_function_is_left_out_and_put_back(tmp_path):
    def squares(lags, x, t):
        return lags[0] ** 2

    path = tmp_path / "work.npz"
    storage.save(path, Regressors(squares, order=2))
    with pytest.raises(ValueError, match=r"load\(path, regressors=squares\)"):
        storage.load(path)
    for given in squares, Regressors(squares):
        loaded = storage.load(path, regressors=given)
        assert loaded.function is squares and loaded.order == 2
    with pytest.warns(JaxmechWarning, match="`regressors` is ignored"):
        storage.load(POSTERIOR, regressors=squares)


def test_every_kind_of_part_may_be_stored():
    def final_classes(base):
        for cls in base.__subclasses__():
            if cls.__subclasses__():
                yield from final_classes(cls)
            elif cls.__module__.startswith("jaxmech.") and not inspect.isabstract(cls):
                yield cls

    for base in Trend, Dynamics, Kernel, Marginal, dlm.Columns, AbstractNoise, AbstractSampler:
        kinds = set(final_classes(base))
        assert kinds and kinds <= set(schema.KINDS)


def test_what_cannot_be_saved_is_refused(tmp_path):
    class Mine(eqx.Module):
        pass

    prior = Prior(a=Normal(0, 1))
    with pytest.raises(TypeError, match=r"Cannot save prior.marginals.0, a .*Mine"):
        storage.save(tmp_path / "a", eqx.tree_at(lambda p: p.marginals[0], prior, Mine()))
    with pytest.raises(TypeError, match=r"The call is save\(path, obj\)"):
        storage.save(tmp_path / "a", jnp.ones(2))
    with pytest.raises(FileNotFoundError, match="does not exist"):
        storage.save(tmp_path / "no" / "a", prior)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda: storage.save(tmp_path / "a", prior))()
    assert not list(tmp_path.iterdir())


def test_an_older_file_goes_through_its_migration(tmp_path, monkeypatch):
    def rename(fields, old, new):
        fields[new] = fields.pop(old)

    def migrate(description, arrays):
        rename(description["values"], "given", "forms")
        return description

    expected, newest = storage.load(POSTERIOR).data, migrations.FORMAT_VERSION
    storage.save(tmp_path / "today", storage.load(POSTERIOR))

    def change(header):
        rename(header["object"]["values"], "forms", "given")
        del header["sha256"]

    old = rewritten(tmp_path, change, tmp_path / "today")
    monkeypatch.setattr(migrations, "FORMAT_VERSION", newest + 1)
    monkeypatch.setitem(migrations.MIGRATIONS, newest, migrate)
    np.testing.assert_array_equal(storage.load(old).data, expected)


def test_the_schema_stores_every_attribute_of_its_classes():
    for kind, (cls, attributes) in schema.RECORDS.items():
        unstored = {field.name for field in dataclasses.fields(cls)} - set(attributes.values())
        assert unstored == ({"function"} if kind == schema.CONSTRAINT else set()), kind


def test_renaming_a_class_or_an_attribute_or_adding_one_needs_no_migration(tmp_path, monkeypatch):
    class Gaussian(eqx.Module):
        location: jax.Array
        width: jax.Array
        skew: float = 0.0

    storage.save(tmp_path / "a", Normal(1, 2))
    bound = schema.Record(Gaussian, {"mean": "location", "sd": "width", "skew": "skew"})
    monkeypatch.setitem(schema.RECORDS, "normal", bound)
    found = storage.load(tmp_path / "a")
    assert (type(found), found.location, found.width, found.skew) == (Gaussian, 1, 2, 0)


def test_loading_needs_float64():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        storage.load(POSTERIOR)
