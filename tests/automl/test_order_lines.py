"""Month after month of order lines must give the history of one complete export."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.cli.main import app
from forecastle.io import tables
from forecastle.io.order_lines import ledger
from tests.samples import fit, seasonal, table

NAIVE = {"Naive": {}}


def orders(seed=0, days=120, items=5, rate=1.2, timed=False):
    random = np.random.default_rng(seed)
    count = random.poisson(rate * days * items)
    when = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(days, size=count), "D")
    if timed:
        when += pd.to_timedelta(random.integers(8 * 3600, 18 * 3600, count), "s")
    lines = {
        "date": when,
        "sku": random.choice([f"k{k}" for k in range(items)], count),
        "quantity": random.integers(1, 30, count),
    }
    return pd.DataFrame(lines).sort_values("date", kind="stable", ignore_index=True)


def weekly(lines, **options):
    return TimeSeriesDataFrame.from_transactions(lines, "W", target="quantity", **options)


def fitted(lines, **settings):
    return fit(weekly(lines), NAIVE, 2, {"target": "quantity", **settings})


def stored(predictor):
    return tables.panel_table(predictor._fitted.history).iloc[:, 0].sort_index()


def assert_holds(predictor, lines):
    expected = weekly(lines)["quantity"].sort_index().astype(float)
    pd.testing.assert_series_equal(stored(predictor), expected, check_names=False)


def between(lines, first, last):
    return lines[lines["date"].dt.normalize().between(first, last)]


def pieces_of(lines, random):
    """Exports that follow each other, with overlaps, repeats and lines that come late."""
    count = len(lines)
    cuts = np.sort(random.choice(np.arange(count // 2, count - 5), 3, replace=False))
    pieces, held, sent = [], np.zeros(count, bool), np.zeros(count, bool)
    for start, stop in zip([0, *cuts], [*cuts, count], strict=True):
        wanted = (np.arange(count) >= start) & (np.arange(count) < stop)
        if start and random.random() < 0.5:
            since = lines["date"][start].normalize() - pd.Timedelta(days=random.integers(1, 30))
            wanted |= (np.arange(count) < start) & (lines["date"] >= since).to_numpy()
        late = (
            wanted
            & ~sent
            & (random.random(count) < 0.01)
            & (stop < count)
            & (random.random() < 0.5)
        )
        late[:20] = False
        pieces.append(lines[(wanted & ~late) | held])
        held, sent = late, sent | (wanted & ~late) | held
        if random.random() < 0.3:
            pieces.append(pieces[random.integers(len(pieces))])
    return pieces


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.15, 1.2]), st.integers(0, 3))
def test_pieces_give_the_whole_or_a_refusal_that_changes_nothing(
    tmp_path_factory, seed, timed, rate, way
):
    lines, folder = orders(seed, rate=rate, timed=timed), tmp_path_factory.mktemp("job")
    first, *later = pieces_of(lines, np.random.default_rng(seed))
    predictor = fitted(first, path=folder / "model")
    for piece in later:
        before = stored(predictor)
        if way:
            try:
                predictor.update(weekly(piece) if way > 1 else piece)
            except DataError as error:
                refusal = str(error)
            else:
                continue
        else:
            piece.to_csv(folder / "lines.csv", index=False)
            result = CliRunner().invoke(app, ["update", f"{folder}/model", f"{folder}/lines.csv"])
            predictor = TimeSeriesPredictor.load(folder / "model")
            if not result.exit_code:
                continue
            refusal = str(result.exception)
        assert "overlap" in refusal
        assert not timed, "lines with their time of day leave no doubt"
        pd.testing.assert_series_equal(stored(TimeSeriesPredictor.load(folder / "model")), before)
        return
    assert_holds(predictor, lines)


@pytest.fixture(params=["lines", "totals"])
def kept(request, monkeypatch):
    """The predictor has the lines of all periods, or only the totals of the older ones."""
    if request.param == "totals":
        monkeypatch.setattr("forecastle.io.order_lines.resumming.MAX_LINES", 30)
    assert ledger.MAX_LINES > 30


def test_an_overlapping_export_with_corrections_takes_the_place_of_its_stretch(kept):
    lines = orders()
    predictor = fitted(between(lines, "2024-01-01", "2024-03-20"))
    lines.loc[between(lines, "2024-02-20", "2024-02-20").index[0], "quantity"] += 100
    lines = lines.drop(between(lines, "2024-02-27", "2024-02-27").index[0])
    assert_holds(predictor.update(between(lines, "2024-02-01", "2024-12-31")), lines)


def test_a_file_that_is_sent_twice_changes_nothing(kept):
    lines = orders()
    predictor, later = fitted(lines[:400]), lines[400:]
    predictor.update(later, overlap="add")
    assert_holds(predictor.update(later.sample(frac=1, random_state=0)), lines)


@pytest.mark.parametrize(("overlap", "change"), [("add", 500), ("replace", None)])
def test_a_line_for_a_stored_item_and_day_is_refused_until_its_meaning_is_given(overlap, change):
    lines = orders().drop_duplicates(["date", "sku"])
    predictor, line = fitted(lines), lines.iloc[[100]].assign(quantity=500)
    with pytest.raises(DataError, match=f'overlap="{overlap}"'):
        predictor.update(line)
    assert_holds(predictor, lines)
    rest = lines if change else lines.drop(line.index)
    assert_holds(predictor.update(line, overlap=overlap), pd.concat([rest, line]))


def test_a_restated_stretch_loses_what_the_file_lacks():
    lines = orders()
    february = between(lines, "2024-02-01", "2024-02-29")
    restated = february[february["sku"] != "k1"].assign(quantity=3)
    predictor = fitted(lines).update(restated, overlap="restate")
    assert_holds(predictor, pd.concat([lines.drop(february.index), restated]))


def test_an_export_of_some_items_leaves_the_others_alone():
    lines = orders()
    assert_holds(
        fitted(lines).update(between(lines[lines["sku"] == "k1"], "2024-02-01", "2024-12-31")),
        lines,
    )


def test_an_item_that_sold_nothing_lately_is_still_forecast(caplog):
    lines = orders(days=126)
    lines = lines[(lines["sku"] != "k0") | (lines["date"] < "2024-03-01")]
    predictor = fitted(between(lines, "2024-01-01", "2024-03-31"), verbosity=2)
    predictor.update(april := between(lines, "2024-04-01", "2024-12-31"))
    assert "added 25 values, changed 0 and removed 0" in caplog.text
    pd.testing.assert_frame_equal(
        predictor.predict(), predictor.predict(lines).loc[predictor.predict().index]
    )
    latest = predictor.predict(april[april["date"] >= "2024-04-15"])
    pd.testing.assert_frame_equal(latest, predictor.predict().loc[latest.index])


def test_a_month_that_was_skipped_is_reported_and_can_follow(caplog):
    lines = orders(days=154)
    predictor = fitted(between(lines, "2024-01-01", "2024-03-31"), verbosity=1)
    predictor.update(between(lines, "2024-05-01", "2024-12-31"))
    assert "no order line between 2024-03-31 and 2024-05-01" in caplog.text
    assert_holds(predictor.update(between(lines, "2024-04-01", "2024-04-30")), lines)


def test_a_training_split_does_not_keep_the_later_lines():
    lines = orders(days=126)
    train = weekly(lines).slice_by_timestep(None, -4)
    predictor = fit(train, NAIVE, 2, {"target": "quantity"})
    assert predictor._fitted.stored.ledger is None
    assert_holds(predictor.update(lines), lines)


def test_a_stray_date_is_refused_among_lines_and_among_rows():
    lines = orders()
    stray = pd.concat([lines[-30:], lines[-1:].assign(date=pd.Timestamp("2034-04-29"))])
    with pytest.raises(DataError, match="on 2034-04-29"):
        fitted(lines[:-30]).update(stray)
    data = seasonal(2)
    rows = pd.concat([table({"s0": [1]}, "2023-03-13"), table({"s1": [1]}, "2032-03-13")])
    with pytest.raises(DataError, match="on 2032-03-13"):
        fit(data, NAIVE).update(rows)


def test_a_late_reading_does_not_stand_for_its_whole_day(caplog):
    hours = table({"a": np.arange(24 * 40) % 24}, freq="h")
    predictor = fit(hours, NAIVE, settings={"freq": "D", "verbosity": 1}).update(hours[100:103])
    assert (predictor._fitted.history.series(0) == 11.5).all()
    assert "cover only a part" in caplog.text


def test_prices_go_on_through_quiet_weeks_and_labels_become_static_features():
    lines = orders(rate=0.08, days=200)
    lines["price"] = np.where(lines["date"] < "2024-04-01", 2.0, 3.0)
    lines["brand"] = np.where(lines["sku"] < "k2", "own", "other")
    lines["clerk"] = np.resize(["x", "y", "z"], len(lines))
    data = weekly(lines[:-20], known_covariates_names=["price"])
    assert (data["quantity"] == 0).any()
    assert data["price"].notna().all()
    assert data.static_features.to_dict() == {
        "brand": lines.groupby("sku")["brand"].first().to_dict()
    }
    predictor = fit(data, NAIVE, 2, {"target": "quantity", "known_covariates_names": ["price"]})
    history = tables.panel_table(predictor.update(lines[-20:], overlap="add")._fitted.history)
    whole = weekly(lines, known_covariates_names=["price"])
    pd.testing.assert_series_equal(history["price"].sort_index(), whole["price"].sort_index())


def test_an_item_that_a_file_lacks_keeps_its_static_features():
    lines = orders(days=126).assign(brand=lambda table: table["sku"].str.upper())
    predictor = fitted(between(lines, "2024-01-01", "2024-03-31"))
    predictor.update(between(lines[lines["sku"] != "k0"], "2024-04-01", "2024-12-31"))
    assert predictor.history().static_features.loc["k0", "brand"] == "K0"


def test_a_second_target_is_corrected_and_checked_like_the_first(kept):
    def summed(part):
        return TimeSeriesDataFrame.from_transactions(part, "W", "sku")

    lines = orders(days=122).assign(revenue=lambda table: 2.5 * table["quantity"])
    predictor = fit(summed(lines), NAIVE, 2, {"target": ["quantity", "revenue"]})
    lines.loc[300, "revenue"] += 50
    history = predictor.update(summed(lines)).history()
    pd.testing.assert_frame_equal(history.sort_index(), summed(lines).sort_index())
    night = lines[-3:].assign(date=pd.Timestamp("2024-05-02"), revenue=1e6)
    with pytest.raises(DataError, match=r"order of magnitude.*/revenue"):
        predictor.update(night)


def test_a_price_that_changes_often_does_not_tell_which_weeks_sold():
    lines = orders(items=60, days=400, rate=0.07)
    lines["price"] = np.random.default_rng(1).choice([4.0, 5.0, 6.0, 7.0], len(lines))
    data = weekly(lines, known_covariates_names=["price"]).slice_by_timestep(25, None)
    unchanged = data["price"].groupby(level=0).diff() == 0
    shares = unchanged.groupby(data["quantity"] > 0).mean()
    assert shares[False] < shares[True] + 0.15  # a price that is merely carried on has 1.0 and 0.2
