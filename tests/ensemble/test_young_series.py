"""The default gives a young item its panel's season, however its launch is stored."""

import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesPredictor
from tests.samples import fit, table

MEMBERS = {"PriorNet": {}, "PanelTheta": {}, "SeasonalNaive": {}}
TRAINING_STEPS, HORIZON, AGE = 46, 4, 8
# Sales more than double in November and December, which the young item has not seen.
YEAR = [1, 0.7, 0.9, 1.3, 1.5, 1.2, 0.8, 0.6, 0.9, 1, 2.2, 2.6]
SEASON = np.resize(YEAR, TRAINING_STEPS + HORIZON)


def sales(before_launch="absent"):
    random = np.random.default_rng(1)
    sizes = {f"old{k}": random.uniform(30, 300) for k in range(10)} | {"young": 60}
    noise = random.normal(1, 0.05, (len(sizes), TRAINING_STEPS))
    series = dict(zip(sizes, np.outer([*sizes.values()], SEASON[:-HORIZON]) * noise, strict=True))
    series["young"][:-AGE] = 0 if before_launch == "zeros" else np.nan
    rows = table(series, "2019-01-01", "MS")
    return rows.dropna() if before_launch == "absent" else rows


@pytest.mark.parametrize("before_launch", ["absent", "blanks", "zeros"])
def test_a_young_item_gets_a_peak_that_it_has_not_seen(before_launch):
    forecast = fit(sales(before_launch), None, HORIZON).predict()
    np.testing.assert_allclose(forecast.loc["young"]["mean"], 60 * SEASON[-HORIZON:], rtol=0.25)


@pytest.mark.parametrize("name", ["WeightedEnsemble", "WeightedEnsemble_FULL"])
def test_only_young_items_are_left_to_one_model_after_saving_too(tmp_path, name):
    predictor = fit(sales(), MEMBERS, HORIZON)
    predictor.refit_full()
    predictor.save(tmp_path)
    loaded = TimeSeriesPredictor.load(tmp_path)
    alone = loaded.predict(model=name.replace("WeightedEnsemble", "PriorNet"))
    blended = loaded.predict(model=name)
    np.testing.assert_allclose(blended.loc["young"], alone.loc["young"], rtol=1e-4)
    assert not np.allclose(blended.loc["old0"], alone.loc["old0"], rtol=1e-3)


def test_a_panel_of_young_items_keeps_its_ensemble():
    rows = sales()
    predictor = fit(rows[rows["timestamp"] >= "2022-01-01"], MEMBERS, 2)
    blended, alone = (predictor.predict(model=name) for name in ("WeightedEnsemble", "PriorNet"))
    assert not np.allclose(blended.loc["young"], alone.loc["young"], rtol=1e-3)


def test_zeros_before_a_launch_are_reported():
    rows = sales("zeros")
    found = TimeSeriesPredictor(prediction_length=HORIZON).diagnose(rows)
    launches = found[found["kind"] == "launch"]
    assert launches["item_id"].tolist() == ["young"]
    assert launches["timestamp"].tolist() == [pd.Timestamp("2022-03-01")]


@pytest.mark.parametrize(
    "values",
    [
        np.resize([0, 0, 0, 0, 0, 0, 9, 12, 8, 7, 0, 0], 40),  # it sells in summer only
        np.append(np.zeros(60), [4, 0, 3]),  # it may be a rare event
        np.append(np.zeros(2), np.arange(20, 50)),
    ],
)
def test_other_zeros_at_the_start_are_kept(values):
    found = TimeSeriesPredictor(prediction_length=2).diagnose(table({"a": values}, freq="MS"))
    assert "launch" not in found["kind"].tolist()
