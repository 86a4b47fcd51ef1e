"""Tables as web services, loggers, spreadsheets and statistics offices export them."""

import datetime
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame
from tests.samples import fit, stamps

RECORDS = [
    {"shop": shop, "date": f"2024-02-0{day}", "sales": 1.125 * day}
    for shop in ("007", "7")
    for day in (1, 2, 3)
]


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        (tmp_path / "file.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return TimeSeriesDataFrame.from_path(tmp_path / "file.txt", **options)

    return read


@pytest.fixture
def read_sheet(tmp_path):
    def read_sheet(*rows, **options):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(list(row))
        book.save(tmp_path / "book.xlsx")
        return TimeSeriesDataFrame.from_path(tmp_path / "book.xlsx", **options)

    return read_sheet


def series_of(data):
    return {item: data.loc[item].iloc[:, 0].tolist() for item in data.item_ids}


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS, indent=2),
        json.dumps({"count": 6, "results": RECORDS}),
        "\r\n".join(map(json.dumps, RECORDS)),
    ],
    ids=["list", "wrapped", "lines"],
)
def test_json_records_are_read(read, text):
    assert series_of(read(text)) == {"007": [1.125, 2.25, 3.375], "7": [1.125, 2.25, 3.375]}


def test_a_field_that_a_json_record_lacks_is_missing(read):
    records = [{"step": 1, "y": 4}, {"step": 2, "y": None}, {"y": 6, "step": 3}, {"step": 4}]
    np.testing.assert_array_equal(read(json.dumps(records))["y"], [4, np.nan, 6, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"date": "2024-01-01", "y": 1}, {"date"', "not valid JSON"),
        ('[{"start": "2024-01-01", "target": [1, 2]}]', 'JSON field "target" is nested'),
        ('{"y": [1, 2]}', "list of records"),
    ],
)
def test_other_json_is_refused_as_json(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("heading", "labels"),
    [("Year", ["2021", "2022", "2023", "2024"]), ("Date", [f"2024-0{k}" for k in range(1, 5)])],
)
def test_a_heading_over_the_periods_leaves_the_first_one(read, heading, labels):
    data = read(f",{heading},,,", ",".join(["Port", *labels]), "Kiel,1,2,3,4", "Riga,5,6,7,8")
    assert series_of(data) == {"Kiel": [1, 2, 3, 4], "Riga": [5, 6, 7, 8]}


@pytest.mark.parametrize("label", ["2022 3", "2022 1)", "20222)"])
def test_a_footnote_number_on_a_year_is_ignored(read, label):
    down = read("year,tons", "2021,5", f"{label},6", "2023,7")
    across = read(f"port,2021,{label},2023", "Kiel,5,6,7")
    assert stamps(down).year.tolist() == stamps(across).year.tolist() == [2021, 2022, 2023]


def test_numbered_parts_of_a_year_are_no_footnotes(read):
    with pytest.raises(DataError, match="2023 1"):
        read("period,y", "2023 1,5", "2023 2,6", "2024 1,7", duplicates="sum")


@pytest.mark.parametrize("legend", [["e,estimate,,"], ["Key,,,", "b,break,,", "u,unreliable,,"]])
def test_a_legend_right_under_a_wide_table_is_dropped(read, legend):
    data = read("port,2021,2022,2023", "Kiel,1,2,3", "Riga,4,5,6", *legend)
    assert series_of(data) == {"Kiel": [1, 2, 3], "Riga": [4, 5, 6]}


@pytest.mark.parametrize("pages", [["a | b", "a | b | c", "a | b | c | d"], ["red; large"]])
def test_other_separators_in_a_text_column_do_not_split_it(read, pages):
    rows = [f"2024-01-{day:02},{pages[day % len(pages)]},{day}" for day in range(1, 13)]
    assert read("date,page,views", *rows)["views"].tolist() == list(range(1, 13))


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (["branch,date,y", *(f",2024-01-0{k // 2},{k}" for k in range(2, 10))], {}),
        (["branch,date,y", ",2024-01-01,1", ",2024-01-02,2"], {"id_column": "branch"}),
        (["branch,2021,2022,2023", ",1,2,3", ",4,5,6"], {}),
    ],
)
def test_an_empty_id_column_is_named_as_the_cause(read, lines, options):
    with pytest.raises(DataError, match='"branch" is empty'):
        read(*lines, **options)


