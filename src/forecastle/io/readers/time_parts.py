"""Read times that are spread over several columns, such as a year, a month and an hour.

The role of a column is the part of the time that it holds.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from forecastle.core.schema import fold
from forecastle.errors import DataError, option
from forecastle.io.readers import dates, time_formats, words
from forecastle.io.readers.cells import Distinct, combined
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
_HIGHEST = {
    "semester": 2,
    "quarter": 4,
    "month": 12,
    "week": 53,
    "day of the year": 366,
    "day": 31,
    "weekday": 7,
    "hour": 25,
    "minute": 59,
}
_ANNUAL = ("m13", "q05", "s03", "a01")  # averages of the year, among its months or quarters
_CLOCK = re.compile(
    rf"{dates.TIME_OF_DAY}(?: ?(?:-|to) ?\d\d?[:.]\d\d(?::\d\d|\.\d\d)? ?(?:[ap]m)?)?"
)
_SUMMARY = -1.0  # in place of a number, for a label such as "Total"


def role_of(name: Hashable) -> str | None:
    """Return the role that a column's name suggests."""
    folded = fold(words.plain(name))
    return next((role for role, names in _ROLE_NAMES.items() if folded in names.split()), None)


def part_numbers(role: str, labels: Iterable[object]) -> np.ndarray:
    """Return the number that each label gives its part, or NaN. It is negative for a total."""
    return np.array([_number(role, label) for label in labels], float)


def _number(role: str, label: object) -> float:
    """Return the number that a label, such as "Q3" or "March", gives this part of the time."""
    text = re.sub(rf"\.0$|{words.FOOTNOTE_MARK}$", "", words.plain(label))
    if text in _ANNUAL or words.is_summary(text):
        return _SUMMARY
    if role == "year":
        fields = dates.fiscal_fields(text) if dates.is_fiscal(text) else dates.fields_of(text)
        is_year = fields.keys() <= {"year", "footnote", "prefix", "next"}
        year = text if re.fullmatch(r"\d\d|\d{4}", text) else is_year and fields.get("year")
        return float(year or "nan")
    if role == "month" and (month := words.month_number(text)):
        return month
    if role == "hour" and (clock := dates.filled_fields(_CLOCK.fullmatch(text))):
        return dates.hours_of(clock)
    if (match := re.fullmatch(_LABELS.get(role, r"(\d+)"), text)) is None:
        return np.nan
    number = float(next(filter(None, match.groups())))
    lowest = 0 if role in ("hour", "minute", "week") else 1
    return number if lowest <= number <= _HIGHEST[role] else np.nan


def fits(role: str, labels: Iterable[object]) -> bool:
    """Check whether all labels could be this part of a time. Some of them may be totals."""
    numbers = part_numbers(role, labels)
    return not np.isnan(numbers).any() and bool((numbers != _SUMMARY).any())


def role_of_labels(labels: Iterable[object]) -> str | None:
    """Return the coarsest part of a year that the labels fit."""
    return next(
        (role for role in ("semester", "quarter", "month", "week") if fits(role, labels)), None
    )


def assemble(parts: dict[str, Distinct], time: TimeRecipe) -> Distinct:
    """Join the labels of each role into times. NaT stands for a total."""
    codes, rows = combined([part.codes for part in parts.values()])
    numbers = {
        role: part_numbers(role, part.values)[part.codes[rows]]
        for role, part in parts.items()
        if role != "date"
    }
    is_total = np.equal([*numbers.values()], _SUMMARY).any(axis=0)
    hours = numbers.pop("hour", 0) - time.first_hour + numbers.pop("minute", 0) / 60
    if date := parts.get("date"):
        days = time_formats.read(date.values, time.columns["date"], time.format, time.first)
        if not isinstance(days, pd.DatetimeIndex):
            raise DataError(
                f'The column "{time.columns["date"]}" holds steps and not dates, so it cannot be '
                f"joined with a time of day. Name one column with {option('timestamp_column')}."
            )
        days = days.take(date.codes[rows])
    else:
        if time.first_month > 1:
            numbers["year"] += numbers["month"] < time.first_month
        # Many rows share a day, and each day is dated only once.
        day, first = combined([parts[role].codes[rows] for role in numbers])
        fields = pd.DataFrame(numbers).iloc[first].to_dict("records")
        days = dates.assemble(fields, sundays=time.format == "epiweek")[day]
    times = days + np.rint(3600 * hours).astype("timedelta64[s]")
    if (bad := times.isna() & ~is_total).any():
        row = rows[bad.argmax()]
        spelt = [f'the {role} "{part.values[part.codes[row]]}"' for role, part in parts.items()]
        hint = (
            f" Weeks count as in ISO 8601, or with {option('time_format', 'epiweek')} from Sunday."
        )
        raise DataError(
            f"There is no date with {', '.join(spelt)}.{hint if 'week' in parts else ''} Correct "
            f"it, or name the columns that make up the time with {option('timestamp_column')}."
        )
    return Distinct(codes, times.where(~is_total))
