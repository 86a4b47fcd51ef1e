"""Dating the same periods by their start or by their end changes no result."""

import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesDataFrame, planning
from forecastle.planning.xlsx import read_book
from tests.samples import fit, table

NAIVE = {"Naive": {}}
STOCK = pd.DataFrame({"item_id": ["a"], "on_hand": [0]})


def results(freq, start, steps_in_year, seed, path):
    """Run every feature on a history that ends with 2023, and return the numbers by name."""
    random = np.random.default_rng(seed)
    count = len(pd.date_range(start, "2023-12-31", freq=freq))
    season = 1 + 0.4 * np.sin(2 * np.pi * np.arange(count) / steps_in_year)
    series = {item: random.poisson(size * season) for item, size in (("a", 200), ("b", 60))}
    series["shut"] = random.poisson(80 * (season > 0.8))
    data = table(series, start, freq)
    days = random.integers(0, 4 * 365 // steps_in_year, 4)
    end, launch, due, edited = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    lifecycle = [
        {"item_id": "b", "end": end},
        {"item_id": "c", "launch": launch, "predecessor": "b"},
    ]
    predictor = fit(data, None, 9, {"holidays": "DE", "lifecycle": pd.DataFrame(lifecycle)})
    forecast, paths = predictor.predict(), predictor.sample_paths(num_samples=50)
    incoming = pd.DataFrame({"item_id": "a", "timestamp": [due, "2024-01-07"], "quantity": 300})
    edits = [{"month": "2024-01", "scale": 2}, {"item_id": "a", "timestamp": edited, "add": 50}]
    plan = planning.apply_overrides(forecast, pd.DataFrame(edits))
    planning.write_workbook(path, data, plan)
    sheets = read_book(path.read_bytes(), path.name).sheets
    return {
        "forecast": forecast,
        "paths": paths,
        "totals": predictor.predict_total(freq="MS" if steps_in_year > 12 else "QS"),
        "orders": planning.recommend_orders(paths, STOCK, incoming, lead_time=1, service_level=0.9),
        "plan": plan[["mean", "statistical"]],
        "months": pd.DataFrame(sheets["By month"]),
        "editable months": pd.DataFrame(sheets["Overrides"]),
    }


@pytest.mark.parametrize(
    ("by_start", "by_end", "start", "steps_in_year"),
    [("W-MON", "W-SUN", "2021-01-04", 52), ("MS", "ME", "2017-01", 12), ("QS", "QE", "2012", 4)],
)
def test_no_result_depends_on_how_periods_are_dated(
    by_start, by_end, start, steps_in_year, tmp_path
):
    first, second = (
        results(freq, start, steps_in_year, steps_in_year, tmp_path / f"{freq}.xlsx")
        for freq in (by_start, by_end)
    )
    for name, numbers in first.items():
        assert (
            numbers.fillna(0).to_numpy().tolist() == second[name].fillna(0).to_numpy().tolist()
        ), name


def test_rows_are_grouped_into_the_same_weeks_under_either_date():
    data = table({"a": np.arange(75)}, "2024-01-03")
    predictor = fit(data, NAIVE, 21)
    for grouped in (
        lambda freq: TimeSeriesDataFrame(data).convert_frequency(freq, "sum"),
        lambda freq: TimeSeriesDataFrame.from_transactions(data, freq),
        lambda freq: predictor.predict_total(freq=freq),
    ):
        mondays, sundays = grouped("W-MON"), grouped("W-SUN")
        np.testing.assert_array_equal(mondays, sundays)
        assert sundays.index[0][1] - mondays.index[0][1] == pd.Timedelta(days=6)


def delivered(paths, due, lead_time=0):
    incoming = pd.DataFrame({"item_id": "a", "timestamp": due, "quantity": 1})
    orders = planning.recommend_orders(
        paths, STOCK, incoming, lead_time=lead_time, service_level=0.9
    )
    return orders["incoming"].item()


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("freq", ["W-SUN", "QE", "SME", "BME"])
def test_a_delivery_serves_no_step_that_has_begun(freq, horizon):
    start = pd.date_range(end="2023-12-31", periods=30, freq=freq)[0]
    paths = fit(table({"a": np.arange(30) % 4}, start, freq), NAIVE, horizon).sample_paths()
    assert (delivered(paths, ["2024-01-01"]), delivered(paths, ["2024-01-02"])) == (1, 0)
    paths = planning.apply_overrides(paths, pd.DataFrame({"scale": [2]}))
    assert delivered(paths, ["2024-01-02"]) == 0


def test_deliveries_in_the_hour_that_autumn_repeats_are_told_apart():
    start = pd.Timestamp("2023-10-27 02:00", tz="Europe/Berlin")
    paths = fit(table({"a": np.arange(48) % 5}, start, "h"), NAIVE, 3).sample_paths()
    due = ["2023-10-29T02:00+02:00", "2023-10-29 02:00", "2023-10-29T02:00+01:00"]
    assert [delivered(paths, due, lead_time) for lead_time in (0, 1)] == [2, 3]


def test_an_override_finds_a_day_that_has_no_midnight():
    start = pd.Timestamp("2024-02-01 09:00", tz="America/Havana")
    forecast = fit(table({"a": np.full(36, 5)}, start), NAIVE, 4).predict()
    plan = planning.apply_overrides(forecast, pd.DataFrame([{"timestamp": "2024-03-10", "set": 9}]))
    assert plan["mean"].tolist() == [5, 5, 9, 5]


def test_a_week_is_edited_with_the_month_that_holds_most_of_it():
    forecast = fit(table({"a": np.full(20, 7)}, "2024-01-07", "W-SUN"), NAIVE, 3).predict()
    plan = planning.apply_overrides(forecast, pd.DataFrame([{"month": "2024-05", "scale": 0}]))
    assert plan["mean"].tolist() == [0, 0, 7]  # The second week is dated 2 June.
