"""Refuse sizes that are too large, before the memory is allocated. docs/data.md lists them."""

from __future__ import annotations

import math
from contextvars import ContextVar
from functools import partial

from forecastle.errors import DataError, option
from forecastle.resources import usable_memory
from forecastle.scoped import setting

MAX_ROWS = 500_000_000
# A table with more rows or cells than these may grow by at most this factor as its gaps are filled.
MAX_MOSTLY_EMPTY_ROWS = 10_000_000
MAX_MOSTLY_EMPTY_CELLS = 50_000_000
MAX_FILL_FACTOR = 20
MAX_FORECAST_ROWS = 50_000_000
MAX_HORIZON = 250_000  # steps; so many years can still be dated in microseconds
MAX_UNPACKED_BYTES = 2 * 2**30
MAX_HIGHLY_PACKED_BYTES = 64 * 2**20
MAX_PACKING_FACTOR = 200
MAX_SHEET_CELLS = 50_000_000
_MAX_SHEET_ROWS = 1_048_575  # Excel's limit, less the header
_BYTES_PER_CELL = 24  # a number, and two copies of it on its way into a table
_allowed_cells: ContextVar[float] = ContextVar("allowed_cells", default=math.inf)
# Inside its block, larger tables are refused even if they would fit in memory.
capped_cells = partial(setting, _allowed_cells)


def _max_cells() -> float:
    return min(usable_memory() / _BYTES_PER_CELL, _allowed_cells.get())


def fits_in_memory(cells: float) -> bool:
    return cells <= _max_cells()


def fill_is_excessive(filled: float, given: int, columns: int) -> bool:
    large = filled > MAX_MOSTLY_EMPTY_ROWS or filled * columns > MAX_MOSTLY_EMPTY_CELLS
    too_many = filled > MAX_ROWS or not fits_in_memory((filled - given) * columns)
    return too_many or (large and filled > MAX_FILL_FACTOR * given)


def check_forecast_size(series: int, horizon: int, columns: int) -> None:
    """Refuse a forecast that is too large. ``columns`` counts its quantile levels or samples."""
    rows = series * horizon
    limit = min(MAX_FORECAST_ROWS, _max_cells() / (columns + 1))
    if rows > limit:
        raise DataError(
            f"{series:,} series with {option('prediction_length', horizon)} make {rows:,} forecast "
            f"rows; with {columns:,} columns, the limit on this machine is {limit:,.0f}. Ask for "
            "fewer steps or columns, or take the series in parts, as predict_partitioned does."
        )
    if horizon > MAX_HORIZON:
        raise DataError(
            f"{option('prediction_length', horizon)} is over the limit of {MAX_HORIZON:,} steps. "
            "Ask for fewer, or forecast at a coarser frequency."
        )


def check_paths_size(series: int, horizon: int, samples: int) -> None:
    """Refuse paths that do not fit in memory. ``samples`` counts those of all origins."""
    check_forecast_size(4, horizon, horizon)  # the correlations between the steps
    if not fits_in_memory(series * horizon * (samples + 1)):
        raise DataError(
            f"{samples:,} paths of {horizon:,} steps for each of {series:,} series are over the "
            f"limit of this machine's memory. Lower {option('num_samples')}, or take the series "
            "in parts."
        )


def check_unpacked_size(name: str, unpacked: int, packed: int) -> None:
    limit = min(MAX_UNPACKED_BYTES, max(MAX_HIGHLY_PACKED_BYTES, MAX_PACKING_FACTOR * packed))
    if unpacked > limit:
        raise DataError(
            f'"{name}" unpacks to more than {limit / 2**20:,.0f} MiB, the limit for a compressed '
            "file of its size. If it is genuine, unpack it yourself or save it as Parquet."
        )


def check_sheet_rows(rows: int) -> None:
    if rows > _MAX_SHEET_ROWS:
        raise ValueError(
            f"{rows:,} rows do not fit on a sheet. Write .csv or .parquet, or take the series "
            "in parts."
        )
