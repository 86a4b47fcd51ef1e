"""Features that are used together give results that agree with each other."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from tests.samples import LOCAL, fit, seasonal, table

ITEMS, LENGTH, HORIZON = ["a", "b/x", "c", "d"], 64, 8
FEATURES = ["targets", "hierarchy", "gap", "lifecycle", "availability", "weights", "zone"]
FEATURES += ["share", "late"]
ANCHORS = {"D": "W", "W-MON": "QS", "W-SUN": "QS", "MS": "YS", "ME": "YE"}  # and a coarser period
STATIC = pd.DataFrame({"item_id": ITEMS, "shop": list("ppqq"), "size": [1.0, 2, 3, 4]})


def case(features, freq):
    """The rows with their horizon, the dates, and the predictor's settings."""
    random, zone = np.random.default_rng(0), "America/Chicago" if "zone" in features else None
    dates = pd.date_range("2015-01-03", periods=LENGTH + HORIZON + 2, freq=freq, tz=zone)
    index = pd.MultiIndex.from_product([ITEMS, dates], names=["item_id", "timestamp"])
    in_stock = np.where(random.random(len(index)) < 0.15, 0.5, 1.0)
    sales = random.normal(100, 5, len(index)) * np.repeat([1, 2, 3, 4], len(dates)) * in_stock
    rows = pd.DataFrame({"sales": sales, "hours": sales / 10 + 1, "in_stock": in_stock}, index)
    days = dates.tz_localize(None)
    lifecycle = [
        {"item_id": "a", "end": days[LENGTH + 3]},
        {"item_id": "next", "launch": days[LENGTH + 4], "predecessor": "a"},
    ]
    if "share" in features:
        lifecycle[1]["share_sales"] = 0.5
    options = {
        "targets": {"target": ["sales", "hours"]},
        "hierarchy": {"hierarchy": ["shop"]},
        "gap": {"gap": 2},
        "lifecycle": {"lifecycle": pd.DataFrame(lifecycle)},
        "availability": {"availability": "in_stock"},
        "weights": {"weight_column": "size"},
    }
    chosen = {"target": "sales"}
    for name in features:
        chosen |= options.get(name, {})
    return TimeSeriesDataFrame(rows, STATIC), dates, chosen


def of_sales(result):
    result = pd.DataFrame(result)
    label = "target_name" if "target_name" in result else "target"
    is_several = label in result and result[label].dtype == object
    return result[result[label] == "sales"].drop(columns=label) if is_several else result


@settings(max_examples=14)
@given(st.sets(st.sampled_from(FEATURES)), st.sampled_from(list(ANCHORS)))
@example(set(FEATURES), "D")
@example(set(FEATURES), "ME")
@example(set(FEATURES) - {"hierarchy"}, "W-SUN")
def test_every_route_gives_the_same_forecast(tmp_path_factory, features, freq):
    rows, dates, chosen = case(features, freq)
    gap, past = chosen.get("gap", 0), rows.slice_by_timestep(None, LENGTH)
    late = [("d", dates[LENGTH - 1])] if {"late", "hierarchy"} <= features else []
    predictor = fit(past := past.drop(late), LOCAL, HORIZON, chosen)
    forecast = of_sales(predictor.predict())
    mean = forecast["mean"].unstack(0)
    assert mean.index.equals(dates[LENGTH + gap :][:HORIZON].rename("timestamp"))
    np.testing.assert_allclose(mean["c"], 300, rtol=0.05 if "availability" in features else 0.2)

    paths = of_sales(predictor.sample_paths(num_samples=300))
    np.testing.assert_allclose(paths.mean(axis=1), forecast["mean"], rtol=0.08, atol=1e-9)
    totals = of_sales(predictor.predict_total())["mean"].droplevel(1)
    np.testing.assert_allclose(totals, mean.sum()[totals.index])
    if "lifecycle" in features:
        assert (mean.loc[dates[LENGTH + 4] :, "a"] == 0).all()
        assert (mean.loc[: dates[LENGTH + 3], "next"] == 0).all()
        inherited = 50 if "share" in features else 100
        np.testing.assert_allclose(mean.loc[dates[LENGTH + 4] :, "next"], inherited, rtol=0.2)
    if "hierarchy" in features:
        own = [*ITEMS, *(["next"] if "lifecycle" in features else [])]
        np.testing.assert_allclose(mean["total"], mean[own].sum(axis=1))
        np.testing.assert_allclose(paths.loc["total"], paths.loc[own].groupby(level=1).sum())

    whole = rows.slice_by_timestep(None, LENGTH + gap + HORIZON).drop(late)
    cells = of_sales(predictor.backtest(whole, 1).forecasts).set_index(["item_id", "timestamp"])
    if not {"hierarchy", "lifecycle"} <= features:  # a backtest has no rows of the coming item
        np.testing.assert_allclose(cells["mean"], forecast["mean"].loc[cells.index], rtol=1e-6)
    pd.testing.assert_frame_equal(
        pd.DataFrame(predictor.history()), pd.DataFrame(past), check_like=True, check_freq=False
    )

    if "hierarchy" not in features:
        folder = tmp_path_factory.mktemp("parts")
        past.reset_index().merge(STATIC).to_parquet(folder / "in", partition_cols=["shop"])
        predictor.predict_partitioned(folder / "in", folder / "out")
        written = of_sales(pd.read_parquet(folder / "out")).set_index(["item_id", "timestamp"])
        assert len(written) == len(forecast)
        np.testing.assert_allclose(written["mean"].loc[forecast.index], forecast["mean"])


