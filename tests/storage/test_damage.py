"""A damaged file gets one clear error, at once and in little memory."""

import io
import tracemalloc
import zipfile

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmech import storage
from tests.fixtures.make_fixtures import HERE
from tests.storage.test_files import EMULATOR, POSTERIOR, rewritten


@pytest.mark.parametrize("kept", [0, 10, 100, 10_000, -1])
def test_a_truncated_file_is_named_as_such(tmp_path, kept):
    (tmp_path / "cut").write_bytes(POSTERIOR.read_bytes()[:kept])
    with pytest.raises(ValueError, match="truncated or damaged"):
        storage.load(tmp_path / "cut")


def test_a_changed_byte_is_noticed(tmp_path):
    content = bytearray(POSTERIOR.read_bytes())
    content[content.index(b"\x93NUMPY") + 130] ^= 1
    (tmp_path / "changed").write_bytes(content)
    with pytest.raises(ValueError, match="truncated or damaged.*CRC"):
        storage.load(tmp_path / "changed")


def test_a_foreign_file_is_named_as_such(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    for path in tmp_path / "table.csv", HERE / "expected_v1.npz":
        with pytest.raises(ValueError, match="not a jaxmech file"):
            storage.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.update(version=99), "format version 99, from a newer jaxmech"),
        (lambda header: header["object"].update({"class": "Novelty"}), "does not know"),
        (lambda header: header["object"]["fields"].pop("_draws"), r"\['_?draws'\]|'_draws'"),
        (lambda header: header.pop("object"), "damaged"),
        (lambda header: header.update(object=7), "damaged.*7, which is no jaxmech object"),
        (lambda header: header["object"]["fields"].update(_draws=None), "`draws` of .* None"),
        (lambda header: header["object"]["fields"].update(_draws=[1]), "`draws` of its post"),
    ],
)
def test_a_description_that_is_newer_or_wrong_is_refused(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        storage.load(rewritten(tmp_path, change, HERE / "posterior_v2.npz"))


def with_member(tmp_path, name, chunks, compression=zipfile.ZIP_STORED):
    path = tmp_path / "edited.npz"
    with zipfile.ZipFile(POSTERIOR) as old, zipfile.ZipFile(path, "w", compression, True, 1) as new:
        for member in old.namelist():
            with new.open(member, "w") as file:
                file.writelines(chunks if member == name else [old.read(member)])
    return path


def declaring(count):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (count,)}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def nested(depth):
    return b'{"version": 1, "object": ' + b"[" * depth + b"]" * depth + b"}"


@pytest.mark.parametrize(
    "name, chunks, compression, cause",
    [
        ("Posterior.data.npy", [declaring(10**14)], zipfile.ZIP_STORED, "does not hold the shape"),
        ("Posterior.data.npy", [declaring(2**24), *[bytes(2**20)] * 128], 8, "would inflate"),
        ("jaxmech.json", [b" " * 2**20] * 128, zipfile.ZIP_DEFLATED, "would inflate"),
        ("Posterior.data.npy", [declaring(0)], zipfile.ZIP_BZIP2, "compressed in a way"),
        ("jaxmech.json", [nested(600)], zipfile.ZIP_STORED, "nested"),
        ("jaxmech.json", [nested(100_000)], zipfile.ZIP_STORED, "recursion"),
    ],
    ids=["huge shape", "inflating array", "inflating description", "bzip2", "deep", "deeper"],
)
def test_declared_sizes_are_not_believed(tmp_path, name, chunks, compression, cause):
    path = with_member(tmp_path, name, chunks, compression)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"truncated or damaged.*{cause}"):
            storage.load(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_file_that_was_zipped_again_still_opens(tmp_path):
    path = with_member(tmp_path, None, [], zipfile.ZIP_DEFLATED)
    np.testing.assert_array_equal(storage.load(path).data, storage.load(POSTERIOR).data)


@pytest.fixture(scope="module", params=[EMULATOR, POSTERIOR], ids=["emulator", "posterior"])
def saved(request, tmp_path_factory):
    path, original = tmp_path_factory.mktemp("damage") / "whole.npz", storage.load(request.param)
    storage.save(path, original)
    return path, original


def assert_refused_or_whole(path, original):
    try:
        loaded = storage.load(path)
    except ValueError as error:
        assert str(path) in str(error)
        return
    assert jax.tree.structure(loaded) == jax.tree.structure(original)
    for found, expected in zip(jax.tree.leaves(loaded), jax.tree.leaves(original), strict=True):
        np.testing.assert_array_equal(found, expected)


@settings(max_examples=60)
@given(st.floats(0, 1), st.integers(0, 40), st.binary(max_size=40))
def test_any_damage_to_the_bytes_is_refused_or_harmless(saved, where, lost, junk):
    content, path = bytearray(saved[0].read_bytes()), saved[0].with_name("damaged.npz")
    start = int(where * (len(content) - 1))
    content[start : start + lost] = junk.ljust(lost) if lost % 2 else junk
    path.write_bytes(content)
    assert_refused_or_whole(path, saved[1])


def places(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(child, dict | list):
            yield from places(child)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([None, 3, 0.5, "x", [], {}, [None], {"array": "?"}]))
def test_any_change_to_the_description_is_refused_or_harmless(saved, number, value):
    def change(header):
        found = list(places(header["object"]))
        node, key = found[number % len(found)]
        node[key] = value

    assert_refused_or_whole(rewritten(saved[0].parent, change, saved[0]), saved[1])
