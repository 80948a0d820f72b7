"""Field data on their way to the layout: limits, real time, periods, groups and warnings."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmech as jm
from jaxmech.calibration.likelihood.table import lay_out_table, read_table
from jaxmech.data.axes import Axis
from jaxmech.data.fields import read_measured
from jaxmech.data.labels import Labels
from jaxmech.data.locating import locate
from jaxmech.surrogate.carried import Stencil
from jaxmech.surrogate.wrapping import as_emulator
from tests.analysis.stand_in import StandIn

NAN, INF = np.nan, np.inf
LINE = as_emulator(lambda x: x[0] * jnp.arange(6.0), ("a",))
CENSORED = {
    "time": [1, 2, 3, 4, 5, 0],
    "value": [1.0, NAN, NAN, NAN, NAN, 7.0],
    "lower": [9.0, -INF, 4.0, 1.0, NAN, NAN],
    "upper": [0.5, 0.5, NAN, 6.0, INF, 0.5],
}


def laid_out(emulator, table, biased=False):
    emulator = as_emulator(emulator)
    return lay_out_table(emulator, read_table(emulator, jm.Observations(table)), jm.Noise(), biased)


def test_limits_lie_on_the_layout_eagerly_and_compiled():
    def read(numbers):
        reading = laid_out(LINE, CENSORED | numbers)
        return reading.values, *reading.limits, reading.layout.observed, reading.form.data

    numbers = {name: jnp.array(CENSORED[name]) for name in ("value", "lower", "upper")}
    for values, lower, upper, observed, data in read({}), jax.jit(read)(numbers):
        np.testing.assert_array_equal(values[:, 0], [7, 1, 0.5, 4, 3.5, NAN])
        np.testing.assert_array_equal(lower[:, 0], [NAN, NAN, -INF, 4, 1, NAN])
        np.testing.assert_array_equal(upper[:, 0], [NAN, NAN, 0.5, INF, 6, NAN])
        np.testing.assert_array_equal(observed[:, 0], [True] * 5 + [False])
        np.testing.assert_array_equal(data, CENSORED["value"])
    assert laid_out(LINE, {"time": [1], "value": [1.0]}).limits is None


def test_limits_alone_will_do_if_they_are_in_order():
    table = pd.DataFrame({"time": [1, 2], "value": None, "upper": 0.5})
    np.testing.assert_array_equal(laid_out(LINE, table).limits, [[[-INF]] * 2, [[0.5]] * 2])
    with pytest.raises(ValueError, match=r"is not below .* rows \[1\]"):
        jm.Observations(table.assign(lower=[0.1, 0.5]))
    with pytest.raises(ValueError, match="nothing but NaN"):
        jm.Observations(table.assign(upper=INF))


DAYS = pd.date_range("2030-01-01", periods=21, name="time")
DAILY = as_emulator(lambda x: x[0] * jnp.arange(21.0), ("a",))


def test_weekly_totals_of_a_daily_model_go_by_date_and_periods_alone_are_refused():
    ends, labels = DAYS[[6, 13]], Labels((Axis.of("time", DAYS),))
    table = {"time": [*ends, DAYS[3]], "total_since": [*(ends - pd.Timedelta(days=7)), pd.NaT]}
    table = jm.Observations(pd.DataFrame(table).assign(value=1.0))
    located = locate(table, labels, (21,), None)
    carried = Stencil.of(located, np.arange(3)[:, None]).carry(DAILY)
    np.testing.assert_array_equal(carried.mean(jnp.ones((1, 1))).ravel(), [21, 70, 3])
    assert carried._is_exact and np.isnat(table._column("total_since").entries[2])
    for periods in ends.to_period("W"), DAYS[:1].to_period("M"):
        with pytest.raises(ValueError, match="periods .* `total_since` or `mean_since`"):
            read_measured(pd.Series(1.0, periods), labels, (21,))
    assert read_measured(pd.Series(1.0, ends.to_period("D")), labels, (21,))[6] == 1


def test_totals_have_a_noise_level_apart_from_values():
    table = {"time": [2, 5, 3], "total_since": [0, 2, NAN], "value": [3.0, 12, 3]}
    assert laid_out(LINE, table).form.variables == ("values", "totals")


def test_a_column_of_words_that_is_not_used_is_named_unless_it_never_changes():
    table = {"time": [1, 1], "value": [1.0, 2.0], "unit": "mg"}
    laid_out(LINE, table)
    with pytest.warns(jm.JaxmechWarning, match=r"\['dose'\] are ignored"):
        laid_out(LINE, table | {"dose": ["low", "high"]})


def test_the_implausibility_of_a_censored_reading_is_the_distance_to_its_interval():
    emulator = StandIn(jnp.array([[1.0], [2.0]]), jnp.arange(6.0)[:, None])
    found = jm.implausibility(emulator, [[1.0], [2.0]], jm.Observations(CENSORED), noise_variance=4)
    gaps = np.array([[0, 1.5, 1, 0, 7], [1, 3.5, 0, 2, 7]])
    np.testing.assert_allclose(found, np.sqrt(np.mean(gaps**2 / 4, axis=1)), rtol=1e-6)
