import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.core.forecast import Forecast
from forecastle.core.series_index import SeriesIndex
from forecastle.postprocess.hierarchy import reconcile
from tests.samples import CHEAP, KNOWN, LOCAL, TABULAR, assert_sound, fit, seasonal, shop, table

SETTINGS = {"hierarchy": [["state", "region"], ["purpose"]], "known_covariates_names": KNOWN}


@pytest.fixture(scope="module")
def tree():
    data = shop(8)
    places = {"state": list("NNNNSSSS"), "region": list("aabbccdd"), "purpose": list("xyxyxyxy")}
    data.static_features = pd.DataFrame(places, index=data.item_ids)
    history, future = data.get_model_inputs_for_scoring(7, KNOWN)
    return fit(history, {**CHEAP, **TABULAR}, settings=SETTINGS), history, future, data


def test_means_add_up_at_every_level(tree, tmp_path):
    predictor, history, future, _ = tree
    assert_sound(forecast := predictor.predict(history, future))
    mean = forecast["mean"].unstack(0)
    assert forecast.num_items == 8 + 1 + 2 + 2 + 4 + 4
    np.testing.assert_allclose(mean["total"], mean[history.item_ids].sum(axis=1), rtol=1e-12)
    np.testing.assert_allclose(mean["state=N/region=b"], mean["s2"] + mean["s3"], rtol=1e-12)
    np.testing.assert_allclose(mean["state=S/purpose=x"], mean["s4"] + mean["s6"], rtol=1e-12)
    predictor.save(tmp_path)
    assert TimeSeriesPredictor.load(tmp_path).predict(history, future).equals(forecast)


def test_the_other_methods_take_the_aggregates_along(tree, tmp_path):
    predictor, history, future, data = tree
    assert "total" in predictor.evaluate(data, by="item").index
    np.testing.assert_allclose(
        predictor.explain(history, future).sum(axis=1), predictor.predict(history, future)["mean"]
    )
    assert "total" in predictor.backtest_predictions()[0].item_ids
    assert predictor.report(data, tmp_path / "a.html").exists()


def test_mintrace_matches_its_dense_formula(tree):
    fitted = tree[0]._fitted
    structure = SeriesIndex.of(fitted.history, fitted.settings.hierarchy)
    summing = np.vstack([np.eye(8), structure.summing.toarray()])
    base = np.random.default_rng(0).normal(size=(len(summing), 3))
    precision = np.diag(1 / summing.sum(axis=1))
    expected = summing @ np.linalg.solve(
        summing.T @ precision @ summing, summing.T @ precision @ base
    )
    forecast = Forecast.normal(base, np.ones_like(base), (0.1, 0.5, 0.9))
    np.testing.assert_allclose(
        reconcile(forecast, structure, "mintrace_structural", (-np.inf, np.inf)).mean, expected
    )


def test_a_series_that_ends_early_is_forecast_as_if_its_last_rows_were_blank(tree):
    predictor, history, future, _ = tree
    blank = history.copy()
    blank.iloc[-2:] = np.nan
    assert predictor.predict(history.iloc[:-2], future).equals(predictor.predict(blank, future))


def test_series_whose_periods_differ_are_refused():
    rows = pd.concat([table({"a": range(30)}, freq="W-SUN"), table({"b": range(30)}, freq="W-WED")])
    data = TimeSeriesDataFrame(rows, pd.DataFrame({"item_id": ["a", "b"], "shop": "p"}))
    with pytest.raises(DataError, match="need the same dates"):
        fit(data, settings={"hierarchy": ["shop"]})


def stores():
    """Return eight shops of very different sizes, whose sales follow a price and a promotion."""
    data, random = seasonal(8, 91, noise=2), np.random.default_rng(1)
    data["price"] = random.uniform(2, 4, len(data))
    data["promotion"] = 1.0 * (random.random(len(data)) < 0.2)
    sizes = np.repeat([1000, 300, 100, 30, 10, 1, 0.1, 0.01], 91)
    data["target"] *= sizes * data["price"] ** -2 * (1 + data["promotion"])
    data["returns"] = 0.1 * data["target"] * random.uniform(0.9, 1.1, len(data))
    data.static_features = pd.DataFrame({"state": list("NSNSNSNS")}, data.item_ids)
    return data


