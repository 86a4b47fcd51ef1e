import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.core.forecast import Forecast
from forecastle.core.series_index import SeriesIndex
from forecastle.postprocess.hierarchy import reconcile
from tests.samples import CHEAP, KNOWN, TABULAR, assert_sound, fit, shop, table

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
