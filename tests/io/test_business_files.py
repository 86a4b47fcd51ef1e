"""Files as businesses and statistics offices save them."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from tests.samples import fit, stamps


@pytest.fixture
def write(tmp_path):
    def write(lines, name="file.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return write


@pytest.fixture
def read(write):
    return lambda lines, **options: TimeSeriesDataFrame.from_path(write(lines), **options)


def dates(data):
    return [f"{stamp:%F %R}".removesuffix(" 00:00") for stamp in stamps(data)]


def noted(data, words):
    return any(words in note for note in data.provenance.notes)


@pytest.mark.parametrize(
    ("header", "labels", "expected"),
    [
        ("period", "202311|202312|202401", "2023-11-01|2023-12-01|2024-01-01"),
        ("period", "202351|202352|202401", "2023-12-18|2023-12-25|2024-01-01"),
        ("week", "202401|202402", "2024-01-01|2024-01-08"),
        ("year", "2009-10|2010-11|2011-12", "2009-01-01|2010-01-01|2011-01-01"),
        ("year", "FY2023/24|FY2024/25", "2023-01-01|2024-01-01"),
        ("date", "1990|1990.25|1990.5", "1990-01-01|1990-04-01|1990-07-01"),
        ("date", "1990.042|1990.125|1990.208", "1990-01-01|1990-02-01|1990-03-01"),
        ("date", "1990.09|1990.1|1990.11", "1990-09-01|1990-10-01|1990-11-01"),
        ("Monat", "Dez-22|Jän-23|Mrz-23", "2022-12-01|2023-01-01|2023-03-01"),
        ("mois", "juin 2023|juil. 2023|août 2023", "2023-06-01|2023-07-01|2023-08-01"),
        ("fecha", "5 de enero de 2024|6 de enero de 2024", "2024-01-05|2024-01-06"),
        ("quarter", "4Q23|1Q24", "2023-10-01|2024-01-01"),
        ("date", "45292|45293", "2024-01-01|2024-01-02"),
        ("time", "1704067200|1704070800", "2024-01-01|2024-01-01 01:00"),
        ("MTU", "30.01.2024 23:00 - 31.01.2024 00:00|31.01.2024 00:00 - 01:00", "2024-01-30 23:00|2024-01-31"),
        ("year", "2022|2023 (p)|2024*", "2022-01-01|2023-01-01|2024-01-01"),
        ("period", "2022|2023|2022 Q4|2023 Q1", "2022-10-01|2023-01-01"),
        ("year,period", "2023,M12|2023,M13|2024,M01", "2023-12-01|2024-01-01"),
        ("Jahr,Quartal", "2023,Q4|2024,Q1|,Q2", "2023-10-01|2024-01-01|2024-04-01"),
        ("year,week", "2020,53|2021,1", "2020-12-28|2021-01-04"),
        ("date,hour", "2024-01-01,24|2024-01-02,1|2024-01-02,2", "2024-01-01 23:00|2024-01-02|2024-01-02 01:00"),
        ("date,hour", "2024-01-01,23|2024-01-02,0|2024-01-02,1", "2024-01-01 23:00|2024-01-02|2024-01-02 01:00"),
        ("year,month", "2023-24,Dec|2023-24,Jan|2023-24,Feb|2024-25,Mar", "2023-12-01|2024-01-01|2024-02-01|2024-03-01"),
    ],
)  # fmt: skip
def test_spellings_of_time(read, header, labels, expected):
    data = read([f"{header},sales", *(f"{label},7" for label in labels.split("|"))])
    assert (dates(data), list(data.columns)) == (expected.split("|"), ["sales"])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["year,week,y", "2021,52,1", "2021,53,2"], 'week "53".*ISO'),
        (["date,y", "20230227,1", "20230230,2"], "20230230"),
        (["date,y", "200130,1", "200131,2", "200201,3", "200202,4"], "time_format"),
        (["date,a,b,y", "2024-01-01,p,r,1", "2024-01-01,q,s,2", "2024-01-02,p,s,1", "2024-01-02,q,r,2"], "id_column"),
    ],
)  # fmt: skip
def test_what_has_no_one_reading_is_refused(read, lines, message):
    with pytest.raises(DataError, match=message):
        read(lines)


def test_steps_come_back_as_integers_and_survive_an_update(read):
    data = read(["step,y", *(f"{k},{k % 5}" for k in range(1, 61))])
    predictor = fit(data.slice_by_timestep(None, 58), horizon=3).update(data)
    forecast = predictor.predict(data)
    assert stamps(forecast).tolist() == [61, 62, 63]
    np.testing.assert_allclose(forecast["mean"], [1, 2, 3], atol=0.2)


@pytest.mark.parametrize("months", [30, 50])
def test_retail_months_keep_their_odd_week(months):
    years = pd.to_datetime(["2020-02-02", "2021-01-31", "2022-01-30", "2023-01-29", "2024-02-04"])
    weeks = pd.to_timedelta(np.cumsum([0, *[4, 5, 4] * 4])[:-1], unit="W")
    starts = pd.DatetimeIndex([year + each for year in years for each in weeks])
    rows = pd.DataFrame({"date": starts, "y": np.arange(60.0)})
    predictor = fit(rows[:months], horizon=4)
    assert stamps(predictor.predict(rows[:months])).equals(starts[months : months + 4])
    assert stamps(predictor.predict(rows[:52])).equals(starts[52:56])


def test_parts_of_an_id_are_static_features_and_levels(write):
    days = pd.date_range("2024-01-01", periods=30)
    rows = [(d, s, i) for d in days for s in (1, 2) for i in ("a/b", "c")]
    path = write(
        [
            "id,date,store,item,sales",
            *(f"{k},{d:%F},{s},{i},{s}" for k, (d, s, i) in enumerate(rows)),
        ]
    )
    sizes = write(["store,size", "1,10", "2,20"], "stores.csv")
    data = TimeSeriesDataFrame.from_path(path, static_features_path=sizes)
    assert data.static_features.loc["2/a\\/b"].tolist() == [2, "a/b", 20]
    forecast = fit(path, horizon=2, settings={"hierarchy": ["store"]}).predict(path)
    assert forecast.loc["store=2"]["mean"].tolist() == pytest.approx([4, 4])


def test_a_predictor_reads_next_months_file_like_its_own(write, tmp_path):
    old = write(["Datum;Menge", *(f"{d:02}/01/2024;1.{d:03},5" for d in range(1, 32))])
    new = write(
        ["Datum;Menge", "01/02/2024;1.200", "02/02/2024;1.300", "03/02/2024;1.400"], "new.csv"
    )
    with pytest.raises(DataError, match="dayfirst"):
        TimeSeriesDataFrame.from_path(new)
    fit(old, {"Average": {}}, horizon=1).save(tmp_path / "p")
    forecast = TimeSeriesPredictor.load(tmp_path / "p").predict(new)
    mean = (sum(1000.5 + day for day in range(1, 32)) + 3900) / 34  # with the stored history
    assert (dates(forecast), forecast["mean"].item()) == (["2024-02-04"], pytest.approx(mean))


def test_transactions_are_zero_between_orders_and_lose_a_partial_period():
    days = pd.date_range("2024-01-01", "2024-05-10")
    orders = pd.DataFrame({"day": days, "sku": "a", "qty": 1})
    late = pd.DataFrame({"day": days[[40, 41, 45]], "sku": "b", "qty": [5, 3, -10]})
    data = TimeSeriesDataFrame.from_transactions(pd.concat([orders, late]), "MS")
    assert data["qty"].tolist() == [31, 29, 31, 30, -2, 0, 0]
    assert noted(data, "2024-05-01")
    counts = TimeSeriesDataFrame.from_transactions(
        pd.concat([orders, late]), "MS", [], aggregate="count"
    )
    assert counts["target"].tolist() == [31, 32, 31, 30]


def test_a_day_whose_orders_stop_at_noon_is_incomplete():
    hours = pd.date_range("2024-01-01 08:00", "2024-01-09 12:00", freq="10min")
    orders = pd.DataFrame({"time": hours[(hours.hour >= 8) & (hours.hour < 18)], "qty": 1})
    assert TimeSeriesDataFrame.from_transactions(orders, "D")["qty"].tolist() == [60] * 8


@pytest.mark.parametrize(
    ("lines", "series"),
    [
        (["Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,Total", "2024,1,2,3,***,,,,,,,,,6"], {"series": [1, 2, 3]}),
        (["Date,North,,South,", ",A,B,A,B", "2024-01-01,1,2,3,4"], {"North A": [1], "North B": [2], "South A": [3], "South B": [4]}),
        ([",2023,,2024,", "Product,Nov,Dec,Jan,Feb", "a,1,2,3,4"], {"a": [1, 2, 3, 4]}),
        ([",a,b", "Unit,kWh,kWh", "Start,2024-01-01,2024-01-01", "2024-01-01,1,2", "2024-01-02,3,4"], {"a": [1, 3], "b": [2, 4]}),
        (["# made by, a program", "# today", "date,y", "2024-01-01,1", "# checked", "2024-01-02,2", "", "Source: us, and them"], {"series": [1, 2]}),
        (["Shop,Item,2021,2022,2023,Total", "1,a,1,2,3,6", ",b,1,1,1,3", "2,a,2,2,2,6", "Total,,4,5,6,15"], {"1/a": [1, 2, 3], "1/b": [1, 1, 1], "2/a": [2, 2, 2]}),
        (["date,a,b,Total", "2024-01-01,1,2,3", "2024-01-02,3,4,7", "Total,4,6,10"], {"a": [1, 3], "b": [2, 4]}),
        (["date,a,b,Total", "2024-01-01,1,2,9"], {"a": [1], "b": [2], "Total": [9]}),
        (["North", "date,y", "2024-01-01,1", "2024-01-02,2", "", "South", "date,y", "2024-01-01,3", "2024-01-02,4"], {"North": [1, 2], "South": [3, 4]}),
        (["date,y", '2024-01-01,"$1,200"', "2024-01-02,($30)", "2024-01-03,12*", "2024-01-04,7 (p)"], {"series": [1200, -30, 12, 7]}),
        (["@attribute name string", "@attribute start date", "@frequency monthly", "@data", "T1:2020-01-01 00-00-00:1,2"], {"T1": [1, 2]}),
    ],
)  # fmt: skip
def test_layouts(read, lines, series):
    data = read(lines)
    assert {item: data.loc[item].iloc[:, 0].tolist() for item in data.item_ids} == series


def test_of_two_different_tables_one_must_be_chosen(read):
    lines = ["date,a", "2024-01-01,1", "2024-01-02,2", "", "month,b", "2024-01,3", "2024-02,4"]
    with pytest.raises(DataError, match="Pass table"):
        read(lines)
    assert read(lines, table=2)["b"].tolist() == [3, 4]


def test_the_data_is_found_among_metadata_files_and_sheets(tmp_path):
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="openpyxl") as book:
        pd.DataFrame({"name": ["a"], "unit": ["kg"]}).to_excel(
            book, sheet_name="Units", index=False
        )
        pd.DataFrame({"year": [2023, 2024], "y": [1, 2]}).to_excel(
            book, sheet_name="Data", index=False
        )
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("countries.csv", "code,region\nA,north\n")
        archive.writestr("book.xlsx", buffer.getvalue())
    assert TimeSeriesDataFrame.from_path(tmp_path / "a.zip")["y"].tolist() == [1, 2]


def test_likely_mistakes_get_a_warning():
    days = pd.date_range("2024-01-01", periods=40)
    parts = [
        pd.DataFrame({"sku": k, "date": days[:n], "sales": 1.0, "price": 2.0})
        for k, n in (("Tea", 40), ("tea ", 40), ("Jam", 20))
    ]
    notes = " ".join(fit(pd.concat(parts)).fit_summary()["notes"])
    assert all(words in notes for words in ("case or spaces", "already past", '"price" could be'))
