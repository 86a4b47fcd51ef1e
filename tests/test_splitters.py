"""Every fold comes from a splitter, sees no later date, and has one score everywhere."""

import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.splitter import CutoffSplitter, ExpandingWindowSplitter
from tests.samples import CHEAP, fit, seasonal, table

DATA = seasonal(3, 60)
DATES = DATA.index.levels[1]
WALK = 50 + np.random.default_rng(0).normal(size=90).cumsum()
RAGGED = {
    "discontinued": table({k: WALK[: 90 - 9 * k] for k in range(6)}),
    "two eras": pd.concat([table({"old": WALK[:40]}), table({"new": WALK}, "2023-03-01")]),
    "a young item": pd.concat([table({"a": WALK}), table({"b": WALK[-6:]}, "2023-03-27")]),
}


def last_date(frame):
    return frame.index.get_level_values(1).max()


def predictor(**settings):
    return TimeSeriesPredictor(prediction_length=7, verbosity=0, num_cpus=1, **settings)


class Sliding:
    """Twenty days to learn from, and the newest window first."""

    def split(self, data):
        for back in (7, 21):
            yield (
                data.slice_by_timestep(-back - 20, -back),
                data.slice_by_timestep(-back - 20, 7 - back or None),
            )


def test_a_validation_frame_is_the_training_frame_and_a_horizon():
    data = DATA.assign(other=1.0).rename(columns={"target": "load"})
    data.static_features = pd.DataFrame({"kind": list("xyz")}, data.item_ids)
    pairs = list(ExpandingWindowSplitter(7, 3, 2).split(data))
    assert [last_date(train) for train, _ in pairs] == list(DATES[[-12, -10, -8]])
    for train, test in pairs:
        pd.testing.assert_frame_equal(test.slice_by_timestep(None, -7), train)
        assert train.static_features["kind"].tolist() == list("xyz")


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_cutoff_between_two_weeks_takes_the_earlier(zone):
    data = table({"a": WALK}, "2023-01-01", "W")
    data["timestamp"] = data["timestamp"].dt.tz_localize(zone)
    pairs = CutoffSplitter(2, ["2023-06-07", "2023-03-05"]).split(data)
    assert [f"{last_date(train):%F}" for train, _ in pairs] == ["2023-03-05", "2023-06-04"]


@pytest.mark.parametrize(
    ("splitter", "ends"),
    [
        (ExpandingWindowSplitter(7, 2, 10), [-18, -8]),
        (CutoffSplitter(7, DATES[[30, 20]]), [20, 30]),
        (Sliding(), [-22, -8]),
    ],
)
def test_fit_and_backtest_validate_on_a_splitters_windows(splitter, ends):
    windows = fit(DATA, splitter=splitter).backtest_targets()
    assert [last_date(each) for each in windows] == list(DATES[np.add(ends, 7)])
    rows = predictor().backtest(DATA, splitter=splitter, hyperparameters=CHEAP).forecasts
    assert list(rows["cutoff"].unique()) == list(DATES[ends])


@pytest.mark.parametrize("given", [{"num_windows": 3}, {"num_windows": 2}, {"step": 7}])
def test_a_backtest_refuses_a_splitter_together_with_a_choice_of_windows(given):
    with pytest.raises(ValueError, match="leave out num_windows and step"):
        predictor().backtest(DATA, splitter=Sliding(), hyperparameters=CHEAP, **given)


def test_a_sliding_window_hides_the_older_rows():
    rows = predictor().backtest(DATA, splitter=Sliding(), hyperparameters={"Average": {}}).forecasts
    assert rows["mean"].iloc[0] == pytest.approx(DATA.loc["s0", "target"].iloc[-41:-21].mean())


def test_windows_that_cannot_be_had_are_refused():
    with pytest.raises(ValueError, match="prediction_length 3"):
        fit(DATA, splitter=ExpandingWindowSplitter(3))
    with pytest.raises(DataError, match="cutoff 2030-01-01 leaves no window"):
        fit(DATA, splitter=CutoffSplitter(7, ["2030-01-01"]))
    with pytest.raises(DataError, match="nothing to score"):
        fit(DATA, splitter=ExpandingWindowSplitter(7, 10))


@pytest.mark.parametrize("name", RAGGED)
def test_no_fold_learns_a_later_date_of_any_series(name):
    data = TimeSeriesDataFrame(RAGGED[name])
    for window in fit(data, num_val_windows=2)._fitted.windows:
        assert window.train.stop.max() == window.history.stop.min()
    for train, test in ExpandingWindowSplitter(7, 2).split(data):
        assert last_date(train) < test.index.difference(train.index).get_level_values(1).min()
    rows = predictor().backtest(data, 2, hyperparameters=CHEAP).forecasts
    assert rows["cutoff"].nunique() == 2


