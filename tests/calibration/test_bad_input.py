import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmech.calibration import Bias, KnownNoise, Noise, RandomWalk, Summary, calibrate
from jaxmech.calibration.inference.chains import Tuning
from jaxmech.calibration.inference.samplers import Geometry
from jaxmech.calibration.likelihood.grid import lay_out_grid, read_data
from jaxmech.calibration.results import diagnostics
from jaxmech.checks import JaxmechWarning
from jaxmech.data.labelled import unpack
from jaxmech.kernels import GraphKernel, Matern
from jaxmech.priors import LogNormal, Normal, Prior
from jaxmech.simulators import NetworkSpread
from jaxmech.surrogate import matching
from jaxmech.surrogate.wrapping import as_emulator
from tests.calibration.reference import PRIOR, Linear, LinearEmulator

Z = np.arange(12.0).reshape(4, 3)


def emulator(names=None, design=((1.0, 2.0), (-1.0, 3.0)), labels=None):
    return as_emulator(
        LinearEmulator(jnp.ones((4, 3, 2)), jnp.ones((4, 3, 1)), jnp.array(design), names, labels)
    )


def match_inputs(*arguments):
    return matching.match_inputs(*arguments, learning=True)[1]


@pytest.mark.parametrize(
    "change, error, message",
    [
        (dict(z=Z[1:]), ValueError, r"`z` has shape \(3, 3\), but must have shape \(4, 3\)"),
        (dict(z=Z * np.nan), ValueError, "nothing is observed"),
        (dict(z=Z - np.inf), ValueError, "`z` holds inf"),
        (dict(z=[[1.0], [1.0, 2.0]]), ValueError, "unequal length"),
        (dict(prior=Prior(a=Normal(0, 1))), ValueError, "has 1 inputs .* emulator has 2"),
        (dict(prior={"a": Normal(0, 1)}), TypeError, "`prior` must be a Prior"),
        (dict(emulator=emulator(("a", "c"))), ValueError, r"missing \['c'\], unknown \['b'\]"),
        (dict(emulator=Z), TypeError, "result of `fit`"),
        (dict(emulator=lambda x: np.ones((4, 3)) * float(x[0])), TypeError, "cannot trace"),
        (dict(emulator=lambda x: x.sum()), ValueError, "time first"),
        (dict(emulator=Linear(jnp.ones((4, 3, 5)))), ValueError, "2 inputs of `prior`"),
        (dict(emulator=lambda x: jnp.eye(4, 3)[:1], z=np.eye(1, 3)), ValueError, "no measurement"),
        (dict(fixed={"c": 1.0}), ValueError, r"`fixed` names \['c'\]"),
        (dict(fixed={"a": 1.0, "b": 2.0}), ValueError, "nothing is left"),
        (dict(fixed={"a": np.nan}), ValueError, "one finite number"),
        (dict(bias=True), TypeError, "`bias` must be"),
        (dict(bias=Bias(GraphKernel(np.eye(2)))), ValueError, "has 2 nodes"),
        (dict(noise=0.1), TypeError, "`noise` must be"),
        (dict(noise=KnownNoise([1.0, 2.0])), ValueError, "2 variances but `z` has 4 times"),
        (dict(sampler="nuts"), TypeError, "`sampler` must be"),
        (dict(coordinates=np.ones((3, 2))), ValueError, r"shape \(locations, 1\)"),
        (dict(draws=0), ValueError, "`draws` must be at least 1"),
        (dict(draws=10**12), MemoryError, "Lower `draws`"),
    ],
)
def test_errors_name_the_argument(change, error, message):
    arguments = dict(emulator=emulator(), z=Z, prior=PRIOR) | change
    with pytest.raises(error, match=message):
        calibrate(jax.random.key(0), **arguments)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Noise(-1.0), "`shape` must be finite and positive"),
        (lambda: Noise(discount=1.5), r"in \(0, 1\]"),
        (lambda: Noise(discount=0.9, per_time=False), "per_time=True"),
        (lambda: RandomWalk(leaps=1), "below 1"),
        (lambda: KnownNoise(0.0), "`variance` must be finite and positive"),
        (lambda: Bias(rho=Normal(1, 1)), "allows negative"),
        (lambda: Bias(Matern(2.0), LogNormal(0, 1)), "only one"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_float32_is_refused_with_the_remedy():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        calibrate(jax.random.key(0), None, Z, PRIOR)


def test_an_input_that_never_varied_is_held_with_a_warning():
    constant = emulator(design=((1.0, 2.0), (-1.0, 2.0)))
    with pytest.warns(JaxmechWarning, match="b did not vary .* cannot be learnt"):
        inputs = match_inputs(constant, PRIOR, None)
    np.testing.assert_array_equal(inputs.arguments(jnp.array([0.5])), [0.5, 2.0])
    assert match_inputs(constant, PRIOR, {"b": 2.0}).free == (0,)
    with pytest.raises(ValueError, match="it was 2 in every run"):
        match_inputs(constant, PRIOR, {"b": 3.0})


def test_named_inputs_are_matched_by_name_and_a_held_one_needs_no_prior():
    inputs = match_inputs(emulator(("c", "a")), Prior(a=Normal(0, 1)), {"c": 7.0})
    np.testing.assert_array_equal(inputs.arguments(jnp.array([0.5])), [7.0, 0.5])
    swapped = Prior(decay=Normal(0, 1), retention=Normal(10, 1))
    arguments = match_inputs(NetworkSpread(), swapped, None).arguments(jnp.zeros(2))
    np.testing.assert_array_equal(arguments, [10.0, 0.0])


def test_labelled_data_are_aligned_and_only_observed_cells_are_used():
    xarray = pytest.importorskip("xarray")
    whole = xarray.DataArray(Z, {"year": [1, 2, 3, 4], "site": ["p", "q", "r"]})
    labelled = emulator(labels=unpack(whole, "z").labels)
    z = whole.sel(site=["r", "p"], year=[2, 4]).T

    def read(z, coordinates=None):
        data = read_data(labelled, z, coordinates)
        used = np.flatnonzero(~np.isnan(data.values).all(axis=0))
        return lay_out_grid(labelled, data, used, False).form

    grid = read(z)
    expected = np.where(np.outer([0, 1, 0, 1], [1, 0, 1]), Z, np.nan)
    np.testing.assert_array_equal(grid.data, expected)
    assert grid.labels.dims == ("year", "site") and grid.used.tolist() == [0, 2]
    assert grid.source(labelled).space == (2,)

    np.testing.assert_array_equal(read(z.T.to_pandas()).data, expected)
    with pytest.raises(ValueError, match=r"site = \['s'\]"):
        read(whole.to_pandas().rename(columns={"p": "s"}))
    at_sensors = read(z.rename(site="sensor"), [2.0, 0.0])
    np.testing.assert_array_equal(at_sensors.data, expected[:, [2, 0]])
    assert at_sensors.cells.tolist() == [2, 0]


def test_chains_in_different_modes_are_told_from_chains_that_agree():
    inputs = match_inputs(emulator(), PRIOR, None)
    draws = 0.1 * np.random.default_rng(0).normal(size=(4, 1000, 2))

    def doubt(positions, count):
        geometry = Geometry(0.1 * jnp.eye(2), jnp.array([[0.0, 0.0], [2.0, 0.0]]), jnp.array(count))
        tuning = Tuning(geometry, jnp.array([0.7, 0.3]))
        return diagnostics._modes(inputs, positions, tuning)

    assert doubt(draws, 1) is None
    assert doubt(draws * 10, 2) is None  # one wide hill over both optima
    assert "no chain visits the second" in doubt(draws, 2)
    draws[3, :, 0] += 2
    assert "sit in different modes" in doubt(draws, 1)

    summary = Summary.of({"a": draws[..., 0], "b": draws[..., 1]}, set(), 0.95, {}, {})
    message = diagnostics._mixing(summary, 2)
    assert "a (R-hat" in message and "b (" not in message
