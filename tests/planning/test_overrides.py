import numpy as np
import openpyxl
import pandas as pd
import pytest

from forecastle import DataError
from forecastle.planning import apply_overrides, read_overrides, recommend_orders, write_workbook
from tests.samples import fit, shop

AWKWARD = "=SUM(A1:A9)"


@pytest.fixture(scope="module")
def data():
    data = shop(6)[["target"]].rename(index={"s3": AWKWARD})  # to 26 March; s0 and s5 are of a kind
    data.static_features = shop(6).static_features.rename(index={"s3": AWKWARD})
    return data


@pytest.fixture(scope="module")
def fitted(data):
    return fit(data, horizon=10, settings={"hierarchy": [["kind"]]})


@pytest.fixture(scope="module")
def forecast(fitted):
    return fitted.predict()


def edited(forecast, *rows):
    return apply_overrides(forecast, pd.DataFrame(rows))


def in_april(column):
    return column[column.index.get_level_values("timestamp").month == 4]


def test_a_months_total_for_a_group_spreads_by_the_rows_shares(forecast):
    plan = edited(forecast, {"kind": "k0", "month": "2023-04", "set": 1000, "reason": "a tender"})
    assert in_april(plan["mean"])[["s0", "s5"]].sum() == pytest.approx(1000)
    assert in_april(plan["mean"])["kind=k0"].sum() == pytest.approx(1000)
    factor = in_april(plan["0.9"] / forecast["0.9"])[["s0", "s5"]]
    np.testing.assert_allclose(factor, 1000 / in_april(forecast["mean"])["kind=k0"].sum())
    moved = plan["mean"] - plan["statistical"]
    np.testing.assert_allclose(moved["total"], moved["s0"] + moved["s5"])
    assert (moved != 0).sum() == 4 * 5
    assert set(plan["reason"][moved != 0]["s0"]) == {"a tender"}


def test_a_total_leaves_alone_what_is_set_below_it(forecast):
    rows = [{"item_id": "total", "set": 5000}, {"item_id": "s1", "set": 100}]
    totals = edited(forecast, *rows)["mean"].groupby(level=0).sum()
    assert totals[["total", "s1"]].tolist() == pytest.approx([5000, 100])
    pd.testing.assert_frame_equal(edited(forecast, *rows), edited(forecast, *rows[::-1]))


def test_edited_paths_add_up_and_change_the_order(fitted, data):
    paths, stock = fitted.sample_paths(), pd.DataFrame({"item_id": ["s1"], "on_hand": 0})
    doubled = edited(paths, {"item_id": "s1", "scale": 2})
    np.testing.assert_allclose(doubled.loc["total"], sum(doubled.loc[k] for k in data.item_ids))
    before, after = (
        recommend_orders(each, stock, lead_time=1, service_level=0.9)["order"].item()
        for each in (paths, doubled)
    )
    assert after == pytest.approx(2 * before, abs=1)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"item_id": "s1", "set": 5}, {"item_id": "s1", "set": 6}], '"s1".* contradicts'),
        ([{"item_id": "s1", "set": 50}, {"item_id": "total", "set": 6}], 'contradicts.*"s1"'),
        ([{"item_id": "s1", "set": 5}, {"item_id": "s1", "add": 6}], '"s1".* changes a value'),
        ([{"item_id": "s9", "add": 5}], '"s9", which is not in the forecast'),
        ([{"item_id": "s1", "month": "2031-01", "add": 5}], '"s1".* matches no row'),
        ([{"item_id": "s1", "add": 5, "scale": 2}], '"s1".* needs one number'),
        ([{"item_id": "s1", "add": -1e6}], '"s1".* negative'),
    ],
)
def test_bad_overrides_name_the_item(forecast, rows, message):
    with pytest.raises(DataError, match=message):
        edited(forecast, *rows)


def type_into(path, item, month, **cells):
    book = openpyxl.load_workbook(path)
    header, *rows = book["Overrides"].iter_rows()
    (row,) = [r for r in rows if r[0].value == item and r[1].value.month == month]
    for name, value in cells.items():
        row[[cell.value for cell in header].index(name)].value = value
    book.save(path)


def test_edits_come_back_from_the_workbook_and_stay_in_the_next_one(data, forecast, tmp_path):
    path = write_workbook(tmp_path / "plan.xlsx", data, forecast)
    assert read_overrides(path).empty
    type_into(path, AWKWARD, 4, Set=77, Reason="a fair")
    plan = apply_overrides(forecast, edits := read_overrides(path))
    assert in_april(plan["mean"])[AWKWARD].sum() == pytest.approx(77)
    write_workbook(path, data, plan, overrides=edits)
    pd.testing.assert_frame_equal(read_overrides(path), edits)
    type_into(path, "s1", 3, Add="lots")
    with pytest.raises(DataError, match='"s1" has "lots"'):
        read_overrides(path)


