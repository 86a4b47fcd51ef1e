from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame
from forecastle.monitoring import ForecastLog
from forecastle.planning import apply_overrides
from tests.databases import PASSWORD
from tests.samples import fit, seasonal, table

MODEL = {"SeasonalNaive": {}}
DATA = seasonal(3, 84, noise=2)


@pytest.fixture(scope="module")
def predictor():
    return fit(DATA.slice_by_timestep(None, 70), MODEL)


@pytest.fixture
def log(tmp_path):
    return ForecastLog(tmp_path / "log.sqlite")


def until(predictor, steps):
    return predictor.predict(DATA.slice_by_timestep(None, steps))


def own(scores, label="forecast"):
    return scores[scores["label"] == label]


def test_one_forecast_scores_as_evaluate_does(predictor, database):
    metrics = ["MAE", "RMSE", "MASE", "WQL", "SQL", "BIAS", "Coverage"]
    (log := ForecastLog(database)).record(forecast := predictor.predict())
    scores = log.scores(DATA, metrics).set_index("label")
    expected = pd.Series(predictor.evaluate(DATA.slice_by_timestep(None, 77), metrics=metrics))
    expected[metrics[:5]] *= -1
    assert scores.loc["forecast", metrics].tolist() == pytest.approx(expected.tolist())
    assert scores["values"].tolist() == [21, 21]
    assert np.isnan(scores.loc["naive", "Coverage"])

    rows = log.forecasts()
    assert (rows[list(forecast)].to_numpy() == forecast.to_numpy()).all()
    assert set(rows["origin"]) == {pd.Timestamp("2023-03-12")}
    assert set(rows["version"]) == {predictor.fit_result.stamp}
    assert rows["recorded_at"].max() <= pd.Timestamp.now("UTC")
    assert PASSWORD not in repr(log)


@pytest.mark.parametrize(
    ("by", "column"), [(None, "all"), ("lag", "lag"), ("item", "item_id"), ("origin", "origin")]
)
def test_scores_pool_the_cells_of_each_group(predictor, log, by, column):
    for steps in (70, 73, 80, 84):  # The last two are scored in part, and not yet.
        log.record(until(predictor, steps))
    actuals = DATA.drop(DATA.index[[74, 160]]).reset_index()
    cells = log.forecasts().merge(actuals).assign(all=0)
    last = actuals.rename(columns={"timestamp": "origin", "target": "naive"})
    cells = cells.merge(last).rename(columns={"mean": "forecast"})
    scores = log.scores(actuals, ["RMSE", "WAPE"], by)
    for label in ("forecast", "naive"):
        errors, groups = cells[label] - cells["target"], cells[column]
        wape = errors.abs().groupby(groups).sum() / cells["target"].groupby(groups).sum()
        rmse = (errors**2).groupby(groups).mean() ** 0.5
        assert own(scores, label)["WAPE"].tolist() == pytest.approx(wape.tolist())
        assert own(scores, label)["RMSE"].tolist() == pytest.approx(rmse.tolist())
    assert by is None or own(scores)[column].tolist() == wape.index.tolist()


def test_labels_are_compared_on_the_same_items_dates_and_lags(predictor, log):
    log.record(until(predictor, 70))
    log.record(forecast := until(predictor, 73))
    plan = apply_overrides(forecast, pd.DataFrame({"item_id": ["s1"], "add": [700]}))
    log.record(plan.loc[["s1"]].slice_by_timestep(2, None), "plan")
    scores = log.scores(DATA, ["BIAS"], "lag")
    assert own(scores)["lag"].tolist() == [3, 4, 5, 6, 7]
    assert set(scores["values"]) == {1}
    assert (own(scores, "plan")["BIAS"].to_numpy() > own(scores)["BIAS"] + 50).all()
    assert own(log.scores(DATA, labels=["forecast"]))["values"].item() == 42
    assert own(log.scores(DATA, labels=["forecast"], last=1))["values"].item() == 21


