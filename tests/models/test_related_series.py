"""PriorNet learns from the related series of its training panel."""

from dataclasses import replace

import numpy as np
import pytest

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.models.pretrained.priornet.model import PriorNet
from forecastle.models.pretrained.priornet.related import RelatedSeries
from tests.samples import fit, shop, table

POOLED = {"PriorNet": {}}
APART = {"PriorNet": {"read_related_series": False}}


def panel(seasons, young_steps, horizon, freq):
    """Ten old series for each course, and a young one of size 50 that follows the first."""
    random = np.random.default_rng(0)
    series = {
        f"{group}-{k}": random.uniform(20, 300) * season * random.normal(1, 0.05, len(season))
        for group, season in enumerate(seasons)
        for k in range(10)
    }
    series["0-young"] = 50 * seasons[0] * random.normal(1, 0.05, len(seasons[0]))
    rows = table(series, "2019-01-01", freq)
    left = rows.groupby("item_id").cumcount(ascending=False)
    is_kept = (left >= horizon) & ((rows["item_id"] != "0-young") | (left < horizon + young_steps))
    return TimeSeriesDataFrame(rows[is_kept]), 50 * seasons[0][-horizon:]


def young_error(data, right, models):
    predictor = fit(data, models, len(right), skip_model_selection=True)
    return np.abs(predictor.predict(data).loc["0-young"]["0.5"].to_numpy() / right - 1).mean()


def wave(length, period, peak):
    return np.exp(0.6 * np.cos(2 * np.pi * (np.arange(length) - peak) / period))


@pytest.mark.parametrize(
    ("freq", "period", "young_steps", "horizon"), [("MS", 12, 9, 3), ("QS", 4, 4, 3)]
)
def test_a_young_series_gets_the_season_of_those_that_it_moves_with(
    freq, period, young_steps, horizon
):
    seasons = [wave(4 * period, period, 0), wave(4 * period, period, period / 2)]
    seasons[0][period - 2 :: period] *= 1.6  # a smooth wave could be continued without any help
    data, right = panel(seasons, young_steps, horizon, freq)
    assert young_error(data, right, POOLED) < 0.6 * young_error(data, right, APART)


def test_a_static_feature_names_the_related_series_of_a_new_one():
    random, group = np.random.default_rng(0), np.arange(20) % 2
    values = np.array([wave(48, 12, 6 * each) for each in group]) * random.normal(1, 0.05, (20, 48))
    related = RelatedSeries.learn(values, 1.0 * group[:, None], np.array([False]), (12,))
    one_value, labels = np.ones((2, 1)), np.array([[0.0], [1.0]])
    season, _ = related.guides(one_value, 12, labels, np.zeros((2, 1), int), np.array([-1, -1]))
    assert season.factor[:, 1:].argmax(1).tolist() == [0, 6]


def test_only_a_static_feature_that_goes_with_behaviour_is_used():
    random, group = np.random.default_rng(0), np.arange(60) % 2
    values = np.array([wave(48, 12, 6 * each) for each in group]) * random.normal(1, 0.1, (60, 48))
    static = np.column_stack([random.integers(4, size=60), group, random.random(60)])
    related = RelatedSeries.learn(values, static, np.array([False, False, True]), (12,))
    assert related.matches[:, 0].tolist() == [1]


def test_a_forecast_is_the_same_alone_and_after_saving(tmp_path):
    data, _ = panel([wave(48, 12, 0)], 7, 5, "MS")
    predictor = fit(data, POOLED, 5)
    predictor.save(tmp_path)
    alone = TimeSeriesPredictor.load(tmp_path).predict(data.loc[["0-young"]])
    np.testing.assert_allclose(alone, predictor.predict(data).loc[["0-young"]], rtol=1e-3)


def test_a_series_is_not_its_own_reference():
    values = np.random.default_rng(0).uniform(1, 2, (2, 36))
    related = RelatedSeries.learn(values, np.empty((2, 0)), np.empty(0, bool), (12,))
    _, course = related.guides(values, 1, np.empty((2, 0)), np.zeros((2, 1), int), np.arange(2))
    assert np.corrcoef(course.factor[0, :-1], values[1])[0, 1] > 0.99


def test_a_forecast_from_an_earlier_date_does_not_see_what_the_panel_did_next():
    data, _ = panel([np.where(np.arange(60) < 40, 1.0, 3.0)], 30, 3, "MS")
    before_the_rise = data.loc[["0-0"]].slice_by_timestep(None, 40)
    forecast = fit(data, POOLED, 3).predict(before_the_rise)["0.9"]
    assert (forecast < 1.3 * before_the_rise["target"].mean()).all()


def test_an_update_keeps_the_new_steps_of_the_panel():
    data, _ = panel([wave(48, 12, 0)], 9, 3, "MS")
    predictor = fit(data.drop("0-young").slice_by_timestep(None, 6), POOLED, 3)
    stale = predictor.predict(data).loc["0-young"]
    fresh = fit(data, POOLED, 3).predict(data).loc["0-young"]
    assert not np.allclose(stale, fresh, rtol=0.02)
    np.testing.assert_allclose(predictor.update(data).predict(data).loc["0-young"], fresh, 0.02)


def test_an_item_that_stopped_selling_months_ago_is_forecast_near_zero():
    random = np.random.default_rng(0)
    series = {
        k: random.poisson(40, 130) * (np.arange(130) < (117 if k < 2 else 130)) for k in range(8)
    }
    forecast = fit(table(series, freq="W"), POOLED, 8).predict()
    assert forecast.loc[0]["mean"].mean() < 2
    assert forecast.loc[5]["mean"].mean() > 35


@pytest.mark.parametrize("selects", [True, False])
def test_a_panel_with_more_series_than_references_keeps_its_effects(selects, monkeypatch):
    monkeypatch.setattr(PriorNet, "_traits", replace(PriorNet._traits, max_training_series=4))
    history, future = shop().get_model_inputs_for_scoring(7, ["price"])
    models, settings = {**POOLED, "PanelTheta": {}}, {"known_covariates_names": ["price"]}
    if not selects:
        models = POOLED
    earlier = history.slice_by_timestep(None, -1)
    predictor = fit(earlier, models, 7, settings, skip_model_selection=not selects)
    predictor.update(history)
    cheap, dear = (
        predictor.predict(history, future.assign(price=price), model="PriorNet")["mean"].mean()
        for price in (2.5, 3.5)
    )
    assert cheap - dear == pytest.approx(8, rel=0.3)
