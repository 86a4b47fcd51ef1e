"""Read text columns as numbers, in whichever convention the whole file bears out."""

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
from forecastle.io.readers.cells import Cells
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
_GROUPS = r"[1-9]\d{{0,2}}(?:{0}\d{{3}})+|[1-9]\d?(?:{0}\d\d)+{0}\d{{3}}"
_WHOLE = {
    mark: "|".join(_GROUPS.format(re.escape(group)) for group in groups)
    for mark, groups in ((".", ",' "), (",", ".' "))
}
_SPELLING = {
    mark: rf"[-+]?(?:(?:(?:{whole}|\d+)(?:\{mark}\d*)?|\{mark}\d+)(?:e[-+]?\d+)?|inf(?:inity)?)"
    for mark, whole in _WHOLE.items()
}
_MARKED = rf"(?<=[\d%)])(?:{FOOTNOTE_MARK}|[pr])+$"
_CURRENCY = r"(?:(?:us|[acrs]|nz|hk)?\$|[€£¥₹₩₽]|\b(?:usd|eur|gbp|chf|sek|nok|dkk|pln|kr|zł)\b\.?)"
_DECORATIONS = (
    (r"^'|^=\"(.*)\"$", r"\1"),
    (r"[\xa0\u202f\u2009]", " "),
    (r"\u2019", "'"),
    (r"[\u2212\u2013]", "-"),
    (rf" ?{_CURRENCY} ?", ""),
    (r"^\((.*)\)$", r"-\1"),
    (r"^(.*\d)-$", r"-\1"),
)
_AMBIGUOUS = r"^[^\d$£.,]*[1-9]\d{0,2}[.,]\d{3}[^\d%]*$"
_THREE_DECIMALS = r"(?:^\D*0|\d{4})[.,]\d{3}\D*$"
_NUMERIC_SHARE = 0.7  # of a column's spellings; the rest are then mistakes, and not text


@dataclass(frozen=True)
class _Readings:
    """A column's distinct spellings, and their values under each decimal mark that fits all."""

    codes: np.ndarray
    spellings: pd.Series
    values: dict[str, np.ndarray]
    missing: pd.Series
    percent: pd.Series
    fitting: pd.Series  # under the mark that fits most

    @property
    def first_doubt(self) -> str | None:
        if len(self.values) < 2:
            return None
        differs = (self.values["."] != self.values[","]) & ~np.isnan(self.values["."])
        return str(self.spellings[differs].iloc[0]) if differs.any() else None


def looks_like_number(cell: str) -> bool:
    if re.fullmatch(r"[-+]?[\d.,]*\d", cell):
        return True
    bare = re.sub(_MARKED, "", cell.casefold())
    for pattern, replacement in _DECORATIONS if re.search(r"\d", cell) else ():
        bare = re.sub(pattern, replacement, bare)
    return any(re.fullmatch(spelling + " ?%?", bare) for spelling in _SPELLING.values())


def is_numeric(cells: Cells, name: Hashable) -> bool:
    """By a sample. A column of nothing but missing values counts."""
    if not cells.is_text(name):
        return columns.is_number(cells.columns[name])
    sample = {cell.casefold() for cell in cells.sample(name)} - {*MISSING, *_TRUTH}
    return sum(map(looks_like_number, sample)) >= _NUMERIC_SHARE * len(sample)


def is_whole(cells: Cells, name: Hashable) -> bool:
    if not cells.is_text(name):
        return bool(cells.columns[name].dtype.kind in "iu")
    return all(re.fullmatch(r"-?\d+", cell) for cell in cells.sample(name))


def is_code(cells: Cells, name: Hashable) -> bool:
    """Whether it holds codes such as 007, which reading them as numbers would spoil."""
    if not cells.is_text(name) or not is_whole(cells, name):
        return False
    return bool(pc.any(pc.match_substring_regex(pc.unique(cells.columns[name]), r"^0\d+$")).as_py())