def test_a_repeat_changes_nothing_and_a_correction_is_scored(predictor, database):
    log, forecast = ForecastLog(database), predictor.predict()
    with ThreadPoolExecutor(4) as writers:  # They also race to create the tables.
        assert sum(writers.map(log.record, [forecast, forecast.iloc[::-1]] * 2)) == 1
    before = log.forecasts()
    assert not log.record(forecast.reset_index())
    pd.testing.assert_frame_equal(log.forecasts(), before)
    bias = own(log.scores(DATA))["BIAS"].item()
    assert log.record(forecast + 5)
    assert len(log.forecasts()) == 42
    assert own(log.scores(DATA))[["BIAS", "values"]].iloc[0].tolist() == pytest.approx(
        [bias + 5, 21]
    )


def test_a_replaced_forecast_is_in_force_again_once_it_is_recorded_again(predictor, database):
    log, forecast = ForecastLog(database), predictor.predict()
    first, other = forecast.loc[["s0"]], forecast.loc[["s1"]]
    issued = (first, other, until(predictor, 71), first, first + 500, first)
    assert list(map(log.record, issued)) == [True, True, True, False, True, True]
    assert own(log.scores(DATA))["MAE"].item() < 20


def test_a_failed_write_leaves_no_part_of_a_forecast(predictor, database, monkeypatch):
    def failing(rows, *arguments, convert=pd.DataFrame.to_dict):
        if rows.index[0]:  # The first batch has been written.
            raise KeyboardInterrupt
        return convert(rows, *arguments)

    (log := ForecastLog(database)).record(until(predictor, 70))
    with monkeypatch.context() as patch:
        patch.setattr("forecastle.monitoring.records.BATCH_ROWS", 10)
        patch.setattr(pd.DataFrame, "to_dict", failing)
        with pytest.raises(KeyboardInterrupt):
            log.record(until(predictor, 71))
    assert len(log.forecasts()) == 21
    assert log.record(until(predictor, 71))


def variant(freq="D", tz=None, start="2023-01-20", steps=False, apart=0):
    values = 50 + np.random.default_rng(0).normal(size=(2, 70))
    rows = table({7: values[0], 10: values[1, : 70 - apart]}, pd.Timestamp(start, tz=tz), freq)
    return TimeSeriesDataFrame(
        rows.assign(timestamp=rows.groupby("item_id").cumcount()) if steps else rows
    )


