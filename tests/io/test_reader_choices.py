"""The reader's decisions, where a file offers more than one candidate."""

import json

import openpyxl
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame
from forecastle.io.readers.choice import choose
from tests.samples import fit, stamps

YEARS = list(range(2011, 2019))
DAYS = [f"2023-06-{day:02}" for day in range(1, 21)]
MILLS = {"Aston": list(range(10, 18)), "Brill": list(range(20, 28))}
WIDE = [["mill", *YEARS], *([name, *values] for name, values in MILLS.items())]


@pytest.fixture
def read(tmp_path):
    def read(*rows, separator=",", **options):
        lines = (row if isinstance(row, str) else separator.join(map(str, row)) for row in rows)
        (tmp_path / "file.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return TimeSeriesDataFrame.from_path(tmp_path / "file.txt", **options)

    return read


@pytest.fixture
def read_sheet(tmp_path):
    def read_sheet(*rows):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(list(row))
        book.save(tmp_path / "book.xlsx")
        return TimeSeriesDataFrame.from_path(tmp_path / "book.xlsx")

    return read_sheet


def series_of(data):
    return {item: data.loc[item].iloc[:, -1].tolist() for item in data.item_ids}


def test_stronger_evidence_outweighs_any_amount_of_weaker_evidence():
    assert choose({"a": (0, 900), "b": (1, 2)}, " or ".join) == "b"


def test_a_near_tie_is_refused_only_between_different_results():
    scores = {"a": (1, 95), "b": (1, 100), "c": (1, 60)}
    with pytest.raises(DataError, match=r"^a or b$"):
        choose(scores, " or ".join)
    assert choose(scores, " or ".join, result=len) == "b"


@pytest.mark.parametrize(
    "header",
    [
        [["mill", *["Year"] * 8], ["", *YEARS]],
        [["", *["Tonnes"] * 8], ["mill", *YEARS]],
        [["mill", "Harvest year"], ["", *(f"{year}/{year % 100 + 1}" for year in YEARS)]],
    ],
)
def test_a_heading_over_the_years_hides_none_of_them(read_sheet, header):
    data = read_sheet(*header, *WIDE[1:])
    assert series_of(data) == MILLS
    assert stamps(data).year.unique().tolist() == YEARS


@pytest.mark.parametrize("label", ["2014 1,2", "2014p", "2014 a/", "2014 1) 2)"])
def test_footnote_marks_on_a_year_are_ignored(read, label):
    labels = [label if year == 2014 else year for year in YEARS]
    across = read(["mill", *labels], *WIDE[1:], separator=";")
    rows = [*zip(["Aston"] * 8, labels, MILLS["Aston"], strict=True)]
    rows += zip(["Brill"] * 8, YEARS, MILLS["Brill"], strict=True)
    down = read(["mill", "year", "flour"], *rows, separator=";")
    assert series_of(across) == series_of(down) == MILLS


def test_a_year_with_a_footnote_mark_still_joins_its_month(read):
    data = read("year,month,y", "2022,11,1", "2022,12,2", "2023 1),1,3", "2023 1),2,4")
    assert stamps(data).equals(pd.date_range("2022-11", periods=4, freq="MS"))


def test_a_year_with_an_unknown_mark_is_refused_and_not_left_out(read):
    with pytest.raises(DataError, match="2014xy"):
        read(["mill", *("2014xy" if year == 2014 else year for year in YEARS)], *WIDE[1:])


def test_a_year_in_which_every_value_is_flagged_is_read(read):
    data = read("mill,2021,2022,2023", "Aston,1,2,3 p", "Brill,4,5,6 p")
    assert series_of(data) == {"Aston": [1, 2, 3], "Brill": [4, 5, 6]}


@pytest.mark.parametrize(
    "legend",
    [
        ["1,Rebuilt that year", "2,A guess"],
        [":,not available", "-,nil"],
        ["", "Last update,2019-03-01", "Base year,2015"],
    ],
)
def test_a_legend_under_a_wide_table_is_dropped(read, legend):
    assert series_of(read(*WIDE, *legend)) == MILLS


def test_a_legend_under_a_column_of_years_is_dropped(read):
    rows = zip(YEARS, MILLS["Aston"], strict=True)
    assert read("year,flour", *rows, "Key", "e,estimate")["flour"].tolist() == MILLS["Aston"]


@pytest.mark.parametrize("last", [["Cole", *["shut"] * 8], ["Cole", 1, *["shut"] * 7]])
def test_a_last_row_with_words_for_values_is_no_legend(read, last):
    with pytest.raises(DataError, match="shut"):
        read(*WIDE, last)


@pytest.mark.parametrize(("text", "value"), [(" 12 ", 12), ("1 200,5", 1200.5), ("(7)", -7)])
def test_text_cells_among_number_cells_in_every_column(read_sheet, text, value):
    rows = [[7, 2021, 1.5], ["7", "2022", text], [7, "2023", 2.25]]
    assert series_of(read_sheet(["sku", "year", "y"], *rows)) == {7: [1.5, value, 2.25]}


@pytest.mark.parametrize("spelling", ["%b %Y", "%Y-%m-28"])
def test_a_sparse_monthly_panel_is_advised_months(read, spelling):
    months = pd.date_range("2020-01", periods=30, freq="MS").strftime(spelling)
    rows = [[f"s{k}", months[k + step], 1] for k in range(8) for step in (0, 3, 4, 11, 16, 22)]
    with pytest.raises(DataError, match='"MS"'):
        fit(read("sku,month,y", *rows))


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("tags", ["1|22|333|4444|55555|6", "oak|2020|2021|ash"])
def test_bars_between_numbers_in_a_text_column_do_not_split_it(read, tags, separator):
    rows = ([day, tags, k] for k, day in enumerate(DAYS))
    data = read(["date", "tags", "y"], *rows, separator=separator)
    assert (data["y"].tolist(), set(data["tags"])) == (list(range(20)), {tags})


@pytest.mark.parametrize(
    "lines",
    [
        ["sku,shop,date,y", *(f" ,{shop},{day},1" for day in DAYS for shop in "aabb")],
        [json.dumps([{"sku": None, "date": day, "y": 1} for day in DAYS * 2])],
    ],
)
def test_an_empty_part_or_field_of_the_id_is_named(read, lines):
    with pytest.raises(DataError, match='"sku" is empty'):
        read(*lines)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda records: json.dumps({"result": {"rows": records}, "links": []}),
        lambda records: json.dumps({"fields": [{"name": "y"}], "data": records}),
        lambda records: "\n\n".join(map(json.dumps, records)),
    ],
)
def test_json_records_are_found_wherever_they_lie(read, wrap):
    records = [{"date": day, "y": k} for k, day in enumerate(DAYS)]
    assert read(wrap(records))["y"].tolist() == list(range(20))


