"""From a path to a typed table: pick the format, then type the id, time and value columns."""

from __future__ import annotations

import os
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from forecastle import log
from forecastle.data import columns, limits
from forecastle.data.indexing import factorize, index_as_columns
from forecastle.data.readers import archive, dates, layout, numbers
from forecastle.data.readers.cells import Cells
from forecastle.data.readers.delimited import read_delimited
from forecastle.data.readers.encoding import to_utf8
from forecastle.data.readers.options import ReadOptions
from forecastle.data.readers.workbook import read_workbook
from forecastle.errors import DataError


def read_series(path: str | os.PathLike[str], options: ReadOptions) -> layout.Arranged:
    content = _open(path, options)
    if isinstance(content, pd.DataFrame):
        table = index_as_columns(content)
        for name in table.columns if options.missing_markers else ():
            table[name] = numbers.without_markers(name, table[name].to_numpy(), options)
        if layout.period_columns(table.columns, options):
            return layout.arrange(table, options)
        time_column = dates.find_time_column(table, options.timestamp_column)
        table[time_column] = _timestamps(*factorize(table[time_column]), time_column, options)
        return layout.arrange(table, replace(options, timestamp_column=time_column))

    text = _without_row_numbers(dict(content.columns))
    typed: dict[Hashable, object] = {}
    if not layout.period_columns(text, options):
        head = pd.DataFrame({name: column[:50].to_pylist() for name, column in text.items()})
        time_column = str(dates.find_time_column(head.replace("", None), options.timestamp_column))
        _join_time_parts(text, time_column, head)
        codes, labels = numbers.distinct(text[time_column])
        if (labels == "").any():
            raise DataError(
                f'The column "{time_column}" is empty in data row '
                f"{(labels == '').to_numpy()[codes].argmax() + 1:,}. Fill it in, or remove the row."
            )
        typed[time_column] = _timestamps(codes, pd.Index(labels), time_column, options)
        options = replace(options, timestamp_column=time_column)
    table = _typed_table(text, typed, content.separator, options)
    return layout.arrange(table, options)


def read_static(path: str | os.PathLike[str], options: ReadOptions, ids: pd.Index) -> pd.DataFrame:
    content = _open(path, replace(options, sheet=None))
    if isinstance(content, pd.DataFrame):
        return content
    text = _without_row_numbers(dict(content.columns))
    key = columns.match_column(text, options.id_column)
    key = key or next(iter(columns.by_usual_name(text, columns.ID_NAMES) or text))
    table = _typed_table(text, {}, content.separator, replace(options, id_column=key))
    # Text does not say whether 7 is a number, so the series' own ids decide.
    own = {str(item): item for item in ids}
    labels = [own.get(label, label) for label in text[str(key)].to_pylist()]
    return table.drop(columns=key).set_axis(pd.Index(labels, name=columns.ITEM_ID))


def _open(source: str | os.PathLike[str], options: ReadOptions) -> Cells | pd.DataFrame:
    if "://" in str(source):
        raise DataError(
            f'"{source}" is a URL. Download it, or read it with pandas and pass the table.'
        )
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f'There is no file "{path}".')
    if path.is_dir():
        return _read_parquet(path, path.name)
    content = archive.read_bytes(path)
    if content.startswith(b"PAR1"):
        return _read_parquet(pa.BufferReader(content), path.name)
    if archive.is_workbook(content):
        return read_workbook(content, path.name, options.sheet)
    return read_delimited(to_utf8(content, options.encoding))


def _read_parquet(source: Path | pa.BufferReader, name: str) -> pd.DataFrame:
    import pyarrow.parquet as pq

    try:
        dataset = pq.ParquetDataset(source)
        if (rows := sum(part.metadata.num_rows for part in dataset.fragments)) > limits.MAX_ROWS:
            raise DataError(
                f'"{name}" has {rows:,} rows; the limit is {limits.MAX_ROWS:,}. Fit on a sample, '
                "and use predict_partitioned."
            )
        return dataset.read_pandas().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise DataError(f'"{name}" is not readable as Parquet: {error}') from None


def _timestamps(
    codes: np.ndarray, spellings: pd.Index, name: Hashable, options: ReadOptions
) -> pd.DatetimeIndex:
    stamps = dates.to_timestamps(spellings, name, options.dayfirst)
    return stamps.take(codes, allow_fill=True, fill_value=pd.NaT)


def _typed_table(
    text: dict[str, pa.ChunkedArray],
    typed: dict[Hashable, object],
    separator: str | None,
    options: ReadOptions,
) -> pd.DataFrame:
    if options.id_column is not None:
        keys = [columns.require_column(text, options.id_column, "id_column")]
    else:
        free = [name for name in text if name not in (*typed, *options.value_columns)]
        keys = columns.by_usual_name(free, columns.ID_NAMES) or _code_columns(text, free, options)
    typed = typed | {key: numbers.to_ids(text[str(key)]) for key in keys}
    rest = {name: column for name, column in text.items() if name not in typed}
    typed |= numbers.type_columns(rest, separator, options).items()
    return pd.DataFrame({name: typed[name] for name in text}, copy=False)


def _code_columns(
    text: dict[str, pa.ChunkedArray], names: list[str], options: ReadOptions
) -> list[Hashable]:
    """Columns of codes such as 007, which reading them as numbers would spoil."""
    periods = layout.period_columns(text, options)
    return [
        name
        for name in names
        if name not in periods
        and not columns.is_usual_name(name, columns.TARGET_NAMES)
        and pc.any(pc.match_substring_regex(pc.unique(text[name]), r"^0\d+$")).as_py()
    ]


def _without_row_numbers(text: dict[str, pa.ChunkedArray]) -> dict[str, pa.ChunkedArray]:
    """Drop the unnamed first column of row numbers that pandas and R write."""
    first = text.get("Unnamed: 0")
    if first is not None and len(text) > 2 and len(pc.unique(first)) == len(first):
        head = first[:50].to_pylist()
        if all(cell.isdigit() for cell in head) and not all(map(dates.looks_like_date, head)):
            log.note("Dropped the unnamed first column of row numbers.")
            del text["Unnamed: 0"]
    return text


def _join_time_parts(
    text: dict[str, pa.ChunkedArray], time_column: str, head: pd.DataFrame
) -> None:
    """Join a time of day to its date, or a month and a day to their year."""
    by_name = {columns.fold(name): name for name in text if name != time_column}
    if columns.fold(time_column) == "year":
        parts = [
            by_name[part] for part in ("month", "day") if part in by_name and "month" in by_name
        ]
        glue = "-"
    else:
        clock = [
            by_name[part] for part in ("time", "hour", "timeofday", "uhrzeit") if part in by_name
        ]
        parts = [
            name
            for name in clock[:1]
            if head[name].str.casefold().str.fullmatch(dates.TIME_OF_DAY).all()
            and not head[time_column].str.contains(":").any()
        ]
        glue = " "
    for name in parts:
        log.note(f'Joined "{name}" to "{time_column}".')
        text[time_column] = pc.binary_join_element_wise(text[time_column], text.pop(name), glue)
