import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from tests.samples import shop, table


@pytest.fixture
def data():
    static = pd.DataFrame({"item_id": ["a", "b"], "size": [1, 2]})
    return TimeSeriesDataFrame(table({"b": range(5), "a": [10, np.nan, 14]}), static)


def test_reads_its_own_shape(data):
    assert data.item_ids.tolist() == ["b", "a"]
    assert (data.num_items, data.freq) == (2, "D")
    assert data.num_timesteps_per_item().to_dict() == {"b": 5, "a": 3}
    assert data.static_features["size"].tolist() == [2, 1]
    assert type(data.to_data_frame()) is pd.DataFrame


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.copy(),
        lambda d: d[["target"]],
        lambda d: d[d["target"] != 1],
        lambda d: d.slice_by_timestep(1),
        lambda d: d.fill_missing_values(),
        lambda d: d.convert_frequency("W"),
        lambda d: d.assign(more=1),
        lambda d: pd.concat([d.loc[["b"]], d.loc[["a"]]]),
        lambda d: pickle.loads(pickle.dumps(d)),
    ],
)
def test_static_features_survive(data, change):
    assert change(data).static_features["size"].to_dict() == {"b": 2, "a": 1}


def test_static_features_follow_a_selection(data):
    assert data.loc[["a"]].static_features.index.tolist() == ["a"]


@pytest.mark.parametrize("bounds", [(None, -1), (-2, None), (1, 4), (4, None), (-9, 2), (3, 1)])
def test_slice_by_timestep_follows_python(data, bounds):
    expected = [*range(5)][slice(*bounds)] + [10, -1, 14][slice(*bounds)]
    assert data.slice_by_timestep(*bounds)["target"].fillna(-1).tolist() == expected


def test_cuts_by_time(data):
    before, after = data.split_by_time(pd.Timestamp("2023-01-04"))
    assert (len(before), len(after)) == (4, 4)
    assert data.slice_by_time("2023-01-05", "2023-01-06")["target"].tolist() == [3]


def test_splits_for_scoring():
    data = shop(2, 10)
    train, test = data.train_test_split(3)
    history, future = data.get_model_inputs_for_scoring(3, ["price"])
    assert (len(train), len(test), len(future)) == (14, 20, 6)
    assert history.equals(train)
    assert list(future.columns) == ["price"]


@pytest.mark.parametrize(
    ("method", "filled"), [("auto", 10), ("bfill", 14), ("interpolate", 12), ("constant", 0)]
)
def test_fills_missing_values(data, method, filled):
    assert data.fill_missing_values(method).loc["a"]["target"].tolist() == [10, filled, 14]


@pytest.mark.parametrize("freq", ["W", "W-WED", "MS", "ME", "QE", "12h", "D"])
def test_convert_frequency_agrees_with_pandas(freq):
    data = TimeSeriesDataFrame(table({"a": np.arange(200.0)}, "2023-01-05"))
    expected = data.loc["a"]["target"].resample(freq).sum()
    result = data.convert_frequency(freq, agg_numeric="sum").loc["a"]["target"]
    pd.testing.assert_series_equal(result, expected, check_freq=False)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_takes_polars_and_arrow(convert):
    rows = table({"a": [1, 2], "b": [3, 4]})
    assert TimeSeriesDataFrame(convert(rows)).equals(TimeSeriesDataFrame(rows))


def test_from_wide():
    wide = pd.DataFrame({"x": [1, 2], "y": [3, 4]}, pd.date_range("2023-01-02", periods=2))
    expected = TimeSeriesDataFrame(table({"x": [1, 2], "y": [3, 4]}))
    assert TimeSeriesDataFrame.from_wide(wide).equals(expected)


def test_leaves_its_input_alone():
    rows = table({"a": [1, 2]}).iloc[::-1]
    before = rows.copy()
    TimeSeriesDataFrame(rows)
    pd.testing.assert_frame_equal(rows, before)


def test_names_a_series_without_static_features(data):
    with pytest.raises(DataError, match='no row for "b"'):
        data.static_features = pd.DataFrame({"size": [1]}, index=["a"])


@pytest.mark.parametrize("order", ["item_id", "timestamp"])
@pytest.mark.parametrize("dropped", [[], [5, 700]])
def test_a_large_grid_is_read_as_its_shuffled_rows_are(order, dropped):
    rows = table({k: np.arange(300) + k for k in range(200, 0, -1)}).drop(dropped)
    rows["timestamp"] = rows["timestamp"].dt.tz_localize("Asia/Tokyo")
    regular, shuffled = rows.sort_values(order, kind="stable"), rows.sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(
        *(TimeSeriesDataFrame(each).sort_index() for each in (regular, shuffled))
    )


@pytest.mark.parametrize(
    ("freq", "keywords"),
    [
        ("W", {"closed": "left", "label": "left"}),
        ("ME", {"label": "left"}),
        ("D", {"offset": "6h"}),
        ("5h", {"origin": "epoch", "closed": "right"}),
    ],
)
def test_convert_frequency_takes_the_keywords_of_resample(freq, keywords):
    stamps = pd.date_range("2024-01-03 02:00", periods=2000, freq="h", tz="Europe/Berlin")
    series = {"a": pd.Series(np.arange(2000.0), stamps), "b": pd.Series(1.0, stamps[900:])}
    rows = pd.concat(series, names=["item_id", "timestamp"]).to_frame("target")
    result = TimeSeriesDataFrame(rows).convert_frequency(freq, "sum", **keywords)
    for item, values in series.items():
        expected = values.resample(freq, **keywords).sum()
        assert result.loc[item, "target"].to_dict() == expected.to_dict()


@pytest.mark.parametrize(("start", "partial"), [("2024-01-07", 0), ("2024-01-08", 2)])
def test_the_keywords_of_resample_decide_which_periods_are_partial(start, partial):
    days = pd.DataFrame({"timestamp": pd.date_range(start, periods=70), "target": 1.0})
    weeks = TimeSeriesDataFrame(days).convert_frequency("W", "sum", closed="left", label="left")
    findings = TimeSeriesPredictor(verbosity=0).diagnose(weeks)
    assert (findings["kind"] == "incomplete").sum() == partial


def test_a_table_comes_back_in_the_form_that_it_came_in():
    import polars
    from utilsforecast.losses import coverage, mae

    from tests.samples import fit, seasonal

    whole = seasonal(2, 77)
    given = polars.from_pandas(whole.slice_by_timestep(None, 70).to_nixtla())
    forecast = (predictor := fit(given, {"SeasonalNaive": {}})).predict(given)
    joined = forecast.like(given).join(whole.like(given), ["unique_id", "ds"])
    expected = predictor.evaluate(whole.to_nixtla(), metrics=["MAE", "Coverage"])
    assert mae(joined, ["Forecastle"])["Forecastle"].mean() == pytest.approx(-expected["MAE"])
    held = coverage(joined, ["Forecastle"], 80)["Forecastle"].mean()
    assert held == pytest.approx(expected["Coverage"])
    assert forecast.like(whole).equals(forecast.reset_index())
    mixed = forecast.rename(index={"s0": 7}).like(polars.DataFrame())
    assert set(mixed["item_id"]) == {"7", "s1"}