@pytest.mark.parametrize("text", ["[]", '[["date", "y"], ["2023-06-01", 1]]'])
def test_json_without_records_is_refused_as_json(read, text):
    with pytest.raises(DataError, match="list of records"):
        read(text)


def test_decimal_commas_that_split_every_row_are_refused(read):
    with pytest.raises(DataError, match="Row 2 has more cells"):
        read("date,y", *(f"{day},3,5" for day in DAYS))


def test_a_usual_name_in_the_data_does_not_make_a_header(read):
    data = read("name,when,step size,y", *(f"a,{day},Day,{k}" for k, day in enumerate(DAYS)))
    assert data["y"].tolist() == list(range(20))


def test_the_date_of_the_export_is_not_the_time(read):
    data = read("Date,Sold on,y", *(f"2024-02-02,{day},1" for day in DAYS))
    assert stamps(data).equals(pd.DatetimeIndex(DAYS))


def test_a_duration_is_not_the_time(read):
    with pytest.raises(DataError, match="no column of dates"):
        read("sku,lead days,cost", *(f"s{k},{3 * k % 7 + 1},{k}.5" for k in range(30)))


def test_one_column_without_hundreds_does_not_settle_the_mark_of_the_others(read):
    with pytest.raises(DataError, match="thousands separator"):
        read("mill,2021,2022,2023", "Aston,1.250,987,1.100", "Brill,2.400,1.020,950")


def test_a_row_of_dashes_for_units_is_skipped(read):
    data = read("shop,date,y", ",,-", *(f"a,{day},{k}" for k, day in enumerate(DAYS)))
    assert data["y"].tolist() == list(range(20))


def test_a_short_last_year_under_a_blank_row_is_no_legend(read):
    months = pd.date_range("2020-01", periods=12, freq="MS").strftime("%b")
    data = read(["Year", *months], [2020, *range(12)], "", [2021, 12, 13])
    assert data["target"].tolist() == list(range(14))


@pytest.mark.parametrize(("names", "shop"), [(["shop", "when"], ["a"]), ([""], [])])
def test_a_header_may_name_its_columns_with_numbers(read, names, shop):
    data = read([*names, 10, 20], *([*shop, day, 1, 2] for day in DAYS))
    assert series_of(data) == {"10": [1] * 20, "20": [2] * 20}


def test_a_row_of_coordinates_above_the_header_is_skipped(read):
    data = read("Lat,Lon,Height", "52.1,4.3,12", "date,a,b", *(f"{day},1,2" for day in DAYS))
    assert series_of(data) == {"a": [1] * 20, "b": [2] * 20}


def test_a_short_last_series_under_a_blank_row_is_no_legend(read):
    assert series_of(read(*WIDE, "", "Cole,5,6"))["Cole"][:2] == [5, 6]


def test_steps_are_not_joined_with_a_time_of_day(read):
    rows = ([day, hour, 1] for day in (1, 2, 3) for hour in range(24))
    with pytest.raises(DataError, match='"run" holds steps and not dates'):
        read("run,hour,y", *rows, timestamp_column=["run", "hour"])