@settings(max_examples=8)
@given(st.sets(st.sampled_from(FEATURES)), st.sampled_from(["D", "MS", "ME"]))
@example(set(FEATURES) - {"gap"}, "MS")
def test_the_past_part_of_a_total_is_what_was_recorded(features, freq):
    rows, _, chosen = case(features - {"gap"}, freq)
    past = rows.slice_by_timestep(None, LENGTH).copy()
    past.iloc[LENGTH - 1, 0] = 5000
    predictor = fit(past, LOCAL, 12, chosen)
    mean = of_sales(predictor.predict())["mean"].unstack(0)
    totals = of_sales(predictor.predict_total(freq=ANCHORS[freq]))["mean"].unstack(0).iloc[0]
    ahead, recorded = (
        each.resample(ANCHORS[freq]).sum() for each in (mean, past["sales"].unstack(0))
    )
    expected = ahead.iloc[0].add(recorded.reindex(ahead.index[:1]).iloc[0], fill_value=0)
    own = totals.index.intersection([*ITEMS, "next"])
    np.testing.assert_allclose(totals[own], expected[own])
    if "hierarchy" in features:
        assert totals["total"] == pytest.approx(totals[own].sum())


@pytest.mark.parametrize("targets", [["units", "margin", "price"], ["price", "margin", "units"]])
def test_each_target_has_its_own_floor_and_availability(targets, tmp_path):
    random, steps = np.random.default_rng(0), np.arange(100)
    in_stock = np.where(steps % 4 == 1, 0.4, 1.0)
    data = table({"a": steps}).drop(columns="target")
    data = data.assign(
        units=(200 - 2 * steps + random.normal(0, 2, 100)).clip(0) * in_stock,
        margin=20 - steps + random.normal(0, 1, 100),
        price=random.normal(5, 0.02, 100),
        in_stock=in_stock,
    )
    fit(data, LOCAL, 14, {"target": targets, "availability": "in_stock", "path": tmp_path})
    forecast = TimeSeriesPredictor.load(tmp_path).predict().groupby("target")
    assert forecast["0.1"].min()["units"] == 0
    assert forecast["mean"].max()["margin"] < -70
    assert forecast["mean"].mean()["price"] == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize("ids", [[7, 8], ["7", "08"], ["x/y", "x/y/z"], [1.5, 2.5]])
def test_several_targets_give_any_id_back_as_it_was(ids):
    data = table(dict.fromkeys(ids, np.arange(30))).assign(z=1.0)
    fitted = table({1: np.arange(30)}).assign(z=1.0)
    predictor = fit(fitted, {"Naive": {}}, settings={"target": ["target", "z"]})
    assert predictor.predict(data).index.unique(0).tolist() == ids


def test_several_targets_forecast_a_new_item():
    data = seasonal(5).assign(tenth=lambda rows: rows["target"] / 10)
    predictor = fit(data, settings={"target": ["target", "tenth"]})
    new = predictor.predict(new_items=pd.DataFrame(index=["new"])).loc["new"]
    sizes = new.groupby("target")["mean"].mean()
    assert sizes["target"] == pytest.approx(10 * sizes["tenth"], rel=0.2)


def test_the_history_comes_back_as_it_was_given(tmp_path):
    rows = table({"a": np.arange(40), "b": np.arange(40)}).assign(price=2.0)
    rows.loc[[3, 50], "target"] = -999, np.nan
    rows.loc[[20, 38], ["target", "price"]] = np.nan
    rows = TimeSeriesDataFrame(rows.drop([7, 8, 76]))
    times = rows.index.get_level_values(1)
    predictor = fit(rows[times < "2023-02-01"], settings={"path": tmp_path, "holidays": "US"})
    predictor.update(rows[times >= "2023-02-01"])
    pd.testing.assert_frame_equal(TimeSeriesPredictor.load(tmp_path).history(), rows)


