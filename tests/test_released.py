"""What was released stays: every public name and parameter, and every saved file."""

import hashlib
import json
import re
import zipfile

import numpy as np
import pytest

from jaxmech.storage import FORMAT_VERSION
from tests.fixtures.make_fixtures import (
    FURTHER,
    HERE,
    figures,
    files,
    further_figures,
    load,
    stored_keys,
)
from tests.fixtures.public_names import public_names

VERSIONS = range(1, FORMAT_VERSION + 1)


def fields_of(version):
    return json.loads((HERE / f"fields_v{version}.json").read_text())


def still_takes(released, today):
    """Whether every call that the released parameters allow means the same with today's."""
    today = [n.split("=")[0] if n.split("=")[0] in released else n for n in today]  # a new default
    positional = [name for name in released if name[0] != "*"]
    added = [name for name in today if name not in released]
    return (
        today[: len(positional)] == positional
        and set(released) <= set(today)
        and all("=" in name or name.startswith("**") for name in added)
    )


@pytest.mark.parametrize("release", ["6345646", "5d98c00"])
def test_no_released_name_or_parameter_has_gone(release):
    released, today = json.loads((HERE / f"names_{release}.json").read_text()), public_names()
    assert not set(released) - set(today)
    called = {name: parameters for name, parameters in released.items() if parameters is not None}
    assert not [name for name in called if not still_takes(called[name], today[name])]


@pytest.mark.parametrize(
    "today", [["a", "*c=1"], ["b=2", "a", "*c=1"], ["a", "b=3", "*c=1"], ["a", "b=2", "*c=1", "*d"]]
)
def test_a_lost_moved_changed_or_newly_required_parameter_is_noticed(today):
    released = ["a", "b=2", "*c=1"]
    assert still_takes(released, ["a", "b=2", "d=0", "*c=1"]) and not still_takes(released, today)


def test_the_schema_changes_only_with_the_format_version():
    assert stored_keys() == fields_of(FORMAT_VERSION), (
        "Raise FORMAT_VERSION, add a migration, and run `python -m tests.fixtures.make_fixtures`."
    )


@pytest.mark.parametrize("version", VERSIONS)
def test_every_kind_of_record_is_in_a_saved_file(version):
    seen = set()
    for path in files(version).values():
        with zipfile.ZipFile(path) as archive:
            seen |= set(
                re.findall(r'"(?:class|kind)": "(\w+)"', archive.read("jaxmech.json").decode())
            )
    assert seen == set(fields_of(version))


@pytest.mark.parametrize("version, name", [(v, name) for v in VERSIONS for name in files(v)])
def test_a_saved_file_gives_what_it_gave_when_written(version, name):
    found = figures(name, load(files(version)[name]))
    with np.load(HERE / f"expected_v{version}.npz") as expected:
        wanted = {key for key in expected if key.startswith(f"{name}.")}
        assert wanted == {f"{name}.{figure}" for figure in found}
        for figure, value in found.items():
            np.testing.assert_allclose(
                value, expected[f"{name}.{figure}"], rtol=1e-6, atol=1e-9, err_msg=figure
            )


@pytest.mark.parametrize("name", FURTHER)
@pytest.mark.thorough
def test_a_saved_emulator_draws_validates_and_projects_as_it_did(name):
    with np.load(HERE / "further_5d98c00.npz") as expected:
        emulator = load(files(2)[name])
        found = further_figures(name, emulator)
        # Then a start that varies was not scored, so compare the later times.
        later = np.mean(emulator.cross_validate().by_time.rmse ** 2)
        np.testing.assert_allclose(later, np.mean(expected[f"{name}.rmse"] ** 2), rtol=1e-5)
        if np.ptp(np.nan_to_num(emulator.outputs[:, 0]), axis=0).any():
            del found["rmse"]
        for figure, value in found.items():
            np.testing.assert_allclose(
                value, expected[f"{name}.{figure}"], rtol=1e-5, atol=1e-7, err_msg=figure
            )


def test_the_files_that_the_releases_wrote_are_never_rewritten():
    recorded = json.loads((HERE / "released_files.json").read_text())
    digest = lambda name: hashlib.sha256((HERE / name).read_bytes()).hexdigest()[:16]
    assert {name: digest(name) for name in recorded} == recorded
    assert {path.name for version in (1, 2) for path in files(version).values()} <= set(recorded)
