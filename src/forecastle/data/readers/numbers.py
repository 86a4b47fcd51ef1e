"""Read text columns as numbers, in whichever convention the whole file bears out."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from forecastle import log
from forecastle.data.readers.options import ReadOptions
from forecastle.errors import DataError

MISSING = (
    *("", "na", "n/a", "n.a.", "(na)", "#n/a", "#na", "<na>", "nan", "null", "none", "nil"),
    *("missing", "-", "--", "\u2013", "\u2014", ".", "..", "...", "?", "\\n"),
    *("#div/0!", "#value!", "#ref!", "#num!"),
)
_TRUTH = {"true": "1", "false": "0"}
_GROUPS = r"(?:[1-9]\d{{0,2}}(?:{0}\d{{3}})+|[1-9]\d?(?:{0}\d\d)+{0}\d{{3}}|\d+)"
_SPELLING = {
    mark: rf"[-+]?(?:(?:{_GROUPS.format(group)}(?:\{mark}\d*)?|\{mark}\d+)"
    r"(?:e[-+]?\d+)?|inf(?:inity)?)"
    for mark, group in ((".", "[,' ]"), (",", "[.' ]"))
}


@dataclass(frozen=True)
class _Readings:
    """A column's distinct spellings, and their values under each decimal mark that fits all."""

    codes: np.ndarray
    spellings: pd.Series
    values: dict[str, np.ndarray]

    @property
    def first_doubt(self) -> str | None:
        if len(self.values) < 2:
            return None
        differs = (self.values["."] != self.values[","]) & ~np.isnan(self.values["."])
        return str(self.spellings[differs].iloc[0]) if differs.any() else None


def type_columns(
    columns: Mapping[str, pa.ChunkedArray], separator: str | None, options: ReadOptions
) -> dict[str, np.ndarray]:
    """Each column as numbers if it holds numbers, and as text otherwise."""
    typed: dict[str, np.ndarray] = {}
    pending: dict[str, _Readings] = {}
    marks_seen = set()
    for name, column in columns.items():
        if (plain := _plain_numbers(column, separator, options)) is not None:
            typed[name] = plain
            marks_seen |= {"."} if (plain % 1 > 0).any() else set()
        elif (readings := _readings(name, column, options)).values:
            pending[name] = readings
            marks_seen |= set(readings.values) if len(readings.values) == 1 else set()
        else:
            blank = readings.spellings.isin(["", *map(str, options.missing_markers)])
            typed[name] = readings.spellings.mask(blank, None).to_numpy()[readings.codes]
    for name, readings in pending.items():
        values = readings.values[_decimal_mark(name, readings, marks_seen, separator)]
        whole = not readings.spellings.str.contains(r"[.,]0*$").any() and (values % 1 == 0).all()
        typed[name] = (values.astype(np.int64) if whole and abs(values).max() < 2**53 else values)[
            readings.codes
        ]
    return {name: without_markers(name, typed[name], options) for name in columns}


