"""The leaderboard's weights, its test of each gap, its breakdowns and its picture."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from forecastle import TimeSeriesPredictor
from forecastle.metrics import TimeSeriesScorer
from tests.samples import CHEAP, fit, seasonal, shop, table

MAE = {"eval_metric": "MAE"}
PAIR = {"Naive": {}, "Average": {}}


@pytest.fixture(scope="module")
def predictor():
    return fit(seasonal(), settings=MAE, num_val_windows=4)


def noise(count, length=60, seed=0):
    return table(dict(enumerate(np.random.default_rng(seed).normal(50, 1, (count, length)))))


def test_the_weights_are_those_of_the_ensemble(predictor):
    weights = predictor.leaderboard().set_index("model")["weight"]
    assert weights[weights > 0].to_dict() == predictor.fit_summary()["ensemble_weights"]
    assert weights["Naive"] == 0
    assert fit(seasonal(), enable_ensemble=False).leaderboard()["weight"].tolist() == [1, 0, 0, 0]


def test_a_clear_gap_is_significant_and_that_of_a_twin_is_not():
    models = {"SeasonalNaive": [{}, {}], "Naive": {}}
    fitted = fit(seasonal(), models, enable_ensemble=False)
    for board in (fitted.leaderboard(), fitted.leaderboard(seasonal(seed=1))):
        assert board["significant"].tolist() == [False, False, True]
        np.testing.assert_array_equal(board["p_value"][:2], [np.nan, 1])


@pytest.mark.parametrize(("by", "count", "windows"), [("window", 1, 5), ("item", 8, 1)])
def test_two_models_get_the_paired_t_test(by, count, windows):
    fitted = fit(noise(count), PAIR, 1, MAE, num_val_windows=windows, enable_ensemble=False)
    scores = fitted.leaderboard(by=by).groupby("model")["score_val"].agg(list)
    assert fitted.leaderboard()["p_value"][1] == pytest.approx(stats.ttest_rel(*scores).pvalue)


def test_copies_of_a_series_are_no_further_evidence():
    one = noise(1)
    many = pd.concat(one.assign(item_id=k) for k in range(20))
    alone, copied = (
        fit(data, PAIR, 5, MAE, num_val_windows=3, enable_ensemble=False) for data in (one, many)
    )
    np.testing.assert_allclose(alone.leaderboard()["p_value"], copied.leaderboard()["p_value"])


def test_on_one_window_a_gap_that_all_series_owe_to_one_date_is_noise():
    values = np.random.default_rng(0).normal(50, 0.01, (20, 60))
    values[:, [-9, -1]] += [1, 2]  # Naive repeats the first of these, which helps only on the last.
    values[:, -8:-1] += 0.5
    data = table(dict(enumerate(values)))
    fitted = fit(data, PAIR, 8, MAE | {"clean": False}, num_val_windows=1, enable_ensemble=False)
    scores = fitted.leaderboard(by="item").groupby("model")["score_val"].agg(list)
    assert stats.ttest_rel(*scores).pvalue < 1e-6 < 0.05 < fitted.leaderboard()["p_value"][1]


def test_windows_that_overlap_count_for_less():
    options = {"num_val_windows": 9, "val_step_size": 2, "enable_ensemble": False}
    fitted = fit(noise(1), PAIR, 8, MAE, **options)
    scores = fitted.leaderboard(by="window").groupby("model")["score_val"].agg(list)
    gaps = np.subtract(*scores)  # The nine windows span the steps of three.
    expected = 2 * stats.t.sf(abs(gaps.mean()) / gaps.std() * np.sqrt(2), 2)
    assert fitted.leaderboard()["p_value"][1] == pytest.approx(expected)


def test_an_ensemble_is_not_credited_with_what_it_has_learnt_by_heart():
    models = {"SeasonalNaive": [{"seasonal_period": period} for period in range(2, 10)]}
    method = {"PerItemGreedy": {"ensemble_size": 5}}
    fitted = fit(noise(40), models, 1, MAE, num_val_windows=1, ensemble_hyperparameters=method)
    board, learnt = fitted.leaderboard(), fitted.fit_result.ensembles["PerItemGreedyEnsemble"]
    assert board["score_val"][0] == learnt.score > 0.5 * board["score_val"][1]
    assert not board["significant"][1]


def test_without_evidence_there_is_no_p_value(tmp_path, predictor):
    predictor.save(tmp_path, only_best=True)
    slim = TimeSeriesPredictor.load(tmp_path)
    for each in (slim, fit(seasonal(1), num_val_windows=1), fit(seasonal(), num_val_windows=0)):
        assert each.leaderboard()["p_value"].isna().all()
        assert not each.leaderboard()["significant"].any()
    with pytest.raises(ValueError, match="no validation windows"):
        slim.leaderboard(by="item")


def test_a_metric_that_needs_every_series_still_has_a_leaderboard():
    class FirstItem(TimeSeriesScorer):
        def compute_metric(self, data_future, predictions, target="target", **kwargs):
            return (data_future[target] - predictions["mean"]).abs().loc["s0"].mean()

    fitted = fit(seasonal(3), PAIR, 7, {"eval_metric": FirstItem()}, num_val_windows=1)
    assert fitted.leaderboard()["p_value"].isna().all()


@pytest.mark.parametrize(("by", "key", "count"), [("item", "item_id", 6), ("window", "window", 4)])
def test_a_breakdown_averages_to_the_whole(predictor, by, key, count):
    parts, whole = predictor.leaderboard(by=by), predictor.leaderboard().set_index("model")
    assert len(parts) == count * len(whole)
    means = parts.groupby("model")["score_val"].mean()
    np.testing.assert_allclose(means[whole.index], whole["score_val"])
    assert parts.groupby(key)["score_val"].is_monotonic_decreasing.all()


def test_a_breakdown_with_data_has_the_test_scores(predictor):
    data = seasonal(length=77)
    items = predictor.leaderboard(data, extra_metrics="RMSE", by="item").query("model == 'Naive'")
    expected = predictor.evaluate(data, "Naive", ["MAE", "RMSE"], by="item")
    np.testing.assert_allclose(items[["score_test", "RMSE"]], expected)
    windows = predictor.leaderboard(data, by="window").query("model == 'Naive'")
    first = predictor.leaderboard(data, by="window").query("window == 1")
    assert first["score_val"].is_monotonic_decreasing
    assert windows["window"].tolist() == [1, 2, 3, 4, 5]
    assert windows["cutoff"].is_monotonic_increasing
    assert windows["score_val"].isna().tolist() == windows["score_test"].notna().tolist()


def test_a_breakdown_names_each_target_and_each_aggregate():
    both = fit(shop(2), PAIR, settings={"target": ["target", "price"]}).leaderboard(by="item")
    assert len(both.groupby(["item_id", "target"])) == 4
    summed = fit(shop(6), PAIR, settings={"hierarchy": [["kind"]]})
    assert set(summed.leaderboard(by="item")["item_id"]) == set(summed.predict().item_ids)


def test_the_picture_puts_each_model_at_its_score_and_its_time(predictor):
    board, (fitting, forecasting) = predictor.leaderboard(), predictor.plot_leaderboard().axes
    points = np.vstack([line.get_xydata() for line in forecasting.lines])
    np.testing.assert_allclose(points[:, 1], board["score_val"])
    np.testing.assert_allclose(points[:, 0], board["pred_time_val"].clip(1e-3))
    assert len(fitting.lines) == len(CHEAP) + 1


def test_a_warning_is_given_once_for_each_call_and_not_for_each_model(caplog):
    data = seasonal()
    predictor = fit(data.slice_by_timestep(None, -14)).set_params(verbosity=1)
    data.loc[("s0", data.loc["s0"].index[-8]), "target"] = 500  # a surprise just before the test
    for calls in (1, 2):
        predictor.leaderboard(data)
        assert len(caplog.messages) == calls


def test_a_notebook_shows_the_leaderboard_and_a_backtest_as_tables():
    predictor = fit(data := seasonal(2))
    assert predictor._repr_html_().count("<table") == 2
    own = {"<i>mine</i>": (result := predictor.backtest(data, 1)).forecasts}
    assert "value_added" in result._repr_html_()
    assert "&lt;i&gt;mine" in predictor.backtest(data, 1, compare=own)._repr_html_()