@pytest.mark.parametrize("metric", ["WQL", "MASE", "RMSE"])
@pytest.mark.parametrize("model", ["Naive", "SeasonalNaive"])
def test_one_model_on_one_window_has_one_score(model, metric):
    data = DATA.copy()
    data.iloc[[50, 52], 0] = -999, 4000  # the models see neither, and so the baselines must not
    settings = {"eval_metric": metric, "horizon_weight": range(1, 8)}
    fitted = fit(data, settings=settings, num_val_windows=1)
    result = predictor(**settings).backtest(data, 1, hyperparameters=CHEAP)
    board = fitted.leaderboard(data).set_index("model").loc[model]
    scores = board["score_val"], board["score_test"], fitted.evaluate(data, model)[metric]
    assert scores == pytest.approx([result.scores().loc[model, metric]] * 3)
    for by in ("item", "step"):
        grouped = result.scores(by=by).xs(model, level="model")[metric]
        np.testing.assert_allclose(grouped, fitted.evaluate(data, model, by=by)[metric])


def test_series_that_end_apart_have_one_score_on_their_own_last_steps():
    data = RAGGED["discontinued"]
    fitted = fit(data, num_val_windows=1, val_alignment="series")
    board = fitted.leaderboard(data).set_index("model").loc["Naive"]
    result = predictor().backtest(data, splitter=OwnEnds(), hyperparameters=CHEAP)
    scores = [board["score_test"], fitted.evaluate(data, "Naive")["WQL"]]
    assert [*scores, result.scores().loc["Naive", "WQL"]] == pytest.approx([board["score_val"]] * 3)


def test_a_backtest_shows_the_schedule_that_a_successor_inherits():
    old = table({"old": WALK})
    data = pd.concat([old[old["timestamp"].dt.dayofweek != 6], old[-9:].assign(item_id="new")])
    data.loc[(data["item_id"] == "new") & (data["timestamp"].dt.dayofweek == 6), "target"] = np.nan
    lifecycle = pd.DataFrame([{"item_id": "new", "predecessor": "old"}])
    rows = predictor(lifecycle=lifecycle).backtest(data, 1, hyperparameters=CHEAP).forecasts
    rows = rows[rows["item_id"] == "new"]
    assert rows["mean"].isna().tolist() == (rows["timestamp"].dt.dayofweek == 6).tolist()


class OwnEnds:
    def split(self, data):
        self.given = data
        yield data.slice_by_timestep(None, -7), data


def test_a_users_windows_teach_nothing_after_their_earliest_origin():
    (window,) = fit(RAGGED["discontinued"], splitter=OwnEnds())._fitted.windows
    assert len(set(window.history.stop)) == 6
    assert window.train.stop.max() == window.history.stop.min()


def test_a_users_splitter_sees_the_users_ids_and_columns():
    data, splitter = DATA.assign(other=DATA["target"] * 2), OwnEnds()
    fitted = fit(data, settings={"target": ["target", "other"]}, splitter=splitter)
    for frame in (splitter.given, fitted.backtest_targets()[0]):
        pd.testing.assert_frame_equal(frame, data)


def test_a_gap_is_added_to_a_users_window():
    rows = predictor(gap=2).backtest(DATA, splitter=Sliding(), hyperparameters=CHEAP).forecasts
    assert rows[rows["cutoff"] == DATES[-22]]["step"].unique().tolist() == list(range(3, 10))


@pytest.mark.parametrize("freq", ["MS", "ME"])
def test_a_cutoff_within_a_month_leaves_that_month_out(freq):
    ((train, _),) = CutoffSplitter(2, "2024-06-15").split(table({"a": WALK}, "2020-01-01", freq))
    assert last_date(train).month == 5


@pytest.mark.parametrize("cutoff", [30, "30"])
def test_a_cutoff_of_series_that_are_counted_in_steps(cutoff):
    data = pd.DataFrame({"item_id": "a", "timestamp": range(1, 41), "target": WALK[:40]})
    result = predictor().backtest(data, splitter=CutoffSplitter(7, cutoff), hyperparameters=CHEAP)
    assert result.forecasts["timestamp"].tolist() == list(range(31, 38))


def test_a_cutoff_is_never_guessed():
    for cutoff in ("2023-02-03", DATES[32].date(), DATES[32].to_datetime64()):
        ((train, _),) = CutoffSplitter(7, cutoff).split(DATA)
        assert last_date(train) == DATES[32]
    with pytest.raises(ValueError, match="02/03/2023"):
        list(CutoffSplitter(7, "02/03/2023").split(DATA))
