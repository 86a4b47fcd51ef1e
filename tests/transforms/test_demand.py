"""Sales that were lost, and items that begin, end and succeed each other."""

import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesPredictor
from tests.samples import CHEAP, fit, table

AVERAGE = {"Average": {}}


def censored(kind, items=30, length=150, mean=20):
    """About a fifth of the steps run out of stock, mostly those of high demand."""
    random = np.random.default_rng(0)
    demand = random.negative_binomial(8, 8 / (8 + mean), (items, length))
    stock = np.rint(np.quantile(demand, 0.86) * random.uniform(0.7, 1.2, demand.shape))
    sales = np.minimum(demand, stock)
    column = {"flags": demand <= stock, "shares": sales / np.maximum(demand, 1) + (demand == 0)}
    return table(dict(enumerate(sales))).assign(in_stock=column[kind].ravel()), demand


@pytest.mark.parametrize("kind", ["flags", "shares"])
def test_the_forecast_is_of_demand_and_not_of_sales(kind, tmp_path):
    data, demand = censored(kind)
    assert 0.15 < (data["in_stock"] < 1).mean() < 0.25
    fit(data, None, settings={"availability": "in_stock", "path": tmp_path})
    fitted = TimeSeriesPredictor.load(tmp_path)
    assert fitted.predict(data)["mean"].mean() == pytest.approx(demand.mean(), rel=0.03)
    assert data["target"].mean() < 0.94 * demand.mean()
    found = fitted.diagnose(data).query("kind == 'lost_sales'")
    lost = found["detail"].str.extract(r"about (\d+) units")[0].astype(int).sum()
    assert lost == pytest.approx(demand.sum() - data["target"].sum(), rel=0.25)


def test_validation_does_not_reward_a_forecast_of_an_empty_shelf():
    data = table({"a": [10, 12] * 30 + [0] * 8}).assign(in_stock=[1] * 60 + [0] * 8)
    models, one = {"Zero": {}, **AVERAGE}, {"num_val_windows": 1, "enable_ensemble": False}
    assert fit(data, models, 10, {"clean": False}, **one).model_best == "Zero"
    fitted = fit(data, models, 10, {"availability": "in_stock"}, **one)
    np.testing.assert_allclose(fitted.predict()["mean"], 11, atol=0.1)


def test_an_availability_above_one_names_its_series():
    data = table({"a": range(30)}).assign(in_stock=80)
    with pytest.raises(DataError, match='series "a" has 80'):
        fit(data, AVERAGE, settings={"availability": "in_stock"})


def steady():
    random = np.random.default_rng(0)
    return table({"old": random.poisson(100, 70), "other": random.poisson(30, 70)})  # to 12 March


def test_a_successor_takes_over_a_share_when_its_predecessor_ends(tmp_path):
    lifecycle = pd.DataFrame(
        [
            {"item_id": "old", "end": "2023-03-15"},
            {"item_id": "new", "launch": "2023-03-16", "predecessor": "old", "share": 0.5},
        ]
    )
    fit(steady(), CHEAP, settings={"lifecycle": lifecycle, "path": tmp_path})
    fitted = TimeSeriesPredictor.load(tmp_path)
    for table_ in (fitted.predict()["mean"], fitted.sample_paths().mean(axis=1)):
        np.testing.assert_allclose(table_["old"], [100] * 3 + [0] * 4, rtol=0.12)
        np.testing.assert_allclose(table_["new"], [0] * 3 + [50] * 4, rtol=0.12)
    assert fitted.predict(lifecycle=lifecycle[:0])["mean"]["old"].min() > 80


def test_zeros_before_a_launch_are_no_demand():
    data = table({"a": [0] * 50 + [10, 12] * 10})
    lifecycle = pd.DataFrame({"item_id": ["a"], "launch": [data["timestamp"][50]]})
    fitted = fit(data, AVERAGE, settings={"clean": False})
    assert fitted.predict()["mean"].max() < 4
    np.testing.assert_allclose(fitted.predict(lifecycle=lifecycle)["mean"], 11)


def test_a_launch_ramps_up_as_earlier_ones_did():
    random, ramp = np.random.default_rng(0), np.minimum(np.arange(1, 200) * 10, 60)
    series = {k: np.r_[np.zeros(5 * k), random.poisson(ramp[: 100 - 5 * k])] for k in range(12)}
    data = table(series)
    launch = pd.DataFrame(
        {"item_id": [99], "launch": data["timestamp"].max() + pd.Timedelta(days=3)}
    )
    forecast = fit(data, CHEAP, 8).predict(lifecycle=launch)["mean"][99]
    np.testing.assert_allclose(forecast, [0, 0, 10, 20, 30, 40, 50, 60], rtol=0.25)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"launch": "2023-05-01", "end": "2023-04-01"}, '"a".* end before its launch'),
        ({"launch": "soon"}, 'launch of "a" is not a date'),
        ({"predecessor": "a"}, "its own predecessor"),
        ({"predecessor": "gone"}, 'predecessor "gone" of "a"'),
        ({"predecessor": "old", "share": -1}, '"a".* not a positive number'),
    ],
)
def test_a_faulty_lifecycle_names_the_item(rows, message):
    with pytest.raises(DataError, match=message):
        fit(steady(), AVERAGE).predict(lifecycle=pd.DataFrame([{"item_id": "a", **rows}]))
