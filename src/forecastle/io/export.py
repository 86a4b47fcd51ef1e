"""Convert a frame's rows to the tables of other libraries."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import pandas as pd
import pyarrow as pa

from forecastle.io.indexing import with_one_type_per_column

if TYPE_CHECKING:
    import polars

Table: TypeAlias = "pd.DataFrame | polars.DataFrame | pa.Table"


def to_polars(rows: pd.DataFrame) -> polars.DataFrame:
    import polars

    return polars.from_pandas(with_one_type_per_column(rows))


def has_nixtla_names(table: Table) -> bool:
    return {"unique_id", "ds"} <= set(getattr(table, "column_names", table.columns))


def in_library_of(table: Table, rows: pd.DataFrame) -> Table:
    """Return the rows as the same kind of table as another: pandas, Arrow or polars."""
    if isinstance(table, pa.Table):
        return pa.Table.from_pandas(with_one_type_per_column(rows))
    return rows if isinstance(table, pd.DataFrame) else to_polars(rows)
