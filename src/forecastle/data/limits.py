"""Sizes that are refused before anything large is allocated. docs/data.md lists them."""

from __future__ import annotations

from forecastle.errors import DataError

MAX_ROWS = 500_000_000
MAX_MOSTLY_EMPTY_ROWS = 10_000_000
MAX_FILL_FACTOR = 20
MAX_FORECAST_ROWS = 50_000_000
MAX_UNPACKED_BYTES = 2 * 2**30
MAX_HIGHLY_PACKED_BYTES = 64 * 2**20
MAX_PACKING_FACTOR = 200
MAX_SHEET_CELLS = 50_000_000


def fill_is_excessive(filled: float, given: int) -> bool:
    return filled > MAX_ROWS or filled > max(MAX_MOSTLY_EMPTY_ROWS, MAX_FILL_FACTOR * given)


def check_forecast_size(series: int, horizon: int) -> None:
    if series * horizon > MAX_FORECAST_ROWS:
        raise DataError(
            f"{series:,} series with prediction_length={horizon:,} make {series * horizon:,} "
            f"forecast rows; the limit is {MAX_FORECAST_ROWS:,}. Shorten the horizon, or fit on "
            "a sample and use predict_partitioned."
        )


def check_unpacked_size(name: str, unpacked: int, packed: int) -> None:
    limit = min(MAX_UNPACKED_BYTES, max(MAX_HIGHLY_PACKED_BYTES, MAX_PACKING_FACTOR * packed))
    if unpacked > limit:
        raise DataError(
            f'"{name}" unpacks to more than {limit / 2**20:,.0f} MiB, the limit for a compressed '
            "file of its size. If it is genuine, unpack it yourself or save it as Parquet."
        )
