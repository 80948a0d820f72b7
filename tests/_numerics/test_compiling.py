import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxmech as jm
from jaxmech._numerics import compiling
from tests.compilations import compilations


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory maps is Linux's")
@pytest.mark.parametrize("held, dropped", [(1_000, False), (10**9, True)])
def test_only_our_own_programs_make_room_before_the_memory_maps_run_out(monkeypatch, held, dropped):
    monkeypatch.setattr(compiling, "_PROGRAMS", [])
    ours, users = compiling.quick_jit(lambda x: 2 * x), jax.jit(lambda x: 3 * x)
    ours(np.ones(2)), users(np.ones(2))
    with monkeypatch.context() as crowded:
        crowded.setattr(Path, "read_bytes", lambda path: SimpleNamespace(count=lambda _: held))
        np.testing.assert_array_equal(ours(np.ones(3)), [2, 2, 2])
    for function, again in (users, False), (ours, dropped):
        with compilations() as compiled:
            function(np.ones(2))
        assert bool(compiled) == again


def test_tasks_side_by_side_give_what_they_give_in_turn_and_under_jit():
    double = compiling.quick_jit(lambda x, name: {name: 2 * x})
    doubled = lambda xs: double.side_by_side([(x, "twice") for x in xs])
    for found in doubled([np.ones(2), np.zeros(2)]), jax.jit(doubled)([np.ones(2), np.zeros(2)]):
        np.testing.assert_array_equal([own["twice"] for own in found], [[2, 2], [0, 0]])


@pytest.mark.slow
def test_kept_programs_serve_the_next_process(tmp_path):
    code = """
import sys, jax, jaxmech as jm
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
jax.numpy.ones(3)  # so that JAX has already looked for a cache, and found none
jm.keep_compiled(sys.argv[1])
jax.jit(jax.numpy.cumsum)(jax.numpy.ones(3))
print(events.count("/jax/compilation_cache/cache_hits"))
"""
    command = [sys.executable, "-c", code, tmp_path / "new" / "folder"]
    assert [int(subprocess.check_output(command)) for _ in range(2)] == [0, 1]
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="`folder` .* cannot be written to"):
        jm.keep_compiled(tmp_path / "file")


@pytest.mark.slow
def test_the_cache_survives_being_cut_short_or_deleted(tmp_path):
    code = """
import shutil, sys, warnings, jax, numpy as np, jaxmech as jm
def complaints():
    jax.clear_caches()
    with warnings.catch_warnings(record=True, action="always") as caught:
        jax.jit(jax.lax.sin)(np.ones(3))
    return len(caught)
folder = jm.keep_compiled(sys.argv[1])
complaints()
for entry in folder.glob("*sin*"):
    entry.write_bytes(entry.read_bytes()[:100])
counts = [complaints(), complaints()]
shutil.rmtree(folder)
print(*counts, complaints(), len(list(folder.glob("*sin*"))))
"""
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path]).split() == [
        b"1",
        b"0",
        b"0",
        b"1",
    ]


def test_the_options_that_key_the_cache_do_not_follow_the_cores(monkeypatch):
    before = compiling._options.__wrapped__(1)
    monkeypatch.setattr(compiling, "cores", lambda: 64)
    assert compiling._options.__wrapped__(1) == before
