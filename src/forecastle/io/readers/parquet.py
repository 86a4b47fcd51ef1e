"""Read Parquet, once its metadata shows that it will fit."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd
import pyarrow as pa

from forecastle.errors import DataError
from forecastle.io import limits
from forecastle.places import Place, arrow_path, files_in


def read_parquet(source: Place | pa.BufferReader, name: str) -> pd.DataFrame:
    import pyarrow.parquet as pq

    try:
        system, folders = None, "hive"
        if not isinstance(source, pa.BufferReader):
            folders, (system, source) = _folder_names(source), arrow_path(source)
        dataset = pq.ParquetDataset(source, system, partitioning=folders)
        _check_size([part.metadata for part in dataset.fragments], name)
        # Text that repeats is kept once, where unpacking it row by row could take any amount.
        text = [each.name for each in dataset.schema if _is_text(each.type)]
        dataset = pq.ParquetDataset(source, system, read_dictionary=text, partitioning=folders)
        table = dataset.read_pandas().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise DataError(f'"{name}" is not readable as Parquet: {error}') from None
    for column in table.columns.intersection(text):
        table[column] = table[column].astype(object).where(table[column].notna(), None)
    return table


def folder_keys(source: Place) -> dict[str, set[str]]:
    """The values of each key in folder names such as region=north, the outermost key first."""
    values: dict[str, set[str]] = {}
    for file in sorted(files_in(source)):
        for key, _, value in (each.partition("=") for each in file.split("/")[:-1] if "=" in each):
            values.setdefault(key, set()).add(value)
    return values


def _folder_names(source: Place) -> Any:
    """How to read folders such as item=007. Arrow would take that for the number 7."""
    import pyarrow.dataset as ds

    values = folder_keys(source)
    spoilt = [
        key
        for key, own in values.items()
        if any(re.fullmatch(r"[-+]?0\d+|\+\d+|0x\w+", v) for v in own)
    ]
    if not spoilt:
        return "hive"
    system, path = arrow_path(source)
    usual = ds.dataset(path, filesystem=system, partitioning="hive").schema
    fields = [(key, pa.string() if key in spoilt else usual.field(key).type) for key in values]
    return ds.partitioning(pa.schema(fields), flavor="hive")


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def _check_size(files: list[Any], name: str) -> None:
    groups = [file.row_group(k) for file in files for k in range(file.num_row_groups)]
    chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
    rows = sum(group.num_rows for group in groups)
    cells = sum(max(chunk.num_values, chunk.total_uncompressed_size / 8) for chunk in chunks)
    if rows > limits.MAX_ROWS or not limits.fits_in_memory(cells):
        raise DataError(
            f'"{name}" unpacks to {rows:,} rows and {cells:,.0f} cells, which is over the limit on '
            "this machine. Fit on a sample, and use predict_partitioned."
        )
