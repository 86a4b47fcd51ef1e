import numpy as np
import pytest
from matplotlib import pyplot

from tests.metrics.test_metrics import Squared
from tests.samples import KNOWN, fit, shop

MODELS = {
    "PanelETS": {},
    "DirectTabular": {},
    "WindowNet": {"hidden_size": 32, "max_steps": 400},
    "Naive": {},
}


@pytest.fixture(scope="module")
def priced():
    data = shop(10, 150)
    history, future = data.get_model_inputs_for_scoring(7, KNOWN)
    predictor = fit(history, MODELS, settings={"known_covariates_names": KNOWN}, num_val_windows=1)
    return predictor, history, future, data


def test_importance_ranks_price_above_noise(priced):
    table = priced[0].feature_importance(priced[3], num_iterations=4)
    assert list(table) == ["importance", "stdev", "n", "p99_low", "p99_high", "used"]
    assert set(table.index) == {*KNOWN, "visits", "kind", "area"}
    assert table.index[0] == "price"
    assert table.loc["price", "p99_low"] > 5 * abs(table.loc["noise", "importance"])


def test_what_a_model_does_not_read_is_marked(priced):
    table = priced[0].feature_importance(model="PanelETS", method="naive", num_iterations=1)
    assert set(table.index[table["used"]]) == set(KNOWN)
    assert table.loc["visits", "importance"] == 0 < table.loc["price", "importance"]


@pytest.mark.parametrize("model", [None, "PanelETS", "WindowNet"])
def test_explain_adds_up_and_recovers_the_price_effect(priced, model):
    predictor, history, future, _ = priced
    parts = predictor.explain(history, future, model)
    assert list(parts) == ["baseline", *KNOWN]
    np.testing.assert_allclose(parts.sum(axis=1), predictor.predict(history, future, model)["mean"])
    assert np.polyfit(future["price"], parts["price"], 1)[0] == pytest.approx(-8, rel=0.15)
    assert parts["noise"].abs().mean() < 0.15 * parts["price"].abs().mean()


def test_sampled_orders_of_many_covariates_still_add_up():
    data, names = shop(2), ["price", *"abcdef"]
    data[names[1:]] = np.random.default_rng(0).normal(size=(len(data), 6))
    history, future = data.get_model_inputs_for_scoring(7, names)
    predictor = fit(history, {"PanelETS": {}}, settings={"known_covariates_names": names})
    np.testing.assert_allclose(
        predictor.explain(history, future).sum(axis=1), predictor.predict(history, future)["mean"]
    )


@pytest.mark.parametrize(("by", "rows"), [("item", 10), ("step", 7)])
def test_scores_by_item_and_step_average_to_the_total(priced, by, rows):
    predictor, data, metrics = priced[0], priced[3], ["MSE", Squared(), "MASE", "Coverage"]
    table = predictor.evaluate(data, metrics=metrics, by=by)
    assert len(table) == rows
    assert table.mean().to_dict() == pytest.approx(predictor.evaluate(data, metrics=metrics))
    np.testing.assert_allclose(table["MSE"], table["Squared"])


def test_plots_draw_ids_as_text(priced):
    predictor, history, future, _ = priced
    history, future = (
        each.to_data_frame().rename(index={"s0": r"$\oops{$"}) for each in (history, future)
    )
    forecast = priced[0].predict(priced[1], priced[2]).rename(index={"s0": r"$\oops{$"})
    figure = predictor.plot(history, forecast, max_num_item_ids=3)
    figure.canvas.draw()
    assert [axes.get_title() for axes in figure.axes] == [r"$\oops{$", "s1", "s2"]
    np.testing.assert_array_equal(figure.axes[1].lines[1].get_ydata(), forecast.loc["s1"]["mean"])
    figure = predictor.plot_explanation(predictor.explain(priced[1], priced[2]), ["s1"])
    np.testing.assert_allclose(figure.axes[0].lines[1].get_ydata(), forecast.loc["s1"]["mean"])
    pyplot.close("all")
