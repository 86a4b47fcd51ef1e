"""``effects`` and ``compare_scenarios``, and their agreement with the other explanations."""

import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.transforms.effects.calendar import event_name
from tests.samples import LOCAL, fit, table

KNOWN, HORIZON = ["price", "promotion", "display", "open"], 14
ELASTICITY, UPLIFT = np.array([-1.0, -1.5, -2.0, -2.5]), np.array([20, 30, 40, 50])
ITEMS, DAYS = list("abcd"), pd.date_range("2023-01-02", periods=300)
WEEK = np.array([1.2, 1, 0.9, 0.9, 1, 1.3, 1])


def shops():
    """The shops are shut on Sundays and on a few other days. A window display adds a quarter."""
    random, shape = np.random.default_rng(0), (len(ITEMS), len(DAYS))
    columns = {
        "price": 3 * random.lognormal(0, 0.1, shape),
        "promotion": 1 * (random.random(shape) < 0.25),
        "display": random.choice(["none", "shelf", "window"], shape, p=[0.6, 0.2, 0.2]),
        "open": np.tile(1 * ((DAYS.dayofweek < 6) & (np.arange(len(DAYS)) % 58 != 1)), (4, 1)),
    }
    sales = np.c_[[100, 200, 300, 400]] * WEEK[DAYS.dayofweek] * random.lognormal(0, 0.03, shape)
    sales *= (columns["price"] / 3) ** ELASTICITY[:, None] * columns["open"]
    sales *= 1 + UPLIFT[:, None] / 100 * columns["promotion"]
    sales *= 1 + 0.25 * (columns["display"] == "window")
    rows = table(dict(zip(ITEMS, sales, strict=True)), DAYS[0])
    rows = rows.assign(**{name: cells.ravel() for name, cells in columns.items()})
    return TimeSeriesDataFrame(rows, pd.DataFrame({"item_id": ITEMS, "town": list("xxyy")}))


HISTORY, FUTURE = (DATA := shops()).get_model_inputs_for_scoring(HORIZON, KNOWN)


def fitted(history=HISTORY, horizon=HORIZON, **settings):
    settings = {"known_covariates_names": KNOWN, **settings}
    return fit(history, LOCAL, horizon, settings, num_val_windows=1)


def plans(future=FUTURE):
    """The second plan cuts the price of the item "b" by a tenth."""
    is_cut = future.index.get_level_values(0) == "b"
    return {"planned": future, "cut": future.assign(price=future["price"] * (1 - 0.1 * is_cut))}


def of_feature(effects, feature):
    return effects[effects["feature"] == feature].set_index("item_id")


@pytest.fixture(scope="module")
def predictor():
    return fitted()


def test_effects_recovers_elasticities_uplifts_and_closures(predictor):
    effects = predictor.effects()
    assert list(effects) == ["item_id", "feature", "effect", "lower", "upper", "unit"]
    assert "no proof of cause" in effects.attrs["note"]
    for feature, truth, unit in [
        ("price", ELASTICITY, "elasticity"),
        ("promotion", UPLIFT, "percent"),
        ("display=window", [25] * 4, "percent"),
        ("open=0", [-100] * 4, "percent"),
    ]:
        found = of_feature(effects, feature)
        np.testing.assert_allclose(found["effect"], truth, rtol=0.07)
        assert set(found["unit"]) == {unit}
    assert of_feature(effects, "display=shelf")["effect"].abs().max() < 2
    assert not {"open", "display=none"} & set(effects["feature"])


def test_the_total_effect_weights_the_items_by_their_size(predictor):
    items, total = (of_feature(predictor.effects(by=by), "promotion") for by in ("item", "total"))
    assert total.loc["total", "effect"] == pytest.approx(40, abs=1.5)  # the plain mean is 35
    assert 2 < (total["upper"] - total["lower"]).item() < (items["upper"] - items["lower"]).max()


def test_the_intervals_of_single_series_hold_most_true_effects():
    """With one series, the prior is that series' own estimate, which must not count twice."""
    errors = []
    for seed in range(24):
        random = np.random.default_rng(seed)
        offer = 1 * (random.random(120) < 0.3)
        data = table({"a": 100 + 30 * offer + random.normal(0, 5, 120)}).assign(offer=offer)
        settings = {"known_covariates_names": ["offer"]}
        one = fit(data, {"Naive": {}}, 1, settings, skip_model_selection=True).effects().iloc[0]
        errors.append((one["effect"] - 30) / (one["upper"] - one["effect"]) * 1.645)
    assert 0.75 < np.sqrt(np.mean(np.square(errors))) < 1.25


