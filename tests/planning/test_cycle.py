"""An override means the same in each later plan, and the workbook says how it did."""

import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.cli.main import app
from forecastle.planning import apply_overrides, read_overrides, recommend_orders, write_workbook
from tests.planning.test_edits import PLAN, save_in_libreoffice, type_in
from tests.planning.test_overrides import type_into
from tests.samples import fit, table

NAIVE = {"Naive": {}}
HORIZON = 8  # weeks, which from the 20th of a month hold all of the next
EDITS = {"tea": "Set", "rye": "Add", "oat": "Scale"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("naive.toml").write_text("[hyperparameters]\nNaive = {}\n")


def order_lines(last):
    """Draw two lines a day for each product. A later export begins with the same lines."""
    days = pd.date_range("2023-01-02", last)
    rows = pd.MultiIndex.from_product([days.repeat(2), EDITS], names=["date", "product"])
    return rows.to_frame(index=False).assign(
        quantity=np.random.default_rng(0).integers(1, 9, len(rows))
    )


def run_plan(last, flags):
    order_lines(last).to_csv("lines.csv", index=False)
    line = "plan lines.csv --id product --target quantity --aggregate sum --preset naive.toml"
    result = CliRunner().invoke(app, f"{line} --num-cpus 1 {flags}".split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output


def sheet(name, index=0):
    return pd.read_excel(PLAN, name, index_col=index, engine="calamine")


def month_of(sundays):
    return (sundays - pd.Timedelta(days=3)).to_period("M")


def expected_plan(weekly, origin, typed):
    """Work out the naive forecast from an origin, and the plan, by week and product."""
    weeks = pd.date_range(origin, periods=HORIZON + 1, freq="W")[1:]
    naive = pd.DataFrame([weekly.loc[origin]] * HORIZON, weeks, dtype=float)
    plan = naive.copy()
    for (item, month), number in typed.items():
        ahead, past = month_of(weeks) == month, weekly[item][:origin]
        past = past[month_of(past.index) == month]
        if not ahead.any():
            continue
        if EDITS[item] == "Set":
            plan.loc[ahead, item] = (number - past.sum()) / ahead.sum()
        elif EDITS[item] == "Add":
            plan.loc[ahead, item] += number / (ahead.sum() + len(past))
        else:
            plan.loc[ahead, item] *= number
    return naive, plan


def test_twelve_monthly_cycles_from_order_lines():
    lines = order_lines("2024-06-30").set_index("date")
    weekly = lines.groupby("product")["quantity"].resample("W").sum().unstack(0)[list(EDITS)]
    pd.DataFrame({"product": list(EDITS), "on_hand": 40}).to_csv("stock.csv", index=False)
    flags = f"--freq W --horizon {HORIZON} --stock stock.csv --lead-time 1 --service-level 0.9"
    typed, plans = {}, []
    for cycle, month in enumerate(pd.period_range("2023-04", periods=13, freq="M")):
        last = pd.Timestamp(month.year, month.month, 20)
        run_plan(last, f"{flags} --overrides plan.xlsx" if cycle else flags)
        origin = weekly[:last].index[-1]
        shown = sheet("Forecast").query("Row == 'Plan'").iloc[:, 1 : HORIZON + 1].T
        np.testing.assert_allclose(shown[list(EDITS)], expected_plan(weekly, origin, typed)[1])
        orders = sheet("Orders")
        assert orders["Order"].equals(orders["Recommended"])  # Last month's order is not repeated.
        if cycle < 12:
            numbers = {"tea": 330 + cycle, "rye": 20 + cycle, "oat": 1.1 + cycle / 50}
            book = openpyxl.load_workbook(PLAN)
            for item, date, *cells in book["Overrides"].iter_rows(min_row=2):
                if pd.Period(date.value, "M") == month + 1:
                    yellow = dict(zip(EDITS, cells[3:6], strict=True))
                    yellow[item.value].value = typed[item.value, month + 1] = numbers[item.value]
            book["Orders"]["B2"] = 900 + cycle
            book.save(PLAN)
            plans.append(expected_plan(weekly, origin, typed))

    known = weekly[:origin]
    gains = [(naive - known).abs() - (plan - known).abs() for naive, plan in plans]
    by_lag = [
        gain.loc[naive.index].sum(axis=1).to_numpy()
        for gain, (naive, _) in zip(gains, plans, strict=True)
    ]
    removed = sheet("Value added")["Units of error removed"]
    np.testing.assert_allclose(removed, np.sum(by_lag, axis=0), atol=1e-6)
    assert removed[:-1].abs().min() > 1

    # Each edit is in force or retired, and is judged by the latest plan of each of its weeks.
    retired = sheet("Past overrides", None)
    assert retired["Override"].str.startswith("Order").sum() == 12
    retired = retired.dropna(subset="Sold").set_index(["Item", "Period"])
    in_force = read_overrides(PLAN)[["item_id", "month"]].itertuples(index=False, name=None)
    assert sorted([*retired.index, *in_force]) == sorted((item, str(m)) for item, m in typed)
    latest = [pd.concat(each).groupby(level=0).last() for each in zip(*plans, strict=True)]
    totals = [each.groupby(month_of(each.index)).sum() for each in (known, *latest)]
    for (item, period), row in retired.iterrows():
        sold, naive, plan = (each.loc[period, item] for each in totals)
        assert row["Units of error removed"] == pytest.approx(abs(naive - sold) - abs(plan - sold))
    assert sheet("Last month")["Plan"].to_dict() == pytest.approx(
        totals[2].loc["2024-03"].to_dict()
    )


def flat(freq, start, known, steps, gap=0):
    """Return a history and a forecast of 10 a step, for two items and their total."""
    data = TimeSeriesDataFrame(table({"a": [10] * known, "b": [10] * known}, start, freq))
    data.static_features = pd.DataFrame({"kind": ["k", "l"]}, ["a", "b"])
    return data, fit(data, NAIVE, steps, {"gap": gap, "hierarchy": [["kind"]]}).predict()


@pytest.mark.parametrize(
    ("freq", "known", "later", "gap", "item", "edit", "expected"),
    [
        ("D", 120, 26, 0, "a", {"Set": 300}, 300 - 260),
        ("D", 120, 26, 0, "a", {"Set": 100}, 0),
        ("D", 120, 26, 0, "a", {"Add": 62}, 50 + 10),
        ("D", 120, 26, 0, "total", {"Set": 600}, 600 - 520),
        ("D", 130, 16, 0, "a", {"Set": 300}, 300 - 260),
        ("D", 130, 16, 0, "a", {"Add": 42}, 50 + 10),
        ("D", 118, 26, 2, "a", {"Set": 310}, (310 - 240) * 5 / 7),
        ("W-SUN", 18, 3, 0, "a", {"Set": 87}, 87 - 30),
        ("W-MON", 17, 3, 0, "a", {"Add": 40}, 10 + 10),
    ],
)
def test_an_override_of_may_means_the_same_late_in_may(
    freq, known, later, gap, item, edit, expected
):
    steps = 35 if freq == "D" else 6
    write_workbook(PLAN, *flat(freq, "2023-01-01", known, steps, gap))
    type_into(PLAN, item, 5, **edit)
    for weeks in (later // 2, later):
        data, forecast = flat(freq, "2023-01-01", known + weeks, steps, gap)
        plan = apply_overrides(forecast, edits := read_overrides(PLAN), history=data)
        write_workbook(PLAN, data, plan, overrides=edits)
    assert sheet("By month").loc[item, "May 2023 forecast"] == pytest.approx(expected)


def test_a_total_for_part_of_a_month_does_not_become_that_of_all_of_it():
    write_workbook(PLAN, *flat("D", "2023-01-01", 120, 10))
    type_into(PLAN, "a", 5, Set=150)
    data, forecast = flat("D", "2023-01-01", 125, 10)
    plan = apply_overrides(forecast, read_overrides(PLAN), history=data)
    assert plan["mean"]["a"].tolist() == pytest.approx([20] * 5 + [10] * 5)


@pytest.mark.parametrize(("freq", "month", "known"), [("QS", 4, 13), ("ME", 4, 39)])
def test_an_override_lasts_as_long_as_its_step_and_is_then_retired(freq, month, known, caplog):
    write_workbook(PLAN, *flat(freq, "2020-01-01", known, 2), forecast_log="log.sqlite")
    type_into(PLAN, "a", month, Set=14, Reason="a tender")
    for later, first in ((0, 14), (1, 10), (2, 10)):
        data, forecast = flat(freq, "2020-01-01", known + later, 2)
        plan = apply_overrides(forecast, edits := read_overrides(PLAN), history=data)
        write_workbook(PLAN, data, plan, overrides=edits, forecast_log="log.sqlite")
        assert plan["mean"]["a"].iloc[0] == pytest.approx(first)
    assert caplog.text.count("has expired") == 1
    assert sheet("Past overrides").to_numpy().tolist() == [
        ["2023-04", "Set 14", "a tender", 10, 10, 14, 4, -4]
    ]


def test_a_month_that_has_begun_is_not_set_without_knowing_its_sales():
    data, forecast = flat("D", "2023-01-01", 130, 21)
    write_workbook(PLAN, data, forecast)
    type_into(PLAN, "a", 5, Set=400)
    assert apply_overrides(forecast, read_overrides(PLAN))["mean"]["a"].sum() == pytest.approx(300)
    with pytest.raises(DataError, match=r"has begun.*history"):
        apply_overrides(flat("D", "2023-01-01", 137, 21)[1], read_overrides(PLAN))


@pytest.mark.parametrize(("action", "goal"), [("add", 0.5), ("add", 0.95), ("set", 0.95)])
def test_a_large_sale_of_a_slow_seller_is_ordered_once(action, goal):
    days = pd.date_range("2024-05-01", periods=7)
    index = pd.MultiIndex.from_product([["a"], days], names=["item_id", "timestamp"])
    paths = pd.DataFrame(np.random.default_rng(0).poisson(0.05, (7, 500)), index)
    paths = apply_overrides(paths, pd.DataFrame({action: [100]}))
    stock = pd.DataFrame({"item_id": ["a"], "on_hand": 0})
    orders = recommend_orders(paths, stock, lead_time=0, review_period=7, service_level=goal)
    assert orders["order"].item() == pytest.approx(100, abs=10)


@pytest.mark.parametrize(("freq", "begun"), [("MS", "2023-09-01"), ("W", "2023-09-18")])
def test_what_a_period_has_sold_so_far_is_not_ordered(freq, begun):
    lines = order_lines("2023-09-20")
    data = TimeSeriesDataFrame.from_transactions(lines, freq, "product", target="quantity")
    paths = fit(data, NAIVE, 1, {"target": "quantity"}).sample_paths(num_samples=9) * 0 + 500
    stock = pd.DataFrame({"item_id": ["tea"], "on_hand": 0})
    terms = {"lead_time": 0, "service_level": 0.9, "history": data, "target": "quantity"}
    sold = lines.query("product == 'tea' and date >= @begun")["quantity"].sum()
    assert recommend_orders(paths, stock, **terms)["order"].item() == 500 - sold
    earlier = fit(data.slice_by_timestep(None, -1), NAIVE, 1, {"target": "quantity"})
    paths = earlier.sample_paths(num_samples=9) * 0 + 500
    assert recommend_orders(paths, stock, **terms)["order"].item() == 500


@pytest.mark.parametrize(
    ("scale", "is_doubted"), [(20, True), (0.2, True), (1.2, False), (0, False)]
)
def test_a_scale_that_looks_like_a_percentage_is_doubted(scale, is_doubted, caplog):
    data, forecast = flat("D", "2023-01-01", 120, 7)
    plan = apply_overrides(forecast, edits := pd.DataFrame([{"item_id": "a", "scale": scale}]))
    write_workbook(PLAN, data, plan, overrides=edits)
    assert ("For 20% more, the scale is 1.2" in caplog.text) == is_doubted
    assert any("An override" in why for why in sheet("Needs a look")["Why"]) == is_doubted


def test_a_released_workbook_keeps_the_meaning_of_its_edits():
    """Its totals were those of the forecast's steps, without what the month had sold."""
    shutil.copy(Path(__file__).with_name("plan_without_checksums.xlsx"), "old.xlsx")
    type_into("old.xlsx", "tea", 4, Set=200)
    data = table({"tea": [20] * 80, "rye": [7] * 80, "007": [50] * 80}, "2024-02-01")
    forecast, edits = fit(data, NAIVE, 30).predict(), read_overrides("old.xlsx")
    plan = apply_overrides(forecast, edits, history=data)
    write_workbook(PLAN, data, plan, overrides=edits, previous="old.xlsx")
    assert sheet("By month").loc["tea", "Apr 2024 forecast"] == pytest.approx(200 - 5 * 20)
    pd.testing.assert_frame_equal(read_overrides(PLAN), edits)
    assert edits["reason"].tolist() == ["", "a fair"]


@pytest.mark.parametrize(
    ("flags", "other"),
    [
        ("", "rye"),
        ("--lifecycle launches.csv", "mate"),
        ("--static items.csv --hierarchy kind", "kind=grain"),
    ],
)
def test_the_stock_is_checked_before_the_fit(flags, other, monkeypatch):
    monkeypatch.delattr(TimeSeriesPredictor, "fit")
    Path("launches.csv").write_text("item_id,launch,predecessor\nmate,2023-05-01,tea\n")
    Path("items.csv").write_text("product,kind\ntea,leaf\nrye,grain\noat,grain\n")
    flags += " --freq W --horizon 4 --stock stock.csv --lead-time 1 --service-level 0.9"
    for row, message in (("tee,5", 'names "tee", which'), ("tea,-5", "on_hand that is not")):
        Path("stock.csv").write_text(f"product,on_hand\n{other},1\n{row}\n")
        with pytest.raises(DataError, match=message):
            run_plan("2023-04-20", flags)


@pytest.fixture
def stocked():
    data, forecast = flat("D", "2023-01-01", 130, 30)
    paths = forecast[["mean"]].rename(columns={"mean": 0})
    stock = {"item_id": ["a", "b"], "on_hand": [5, 2000], "supplier": ["=A*", "=AB"]}
    stock = pd.DataFrame(stock).assign(unit_cost=[2, 3])
    orders = recommend_orders(paths, stock, lead_time=2, service_level=0.9)
    write_workbook(PLAN, data, forecast, orders)
    return paths, stock


@pytest.mark.parametrize("absent", [["recommended"], ["excess_stock", "expected_left"]])
def test_orders_need_not_have_every_column(stocked, absent):
    orders = recommend_orders(*stocked, lead_time=2, service_level=0.9)
    write_workbook(PLAN, *flat("D", "2023-01-01", 130, 30), orders.drop(columns=absent))
    assert sheet("Orders")["Recommended"].tolist() == orders["order"].tolist() == [10, 0]
    assert sheet("Overstocked").empty == ("excess_stock" in absent)


def test_the_lists_of_stock_tell_excess_from_safety(stocked):
    assert sheet("Running out")["Lost before arrival"].to_dict() == {"a": 15}
    assert sheet("Overstocked")["Excess value"].to_dict() == {"b": 3 * 1970}
    assert sheet("Orders")["Safety stock"].tolist() == [0, 0]
    assert sheet("Suppliers")["Order value"].to_dict() == {"=A*": 20, "=AB": 0}
    type_in("Orders", B2=4)
    orders = recommend_orders(
        *stocked, lead_time=2, service_level=0.9, overrides=read_overrides(PLAN)
    )
    assert orders.loc["a", ["order", "recommended", "stockout_chance"]].tolist() == [4, 10, 1]


def test_a_stock_without_items_gives_a_workbook_without_orders(stocked):
    paths, stock = stocked
    orders = recommend_orders(paths, stock[:0], lead_time=2, service_level=0.9)
    write_workbook(PLAN, *flat("D", "2023-01-01", 130, 30), orders)
    assert "Orders" not in openpyxl.load_workbook(PLAN)


def test_a_typed_order_holds_until_it_has_been_placed(stocked):
    type_in("Orders", B2=480)
    placed = pd.DataFrame({"item_id": ["a"], "timestamp": "2023-05-13", "quantity": 480})
    for incoming, expected in ((None, 480), (None, 480), (placed, 0)):
        terms = {"lead_time": 2, "service_level": 0.9, "overrides": read_overrides(PLAN)}
        orders = recommend_orders(*stocked, incoming, **terms)
        write_workbook(
            PLAN, *flat("D", "2023-01-01", 130, 30), orders, overrides=terms["overrides"]
        )
        assert orders.loc["a", "order"] == sheet("Orders").loc["a", "Order"] == expected
    assert sheet("Past overrides")["Override"].tolist() == ["Order 480"]


def test_totals_follow_the_edits_in_a_spreadsheet_program(stocked):
    type_into(PLAN, "a", 5, Set=400)
    type_into(PLAN, "b", 6, Scale=2)
    type_in("Orders", B3=7)
    save_in_libreoffice()
    months, facts = sheet("By month").iloc[:, :2], sheet("Summary")["Value"]
    assert months.loc[["a", "b", "total"]].to_numpy().tolist() == [
        [300, 90],
        [210, 180],
        [510, 270],
    ]
    assert facts[["Forecast, in all", "Value of the orders"]].tolist() == [780, 20 + 21]
    assert sheet("Suppliers")["Order"].tolist() == [10, 7]
    assert openpyxl.load_workbook(PLAN)["Suppliers"]["A2"].data_type == "s"