def without_markers(name: object, values: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Blank out the numbers that the user named as missing values."""
    markers = pd.to_numeric(pd.Series(options.missing_markers, dtype=object), errors="coerce")
    if values.dtype.kind not in "if" or not (marked := np.isin(values, markers)).any():
        return values
    log.note(f'Treating {marked.sum():,} values of "{name}" as missing, by na_values.')
    return np.where(marked, np.nan, values)


def _plain_numbers(
    column: pa.ChunkedArray, separator: str | None, options: ReadOptions
) -> np.ndarray | None:
    """The fast path, for numbers as programs write them."""
    if options.decimal == ",":
        return None
    if separator not in (",", None) and options.decimal is None:
        head = column[:1000]
        doubtful = pc.match_substring_regex(head, r"^[-+]?([1-9]\d{0,2}\.\d{3}|\d*)$")
        if pc.all(doubtful).as_py() and pc.any(pc.match_substring(column, ".")).as_py():
            return None
    if pc.any(blank := pc.equal(column, "")).as_py():
        column = pc.if_else(blank, None, column)
    for kind in (pa.int64(), pa.float64()):
        with contextlib.suppress(pa.ArrowInvalid):
            column[:1000].cast(kind)
            return np.asarray(column.cast(kind).to_numpy())
    return None


def _readings(name: str, column: pa.ChunkedArray, options: ReadOptions) -> _Readings:
    codes, spellings = distinct(column)
    text = spellings.str.casefold().replace(_TRUTH)
    missing = text.isin(MISSING) | spellings.isin(list(map(str, options.missing_markers)))
    text, percent = _bare(text.mask(missing, "0"))
    marks = [options.decimal] if options.decimal else list(_SPELLING)
    fits = {mark: text.str.fullmatch(_SPELLING[mark]) for mark in marks}
    values = {}
    for mark in (mark for mark in marks if fits[mark].all()):
        digits = text.str.replace(r"[,' ]" if mark == "." else r"[.' ]", "", regex=True)
        number = digits.str.replace(",", ".").astype(float) / np.where(percent, 100, 1)
        values[mark] = number.mask(missing).to_numpy()
    if values and (count := int((missing & (spellings != "")).to_numpy()[codes].sum())):
        example = spellings[missing & (spellings != "")].iloc[0]
        log.note(f'Read {count:,} cells of "{name}" such as "{example}" as missing values.')
    if values and percent.any():
        log.note(f'Read the percentages in "{name}" as fractions: 5% is 0.05.')
    if not values:
        best = max(fits.values(), key=np.sum)
        numeric = np.logical_or.reduce(list(fits.values())) & ~missing
        if numeric.sum() >= max(3, 0.7 * (~missing).sum()):
            odd = int(best.to_numpy().argmin())
            raise DataError(
                f'The column "{name}" holds numbers, but data row {(codes == odd).argmax() + 1:,} '
                f'has "{spellings[odd]}". Correct it, name it in na_values if it means a missing '
                "value, or pass decimal."
            )
    return _Readings(codes, spellings, values)


def _bare(text: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Strip currency signs and bring the minus to the front. Also tell which were percentages."""
    for pattern, replacement in (
        (r"^'|^=\"(.*)\"$", r"\1"),
        (r"[\xa0\u202f\u2009]", " "),
        (r"\u2019", "'"),
        (r"[\u2212\u2013]", "-"),
        (r" ?(?:[$€£¥₹]|\b(?:usd|eur|gbp|chf)\b) ?", ""),
        (r"^\((.*)\)$", r"-\1"),
        (r"^(.*\d)-$", r"-\1"),
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    return text.str.replace(r" ?%$", "", regex=True), text.str.endswith("%")


def _decimal_mark(name: str, readings: _Readings, seen: set[str], separator: str | None) -> str:
    if (doubt := readings.first_doubt) is None:
        return next(iter(readings.values))
    if len(seen) == 1:
        return next(iter(seen))
    # Beside 987 in a comma-separated file, 1,234 continues the count.
    if separator == "," and ("," not in doubt or readings.spellings.str.fullmatch(r"\d{3}").any()):
        return "."
    raise DataError(
        f'In the column "{name}", "{doubt}" could hold a decimal mark or a thousands separator. '
        'Pass decimal="." or decimal=",".'
    )


def distinct(column: pa.ChunkedArray) -> tuple[np.ndarray, pd.Series]:
    """Each row's code, and the distinct spellings that the codes stand for."""
    encoded = column.dictionary_encode().combine_chunks()
    return encoded.indices.to_numpy(), pd.Series(encoded.dictionary.to_numpy(zero_copy_only=False))


def to_ids(column: pa.ChunkedArray) -> pd.Categorical:
    """Ids stay verbatim. They become integers only if that changes no spelling, as it would 007."""
    codes, spellings = distinct(column)
    blank = (spellings == "").to_numpy()
    if blank.any():
        codes = np.where(blank, -1, np.cumsum(~blank) - 1)[codes]
    labels = spellings[~blank]
    if labels.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
        labels = labels.astype(np.int64)
    return pd.Categorical.from_codes(codes, pd.Index(labels))
