"""What the user has said about a table, and how the last one like it was read."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from forecastle.errors import check_choice, check_count, option
from forecastle.io.readers.recipe import TIME_FORMATS, Recipe

AGGREGATES = ("sum", "mean", "count", "last")
SPACES = "spaces"  # as a separator


class NameList(list[str]):
    """Names from the command line, in which a comma separates two unless a column has it."""


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of ``TimeSeriesDataFrame.from_path``, and what a predictor adds to them."""

    id_column: Any = None  # a name, or a list of them
    timestamp_column: Any = None  # likewise
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    na_values: Sequence[object] | None = None
    layout: str | None = None
    time_format: str | None = None
    table: str | int | None = None
    keep_totals: bool = False
    duplicates: str | None = None
    aggregate: str | None = None
    freq: Any = None  # that transactions are aggregated to
    separator: str | None = None  # a character, or "spaces"
    data_row: int | None = None  # the line or row on which the data begins, from 1
    target: Hashable | None = None
    known: Sequence[Hashable] = ()
    companions: Sequence[Hashable] = ()  # further columns of values, such as other targets
    remembered: Recipe | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, (".", ","))
        if self.layout is not None:
            check_choice("layout", self.layout, ("long", "wide"))
        if self.time_format is not None and "%" not in self.time_format:
            check_choice("time format", self.time_format, TIME_FORMATS)
        if self.separator is not None and len(self.separator) != 1:
            check_choice("separator", self.separator, (SPACES, "tab"))
        if self.data_row is not None:
            check_count(option("data_row"), self.data_row)
        if self.aggregate is not None:
            check_choice("way to aggregate", self.aggregate, AGGREGATES)
            if self.freq is None:
                raise ValueError(f"Pass {option('freq')}: the period to aggregate over.")

    @property
    def missing_markers(self) -> list[object]:
        if self.na_values is None:
            return list(self.remembered.missing) if self.remembered else []
        scalar = isinstance(self.na_values, str | int | float)
        return [self.na_values] if scalar else list(self.na_values)

    @property
    def value_columns(self) -> list[Hashable]:
        return [*([] if self.target is None else [self.target]), *self.known, *self.companions]

    def recalled(self, name: str) -> Any:
        """Return a choice of the remembered recipe, if there is one."""
        return getattr(self.remembered, name, None)


def listed(given: Any, columns: Any) -> list[Hashable]:
    """Return one name or several as a list. A tuple is one name if a column is called so."""
    if isinstance(given, NameList):
        return [p for name in given for p in ([name] if name in columns else name.split(","))]
    several = isinstance(given, list) or (isinstance(given, tuple) and given not in columns)
    return list(given) if several else [given]
