"""The commands read and write the tables of SQLite and of PostgreSQL."""

import re
import shlex
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy as sa

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.automl import presets
from forecastle.cli.main import main
from forecastle.cli.output import write_table
from forecastle.places import place_of
from tests.databases import PASSWORD, connect
from tests.samples import ROOT, seasonal, shop

QUICK = "--horizon 7 --preset quick.toml"
SALES = seasonal(3, 77).rename(index={"s0": "007"}).reset_index()


@pytest.fixture
def run(database, tmp_path, monkeypatch, capsys, caplog):
    """Run a command in which DB stands for the database. Return its exit code and its output."""
    monkeypatch.chdir(tmp_path)
    Path("quick.toml").write_text("[hyperparameters]\nSeasonalNaive = {}\n")
    SALES.to_csv("sales.csv", index=False)
    put(
        database,
        "sales",
        SALES.sample(frac=1, random_state=0),
        timestamp=sa.Date,
        target=sa.Numeric,
    )

    def run(line):
        words = [word.replace("DB", database) for word in shlex.split(line)]
        monkeypatch.setattr(sys, "argv", ["forecastle", *words])
        with pytest.raises(SystemExit) as stopped:
            main()
        output, errors = capsys.readouterr()
        assert not any(
            part in f"{stopped.value}{output}{errors}{caplog.text}" for part in ("s3cr", "t/word")
        )
        return stopped.value.code, output

    return run


def put(database, name, rows, **types):
    with connect(database) as connection:
        rows.to_sql(name, connection, index=False, dtype=types)


def get(database, name):
    with connect(database) as connection:
        return pd.read_sql_table(name, connection)


def test_a_table_gives_the_forecast_of_a_file_and_a_second_run_doubles_nothing(run, database):
    run(f"forecast sales.csv {QUICK} -o expected.parquet")
    for source in ("DB?table=sales", "DB --table sales"):
        assert run(f"forecast {source} {QUICK} -o DB?table=forecasts")[0] == 0
        written = get(database, "forecasts").sort_values(
            ["item_id", "timestamp"], ignore_index=True
        )
        pd.testing.assert_frame_equal(
            written, pd.read_parquet("expected.parquet"), check_column_type=False
        )


def test_a_query_is_taken_as_it_is_written_or_decoded(run, database):
    query = "SELECT item_id, timestamp, target + 1 AS y FROM sales"
    query += " WHERE item_id LIKE '%0%' AND ':a&b@c' <> ''"
    frame = TimeSeriesDataFrame(f"{database}?query={query}")
    assert frame.item_ids.tolist() == ["007"]
    assert frame["y"].tolist() == pytest.approx((SALES["target"][:77] + 1).tolist())
    assert len(TimeSeriesDataFrame(f"{database}?query=SELECT+*%20FROM+sales")) == len(SALES)


def test_every_other_input_may_be_a_table_and_no_save_holds_the_password(run, database):
    ids = SALES["item_id"].unique()
    put(database, "items", pd.DataFrame({"item_id": ids, "area": list("aab"), "on_hand": 0}))
    put(database, "lives", pd.DataFrame({"item_id": ["s2"], "end": ["2023-03-21"]}))
    put(database, "own", SALES.rename(columns={"target": "mean"}))
    beside = "--static DB?table=items --hierarchy area --lifecycle DB?table=lives"
    assert run(f"fit DB?table=sales {QUICK} {beside} -o model")[0] == 0
    assert run("predict model --lifecycle DB?table=lives --log DB -o DB?table=out")[0] == 0
    out = get(database, "out").set_index("item_id")["mean"]
    assert (len(out["area=a"]), out["s2"].iloc[-1]) == (7, 0)
    assert run("leaderboard model DB?table=sales --static DB?table=items")[0] == 0
    assert (
        "own" in run(f"backtest DB?table=sales {QUICK} --compare DB?table=own -o DB?table=past")[1]
    )
    terms = "--lead-time 1 --service-level 0.9"
    assert (
        run(
            f"plan sales.csv {QUICK} --stock 'DB?query=SELECT item_id, on_hand FROM items' {terms}"
        )[0]
        == 0
    )
    assert not any(b"s3cr" in path.read_bytes() for path in Path().rglob("*") if path.is_file())


def test_names_of_tables_and_columns_stay_text(run, database):
    name, column = 'x"; DROP TABLE sales; --', 'a %(b)s :c"); --'
    rows = pd.DataFrame({"item_id": ["total", 7], column: ["=1", None], 0.1: [1.5, 2]})
    for _ in range(2):
        write_table(rows, place_of(f"{database}?table={name}"))
    assert get(database, name).to_dict("list") == {
        "item_id": ["total", "7"],
        column: ["=1", None],
        "0.1": [1.5, 2],
    }
    assert run(f"forecast 'DB?table=sales; DROP TABLE sales' {QUICK}")[0].startswith("Error")
    assert len(get(database, "sales")) == len(SALES)


