"""What the libraries, the file system and a user's feeds really do."""

import errno
import stat
import threading
import tracemalloc
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from filelock import FileLock

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.cli.output import write_table
from forecastle.cli.server import Tools
from forecastle.resources import capped_threads
from tests.samples import fit, seasonal, shop, table

NAIVE = {"Naive": {}}


@pytest.mark.parametrize("freq", ["SMS", "SME", "BMS", "BME", "BQS", "BQE", "2W", "2MS", "B"])
@pytest.mark.parametrize("start", ["2024-06-01", "2024-03-20", "2024-08-31"])
def test_periods_are_those_of_pandas(freq, start):
    data = TimeSeriesDataFrame(table({"a": np.arange(400)}, start))
    ours = data.convert_frequency(freq, agg_numeric="sum").loc["a", "target"]
    assert ours.to_dict() == data.loc["a", "target"].resample(freq).sum().to_dict()


@pytest.mark.parametrize(
    "freq", [pd.offsets.BusinessHour(start="07:00"), pd.offsets.CDay(weekmask="Sat Sun")]
)
def test_hours_and_days_of_ones_own_are_not_taken_for_the_usual_ones(freq):
    with pytest.raises(ValueError, match="Leave freq out"):
        TimeSeriesPredictor(freq=freq)


def test_events_in_the_hour_that_autumn_repeats_all_count():
    stamps = pd.date_range("2023-11-01", "2023-11-09 23:50", freq="10min", tz="America/Chicago")
    days = TimeSeriesDataFrame.from_transactions(pd.DataFrame({"date": stamps, "y": 1}), "D")
    assert days["y"].tolist() == [144] * 4 + [150] + [144] * 4


@pytest.mark.parametrize(("freq", "last"), [("W-SAT", "2023-12-30"), ("W-MON", "2023-12-25")])
def test_a_week_counts_in_each_month_by_its_days(freq, last):
    weeks = pd.date_range(end=last, periods=60, freq=freq)
    predictor = fit(table({"a": np.full(60, 70)}, weeks[0], freq), NAIVE, 14)
    assert predictor.predict_total(freq="MS")["mean"].tolist() == pytest.approx([310, 290, 310])


def test_the_advice_for_irregular_rows_fits_their_spacing():
    seconds = np.random.default_rng(0).integers(15, 40, 200).cumsum()
    data = table({"a": seconds}).assign(timestamp=pd.to_datetime(seconds, unit="s"))
    with pytest.raises(DataError, match='convert_frequency="30s"'):
        fit(data, NAIVE)


@pytest.mark.parametrize(
    ("price", "word"), [(np.nan, "blank"), (0, "far"), (300, "far"), (4.4, None)]
)
def test_a_broken_plan_of_prices_is_named(price, word, caplog):
    data = shop(2)[["target", "price"]]
    predictor = fit(data, NAIVE, settings={"known_covariates_names": ["price"], "verbosity": 1})
    predictor.predict(data, predictor.make_future_data_frame().assign(price=[3] * 13 + [price]))
    said = [line for line in caplog.messages if '"price"' in line]
    assert [word in line and "s1" in line for line in said] == ([True] if word else [])


def peak_mib(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def test_one_long_series_does_not_pad_all_the_short_ones():
    random = np.random.default_rng(0)
    series = {k: random.normal(50, 5, 9000 if k == 0 else 20) for k in range(400)}
    predictor = TimeSeriesPredictor(verbosity=0, num_cpus=1)
    assert peak_mib(lambda: predictor.diagnose(table(series, freq="h"))) < 150


def test_a_hierarchy_takes_the_memory_of_its_aggregates_and_little_more():
    random, end = np.random.default_rng(0), pd.Timestamp("2024-01-01")
    rows = pd.concat(
        table({k: random.normal(50, 5, steps)}, end - pd.Timedelta(hours=steps), "h")
        for k, steps in enumerate([60_000, *[30] * 50])
    )
    data = TimeSeriesDataFrame(rows, pd.DataFrame({"item_id": range(51), "kind": [*"abc"] * 17}))
    plain, tree = fit(data, NAIVE, 1), fit(data, NAIVE, 1, {"hierarchy": ["kind"]})
    assert peak_mib(lambda: tree.predict(data)) < 2.5 * peak_mib(lambda: plain.predict(data))


def test_totals_and_paths_of_one_series_take_the_memory_of_their_results():
    levels = {"quantile_levels": np.arange(1, 100) / 100}
    predictor = fit(seasonal(1, 700), NAIVE, 300, levels)
    assert peak_mib(predictor.predict_total) < 100
    assert peak_mib(lambda: predictor.sample_paths(num_samples=10_000)) < 3 * 23


def test_a_level_with_too_many_names_is_refused_for_that(monkeypatch):
    for module in ("core.series_index", "io.features"):
        monkeypatch.setattr(f"forecastle.{module}.MAX_CATEGORIES", 3)
    with pytest.raises(DataError, match="over 3 names"):
        fit(shop(), NAIVE, settings={"hierarchy": ["kind"]})


def test_an_output_keeps_its_link_and_mode_and_its_header_stays_text(tmp_path):
    (real := tmp_path / "real.csv").touch(0o640)
    (link := tmp_path / "link.csv").symlink_to(real)
    write_table(pd.DataFrame({"@sum": [1]}), link)
    assert link.is_symlink()
    assert (real.read_text(), stat.S_IMODE(real.stat().st_mode)) == ("'@sum\n1\n", 0o640)


def test_an_id_cannot_forge_a_line_of_the_log(caplog):
    fit(
        table({"x\r\nDone\x1b[1A": range(30), "X\r\nDone\x1b[1A": range(30)}),
        NAIVE,
        settings={"verbosity": 1},
    )
    assert r"x\r\nDone\x1b[1A" in caplog.text


def test_the_tools_give_local_dates(tmp_path):
    data = table({"a": range(30)}, pd.Timestamp("2024-01-01", tz="Asia/Tokyo"))
    data.to_parquet(tmp_path / "a.parquet")
    fit(data, NAIVE).save(tmp_path / "predictor")
    assert (
        Tools(tmp_path)
        .forecast("a.parquet")["forecast"][0]["timestamp"]
        .startswith("2024-01-31T00")
    )


def test_an_update_gives_up_behind_another_writer_and_changes_nothing(tmp_path):
    data = seasonal(1)
    predictor = fit(data[:-1], NAIVE, settings={"path": tmp_path})
    with (
        FileLock(tmp_path / ".forecastle.lock"),
        pytest.raises(TimeoutError, match="Another process"),
    ):
        predictor.update(data, time_limit=0.1)
    assert TimeSeriesPredictor.load(tmp_path)._fitted.history.lengths == [69]


def test_a_save_needs_no_locks(tmp_path):
    with mock.patch("fcntl.flock", side_effect=OSError(errno.ENOLCK, "No locks")):
        fit(seasonal(1), NAIVE).save(tmp_path)
    assert TimeSeriesPredictor.load(tmp_path).is_fit


def test_calls_that_overlap_give_the_threads_back():
    def threads():
        return {
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        }

    entered, left = threading.Event(), threading.Event()

    def second():
        with capped_threads(1):
            entered.set()
            left.wait(10)

    with threadpoolctl.threadpool_limits(2, "blas"):
        with capped_threads(1):
            assert threads() == {1}
            (other := threading.Thread(target=second)).start()
            entered.wait(10)
        left.set()
        other.join()
        assert threads() == {2}