@pytest.mark.parametrize("target", ["target", ["target", "visits"]])
def test_the_history_keeps_its_types_and_its_other_dates(tmp_path, target):
    rows = table({"a": np.arange(30), "b": np.arange(30)}).astype({"target": "Int64"})
    rows.insert(2, "booked", rows["timestamp"].dt.tz_localize("Asia/Tokyo") - pd.Timedelta("61min"))
    rows = rows.assign(visits=np.arange(60), open=True, cost=np.float32(0.1), until=pd.NaT)
    rows.loc[[4, 58], ["target", "booked"]] = None
    rows.loc[[5, 27], "until"] = pd.Timestamp("2030-01-01")
    rows = TimeSeriesDataFrame(rows, timestamp_column="timestamp")
    settings = {"path": tmp_path, "target": target}
    predictor = fit(rows.slice_by_timestep(None, 25), {"Naive": {}}, 3, settings)
    predictor.update(rows.slice_by_timestep(25))
    pd.testing.assert_frame_equal(TimeSeriesPredictor.load(tmp_path).history(), rows)
    assert predictor.update(rows[-1:].assign(visits=59.5)).history()["visits"].iloc[-1] == 59.5


@settings(max_examples=5)
@given(st.sets(st.sampled_from(["targets", "hierarchy", "gap", "zone"])), st.integers(0, 1))
@example({"targets", "hierarchy"}, 0)
@example({"targets"}, 1)
def test_order_lines_in_two_files_give_the_forecast_of_one(features, keeps_totals_only):
    rows, dates, chosen = case(features, "D")
    lines = rows.reset_index().merge(STATIC[["item_id", "shop"]]).drop(columns="in_stock")
    lines = lines[(lines["item_id"] != "c") | (lines["timestamp"] < dates[40])]

    def weekly(part):
        return TimeSeriesDataFrame.from_transactions(part, "W", "item_id")

    first = weekly(lines[lines["timestamp"] < dates[52]])
    if keeps_totals_only:
        first = TimeSeriesDataFrame(first.to_data_frame(), first.static_features)
    later = weekly(lines[lines["timestamp"] >= dates[44]])
    updated, whole = (fit(each, {"Naive": {}}, 2, chosen) for each in (first, weekly(lines)))
    updated.update(later)
    pd.testing.assert_frame_equal(
        *(each.history()[np.ravel(chosen["target"])].sort_index() for each in (updated, whole))
    )
    pd.testing.assert_frame_equal(updated.predict(), whole.predict(), check_like=True)


def test_a_hierarchy_goes_on_when_one_series_reports_late(caplog):
    rows, dates, chosen = case({"hierarchy"}, "D")
    predictor = fit(rows.slice_by_timestep(None, LENGTH), LOCAL, 3, chosen | {"verbosity": 1})
    night = rows.slice_by_timestep(LENGTH, LENGTH + 1)
    mean = predictor.update(night.drop("d")).predict()["mean"].unstack(0)
    assert '"d" end before the other series' in caplog.text
    assert mean.index[0] == dates[LENGTH + 1]
    np.testing.assert_allclose(mean["total"], mean[ITEMS].sum(axis=1))
    assert len(predictor.update(night.loc[["d"]]).history()) == len(ITEMS) * (LENGTH + 1)


def test_a_share_is_not_taken_of_a_price():
    data = seasonal(2).assign(price=3.0)
    predictor = fit(data, LOCAL, settings={"target": ["target", "price"]})
    lifecycle = pd.DataFrame([{"item_id": "next", "predecessor": "s0", "share": 0.5}])
    with pytest.raises(ValueError, match=r'scale every target.*"share_target"'):
        predictor.predict(lifecycle=lifecycle)
    with pytest.raises(ValueError, match="share_sales"):
        predictor.predict(lifecycle=lifecycle.rename(columns={"share": "share_sales"}))
    forecast = predictor.predict(lifecycle=lifecycle.rename(columns={"share": "share_target"}))
    sizes = forecast.groupby(["item_id", "target"])["mean"].mean()
    assert (sizes["next"] / sizes["s0"]).to_dict() == pytest.approx({"price": 1, "target": 0.5})


def test_the_report_shows_a_successor_that_has_begun_to_sell(tmp_path):
    data = pd.concat([table({"old": np.arange(60)}), table({"new": np.arange(20)}, "2023-02-11")])
    lifecycle = pd.DataFrame([{"item_id": "new", "predecessor": "old"}])
    page = fit(data, LOCAL, settings={"lifecycle": lifecycle}).report(data, tmp_path / "a.html")
    assert '"id":"new"' in page.read_text()
