import numpy as np
import pandas as pd
import pytest

from forecastle.core import nanops


@pytest.mark.parametrize("width", [3, 21])
def test_a_running_median_is_the_same_with_and_without_scipy(monkeypatch, width):
    values = np.random.default_rng(0).normal(size=(4, 60))
    values[1, :15] = values[2, 30:34] = np.nan
    monkeypatch.setattr(nanops, "_MAX_SORTED_VALUES", 0)
    filtered = nanops.running_median(values, width)
    monkeypatch.undo()
    monkeypatch.delitem(nanops.sys.modules, "scipy.ndimage")
    np.testing.assert_array_equal(nanops.running_median(values, width), filtered)
    assert "scipy.ndimage" not in nanops.sys.modules
    expected = pd.Series(values[0]).rolling(width, center=True).median().dropna()
    np.testing.assert_array_equal(filtered[0, expected.index], expected)
