"""A user's column may have a name that Forecastle gives to a column of its own."""

import pytest

from forecastle import DataError, TimeSeriesPredictor
from tests.samples import seasonal

DATA = seasonal(2, 30).eval("twice = 2 * target")
NAIVE = {"hyperparameters": {"Naive": {}}}


@pytest.mark.parametrize("name", ["target values", "target_name"])
def test_a_name_that_several_targets_need_is_refused(name):
    predictor = TimeSeriesPredictor(target=["target", "twice"], verbosity=0).fit(DATA, **NAIVE)
    for call in (predictor.predict, predictor.update, predictor.fit):
        with pytest.raises(DataError, match=f'"{name}". Rename'):
            call(DATA.assign(**{name: 1.0}))


def test_a_column_that_is_named_like_a_count_of_holidays_is_kept():
    data = DATA.assign(holiday_US=7.0)
    predictor = TimeSeriesPredictor(holidays="US", verbosity=0).fit(data, **NAIVE)
    assert predictor.history()["holiday_US"].tolist() == [7] * len(data)
