"""What the models see of the findings, and what the user gets."""

import numpy as np
import pandas as pd
import pytest

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from tests.samples import LOCAL, fit, table


def level(size, seed=0):
    return np.random.default_rng(seed).normal(80, 3, size)


def closed_on_new_years_day(items, length=1455):
    data = table({item: level(length, k) for k, item in enumerate(items)}, start="2020-01-05")
    return data.assign(target=data["target"] * (data["timestamp"].dt.dayofyear > 1))


def test_faults_are_masked_at_predict_time_and_the_table_is_untouched():
    data = table({"a": level(60)})
    spoilt = data.assign(target=data["target"].mask(data.index == 55, 8000))
    copy, models = spoilt.copy(), {"Average": {}}
    assert fit(data, models).predict(spoilt)["mean"].max() < 82
    assert fit(data, models, settings={"clean": False}).predict(spoilt)["mean"].min() > 200
    pd.testing.assert_frame_equal(spoilt, copy)
    with pytest.raises(ValueError, match="value for clean"):
        TimeSeriesPredictor(clean="yes")


def test_scores_are_against_the_raw_values():
    values = level(60)
    values[-4] = 7080
    predictor = fit(table({"a": values}), LOCAL, settings={"eval_metric": "MAE"})
    assert predictor.info()["best_model_score_val"] == pytest.approx(-1000, rel=0.01)
    assert predictor.backtest_targets()[-1]["target"].max() == 7080


def test_a_window_is_cleaned_without_its_own_future():
    """Only the later values tell that the last one before the window began a real step."""
    before = np.append(level(59), 240)
    windows = [
        fit(table({"a": np.append(before, level(7) * factor)}), LOCAL).backtest_predictions()[0]
        for factor in (1, 3)
    ]
    pd.testing.assert_frame_equal(*windows, check_exact=True)


def test_a_late_surprise_widens_the_interval_and_is_reported(caplog):
    data = table({"a": level(60)})
    predictor = fit(data, LOCAL, settings={"verbosity": 1})
    forecast = predictor.predict(data.assign(target=data["target"].mask(data.index == 59, 150)))
    assert forecast["0.5"].max() < 85
    assert forecast["0.9"].min() > 130
    assert "the interval is widened" in caplog.text


def test_placeholders_are_noted_and_do_not_lift_the_floor():
    values = level(80)
    values[[9, 30, 77]] = -999
    predictor = fit(table({"a": values}), LOCAL)
    assert predictor.info()["bounds"] == (0, np.inf)
    assert 'Found 3 placeholder values ("-999")' in " ".join(predictor.fit_summary()["notes"])


def test_explain_names_each_event_and_still_adds_up():
    data = closed_on_new_years_day("a")
    predictor = fit(data, LOCAL)
    parts, mean = predictor.explain(data), predictor.predict(data)["mean"]
    assert list(parts.columns) == ["baseline", "New Year's Day"]
    np.testing.assert_allclose(parts.sum(axis=1), mean, atol=1e-9)
    assert parts.loc[("a", "2024-01-01")].tolist() == pytest.approx([80, -80], abs=3)
    assert (parts["New Year's Day"] != 0).sum() == 1


def test_a_young_series_gets_the_panels_event_and_one_that_differs_does_not():
    data = closed_on_new_years_day("abcdef")
    young = closed_on_new_years_day(["young"]).tail(200)
    other = table({"other": level(1455, 9)}, start="2020-01-05")
    predictor = fit(pd.concat([data, young, other]), LOCAL)
    day = predictor.predict(pd.concat([young, other]))["mean"].xs("2024-01-01", level=1)
    assert day["young"] < 20
    assert day["other"] > 75


def test_baselines_stay_plain_unless_asked():
    data = closed_on_new_years_day("a")
    models = {"SeasonalNaive": [{}, {"covariate_regressor": "events"}]}
    predictor = fit(data, models)
    plain, adjusted = (
        predictor.predict(data, model=n)["mean"] for n in predictor.model_names()[:2]
    )
    np.testing.assert_array_equal(plain, data["target"].tail(7))
    assert adjusted[("a", "2024-01-01")] < 1
    with pytest.raises(ValueError, match="covariate_regressor"):
        fit(data, {"Naive": {"covariate_regressor": "Panel"}})


@pytest.mark.parametrize("freq", ["h", "D", "W", "MS"])
def test_a_series_is_forecast_the_same_alone_as_among_others(freq):
    random, series = np.random.default_rng(0), {}
    for number, length in enumerate([12, 45, 130, 131, 400, 900]):
        values = level(length, number) + 30 * (np.arange(length) % (9 + number) == 0)
        values[random.integers(length)] *= 9
        values[random.integers(length - 1)] = np.nan
        series[f"s{number}"] = values
    data = TimeSeriesDataFrame(table(series, start="1950-01-01", freq=freq))
    predictor = fit(data, "instant", num_val_windows=1)
    for name in predictor.model_names():
        alone = pd.concat([predictor.predict(data.loc[[item]], model=name) for item in series])
        np.testing.assert_allclose(alone, predictor.predict(data, model=name), rtol=1e-3, atol=1e-2)


def test_plots_mark_the_masked_points():
    values = level(80)
    values[50] = 900
    data = table({"a": values})
    for predictor in (TimeSeriesPredictor(), fit(data, LOCAL)):
        (marks,) = [line for line in predictor.plot(data).axes[0].lines if line.get_marker() == "x"]
        assert list(marks.get_ydata()) == [900]


@pytest.mark.parametrize(
    ("source", "coarse", "last", "partial"),
    [
        ("D", "MS", "2024-06-05", True),
        ("D", "ME", "2024-05-31", False),
        ("B", "W", "2024-05-31", False),
        ("B", "W", "2024-05-29", True),
        ("h", "D", "2024-05-29 09:00", True),
    ],
)
def test_a_period_summed_in_part_is_left_out(source, coarse, last, partial):
    stamps = pd.date_range("2024-01-01" if source != "D" else "2022-01-01", last, freq=source)
    fine = TimeSeriesDataFrame(pd.DataFrame({"timestamp": stamps, "target": 10.0}))
    data = fine.convert_frequency(coarse, agg_numeric="sum")
    predictor = fit(data, {"Naive": {}}, 2)
    found = predictor.diagnose(data).query("kind == 'incomplete'")["timestamp"].tolist()
    assert found == [data.index[-1][1]] * partial
    assert predictor.predict(data)["0.5"].iloc[0] == data["target"].iloc[-1 - partial]
    assert any("incomplete" in note for note in predictor.fit_summary()["notes"]) == partial

    data.iloc[-1, 0] += 1  # a value that the user has corrected is taken as it is
    assert "incomplete" not in set(predictor.diagnose(data)["kind"])


@pytest.mark.parametrize(("freq", "early"), [("ME", 20), ("W", 4)])
def test_a_last_row_stamped_before_its_period_ends_is_left_out(freq, early):
    data = table({"a": [*level(29), 20]}, freq=freq)
    following = data["timestamp"].iloc[-1] + pd.tseries.frequencies.to_offset(freq)
    data.loc[29, "timestamp"] -= pd.Timedelta(days=early)
    forecast = fit(data, {"Naive": {}}, 2).predict(data)
    assert forecast.index[0][1] == following
    assert forecast["0.5"].iloc[0] == data["target"][28]
