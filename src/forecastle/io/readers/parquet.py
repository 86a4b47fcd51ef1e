"""Read Parquet, once its metadata shows that it will fit."""

from __future__ import annotations

import contextlib
import re
from typing import Any

import pandas as pd
import pyarrow as pa

from forecastle.errors import DataError
from forecastle.io import limits
from forecastle.places import Place, arrow_path, files_in

_MISSING_VALUE = "__HIVE_DEFAULT_PARTITION__"  # in the name of a folder


def read_parquet(source: Place | pa.BufferReader, name: str) -> pd.DataFrame:
    import pyarrow.parquet as pq

    in_memory = isinstance(source, pa.BufferReader)
    folders = None if in_memory else _partitioning(source)
    with contextlib.nullcontext((None, source)) if in_memory else arrow_path(source) as opened:
        system, path = opened
        try:
            dataset = pq.ParquetDataset(path, system, partitioning=folders)
            _check_size([part.metadata for part in dataset.fragments], name)
            schema = _with_all_columns(dataset)
            # Text that repeats is kept once, where unpacking it row by row could take any amount.
            text = [field.name for field in schema if _is_text(field.type)]
            for place in map(schema.get_field_index, text):
                field = schema.field(place)
                schema = schema.set(place, field.with_type(pa.dictionary(pa.int32(), field.type)))
            dataset = pq.ParquetDataset(
                path, system, schema, read_dictionary=text, partitioning=folders
            )
            table = dataset.read_pandas().to_pandas()
        except (pa.ArrowException, OSError) as error:
            raise DataError(f'"{name}" is not readable as Parquet: {error}') from None
    for column in table.columns.intersection(text):
        table[column] = table[column].astype(object).where(table[column].notna(), None)
    return table


def folder_types(source: Place) -> dict[str, pa.DataType]:
    """Return the type of each key in folder names such as region=north, the outermost first.

    A key holds numbers only if no spelling is lost by that, so item_id=007 stays text.
    """
    values: dict[str, set[str]] = {}
    for file in sorted(files_in(source)):
        for key, _, value in (
            folder.partition("=") for folder in file.split("/")[:-1] if "=" in folder
        ):
            values.setdefault(key, set()).add(value)
    return {
        key: pa.int32()
        if all(
            is_plain_integer(text) and abs(int(text)) < 2**31 for text in texts - {_MISSING_VALUE}
        )
        else pa.string()
        for key, texts in values.items()
    }


def is_plain_integer(text: str) -> bool:
    """Check whether the text is an integer, spelt as Python would print it."""
    return re.fullmatch(r"0|-?[1-9][0-9]*", text) is not None


def _with_all_columns(dataset: Any) -> pa.Schema:
    """Return the schema of the first file, with the columns that only later files have."""
    schema = dataset.schema
    for field in (field for part in dataset.fragments for field in part.physical_schema):
        if not schema.get_all_field_indices(field.name):
            schema = schema.append(field)
    return schema


def _partitioning(source: Place) -> Any:
    import pyarrow.dataset as ds

    if not (types := folder_types(source)):
        return None
    schema = pa.schema({key: pa.dictionary(pa.int32(), kind) for key, kind in types.items()})
    return ds.partitioning(schema, flavor="hive", dictionaries="infer")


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
