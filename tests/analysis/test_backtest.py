"""Forecasts from past origins, and the scores beside their rivals'."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.automl import trainer
from forecastle.models import Forecast, Model
from forecastle.splitter import CutoffSplitter
from tests.samples import CHEAP, KNOWN, fit, seasonal, shop, table

NAIVE = {"Naive": {}}


def predictor(**settings):
    return TimeSeriesPredictor(
        **{"prediction_length": 7, "verbosity": 0, "num_cpus": 1, **settings}
    )


@pytest.fixture(scope="module")
def result():
    return predictor(known_covariates_names=KNOWN).backtest(shop(), 3, hyperparameters=CHEAP)


@pytest.fixture
def fits(monkeypatch):
    """The last date that each fit was given."""
    dates, real = [], trainer.train

    def recorded(settings, plan, data, *arguments, **options):
        dates.append(data.index.get_level_values(1).max())
        return real(settings, plan, data, *arguments, **options)

    monkeypatch.setattr(trainer, "train", recorded)
    return dates


def test_each_row_has_its_origin_and_its_actual_value(result):
    rows = result.forecasts
    assert list(rows.columns[:6]) == ["item_id", "cutoff", "timestamp", "step", "target", "mean"]
    assert len(rows) == 8 * 3 * 7
    assert ((rows["timestamp"] - rows["cutoff"]).dt.days == rows["step"]).all()
    actual = shop()["target"].loc[pd.MultiIndex.from_frame(rows[["item_id", "timestamp"]])]
    np.testing.assert_allclose(rows["target"], actual)


def test_a_window_is_what_a_user_gets_who_fits_and_forecasts_by_hand():
    data = seasonal()
    rows = predictor().backtest(data, 2, refit_every=1, hyperparameters=CHEAP).forecasts
    for cutoff, own in rows.groupby("cutoff"):
        past = data[data.index.get_level_values(1) <= cutoff]
        np.testing.assert_allclose(own["mean"], fit(past).predict(past)["mean"])


@settings(max_examples=6)
@given(st.integers(0, 2), st.sampled_from([None, 1, 2]), st.integers(0, 99))
def test_nothing_after_a_cutoff_changes_its_forecasts(window, refit_every, seed):
    def backtest(data):
        own = predictor(known_covariates_names=KNOWN, prediction_length=4)
        return own.backtest(data, 3, refit_every=refit_every).forecasts.drop(columns="target")

    data, random = shop(3, 60), np.random.default_rng(seed)
    clean = backtest(data)
    cutoff, times = sorted(set(clean["cutoff"]))[window], data.index.get_level_values(1)
    after, beyond = times > cutoff, times > cutoff + pd.Timedelta(days=4)
    data.loc[after, "target"] = random.choice([-9999, 0, 1e6, 3.5], after.sum())
    data.loc[after, "visits"] = random.integers(10**6, size=after.sum())
    data.loc[beyond, ["price", "display"]] = 1000.0, "attic"
    spoilt = backtest(data)
    pd.testing.assert_frame_equal(*(each[each["cutoff"] <= cutoff] for each in (clean, spoilt)))


@pytest.mark.parametrize(("every", "windows"), [(None, [0]), (2, [0, 2, 4]), (1, [0, 1, 2, 3, 4])])
def test_it_fits_as_often_as_it_is_asked_to(fits, every, windows):
    rows = predictor().backtest(seasonal(2), 5, 3, every, hyperparameters=NAIVE).forecasts
    assert fits == list(rows["cutoff"].unique()[windows])


def test_series_of_one_calendar_share_their_cutoffs_though_one_begins_late():
    data = seasonal(3).to_data_frame().reset_index()
    data = data[(data["item_id"] != "s2") | (data["timestamp"] > "2023-02-22")]
    rows = predictor().backtest(data, 3, hyperparameters=CHEAP).forecasts
    assert rows.groupby("cutoff")["item_id"].nunique().tolist() == [2, 3, 3]


def test_the_baselines_repeat_the_last_value_and_the_last_season():
    data = table({"a": np.tile([1, 2, 3, 4, 5, 6, 7], 6)})
    scores = predictor().backtest(data, 2, hyperparameters={"Zero": {}}).scores("MAE")
    assert scores["MAE"].to_dict() == {"Forecastle": -4, "Naive": -3, "SeasonalNaive": 0}
    assert scores.loc["Naive", "value_added"] == pytest.approx(1 - 4 / 3)


def test_the_value_added_lies_within_its_interval(result):
    naive = result.scores().loc["Naive"]
    assert 0 < naive["value_added_low"] < naive["value_added"] < naive["value_added_high"] < 1


@pytest.mark.parametrize(("by", "groups"), [("item", 8), ("step", 7), ("cutoff", 3), ("kind", 5)])
def test_the_scores_of_the_groups_average_to_the_whole(result, by, groups):
    parts = result.scores("MAE", by=by).xs("Forecastle", level="model")
    whole = (result.forecasts["target"] - result.forecasts["mean"]).abs().mean()
    assert len(parts) == groups
    assert -np.average(parts["MAE"], weights=parts["values"]) == pytest.approx(whole)


@pytest.mark.parametrize(("by", "groups"), [("display", 3), ("price", 4), ("visits", 4)])
def test_a_covariate_splits_the_cells(result, by, groups):
    parts = result.scores("MAE", by=by).xs("Forecastle", level="model")
    rows = result.forecasts.join(shop()[by], on=["item_id", "timestamp"])
    labels = rows[by] if by == "display" else pd.cut(rows[by], pd.IntervalIndex(parts.index))
    errors = (rows["target"] - rows["mean"]).abs().groupby(labels, observed=True)
    assert len(parts) == groups
    np.testing.assert_allclose(-parts["MAE"], errors.mean())
    assert parts["values"].tolist() == errors.size().tolist()


def test_horizon_weights_do_not_inflate_the_error_of_a_group():
    data = table({"a": np.full(70, 5.0)}).assign(promotion=np.arange(70) % 7 == 0)
    own = predictor(known_covariates_names=["promotion"], horizon_weight=[9, 1, 1, 1, 1, 1, 1])
    scores = own.backtest(data, 2, hyperparameters={"Zero": {}}).scores("MAE", by="promotion")
    np.testing.assert_allclose(scores.xs("Forecastle", level="model")["MAE"], [-5, -5])


def test_a_category_that_no_fit_has_seen_has_its_own_scores():
    data = seasonal(2).assign(offer="none")
    data.iloc[-2:, 1] = "launch"
    result = predictor(known_covariates_names=["offer"]).backtest(data, 2, hyperparameters=NAIVE)
    counts = result.scores(by="offer").xs("Naive", level="model")["values"]
    assert counts.to_dict() == {"launch": 2, "none": 26}


def test_a_member_scores_as_it_would_alone():
    data = seasonal(3)
    scores = predictor().backtest(data, 2, hyperparameters=CHEAP, include_members=True).scores()
    alone = predictor().backtest(data, 2, hyperparameters={"PanelETS": {}}).scores()
    assert scores.index[3:].tolist() == [
        *("Naive (member)", "SeasonalNaive (member)", "Average", "PanelETS")
    ]
    assert scores.loc["PanelETS", "WQL"] == pytest.approx(alone.loc["Forecastle", "WQL"])


def test_a_member_that_one_fit_lacks_is_compared_on_the_other_windows():
    class Late(Model):
        def predict(self, panel, future):
            if panel.lengths.max() < 55:
                raise ValueError("The series are too short.")
            return Forecast.normal(np.zeros(future.shape[:2]), 1.0, self.task.quantile_levels)

    options = {"hyperparameters": {**NAIVE, Late: {}}, "num_val_windows": 1}
    result = predictor().backtest(seasonal(2), 2, refit_every=1, include_members=True, **options)
    assert result.scores()["values"][["Forecastle", "Late"]].tolist() == [28, 14]


def test_ones_own_forecasts_are_compared_on_the_rows_that_they_have(tmp_path):
    data = seasonal(3)
    own = (data.loc[["s0"]]["target"] + 2).rename("forecast").reset_index()
    own.to_csv(tmp_path / "own.csv", index=False)
    result = predictor().backtest(
        data, compare={"Sheet": tmp_path / "own.csv"}, hyperparameters=CHEAP
    )
    sheet, rows = result.scores("MAE").loc["Sheet"], result.forecasts.query("item_id == 's0'")
    assert (sheet["MAE"], sheet["values"]) == (pytest.approx(-2), 21)
    ours = (rows["target"] - rows["mean"]).abs().mean()
    assert sheet["value_added"] == pytest.approx(1 - ours / 2)


def test_overlapping_forecasts_are_told_apart_by_their_cutoff():
    arguments = {"data": seasonal(2), "step": 2, "hyperparameters": NAIVE}
    earlier = predictor().backtest(**arguments).forecasts
    assert predictor().backtest(**arguments, compare=earlier).scores().loc[
        "Yours", "value_added"
    ] == pytest.approx(0)
    with pytest.raises(DataError, match='add a column "cutoff"'):
        predictor().backtest(**arguments, compare=earlier.drop(columns="cutoff"))


def test_a_fitted_predictor_tests_its_own_models_and_stays_as_it_was():
    fitted = fit(seasonal(2), NAIVE)
    before, scores = fitted.predict(), fitted.backtest(seasonal(2)).scores("MAE")["MAE"]
    assert scores["Forecastle"] == pytest.approx(scores["Naive"])
    pd.testing.assert_frame_equal(fitted.predict(), before)


def test_under_a_hierarchy_it_reports_the_users_series():
    own = predictor(known_covariates_names=KNOWN, hierarchy=[["kind"]])
    rows = own.backtest(shop(), 2, hyperparameters=CHEAP).forecasts
    assert set(rows["item_id"]) == set(shop().item_ids)


def test_a_time_limit_keeps_the_windows_that_are_done(caplog):
    result = predictor(verbosity=1).backtest(
        seasonal(2, 400), 300, 1, 1, time_limit=1, hyperparameters=NAIVE
    )
    assert 1 <= result.forecasts["cutoff"].nunique() < 300
    assert "time limit ended the backtest" in caplog.text


def test_too_many_windows_and_unknown_arguments_are_refused():
    with pytest.raises(DataError, match="long enough for 9 windows"):
        predictor().backtest(seasonal(2), 30)
    with pytest.raises(ValueError, match="presets"):
        predictor().backtest(seasonal(2), preset="instant")


def test_the_plot_and_the_report_show_the_windows(result, tmp_path):
    assert len(result.plot(["s1", "s2"]).axes) == 2
    fitted = fit(shop(), settings={"known_covariates_names": KNOWN})
    page = fitted.report(shop(), tmp_path / "report.html", backtest=result).read_text()
    assert "3 past origins" in page


def test_a_score_on_steps_that_were_learnt_carries_a_warning(caplog):
    data = TimeSeriesDataFrame(seasonal(2))
    fitted = fit(data.slice_by_timestep(None, -7), settings={"verbosity": 1})
    fitted.evaluate(data)
    assert "learnt" not in caplog.text
    fitted.backtest_predictions(data, num_val_windows=2)
    assert "learnt" in caplog.text


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"])
def test_the_cutoffs_of_a_compared_file_are_read_like_its_other_dates(tmp_path, spelling):
    data = seasonal(2, 44)  # the cutoffs are 3 and 7 February, and the dates reach the 14th
    fitted = fit(data, {"Naive": {}}, 7)
    splitter = CutoffSplitter(7, ["2023-02-03", "2023-02-07"])
    rows = fitted.backtest(data, splitter=splitter).forecasts
    rows = rows[["item_id", "cutoff", "timestamp"]].assign(mean=rows["target"])
    rows.to_csv(tmp_path / "exact.csv", index=False, date_format=spelling)
    result = fitted.backtest(data, splitter=splitter, compare=tmp_path / "exact.csv")
    assert result.scores(metrics=["MAE"]).loc["Yours", "MAE"] == pytest.approx(0)


@pytest.mark.parametrize("steps", [2, 3])
def test_a_compared_forecast_of_a_shorter_horizon_is_scored_by_step(steps):
    arguments = {"data": seasonal(2), "hyperparameters": NAIVE}
    shorter = predictor().backtest(**arguments).forecasts.query("step <= @steps")
    scores = predictor().backtest(**arguments, compare=shorter).scores(by="step")
    assert scores.index.get_level_values("step").is_monotonic_increasing
    assert scores.xs("Yours", level="model").index.tolist() == list(range(1, steps + 1))
