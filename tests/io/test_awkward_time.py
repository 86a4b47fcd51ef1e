import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from tests.samples import FAMILIES, assert_sound, fit, stamps, table


def dated(index):
    return pd.DataFrame({"item_id": "a", "timestamp": index, "target": np.arange(len(index)) % 5})


def ahead(index, horizon=3, **settings):
    rows = dated(index)
    return stamps(fit(rows, {"Naive": {}}, horizon, settings).predict(rows))


@pytest.mark.parametrize(
    "freq",
    [
        "MS",
        "ME",
        "QS-FEB",
        "QE-NOV",
        "YS",
        "YE-JUN",
        "W-FRI",
        "2W",
        "B",
        "BME",
        "SMS",
        "bh",
        "7min",
    ],
)
def test_keeps_the_anchor_of_the_data(freq):
    index = pd.date_range("2001-01-01", periods=43, freq=freq)
    assert ahead(index[:-3]).equals(index[-3:])


@pytest.mark.parametrize("day", [15, 30])
def test_keeps_a_fixed_day_of_the_month(day):
    index = pd.DatetimeIndex(
        [pd.Timestamp(2021, 1, day) + pd.DateOffset(months=k) for k in range(27)]
    )
    assert ahead(index[:-3]).equals(index[-3:])


@pytest.mark.parametrize(
    ("freq", "end"), [("h", "2023-03-26 04:00"), ("h", "2023-10-29 03:00"), ("D", "2023-03-28")]
)
def test_crosses_a_change_of_summer_time(freq, end):
    index = pd.date_range(end=end, periods=60, freq=freq, tz="Europe/Berlin")
    rows = dated(index[:-4])
    predictor = fit(rows, FAMILIES, 4)
    for model in FAMILIES:
        assert stamps(predictor.predict(rows, model=model)).equals(index[-4:])


@pytest.mark.parametrize("freq", ["W", "7D"])
def test_fridays_stay_fridays(freq):
    assert set(ahead(pd.date_range("2023-01-06", periods=20, freq="7D"), freq=freq).dayofweek) == {
        4
    }


def test_weekdays_with_holidays_are_business_days():
    index = pd.bdate_range("2023-01-02", periods=46)
    assert ahead(index[:-6].delete([7, 22]), 6).equals(index[-6:])


def test_deleted_rows_keep_the_weekly_phase():
    rows = table({"a": np.arange(70) % 7}).drop([3, 20, 21, 40, 66])
    predictor = fit(rows, {"SeasonalNaive": {}})
    assert predictor.predict(rows)["mean"].tolist() == list(range(7))
    assert any("Added 5 missing rows" in note for note in predictor.fit_summary()["notes"])


def test_irregular_timestamps_point_to_convert_frequency():
    index = pd.to_datetime(np.cumsum(np.random.default_rng(0).integers(1, 5000, 50)), unit="s")
    with pytest.raises(DataError, match=r"commonest steps.*convert_frequency"):
        ahead(index)


@pytest.mark.parametrize(("how", "merged"), [("sum", 12), ("mean", 6), ("last", 9)])
def test_a_repeated_date_is_named_or_merged(how, merged):
    rows = table({f"s{k}": [1, 2, 3] for k in range(101)})
    rows = pd.concat([rows, rows.tail(1).assign(target=9.0)])
    with pytest.raises(DataError, match=r'"s100".*2023-01-04'):
        fit(rows)
    assert TimeSeriesDataFrame(rows, duplicates=how).loc["s100"]["target"].tolist() == [
        1,
        2,
        merged,
    ]


@pytest.mark.parametrize(
    ("freq", "spell"),
    [
        *(("D", lambda index, unit=unit: index.as_unit(unit)) for unit in ("s", "ms", "us")),
        ("MS", lambda index: index.to_period("M")),
        ("QS", lambda index: index.to_period("Q").astype(str)),
        ("W-MON", lambda index: index.strftime("%G-W%V")),
        ("MS", lambda index: index.strftime("%b %Y")),
        ("YS", lambda index: index.year),
    ],
)
def test_spellings_of_time_give_the_same_result(freq, spell):
    index = pd.date_range("1990-01-01", periods=20, freq=freq)
    assert TimeSeriesDataFrame(dated(spell(index))).equals(TimeSeriesDataFrame(dated(index)))


