import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forecastle import DataError, TimeSeriesDataFrame
from tests.samples import table


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "file.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return TimeSeriesDataFrame.from_path(path, **options)

    return read


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner.csv", content)
    return buffer.getvalue()


@settings(max_examples=120)
@given(
    seed=st.integers(0, 1000),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    separator=st.sampled_from(",;\t"),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    marks=st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), (" ", ",")]),
    date=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d %b %Y", "%Y%m%d"]),
    missing=st.sampled_from(["", "N/A", "(NA)", "-"]),
    title=st.sampled_from([[], ["Sales report", ""]]),
    pack=st.sampled_from([bytes, gzip.compress, zipped]),
)
def test_a_panel_reads_back_equal_in_any_dialect(
    tmp_path_factory, seed, encoding, separator, newline, marks, date, missing, title, pack
):
    random = np.random.default_rng(seed)
    ids = ["Café Zürich", "007", "a,b;c"]
    rows = table({item: random.uniform(-3000, 3000, 20).round(2) for item in ids})
    rows.loc[random.integers(0, 60, 3), "target"] = np.nan

    def cells(row):
        spelled = f"{row.target:,.2f}".translate({ord(","): marks[0], ord("."): marks[1]})
        return (
            row.item_id,
            row.timestamp.strftime(date),
            missing if np.isnan(row.target) else spelled,
        )

    body = [(" Item_ID", "DATE ", "Target"), *map(cells, rows.itertuples())]
    lines = [separator.join(f'"{c}"' if separator in c else c for c in row) for row in body]
    path = tmp_path_factory.mktemp("dialect") / "panel.csv"
    path.write_bytes(pack(newline.join([*title, *lines, ""]).encode(encoding)))
    pd.testing.assert_frame_equal(TimeSeriesDataFrame.from_path(path), TimeSeriesDataFrame(rows))


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_binary_formats(tmp_path, suffix):
    rows, path = table({"007": [1.5, 2], "b": [3, np.nan]}), tmp_path / f"a.{suffix}"
    (rows.to_parquet if suffix == "parquet" else rows.to_excel)(path, index=False)
    assert TimeSeriesDataFrame.from_path(path).equals(TimeSeriesDataFrame(rows))


def test_a_workbook_of_several_sheets_asks_which(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        table({"a": [1, 2]}).to_excel(book, sheet_name="old", index=False)
        table({"b": [1, 2]}).to_excel(book, sheet_name="new", index=False)
    with pytest.raises(DataError, match="sheet"):
        TimeSeriesDataFrame.from_path(path)
    assert TimeSeriesDataFrame.from_path(path, sheet="new").item_ids.tolist() == ["b"]


def test_one_column_per_series_with_an_empty_one(read):
    text = "Date;Côte;Vide;Pont\n" + "".join(f"{d:02}/01/2012;{d};;{2 * d}\n" for d in range(1, 15))
    data = read(text.encode("cp1252"))
    assert data.item_ids.tolist() == ["Côte", "Pont"]
    assert data.loc["Pont"]["target"].head(2).tolist() == [2, 4]
    assert any("Vide" in note for note in data.provenance.notes)


def test_one_column_per_year_under_title_lines(read):
    data = read(
        '"Source","X",\n\n"Name","Code","1990","1991","1992",\n"Aa","A","1","","3",\n"Bb","B","4","5","6",\n'
    )
    assert data.loc["Bb"]["target"].to_dict() == {pd.Timestamp(f"199{k}"): 4 + k for k in range(3)}
    assert data.static_features["Code"].tolist() == ["A", "B"]


def test_date_and_time_are_joined(read):
    text = "Date;Time;CO;;\n" + "".join(
        f"13/03/2004;{h}.00.00;{v};;\n" for h, v in ((18, "2,6"), (19, "-200"), (20, "2"))
    )
    data = read(text + ";;;;\n", na_values=[-200])
    assert (data.freq, data.index[0][1]) == ("h", pd.Timestamp("2004-03-13 18:00"))
    np.testing.assert_array_equal(data["CO"], [2.6, np.nan, 2])


def test_static_features_from_a_file(read, tmp_path):
    (tmp_path / "static.csv").write_text("id;size\n2;1,5\n1;3\n")
    data = read(
        "id,ds,y\n1,2023-01-01,5\n2,2023-01-01,6\n", static_features_path=tmp_path / "static.csv"
    )
    assert data.static_features["size"].to_dict() == {1: 3, 2: 1.5}


@pytest.mark.parametrize(
    ("text", "argument", "value", "first"),
    [
        ("date,y\n01/02/2023,1\n01/03/2023,2\n01/04/2023,3\n", "dayfirst", True, ("2023-02-01", 1)),
        ("date;y\n2023-01-01;1,234\n2023-01-02;2,345\n", "decimal", ",", ("2023-01-01", 1.234)),
        (
            "date,y\n2023-01-01,1\n2023-01-01,2\n2023-01-02,3\n",
            "duplicates",
            "sum",
            ("2023-01-01", 3),
        ),
    ],
)
def test_an_ambiguity_names_the_argument_that_settles_it(read, text, argument, value, first):
    with pytest.raises(DataError, match=argument):
        read(text)
    data = read(text, **{argument: value})
    assert (data.index[0][1], data.iloc[0, 0]) == (pd.Timestamp(first[0]), first[1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("date,y\n", "no rows"),
        ("a,b\nx,1\ny,2\n", "timestamp_column"),
        ("date,y\n2023-01-01,1\n2023-02-30,2\n", "2023-02-30"),
        ("date,y\n2023-01-01,1\n2023-01-02,2,5\n", "Row 3"),
        ("date,y\n" + "".join(f"2023-01-0{k},{v}\n" for k, v in enumerate("1234x", 1)), "row 5"),
        (b"PAR1 broken", "Parquet"),
        (gzip.compress(b"date,y\n" * 100, mtime=0)[:-9], "damaged|cut"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_a_file_that_unpacks_beyond_the_limit_is_refused(read, pack):
    with pytest.raises(DataError, match="unpacks to more than"):
        read(pack(b"0" * 70 * 2**20))
