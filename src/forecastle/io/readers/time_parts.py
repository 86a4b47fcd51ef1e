"""Times that are spread over several columns, such as a year, a month, a day and an hour."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from forecastle.core.schema import fold
from forecastle.errors import DataError, LayoutError, option
from forecastle.io.readers import dates, time_formats, words
from forecastle.io.readers.recipe import TimeRecipe

_ROLE_NAMES = {
    "year": "year yr yyyy jahr ano anno annee jaar fiscalyear financialyear fy calendaryear",
    "quarter": "quarter qtr quartal trimestre kwartaal fiscalquarter",
    "month": "month mo mon mm monat mes mois mese maand monthname monthnumber monthno",
    "week": "week wk isoweek weeknumber weeknum weekno weekofyear kw woche semana semaine",
    "day": "day dd tag dia jour giorno dag dayofmonth date",
    "day of the year": "dayofyear doy",
    "hour": "time hour hr he hourending hourofday timeofday uhrzeit stunde hora heure ora uur",
    "minute": "minute",
    "period": "period periode",
}
_LABELS = {
    "month": r"[mp]?(\d\d?)",
    "quarter": rf"(?:{dates.QUARTER})?(\d)|(\d)(?:\.|st|nd|rd|th)? ?(?:{dates.QUARTER})",
    "semester": r"[hs]0?(\d)",
    "week": rf"(?:{dates.WEEK})?(\d\d?)",
    "hour": r"(?:h|he|hr|hour)? ?(\d\d?)h?",
}
_RANGES = {"month": 12, "quarter": 4, "semester": 2, "week": 53, "day": 31, "weekday": 7}
_RANGES |= {"day of the year": 366, "minute": 59, "hour": 25}
_ANNUAL = ("m13", "q05", "s03", "a01")  # averages of the year, among its months or quarters
_ANY_TIME = r"\d\d?[:.]\d\d(?:[:.]\d\d)? ?(?:[ap]m)?"
SUMMARY = -1.0


def role_of(name: Hashable) -> str | None:
    folded = fold(words.plain(name))
    return next((role for role, names in _ROLE_NAMES.items() if folded in names.split()), None)


def part_numbers(role: str, labels: Iterable[object]) -> np.ndarray:
    """The number that each label gives its part: NaN if none, and ``SUMMARY`` for a total."""
    return np.array([_number(role, label) for label in labels], float)


def _number(role: str, label: object) -> float:
    text = re.sub(rf"\.0$|{words.FOOTNOTE_MARK}$", "", words.plain(label))
    if text in _ANNUAL or words.is_summary(text):
        return SUMMARY
    if role == "year":
        year = dates.FISCAL_YEAR.fullmatch(text)
        fits = year is not None and (text.isdigit() or dates.is_fiscal(text))
        return float(year["year"]) if year and fits else np.nan
    if role == "month" and (month := words.month_number(text)):
        return month
    clock = re.fullmatch(rf"{dates.TIME_OF_DAY}(?: ?(?:-|to) ?{_ANY_TIME})?", text)
    if role == "hour" and clock:
        hour = (
            int(clock["hour"]) % 12 + 12 * (clock["half"] == "pm")
            if clock["half"]
            else int(clock["hour"])
        )
        return (
            hour
            + int(clock["minute"]) / 60
            + float((clock["second"] or "0").replace(",", ".")) / 3600
        )
    if (match := re.fullmatch(_LABELS.get(role, r"(\d+)"), text)) is None:
        return np.nan
    number = float(next(filter(None, match.groups())))
    return number if (role not in ("hour", "minute", "week")) <= number <= _RANGES[role] else np.nan


def fits(role: str, labels: Iterable[object]) -> bool:
    numbers = part_numbers(role, labels)
    return not np.isnan(numbers).any() and bool((numbers != SUMMARY).any())


def role_of_labels(labels: Iterable[object]) -> str | None:
    """What a column called "period" counts. Bare numbers are the coarsest part that they fit."""
    return next(
        (role for role in ("semester", "quarter", "month", "week") if fits(role, labels)), None
    )


def first_hour(labels: Iterable[object]) -> int | None:
    """1 if the hours run up to 24, 0 if they begin at 0, and None if the labels do not tell."""
    labels = list(labels)
    hours = part_numbers("hour", labels)
    if (hours == 0).any() or any(":" in str(label) for label in labels):
        return 0
    return 1 if hours.max() >= 24 else None


def assemble(parts: dict[str, tuple[np.ndarray, pd.Index]], time: TimeRecipe) -> pd.DatetimeIndex:
    """From each role's codes and distinct labels. NaT stands for a summary."""
    numbers = {}
    for role, (codes, labels) in parts.items():
        if role != "date":
            numbers[role] = part_numbers(role, labels)[codes]
            if np.isnan(numbers[role]).any():
                raise _refusal(parts, int(np.isnan(numbers[role]).argmax()))
    summary = np.any([each == SUMMARY for each in numbers.values()], axis=0)
    table = pd.DataFrame(numbers).mask(
        np.broadcast_to(summary[:, None], (len(summary), len(numbers))), 1
    )
    hours = table.pop("hour") - time.first_hour if "hour" in table else 0 * table.iloc[:, 0]
    minutes = 60 * hours + (table.pop("minute") if "minute" in table else 0)
    if "date" in parts:
        codes, labels = parts["date"]
        days = time_formats.read(labels, time.columns["date"], time.format, time.first).take(codes)
    else:
        if time.first_month > 1:
            table["year"] += table["month"] < time.first_month
        days = pd.DatetimeIndex(dates.assemble(table.astype(int), time.format == "epiweek"))
        if (bad := days.isna() & ~summary).any():
            raise _refusal(parts, int(bad.argmax()))
    return (days + pd.to_timedelta(np.rint(60 * minutes.to_numpy()), unit="s")).where(~summary)


def _refusal(parts: dict[str, tuple[np.ndarray, pd.Index]], row: int) -> DataError:
    spelt = ", ".join(
        f'the {role} "{labels[codes[row]]}"' for role, (codes, labels) in parts.items()
    )
    hint = (
        f" Weeks count as in ISO 8601, or with {option('time_format', 'epiweek')} from Sunday."
        if "week" in parts
        else ""
    )
    return LayoutError(
        f"There is no date with {spelt}.{hint} Correct it, or name the columns that make up the "
        f"time with {option('timestamp_column')}."
    )