def test_the_workbook_has_real_numbers_and_text_stays_text(data, fitted, forecast, tmp_path):
    stock = pd.DataFrame({"item_id": data.item_ids, "on_hand": [0] + [1000] * 5})
    orders = recommend_orders(fitted.sample_paths(), stock, lead_time=2, service_level=0.9)
    path = write_workbook(tmp_path / "plan.xlsx", data, forecast, orders)
    book, sheets = openpyxl.load_workbook(path), pd.read_excel(path, None, index_col=0)
    assert all(sheet.freeze_panes for sheet in book if sheet.max_column > 2)
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if "A1:A9" in str(cell.value)} == {"s"}
    assert sheets["By month"].loc["total", "Jan 2023"] == pytest.approx(
        data["target"].unstack(0)[:"2023-01-31"].sum().sum()
    )
    assert sheets["Orders"]["Order"].tolist() == orders["order"].tolist()
    assert sheets["Needs a look"].index.tolist() == ["s0"]
    january = data["target"][AWKWARD][:"2023-01-31"].sum()
    assert sheets["By month"].loc[AWKWARD, "Jan 2023"] == pytest.approx(january)


@pytest.mark.parametrize(
    "month",
    ["2023/4", "04.2023", "April 2023", "apr-2023", 202304, "2023-04-30", pd.Period("2023-04")],
)
def test_a_month_means_the_same_in_any_spelling_and_after_a_workbook(
    data, forecast, month, tmp_path
):
    edits = pd.DataFrame([{"item_id": "s1", "month": month, "scale": 3}])
    expected = edited(forecast, {"item_id": "s1", "month": "2023-04", "scale": 3})
    pd.testing.assert_frame_equal(apply_overrides(forecast, edits), expected)
    path = write_workbook(tmp_path / "plan.xlsx", data, expected, overrides=edits)
    assert read_overrides(path)["month"].tolist() == ["2023-04"]


@pytest.mark.parametrize("month", ["2023", "2023-04-02", "01/04/2023", 2023.04, "spring", " "])
def test_what_is_not_plainly_a_month_is_neither_applied_nor_written(
    data, forecast, month, tmp_path
):
    edits = pd.DataFrame([{"item_id": "s1", "month": month, "scale": 3}])
    with pytest.raises(DataError, match="as its month"):
        apply_overrides(forecast, edits)
    with pytest.raises(DataError, match="as its month"):
        write_workbook(tmp_path / "plan.xlsx", data, forecast, overrides=edits)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("column", ["month", "timestamp", "item_id"])
def test_an_error_in_a_file_of_overrides_does_not_select_everything(
    forecast, tmp_path, suffix, column
):
    edits, path = pd.DataFrame([{column: "#N/A", "scale": 3}]), tmp_path / f"edits.{suffix}"
    if suffix == "csv":
        edits.to_csv(path, index=False)
    else:
        edits.to_excel(path, index=False, engine="openpyxl")
    with pytest.raises(DataError, match="#N/A"):
        apply_overrides(forecast, path)


def test_a_file_of_overrides_keeps_its_months_as_they_were_typed(forecast, tmp_path):
    (path := tmp_path / "edits.csv").write_text("item_id,month,scale\ns1,2023.04,3\ns2,,2\n")
    rows = [{"item_id": "s1", "month": "2023-04", "scale": 3}, {"item_id": "s2", "scale": 2}]
    pd.testing.assert_frame_equal(apply_overrides(forecast, path), edited(forecast, *rows))


def test_a_column_that_is_given_twice_is_refused(forecast):
    with pytest.raises(DataError, match='two columns named "month"'):
        edited(forecast, {"month": "2023-04", "Month": None, "scale": 2})


def test_steps_without_a_forecast_take_no_share_and_fit_in_the_workbook(data, forecast, tmp_path):
    is_weekend = forecast.index.get_level_values("timestamp").dayofweek >= 5
    (weekdays := forecast.copy()).loc[is_weekend] = np.nan
    plan = edited(weekdays, {"item_id": "s1", "month": "2023-04", "set": 90})
    assert in_april(plan["mean"])["s1"].sum() == pytest.approx(90)
    assert (plan["mean"].isna() == is_weekend).all()
    assert plan["mean"]["total"].sum() == pytest.approx(plan["mean"][data.item_ids].sum())
    with pytest.raises(DataError, match="matches no row"):
        edited(weekdays, {"timestamp": "2023-04-01", "add": 5})
    path = write_workbook(tmp_path / "plan.xlsx", data, plan)
    assert pd.read_excel(path, "Overrides")["Steps"].head(2).tolist() == [5, 3]


def test_a_blank_step_of_an_item_leaves_the_paths_of_its_aggregates_filled(fitted):
    paths = fitted.sample_paths(num_samples=5).copy()
    paths.loc[paths.loc[["s0"]].index[0]] = np.nan
    doubled = edited(paths, {"item_id": "s1", "scale": 2})
    np.testing.assert_allclose(doubled.loc["total"], paths.loc["total"] + paths.loc["s1"])