def test_dates_past_2262():
    rows = dated(pd.date_range("1950", periods=300, freq="YS"))
    predictor = fit(rows, FAMILIES, 20)
    for model in FAMILIES:
        assert stamps(predictor.predict(rows, model=model)).year.tolist() == [*range(2250, 2270)]


def test_a_stray_date_is_refused_before_gaps_are_filled():
    index = pd.date_range("2023-01-01", periods=500, freq="min").insert(0, pd.Timestamp("1900"))
    with pytest.raises(DataError, match="1900-01-01"):
        ahead(index)


def test_an_absurd_horizon_is_refused():
    with pytest.raises(DataError, match="limit"):
        ahead(pd.date_range("2023-01-01", periods=50), horizon=10**9)


def test_data_of_another_frequency_is_refused():
    with pytest.raises(DataError, match="convert_frequency"):
        fit(table({"a": range(30)}), {"Naive": {}}).predict(table({"a": range(30)}, freq="h"))


def test_holidays_become_known_covariates():
    rows = table({"a": np.random.default_rng(0).normal(100, 1, 720)})
    closed = (
        rows["timestamp"].dt.strftime("%m-%d").isin(["01-01", "05-01", "10-03", "12-25", "12-26"])
    )
    rows.loc[closed, "target"] -= 60
    predictor = TimeSeriesPredictor(prediction_length=7, holidays="DE", verbosity=0)
    mean = predictor.fit(rows, hyperparameters={"PanelETS": {}}).predict(rows).loc["a"]["mean"]
    assert mean["2024-12-25"] < 80 < 95 < mean["2024-12-23"]


_VALUES = st.one_of(st.floats(-1e12, 1e12), st.integers(0, 3), st.sampled_from([np.nan, np.inf]))


@settings(max_examples=40)
@given(
    st.lists(st.lists(_VALUES, min_size=1, max_size=30), max_size=4),
    st.sampled_from(["h", "D", "W-TUE", "ME", "QS"]),
    st.integers(1, 9),
)
def test_any_accepted_panel_gets_a_sound_forecast(series, freq, horizon):
    series = dict(enumerate([[1, 2, 4], *series]))
    rows = table(series, freq=freq)
    predictor = fit(rows, {"SeasonalNaive": {}, "PanelTheta": {}, **FAMILIES}, horizon)
    assert not predictor.fit_summary()["failed_models"]
    for model in predictor.model_names():
        assert_sound(forecast := predictor.predict(rows, model=model))
    for item, values in series.items():
        expected = pd.date_range("2023-01-02", periods=len(values) + horizon, freq=freq)
        assert forecast.loc[item].index.equals(expected[-horizon:])


@pytest.mark.parametrize("layout", ["indexed", "wide"])
def test_arrow_timestamps_keep_their_zone(layout):
    data = table(
        {"a": np.arange(9), "b": np.arange(9)}, pd.Timestamp("2024-01-01", tz="Asia/Amman")
    )
    data = data.astype({"timestamp": "timestamp[us, tz=Asia/Amman][pyarrow]"})
    data = data.set_index(["item_id", "timestamp"])
    frame = TimeSeriesDataFrame(data if layout == "indexed" else data["target"].unstack(0))
    assert str(frame.index.levels[1].tz) == "Asia/Amman"


@pytest.mark.parametrize(("code", "freq"), [(-9999, "W"), (65535, "MS")])
def test_placeholders_are_left_out_before_rows_are_averaged(code, freq):
    values = np.where(np.arange(400) % 9 == 4, code, 20 + np.arange(400) % 2)
    data = table({"a": values, "b": values + 0.0}).sample(frac=1, random_state=0)
    given = data.copy()
    for clean in (True, False):
        predictor = fit(data, {"Average": {}}, 2, {"freq": freq, "clean": clean})
        assert np.allclose(predictor.predict(data)["mean"], 20.5, atol=0.2) == clean
    pd.testing.assert_frame_equal(data, given)
