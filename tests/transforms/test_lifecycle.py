"""What a successor inherits, and when an item's forecasts and paths are zero."""

import numpy as np
import pandas as pd
import pytest

from tests.samples import fit, table

NAIVE = {"Naive": {}}
START = "2024-01-01"  # Sixty days end on 29 February.


def until(day, level):
    """Sell at a level up to this day of the history, and nothing afterwards."""
    return level * (np.arange(60) < day)


def predicted(series, *rows):
    predictor = fit(table(series, START), {"Average": {}}, 3)
    return predictor.predict(lifecycle=pd.DataFrame(rows))["mean"]


def test_a_chain_of_successors_passes_on_no_zeros():
    means = predicted(
        {"first": until(20, 40), "second": until(40, 40) - until(25, 40)},
        {"item_id": "first", "end": "2024-01-20"},
        {"item_id": "second", "launch": "2024-01-26", "end": "2024-02-09", "predecessor": "first"},
        {"item_id": "third", "launch": "2024-03-01", "predecessor": "second"},
    )
    np.testing.assert_allclose(means["third"], 40)


@pytest.mark.parametrize("early", [until(30, 10), np.full(30, 10)], ids=["zeros", "no rows"])
def test_a_predecessor_that_ended_earlier_keeps_its_share(early):
    means = predicted(
        {"early": early, "late": until(60, 30)},
        {"item_id": "early", "end": "2024-01-30"},
        {"item_id": "both", "predecessor": "early", "share": 0.5},
        {"item_id": "both", "predecessor": "late"},
    )
    np.testing.assert_allclose(means["both"], 35)


def test_a_successor_that_is_listed_with_zeros_has_only_the_inherited_history():
    means = predicted(
        {"old": until(30, 20), "new": np.zeros(60)},
        {"item_id": "old", "end": "2024-01-30"},
        {"item_id": "new", "predecessor": "old"},
    )
    np.testing.assert_allclose(means["new"], 20)


@pytest.mark.parametrize("series", [{}, {"new": np.zeros(60)}], ids=["no rows", "zeros"])
def test_recent_launches_without_a_sale_are_forecast(series):
    means = predicted(
        {"a": until(60, 8), **series},
        {"item_id": "new", "launch": "2024-02-28"},
        {"item_id": "newer", "launch": "2024-02-27"},
    )
    assert np.isfinite(means[["new", "newer"]]).all()


def test_a_launch_on_a_weekend_waits_for_the_next_business_day():
    predictor = fit(table({"a": np.full(58, 8)}, START, "B"), NAIVE, 4)  # up to Wednesday 20 March
    lifecycle = pd.DataFrame([{"item_id": "b", "launch": "2024-03-23", "predecessor": "a"}])
    assert predictor.predict(lifecycle=lifecycle).loc["b", "mean"].tolist() == [0, 0, 8, 8]


def test_the_dates_of_a_lifecycle_may_have_different_offsets():
    means = predicted(
        {"a": until(60, 8), "b": until(60, 8)},
        {"item_id": "a", "end": "2024-03-01 00:00+01:00"},
        {"item_id": "b", "end": "2024-04-01 00:00+02:00"},
    )
    assert means.tolist() == [8, 0, 0, 8, 8, 8]


@pytest.mark.parametrize("trend", [-2, 0, 2])
def test_paths_and_totals_are_zero_outside_a_life_despite_a_floor_or_a_trend(trend):
    values = 300 + trend * np.arange(60) + np.random.default_rng(0).uniform(size=60)
    rows = [
        {"item_id": "old", "end": "2024-03-02"},
        {"item_id": "new", "launch": "2024-03-03", "predecessor": "old"},
    ]
    settings = {"bounds": (50, None), "lifecycle": pd.DataFrame(rows)}
    predictor = fit(table({"old": values}, START), NAIVE, 4, settings)
    paths = predictor.sample_paths().to_numpy()
    assert (paths[2:6] == 0).all()
    assert (paths[[0, 1, 6, 7]] > 100).all()
    assert (predictor.predict_total(steps=2).loc["new"] == 0).all(axis=None)


@pytest.mark.parametrize(("sign", "bounds"), [(1, (None, 50.5)), (-1, (-50.5, None))])
def test_paths_of_a_meter_that_has_passed_a_bound_stay_inside_it(sign, bounds):
    values = sign * np.random.default_rng(0).uniform(1, 2, 60).cumsum()
    paths = fit(table({"a": values}), NAIVE, 3, {"bounds": bounds}).sample_paths()
    assert np.abs(paths.to_numpy()).max() <= 50.5


def test_files_are_forecast_with_ends(tmp_path):
    data = table({"a": until(60, 8), "b": until(60, 3)}, START)
    data.to_parquet(tmp_path / "in", partition_cols=["item_id"])
    ends = pd.DataFrame([{"item_id": "b", "end": "2024-03-01"}])
    fit(data, NAIVE, 2, {"lifecycle": ends}).predict_partitioned(tmp_path / "in", tmp_path / "out")
    assert pd.read_parquet(tmp_path / "out")["mean"].tolist() == [8, 8, 3, 0]
