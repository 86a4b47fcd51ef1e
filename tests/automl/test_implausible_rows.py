"""Mistakes in new rows are refused and change nothing. Real events go through."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.cli.main import app
from tests.samples import fit, table

NAIVE = {"Naive": {}}
RANDOM = np.random.default_rng(0)
DATA = table(
    {
        "gas": RANDOM.normal(800, 40, 207),
        "bread": RANDOM.poisson(30, 207),
        "spares": RANDOM.poisson(0.3, 207),
    }
).assign(price=RANDOM.uniform(2, 3, 3 * 207))
PAST, NEW = DATA.groupby("item_id").head(200), DATA.groupby("item_id").tail(7)
DAY = pd.Timedelta(days=1)


def changed(column, rows, how):
    new = NEW.copy()
    new.loc[new.index[rows], column] = how(new.loc[new.index[rows], column])
    return new


def moved(rows, days):
    return changed("timestamp", rows, lambda dates: dates + days * DAY)


GAS, BREAD, SPARES, ALL = slice(0, 7), slice(7, 14), slice(14, 21), slice(None)
MISTAKES = {
    "cents": (changed("target", GAS, lambda y: 100 * y), "gas"),
    "a larger unit": (changed("target", GAS, lambda y: y / 1000), "gas"),
    "one cell": (changed("target", [9], lambda y: 1000 * y), '"bread" on 2023-07-23'),
    "a barcode": (changed("target", [20], lambda y: 4006381333931), "spares"),
    "a negative cell": (changed("target", [3], lambda y: -1000 * y), "gas"),
    "a price": (changed("price", BREAD, lambda y: 100 * y), '"price"'),
    "a stored value": (PAST[50:51].assign(target=800_000.0), "2023-02-21"),
    "a later year": (moved([2], 366), '"gas" on 2024-07-23'),
    "an earlier year": (moved([9], -730), '"bread" on 2021-07-23'),
    "a later month": (moved([6], 122), '"gas" on 2023-11-26'),
    "the whole file's year": (moved(ALL, 3653), "2033-07-21"),
    "its only row": (moved([0], 3653)[:1], "2033-07-21"),
    "one of a night's rows": (moved([7], -730)[::7], "bread"),
}
EVENTS = {
    "a promotion": changed("target", BREAD, lambda y: 25 * y),
    "a large order of a slow seller": changed("target", [16], lambda y: 250),
    "a lockdown": changed("target", ALL, lambda y: y / 100),
    "a closure": changed("target", ALL, lambda y: 0 * y),
    "a reopening": moved(ALL, 120),
    "a launch": NEW[GAS].assign(item_id="new", target=[0, 2, 900, 4000, 5000, 4000, 4500]),
    "viral growth": changed("target", BREAD, lambda y: y * 4.0 ** np.arange(1, 8)),
    "a code for no reading": changed("target", [9], lambda y: -9999),
    "a near standstill": changed("target", GAS, lambda y: y / 400),
    "a correction": pd.concat([PAST[20:21].assign(target=700.0), NEW]),
}


@pytest.fixture
def saved(tmp_path):
    return fit(PAST, NAIVE, settings={"path": tmp_path / "saved"})


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named_and_changes_nothing(saved, name):
    (rows, named), before = MISTAKES[name], saved.predict()
    with pytest.raises(DataError, match=f"{named}.*force=True"):
        saved.update(rows)
    for predictor in (saved, TimeSeriesPredictor.load(saved.path)):
        pd.testing.assert_frame_equal(predictor.predict(), before)
    assert len(saved.update(rows, force=True, dry_run=True)) == len(rows)


@pytest.mark.parametrize("name", EVENTS)
def test_a_real_event_goes_through(name):
    rows = EVENTS[name]
    future = fit(PAST, NAIVE).update(rows).make_future_data_frame()
    assert future["timestamp"].max() == rows["timestamp"].max() + 7 * DAY


def test_a_new_unit_has_to_be_forced_only_once():
    grams = changed("target", ALL, lambda y: 1000 * y + 500)
    days = grams["timestamp"] < grams["timestamp"].max()
    predictor = fit(PAST, NAIVE).update(grams[days], force=True).update(grams[~days])
    assert predictor.predict().loc["gas", "mean"].min() > 500_000


def test_a_large_panel_of_lumpy_series_is_not_refused_for_its_extremes():
    values = np.random.default_rng(1).lognormal(3, 1.2, (2000, 67))
    data = pd.DataFrame(values.T, pd.date_range("2024-01-01", periods=67))
    data = TimeSeriesDataFrame.from_wide(data.rename_axis("timestamp").reset_index())
    predictor = fit(data.slice_by_timestep(None, 60), NAIVE)
    assert len(predictor.update(data, dry_run=True)) == 7 * 2000


def test_a_dry_run_lists_the_changes_and_makes_none(saved):
    before = saved.predict()
    changes = saved.update(EVENTS["a correction"], dry_run=True)
    assert changes["change"].value_counts().to_dict() == {"added": 21, "changed": 1}
    assert changes.iloc[0][["stored", "new"]].tolist() == [PAST["target"][20], 700]
    for predictor in (saved, TimeSeriesPredictor.load(saved.path)):
        pd.testing.assert_frame_equal(predictor.predict(), before)


def test_the_command_refuses_previews_and_forces(saved, tmp_path):
    MISTAKES["cents"][0].to_csv(file := tmp_path / "new.csv", index=False)

    def update(*flags):
        result = CliRunner().invoke(app, ["update", saved.path, str(file), *flags])
        return result, TimeSeriesPredictor.load(saved.path).predict()["mean"].max()

    refused, top = update()
    assert "--force" in str(refused.exception)
    assert top < 1000
    preview, top = update("--force", "--dry-run")
    assert preview.stdout.count("added") == 21
    assert top < 1000
    assert update("--force")[1] > 50_000


@pytest.mark.parametrize("column", ["target", "price"])
def test_a_blank_cell_erases_nothing_unless_it_is_to_replace(column):
    predictor, rows = fit(PAST, NAIVE), DATA.copy()
    rows.loc[190:195, column] = np.nan

    def blanks(**arguments):
        return predictor.update(rows, **arguments).backtest_targets()[-1][column].isna().sum()

    assert blanks() == 0
    assert blanks(overlap="replace") == 6


def lines(days=150):
    dates = pd.date_range("2023-01-02", periods=days).repeat(12)
    return pd.DataFrame({"date": dates, "sku": np.resize(["a", "b"], len(dates)), "quantity": 2})


def summed(table, freq="D"):
    return TimeSeriesDataFrame.from_transactions(table, freq, "sku", target="quantity")


@pytest.mark.parametrize("freq", ["D", "W"])
@pytest.mark.parametrize("dates", [["2024-03-04"], ["2023-11-05"], ["2013-02-01", "2041-01-01"]])
def test_stray_order_lines_are_refused_wherever_they_come_in(dates, freq):
    stray = lines()[: len(dates)].assign(date=pd.to_datetime(dates))
    predictor = fit(summed(lines(), freq), NAIVE, 2, {"target": "quantity"})
    bad = summed(pd.concat([stray, lines(170)]), freq)
    for call in (predictor.predict, predictor.update, predictor.backtest, predictor.fit):
        with pytest.raises(DataError, match=f'"a" on {dates[0]}'):
            call(bad)


def test_order_lines_go_on_after_a_lockdown():
    later = lines(1).assign(date=pd.Timestamp("2023-09-01"))
    predictor = fit(summed(pd.concat([lines(), later])), NAIVE, 2, {"target": "quantity"})
    assert predictor.predict()["mean"].tolist() == [12] * 4


@pytest.mark.parametrize("items", [["gas"], ["gas", "bread"]])
def test_a_row_with_a_wrong_year_does_not_move_a_forecast(items):
    data = DATA[DATA["item_id"].isin(items)].copy()
    predictor = fit(data, NAIVE)
    data.loc[100, "timestamp"] += 3653 * DAY
    for call in (predictor.predict, predictor.fit):
        with pytest.raises(DataError, match='"gas" on 2033-04-12'):
            call(data)


def test_an_old_fault_is_no_precedent_for_a_wrong_unit():
    past = PAST.copy()
    past.loc[30, "target"] *= 1000
    with pytest.raises(DataError, match='"gas"'):
        fit(past, NAIVE).update(changed("target", GAS, lambda y: 1000 * y))


def test_last_years_correction_may_come_with_a_complete_night():
    data = table({item: RANDOM.normal(50, 2, 500) for item in "abc"})
    is_new = data["timestamp"] == data["timestamp"].max()
    rows = pd.concat([data[5:6].assign(target=40.0), data[is_new]])
    assert len(fit(data[~is_new], NAIVE).update(rows, dry_run=True)) == 4


def test_a_seasonal_business_reopens_as_it_always_has():
    data = table({"trees": RANDOM.poisson(90, 1432)})
    data = data[data["timestamp"].dt.month == 12]
    assert len(fit(data[:-2], NAIVE).update(data[-2:], dry_run=True)) == 2


@pytest.mark.parametrize("dates", [["2023-06-10"], ["2040-01-01"] * 90, ["9999-12-31"]])
def test_stray_lines_are_refused_however_near_many_or_far(dates):
    table = lines().astype({"date": str})
    table.loc[: len(dates) - 1, "date"] = dates
    with pytest.raises(DataError, match=dates[0]):
        fit(summed(table), NAIVE, 2, {"target": "quantity"})


def test_a_wrong_unit_is_refused_before_its_week_is_over():
    predictor, night = fit(summed(lines(), "W"), NAIVE, 2, {"target": "quantity"}), lines(151)[-12:]
    with pytest.raises(DataError, match="order of magnitude"):
        predictor.update(night.assign(quantity=2000))


def test_lines_without_a_quantity_do_not_move_the_forecast():
    booked = lines(165)[-60:].assign(quantity=np.nan)
    predictor = fit(summed(pd.concat([lines(), booked])), NAIVE, 2, {"target": "quantity"})
    assert predictor.make_future_data_frame()["timestamp"].min() == lines()["date"].max() + DAY