def share_of_the_others(before, after, item="s0"):
    """Return how far the other shops moved, as a share of how far the item did."""
    moved = (after - before).abs().groupby(level=0).sum()
    assert moved[item] > 0
    return moved.filter(regex=r"^s\d").drop(item).sum() / moved[item]


def fit_stores(**settings):
    known = ["price", "promotion"]
    history, future = stores().get_model_inputs_for_scoring(7, known)
    settings = {"hierarchy": ["state"], "known_covariates_names": known, **settings}
    return fit(history, LOCAL, settings=settings), history, future


@pytest.mark.parametrize("target", ["target", ["target", "returns"]])
def test_by_default_a_change_to_one_item_leaves_the_others(target):
    predictor, history, future = fit_stores(target=target)
    questions = {
        "mean": lambda *inputs: predictor.predict(*inputs)["mean"],
        "upper quantile": lambda *inputs: predictor.predict(*inputs)["0.9"],
        "total": lambda *inputs: predictor.predict_total(*inputs)["0.9"],
    }
    cheaper, promoted, grown = future.copy(), future.copy(), history.copy()
    cheaper.iloc[:7, 0] *= 0.7
    promoted.iloc[:7, 1] = 1
    grown.iloc[60:84, 0] *= 1.3
    for name, ask in questions.items():
        before = ask(history, future)
        for inputs in ((history, cheaper), (history, promoted), (grown, future)):
            assert share_of_the_others(before, ask(*inputs)) < 1e-3, name
    before, after = (predictor.sample_paths(history, each, 50)[0] for each in (future, cheaper))
    assert share_of_the_others(before, after) < 0.05


def test_a_chosen_mintrace_is_used_and_kept(tmp_path):
    predictor, history, future = fit_stores(reconciliation="mintrace_ols", path=tmp_path)
    predictor = TimeSeriesPredictor.load(tmp_path).update(stores())
    assert predictor.fit_summary(0)["reconciliation"] == "mintrace_ols"
    cheaper = future.copy()
    cheaper.iloc[:7, 0] *= 0.7
    before, after = (predictor.predict(history, each)["mean"] for each in (future, cheaper))
    assert share_of_the_others(before, after) > 0.05


def test_no_default_method_pushes_a_small_item_to_zero(tree):
    fitted = tree[0]._fitted
    index = SeriesIndex.of(fitted.history, fitted.settings.hierarchy)
    means = index.with_sums(np.array([1000, 1000, 1000, 1000, 100, 10, 1, 0.1])[:, None])
    means[8:] *= 0.5  # The aggregates' own forecasts are far below the sums.
    forecast = Forecast.normal(means, np.sqrt(means), (0.1, 0.5, 0.9))

    def smallest(method):
        return reconcile(forecast, index, method, (0, np.inf)).mean.min()

    assert smallest("mintrace_ols") == smallest("mintrace_spread") == 0
    plain = TimeSeriesPredictor(hierarchy=["state"])._settings
    assert all(smallest(method) >= 0.05 for method in plain.reconciliation_methods)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reconciliation": "top_down", "hierarchy": ["state"]}, "bottom_up"),
        ({"reconciliation": "bottom_up"}, "nothing to reconcile"),
    ],
)
def test_a_method_that_cannot_be_used_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        TimeSeriesPredictor(**settings)


@pytest.mark.parametrize("method", ["auto", "mintrace_ols"])
def test_a_hierarchy_needs_no_validation(method):
    settings = {"hierarchy": ["kind"], "reconciliation": method}
    predictor = fit(shop(6), LOCAL, settings=settings, skip_model_selection=True)
    assert predictor.fit_summary(0)["reconciliation"] == method.replace("auto", "bottom_up")
    assert_sound(predictor.predict())
