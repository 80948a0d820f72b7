"""Data are read alike, eager or compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmech as jm
from jaxmech.data.fields import read_measured
from jaxmech.data.forcing import read_forcing
from jaxmech.data.inputs import read_inputs

# 999.9 is a fill value beside the first output's values alone, and 9999 is one of the second's.
Z = np.array([[1.0, 9000], [999.9, 9999], [2, 11000], [3, -9999]])
CLEAN = np.array([[1.0, 9000], [np.nan, 9999], [2, 11000], [3, np.nan]])


def as_grid(z):
    return read_measured(z, None, Z.shape)


def as_table(z):
    table = {"value": z.ravel(), "variable": ["a", "b"] * 4, "time": np.arange(8) // 2}
    return jm.Observations(table).value.reshape(Z.shape)


@pytest.mark.parametrize("read", [as_grid, as_table])
def test_fill_values_count_as_missing(read):
    with pytest.warns(jm.JaxmechWarning, match="2 value"):
        np.testing.assert_array_equal(read(Z), CLEAN)
    np.testing.assert_array_equal(jax.jit(read)(Z), CLEAN)
    np.testing.assert_array_equal(jax.jit(jax.vmap(read))(Z[None])[0], CLEAN)
    np.testing.assert_array_equal(jax.grad(lambda z: jnp.nansum(read(z)))(Z), ~np.isnan(CLEAN))


def test_numbered_categories_and_run_labels():
    read = lambda x: read_inputs(x, "x", ("gear",), levels=((10, 20),)).x
    x = {"gear": jnp.array([20, 10]), "run": jnp.array([7, 8])}
    for call in read, jax.jit(read):
        np.testing.assert_array_equal(call(x), [[1], [0]])


def test_a_forcings_times_are_no_channel():
    read = lambda rain, time=(2, 1, 0): read_forcing({"rain": rain, "time": time}).values
    for call in read, jax.jit(read):
        np.testing.assert_array_equal(call(jnp.arange(3.0)), [[[2], [1], [0]]])
    with pytest.raises(TypeError, match="times of `forcing` are traced"):
        jax.jit(read)(jnp.ones(3), jnp.arange(3))


def test_a_traced_place_is_refused():
    with pytest.raises(TypeError, match="only `value`, `sd`, "):
        jax.jit(lambda time: jm.Observations({"value": [1.0], "time": time}))(jnp.ones(1))
