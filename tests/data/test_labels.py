import numpy as np
import pytest
import xarray as xr

from jaxmech.data.labels import Labels

DAYS = np.array(["2020-01-01", "2020-01-02", "2020-01-03"], "datetime64[ns]")
FIELD = xr.DataArray(np.arange(6.0).reshape(3, 2), {"day": DAYS, "site": ["a", "b"]})
LABELS = Labels.of(FIELD, leading=0)


def test_dates_and_strings_are_kept():
    np.testing.assert_array_equal(LABELS.coords[0], DAYS)
    assert LABELS.coords[1].tolist() == ["a", "b"] and Labels.of(FIELD.values) is None


def test_data_are_aligned_by_label_and_what_they_lack_is_nan():
    aligned = LABELS.align(FIELD.isel(day=[2, 0], site=[1, 0]).T, "z")
    np.testing.assert_array_equal(aligned, [[0, 1], [np.nan, np.nan], [4, 5]])


def test_unknown_labels_are_refused():
    with pytest.raises(ValueError, match=r"`z` has site = \['c'\]"):
        LABELS.align(FIELD.assign_coords(site=["a", "c"]), "z")
    with pytest.raises(ValueError, match="`z` has dimensions"):
        LABELS.align(FIELD.rename(site="place"), "z")