VARIANTS = {
    "a gap": ({}, {"gap": 2}),
    "summer time by the day": ({"tz": "Europe/Berlin"}, {}),
    "summer time by the hour": (
        {"tz": "Europe/Berlin", "freq": "h", "start": "2023-03-23 06:00"},
        {},
    ),
    "month ends": ({"freq": "ME"}, {}),
    "business days": ({"freq": "B"}, {}),
    "weeks that end apart": ({"freq": "W-WED", "apart": 9}, {"gap": 1}),
    "steps": ({"steps": True, "apart": 3}, {}),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_forecast_knows_its_origin_and_keeps_it_in_a_file(name, log, tmp_path):
    shape, settings = VARIANTS[name]
    data, gap = variant(**shape), settings.get("gap", 0)
    history = data.slice_by_timestep(None, -6)
    forecast = fit(history, MODEL, 4, settings).predict()
    log.record(forecast)
    rows = log.forecasts()
    assert rows["lag"].tolist() == [gap + step for step in (1, 2, 3, 4)] * 2
    ends = history.slice_by_timestep(-1).index.get_level_values(1)
    shown = ends.tz_localize(None) if "by the day" in name else ends
    assert rows["origin"].tolist() == shown.repeat(4).tolist()

    forecast.assign(origin=ends.repeat(4)).to_csv(tmp_path / "plan.csv")
    log.record(tmp_path / "plan.csv", "plan")
    scores = log.scores(data, "MAE", "item")
    errors = (forecast["mean"] - data["target"]).dropna().abs().groupby("item_id").mean()
    for label in ("forecast", "plan"):
        assert own(scores, label).set_index("item_id")["MAE"].to_dict() == pytest.approx(
            errors.to_dict()
        )


def test_several_targets_are_scored_apart(log):
    data = DATA.rename(columns={"target": "units"}).assign(revenue=100 * DATA["target"])
    log.record(fit(data.slice_by_timestep(None, 70), MODEL, 7, {"target": list(data)}).predict())
    errors = own(log.scores(data, ["MAE"])).set_index("target")["MAE"]
    assert errors["revenue"] == pytest.approx(100 * errors["units"])


def test_aggregates_are_recorded_and_the_target_is_found_by_its_name(log):
    data = variant().rename(columns={"target": "load"}).assign(value=0.0)
    data.static_features = pd.DataFrame({"area": ["a", "b"]}, data.item_ids)
    settings = {"target": "load", "hierarchy": [["area"]]}
    log.record(fit(data.slice_by_timestep(None, -7), MODEL, 7, settings).predict())
    assert {"7", "total"} <= set(log.forecasts()["item_id"])
    scores = own(log.scores(data, ["MAE"], "item"))
    assert scores["item_id"].tolist() == [7, 10]
    assert scores["MAE"].max() < 5


def test_a_table_without_an_origin_is_recorded_with_a_warning(predictor, log, caplog):
    log.record(forecast := predictor.predict())
    first_day = forecast.slice_by_timestep(None, 1).reset_index()[["item_id", "timestamp", "mean"]]
    log.record(pd.DataFrame(first_day.to_dict("list")), "plan")
    assert "does not say which date" in caplog.text
    scores = log.scores(DATA, ["MAE"])
    assert own(scores, "plan")["MAE"].item() == own(scores)["MAE"].item()


def test_the_naive_forecast_needs_the_value_at_the_origin(predictor, log):
    log.record(until(predictor, 70))
    log.record(until(predictor, 77))
    late = DATA.slice_by_timestep(70, None)
    assert log.scores(late)[["label", "values"]].to_numpy().tolist() == [["forecast", 42]]
    assert log.scores(late, by="origin")["label"].tolist() == ["forecast", "forecast", "naive"]


def test_revisions_compare_each_origin_with_the_one_before(predictor, log):
    for steps, shift in ((72, 9), (70, 0), (71, 1), (72, 4)):
        log.record(until(predictor, steps).assign(mean=10.0 + shift))
    moved = log.revisions("origin")
    assert moved[["change", "values"]].to_numpy().tolist() == [[1, 18], [3, 18]]
    assert log.revisions()["relative_change"].item() == pytest.approx(2 / 12.5)


def test_mistakes_are_named(predictor, log, caplog):
    assert log.scores(DATA, ["MAE"], "lag").columns.tolist() == ["label", "lag", "MAE", "values"]
    assert f'Nothing was scored. "{log.location}" has no forecast of these items' in caplog.text
    assert not log.location.exists()
    forecast = predictor.predict()
    for given, options, message in [
        (predictor.predict_total(), {}, "each step"),
        (DATA, {}, '"mean"'),
        (forecast, {"origin": "2023-03-14"}, "after its origin"),
        (forecast, {"origin": "last night"}, "not a date"),
        (pd.concat([forecast, forecast]), {}, "twice"),
        (forecast, {"label": "naive"}, "other than"),
    ]:
        with pytest.raises(ValueError, match=message):
            log.record(given, **options)
    log.record(forecast)
    with pytest.raises(ValueError, match='Did you mean "forecast"'):
        log.scores(DATA, labels=["forcast"])
    hours = variant("h", "Europe/Berlin")
    log.record(fit(hours.slice_by_timestep(None, -7), MODEL).predict())
    assert log.scores(hours.tz_convert("UTC", level=1)).equals(log.scores(hours))
    with pytest.raises(DataError, match="time zone"):
        log.scores(hours.tz_localize(None, level=1))
