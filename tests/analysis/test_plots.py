import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from tests.samples import LOCAL, fit, seasonal, shop

NAIVE = {"SeasonalNaive": {}}


@pytest.fixture(autouse=True)
def close_the_figures():
    yield
    pyplot.close("all")


def line(axes, name):
    (found,) = [each for each in axes.lines if each.get_label() == name]
    return found.get_ydata()


def assert_fit_for_a_slide(figure):
    """Check the format, that the legend is whole, and that the labels of ticks are apart."""
    figure.canvas.draw()
    assert figure.get_figwidth() / figure.get_figheight() == pytest.approx(16 / 9)
    for legend in figure.legends:
        box = legend.get_window_extent()
        assert figure.bbox.contains(*box.min)
        assert figure.bbox.contains(*box.max)
    for axes in figure.axes:
        labels = axes.get_xticklabels()
        boxes = [each.get_window_extent() for each in labels]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes if box.width)
        assert not any("$" in each.get_text() for each in labels)


@pytest.mark.parametrize(
    ("freq", "length", "horizon"), [("h", 1500, 24), ("D", 400, 14), ("MS", 150, 12), ("W", 90, 1)]
)
def test_a_forecast_is_no_sliver_beside_its_history(freq, length, horizon):
    data = seasonal(8, length, freq=freq)
    predictor = fit(data, NAIVE, horizon)
    figure = predictor.plot(data, predictor.predict())
    assert_fit_for_a_slide(figure)
    assert len(line(figure.axes[0], "observed")) <= max(4 * horizon, 50)
    longer = predictor.plot(data, predictor.predict(), item_ids=["s0"], max_history_length=80)
    assert len(line(longer.axes[0], "observed")) == 80


def test_a_long_history_gets_a_moving_average():
    axes = TimeSeriesPredictor().plot(seasonal(1, 2000, 24, freq="h")).axes[0]
    assert len(line(axes, "observed")) == 2000
    np.testing.assert_allclose(line(axes, "moving average")[200:-200], 30, atol=1)


@pytest.mark.parametrize("target", ["target", ["target", "visits"]])
def test_an_aggregate_is_drawn_with_its_history(target):
    data = shop(6)
    predictor = fit(data, NAIVE, settings={"hierarchy": ["kind"], "target": target})
    figure = predictor.plot(data, predictor.predict(), max_num_item_ids=24)
    (axes, *_) = [each for each in figure.axes if "total" in each.get_title()]
    sums = data["target"].groupby("timestamp").sum()
    np.testing.assert_allclose(line(axes, "observed"), sums.tail(48))


@pytest.mark.parametrize(
    "times", [*(pd.date_range("2024-05-01", periods=14, freq=f) for f in ("D", "MS")), range(14)]
)
def test_many_contributions_keep_their_own_colours_and_a_whole_legend(times):
    names = ["baseline", "_hidden", "unused", *(f"{'a long name ' * 5}{k}" for k in range(12))]
    index = pd.MultiIndex.from_product([["a", "b"], times], names=["item_id", "timestamp"])
    parts = pd.DataFrame(np.random.default_rng(0).normal(size=(28, 15)), index, names)
    parts = parts.assign(_hidden=9.0, unused=0.0)
    figure = TimeSeriesPredictor().plot_explanation(TimeSeriesDataFrame(parts))
    assert_fit_for_a_slide(figure)
    listed = [each.get_text().strip() for each in figure.legends[0].texts]
    assert {"_hidden", "6 more"} <= set(listed)
    assert "unused" not in listed
    first, second = ([bars[0].get_facecolor() for bars in axes.containers] for axes in figure.axes)
    assert first == second
    assert len(set(first)) == len(first) == 8
    heights = np.sum([bars.datavalues for bars in figure.axes[0].containers], axis=0)
    np.testing.assert_allclose(heights, parts.loc["a"].iloc[:, 1:].sum(axis=1))


def test_the_other_plots_fit_a_slide():
    data = seasonal(4, 600)
    predictor = fit(data, {**NAIVE, **LOCAL})
    backtest = predictor.backtest(data, num_windows=2, step=100, hyperparameters=NAIVE).plot()
    assert len(line(backtest.axes[0], "observed")) > 107  # It reaches back before the first window.
    decomposition = predictor.plot_decomposition(predictor.decompose())
    for figure in (backtest, decomposition, predictor.plot_leaderboard()):
        assert_fit_for_a_slide(figure)


def test_models_at_one_spot_have_labels_that_cover_no_label_and_no_point():
    figure = fit(seasonal(2), {"SeasonalNaive": [{}] * 11, "Naive": {}}).plot_leaderboard()
    assert_fit_for_a_slide(figure)
    for axes in figure.axes:
        boxes = [Text.get_window_extent(text) for text in axes.texts]  # without their lines
        points = axes.transData.transform(np.vstack([line.get_xydata() for line in axes.lines]))
        assert len(boxes) == len(points) >= 12
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
        assert not any(box.count_contains(points) for box in boxes)