def find_decimal(cells: Cells, names: Iterable[Hashable], options: ReadOptions) -> str | None:
    """Return the mark that is given, or that the cells bear out, or that is remembered."""
    if options.decimal is not None:
        return options.decimal
    seen, doubts, remembered = set(), {}, options.recalled("decimal")
    names, markers = [*filter(cells.is_text, names)], options.missing_markers
    for name in names:
        text = _without_number_cells(cells, name)[0]
        plain = _plain_numbers(text, name)
        # Commas between the cells speak for a point in numbers, unless 987 stands beside 1.234.
        by_programs = cells.separator == "," and remembered != ","
        if plain is not None and not (
            _may_group(text, name) and (not by_programs or _has_hundreds(text, name))
        ):
            seen |= {"."} if plain.dtype.kind == "f" and (np.floor(plain) < plain).any() else set()
        elif len((readings := _readings(text, name, markers)).values) == 1:
            seen |= set(readings.values)
        elif readings.first_doubt is not None:
            doubts[name] = readings.first_doubt
    mark = seen.pop() if len(seen) == 1 else remembered
    for name, doubt in doubts.items() if mark is None else ():
        # Beside 987 in a comma-separated file, 1,234 continues the count. So does $1,234 anywhere.
        counts_on = cells.separator == "," and ("," in doubt) == _has_hundreds(cells, name)
        if not counts_on and not re.search(r"(?<!R)[$£]\d", doubt):
            raise _ambiguity(name, doubt)
    for name in names:
        if _ambiguous_text(cells, name).any():
            with log.verbosity(0), log.apart():
                odd = _out_of_scale(cells, name, _read_text(cells, name, mark, markers))
            if odd.any():
                raise _ambiguity(name, cells.columns[name][odd.argmax()].as_py())
    return mark or ("." if doubts else None)


def read_column(
    cells: Cells, name: Hashable, decimal: str | None, markers: Sequence[object]
) -> np.ndarray | pd.Series:
    """Read a column as numbers if it holds numbers, and as text otherwise."""
    column = cells.columns[name]
    if not cells.is_text(name):
        return _without_markers(name, column.to_numpy(), markers) if markers else column.array
    values = _read_text(cells, name, decimal, markers)
    if decimal and (odd := _out_of_scale(cells, name, values)).any():
        # These cells follow the given mark, even if the rest of the column has the other one.
        is_fraction = pc.match_substring(column, decimal).to_numpy()
        thousands = np.where(abs(values) < 1000, np.rint(1000 * values), values)
        values = np.where(odd, thousands / np.where(is_fraction, 1000, 1), values)
    return values


def _read_text(
    cells: Cells, name: Hashable, decimal: str | None, markers: Sequence[object]
) -> np.ndarray:
    text, typed = _without_number_cells(cells, name)
    if text is not cells and (
        _plain_numbers(text, name) is not None or _readings(text, name, markers).values
    ):
        spelt = np.asarray(_read_text(text, name, decimal, markers), float)
        return np.where(np.isnan(typed), spelt, _without_markers(name, typed, markers))
    values = _plain_numbers(cells, name)
    if values is None or (decimal == "," and _may_group(cells, name)):
        readings = _readings(cells, name, markers)
        if not readings.values:
            _refuse_if_mostly_numbers(name, readings)
            blank = readings.spellings.isin(["", *map(str, markers)])
            return np.asarray(readings.spellings.mask(blank, None))[readings.codes]
        values = _chosen(name, readings, decimal)
    return _without_markers(name, values, markers)


def read_labels(values: pd.Index) -> pd.Index:
    """Ids stay verbatim. They become integers only if that changes no spelling, as it would 007."""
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
    numbers = pd.to_numeric(pd.Series(markers, dtype=object), errors="coerce")
    if not (marked := np.isin(values, numbers)).any():
        return values
    log.note(f'Treating {marked.sum():,} values of "{name}" as missing, by {option("na_values")}.')
    return np.where(marked, np.nan, values)


def _without_number_cells(cells: Cells, name: Hashable) -> tuple[Cells, np.ndarray]:
    """Split a workbook's column, since its number cells say nothing of the marks in its text.

    Return the column with "0" in place of each ``NumberCell``, and the values of those cells,
    which are NaN in the other rows.
    """
    if cells.number_cells:
        column = cells.columns[name]
        is_typed = pa.array([cell in cells.number_cells for cell in column.to_pylist()])
        if pc.any(is_typed).as_py():
            typed = pc.if_else(is_typed, column, None).cast(pa.float64()).to_numpy()
            return Cells({name: pc.if_else(is_typed, "0", column)}), typed
    return cells, np.array(np.nan)


def _ambiguous_text(cells: Cells, name: Hashable) -> np.ndarray:
    """Mark the text cells, such as "1.234", of a file in which other cells are typed numbers.

    Text that was pasted into a workbook need not follow the convention of the rest. None is marked
    if a cell such as "0.125" shows that the column's text has three decimals.
    """
    column = cells.columns[name]
    if cells.separator or pc.any(pc.match_substring_regex(column, _THREE_DECIMALS)).as_py():
        return np.array(False)
    return np.asarray(pc.match_substring_regex(column, _AMBIGUOUS))


def _out_of_scale(cells: Cells, name: Hashable, values: np.ndarray) -> np.ndarray:
    """Mark the ambiguous text cells if the other mark brings them nearer in size to the rest."""
    if not (ambiguous := _ambiguous_text(cells, name)).any() or values.dtype == object:
        return np.array(False)
    sizes = np.abs(values)
    own, rest = sizes[ambiguous & (sizes > 0)], sizes[~ambiguous & (sizes > 0)]
    if not own.size or not rest.size:
        return np.array(False)
    other = np.where(own < 1000, own * 1000, own / 1000)
    distances = np.abs(np.log(np.median([own, other], axis=1) / np.median(rest)))
    return np.asarray(ambiguous & (distances[1] < distances[0]))


