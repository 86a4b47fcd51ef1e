"""Files as they are published: the values come back, or a refusal says how to get them."""

import ast
import re

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forecastle import DataError, TimeSeriesDataFrame

NAMES = ["Ash", "Birch", "Cedar", "Elm"]
TITLES = [[], [["Timber sales"], []], [["Table 7"], ["In cubic metres"]]]
NOTES = [[], [[], ["Source: the mill"]], [[], ["Symbols"], ["x", "withheld"], ["e", "a guess"]]]


def time_columns(stamps, style):
    years, months = [f"{t:%Y}" for t in stamps], [str(t.month) for t in stamps]
    return {
        "date": (["date"], [[f"{t:%Y-%m-%d}"] for t in stamps]),
        "unnamed date": ([""], [[f"{t:%Y-%m}"] for t in stamps]),
        "parts": (["year", "month"], [[y, m] for y, m in zip(years, months, strict=True)]),
        "unnamed parts": (["", ""], [[f"{t:%Y}", f"{t:%B}"] for t in stamps]),
    }[style]


def laid_out(values, stamps, shape, style):
    names, cells = NAMES[: len(values)], [[f"{v:.1f}" for v in row] for row in values]
    head, times = time_columns(stamps, style)
    if shape == "long":
        rows = [
            [*t, name, v]
            for name, row in zip(names, cells, strict=True)
            for t, v in zip(times, row, strict=True)
        ]
        return [[*head, "tree", "volume"], *rows]
    if shape in ("series", "units"):
        units = [[*[""] * len(head), *["m3"] * len(names)]] if shape == "units" else []
        return [[*head, *names], *units, *([*t, *v] for t, *v in zip(times, *cells, strict=True))]
    labels = [f"m_{k + 1}" if shape == "numbered" else f"{t:%Y-%m}" for k, t in enumerate(stamps)]
    heading = [["Hardwood", *[""] * len(stamps)]] if shape == "headings" else []
    return [
        ["tree", *labels],
        *heading,
        *([name, *row] for name, row in zip(names, cells, strict=True)),
    ]


def written(folder, title, table, notes, form):
    if form == "xlsx":
        book = openpyxl.Workbook()
        book.active.append(["About this workbook"])
        sheet = book.create_sheet("Data")
        for row in (*title, *table, *notes):
            sheet.append([cell or None for cell in row])
        book.save(path := folder / "data.xlsx")
        return path
    if form == " ":
        table = [[cell.rjust(11) for cell in row] for row in table]
    lines = [form.join(row) for row in (*title, *table, *notes)]
    (path := folder / "data.txt").write_text("\n".join(lines) + "\n")
    return path


def series_in(data):
    groups = pd.DataFrame(data).select_dtypes("number").groupby(level=0)
    return sorted(own[name].round(1).tolist() for _, own in groups for name in own)


def hints_of(message):
    readings = re.findall(r"(?:ways: |; )(.*?) gives", message)
    pairs = (re.findall(r"""(\w+)=("[^"]*"|\[.*?\]|\d+)""", each) for each in readings)
    return [{name: ast.literal_eval(value) for name, value in each} for each in pairs]


def readings_of(path):
    try:
        return [TimeSeriesDataFrame.from_path(path)]
    except DataError as error:
        return [TimeSeriesDataFrame.from_path(path, **hint) for hint in hints_of(str(error))]


@settings(max_examples=120)
@given(
    st.integers(0, 1000),
    st.sampled_from(["long", "series", "units", "periods", "headings", "numbered"]),
    st.sampled_from(["date", "unnamed date", "parts", "unnamed parts"]),
    st.sampled_from([",", ";", "\t", " ", "xlsx"]),
    st.sampled_from(TITLES),
    st.sampled_from(NOTES),
)
def test_any_mix_of_layouts_gives_its_values(
    tmp_path_factory, seed, shape, style, form, title, notes
):
    random = np.random.default_rng(seed)
    values = random.uniform(10, 900, (random.integers(2, 5), random.integers(14, 40))).round(1)
    stamps = pd.date_range(
        f"{random.integers(1990, 2020)}-{random.integers(1, 13)}",
        periods=values.shape[1],
        freq="MS",
    )
    table = laid_out(values, stamps, shape, style)
    path = written(tmp_path_factory.mktemp("layout"), title, table, notes, form)
    readings = readings_of(path)
    right = [each for each in readings if series_in(each) == sorted(values.tolist())]
    assert right
    assert shape == "numbered" or right[0].index.levels[1].equals(stamps)


def text(tmp_path, *lines):
    (path := tmp_path / "data.csv").write_text("\n".join(lines) + "\n")
    return path


def test_each_reading_that_a_refusal_names_can_be_asked_for(tmp_path):
    path = text(
        tmp_path, "Nth day,Nth week,visits", *(f"{k},{k + 9},{50 + k % 3}" for k in range(20))
    )
    with pytest.raises(DataError, match="several ways") as refusal:
        TimeSeriesDataFrame.from_path(path)
    readings = [
        TimeSeriesDataFrame.from_path(path, **each) for each in hints_of(str(refusal.value))
    ]
    assert sorted(each.index.levels[1][0] for each in readings) == [0, 9]


