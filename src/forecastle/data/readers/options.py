"""What the user has said about a file."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from forecastle.errors import check_choice


@dataclass(frozen=True)
class ReadOptions:
    id_column: Hashable | None = None
    timestamp_column: Hashable | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    na_values: Sequence[object] | None = None
    layout: str | None = None
    value_columns: Sequence[Hashable] = ()  # the target and known covariates, where they are named

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, (".", ","))
        if self.layout is not None:
            check_choice("layout", self.layout, ("long", "wide"))

    @property
    def missing_markers(self) -> list[object]:
        if self.na_values is None:
            return []
        scalar = isinstance(self.na_values, str | int | float)
        return [self.na_values] if scalar else list(self.na_values)