@pytest.mark.parametrize("word", ["V", "col_"])
def test_the_first_of_the_numbered_columns_may_hold_the_ids(read, word):
    header = ",".join(f"{word}{k}" for k in range(1, 5))
    data = read(header, "north,1,2,3", "south,4,5,6", layout="wide")
    assert series_of(data) == {"north": [1, 2, 3], "south": [4, 5, 6]}


@pytest.mark.parametrize("options", [{}, {"time_format": "yyyyww"}])
def test_a_year_with_a_week_that_iso_lacks_counts_from_sundays(read, options):
    data = read("week,y", "201452,1", "201453,2", "201501,3", **options)
    assert stamps(data).equals(pd.date_range("2014-12-21", periods=3, freq="W-SUN"))
    assert any("epidemiological" in note for note in data.provenance.notes)


@pytest.mark.parametrize("freq", ["h", "D"])
def test_a_pattern_may_have_offsets_that_change_in_autumn(read, freq):
    times = pd.date_range("2023-11-04", periods=40, freq=freq, tz="America/Chicago")
    pattern = "%Y_%j %H%M%z"
    data = read("time,y", *(f"{time.strftime(pattern)},1" for time in times), time_format=pattern)
    assert (len(data), data.freq) == (40, freq)
    with pytest.raises(DataError, match="noon"):
        read("time,y", "noon,1", time_format=pattern, timestamp_column="time")


@pytest.mark.parametrize(
    ("step", "drift", "freq"), [(900, 0.002, "15min"), (86_400, -0.001, "D"), (0.1, 0, "100ms")]
)
def test_times_that_drift_in_a_workbook_are_rounded(read_sheet, step, drift, freq):
    start = datetime.datetime(2024, 5, 1)
    rows = [(start + datetime.timedelta(seconds=k * step + k // 3 * drift), k) for k in range(20)]
    assert read_sheet(["time", "y"], *rows).freq == freq


@pytest.mark.parametrize(("mark", "other"), [(".", ","), (",", ".")])
@pytest.mark.parametrize("numbers", [[8100, 8200, 8300], [8100.25, 8200.5, 8300]])
def test_one_text_cell_does_not_settle_the_mark_of_far_smaller_ones(
    read_sheet, numbers, mark, other
):
    rows = [["step", "y"], *enumerate([*numbers, f"8{mark}400", f"8500{mark}5"], 1)]
    with pytest.raises(DataError, match=r"8.400.*decimal"):
        read_sheet(*rows)
    assert read_sheet(*rows, decimal=other)["y"].tolist() == [*numbers, 8400, 8500.5]
    assert read_sheet(*rows, decimal=mark)["y"].tolist() == [*numbers, 8.4, 8500.5]


def test_text_with_three_decimals_throughout_needs_no_argument(read_sheet):
    cells = ["9100.125", "9200.250", "9300.375", "12.500"]
    assert read_sheet(["step", "y"], *enumerate(cells, 1))["y"].tolist() == [*map(float, cells)]


@pytest.mark.parametrize("added", [1.5, "promotion"])
def test_a_column_that_only_later_parquet_files_have_is_kept(tmp_path, added):
    rows = pd.DataFrame({"sku": "a", "date": pd.date_range("2024-01-01", periods=4), "y": 1.0})
    rows[:2].to_parquet(tmp_path / "a.parquet", index=False)
    rows[2:].assign(extra=added).to_parquet(tmp_path / "b.parquet", index=False)
    extra = TimeSeriesDataFrame.from_path(tmp_path)["extra"]
    assert extra[:2].isna().all()
    assert extra[2:].tolist() == [added, added]


@pytest.mark.parametrize("freq", ["MS", "QS"])
def test_sparse_periods_are_advised_their_own_frequency(freq):
    dates = pd.date_range("2015-01-01", periods=24, freq=freq)[[0, 1, 6, 11, 17, 23]]
    with pytest.raises(DataError, match=freq):
        fit(pd.DataFrame({"date": dates, "y": 1.0}))


@pytest.mark.parametrize(("zone", "day"), [("America/Havana", "03-12"), ("Asia/Beirut", "03-26")])
def test_a_message_names_a_time_on_a_day_without_a_midnight(zone, day):
    times = pd.DatetimeIndex([f"2023-{day} 09:00"] * 2, tz=zone)
    with pytest.raises(DataError, match=f"2023-{day} 09:00"):
        fit(pd.DataFrame({"date": times, "y": 1.0}))
