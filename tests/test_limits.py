"""A request that could not be served is refused before any work is done."""

import pytest

from forecastle import DataError, TimeSeriesPredictor
from tests.samples import fit, seasonal

DATA = seasonal(3)


@pytest.mark.parametrize(("windows", "samples"), [(1, 10**12), (50, 10**8)])
def test_a_backtest_with_too_many_paths_fits_nothing(windows, samples, monkeypatch):
    monkeypatch.delattr("forecastle.automl.trainer.train")
    predictor = TimeSeriesPredictor(prediction_length=7, verbosity=0)
    with pytest.raises(DataError, match="num_samples"):
        predictor.backtest(DATA, windows, step=1, num_samples=samples)


@pytest.mark.parametrize("is_fit", [False, True])
@pytest.mark.parametrize("length", [10**7, 10**11, 10**30])
def test_too_long_a_future_is_refused(is_fit, length):
    predictor = fit(DATA, {"Naive": {}}) if is_fit else TimeSeriesPredictor(verbosity=0)
    with pytest.raises(DataError, match="prediction_length"):
        predictor.make_future_data_frame(DATA, prediction_length=length)


def test_so_is_one_that_the_constructor_asked_for():
    with pytest.raises(DataError, match="prediction_length"):
        TimeSeriesPredictor(gap=10**10, verbosity=0).make_future_data_frame(DATA)
