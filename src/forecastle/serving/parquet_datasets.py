"""Inspect a folder of Parquet files: its partition keys, ids, digests and selected rows."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Hashable, Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from forecastle.core.panel import Panel
from forecastle.core.schema import match_column, require_column
from forecastle.errors import DataError, option
from forecastle.io import columns
from forecastle.io.readers.options import listed
from forecastle.io.readers.parquet import folder_types, is_plain_integer
from forecastle.io.readers.parse import joined_id
from forecastle.io.readers.recipe import Recipe
from forecastle.places import Place, arrow_path


@contextlib.contextmanager
def open_dataset(path: Place) -> Iterator[tuple[ds.Dataset, dict[str, dict[str, Any]]]]:
    """Yield a dataset, and the values in each file's folder names by the file's relative name.

    These values are text. The name is empty if ``path`` is the file itself.
    """
    if not path.exists():
        raise FileNotFoundError(f'There is no file or folder "{path}".')
    keys = pa.schema(dict.fromkeys(folder_types(path), pa.string()))
    with arrow_path(path) as (system, top):
        try:
            dataset = ds.dataset(top, None, "parquet", system, ds.partitioning(keys, flavor="hive"))
        except pa.ArrowException as error:
            raise DataError(f'"{path}" is not a Parquet dataset: {error}') from None
        if not dataset.files:
            raise DataError(f'"{path}" holds no Parquet files.')
        yield (
            dataset,
            {
                file.path[len(top) :].lstrip("/"): ds.get_partition_keys(file.partition_expression)
                for file in dataset.get_fragments()
            },
        )


def numbered_keys(
    source: Place, files: dict[str, dict[Any, Any]], ids: list[Hashable], history: Panel | None
) -> dict[Any, bool]:
    """Return whether each key in the folder names holds numbers, as ``fit`` would read it.

    A folder's name does not say whether the id 1 is a number, so the fitted ids decide that.
    """
    numbered: dict[Any, bool] = {k: v != pa.string() for k, v in folder_types(source).items()}
    if len(ids) == 1 and history is not None and history.ids.dtype.kind in "iufO":
        names = filter(None, (keys.get(ids[0]) for keys in files.values()))
        numbered[ids[0]] = history.ids.dtype != object and all(map(is_plain_integer, names))
    return numbered


def digests(path: Place | None) -> dict[str, str]:
    """Hash the content of each file. Its size and its date may stay the same when it changes."""
    if path is None:
        return {}
    with open_dataset(path) as (_, files):
        return {name: digest(path / name if name else path) for name in files}


def digest(file: Place) -> str:
    with arrow_path(file) as (system, path), system.open_input_file(path) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@contextlib.contextmanager
def open_file(file: Place) -> Iterator[pq.ParquetFile]:
    with arrow_path(file) as (system, path):
        try:
            with pq.ParquetFile(path, filesystem=system) as opened:
                yield opened
        except (pa.ArrowException, OSError) as error:
            raise DataError(f'"{file}" is not readable as Parquet: {error}') from None


def metadata_of(output: Place) -> dict[bytes, bytes] | None:
    """Return the metadata of a Parquet file, or None if there is no such file."""
    with contextlib.suppress(DataError), open_file(output) as file:
        return dict(file.schema_arrow.metadata or {})
    return None


def id_columns(names: list[str], given: Any, recipe: Recipe | None = None) -> list[Hashable]:
    """Return the id columns that are given, or else those of the fit, or one with a usual name."""
    wanted = listed(given, names) if given else recipe.ids if recipe else ()
    if (found := [match_column(names, name) for name in wanted]) and None not in found:
        return found
    if named := columns.by_usual_name(names, columns.ID_NAMES):
        return [columns.only_candidate(named, "id", option("id_column"))]
    return [
        require_column(names, name, option("id_column")) for name in wanted or [columns.ITEM_ID]
    ]


def distinct_ids(table: pa.Table, ids: list[Hashable]) -> pa.Array:
    """Return the id of each series in a table. The parts of an id are joined."""
    if len(ids) == 1:
        return pc.unique(table[ids[0]])
    parts = table.select(ids).to_pandas().drop_duplicates()
    return pa.array(map(joined_id, parts.itertuples(index=False)), pa.string())


def rows_of(path: Place, history: pa.Table, ids: list[Hashable]) -> pd.DataFrame:
    """Read the rows of the series in ``history``. Ids are matched as text, and get its types.

    The dataset may have some of the id columns, such as the shop alone, or a whole id instead.
    """
    with open_dataset(path) as (dataset, _):
        names = dataset.schema.names
        wanted = {
            name: pc.unique(history[part])
            for part in ids
            if (name := match_column(names, part)) is not None
        } or {id_columns(names, ids)[0]: distinct_ids(history, ids)}
        for name, values in wanted.items():
            dataset = dataset.filter(ds.field(name).cast("string").isin(values.cast("string")))
        table = dataset.to_table(use_threads=False)
    for name, values in wanted.items():
        positions = pc.index_in(table[name].cast("string"), values.cast("string"))
        table = table.drop_columns(name).append_column(name, values.take(positions))
    return table.to_pandas(ignore_metadata=True)