def test_a_file_without_a_header_keeps_its_first_row(tmp_path):
    path = text(
        tmp_path, *(f"{t:%Y-%m-%d},{k}.5" for k, t in enumerate(pd.date_range("2024", periods=9)))
    )
    assert series_in(TimeSeriesDataFrame.from_path(path)) == [[k + 0.5 for k in range(9)]]


def test_a_53rd_week_that_iso_lacks_is_an_epidemiological_one(tmp_path):
    weeks = [(2025, week) for week in range(40, 54)] + [(2026, week) for week in range(1, 9)]
    data = TimeSeriesDataFrame.from_path(
        text(tmp_path, "year,week,cases", *(f"{y},{w},7" for y, w in weeks))
    )
    assert data.index.levels[1].equals(pd.date_range("2025-09-28", periods=22, freq="W-SUN"))


@pytest.mark.parametrize(
    ("places", "ids"),
    [
        (["N,Oak", "S,Oak", ",Fir", ",Yew"], ["/Fir", "/Yew", "N/Oak", "S/Oak"]),
        (["N,Oak", ",Fir", "S,Oak", ",Fir"], ["N/Fir", "N/Oak", "S/Fir", "S/Oak"]),
    ],
)
def test_a_blank_part_of_an_id_is_empty_or_a_merged_cell(tmp_path, places, ids):
    path = text(tmp_path, "side,wood,2020,2021,2022", *(f"{each},1,2,3" for each in places))
    assert sorted(TimeSeriesDataFrame.from_path(path, ["side", "wood"]).item_ids) == ids


def test_a_name_that_runs_over_two_rows_is_joined(tmp_path):
    head = ["Month,Felled,,Sold,", ",Soft-,Mixed,Soft-,Mixed", ",wood,lots,wood,lots"]
    path = text(tmp_path, *head, *(f"2024-0{k},1{k},2{k},3{k},4{k}" for k in range(1, 9)))
    names = {f"{a} {b}" for a in ("Felled", "Sold") for b in ("Softwood", "Mixed lots")}
    assert set(TimeSeriesDataFrame.from_path(path).item_ids) == names


@pytest.mark.parametrize("style", ["h:mm", "[hh]:mm"])
def test_a_workbook_may_end_its_days_at_24_and_have_far_formatted_cells(tmp_path, style):
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["date", "time", "flow"])
    for k in range(48):
        sheet.append([f"2024-05-0{1 + k // 24}", (k % 24 + 1) / 24, k])
        sheet.cell(k + 2, 2).number_format = style
    sheet["XFD9000"].number_format = "0.0"
    book.save(tmp_path / "flow.xlsx")
    times = TimeSeriesDataFrame.from_path(tmp_path / "flow.xlsx").index.levels[1]
    assert times.equals(pd.date_range("2024-05-01 01:00", periods=48, freq="h"))


def test_codes_in_the_names_of_parquet_folders_keep_their_zeros(tmp_path):
    days = pd.date_range("2024-01-01", periods=5)
    table = pd.concat(
        pd.DataFrame({"sku": k, "date": days, "y": 1.0, "year": 2024}) for k in ("04", "4")
    )
    table.to_parquet(tmp_path / "parts", partition_cols=["sku", "year"])
    assert sorted(TimeSeriesDataFrame.from_path(tmp_path / "parts").item_ids) == ["04", "4"]


@pytest.mark.parametrize(
    ("regions", "dtype"),
    [
        (["n", "s", None], object),
        ([1, None, 2], "Int64"),
        ([1, 2, 3], "Int64"),
        ([None] * 3, "string"),
    ],
)
def test_the_names_of_parquet_folders_may_stand_for_missing_values(tmp_path, regions, dtype):
    rows = pd.MultiIndex.from_product([list("abc"), pd.date_range("2024-01-01", periods=4)])
    rows = rows.to_frame(index=False, name=["item_id", "timestamp"]).assign(target=range(12))
    rows["region"] = pd.Series(regions, dtype=dtype).repeat(4).array
    rows.to_parquet(tmp_path, partition_cols=["region"])
    data = TimeSeriesDataFrame.from_path(tmp_path).sort_index()
    assert data["target"].tolist() == list(range(12))
    assert [None if pd.isna(each) else each for each in data["region"][::4]] == regions


def test_a_parquet_file_with_two_columns_of_one_name_is_refused(tmp_path):
    table = pa.table([pd.date_range("2024", periods=2), [1, 2], [3, 4]], ["date", "y", "y"])
    pq.write_table(table, tmp_path / "twice.parquet")
    with pytest.raises(DataError, match="not readable as Parquet"):
        TimeSeriesDataFrame.from_path(tmp_path / "twice.parquet")
