"""A sample of the generated situations of ``benchmarks.situations``, forecast end to end."""

import pytest

from benchmarks.situations.__main__ import trial
from benchmarks.situations.kinds import KINDS

REAL = ["clean", "real_step", "yearly_peak", "rare_promotion", "intermittent", "short_season"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [0, 3], ids=["alone", "in a panel"])
def test_the_forecast_is_right(kind, seed):
    result = trial(kind, seed, presets="instant", num_val_windows=2)
    assert result["right"]
    assert kind not in REAL or not result["touched"]
