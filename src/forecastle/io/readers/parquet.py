"""Read Parquet, once its metadata shows that it will fit."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd
import pyarrow as pa

from forecastle.errors import DataError
from forecastle.io import limits
from forecastle.places import Place, arrow_path, files_in

_MISSING_VALUE = "__HIVE_DEFAULT_PARTITION__"  # in the name of a folder
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def read_parquet_folder(folder: Place) -> pd.DataFrame:
    """Read all files below a folder. Folder names such as region=north become columns."""
    import pyarrow.dataset as ds

    keys = folder_types(folder)
    folders = ds.partitioning(pa.schema(keys), flavor="hive") if keys else None
    with arrow_path(folder) as (system, path):
        table = read_parquet(path, folder.name, system, folders)
    return table.astype(dict.fromkeys(table.columns.intersection(keys), "category"))


def read_parquet(source: Any, name: str, system: Any = None, folders: Any = None) -> pd.DataFrame:
    """Read a buffer, or a path in the file ``system`` with the partitioning ``folders``.

    The table has the columns of all files, each with its type in the first file that has it.
    """
    import pyarrow.parquet as pq

    try:
        dataset = pq.ParquetDataset(source, system, partitioning=folders)
        _check_size([part.metadata for part in dataset.fragments], name)
        fields = list(dataset.schema)
        for part in dataset.fragments:
            known = {field.name for field in fields}
            fields += [field for field in part.physical_schema if field.name not in known]
        # Text that repeats is kept once, where unpacking it row by row could take any amount.
        # Arrow cannot do that for a folder's name, which may stand for a missing value.
        keys = folders.schema.names if folders else []
        text = [each.name for each in fields if each.type in _TEXT_TYPES and each.name not in keys]
        fields = [
            field.with_type(pa.dictionary(pa.int32(), field.type)) if field.name in text else field
            for field in fields
        ]
        schema = pa.schema(fields, dataset.schema.metadata)
        dataset = pq.ParquetDataset(
            source, system, schema, read_dictionary=text, partitioning=folders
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
        for key, value in re.findall(r"([^/=]*)=([^/]*)/", file):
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


def _check_size(files: list[Any], name: str) -> None:
    """Refuse files whose metadata shows more rows or cells than this machine can hold."""
    groups = [file.row_group(k) for file in files for k in range(file.num_row_groups)]
    chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
    rows = sum(group.num_rows for group in groups)
    cells = sum(max(chunk.num_values, chunk.total_uncompressed_size / 8) for chunk in chunks)
    if rows > limits.MAX_ROWS or not limits.fits_in_memory(cells):
        raise DataError(
            f'"{name}" unpacks to {rows:,} rows and {cells:,.0f} cells, which is over the limit on '
            "this machine. Fit on a sample, and use predict_partitioned."
        )
