import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame
from forecastle.models import Forecast, Model
from tests.samples import FAMILIES, KNOWN, assert_sound, fit, seasonal, shop, table

each_family = pytest.mark.parametrize(
    "models", [{k: v} for k, v in FAMILIES.items()], ids=list(FAMILIES)
)


@each_family
def test_the_order_of_rows_changes_nothing(models):
    rows = seasonal().reset_index()
    shuffled = rows.sample(frac=1, random_state=0)
    forecast = fit(shuffled, models).predict(shuffled)
    assert forecast.item_ids.tolist() == shuffled["item_id"].unique().tolist()
    pd.testing.assert_frame_equal(forecast.sort_index(), fit(rows, models).predict(rows))


def test_ids_come_back_verbatim(tmp_path):
    table({"007": range(9), "07": range(9), "7": range(9)}).to_csv(tmp_path / "a.csv", index=False)
    assert fit(tmp_path / "a.csv").predict(tmp_path / "a.csv").item_ids.tolist() == [
        "007",
        "07",
        "7",
    ]
    numbered = table({3: range(9), 1: range(9)})
    assert fit(numbered).predict(numbered).item_ids.equals(pd.Index([3, 1]))


def test_unused_categories_are_ignored():
    rows = table({"a": range(9)})
    rows["item_id"] = pd.Categorical(rows["item_id"], ["ghost", "a"])
    assert fit(rows).predict(rows).item_ids.tolist() == ["a"]


def test_a_mismatch_of_id_types_is_named():
    rows = table({1: range(20)}).assign(price=1.0)
    predictor = fit(rows, settings={"known_covariates_names": ["price"]})
    future = predictor.make_future_data_frame(rows).assign(item_id="1", price=1.0)
    with pytest.raises(DataError, match=r"1 \(int\).*'1' \(str\)"):
        predictor.predict(rows, future)


def test_any_column_name_works_in_every_family():
    names = {
        "target": "mean",
        "price": "y",
        "noise": 'a "b", {c}: [d]',
        "visits": "lag1",
        "display": "ds",
    }
    data, known = shop().rename(columns=names), [names[name] for name in KNOWN]
    history, future = data.get_model_inputs_for_scoring(7, known)
    models = {**FAMILIES, "RecursiveTabular": {"n_estimators": 5}}
    predictor = fit(history, models, settings={"target": "mean", "known_covariates_names": known})
    for model in models:
        assert_sound(predictor.predict(history, future, model))


def test_usual_names_and_a_single_series_are_found():
    rows = table({"a": range(9)}).set_axis(["unique_id", "ds", "y"], axis=1)
    assert fit(rows).target == "y"
    alone = rows[["ds", "y"]].set_axis(["when", "litres"], axis=1)
    assert fit(alone).predict(alone).num_items == 1


def test_an_id_on_every_row_is_refused():
    with pytest.raises(DataError, match="id column is probably the wrong one"):
        fit(table({"a": range(30)}).assign(item_id=range(30)))


@each_family
@pytest.mark.parametrize("lengths", [(20,), (1, 2, 9, 100)])
def test_short_series_are_all_forecast(models, lengths):
    random = np.random.default_rng(0)
    rows = table({f"n{n}": random.normal(50, 2, n) for n in lengths}, freq="MS")
    forecast = fit(rows, models, 12).predict(rows)
    assert_sound(forecast)
    assert len(forecast) == 12 * len(lengths)
    assert forecast["mean"].between(30, 70).all()


@each_family
def test_degenerate_series_get_the_obvious_forecast(models):
    odd = {
        "constant": np.full(70, 5.0),
        "zero": np.zeros(70),
        "sparse": np.isin(np.arange(70), [3, 16, 41, 58]),
        "line": np.arange(70) * 2.0,
        "empty": np.full(70, np.nan),
    }
    normal = seasonal().reset_index()
    rows = pd.concat([normal, table(odd)])
    predictor = fit(rows, models)
    assert_sound(forecast := predictor.predict(rows))
    np.testing.assert_allclose(forecast.loc["constant"], 5)
    np.testing.assert_allclose(forecast.loc["zero"], 0)
    np.testing.assert_allclose(forecast.loc["line"]["mean"], np.arange(70, 77) * 2)
    assert forecast.loc["sparse"]["0.5"].max() < 0.5
    alone = fit(normal, models).predict(normal)
    np.testing.assert_allclose(forecast.loc[alone.item_ids]["0.5"], alone["0.5"], rtol=0.25)


def test_a_flat_series_is_left_out_of_mase():
    rows = pd.concat([seasonal().reset_index(), table({"flat": np.ones(70)})])
    predictor = fit(rows, settings={"eval_metric": "MASE"})
    assert np.isfinite(predictor.evaluate(rows)["MASE"])
    assert any("1 constant series" in note for note in predictor.fit_summary()["notes"])


