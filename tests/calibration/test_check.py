"""The check can fail, in each of its ways, and passes when all is well."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmech as jm
from tests.calibration.reference import LinearEmulator

KEY, T = jax.random.key(0), np.linspace(0.1, 1, 30)[:, None]
PRIOR = jm.Prior(a=jm.Uniform(0.5, 1.5))
ERRORS = np.random.default_rng(0).normal(size=(30, 2))


class Ramp(eqx.Module):
    units: jax.Array

    def __call__(self, x):
        return x[0] * T * self.units[None]


def calibrated(z, units=(1.0, 1.0), noise=jm.KnownNoise(1e-4)):
    return jm.calibrate(KEY, Ramp(jnp.array(units)), z, PRIOR, bias=None, noise=noise, draws=2000)


def test_data_from_the_model_pass():
    check = calibrated(T + 0.01 * ERRORS).check()
    assert check.ok and "fits the data" in repr(check)


@pytest.mark.parametrize(
    "z, cause",
    [
        (T + 0.03 * ERRORS, r"residuals are 2\.\d+ times as large"),
        (T + 0.012 * np.sin(15 * T) + 0.003 * ERRORS, "a pattern in time"),
        (1.507 * T + 0.01 * ERRORS, "edge of the prior: a at 1.5"),
    ],
)
def test_each_fault_is_named(z, cause):
    with pytest.warns(jm.JaxmechWarning, match=cause):
        check = calibrated(z).check()
    assert not check and len(check.problems) == 1


@pytest.mark.thorough
def test_columns_in_unlike_units_are_told_the_setting():
    with pytest.warns(jm.JaxmechWarning, match="per_output=True"):
        calibrated((T + 0.01 * ERRORS) * [1, 1e-4], (1, 1e-4), jm.Noise(per_time=False))


@pytest.mark.slow
def test_modes_are_weighed_under_the_error_at_each():
    class Even(LinearEmulator):
        """Far from sure where a < 0, and so able to explain there what the other side cannot."""

        def mean(self, x):
            return super().mean(x**2)

        def sample(self, key, x, n):
            sd = jnp.where(x[:, 0] < 0, 0.3, 0.1)[None, :, None, None]
            return self.mean(x)[None] + sd * jax.random.normal(key, (n, len(x), 1, 1)) * pattern

    pattern = np.array([1.0, -1, 1, -1]).reshape(1, 1, 4, 1)
    emulator = Even(jnp.ones((4, 1, 1)), jnp.zeros((4, 1, 1)), jnp.array([[-3.0], [3.0]]))
    settings = dict(bias=None, noise=jm.KnownNoise(0.05**2), draws=4000)
    with pytest.warns(jm.JaxmechWarning, match="several modes"):
        found = jm.calibrate(
            KEY, emulator, 1 + 0.2 * pattern[0, 0], jm.Prior(a=jm.Normal(0, 1)), **settings
        )
    unsure, sure = stats.norm.pdf(0.2, 0, np.hypot([0.3, 0.1], 0.025))
    assert np.mean(found.inputs < 0) == pytest.approx(unsure / (unsure + sure), abs=0.06)
