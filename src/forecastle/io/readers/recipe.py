"""How a table is read, as plain data: it can be printed, saved, and applied to a later file."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

from forecastle.errors import option, some

TIME_FORMATS = {
    "dates": "dates",
    "yyyymm": "a year and its month",
    "yyyyww": "a year and its ISO week",
    "epiweek": "a year and its epidemiological week, which begins on a Sunday",
    "fiscal": "fiscal years, each dated by the January of the first year in its label",
    "decimal": "decimal years",
    "year.month": "a year and, after the point, its month",
    "year.quarter": "a year and, after the point, its quarter",
    "spreadsheet": "a spreadsheet's day numbers",
    "unix": "Unix time",
    "steps": "plain steps, without dates",
}
LAYOUTS = {
    "long": "Each row is one series at one time",
    "series": "Each numeric column is a series",
    "periods": "Each row is a series, and the dates run across the top",
    "parts": "Part of the time runs down the side, and the rest across the top",
}


@dataclass(frozen=True)
class TimeRecipe:
    columns: Mapping[str, Hashable] = field(default_factory=dict)  # by role: "date", "year", ...
    format: str = "dates"  # of the "date" column or the header; or a pattern for strptime
    first: str | None = None  # in 01/02/03: "day", "month" or "year"
    first_hour: int = 0  # the number of the hour that begins at midnight
    first_month: int = 1  # of a year in the "year" column
    across: str | None = None  # the role of the header's labels, in the layout "parts"

    @property
    def words(self) -> str:
        parts = [f'the {role} from "{name}"' for role, name in self.columns.items()]
        if self.across or not parts:
            parts.append(f"the {self.across or 'date'} from the header")
        if self.first_hour > 0:
            parts.append(f"hours that count from {self.first_hour}")
        if self.first_month > 1:
            parts.append(f"years that begin in month {self.first_month}")
        return "The time takes " + ", ".join(parts)


@dataclass(frozen=True)
class Recipe:
    layout: str = "long"
    ids: tuple[Hashable, ...] = ()
    time: TimeRecipe = field(default_factory=TimeRecipe)
    codes: tuple[Hashable, ...] = ()  # columns such as 007, which stay text
    dropped: tuple[Hashable, ...] = ()  # row numbers and summaries
    decimal: str | None = None  # for numbers that either mark would fit
    missing: tuple[object, ...] = ()
    drops_totals: bool = False
    duplicates: str | None = None
    aggregate: str | None = None
    freq: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    table: str | int | None = None  # a file in an archive, or one of several tables, from 1
    drops_empty: bool = False  # series of a wide table that hold no value, such as headings
    static: tuple[Hashable, ...] = ()  # of order lines, the columns that describe a series

    def describe(self) -> list[str]:
        """Return a sentence for each choice, with the option that changes it."""
        time, named = self.time, "The id is made of " + some(self.ids, 10)
        choices = [
            (self.table, f'The table is "{self.table}"', "table"),
            (self.sheet, f'The sheet is "{self.sheet}"', "sheet"),
            (self.encoding, f"The text is {self.encoding}", "encoding"),
            (True, LAYOUTS[self.layout], "layout"),
            (self.layout != "series", named if self.ids else "There is one series", "id_column"),
            (True, time.words, "timestamp_column"),
            (
                "date" in time.columns or not time.columns,
                "Times are written as " + TIME_FORMATS.get(time.format, time.format),
                "time_format",
            ),
            (time.first, f"Dates have the {time.first} first", "dayfirst"),
            (self.decimal, f'The decimal mark is "{self.decimal}"', "decimal"),
            (self.missing, f"Values of {some(self.missing)} are missing", "na_values"),
            (self.drops_totals, "A total of the other series is left out", "keep_totals"),
            (
                self.duplicates not in (None, "error"),
                f"Repeats become their {self.duplicates}",
                "duplicates",
            ),
            (
                self.aggregate,
                f'Rows become their {self.aggregate} for each "{self.freq}"',
                "aggregate",
            ),
        ]
        lines = [f"{words} ({option(name)})." for made, words, name in choices if made]
        if self.static:
            lines.append(f"The static features are {some(self.static, 10)}.")
        if self.dropped:
            lines.append(f"Left out are {some(self.dropped, 10)}.")
        return lines


def for_future(recipe: Recipe | None) -> Recipe | None:
    """Adapt a recipe to future covariates, which are spelt alike but are long and not summed."""
    return recipe and replace(recipe, aggregate=None, duplicates=None, layout="long", static=())
