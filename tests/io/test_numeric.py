"""Text that looks like a number with a huge exponent, on which pandas alone would crash."""

import pandas as pd
import pytest

from forecastle import TimeSeriesDataFrame
from forecastle.io.numeric import numbers_or_nan
from tests.samples import fit, seasonal

HASH = "34e8657909714523b06e"


def test_a_hash_is_no_number_but_a_usual_exponent_is():
    numbers = numbers_or_nan([HASH, "1E-99999999999", "2e3", 4, None])
    assert numbers.fillna(0).tolist() == [0, 0, 2000, 4, 0]


def test_a_hash_in_a_numeric_covariate_is_named():
    data = seasonal(2).assign(price=1.5)
    predictor = fit(data, {"Naive": {}}, settings={"known_covariates_names": ["price"]})
    future = predictor.make_future_data_frame(data).assign(price=HASH)
    with pytest.raises(ValueError, match=HASH):
        predictor.predict(data, future)


def test_a_hash_may_mark_missing_values(tmp_path):
    days = pd.date_range("2024-01-01", periods=3)
    pd.DataFrame({"day": days, "target": [1, HASH, 3]}).to_csv(tmp_path / "a.csv", index=False)
    data = TimeSeriesDataFrame.from_path(tmp_path / "a.csv", na_values=[HASH])
    assert data["target"].isna().tolist() == [False, True, False]
