"""What was issued is recorded and monitored, and an update can be undone."""

import contextlib
import os
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesPredictor
from forecastle.monitoring import ForecastLog
from tests.cli.test_commands import QUICK, run  # noqa: F401
from tests.samples import seasonal, shop

DATA = seasonal(3, 98)


def nights(first, last, factor=1):
    (factor * DATA.slice_by_timestep(first, last)).to_csv(name := f"from{first}.csv")
    return name


def recorded():
    return ForecastLog("model/forecasts.sqlite").forecasts()


@pytest.mark.parametrize(("weather_error", "code"), [(0, 0), (-6, 3)])
def test_a_forecast_that_was_issued_with_the_wrong_weather_sets_off_the_alarm(
    run, weather_error, code
):
    random, hours = np.random.default_rng(0), pd.date_range("2024-06-01", periods=24 * 31, freq="h")
    heat = 22 + random.normal(0, 4, 31).repeat(24) + random.normal(0, 1, len(hours))
    load = (
        800 + 100 * np.sin(hours.hour / 24 * 2 * np.pi) + 14 * heat + random.normal(0, 8, len(heat))
    )
    rows = pd.DataFrame({"timestamp": hours, "load": load, "heat": heat})
    rows[:-24].to_csv("past.csv", index=False)
    rows[-24:].to_csv("day.csv", index=False)
    weather = rows[-24:].drop(columns="load")
    weather.assign(heat=weather["heat"] + weather_error).to_csv("weather.csv", index=False)
    assert (
        run("fit past.csv --horizon 24 --target load --known heat --preset quick.toml -o model")[0]
        == 0
    )
    assert run("predict model --future weather.csv -o issued.csv")[0] == 0
    error = np.abs(pd.read_csv("issued.csv")["mean"] - load[-24:]).mean()

    for line in ("monitor model day.csv", "update model day.csv --fail-on-drift", "monitor model"):
        result, text = run(line)
        assert "On 24 values up to 2024-07-01 23:00:00, the issued forecasts" in text
        assert f"were off by {error:.4g}" in text
        assert (result, "the interval held 0%" in text) == (code, bool(code))

    # Without the record, only a forecast with the true weather can be scored, and it looks fine.
    assert run("rollback model")[0] == 0
    Path("model/forecasts.sqlite").unlink()
    result, text = run("update model day.csv --fail-on-drift")
    assert (result, "A new one was scored in its place" in text) == (0, True)


@pytest.mark.parametrize("is_recorded", [True, False])
def test_a_retried_update_ends_as_its_first_run_did(run, is_recorded):
    run(f"fit {nights(0, 70)} {QUICK} -o model")
    for file, code in ((nights(70, 77), 0), (nights(77, 84, 3), 3)):
        if is_recorded:
            run("predict model")
        first, *retries = (run(f"update model {file} --fail-on-drift") for _ in range(3))
        assert first[0] == code
        assert [(each[0], each[1].endswith(first[1])) for each in retries] == [(code, True)] * 2


def test_a_night_without_rows_changes_nothing(run):
    run(f"fit {nights(0, 70)} {QUICK} -o model")
    saved, none = {f: f.read_bytes() for f in Path("model").glob("*.json")}, DATA.reset_index()[:0]
    none.to_csv("none.csv", index=False)
    none.to_parquet("none.parquet")
    none.to_excel("none.xlsx", index=False)
    with contextlib.closing(sqlite3.connect("shop.db")) as connection:
        none.to_sql("sales", connection, index=False)
    query = "sqlite:///shop.db?query=SELECT+*+FROM+sales"
    for source in ("none.csv", "none.parquet", "none.xlsx", query):
        result = run(f"update model {source} --fail-on-drift")
        assert result == (0, "There are no new rows, so nothing was changed.\n")
    assert {file: file.read_bytes() for file in saved} == saved != {}
    for failed_export in ("", "The export failed, so try again\n"):
        Path("failed.csv").write_text(failed_export)
        assert run("update model failed.csv")[0] not in (0, 3)


