from pathlib import Path

import jax
import pytest

from jaxmech._numerics import compiling


@pytest.mark.parametrize("held, cleared", [(30_000, False), (50_000, True)])
def test_programs_are_forgotten_before_the_memory_maps_run_out(monkeypatch, held, cleared):
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(True))
    monkeypatch.setattr(Path, "read_text", lambda path: "65530\n")
    monkeypatch.setattr(Path, "read_bytes", lambda path: b"map\n" * held)
    compiling.make_room()
    assert bool(calls) == cleared