@pytest.mark.parametrize(
    ("scale", "level", "effect", "unit"),
    [
        (1, 100, 2, "percent per unit"),
        (0.01, 100, 2, "percent per 0.01 units"),
        (1000, -100, 2, "units per 1,000 units"),
    ],
)
def test_a_number_that_can_be_negative_has_an_effect_per_amount(scale, level, effect, unit):
    heat, noise = np.random.default_rng(0).normal(0, [[4], [1]], (2, 200))
    data = table({"a": level + 2 * heat + noise}).assign(heat=scale * heat)
    found = fitted(data, 1, known_covariates_names=["heat"]).effects().iloc[0]
    assert (found["effect"], found["unit"]) == (pytest.approx(effect, rel=0.1), unit)


def test_an_item_that_was_never_promoted_gets_the_panels_uplift(predictor):
    new = table({"new": np.random.default_rng(0).normal(50, 1, 60)})
    new = new.assign(price=3.0, promotion=0, display="none", open=1)
    new = TimeSeriesDataFrame(new, pd.DataFrame({"item_id": ["new"], "town": "x"}))
    found = of_feature(predictor.effects(new), "promotion").iloc[0]
    assert found["lower"] < 25 < found["effect"] < 45 < found["upper"]


@pytest.mark.parametrize("idle", [0, 7])
def test_items_that_never_change_do_not_hide_the_effects_of_the_others(idle):
    random = np.random.default_rng(0)
    price = random.uniform(2, 4, (3, 120))
    sales = 300 / price * random.normal(1, 0.03, price.shape)
    data = table({"idle": np.full(120, idle), "a": sales[1], "b": sales[2]})
    shop = fitted(data.assign(price=price.ravel()), 5, known_covariates_names=["price"])
    future = shop.make_future_data_frame()
    compared = shop.compare_scenarios({each: future.assign(price=each) for each in (3, 2.5)})
    np.testing.assert_allclose(compared["change_percent"][-2:], 20, atol=2)


@pytest.mark.parametrize("known", [["mailing"], []])
def test_a_delayed_effect_is_measured_where_it_acts(known):
    random = np.random.default_rng(0)
    mailing = 1 * (random.random(305) < 0.15)
    data = table({"a": 100 + 30 * mailing[:-5] + random.normal(0, 2, 300)})
    found = fitted(data.assign(mailing=mailing[5:]), 3, known_covariates_names=known).effects()
    assert found["unit"].tolist() == ["percent at lag 5"]
    assert found["effect"].item() == pytest.approx(30, rel=0.1)


def test_an_item_without_a_price_has_no_elasticity(predictor):
    unpriced = HISTORY.assign(price=HISTORY["price"].mask(HISTORY.index.isin(["d"], level=0)))
    assert of_feature(predictor.effects(unpriced), "price").index.tolist() == ["a", "b", "c"]


def test_the_interval_of_a_change_allows_for_a_model_that_misses_the_effect():
    settings = {"known_covariates_names": KNOWN}
    naive = fit(HISTORY, {"SeasonalNaive": {}}, HORIZON, settings, num_val_windows=1)
    cut = naive.compare_scenarios(plans(), by="total").iloc[-1]
    assert cut["change"] == 0
    assert cut["change_upper"] > DATA.loc["b"]["target"][-HORIZON:].sum() * (0.9**-1.5 - 1)


