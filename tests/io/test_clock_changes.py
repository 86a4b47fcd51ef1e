"""Files with UTC offsets continue a stored history across a change of the clocks."""

import contextlib
import sqlite3

import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor


def rows_around(change, freq):
    """Return 60 rows, of which the one at position 42 is the first after the clocks change."""
    first = pd.Timestamp(change, tz="UTC").tz_convert("Europe/Berlin")
    times = pd.date_range(end=first, periods=43, freq=freq)
    times = pd.date_range(times[0], periods=60, freq=freq)
    return pd.DataFrame({"item_id": "a", "timestamp": times, "target": np.arange(60.0), "price": 1})


def fitted(data):
    predictor = TimeSeriesPredictor(
        prediction_length=4, known_covariates_names=["price"], verbosity=0
    )
    return predictor.fit(data, hyperparameters={"Naive": {}})


@pytest.mark.parametrize(
    ("change", "freq", "history", "form"),
    [
        ("2024-03-31 22:00", "D", "named zone", "csv"),
        ("2024-03-31 22:00", "D", "one offset", "csv"),
        ("2024-10-27 23:00", "D", "one offset", "sql"),
        ("2024-10-27 23:00", "W-MON", "one offset", "csv"),
        ("2024-03-31 01:00", "h", "one offset", "sql"),
        ("2024-10-27 01:00", "h", "named zone", "csv"),
    ],
)
def test_each_night_continues_the_history(tmp_path, change, freq, history, form):
    def source(table):
        if form == "csv":
            table.to_csv(tmp_path / "rows.csv", index=False)
            return tmp_path / "rows.csv"
        with contextlib.closing(sqlite3.connect(tmp_path / "rows.db")) as connection:
            table = table.astype({"timestamp": str})
            table.to_sql("t", connection, if_exists="replace", index=False)
        return f"sqlite:///{tmp_path}/rows.db?table=t"

    rows = rows_around(change, freq)
    predictor = fitted(rows[:40] if history == "named zone" else source(rows[:40]))
    for start, stop in ((39, 41), (41, 43), (43, 46)):  # before, across and after the change
        predictor.update(source(rows[start:stop]))
        future = rows[stop : stop + 4].drop(columns="target")
        assert predictor.predict(None, source(future))["mean"].iloc[0] == stop - 1
    assert predictor.history()["target"].tolist() == list(range(46))
    # A few latest rows are still forecast with the stored ones before them.
    latest = predictor.fit_result.validator.panel(source(rows[45:48]))
    assert predictor.fit_result.stored.before(latest).lengths.tolist() == [48]


def test_a_history_with_both_offsets_is_continued_by_rows_with_one(tmp_path):
    rows = rows_around("2024-03-31 22:00", "D")
    rows[:50].to_csv(tmp_path / "old.csv", index=False)
    predictor = fitted(tmp_path / "old.csv").update(rows[50:52])
    assert predictor.predict(None, rows[52:].drop(columns="target"))["mean"].iloc[0] == 51


def test_order_lines_that_are_dated_by_the_day_stay_on_their_days(tmp_path):
    def lines(part):
        pd.concat([part, part.assign(target=1)]).to_csv(tmp_path / "lines.csv", index=False)
        return TimeSeriesDataFrame.from_transactions(tmp_path / "lines.csv", freq="D")

    rows = rows_around("2024-03-31 22:00", "D").drop(columns="price")
    predictor = TimeSeriesPredictor(verbosity=0).fit(
        lines(rows[:40]), hyperparameters={"Naive": {}}
    )
    predictor.update(lines(rows[40:44])).update(lines(rows[44:48]))
    assert predictor.history()["target"].tolist() == list(range(1, 49))


def test_hours_without_a_zone_are_refused_and_other_zones_count_by_their_instants():
    hours, days = rows_around("2024-10-27 01:00", "h"), rows_around("2024-10-27 23:00", "D")
    with pytest.raises(DataError, match="time zone"):
        fitted(hours[:50]).update(hours[50:].set_index("timestamp").tz_localize(None))
    future = days[40:].drop(columns="target").set_index("timestamp").tz_convert("UTC")
    assert len(fitted(days[:40]).predict(None, future)) == 4
