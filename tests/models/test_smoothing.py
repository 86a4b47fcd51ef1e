"""Simple smoothing is done in pairs of steps, and gives what the loop over time gives."""

import numpy as np
import pytest

from forecastle.models.statistical import smoothing
from forecastle.models.statistical.smoothing import Grid, smooth

GRID = Grid.of([(alpha, 0, 0, 1, 0.5) for alpha in (0.05, 0.4, 1.0)])


@pytest.mark.parametrize("lead", [1, 4, 60])
@pytest.mark.parametrize("cells", [1, 100, 10**6])
@pytest.mark.parametrize("lengths", [[37] * 5, [37, 30, 9, 2, 1]])
def test_levels_and_errors_are_those_of_the_loop(monkeypatch, lengths, cells, lead):
    random, lengths = np.random.default_rng(0), np.array(lengths)
    values = (random.normal(size=(5, 37)).cumsum(1) / 4).astype(np.float32)
    values[np.arange(-37, 0) < -lengths[:, None]] = np.nan
    if np.ptp(lengths):
        values[:2, [12, 13, 20, 36]] = np.nan
    monkeypatch.setattr(smoothing, "_SCANNED_CELLS", cells)
    paired = smooth(values, lengths, GRID, 1, lead)
    monkeypatch.setattr(Grid, "has_one_fixed_trend", False)
    looped = smooth(values, lengths, GRID, 1, lead)
    for name in ("level", "trend", "near_error", "far_error"):
        np.testing.assert_allclose(getattr(paired, name), getattr(looped, name), atol=1e-5)
