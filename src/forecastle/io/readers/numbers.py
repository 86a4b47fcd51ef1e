"""Read text as numbers, and choose the decimal mark that the whole file supports."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from forecastle import log
from forecastle.errors import DataError, option
from forecastle.io import columns
from forecastle.io.numeric import numbers_or_nan
from forecastle.io.readers.cells import Cells
from forecastle.io.readers.choice import choose
from forecastle.io.readers.options import ReadOptions
from forecastle.io.readers.words import FOOTNOTE_MARK

MISSING = (
    "",
    "na",
    "n/a",
    "n.a.",
    "(na)",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "null",
    "none",
    "nil",
    "missing",
    "-",
    "--",
    "\u2013",
    "\u2014",
    ".",
    "..",
    "...",
    "?",
    "\\n",
    "#div/0!",
    "#value!",
    "#ref!",
    "#num!",
    ":",
    "*",
    "**",
    "***",
    "****",
    "\u2026",
    "[x]",
    "[c]",
    "(d)",
)
_TRUTH = {"true": "1", "false": "0"}
_NUMBER = re.compile(
    r"""[-+]? (?:
        (?: (?: [1-9]\d{0,2} ([,' ]) (?:\d{3}\1)* \d{3}  # 1,234,567
              | [1-9]\d? ([,' ]) (?:\d\d\2)+ \d{3}       # 12,34,567, as in India
              | \d+
            ) (?:\.\d*)?
          | \.\d+
        ) (?:e[-+]?\d+)?
      | inf(?:inity)?
    )""",
    re.VERBOSE,
)
_SWAPPED_MARKS = str.maketrans(".,", ",.")
_WITHOUT_GROUPS = str.maketrans("", "", ",' ")
_MARKED = re.compile(rf"(?<=[\d%)])(?:{FOOTNOTE_MARK}|[pr])+$")
_CURRENCY = r"(?:(?:us|[acrs]|nz|hk)?\$|[€£¥₹₩₽]|\b(?:usd|eur|gbp|chf|sek|nok|dkk|pln|kr|zł)\b\.?)"
_DECORATION = re.compile(rf"^'|^=\"(.*)\"$| ?{_CURRENCY} ?")
_SIGNS = str.maketrans("\xa0\u202f\u2009\u2019\u2212\u2013", "   '--")
_NEGATIVE = re.compile(r"\((.*)\)|(.*\d)-")
_AMBIGUOUS = r"^[^\d$£.,]*[1-9]\d{0,2}[.,]\d{3}[^\d%]*$"
_NUMERIC_SHARE = 0.7  # of a column's spellings; the rest are then mistakes, and not text
_SCREENED_ROWS = 1000  # that are tried before a whole column is


@dataclass(frozen=True)
class _Readings:
    """The values of a column under each decimal mark."""

    values: dict[str, np.ndarray]  # [row]; NaN where a cell is missing or does not fit the mark
    marks: list[str]  # that fit every cell
    ambiguous_cell: str | None = None  # a cell whose value depends on which of these marks is taken
    notes: Sequence[str] = ()  # to be logged if the column is used
    is_labelled: bool = False  # with letters after every number, which may be units or codes
    word: str | None = None  # a cell that is no number, if no mark fits every cell
    is_mostly_numbers: bool = False

    def under(self, decimal: str | None) -> np.ndarray:
        """Return the values under the file's mark, or else under the one that fits."""
        return self.values[decimal if decimal in self.marks else self.marks[0]]


def _values_of(cell: str) -> list[float]:
    """Return a cell's value with a decimal point and with a decimal comma, or NaN."""
    text = cell
    if cell.strip("-.,0123456789"):
        text = _DECORATION.sub(r"\1", _MARKED.sub("", cell.casefold()).translate(_SIGNS))
    if negative := _NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2] or "")
    bare, divisor = text.removesuffix("%").rstrip(), 100 if "%" in text else 1
    return [
        float(number.translate(_WITHOUT_GROUPS)) / divisor if _NUMBER.fullmatch(number) else np.nan
        for number in (bare, bare.translate(_SWAPPED_MARKS))
    ]


def looks_like_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]*\d", cell)) or not np.isnan(_values_of(cell)).all()


def is_missing(cell: str) -> bool:
    """Check whether a cell stands for a missing value. Eurostat adds flags to its colon."""
    return cell.casefold() in MISSING or bool(re.fullmatch(r": [a-z]+", cell))


def is_numeric(cells: Cells, name: Hashable) -> bool:
    """Check whether a sample of a column holds numbers, or nothing but missing values."""
    if not cells.is_text(name):
        return columns.is_number(cells.columns[name])
    sample = {cell.casefold() for cell in cells.sample(name)} - {*MISSING, *_TRUTH}
    return sum(map(looks_like_number, sample)) >= _NUMERIC_SHARE * len(sample)


def is_whole(cells: Cells, name: Hashable) -> bool:
    """Check whether a sample of a column holds only whole numbers."""
    if not cells.is_text(name):
        return bool(cells.columns[name].dtype.kind in "iu")
    return all(re.fullmatch(r"-?\d+", cell) for cell in cells.sample(name))


def is_code(cells: Cells, name: Hashable) -> bool:
    """Check whether a column holds codes such as 007, which would be spoilt as numbers."""
    return (
        cells.is_text(name)
        and is_whole(cells, name)
        and bool(_matches(cells.columns[name].unique(), r"^0\d+$").any())
    )


def _matches(column: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(column, pattern))


def choose_decimal(cells: Cells, names: Iterable[Hashable], options: ReadOptions) -> str | None:
    """Return the decimal mark of a file, or None if nothing shows it and no value depends on it.

    The strongest evidence is a column that fits only one mark. Next comes the remembered mark, and
    last the convention for cells such as 1,234.
    """
    if options.decimal is not None:
        return options.decimal
    readings = {
        name: _readings(cells, name, options.missing_markers)
        for name in filter(cells.is_text, names)
    }
    ambiguous = {name: cell for name in readings if (cell := readings[name].ambiguous_cell)}
    hints = {name: _suggests_point(cells, name, cell) for name, cell in ambiguous.items()}
    fitting = [reading.marks for reading in readings.values()]
    remembered = options.recalled("decimal")
    # Numbers that a program wrote with three decimals are as good as a proof.
    has_decimals = {hints[name] for name in ambiguous if "." in ambiguous[name]} == {True}
    scores = {
        ".": (
            ["."] in fitting or (has_decimals and remembered != ","),
            remembered == ".",
            set(hints.values()) == {True},
        ),
        ",": ([","] in fitting, remembered == ",", False),
    }
    mark = None
    if ambiguous or scores["."] != scores[","]:
        mark = choose(scores, lambda _: _ambiguity(*next(iter(ambiguous.items()))))
    for name, reading in readings.items():
        if (odd := _out_of_scale(cells, name, reading, mark)).any():
            raise DataError(_ambiguity(name, cells.columns[name][odd.argmax()].as_py()))
    return mark


def _suggests_point(cells: Cells, name: Hashable, ambiguous_cell: str) -> bool:
    """Check whether convention suggests a decimal point in a cell such as 1,234 or 1.234.

    Dollars and pounds do. So do commas between the cells, if 1,234 stands beside numbers like
    987, or if 1.234 does not.
    """
    has_hundreds = _matches(cells.columns[name], r"^\D*\d{3}\D*$").any()
    is_usual = cells.separator == "," and ("," in ambiguous_cell) == has_hundreds
    return bool(is_usual or re.search(r"(?<!R)[$£]\d", ambiguous_cell))


def _ambiguity(name: Hashable, cell: str) -> str:
    return (
        f'In the column "{name}", "{cell}" could hold a decimal mark or a thousands separator. '
        f"Pass {option('decimal', '.')} or {option('decimal', ',')}."
    )


def read_column(
    cells: Cells,
    name: Hashable,
    decimal: str | None,
    markers: Sequence[object],
    is_target: bool = False,
) -> np.ndarray | pd.Series:
    """Read a column as numbers if it holds numbers, and as text otherwise.

    A column that holds mostly numbers, or that ``is_target``, is refused if it holds text too.
    """
    column = cells.columns[name]
    if not cells.is_text(name):
        return _without_markers(name, column.to_numpy(), markers) if markers else column.array
    readings = _readings(cells, name, markers)
    if not readings.marks or (readings.is_labelled and not is_target):
        codes, labels = cells.distinct(name)
        is_marker = labels.isin(map(str, markers))
        if readings.word and (is_target or readings.is_mostly_numbers):
            row = (codes == labels.get_loc(readings.word)).argmax()
            raise DataError(
                f'The column "{name}" holds numbers, but data row {row + 1:,} has '
                f'"{readings.word}". Correct it, or name it in {option("na_values")} if it means a '
                "missing value."
            )
        return np.array([*labels.where(~is_marker, None), None], object)[codes]
    for note in readings.notes:
        log.note(note)
    values = readings.under(decimal)
    if decimal and (odd := _out_of_scale(cells, name, readings, decimal)).any():
        values = np.where(odd, readings.values[decimal], values)
    return _without_markers(name, values, markers)


def read_labels(values: pd.Index) -> pd.Index:
    """Return ids as integers if that changes no spelling, as it would 007, and else as they are."""
    whole = (
        len(values)
        and values.dtype == object
        and values.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all()
    )
    return values.astype(np.int64) if whole else values


def _without_markers(name: object, values: np.ndarray, markers: Sequence[object]) -> np.ndarray:
    """Blank out the numbers that the user named as missing values."""
    if not markers or values.dtype.kind not in "if":
        return values
    numbers = numbers_or_nan(pd.Series(markers, dtype=object))
    if not (marked := np.isin(values, numbers)).any():
        return values
    log.note(f'Treating {marked.sum():,} values of "{name}" as missing, by {option("na_values")}.')
    return np.where(marked, np.nan, values)


def _out_of_scale(
    cells: Cells, name: Hashable, readings: _Readings, decimal: str | None
) -> np.ndarray:
    """Mark a workbook's cells such as "1.234", if the other mark suits the size of the rest better.

    Text that was pasted into a workbook need not follow the convention of the other cells. None is
    marked if a cell such as "0.125" shows that the column's text has three decimals.
    """
    column, three_decimals = cells.columns[name], r"(^\D*0|\d{4})[.,]\d{3}\D*$"
    if cells.separator or not readings.marks or _matches(column, three_decimals).any():
        return np.array(False)
    ambiguous, sizes = _matches(column, _AMBIGUOUS), np.abs(readings.under(decimal))
    as_read, rest = sizes[ambiguous], sizes[~ambiguous & (sizes > 0)]
    if not as_read.size or not rest.size:
        return np.array(False)
    under_other_mark = np.where(as_read < 1000, as_read * 1000, as_read / 1000)
    distances = np.abs(np.log(np.median([as_read, under_other_mark], axis=1) / np.median(rest)))
    return np.asarray(ambiguous & (distances[1] < distances[0]))


def _readings(cells: Cells, name: Hashable, markers: Sequence[object]) -> _Readings:
    """Read a column of text under both decimal marks, and keep the result with the cells."""
    if name not in cells.numbers:
        cells.numbers[name] = _plain_readings(cells, name) or _spelt_readings(cells, name, markers)
    return cells.numbers[name]


def _plain_readings(cells: Cells, name: Hashable) -> _Readings | None:
    """Read numbers as programs write them, which is quick. Return None for any other column."""
    column = cells.columns[name]
    blank = pc.equal(column, "")
    filled = pc.if_else(blank, None, column) if pc.any(blank).as_py() else column
    for kind in (pa.int64(), pa.float64()) if cells.separator else (pa.int64(),):
        with contextlib.suppress(pa.ArrowInvalid):
            filled[:_SCREENED_ROWS].cast(kind)
            values = np.require(filled.cast(kind).to_numpy(), requirements="W")
            if kind == pa.int64():
                return _Readings(dict.fromkeys(".,", values), [".", ","])
            # A point may separate thousands only if three digits follow it in every cell.
            grouped = r"^[-+]?([1-9]\d{0,2}\.\d{3}|\d*)$"
            if not all(_matches(part, grouped).all() for part in (column[:_SCREENED_ROWS], column)):
                return _Readings({".": values}, ["."])
            has_point = _matches(column, r"\.")
            by_mark = {
                ".": values,
                ",": _whole(np.where(has_point, np.rint(1000 * values), values)),
            }
            return _Readings(by_mark, [".", ","], column[has_point.argmax()].as_py())
    return None


def _spelt_readings(cells: Cells, name: Hashable, markers: Sequence[object]) -> _Readings:
    """Read each distinct spelling of a column once."""
    codes, labels = cells.distinct(name)
    spellings = np.array([*labels.astype(str), ""], object)
    named = set(map(str, markers))
    missing = np.array([cell in named or is_missing(cell) for cell in spellings])
    filled = [_TRUTH.get(cell.casefold(), cell) for cell in spellings[~missing]]
    if filled and not any(map(looks_like_number, filled[:_SCREENED_ROWS])):
        return _Readings({}, [], word=filled[0])
    # A workbook's number cells have the same value under both marks.
    pairs = [
        [float(cell)] * 2 if cell in cells.number_cells else _values_of(cell) for cell in filled
    ]
    values = np.full((2, len(spellings)), np.nan)
    values[:, ~missing] = np.transpose(pairs)
    unfit = np.isnan(values) & ~missing
    if not (marks := [mark for mark, mask in zip(".,", unfit, strict=True) if not mask.any()]):
        words = spellings[min(unfit, key=np.sum)]
        is_mostly = len(filled) - len(words) >= max(3, _NUMERIC_SHARE * len(filled))
        return _Readings({}, [], word=words[0], is_mostly_numbers=is_mostly)
    notes = []
    if count := (worded := missing & (spellings != ""))[codes].sum():
        example = spellings[worded][0]
        notes.append(f'Read {count:,} cells of "{name}" such as "{example}" as missing values.')
    if any("%" in cell for cell in filled):
        notes.append(f'Read the percentages in "{name}" as fractions: 5% is 0.05.')
    by_row = values[:, codes]
    has_zero_fraction = any(re.search(r"[.,]0*$", cell) for cell in filled)
    ambiguous = spellings[~missing & (values[0] != values[1])] if marks[1:] else ()
    return _Readings(
        dict(zip(".,", by_row if has_zero_fraction else map(_whole, by_row), strict=True)),
        marks,
        next(iter(ambiguous), None),
        notes,
        bool(filled) and all(_MARKED.search(cell.casefold()) for cell in filled),
    )


def _whole(values: np.ndarray) -> np.ndarray:
    """Return the values as integers, if they all are."""
    return (
        values.astype(np.int64)
        if (abs(values) < 2**53).all() and not (values % 1).any()
        else values
    )