def test_decompose_explain_diagnose_and_effects_agree(predictor):
    uplift = of_feature(predictor.effects(), "promotion")["effect"]
    details = predictor.diagnose(HISTORY).set_index("item_id")["detail"]
    stated = details.str.extract(r"^\+(\d+)% on promotion")[0].dropna().astype(float)
    np.testing.assert_allclose(stated, uplift, atol=0.51)

    usual_price = (
        HISTORY.query("open == 1")["price"].groupby(level=0).median().repeat(HORIZON).to_numpy()
    )
    future = FUTURE.assign(price=usual_price, promotion=1, display="none")
    explained, parts = predictor.explain(None, future), predictor.decompose(None, future)
    sums = explained[future["open"] == 1].groupby(level=0).sum()
    np.testing.assert_allclose(100 * sums["promotion"] / sums["baseline"], uplift, rtol=0.08)
    ahead = parts.loc[future.index, "covariates"]
    np.testing.assert_allclose(ahead, explained[KNOWN].sum(axis=1), atol=1e-6)

    promoted = HISTORY.query("promotion * open == 1 and display != 'window'")
    past = parts.loc[promoted.index]
    factor = 1 + past["covariates"] / (past["level"] + past["season_week"])
    factor /= (promoted["price"] / 3) ** ELASTICITY[promoted.index.codes[0]]
    np.testing.assert_allclose(100 * (factor.groupby(level=0).mean() - 1), uplift, atol=4)


@pytest.mark.parametrize("states", [[0, 1], ["shut", "open"]])
@pytest.mark.parametrize("shut_days", [slice(20, 220), slice(0, 265)])
def test_a_long_closure_does_not_become_the_usual_state(states, shut_days):
    is_open = DAYS.dayofweek < 6
    is_open[shut_days] = False
    data = table({"a": is_open * np.random.default_rng(0).normal(100, 2, len(DAYS))}, DAYS[0])
    data["open"] = np.array(states)[1 * is_open]
    shop, future = fitted(data[:-7], 7, known_covariates_names=["open"]), data[-7:]
    np.testing.assert_allclose(shop.explain(None, future)["baseline"], future["target"], atol=10)
    assert shop.decompose(None, future)["covariates"][-21:].abs().max() < 1


def test_a_covariate_that_repeats_the_week_gets_only_the_holidays():
    is_holiday = np.arange(len(DAYS)) % 29 == 3
    kinds = np.where((DAYS.dayofweek == 6) | is_holiday, "Sunday", "weekday")
    kinds = np.where((DAYS.dayofweek == 5) & ~is_holiday, "Saturday", kinds)
    riders = pd.Series(kinds).map({"weekday": 100, "Saturday": 60, "Sunday": 40})
    data = table({"a": riders + np.random.default_rng(0).normal(0, 1, len(DAYS))}, DAYS[0])
    data = data.assign(day_type=kinds)
    transit = fitted(data[:-7], 7, known_covariates_names=["day_type"])
    covariates = transit.decompose(None, data[-7:])["covariates"].to_numpy()
    assert np.abs(covariates[~is_holiday]).max() < 3
    np.testing.assert_allclose(covariates[is_holiday & (DAYS.dayofweek < 5)], -60, atol=5)
    sizes = transit.diagnose(data)["detail"].str.extract(r"(-\d+)% on day_type=Sunday")[0].dropna()
    assert -62 < float(sizes.item()) < -50


def test_an_effect_is_not_extrapolated_beyond_the_values():
    """Inflow rises with the rain until the pipe is full, which the regression cannot follow."""
    random = np.random.default_rng(0)
    rain = random.exponential(1, 300)
    rain[[100, 200]] = 40
    data = table({"a": 50 + 10 * rain.clip(max=5) + random.normal(0, 1, 300)}).assign(rain=rain)
    settings = {"known_covariates_names": ["rain"], "clean": False}
    parts = fitted(data[:-7], 7, **settings).decompose(None, data[-7:])[:-7]
    assert (parts.sum(axis=1) - parts["remainder"]).max() <= data["target"].max() + 1e-6


def test_importance_says_that_the_forecast_needs_the_opening_days(predictor):
    importance = predictor.feature_importance(DATA, features=KNOWN, num_iterations=2)["importance"]
    assert importance.idxmax() == "open"
    assert importance["open"] > 0.1


def test_scenarios_are_the_sums_of_their_forecasts(predictor):
    compared = predictor.compare_scenarios(plans())
    assert "no proof of cause" in compared.attrs["note"]
    for name, future in plans().items():
        totals = predictor.predict(None, future)["mean"].groupby(level=0).sum()
        np.testing.assert_allclose(compared.loc[compared["scenario"] == name, "total"], totals)
    cut = compared.query("scenario == 'cut'").set_index("item_id")
    assert cut.drop("b").filter(like="change").abs().max(axis=None) < 1e-6
    truth = DATA.loc["b"]["target"][-HORIZON:].sum() * (0.9**-1.5 - 1)
    lower, change, upper = cut.loc["b", ["change_lower", "change", "change_upper"]]
    assert 0.9 * truth < lower < change < upper < 1.1 * truth
    assert cut.loc["b", "change_percent"] == pytest.approx(17.1, abs=1.5)
    total = predictor.compare_scenarios(plans(), by="total").iloc[-1]
    assert (total["item_id"], total["change"]) == ("total", pytest.approx(cut["change"].sum()))