@pytest.mark.parametrize("flags", ["", "--quantile 0.025", "--target target --target twice"])
def test_a_forecast_with_the_names_of_nixtla_is_recorded(run, flags):
    DATA.rename(index={"s0": "007", "s1": "1", "s2": "2"}).eval("twice = 2 * target").to_csv(
        "a.csv"
    )
    run(f"fit a.csv {QUICK} --gap 1 {flags} -o model")
    run("predict model --nixtla --with-origin -o theirs.csv")
    assert run("record model theirs.csv --label again")[0] == 0
    rows = recorded().drop(columns="recorded_at").set_index("label")
    pd.testing.assert_frame_equal(
        *(rows.loc[k].reset_index(drop=True) for k in rows.index.unique())
    )


@pytest.mark.parametrize("name", ["origin", "version", "unique_id"])
def test_a_part_of_an_id_may_have_the_name_of_one_of_our_columns(run, name):
    rows = DATA.reset_index().rename(columns={"item_id": name}).assign(to="JFK")
    rows.to_csv("flights.csv", index=False)
    run(f"fit flights.csv {QUICK} --id {name} --id to -o model")
    run("predict model --nixtla --with-origin -o issued.csv")
    issued = pd.read_csv("issued.csv")
    assert set(issued[f"{name}_"]) == {"s0", "s1", "s2"}
    assert set(recorded()["version"]) == set(issued["version"])


def test_monitor_judges_the_latest_horizon_against_a_backtest_without_it(run):
    run(f"fit {nights(0, 70)} {QUICK} -o model")
    assert run("monitor model") == (
        0,
        "No issued forecast has an actual value yet.\n",
    )
    for first in (70, 77, 84):
        run("predict model")
        run(f"update model {nights(first, first + 7)}")
    assert run("monitor model")[0] == 0
    assert "scored in its place" in run(f"monitor model {nights(91, 98)}")[1]
    for mistyped in ("--label forcast", "--log forecast.sqlite"):
        assert "has no forecast with the label" in run(f"monitor model {mistyped}")[0]
    run("predict model --quantile 0.5")  # so that only the error can set off the alarm
    run(f"update model {nights(91, 98, 3)}")
    code, text = run("monitor model --by origin --metric MAE -o scores.csv")
    assert (code, "error has drifted" in text, "interval held" in text) == (3, True, False)
    scores = pd.read_csv("scores.csv").query("label == 'forecast'")
    assert (scores["MAE"] > 50).tolist() == [False, False, False, True]


def test_only_what_is_issued_from_the_stored_history_is_recorded(run):
    run(f"fit {nights(0, 70)} {QUICK} -o model")
    for line in ("from0.csv", "--total 7", "--no-record"):
        assert run(f"predict model {line}")[0] == 0
    assert not Path("model/forecasts.sqlite").exists()
    assert run("predict model") == run("predict model")
    assert len(recorded()) == 21
    run(f"predict model {nights(1, 77)} --record --label trial")
    assert recorded()["label"].unique().tolist() == ["forecast", "trial"]


def test_a_plan_that_went_through_a_file_is_scored_beside_the_forecast(run):
    run(f"fit {nights(0, 70)} {QUICK} --gap 2 -o model")
    run("predict model --with-origin -o issued.csv")
    issued = pd.read_csv("issued.csv")
    assert set(issued["origin"]) == {"2023-03-12"}
    assert issued["version"].str.startswith("v").all()  # so that it is never read as a number
    assert set(issued["version"]) == set(recorded()["version"])
    issued[["item_id", "timestamp", "origin"]].assign(mean=0).to_csv("plan.csv", index=False)
    assert run("record model plan.csv --label plan")[0] == 0
    run(f"update model {nights(70, 77)}")
    run("predict model")
    assert run("monitor model --by lag -o scores.csv")[0] == 0  # The alarm is not about the plan.
    scores = pd.read_csv("scores.csv")
    assert scores.query("label == 'plan'")[["lag", "WAPE"]].to_numpy().tolist() == [
        [lag, pytest.approx(1)] for lag in range(3, 8)
    ]
    assert "relative_change" not in run("monitor model")[1]
    run(f"update model {nights(77, 78)}")
    run("predict model")
    assert "relative_change" in run("monitor model --revisions")[1]


