import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesDataFrame
from tests.samples import assert_sound, fit, table

RAMP = np.minimum(np.arange(1, 41) / 8, 1)


@pytest.fixture(scope="module")
def launches():
    """Products that ramp up over eight steps, to 10 or to 100 by their kind."""
    random = np.random.default_rng(0)
    series = {
        f"p{k}": RAMP * (100 if k % 2 else 10) * random.lognormal(0, 0.2) + random.random(40)
        for k in range(40)
    }
    static = pd.DataFrame(
        {"kind": ["small", "large"] * 20, "colour": random.choice(list("rgb"), 40)}, list(series)
    )
    data = TimeSeriesDataFrame(table(series), static)
    return fit(data, horizon=4), data


def test_a_new_item_follows_the_early_life_of_its_kind(launches):
    predictor, data = launches
    new = pd.DataFrame({"item_id": ["x", "y"], "kind": ["large", "small"], "colour": "r"})
    assert_sound(forecast := predictor.predict(data, new_items=new))
    assert forecast.attrs["cold_start"] == ["x", "y"]
    np.testing.assert_allclose(forecast.loc["x"]["0.5"], 100 * RAMP[:4], rtol=0.25)
    assert forecast.loc["y"]["0.9"].max() < 12
    assert (forecast.loc["x"]["0.9"] > 1.3 * forecast.loc["x"]["0.1"]).all()
    assert forecast.loc["x"].index.equals(forecast.loc["p0"].index)


@pytest.mark.parametrize(
    ("values", "expected"), [([np.nan] * 5, 100 * RAMP[:4]), (200 * RAMP[:2], 200 * RAMP[2:6])]
)
def test_an_empty_or_very_short_history(launches, values, expected):
    static = pd.DataFrame({"kind": ["large"], "colour": ["g"]}, ["x"])
    forecast = launches[0].predict(TimeSeriesDataFrame(table({"x": values}), static))
    assert forecast.attrs["cold_start"] == ["x"]
    np.testing.assert_allclose(forecast["0.5"], expected, rtol=0.35)


def test_a_single_neighbour_still_gives_an_interval():
    data = table({"a": np.random.default_rng(0).normal(100, 10, 60)})
    new = table({"x": [np.nan]}, start=data["timestamp"].max())
    forecast = fit(data).predict(pd.concat([data, new])).loc["x"]
    assert (forecast["0.9"] - forecast["0.1"]).between(12, 45).all()