def test_scenarios_that_cannot_be_compared_are_refused(predictor):
    with pytest.raises(DataError, match='scenario "short"'):
        predictor.compare_scenarios({"planned": FUTURE, "short": FUTURE[:-1]})
    with pytest.raises(ValueError, match="must map names"):
        predictor.compare_scenarios([FUTURE])
    with pytest.raises(ValueError, match="level must lie"):
        predictor.compare_scenarios(plans(), level=90)
    without = fit(HISTORY[["target"]], {"Naive": {}})
    with pytest.raises(ValueError, match="has none"):
        without.compare_scenarios(plans())
    assert without.effects().empty


def test_a_hierarchy_with_several_targets_and_a_gap_after_loading(tmp_path):
    history = HISTORY.assign(returns=HISTORY["target"] / 10).rename(columns={"target": "sales"})
    settings = {"target": ["sales", "returns"], "hierarchy": ["town"], "gap": 4}
    fitted(history, HORIZON - 4, **settings).save(tmp_path)
    loaded = TimeSeriesPredictor.load(tmp_path)
    cut = loaded.compare_scenarios(plans()).query("scenario == 'cut'")
    change = cut.pivot(index="item_id", columns="target", values="change")
    assert set(change.index[change["sales"].abs() > 1e-6]) == {"b", "town=x", "total"}
    assert change.loc["total", "returns"] == pytest.approx(change.loc["b", "sales"] / 10, rel=0.05)
    forecast = loaded.predict(None, plans()["cut"]).query("target == 'sales'").loc["total"]
    assert len(forecast) == HORIZON - 4
    total = cut.query("item_id == 'total' and target == 'sales'")["total"].item()
    assert total == pytest.approx(forecast["mean"].sum())

    prices = of_feature(loaded.effects(), "price")
    np.testing.assert_allclose(prices.loc["town=y", "effect"], [-2.3, -2.3], rtol=0.05)
    totals = of_feature(loaded.effects(by="total"), "price")
    pd.testing.assert_frame_equal(totals, prices.loc[["total"]])
    parts = loaded.decompose(None, FUTURE).query("target == 'sales'").loc["total"]
    planned = loaded.predict(None, FUTURE).query("target == 'sales'").loc["total"]["mean"]
    np.testing.assert_allclose(parts.sum(axis=1, numeric_only=True)[planned.index], planned)


def test_order_lines():
    rows = DATA.loc[["b"]].reset_index().query("open == 1")[["item_id", "timestamp", "price"]]
    rows["quantity"] = (50 * (rows["price"] / 3) ** -2).round()
    daily = TimeSeriesDataFrame.from_transactions(
        pd.concat([rows, rows]), "D", target="quantity", known_covariates_names=["price"]
    )
    shop = fitted(daily, 7, target="quantity", known_covariates_names=["price"])
    assert of_feature(shop.effects(), "price")["effect"].item() == pytest.approx(-2, rel=0.05)
    future = shop.make_future_data_frame()
    compared = shop.compare_scenarios({price: future.assign(price=price) for price in (3, 2.7)})
    assert compared["change_percent"].tolist() == pytest.approx([0, 23.5], abs=2)


@pytest.mark.parametrize(
    ("occasion", "first", "last", "name"),
    [
        ("the first day of the month", -4, 16, "the time of the month"),
        ("the first day of the month", -2, 2, "the turn of the month"),
        ("the first day of the quarter", -5, -1, "the end of the quarter"),
        ("the first day of the month", 14, 14, "day 15 of the month"),
        ("Easter", -2, -2, "Good Friday"),
        ("Easter", -3, 4, "the days around Easter"),
        ("Thanksgiving", 1, 1, "Black Friday"),
        ("a working day", 0, 0, "an extra working day"),
        ("1 December", 21, 32, "22 December to 2 January"),
    ],
)
def test_events_have_the_names_that_a_person_would_say(occasion, first, last, name):
    assert event_name(occasion, first, last) == name