def _plain_numbers(cells: Cells, name: Hashable) -> np.ndarray | None:
    """The fast path, for numbers as programs write them."""
    known, column = cells.plain_numbers, cells.columns[name]
    if name not in known:
        known[name] = None
        if pc.any(blank := pc.equal(column, "")).as_py():
            column = pc.if_else(blank, None, column)
        for kind in (pa.int64(), pa.float64()):
            with contextlib.suppress(pa.ArrowInvalid):
                column[:1000].cast(kind)
                known[name] = np.require(column.cast(kind).to_numpy(), requirements="W")
                break
    return known[name]


def _may_group(cells: Cells, name: Hashable) -> bool:
    """Whether it has points, and each could stand between thousands."""
    if (plain := _plain_numbers(cells, name)) is not None and plain.dtype.kind != "f":
        return False
    column, grouped = cells.columns[name], r"^[-+]?([1-9]\d{0,2}\.\d{3}|\d*)$"
    return all(
        pc.all(pc.match_substring_regex(part, grouped)).as_py() for part in (column[:1000], column)
    ) and bool(pc.any(pc.match_substring(column, ".")).as_py())


def _has_hundreds(cells: Cells, name: Hashable) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells.columns[name], r"^\D*\d{3}\D*$")).as_py())


def _readings(cells: Cells, name: Hashable, markers: Sequence[object]) -> _Readings:
    known: dict[Hashable, _Readings] = cells.spelt_numbers
    if name in known:
        return known[name]
    distinct = cells.distinct(name)
    spellings = pd.Series([*distinct.values.astype(str), ""], dtype=object)
    text = spellings.str.casefold().replace(_TRUTH)
    missing = (
        text.isin(MISSING) | text.str.fullmatch(r": [a-z]+") | spellings.isin([*map(str, markers)])
    )
    text = text.mask(missing, "0")
    if not text.str.contains(r"\d").mean() > 1 - _NUMERIC_SHARE:  # plainly text, so spare the rest
        return _Readings(distinct.codes, spellings, {}, missing, missing, missing)
    unmarked = text.str.replace(_MARKED, "", regex=True)
    text = text if (unmarked != text)[~missing].all() else unmarked
    for pattern, replacement in _DECORATIONS:
        text = text.str.replace(pattern, replacement, regex=True)
    text, percent = text.str.replace(r" ?%$", "", regex=True), text.str.endswith("%")
    fits = {mark: text.str.fullmatch(spelling) for mark, spelling in _SPELLING.items()}
    values = {}
    for mark in (mark for mark in fits if fits[mark].all()):
        digits = text.str.replace(r"[,' ]" if mark == "." else r"[.' ]", "", regex=True)
        number = digits.str.replace(",", ".").astype(float) / np.where(percent, 100, 1)
        values[mark] = number.mask(missing).to_numpy()
    best = max(fits.values(), key=np.sum)
    known[name] = _Readings(distinct.codes, spellings, values, missing, percent, best)
    return known[name]


def _chosen(name: Hashable, readings: _Readings, decimal: str | None) -> np.ndarray:
    values = readings.values.get(decimal or ".", next(iter(readings.values.values())))
    worded = (readings.missing & (readings.spellings != "")).to_numpy()
    if count := int(worded[readings.codes].sum()):
        example = readings.spellings[worded].iloc[0]
        log.note(f'Read {count:,} cells of "{name}" such as "{example}" as missing values.')
    if readings.percent.any():
        log.note(f'Read the percentages in "{name}" as fractions: 5% is 0.05.')
    values = values[readings.codes]
    whole = not readings.spellings.str.contains(r"[.,]0*$").any() and (values % 1 == 0).all()
    return values.astype(np.int64) if whole and abs(values).max() < 2**53 else values


def _refuse_if_mostly_numbers(name: Hashable, readings: _Readings) -> None:
    numeric = (readings.fitting & ~readings.missing).sum()
    if numeric >= max(3, _NUMERIC_SHARE * (~readings.missing).sum()):
        odd = int(readings.fitting.to_numpy().argmin())
        raise DataError(
            f'The column "{name}" holds numbers, but data row '
            f'{(readings.codes == odd).argmax() + 1:,} has "{readings.spellings[odd]}". Correct '
            f"it, or name it in {option('na_values')} if it means a missing value."
        )


def _ambiguity(name: Hashable, cell: str) -> DataError:
    return DataError(
        f'In the column "{name}", "{cell}" could hold a decimal mark or a thousands separator. '
        f"Pass {option('decimal', '.')} or {option('decimal', ',')}."
    )