@each_family
@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-12), (0, 1e15), (1e12, 1)])
def test_precision_holds_beside_gaps_and_infinity(models, shift, scale):
    data = seasonal(3)
    data["target"] = shift + scale * data["target"]
    data.iloc[:25, 0], data.iloc[100, 0] = np.nan, np.inf
    median = (fit(data, models).predict(data).loc["s0"]["0.5"] - shift) / scale
    np.testing.assert_allclose(median, 30 + 10 * np.sin(2 * np.pi * np.arange(7) / 7), atol=7)


@each_family
def test_declining_counts_stay_above_zero(models):
    rows = table({"a": np.maximum(60 - np.arange(60) + np.arange(60) % 2, 0)})
    assert fit(rows, models).predict(rows).min().min() >= 0


def test_bounds_can_be_lifted_or_set():
    rows = table({"a": 30.0 - np.arange(30)})
    assert fit(rows, settings={"bounds": None}).predict(rows, model="PanelETS")["mean"].min() < 0
    assert fit(rows, settings={"bounds": (2, 3)}).predict(rows).stack().between(2, 3).all()


@pytest.mark.parametrize(
    "models", [{"DirectTabular": {"n_estimators": 60}}, {"WindowNet": {"hidden_size": 32}}]
)
def test_a_rarely_filled_covariate_keeps_its_missingness(models):
    data = seasonal(8, 200)
    on = np.random.default_rng(0).random(len(data)) < 0.05
    data["discount"] = np.where(on, 0.2, np.nan)
    data["target"] *= np.where(on, 2, 1)
    predictor = fit(data, models, settings={"known_covariates_names": ["discount"]})
    future = predictor.make_future_data_frame(data)
    plain, sale = (predictor.predict(data, future.assign(discount=d))["0.5"] for d in (np.nan, 0.2))
    assert sale.sum() > 1.3 * plain.sum()


@pytest.fixture(scope="module")
def shop_fit():
    history, future = shop().get_model_inputs_for_scoring(7, KNOWN)
    return fit(history, FAMILIES, settings={"known_covariates_names": KNOWN}), history, future


@pytest.mark.parametrize("model", FAMILIES)
def test_an_unseen_category_is_unknown_with_a_warning(shop_fit, model, caplog, monkeypatch):
    predictor, history, future = shop_fit
    monkeypatch.setattr(predictor, "verbosity", 1)
    assert_sound(predictor.predict(history, future.assign(display="roof"), model))
    assert '"roof"' in caplog.text


@pytest.mark.parametrize("model", FAMILIES)
def test_a_series_gets_the_same_forecast_alone(shop_fit, model):
    predictor, history, future = shop_fit
    together = predictor.predict(history, future, model).loc[["s3"]]
    np.testing.assert_allclose(
        predictor.predict(history.loc[["s3"]], future, model), together, rtol=1e-4
    )


def test_future_covariates_may_have_extra_rows_but_not_too_few(shop_fit):
    predictor, history, future = shop_fit
    assert predictor.predict(history, shop()[KNOWN]).equals(predictor.predict(history, future))
    with pytest.raises(DataError, match=r'\("s7", 2023-03-26\)'):
        predictor.predict(history, future.iloc[:-1])
    with pytest.raises(DataError, match="make_future_data_frame"):
        predictor.predict(history)


def test_unused_covariates_are_reported(caplog):
    predictor = fit(shop(), {"Naive": {}}, settings={"verbosity": 2})
    assert "price" in predictor.fit_summary()["unused_covariates"]
    assert 'makes no use of "price"' in caplog.text


class Explodes(Model):
    def predict(self, panel, future):
        growth = np.where(panel.ids == "s1", 50.0, 1.0)[:, None] ** np.arange(self.task.horizon)
        return Forecast.normal(panel.tail(1) * growth, growth, self.task.quantile_levels)


def test_an_exploding_series_falls_back_and_is_counted():
    data = seasonal()
    predictor = fit(data, {Explodes: {}, "SeasonalNaive": {}})
    assert predictor.fit_summary()["fallbacks"] == {"Explodes": 1}
    fallback = predictor.predict(data, model="SeasonalNaive").loc["s1"]
    pd.testing.assert_frame_equal(predictor.predict(data, model="Explodes").loc["s1"], fallback)


def test_text_in_the_target_is_located():
    rows = table({"a": range(9)}).astype({"target": object})
    rows.loc[4, "target"] = "oops"
    with pytest.raises(DataError, match=r"'oops' for series \"a\" at 2023-01-06"):
        fit(TimeSeriesDataFrame(rows))