def test_a_read_only_folder_is_forecast_and_monitored(run, monkeypatch, caplog):
    run(f"fit {nights(0, 70)} {QUICK} -o model")
    run("predict model")
    run(f"update model {nights(70, 77)}")
    before, connect = len(recorded()), sqlite3.dbapi2.connect

    def read_only(path, **options):  # File modes do not stop root.
        mode = "ro" if "model" in Path(path).parts else "rwc"
        return connect(f"file:{path}?mode={mode}", **options | {"uri": True})

    monkeypatch.setattr(sqlite3.dbapi2, "connect", read_only)
    code, text = run("predict model")
    assert (code, len(text.splitlines()), len(recorded())) == (0, 22, before)
    assert "not recorded" in caplog.text
    assert "the issued forecasts were" in run("monitor model")[1]
    assert "readonly" in run("predict model --record")[0]
    monkeypatch.setenv("FORECASTLE_LOG", "elsewhere.sqlite")
    assert run("predict model")[0] == 0
    assert len(ForecastLog("elsewhere.sqlite").forecasts()) == 21


def test_rollback_undoes_the_last_update_even_if_it_ran_twice(run):
    def files():
        return set(os.listdir("model/data"))

    run(f"fit {nights(0, 70)} {QUICK} -o model")
    assert "no update to roll back" in run("rollback model")[0]
    run(f"update model {nights(70, 77)}")
    good, history = run("predict model"), TimeSeriesPredictor.load("model").history()
    for _ in range(2):
        run(f"update model {nights(77, 84, 3)}")
    TimeSeriesPredictor.load("model").save()
    assert run("predict model") != good
    both = files()
    assert run("rollback model")[0] == 0
    assert run("predict model") == good
    assert TimeSeriesPredictor.load("model").history().equals(history)
    assert files() < both
    assert "no update to roll back" in run("rollback model")[0]
    assert "not a saved predictor" in run("rollback nowhere")[0]
    assert not Path("nowhere").exists()


def test_the_previous_version_goes_with_a_new_fit_or_a_slim_save_and_is_checked(run):
    for replace in (
        lambda: run(f"fit {nights(0, 77)} {QUICK} -o model"),
        lambda: TimeSeriesPredictor.load("model").save(only_best=True),
    ):
        run(f"fit {nights(0, 70)} {QUICK} -o model")
        run(f"update model {nights(70, 77)}")
        replace()
        assert "no update to roll back" in run("rollback model")[0]
    run(f"fit {nights(0, 70)} {QUICK} -o model")
    old = list(Path("model/data").iterdir())
    run(f"update model {nights(70, 77)}")
    max(old, key=os.path.getsize).write_text("damaged")
    assert "damaged" in run("rollback model")[0]
    assert len(TimeSeriesPredictor.load("model").history()) == 3 * 77


def test_the_report_shows_the_track_record_once_there_is_one(run):
    run(f"fit {nights(0, 70)} {QUICK} -o model")
    assert run("predict model --report page.html")[0] == 0
    assert "Track record" not in Path("page.html").read_text()
    run(f"monitor model {nights(70, 77)} --report page.html -o scores.csv")
    error = pd.read_csv("scores.csv")["MAE"][0]
    assert f"<td>forecast</td><td>{error:.4f}</td>" in Path("page.html").read_text()
    run("update model from70.csv")
    run("predict model --report page.html")
    assert f"<td>forecast</td><td>{error:.4f}</td>" in Path("page.html").read_text()


def test_a_large_target_does_not_hide_the_drift_of_a_small_one(run):
    both = DATA.rename(columns={"target": "units"}).assign(revenue=1000 * DATA["target"])
    both.slice_by_timestep(None, 70).to_csv("old.csv")
    both.slice_by_timestep(70, 77).eval("units = 2 * units").to_csv("new.csv")
    run(f"fit old.csv {QUICK} --target units --target revenue -o model")
    run("predict model")
    code, text = run("update model new.csv --fail-on-drift")
    revenue, units = text.split("units: ")
    assert (code, "Warning" in revenue, "error has drifted" in units) == (3, False, True)


def test_stored_future_rows_are_forecast_and_recorded(run):
    rows = shop(3, 84)[["target", "price"]]
    rows.slice_by_timestep(None, 70).to_csv("old.csv")
    rows.assign(target=rows.slice_by_timestep(None, 77)["target"]).to_csv("new.csv")
    run(f"fit old.csv {QUICK} --known price -o model")
    assert "--future" in run("predict model")[0]
    run("update model new.csv")
    assert run("predict model") == run("predict model new.csv")
    assert len(recorded()) == 21
