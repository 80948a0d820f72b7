import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

from jaxmech import checks
from jaxmech.checks import JaxmechWarning
from jaxmech.data.arrays import as_float_array
from jaxmech.data.inputs import as_inputs
from jaxmech.progress import progress

GAPPY = np.array([[1.0, np.nan], [3.0, 4.0]])


@pytest.mark.parametrize(
    "value",
    [
        [[1, None], [3, 4]],
        GAPPY.astype(np.float32),
        jnp.asarray(GAPPY, jnp.float32),
        np.ma.masked_equal([[1, -9], [3, 4]], -9),
        list(np.ma.masked_equal([[1, -9], [3, 4]], -9)),
        pd.DataFrame({"a": [1, 3], "b": pd.array([None, 4], dtype="Int64")}),
        xr.DataArray(GAPPY),
    ],
)
def test_ordinary_data_become_float64(value):
    array = as_float_array(value, "y")
    assert array.dtype == jnp.float64
    np.testing.assert_array_equal(array, GAPPY)


@pytest.mark.parametrize(
    "value, cause",
    [
        ([np.zeros(3), np.zeros(4)], "unequal length"),
        ([[[1, 2], [3]], [[1, 2], [3, 4]]], "unequal length"),
        (["a", "b"], "real numbers"),
        (pd.DataFrame({"day": pd.date_range("2000", periods=2)}), "dates"),
        (np.array([1j]), "complex"),
        (xr.Dataset({"a": ("t", [1.0])}), "one variable"),
        (None, "None"),
    ],
)
def test_other_data_are_refused_by_name(value, cause):
    with pytest.raises((TypeError, ValueError), match=f"`y`.*{cause}"):
        as_float_array(value, "y")


@pytest.mark.parametrize(
    "x",
    [
        pd.DataFrame({"b": [2], "a": [1]}),
        pd.Series({"b": 2, "a": 1}),
        {"b": 2, "a": [1]},
        xr.DataArray([[2, 1]], dims=("run", "input"), coords={"input": ["b", "a"]}),
        np.array([(2, 1)], dtype=[("b", float), ("a", float)]),
        [1, 2],
    ],
)
def test_inputs_are_matched_by_name(x):
    np.testing.assert_array_equal(as_inputs(x, "x", ("a", "b"), 2), [[1, 2]])


def test_inputs_that_cannot_be_matched():
    frame = pd.DataFrame({"b": [2], "c": [1]})
    with pytest.raises(ValueError, match=r"missing \['a'\], unknown \['c'\]"):
        as_inputs(frame, "x", ("a", "b"), 2)
    with pytest.warns(JaxmechWarning, match="taken in the order") as caught:
        as_inputs(frame, "x", None, 2)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match=r"shape \(runs, 2\).*\(3,\)"):
        as_inputs([1, 2, 3], "x", None, 2)
    with pytest.raises(ValueError, match="first in row 0"):
        as_inputs(GAPPY, "x", None, 2)


def test_a_vector_is_many_runs_of_a_single_input():
    assert as_inputs([1, 2, 3], "x", None, 1).shape == (3, 1)


def test_tracing_is_noticed_without_a_traced_argument():
    seen = []
    jax.jit(lambda: seen.append(checks.is_traced()))()
    jax.vmap(lambda x: seen.append(checks.is_traced({"x": x})))(jnp.ones(2))
    assert seen == [True, True] and not checks.is_traced(jnp.ones(2))
    assert jax.jit(lambda a: as_inputs([[a, 1.0]], "x", None, 2))(jnp.nan).shape == (1, 2)


def test_positive_definiteness_ignores_units():
    checks.require_positive_definite(np.diag([1e-24, 1e24]), "V")
    checks.require_positive_definite(np.zeros((3, 2, 2)), "W", semi=True)
    checks.require_positive_definite(np.ones((2, 2)), "W", semi=True)
    for matrix, semi, cause in [
        (np.ones((2, 2)), False, "not positive definite"),
        (1e-20 * np.array([[1, 2], [2, 1]]), True, "not positive semi-definite"),
        (np.array([[1, 0.5], [0, 1]]), False, "not symmetric"),
        (GAPPY, False, "NaN"),
        (np.ones(2), False, "square"),
    ]:
        with pytest.raises(ValueError, match=f"`V`.*{cause}"):
            checks.require_positive_definite(matrix, "V", semi=semi)


def test_requirements_say_the_remedy():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        checks.require_float64("fit")
    with pytest.raises(MemoryError, match="1,000,000.0 GB.*Ask for fewer"):
        checks.require_memory(1e15, "This", "Ask for fewer.")
    assert checks.require_count(np.int64(3), "n") == 3
    for bad in (2.5, True, 0):
        with pytest.raises((TypeError, ValueError), match="`n` must be"):
            checks.require_count(bad, "n")


def test_progress_shows_only_when_watched_or_asked(capsys):
    def work(enabled):
        with progress(2, "Working", enabled) as bar:
            bar.update(2)

    work(None)
    jax.jit(lambda: work(True))()
    assert capsys.readouterr().err == ""
    work(True)
    assert "Working" in capsys.readouterr().err


@pytest.mark.parametrize(
    "own, limit",
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/slurm/job", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_a_batch_jobs_limit_on_memory_is_seen(own, limit, tmp_path, monkeypatch):
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text("2000000000\n")
    (tmp_path / "own").write_text(own + "\n")
    monkeypatch.setattr(checks, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(checks, "_GROUPS", tmp_path)
    with pytest.raises(MemoryError, match="may have 2.0 GB"):
        checks.require_memory(3e9, "This", "")
    monkeypatch.setattr(checks, "_OWN_GROUPS", tmp_path / "absent")  # as on macOS and Windows
    assert checks._memory_limit() == psutil.virtual_memory().total
