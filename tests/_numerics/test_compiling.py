import gc
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmech as jm
from jaxmech._numerics import compiling
from tests.compilations import compilations


@pytest.mark.parametrize("held, cleared", [(30_000, False), (50_000, True)])
def test_programs_are_forgotten_before_the_memory_maps_run_out(monkeypatch, held, cleared):
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(True))
    monkeypatch.setattr(Path, "read_text", lambda path: "65530\n")
    monkeypatch.setattr(Path, "read_bytes", lambda path: b"map\n" * held)
    compiling.make_room()
    assert bool(calls) == cleared


def test_a_rehearsal_runs_nothing_and_leaves_nothing_to_compile():
    double = compiling.quick_jit(lambda x, key: {"x": 2 * x, "key": key, "name": "kept"})
    given, rehearsed = (jax.device_put(np.arange(3.0)), jax.random.key(1, impl="rbg")), []
    compiling.compile_ahead(lambda: rehearsed.append(double(*given)), (double, given))
    assert rehearsed[0]["name"] == "kept" and not np.any(np.asarray(rehearsed[0]["x"]))
    double.await_compiling()
    with compilations() as compiled:
        np.testing.assert_array_equal(double(*given)["x"], [0, 2, 4])
    assert not compiled


def test_work_of_one_form_is_rehearsed_once():
    calls = []
    for size, fill in (11, 0.0), (11, 1.0), (12, 0.0):
        compiling.compile_ahead(lambda size=size: calls.append(size), np.full(size, fill))
    assert calls == [11, 12] and gc.isenabled()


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
