"""Workbooks whose columns mix number cells with numbers that were typed or pasted as text."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor

DAYS = pd.date_range("2024-03-01", periods=6)


def write(path, layout, cells):
    """The cells are the target of one series, or its covariate."""
    rows = {
        "long": [["date", "target"], *zip(DAYS, cells, strict=True)],
        "covariate": [["date", "target", "x"], *zip(DAYS, [3000.5] * 6, cells, strict=True)],
        "columns": [["date", "a", "b"], *zip(DAYS, cells, [3000.5] * 6, strict=True)],
        "rows": [["item", *DAYS], ["a", *cells], ["b", *[3000.5] * 6]],
    }[layout]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    book.save(path)
    return path


def values_of(path, **options):
    return TimeSeriesDataFrame.from_path(path, **options).iloc[:6, -1].tolist()


@pytest.fixture(params=["long", "covariate", "columns", "rows"])
def book(request, tmp_path):
    return lambda cells: write(tmp_path / "book.xlsx", request.param, cells)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("text", "values"),
    [
        (["4.100,5", "4.200"], [4100.5, 4200]),
        (["4,100.5", "4,200"], [4100.5, 4200]),
        (["4 100,5", "4\xa0200"], [4100.5, 4200]),
        (["12,5 %", "7%"], [0.125, 0.07]),
        (["4100.5", "4200.125"], [4100.5, 4200.125]),
    ],
)
def test_text_that_shows_its_marks_is_read_beside_number_cells(book, text, values, order):
    numbers = [4001.5, 4002, 1.234, 4004.25]
    assert values_of(book([*numbers, *text][::order])) == [*numbers, *values][::order]


@pytest.mark.parametrize("numbers", [[4001, 4002, 4003, 4004], [4001.5, 4002, 1.234, 4004.25]])
@pytest.mark.parametrize(("mark", "other"), [(".", ","), (",", ".")])
def test_ambiguous_text_needs_decimal_which_leaves_number_cells_alone(book, numbers, mark, other):
    path = book([f"4{mark}100", *numbers, f"4{mark}200"])
    with pytest.raises(DataError, match=r"4.[12]00.*thousands separator.*decimal"):
        values_of(path)
    assert values_of(path, decimal=other) == [4100, *numbers, 4200]
    assert values_of(path, decimal=mark) == [4.1, *numbers, 4.2]


def test_a_word_among_number_cells_is_still_refused(tmp_path):
    with pytest.raises(DataError, match="twelve"):
        values_of(write(tmp_path / "book.xlsx", "long", [1.5, 2.5, 3.5, "twelve", 5.5, 6.5]))


@pytest.mark.parametrize("remembered", [None, ".", ","])
def test_a_later_workbook_is_read_right_or_refused(tmp_path, remembered):
    first = write(tmp_path / "first.xlsx", "long", 4000.5 + np.arange(6))
    history = TimeSeriesDataFrame.from_path(first, decimal=remembered)
    predictor = TimeSeriesPredictor(verbosity=0).fit(history, hyperparameters={"Naive": {}})
    later = write(tmp_path / "later.xlsx", "long", [4001.5, 4002, 4003, 4004, "4.100", "4.200"])
    if remembered == ",":
        assert predictor.predict(later)["mean"].item() > 4000
    else:
        with pytest.raises(DataError, match="decimal"):
            predictor.predict(later)