def test_a_write_is_one_transaction_and_writers_take_turns(database):
    place = place_of(f"{database}?table=out")
    hours = pd.date_range("2023-10-29", periods=5, freq="h", tz="Europe/Berlin")  # 02:00 is twice
    rows = pd.DataFrame({"timestamp": hours, "mean": range(5)})
    with ThreadPoolExecutor(4) as writers:
        list(writers.map(write_table, [rows] * 8, [place] * 8))
    with connect(database) as connection:
        connection.exec_driver_sql("CREATE UNIQUE INDEX once ON out (mean)")
    with pytest.raises(DataError, match=r"(?i)unique"):
        write_table(rows.assign(mean=9), place)
    written = get(database, "out")
    assert pd.to_datetime(written["timestamp"], utc=True).tolist() == hours.tolist()
    assert written["mean"].tolist() == list(range(5))


def test_mistakes_are_named_and_change_nothing(run, database):
    for line, message in [
        (f"forecast DB {QUICK}", "?table=NAME"),
        (f"forecast DB?table=absent {QUICK}", "absent"),
        (f"forecast 'DB?query=SELECT * FROM sales WHERE 1 = 0' {QUICK}", "no rows"),
        (f"forecast DB?table=sales {QUICK} -o DB?table=sales", "overwrite"),
        (f"forecast sales.csv {QUICK} -o DB?table=sales", 'no column "mean"'),
        (f"forecast sales.csv {QUICK} -o 'DB?query=SELECT 1'", "Name a table"),
        (f"forecast DB-other?table=sales {QUICK}", "-other"),
    ]:
        assert message in run(line)[0]
    assert run("forecast sales.csv --horizon DB")[0] == 2
    assert len(get(database, "sales")) == len(SALES)
    assert not list(Path().glob("*-other"))


def test_a_wrong_password_is_not_shown(postgres):
    url = postgres.replace(PASSWORD, "wr0ng@pass").replace("postgresql:", "postgres:")
    with pytest.raises(DataError, match="authentication failed") as error:
        TimeSeriesDataFrame(f"{url}/postgres?table=sales")
    assert "wr0ng" not in str(error.value)
    assert error.value.__cause__ is error.value.__context__ is None


def test_the_manual_goes_from_a_table_to_a_monitored_nightly_job(run, database, monkeypatch):
    def commands(block):
        lines = block.replace("$SHOP", "DB").splitlines()
        return [run(line.removeprefix("forecastle "))[0] for line in lines]

    def sales_until(last, factor=1):
        with connect(database) as connection:
            connection.exec_driver_sql("DROP TABLE sales")
        sold = rows.assign(units=rows["units"].mask(rows["day"] > days[72], factor * rows["units"]))
        put(database, "sales", sold[rows["day"] <= days[last]], day=sa.Date)

    page = (ROOT / "docs" / "monitoring.md").read_text()
    once, nightly, alarm, plan = re.findall(r"^```sh\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    load = presets.load_preset  # The default's models are tested elsewhere.
    monkeypatch.setattr(presets, "load_preset", lambda _: load("quick.toml"))
    names = {"item_id": "sku", "timestamp": "day", "target": "units", "price": "price"}
    rows = shop(3, 98).reset_index()[list(names)].rename(columns=names)
    days = rows["day"].unique()
    put(database, "prices", rows.drop(columns="units"), day=sa.Date)
    sales_until(70)
    assert commands(once) == [0, 0]
    for last in (71, 72, 72):
        sales_until(last)
        assert commands(nightly) == [0, 0, 0]
    assert set(get(database, "forecasts")["origin"]) == {days[72]}
    assert len(get(database, "forecasts")) == 21
    assert commands(plan) == [0]
    sales_until(79, factor=3)
    assert commands(nightly) == [0, 0, 3]
    assert commands(alarm) == [3, 0]
    assert set(pd.read_csv("by_item.csv")["label"]) == {"forecast", "plan", "naive"}
    assert len(TimeSeriesPredictor.load("predictor").history()) == 3 * 73


def test_days_in_a_zone_are_read_in_the_zone_of_the_session(postgres, monkeypatch):
    days = pd.date_range("2024-03-20", periods=20, tz="Europe/Berlin")  # The clocks change.
    put(f"{postgres}/postgres", "zoned", pd.DataFrame({"timestamp": days, "target": 1.0}))
    monkeypatch.setenv("PGTZ", "Europe/Berlin")
    frame = TimeSeriesDataFrame(f"{postgres}/postgres?table=zoned")
    assert (frame.freq, frame.index.levels[1].tolist()) == ("D", days.tolist())
