"""What a year of nightly updates would show."""

import numpy as np
import pandas as pd
import pytest

from forecastle import StorageError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.metrics import TimeSeriesScorer
from tests.samples import CHEAP, KNOWN, TABULAR, fit, seasonal, shop, table

load = TimeSeriesPredictor.load


def whole_windows(predictor):
    """How many validation windows score the whole horizon of every series."""
    count = len(predictor._fitted.history)
    actuals = [window.actual for window in predictor._fitted.windows]
    return sum(np.isfinite(each).sum() == 7 * count for each in actuals)


def test_daily_updates_grow_a_window_and_evict_none():
    data = seasonal(4, 100)
    predictor = fit(data.slice_by_timestep(None, 80), num_val_windows=3)
    for day in range(80, 94):
        predictor.update(data.slice_by_timestep(day, day + 1))
    assert whole_windows(predictor) == len(predictor._fitted.windows) == 5


def test_updates_of_one_series_leave_the_panel_validated():
    data = seasonal(6, 160)
    predictor = fit(data.slice_by_timestep(None, 80), num_val_windows=3)
    for day in range(80, 160, 8):
        predictor.update(data.loc[["s0"]].slice_by_timestep(day, day + 8))
    assert whole_windows(predictor) >= 2


def test_an_update_does_not_depend_on_an_earlier_forecast():
    data, forecasts = seasonal(4), []
    for asked in (False, True):
        predictor = fit(data.slice_by_timestep(None, -3), {**CHEAP, **TABULAR})
        if asked:
            predictor.predict(data)
        forecasts.append(predictor.update(data).predict(data))
    pd.testing.assert_frame_equal(*forecasts)


def test_a_few_rows_do_not_spoil_a_predictor_saved_without_history(tmp_path):
    data = seasonal(4)
    data["target"] -= 35
    fit(data, TABULAR).save(tmp_path, only_best=True)
    before = load(tmp_path).predict(data)
    load(tmp_path).update(data.loc[["s3"]].slice_by_timestep(-2, None))  # all positive
    pd.testing.assert_frame_equal(load(tmp_path).predict(data), before)
    assert before["mean"].min() < 0


def test_the_rest_of_a_resampled_period_joins_its_first_rows():
    hours = table({"a": np.arange(24 * 40) % 24}, freq="h")
    predictor = fit(hours[:-12], {"Naive": {}}, settings={"freq": "D"}).update(hours[-12:])
    assert predictor._fitted.history.series(0)[-1] == pytest.approx(11.5)


def test_an_update_that_cannot_be_saved_raises_and_changes_nothing(tmp_path, monkeypatch):
    data = seasonal(2)
    predictor = fit(data.slice_by_timestep(None, -1), settings={"path": tmp_path})

    def full(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr("forecastle.storage.folder.Folder.write_index", full)
    with pytest.raises(OSError, match="No space"):
        predictor.update(data)
    assert list(predictor._fitted.history.lengths) == [69, 69]


def test_two_holders_of_one_folder_keep_each_others_rows(tmp_path):
    data = seasonal(2)
    fit(data.slice_by_timestep(None, -1), settings={"path": tmp_path})
    for holder, item in zip([load(tmp_path), load(tmp_path)], data.item_ids, strict=True):
        holder.update(data.loc[[item]].slice_by_timestep(-1, None))
    assert list(load(tmp_path)._fitted.history.lengths) == [70, 70]


def test_resume_notices_that_a_metric_of_the_same_name_has_changed(tmp_path):
    def metric(power):
        class Own(TimeSeriesScorer):
            def compute_metric(self, data_future, predictions, target="target", **others):
                return ((data_future[target] - predictions["mean"]).abs() ** power).mean()

        return Own()

    fit(seasonal(2), settings={"path": tmp_path, "eval_metric": metric(1)})
    with pytest.raises(StorageError, match="other data or settings"):
        fit(seasonal(2), settings={"path": tmp_path, "eval_metric": metric(2)}, resume=True)


@pytest.mark.parametrize(("alignment", "leaks"), [("auto", False), ("series", True)])
def test_no_series_is_scored_on_dates_that_another_has_taught(alignment, leaks):
    wave = 50 + np.random.default_rng(0).normal(size=120).cumsum()
    data = TimeSeriesDataFrame(pd.concat(table({k: wave})[k : 120 - 2 * k] for k in range(6)))
    (window,) = fit(data, num_val_windows=1, val_alignment=alignment)._fitted.windows
    taught, given = (each.start + each.lengths for each in (window.train, window.history))
    assert (taught.max() > given.min()) == leaks


def test_the_windows_of_a_large_panel_do_not_pile_up():
    data = seasonal(800, 60)
    predictor = fit(
        data.slice_by_timestep(None, 39), {"Naive": {}, "SeasonalNaive": {}}, num_val_windows=1
    )
    for stop in (46, 53, 60):
        predictor.update(data.slice_by_timestep(None, stop))
    assert [len(each.loc["s0"]) for each in predictor.backtest_targets()] == [53, 60]


def test_a_window_grows_as_its_known_covariates_arrive(tmp_path):
    data, settings = shop(3), {"known_covariates_names": KNOWN, "path": tmp_path}
    start, models = data.slice_by_timestep(None, -8), {"SeasonalNaive": {}, **TABULAR}
    predictor = fit(start, models, settings=settings, num_val_windows=1)
    unseen = predictor.predict(start, data[KNOWN], "DirectTabular")
    for stop in range(-7, 1):
        predictor = TimeSeriesPredictor.load(tmp_path)
        predictor.update(data.slice_by_timestep(None, stop or None))
    windows = predictor.backtest_predictions(model="DirectTabular")
    assert [len(each.loc["s0"]) for each in windows] == [7, 7, 1]
    pd.testing.assert_frame_equal(windows[1], unseen)


def test_small_updates_do_not_let_the_trees_pile_up():
    data, models = seasonal(3, 100), {"DirectTabular": {"n_estimators": 20}}
    predictor, trees = fit(data.slice_by_timestep(None, 85), models), []
    for day in range(85, 100):
        predictor.update(data.slice_by_timestep(day, day + 1))
        trees.append(len(predictor._served._model("DirectTabular").model._regressors[0][0]))
    assert min(trees) == 20 < max(trees) < 40


def test_an_update_of_a_large_panel_is_scored_on_a_sample_as_the_fit_was():
    data = seasonal(1500, 30)
    predictor = fit(data.slice_by_timestep(None, -1), None, presets="instant")
    fitted, updated = predictor.update(data.slice_by_timestep(-1)).backtest_targets()
    assert fitted.num_items <= updated.num_items < 500
